"""The Vecchia approximation of a covariance, as an operator that knows its product, solve, determinant and root.

Let y be the averages at the sites and u the inducing values, of covariance K. Then Uy + Bu is white, for a sparse
triangular U and a sparse B. So y has the covariance U⁻¹(I + BKBᵀ)U⁻ᵀ, and given y, u has the precision K⁻¹ + BᵀB.
"""

import functools
from collections.abc import Callable

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from ..support import linalg
from .blocks import BlockCovariance, inverse_factor_rows
from .dense import cholesky_terms, precision_terms
from .graph import Graph, Pool, anchored
from .sparse import SparseRows

# The inducing values have this share of their variance as noise, so that K has an inverse. They are only an aid, so
# the covariance of the data does not get it.
_INDUCING_NUGGET = {torch.float64: 1e-6, torch.float32: 1e-4}


def inducing_nugget(variances: Tensor) -> Tensor:
    return _INDUCING_NUGGET[variances.dtype] * variances


def _by_columns(function: Callable[[Tensor], Tensor], vectors: Tensor, ndim: int) -> Tensor:
    """A function of columns ``n × c``, for one vector or for a batch of matrices, by an operator of this ``ndim``."""
    vectors = vectors[(None,) * (ndim - vectors.ndim)] if 1 < vectors.ndim < ndim else vectors
    columns = vectors[:, None] if vectors.ndim == 1 else vectors.movedim(-2, 0)
    result = function(columns.flatten(1).double()).to(vectors.dtype).unflatten(1, columns.shape[1:])
    return result[:, 0] if vectors.ndim == 1 else result.movedim(0, -2)


