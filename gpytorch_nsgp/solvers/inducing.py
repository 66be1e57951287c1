"""The process as its regression on its values at a few inducing points: the solver of the variational method."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.observations import Observations, Panel
from ..likelihoods.process import DensityTerms
from ..operators.blocks import BlockCovariance
from ..operators.sparse import SparseRows
from ..support import linalg
from ..support.tensors import equal_rows, eye
from .base import Prior
from .low_rank import Factor, FactorSolver

RUN = 2048  # points whose loadings are held at a time
JITTER = 1e-6  # of the variance of y, as in GPyTorch's variational strategy


def loadings(covariance: BlockCovariance, inducing: Tensor, features: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
    """The regression of the process at some points on the whitened inducing values, and the variance left over."""
    identity = eye(len(inducing), inducing)
    factor = torch.linalg.cholesky(covariance.between(inducing, inducing) + jitter * identity)
    columns = covariance.between(features, inducing) @ linalg.solve_upper(factor, identity)
    return columns, covariance.variances(features) + jitter - torch.linalg.vecdot(columns, columns)


class Weights(NamedTuple):
    """The posterior of the whitened inducing values of one panel's realizations, in natural parameters."""

    precision: Tensor
    pulls: Tensor  # inducing points × realizations
    terms: DensityTerms


class InducingSolver(FactorSolver):
    """Its likelihood is Titsias's lower bound, which charges for the variance that the inducing values leave over.

    Args:
        points: The inducing ones, which are among the data's.
        has_sites: The values are EP sites. Those are matched to all of a point's variance, so what is left over is
            noise to them.
    """

    is_sparse, block_size = False, 256

    def __init__(self, data: Observations, points: Tensor, jitter: float, has_sites: bool) -> None:
        first, numbers = equal_rows(torch.cat([data.x, points]))
        self.data, self._rows, self._jitter, self._has_sites = data, first[numbers[len(data.x) :]], jitter, has_sites

    def _at(self, prior: Prior, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loadings, the noise beside them, and the variance that is charged for."""
        columns, left = loadings(prior.covariance, prior.features[self._rows], prior.features[rows], self._jitter)
        return columns, prior.noise[rows] + left * self._has_sites, left * (not self._has_sites)

    def weights(self, prior: Prior, rows: Tensor, residuals: Tensor) -> Weights:
        """In one pass over these rows, some at a time. ``residuals`` has a row for each realization."""
        precision = eye(len(self._rows), residuals)
        pulls = residuals.new_zeros(len(precision), len(residuals))
        log_determinant, quadratic = residuals.new_zeros(2, len(residuals))
        for some, values in zip(rows.split(RUN), residuals.split(RUN, 1), strict=True):
            columns, noise, charged = self._at(prior, some)
            weighted = columns.T / noise
            precision, pulls = precision + weighted @ columns, pulls + weighted @ values.T
            log_determinant = log_determinant + (noise.log() + charged / noise).sum()
            quadratic = quadratic + values.square() @ (1 / noise)
        factor = torch.linalg.cholesky(precision)
        quadratic = quadratic - linalg.solve_lower(factor, pulls).square().sum(0)
        counts = torch.full_like(quadratic, len(rows))
        return Weights(
            precision, pulls, DensityTerms(log_determinant + linalg.log_determinant(factor), quadratic, counts)
        )

    def terms(self, prior: Prior, fuse: bool = True) -> DensityTerms:
        total = prior.mean.new_zeros(3, self.data.num_realizations)
        for rows, members, values in self.data.panels:
            terms = self.weights(prior, rows, values - prior.mean[rows]).terms
            total = total.index_copy(1, members, torch.stack(terms))
        return DensityTerms(*total)

    def cavity(self, prior: Prior, residuals: Tensor) -> tuple[Tensor, Tensor]:
        errors, variances = residuals.new_full((2, len(residuals)), math.nan)
        for rows, _, _ in self.data.panels:
            precision, pulls, _ = self.weights(prior, rows, residuals[None, rows])
            mean = torch.cholesky_solve(pulls, factor := torch.linalg.cholesky(precision))[:, 0]
            for some in rows.split(RUN):
                columns, noise, _ = self._at(prior, some)
                kept = 1 - linalg.solve_lower(factor, columns.T).square().sum(0) / noise  # one less the leverage
                errors[some], variances[some] = (residuals[some] - columns @ mean) / kept, noise / kept
        return errors, variances

    def _factors(self, prior: Prior, numbers: Iterable[int]) -> Iterator[tuple[Panel, Factor]]:
        for panel in (panel for panel in map(self.data.panel, numbers) if len(panel.rows)):
            columns, noise, _ = self._at(prior, panel.rows)
            diagonal = torch.arange(len(noise), dtype=torch.int32, device=noise.device)[:, None]
            yield panel, Factor(SparseRows(noise.rsqrt()[:, None], diagonal, len(noise)), columns)
