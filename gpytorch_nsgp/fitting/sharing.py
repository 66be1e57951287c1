"""Whether the realizations share a mean."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations, Points
from ..estimation.selection import LEAST_GAIN
from ..estimation.start import search_lengths
from ..likelihoods.transforms import BoxCox
from ..model.options import Options
from ..solvers.vecchia import make_solver
from ..support.tensors import thinned
from ..terms.first import first_estimate
from ..terms.knots import Knots, Shape
from ..terms.mean_curve import cardinal_design, evidence_by_variance, first_knots, normal_equations, whitening

_NUM_FLIPS, _MOST_SITES = 99, 256
_SHAPES = Shape(2, 0), Shape(1, -2), Shape(0, -1), Shape(0, -5)


def with_mean_chosen(data: Observations, options: Options) -> Options:
    """In the place of ``"auto"``."""
    if options.mean != "auto":
        return options
    constant = replace(options, mean="constant")
    can_share = options.has_full_likelihood and int((data.counts > 0).sum()) > 1
    return replace(options, mean="field") if can_share and _shares_a_mean(data, constant) else constant


@torch.no_grad()
def _shares_a_mean(data: Observations, options: Options) -> bool:
    """By the evidence for a mean curve against a constant, on a sample of the data.

    The covariance is only a rough start. So in each direction, the realizations' average counts against their own
    scatter about zero. And since directions can still move together, the evidence must also exceed that of the same
    realizations with random signs.
    """
    data = _sample(data, options.num_dims)
    if len(data.x) <= 2 * options.num_dims or data.y[data.observed].var() == 0:
        return False
    knots, generator, found = first_knots(data, options), torch.Generator().manual_seed(0), []
    information, pulls = _scores(data, options, knots)
    signs = (2 * torch.randint(2, (_NUM_FLIPS, len(pulls)), generator=generator, device="cpu") - 1).to(pulls)
    signs = torch.cat([torch.ones_like(signs[:1]), signs[signs.sum(1).abs() < len(pulls)]])
    for root in (knots.with_shape(shape).root() for shape in _SHAPES):
        values, axes = torch.linalg.eigh(root.T @ information @ root)
        along = pulls @ root @ axes
        squares = ((signs @ along).square() / along.square().sum(0)).nan_to_num(1.0)
        found.append(evidence_by_variance(values.where(values > 1e-10 * values[-1], 0.0), squares)[1])
    evidence, *by_chance = (torch.cat(found, 1).logsumexp(1) - math.log(len(found) * found[0].shape[1])).tolist()
    return evidence > max(LEAST_GAIN, *by_chance)


def _scores(data: Observations, options: Options, knots: Knots) -> tuple[Tensor, Tensor]:
    """The information about a mean's values at the knots, and each realization's score for them, beside the trend."""
    start = first_estimate(data, options, None if options.transform is None else BoxCox(0.5, 1.0))
    model, data, trend = start.model, start.latent(data), start.model.mean_module
    solver = make_solver(planner.method_for(data, 2 * planner.BREAK_EVEN_POINTS), data, model, options.num_neighbors)
    search_lengths(model, solver, start.ep_sites is not None and start.ep_sites.family.adds_noise)
    batches = list(whitening(model, solver, data, options.num_neighbors)(cardinal_design(knots, trend, data)))
    (gram, pull), size, scores = normal_equations(batches, trend), len(trend.coefficients), []
    through, level = (torch.linalg.solve(gram[:size, :size], right[:size]) for right in (gram[:, size:], pull))
    for _, design, residuals, _ in batches:
        of_trend, of_knots = design.tensor_split([size], -1)
        scores.append(((residuals - (of_trend @ level)[:, None]) @ (of_knots - of_trend @ through)).flatten(0, 1))
    return gram[size:, size:] - gram[size:, :size] @ through, torch.cat(scores)


def _sample(data: Observations, num_dims: int) -> Observations:
    """Some sites, if they repeat, and then some of the realizations, or of the points of a few."""
    sites, numbers = Points(data.x[:, :num_dims]).distinct()
    if planner.sites_repeat(data, len(sites.x)):
        chosen = thinned(torch.arange(len(sites.x)).to(numbers), _MOST_SITES)
        data = data.take(torch.isin(numbers, chosen).nonzero()[:, 0])
    data = data.some_realizations(max(64, data.num_realizations * planner.SAMPLE_POINTS // data.num_values))
    return data.take(thinned(data.observed_rows, planner.SAMPLE_POINTS))