class VecchiaCovariance(LinearOperator):
    """A kernel matrix plus noise, in O(n) time and memory for each column. It computes in float64.

    Build one with :meth:`of`. With only a nugget for its noise, it is the factor of the process itself.

    Args:
        rows: For each site, the entries of B and then of U.
        inducing: K.
        noise: At each point.
    """

    def __init__(self, rows: Tensor, inducing: Tensor, noise: Tensor, graph: Graph) -> None:
        super().__init__(rows, inducing, noise, graph=graph)
        # GPyTorch gives it a batch of one, to repeat it for several realizations.
        self._shape, place = torch.Size([*noise.shape, noise.shape[-1]]), (0,) * (noise.ndim - 1)
        rows, inducing, noise = (tensor[place] if place else tensor for tensor in (rows, inducing, noise))
        self.graph, self.inducing, self.pool = graph, inducing.double(), Pool.of(graph.sites, noise.double())
        parts = rows.split([graph.anchors.shape[1], graph.blocks.shape[1]], 1)
        for_anchors, for_sites = (columns.double().contiguous() for columns in parts)
        self.factor = SparseRows(for_sites, graph.blocks, len(rows))
        self.loadings = SparseRows(for_anchors, graph.anchors, len(inducing))

    @classmethod
    def of(
        cls, graph: Graph, covariance: BlockCovariance, points: Tensor, noise: Tensor, is_shared: bool = False
    ) -> "VecchiaCovariance":
        """``is_shared`` is as for :func:`inverse_factor_rows`."""
        at_sites, diagonal = graph.sites.at_first(points), Pool.of(graph.sites, noise).pooled_noise
        matrix = points.new_empty(0, 0)
        if count := len(graph.inducing):
            inducing = graph.inducing_points(points)
            matrix = covariance.matrix(inducing)
            nugget = inducing_nugget(matrix.diagonal())
            at_sites, diagonal = torch.cat([inducing, at_sites]), torch.cat([nugget, diagonal])
            matrix = matrix + torch.diag_embed(nugget)
        rows = inverse_factor_rows(
            anchored(graph.blocks, graph.anchors, count), covariance, at_sites, diagonal, is_shared
        )
        return cls(rows, matrix, noise, graph)

    def _size(self) -> torch.Size:
        return self._shape

    def _transpose_nonbatch(self) -> "VecchiaCovariance":
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return _by_columns(self._product, rhs, self.ndim)

    def _product(self, vectors: Tensor) -> Tensor:
        pool, sites = self.pool, self.graph.sites
        totals = sites.total(vectors)
        white = self.factor.solve(totals, transposed=True)
        if len(self.inducing):
            white = white + self.loadings.multiply(self.inducing @ self.loadings.multiply(white, transposed=True))
        product = self.factor.solve(white)
        if not sites.has_repeats:
            return product[sites.owners]
        return (product - pool.pooled_noise[:, None] * totals)[sites.owners] + pool.noise[:, None] * vectors

    @torch.no_grad()
    def _diagonal(self) -> Tensor:
        variances = self.factor.variances() - self.pool.pooled_noise
        if len(self.inducing):
            variances += self.factor.spread(self.loadings, linalg.cholesky(self.inducing, 0.0))
        return (variances[self.graph.sites.owners] + self.pool.noise).to(self.dtype).view(self.shape[:-1])

    @functools.cached_property
    def _precision(self) -> tuple[Tensor, Tensor]:
        """log|K|, and the precision of the inducing values given the data."""
        with torch.set_grad_enabled(self.requires_grad):
            log_determinant, prior = precision_terms(self.inducing, self.inducing.new_zeros(len(self.inducing)))
            return log_determinant, prior + self.loadings.gram()

    @functools.cached_property
    def inducing_factor(self) -> Tensor:
        """The Cholesky factor of that precision. Not differentiable."""
        return linalg.cholesky(self._precision[1], 0.0)

    def inducing_mean(self, white: Tensor) -> Tensor:
        """Given the data, from Uy. Not differentiable."""
        pulls = self.loadings.multiply(white, transposed=True)
        return -linalg.solve_upper(self.inducing_factor, linalg.solve_lower(self.inducing_factor, pulls))

    @torch.no_grad()
    def _solve(self, rhs: Tensor, preconditioner: object = None, num_tridiag: int | None = 0) -> Tensor:
        return _by_columns(self._solution, rhs, self.ndim)

    def _solution(self, vectors: Tensor) -> Tensor:
        pool, white = self.pool, self.factor.multiply(self.pool.average(vectors))
        if len(self.inducing):
            white += self.loadings.multiply(self.inducing_mean(white))
        solution = self.factor.multiply(white, transposed=True)[pool.sites.owners]
        if not pool.sites.has_repeats:
            return solution
        return pool.weights * solution + pool.deviations(vectors) / pool.noise[:, None]

    def terms(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The log determinant, and the quadratic form of each of the columns ``n × c``."""
        white = self.factor.multiply(self.pool.average(values.double()))
        log_determinant, quadratic = -2 * self.factor.entries[:, -1].log().sum(), white.square().sum(0)
        if self.graph.sites.has_repeats:
            within = self.pool.terms(values.double())
            log_determinant, quadratic = log_determinant + within[0], quadratic + within[1]
        if len(self.inducing):
            (of_prior, precision), pulls = self._precision, self.loadings.multiply(white, transposed=True)
            of_posterior, explained = cholesky_terms(precision, precision.new_zeros(len(precision)), pulls)
            log_determinant, quadratic = log_determinant + of_prior + of_posterior, quadratic - explained
        return log_determinant.to(self.dtype), quadratic.to(self.dtype)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool | None = False, reduce_inv_quad: bool | None = True
    ) -> tuple[Tensor, Tensor]:
        given = self.inducing.new_zeros(*self.shape[:-1], 0) if inv_quad_rhs is None else inv_quad_rhs
        if given.shape[-min(2, given.ndim)] != self.shape[-1]:
            raise RuntimeError(f"An operator of shape {tuple(self.shape)} cannot solve for {tuple(given.shape)}.")
        columns = given[:, None] if given.ndim == 1 else given.movedim(-2, 0)
        log_determinant, quadratic = self.terms(columns.flatten(1))
        quadratic = quadratic.view(columns.shape[1:])
        return quadratic.sum(-1) if reduce_inv_quad else quadratic, log_determinant.expand(self.batch_shape)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """Its own sparse root, which has more columns than rows, unless another ``method`` is named."""
        return RootLinearOperator(_Root(self)) if method is None else super().root_decomposition(method)


class _Root(LinearOperator):
    """Colours the innovations of the sites, of the inducing values and of any deviations from the averages."""

    def __init__(self, covariance: VecchiaCovariance, transposed: bool = False) -> None:
        super().__init__(covariance, transposed=transposed)
        self.covariance, self.transposed, sites = covariance, transposed, covariance.graph.sites
        self._widths = [len(sites.first), len(covariance.inducing), len(sites.owners) * sites.has_repeats]

    def _size(self) -> torch.Size:
        sides = [self.covariance.shape[-1], sum(self._widths)]
        return torch.Size([*self.covariance.batch_shape, *(sides[::-1] if self.transposed else sides)])

    def _transpose_nonbatch(self) -> "_Root":
        return _Root(self.covariance, not self.transposed)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return _by_columns(self._pull_back if self.transposed else self._color, rhs, self.ndim)

    def _color(self, vectors: Tensor) -> Tensor:
        operator, (white, for_inducing, for_deviations) = self.covariance, vectors.split(self._widths)
        if len(for_inducing):
            white = white + operator.loadings.multiply(torch.linalg.cholesky(operator.inducing) @ for_inducing)
        values = operator.factor.solve(white)[operator.graph.sites.owners]
        if len(for_deviations):
            values = values + operator.pool.deviations(operator.pool.noise.sqrt()[:, None] * for_deviations)
        return values

    def _pull_back(self, vectors: Tensor) -> Tensor:
        operator, (sites, noise, _) = self.covariance, self.covariance.pool
        parts = [operator.factor.solve(sites.total(vectors), transposed=True)]
        if len(operator.inducing):
            parts.append(
                torch.linalg.cholesky(operator.inducing).T @ operator.loadings.multiply(parts[0], transposed=True)
            )
        if sites.has_repeats:
            parts.append(noise.sqrt()[:, None] * (vectors - operator.pool.weights * sites.total(vectors)[sites.owners]))
        return torch.cat(parts)
