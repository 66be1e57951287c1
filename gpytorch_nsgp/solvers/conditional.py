"""The Fisher information of the Vecchia likelihood, given each point's observed neighbours.

A conditional N(μ, s²) contributes ∇μ∇μᵀ/s² + 2∇log s ∇log sᵀ. Unlike the expected information, the sum
depends on the data. That matters for one smooth realization, whose local level says how strongly a slope
in a field shows, and never averages out.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import ranks
from ..backends.composition import Formula
from ..data.observations import Observations
from ..operators import neighbors
from ..operators.blocks import BlockCovariance, inverse_factor_rows
from ..support import linalg
from ..support.random import seeded, white_noise
from ..support.tensors import renumbered, systematic_sample
from .base import Metric, Solver
from .fisher import Information, Step, Tangent, number_slopes
from .sparse import vecchia_terms
from .vecchia import as_vecchia

_CHUNK = 1024
_NEIGHBORS = 30  # of conditionals that stand for an exact likelihood
# A sample is chosen among at least so many, in all and for each of its own. Those of one patch say much the same.
_LEAST_TARGETS, _TARGETS_FOR_EACH = 100_000, 12
_WIDE = 2048  # So many blocks, the first in max-min order, reach across much of the domain.


class Conditionals(NamedTuple):
    """Some weighted blocks of a Vecchia likelihood."""

    rows: Tensor  # of x, blocks × size, padded on the left with −1
    weights: Tensor  # the number of values that each stands for
    values: Tensor  # those of one realization, like rows


class ConditionalSample(NamedTuple):
    data: Observations  # the rows that it reads
    conditionals: list[Conditionals]  # numbered among those


def sample_conditionals(
    whole: Solver, kernel: Metric, count: int, num_neighbors: int | None = None
) -> ConditionalSample:
    """About ``count`` of them, in chunks of like width and place, which reach few basis functions between them.

    The few wide blocks say most about long distances, so they are favoured.

    Args:
        num_neighbors: If given, only so many of the nearest are kept.
    """
    solver = as_vecchia(whole.thinned(max(_LEAST_TARGETS, _TARGETS_FOR_EACH * count), 0), kernel, _NEIGHBORS)
    total, positions = solver.num_values, solver.positions
    generator, parts = torch.Generator().manual_seed(0), []
    panels = [(p, solver.conditioning.blocks_of(k, positions)) for k, p in enumerate(solver.data.panels) if len(p.rows)]
    panels = [(p, blocks[:, -1 - (num_neighbors or blocks.shape[1]) :]) for p, blocks in panels if len(blocks)]
    width = max(blocks.shape[1] for _, blocks in panels)
    for panel, blocks in panels:
        repeats, n, ends = len(panel.values), len(blocks), positions[panel.rows[blocks[:, -2:]]]
        reach = (ends[:, 1] - ends[:, 0]).norm(dim=1).where(blocks[:, -2] >= 0, math.inf)
        reach = (16 * reach.log2()).round()  # On a grid, the last bits would settle the ties.
        rank = 1 + reach.argsort(descending=True, stable=True).argsort().double()
        # Each width is sampled evenly along the k-d tree. CUDA's log2 can fall short at a power of two.
        order = ((rank + 0.5).log2() // 2).argsort(stable=True)
        expected = (repeats * count / total * (0.8 + 0.1 * (n / rank[order]).sqrt())).clamp(max=repeats)
        expected = expected if count < total else torch.full_like(expected, repeats)
        picks = systematic_sample(expected, generator)
        chosen = torch.nn.functional.pad(blocks[order[picks]].long(), (width - blocks.shape[1], 0), value=-1)
        members = torch.arange(len(picks), device=picks.device)[:, None] % repeats
        rows, is_wide = panel.rows[chosen].where(chosen >= 0, -1), rank[order[picks]] < _WIDE * solver.share
        parts.append(
            (rows, repeats / expected[picks] * whole.share / solver.share, panel.values[members, chosen], is_wide)
        )
    *sample, is_wide = (torch.cat(column) for column in zip(*parts, strict=True))
    kinds = [mask.nonzero()[:, 0] for mask in (is_wide, ~is_wide) if mask.any()]
    chunks = [kind[cell] for kind in kinds for cell in neighbors.partition(positions[sample[0][kind, -1]], _CHUNK)]
    used, sample[0] = renumbered(sample[0], len(positions))
    return ConditionalSample(
        solver.data.take(used), [Conditionals(*(column[chunk] for column in sample)) for chunk in chunks]
    )


@torch.no_grad()
def with_simulated_values(conditionals: list[Conditionals], tangent: Tangent, least: int) -> list[Conditionals]:
    """Each also with the values of some draws from the model, so that there are at ``least`` so many in all.

    A conditional informs in two directions only. With too few for the parameters, the sum would miss the others.
    """
    copies = math.ceil(least / sum(len(conditional.rows) for conditional in conditionals))
    if copies == 1:
        return conditionals
    prior = tangent.prior()
    covariance = prior.matrix()
    root = linalg.cholesky(covariance, prior.noise + 1e-10 * covariance.diagonal())
    draws = prior.mean + white_noise(root, (copies - 1, len(root)), seeded(0, root.device)) @ root.T
    rows, weights, values = map(torch.cat, zip(*conditionals, strict=True))
    columns = rows.repeat(copies, 1), weights.repeat(copies) / copies, torch.cat([values, *draws[:, rows]])
    return list(itertools.starmap(Conditionals, zip(*(column.split(_CHUNK) for column in columns), strict=True)))


@torch.no_grad()
def conditional_kurtosis(tangent: Tangent, conditionals: list[Conditionals]) -> float:
    """Of their standardised errors."""
    rows, weights, values = map(torch.cat, zip(*conditionals, strict=True))
    features, covariance, noise, mean, _ = tangent.prior()
    u = inverse_factor_rows(rows.int(), covariance, features, noise)
    squares = (u * (values - mean[rows])).where(rows >= 0, 0.0).sum(1).square()
    return float(weights @ squares.square() * weights.sum() / (weights @ squares) ** 2)


@torch.no_grad()
def conditional_information(tangent: Tangent, conditionals: list[Conditionals]) -> Information:
    return Information(*ranks.total(_information, tangent, conditionals))


def _information(share: ranks.Share, tangent: Tangent, conditionals: list[Conditionals]) -> Information:
    kernel, x, _, _, directions, mean, mean_design = tangent
    profile, steps = tangent.formulas()
    *offsets, size = tangent.offsets()
    information, mean_information = x.new_zeros(size, size), x.new_zeros(mean_design.shape[1], mean_design.shape[1])
    for rows, weights, observed in share.tasks(conditionals):
        real, rows, roots = rows >= 0, rows.where(rows >= 0, rows[:, -1:]), weights.sqrt()[:, None]
        u, by_field, by_single = _slopes(tangent, rows, observed - mean[rows], real, profile, steps)
        inputs, parts, columns = kernel.field_inputs(x[rows]), [], []
        for field, group in itertools.groupby(enumerate(directions), key=lambda entry: entry[1].field):
            numbers, outputs = zip(*((number, direction.output) for number, direction in group), strict=True)
            used, design = field.weighted_design(
                inputs, (roots[..., None, None] * by_field[:, :, outputs]).flatten(1, 2)
            )
            for number, of_output in zip(numbers, design.view(2 * len(rows), len(numbers), -1).unbind(1), strict=True):
                reached, part = directions[number].design(used, of_output)
                parts.append(part)
                columns.append(offsets[number] + reached)
        parts += [(roots * slopes).reshape(-1, 1) for slopes in by_single]
        places = torch.cat([*columns, torch.arange(size - len(by_single), size, device=x.device)])
        spread = x.new_zeros(len(places), size).index_copy_(1, places, linalg.gram(torch.cat(parts, 1)))
        information.index_add_(0, places, spread)
        whitened = roots * (u[..., None] * mean_design[rows]).sum(1)
        mean_information += whitened.T @ whitened
    return Information(information, mean_information)


def _slopes(
    tangent: Tangent, rows: Tensor, residuals: Tensor, real: Tensor, profile: Formula, steps: list[Step]
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """For b blocks of m points: the rows u of the inverse factor, and ∇μ/s stacked on √2 ∇log s.

    The gradients are by the field values, ``b × 2 × k × m``, and by each single parameter, ``b × 2``.
    Each block has its own copy of its points, so one backward pass gives the gradients of all blocks apart.
    """
    kernel, x, floor = tangent.kernel, tangent.x[rows], tangent.floor.at(rows.flatten())
    blocks = torch.arange(real.numel(), dtype=torch.int32, device=x.device).view_as(real).where(real, -1)
    covariance = BlockCovariance.of(profile.with_parameters(*(tensor.detach() for tensor in profile.parameters)))
    with torch.enable_grad():
        values = tangent.values[rows].requires_grad_()
        features, noise = kernel.fused(x, values[..., :-1])[0].flatten(0, 1), floor.total(values.flatten(0, 1))
    u = inverse_factor_rows(blocks, covariance, features.detach(), noise.detach()) * real
    # A log density has the gradient z ∇μ/s + (z² − 1) ∇log s, so the innovations z = 1 and z = 0 single them out.
    unit = residuals.clone()
    unit[:, -1] += (1 - (u * residuals).sum(1)) / u[:, -1]
    gradients = []
    for probe, factor in (unit, -1 / 2), (torch.zeros_like(unit), 1 / math.sqrt(2)):
        with torch.enable_grad():
            terms = vecchia_terms(blocks, covariance, features, noise, probe.view(1, -1))
            total = factor * (terms.log_determinant + terms.quadratic).sum()
            gradients.append(torch.autograd.grad(total, [values, features], retain_graph=True))
    by_value, by_feature = (torch.stack(column) for column in zip(*gradients, strict=True))
    by_single = []
    for *profiles, width in steps:
        up, down = (inverse_factor_rows(blocks, BlockCovariance.of(p), features, noise) * real for p in profiles)
        shift = u[:, -1] * ((down / down[:, -1:] - up / up[:, -1:]) * residuals).sum(1)
        by_single.append(torch.stack([shift, math.sqrt(2) * (down[:, -1] / up[:, -1]).log()], 1) / width)
    if kernel.numbers():
        used, places = renumbered(rows.flatten(), len(tangent.x))
        at_points, places = by_feature.view(2, *real.shape, -1), places.view_as(real)
        for parts, of_noise in number_slopes(kernel, tangent.x[used], tangent.values[used, :-1]):
            products = [(at_points[..., columns] * slopes[places]).sum((2, 3)) for columns, slopes in parts]
            if isinstance(of_noise, Tensor) and not parts:
                products.append((by_value[..., -1] * of_noise[places]).sum(2))
            by_single.append(sum(products, u.new_zeros(2, len(u))).T)
    return u, by_value.permute(1, 0, 3, 2), by_single
