"""What the self-checks and the report need to know of the data and of a fit, beside leave-one-out."""

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..data.observations import Observations
from ..solvers.leave_one_out import LeaveOneOut
from ..support.tensors import standardized, thinned
from .outliers import Heap, Outliers

_MOST_SITES = 2_000
# Standard errors. Tree heights along flight lines have 9 to 15, and satellite temperatures under 3.
_MOST_PULL = 6.0


class Statistic(NamedTuple):
    value: float
    error: float  # its standard error


class Diagnostics(NamedTuple):
    """Each is None where the fit has not got that far, or has no use for it."""

    shared_share: Statistic | None = None
    transform_gain: float | None = None  # in nats for each value
    stationary_score: float | None = None  # the leave-one-out log score of the stationary model
    leave_one_out: LeaveOneOut | None = None
    region_coverage: Statistic | None = None  # of 95% intervals in gaps
    region_squares: Statistic | None = None  # the mean squared standardised error there
    region_excess: Statistic | None = None  # of the squared error there, as a share of that of a moving average
    stationary_parameters: list[float] | None = None  # of the fit that came before the fields
    trend_pull: float | None = None  # how far the likelihood would still move the constant, in standard errors
    outliers: Outliers | None = None
    heap: Heap | None = None

    @property
    def distrusts_long_range(self) -> bool:
        """Near neighbours that draw the constant away do the same to any smooth part, once they all inform it."""
        return self.trend_pull is not None and self.trend_pull > _MOST_PULL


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
    return max(candidates, key=lambda statistic: statistic.value - 3 * statistic.error)


def _intraclass(values: Tensor, num_independent: float) -> Statistic:
    counts, squares = (~values.isnan()).sum(0).to(values), values.square().nansum(0)
    if not (usable := (counts >= 2) & (squares > 0)).any():
        return Statistic(0.0, 1.0)
    shares, pairs = (values.nansum(0) ** 2 / squares - 1) / (counts - 1), counts * (counts - 1) / 2
    error = math.sqrt(float((1 / pairs[usable]).mean()) / max(1.0, num_independent))
    return Statistic(float(shares[usable].mean()), error)
