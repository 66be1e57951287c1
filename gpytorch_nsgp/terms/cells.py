"""Generalised least squares on the averages over cells of about equal size, in which a cluster counts by its area."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import planner
from ..data.observations import Observations
from ..kernels.geometry import GEOMETRIES
from ..likelihoods.transforms import latent_noise
from ..model.model import Model
from ..operators import neighbors
from ..support import linalg
from ..support.tensors import eye, standardized, thinned

_NUM_CELLS, _CELLS_PER_COEFFICIENT = 64, 8
_POINTS_PER_CELL = 12  # that stand for it in the covariance


class CellFit(NamedTuple):
    """The trend's coefficients are ``center − by_covariates @ (those of the covariates)``."""

    center: Tensor
    by_covariates: Tensor
    covariance: Tensor


def num_cells(trend_size: int) -> int:
    return max(_NUM_CELLS, _CELLS_PER_COEFFICIENT * trend_size)


def fit_to_cells(data: Observations, model: Model) -> CellFit:
    mean, kernel, size = model.mean_module, model.covar_module, model.mean_module.trend_size
    rows = thinned(data.observed_rows, planner.LARGE_POINTS // 2)
    data = data.take(
        rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu").to(rows.device)]
    )
    positions = standardized(GEOMETRIES[kernel.geometry].positions(data.x[:, : kernel.num_dims]))
    centers = positions[neighbors.spread_points(positions, num_cells(size))]
    cells = neighbors.nearest(positions, centers, 1)[:, 0].unique(return_inverse=True)[1]
    counts, sizes, known = data.observed.sum(0).to(data.x), cells.bincount(), latent_noise(data, None)
    weights = torch.ones_like(counts) / (kernel.prior.variance + known)
    if data.noise_factors is not None:
        weights = weights / (1 + data.noise_factors * model.noise / kernel.prior.variance)

    def sums(columns: Tensor) -> Tensor:
        return columns.new_zeros(len(sizes), columns.shape[1]).index_add_(0, cells, weights[:, None] * columns)

    totals = sums(counts[:, None])
    averages = (
        sums(torch.cat([counts[:, None] * mean.design(data.x, data.covariates), data.y.nansum(0)[:, None]], 1)) / totals
    )
    # Known noise can differ a millionfold within a cell, so no sample stands for it.
    known_errors = (sums((weights * counts * known)[:, None]) / totals**2)[:, 0]
    covariance = _covariance_of_averages(data, model, cells, weights) + known_errors.diag()
    whitened = linalg.solve_lower(torch.linalg.cholesky(covariance), averages)
    gram, spread = whitened.T @ whitened, mean.prior.spread
    covariance = (gram[:size, :size] + eye(size, gram) / spread**2).inverse()
    solved = covariance @ gram[:size, size:]
    return CellFit(solved[:, -1] + covariance[0] * mean.prior.mean / spread**2, solved[:, :-1], covariance)


def _covariance_of_averages(data: Observations, model: Model, cells: Tensor, weights: Tensor) -> Tensor:
    """From the first few points of each cell. Two averages covary only through the realizations that they share."""
    (members, seen), sizes = data.observed.nonzero().T, cells.bincount()
    shares = weights.new_zeros(data.num_realizations, len(sizes))
    shares.index_put_((members if data.groups is None else data.groups[seen], cells[seen]), weights[seen], True)
    shares /= shares.sum(0)
    overlap, num_values = shares.T @ shares, cells[seen].bincount().to(weights)
    order = cells.argsort(stable=True)
    chosen = order[torch.arange(len(order)).to(order) - (sizes.cumsum(0) - sizes)[cells[order]] < _POINTS_PER_CELL]
    averaging = nn.functional.one_hot(cells[chosen]).T * (weights * data.observed.sum(0))[chosen]
    averaging /= averaging.sum(1, keepdim=True)
    prior = model.prior_of(replace(data.take(chosen), known_noise=None))
    between = averaging @ (matrix := prior.matrix()) @ averaging.T
    # A share of the variance within a cell moves its average: for the points that are not in the sample, and for those
    # that a realization lacks.
    within, sizes = (averaging @ matrix.diagonal() - between.diagonal()).clamp(min=0), sizes.to(weights)
    unsampled = overlap.diagonal() * averaging.square().sum(1) * (1 - (averaging > 0).sum(1) / sizes)
    unseen = (1 / num_values - overlap.diagonal() / sizes).clamp(min=0)
    errors = within * (unsampled + unseen) + averaging @ prior.noise / num_values
    return overlap * between + (errors + 1e-10 * (overlap * between).diagonal()).diag()
