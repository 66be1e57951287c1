"""What the self-checks need to know of the data and of a fit, beside leave-one-out."""

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..backends import dispatch
from ..inference.leave_one_out import LeaveOneOut
from ..inference.observations import Observations
from ..model.gp import Model
from ..operators import neighbors
from ..support import linalg
from ..support.tensors import standardized, thinned

_MOST_SITES, _REGION_POINTS, _NUM_REGIONS = 2_000, 640, 32


class Statistic(NamedTuple):
    value: float
    error: float  # its standard error


class Diagnostics(NamedTuple):
    """Each is None where the fit has not got that far, or has no use for it."""

    shared_share: Statistic | None = None
    transform_gain: float | None = None  # in nats for each value
    stationary_score: float | None = None  # the leave-one-out log score of the stationary model
    leave_one_out: LeaveOneOut | None = None
    region_coverage: Statistic | None = None


@torch.no_grad()
def shared_share(data: Observations, mean: Tensor) -> Statistic | None:
    """The share of the variance about ``mean`` that realizations have in common, at the sites or between neighbours."""
    if data.num_realizations < 3:
        return None
    sites, numbers = data.points._replace(covariates=None).distinct()
    counts = torch.zeros_like(sites.x[:, 0]).index_add_(0, numbers, data.observed.sum(0).to(data.x))
    chosen = thinned((counts >= 3).nonzero()[:, 0], _MOST_SITES)
    if len(chosen) < 3:
        return None
    places = numbers.new_full((len(counts),), -1).index_copy_(0, chosen, torch.arange(len(chosen)).to(chosen))[numbers]
    rows = (places >= 0).nonzero()[:, 0]
    owners = torch.arange(len(data.y)).to(rows)[:, None] if data.groups is None else data.groups[rows]
    residuals = data.x.new_full((data.num_realizations, len(chosen)), torch.nan)
    residuals[owners, places[rows]] = data.y[:, rows] - mean[rows]
    points = standardized(sites.x[chosen]).cpu().numpy()
    nearest = torch.as_tensor(KDTree(points).query(points, k=2)[1][:, 1]).to(rows)
    # The sites may all move together, but differences between neighbours are nearly independent.
    candidates = _intraclass(residuals, 1.0), _intraclass(residuals - residuals[:, nearest], len(chosen) / 4)
    return max(candidates, key=lambda own: own.value - 3 * own.error)


def _intraclass(values: Tensor, num_independent: float) -> Statistic:
    counts, squares = (~values.isnan()).sum(0).to(values), values.square().nansum(0)
    if not (usable := (counts >= 2) & (squares > 0)).any():
        return Statistic(0.0, 1.0)
    shares, pairs = (values.nansum(0) ** 2 / squares - 1) / (counts - 1), counts * (counts - 1) / 2
    error = math.sqrt(float((1 / pairs[usable]).mean()) / max(1.0, num_independent))
    return Statistic(float(shares[usable].mean()), error)


@torch.no_grad()
def region_coverage(data: Observations, model: Model) -> Statistic | None:
    """Of 95% intervals, when each of 32 regions of a sample of the points is predicted from all the others."""
    panel = max(data.panels, key=lambda own: len(own.rows))
    if len(panel.rows) < 4 * _NUM_REGIONS:
        return None
    chosen = thinned(torch.arange(len(panel.rows), device=data.x.device), _REGION_POINTS)
    sample = data.take(panel.rows[chosen])
    features, formula, noise, mean = model.prior_of(sample)
    covariance = dispatch.covariance(features, features, formula)
    precision = linalg.invert_in_place(linalg.cholesky(covariance, noise + 1e-10 * covariance.diagonal()))
    residuals = panel.values[:, chosen] - mean
    pulls = residuals @ precision
    quadratic = (pulls * residuals).sum(1, keepdim=True)
    factors = model.process.variance_factor(quadratic, torch.full_like(quadratic, len(chosen)))
    positions, shares = model.covar_module.positions(sample.x), []
    for region in neighbors.partition(positions, math.ceil(len(chosen) / _NUM_REGIONS)):
        given_rest = torch.linalg.inv(precision[region[:, None], region])
        squares = (pulls[:, region] @ given_rest).square() / (factors * given_rest.diagonal())
        shares.append((squares < 1.96**2).double().mean())
    coverages = torch.stack(shares)
    return Statistic(float(coverages.mean()), float(coverages.std()) / math.sqrt(len(coverages)))
