"""The mean's constant and linear trend, from evidence at the distance at which they matter.

Near neighbours say almost nothing about the trend, but many of them can outvote the few distant ones over a slight
misfit: a low mean explains why isolated trees are shorter, and the map between the survey lines then sinks. So the
likelihood may choose the trend only while it agrees with the generalised least-squares fit to the averages over a
few cells. Once it strays, the trend is held at that fit.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import dispatch
from ..inference.observations import Observations
from ..kernels.layout import MOST_FULL_DIMS
from ..model.gp import Model
from ..operators import neighbors
from ..priors.factors import PriorFactor, held
from ..support import linalg
from ..support.tensors import eye, thinned

_NUM_CELLS, _CELLS_PER_COEFFICIENT = 64, 8
_POINTS_PER_CELL = 12  # that stand for it in the covariance
_MOST_POINTS = 100_000
HOLDING_UNIT = 0.01  # of the spread of the mean's prior
# In standard errors: a held trend is not moved by less, and a free one has strayed at more.
_LEAST_MOVE, _MOST_MOVE = 0.5, 1.5


class TrendFit(NamedTuple):
    """The trend's coefficients are ``center − by_covariates @ (those of the covariates)``."""

    center: Tensor
    by_covariates: Tensor
    covariance: Tensor


class Trend:
    """Cells of about equal size over the points, so that a cluster counts by its area.

    Args:
        positions: Of the points, in the metric of the covariance.

    Attributes:
        is_held: It begins so, since a mean that has run away takes the variance with it, which would excuse it.
    """

    def __init__(self, data: Observations, model: Model, positions: Tensor) -> None:
        mean = model.mean_module
        self.size, self._unit, self.is_held = mean.trend_size, mean.prior.spread, True
        rows = thinned(data.observed_rows, _MOST_POINTS)
        rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu").to(rows.device)]
        data, positions = data.take(rows), positions[rows]
        centers = neighbors.spread_points(positions, max(_NUM_CELLS, _CELLS_PER_COEFFICIENT * self.size))
        cells = neighbors.nearest(positions, positions[centers], 1)[:, 0].unique(return_inverse=True)[1]
        counts = data.observed.sum(0).to(data.x)
        weights = torch.ones_like(counts)
        if data.known_noise is not None:
            weights = 1 / (model.covar_module.prior.variance + data.known_noise)
        if data.noise_factors is not None:
            weights = weights / (1 + data.noise_factors * model.noise.detach() / model.covar_module.prior.variance)

        def sums(columns: Tensor) -> Tensor:
            return columns.new_zeros(int(cells.max()) + 1, columns.shape[1]).index_add_(
                0, cells, weights[:, None] * columns
            )

        design = counts[:, None] * mean.design(data.x, data.covariates)
        averages = sums(torch.cat([data.y.nansum(0)[:, None], design], 1)) / sums(counts[:, None])
        self._values, self._design = averages[:, 0], averages[:, 1:]
        # Known noise can differ a millionfold within a cell, so no sample stands for it.
        known = 0 * counts if data.known_noise is None else data.known_noise
        self._known_errors = (sums((weights * counts * known)[:, None]) / sums(counts[:, None]) ** 2)[:, 0]
        # Two averages covary only through the realizations that they have in common.
        members, seen = data.observed.nonzero().T
        shares = counts.new_zeros(data.num_realizations, len(averages))
        shares.index_put_((members if data.groups is None else data.groups[seen], cells[seen]), weights[seen], True)
        shares /= shares.sum(0)
        self._overlap, self._num_values = shares.T @ shares, cells[seen].bincount().to(counts)
        order, sizes = cells.argsort(stable=True), cells.bincount()
        is_chosen = torch.arange(len(order)).to(order) - (sizes.cumsum(0) - sizes)[cells[order]] < _POINTS_PER_CELL
        chosen = order[is_chosen]
        self._sample, self._sizes = dataclasses.replace(data.take(chosen), known_noise=None), sizes.to(data.x)
        self._averaging = torch.nn.functional.one_hot(cells[chosen]).T * (weights * counts)[chosen]
        self._averaging /= self._averaging.sum(1, keepdim=True)

    @classmethod
    def of(cls, data: Observations, model: Model, positions: Tensor) -> "Trend | None":
        """None without a trend, or where all of a realization's points are distant: few, or of many coordinates."""
        size = model.mean_module.trend_size
        is_needed = size and data.counts.max() > 4 * max(_NUM_CELLS, _CELLS_PER_COEFFICIENT * size)
        return cls(data, model, positions) if is_needed and model.covar_module.num_dims <= MOST_FULL_DIMS else None

    def fit(self, model: Model) -> TrendFit:
        features, formula, noise, _ = model.prior_of(self._sample)
        averaging, matrix = self._averaging, dispatch.covariance(features, features, formula)
        between = averaging @ matrix @ averaging.T
        # A share of the variance within a cell moves its average: for the points that are not in the sample, and for
        # those that a realization lacks.
        within, overlap = (averaging @ matrix.diagonal() - between.diagonal()).clamp(min=0), self._overlap.diagonal()
        unsampled = overlap * averaging.square().sum(1) * (1 - (averaging > 0).sum(1) / self._sizes)
        unseen = (1 / self._num_values - overlap / self._sizes).clamp(min=0)
        errors = within * (unsampled + unseen) + averaging @ noise / self._num_values + self._known_errors
        of_averages = self._overlap * between + (errors + 1e-10 * overlap * between.diagonal()).diag()
        columns = torch.cat([self._design, self._values[:, None]], 1)
        whitened = linalg.solve_lower(torch.linalg.cholesky(of_averages), columns)
        gram, size = whitened.T @ whitened, self.size
        covariance = (gram[:size, :size] + eye(size, gram) / self._unit**2).inverse()
        solved = covariance @ gram[:size, size:]
        center = solved[:, -1] + covariance[0] * model.mean_module.prior.mean / self._unit**2
        return TrendFit(center, solved[:, :-1], covariance)

    @torch.no_grad()
    def _move(self, model: Model, limit: float) -> Tensor | None:
        """From the model's trend to the fit under its covariance. None if that is under so many standard errors."""
        (center, by_covariates, covariance), coefficients = self.fit(model), model.mean_module.coefficients
        move = center - by_covariates @ coefficients[self.size :] - coefficients[: self.size]
        return move if move @ torch.linalg.solve(covariance, move) > limit**2 * self.size else None

    def has_strayed(self, model: Model) -> bool:
        return not self.is_held and self._move(model, _MOST_MOVE) is not None

    def follow(self, model: Model) -> bool:
        """Give the model the fit under its covariance. False if its trend is near enough to stay."""
        if (move := self._move(model, _LEAST_MOVE)) is not None:
            model.mean_module.coefficients.data[: self.size] += move
        return move is not None

    def update(self, model: Model) -> bool:
        """Hold it if it has strayed, and let a held one follow. False if nothing changes."""
        self.is_held = self.is_held or self.has_strayed(model)
        return self.is_held and self.follow(model)

    def holding(self, model: Model) -> PriorFactor:
        """That the trend follows the covariates' coefficients, and otherwise stays."""
        trend, others = model.mean_module.coefficients.tensor_split([self.size])
        with torch.no_grad():
            by_covariates = self.fit(model).by_covariates if len(others) else others.new_zeros(self.size, 0)
        return held((trend + by_covariates @ others) / (HOLDING_UNIT * self._unit))
