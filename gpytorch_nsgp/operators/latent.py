"""The covariance K of a process without noise, for solves with any noise beside it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..support import linalg
from .blocks import BlockCovariance, latent_nugget
from .conjugate_gradients import conjugate_gradients
from .dense import cholesky_terms
from .graph import Graph
from .vecchia import VecchiaCovariance

_SOLVE_TOLERANCE, _MOST_ITERATIONS = 1e-5, 500

Solve = Callable[[Tensor], Tensor]


class DenseProcess(NamedTuple):
    matrix: Tensor

    @property
    def variances(self) -> Tensor:
        return self.matrix.diagonal()

    def multiply(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def solver(self, noise: Tensor) -> Solve:
        """With K plus this noise."""
        factor = linalg.cholesky(self.matrix, noise)
        return lambda vector: linalg.solve_upper(factor, linalg.solve_lower(factor, vector[:, None]))[:, 0]

    def log_determinant(self, noise: Tensor) -> Tensor:
        return cholesky_terms(self.matrix, noise, noise.new_zeros(len(noise), 1))[0]


class SparseProcess:
    """K is the sparse factor of the process itself. That with the noise gives the determinant, and preconditions."""

    def __init__(self, covariance: BlockCovariance, points: Tensor, graph: Graph) -> None:
        self._with_noise = functools.partial(VecchiaCovariance.of, graph, covariance, points)
        self._points, self.variances = points, covariance.variances(points).double()
        plain = graph._replace(inducing=graph.inducing[:0], anchors=graph.anchors[:, :0])
        self._latent = VecchiaCovariance.of(plain, covariance, points, latent_nugget(covariance, points))

    def multiply(self, vector: Tensor) -> Tensor:
        return self._latent._matmul(vector)

    def solver(self, noise: Tensor) -> Solve:
        precondition = self._with_noise(noise.to(self._points))._solve

        def multiply(vectors: Tensor) -> Tensor:
            return self.multiply(vectors) + noise[:, None] * vectors

        settings = _SOLVE_TOLERANCE, False, _MOST_ITERATIONS
        return lambda vector: conjugate_gradients(multiply, precondition, vector[:, None], *settings).vectors[:, 0]

    def log_determinant(self, noise: Tensor) -> Tensor:
        return self._with_noise(noise.to(self._points)).logdet().double()


LatentProcess = DenseProcess | SparseProcess
