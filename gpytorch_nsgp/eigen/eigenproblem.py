"""The leading eigenpairs of √w K √w, for a kernel matrix K and quadrature weights w, by each method."""

import dataclasses
import functools
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import settings
from ..kernels.fusion import is_fusable, leaves
from ..kernels.members import kernel_at
from ..kernels.nonstationary import NonstationaryKernel
from ..operators import neighbors
from ..operators.blocks import KernelPoints, inverse_factor_rows
from ..operators.graph import Graph, Sites
from ..operators.sparse import SparseRows
from ..operators.vecchia import VecchiaCovariance, inducing_nugget
from ..solvers.dense import require_exact_memory
from ..support.random import white_noise
from ..support.tensors import standardized, systematic_sample
from .lanczos import Eigenpairs, Product, leading_eigenpairs, relative_residuals

VECCHIA_TOLERANCE = 0.01
_LEAST_USEFUL = 1e-4  # residual on a sparse factor, whose own error is about as large
_TIE = 1e-3  # Distances that differ by a smaller share count as equal.
_SPARE = 8  # vectors beside the wanted ones
_PROBE_POINTS = 600  # A residual is estimated at about this many points.
_COLD_POINTS, _COARSENING = 8_000, 16  # Larger problems start from one with so many times fewer points.
# The factor has these neighbours. Where that is not enough, or it guides exact products, it has as many anchors too.
_NEIGHBORS, _SITES_PER_INDUCING = 48, 8
_THINNING, _LEAST_THINNED, _MOST_THINNED = 8, 2**14, 2**17  # Many points are first solved through so few.
_NEIGHBORS_IN_SOLID = 104  # among those few, which keeps the residual within the tolerance
_BEST_IN_SOLID = 0.015  # residual. In three dimensions, a factor of all the points would not leave less.


def multiplier(kernel: Kernel, rows: Tensor, columns: Tensor) -> Product:
    """Multiplication by k(rows, columns), which never holds more than a dense kernel matrix may."""
    is_matrix_free = is_fusable(kernel) and any(isinstance(leaf, NonstationaryKernel) for leaf in leaves(kernel))
    if not is_matrix_free and len(rows) * len(columns) > settings.max_dense_size.value() ** 2:
        chunks = rows.split(max(1, 4 * settings.tile_size.value() ** 2 // len(columns)))
        return lambda vectors: torch.cat([kernel(chunk, columns).to_dense() @ vectors for chunk in chunks])
    return kernel(rows, columns).evaluate_kernel().matmul


def interpolate(kernel: Kernel, x: Tensor, surfaces: Tensor, new: Tensor) -> Tensor:
    """Surfaces ``num × n`` at new points, each kriged from its nearest in ``x``."""
    both = kernel_at(kernel, torch.cat([x, new]))
    return _local_kriging(both, slice(len(x)), slice(len(x), None), _NEIGHBORS).multiply(surfaces.T).T


def _local_kriging(kernel: KernelPoints, known: Tensor | slice, new: slice, num_neighbors: int) -> SparseRows:
    """The weights of each new point on its nearest known ones."""
    near = neighbors.nearest(kernel.positions[new], positions := kernel.positions[known], num_neighbors)
    targets = torch.arange(len(positions), len(positions) + len(near), dtype=near.dtype, device=near.device)
    points, covariance = torch.cat([kernel.points[known], kernel.points[new]]), kernel.covariance
    nugget = inducing_nugget(covariance.variances(points))
    rows = inverse_factor_rows(torch.cat([near, targets[:, None]], 1), covariance, points, nugget)
    return SparseRows(-rows[:, :-1] / rows[:, -1:], near, len(positions))


@dataclass(frozen=True)
class Eigenproblem:
    kernel: Kernel
    x: Tensor
    weights: Tensor
    num: int
    max_iterations: int
    generator: torch.Generator

    @functools.cached_property
    def root(self) -> Tensor:
        return self.weights.sqrt()[:, None]

    @functools.cached_property
    def _points(self) -> KernelPoints:
        return kernel_at(self.kernel, self.x)

    @property
    def has_few_dimensions(self) -> bool:
        """Whether near neighbours say enough for a sparse factor."""
        return self._points.positions.shape[1] <= 3

    def dense(self, tolerance: float) -> Eigenpairs:
        n, num = len(self.x), self.num
        require_exact_memory(2 * n * n, self.x, n, 'Use method="lanczos", or fewer eigensurfaces.')
        matrix = self.root * self.kernel(self.x).to_dense() * self.root.T
        values, vectors = (array[..., -num:].flip(-1) for array in torch.linalg.eigh(matrix))
        errors = (matrix @ vectors - vectors * values).norm(dim=0)
        return Eigenpairs(values, vectors, relative_residuals(errors, values, tolerance))

    def lanczos(self, tolerance: float) -> Eigenpairs:
        """On exact products. Where each has to work out the kernel anew, the sparse factor guides them."""
        n, num = len(self.x), self.num
        is_formed = n <= settings.max_dense_size.value()
        # A matrix-free product spends its time on the kernel, so further columns are nearly free and save passes.
        width = num + (_SPARE if is_formed or self.has_few_dimensions else max(32, num))
        if n < 4 * width:
            return self.dense(tolerance)
        if is_formed or not self.has_few_dimensions:
            return self._finish(white_noise(self.x, (n, width), self.generator), tolerance)
        guide = self._sparse_product(with_inducing=True)
        return self._finish(self._climb(guide, self._start(guide), _LEAST_USEFUL).vectors, tolerance, guide)

    def vecchia(self, tolerance: float, is_small: bool) -> Eigenpairs:
        """On the sparse factor's products, with the residuals of the true kernel.

        Args:
            is_small: Enough for exact products, which then finish the work if the factor falls short of the tolerance.
        """
        if len(self.x) < 4 * (self.num + _SPARE):
            return self.dense(tolerance)
        is_solid, start = self._points.positions.shape[1] > 2, None
        if len(self.x) >= _THINNING * max(_LEAST_THINNED, 100 * self.num):
            pairs = self._through_fewer(tolerance, _NEIGHBORS_IN_SOLID if is_solid else _NEIGHBORS)
            if pairs.residuals.max() <= max(tolerance, _BEST_IN_SOLID * is_solid):
                return pairs
            start = pairs.vectors
        # Neighbours alone are quicker on many points, but in three dimensions they leave residuals of about 0.1.
        has_inducing = is_small or is_solid
        multiply = self._sparse_product(with_inducing=has_inducing)
        pairs = self._checked(multiply, self._start(multiply) if start is None else start, tolerance)
        if pairs.residuals.max() > tolerance and not has_inducing:
            del multiply  # Two factors at once would decide the peak memory.
            multiply = self._sparse_product(with_inducing=True)
            pairs = self._checked(multiply, pairs.vectors, tolerance)
        is_short = is_small and pairs.residuals.max() > tolerance
        return self._finish(pairs.vectors, tolerance, multiply) if is_short else pairs

    def _through_fewer(self, tolerance: float, num_neighbors: int) -> Eigenpairs:
        """The process as its local kriging from evenly spread points, which also carries the weights to those.

        The leading surfaces are smooth, so this is enough unless the range is only a few spacings of the points.
        """
        kept = neighbors.spread_points(self._points.positions, min(len(self.x) // _THINNING, _MOST_THINNED))
        kriging = _local_kriging(self._points, kept := kept.sort().values, slice(None), _NEIGHBORS // 2)
        masses = kriging.multiply(self.weights[:, None], transposed=True)[:, 0]
        coarse = dataclasses.replace(self, x=self.x[kept], weights=masses.clamp(min=1e-9 * masses.mean()))
        multiply = coarse._sparse_product(True, num_neighbors)
        values, vectors, _ = coarse._climb(multiply, coarse._start(multiply), max(tolerance / 4, _LEAST_USEFUL))
        # One more product gives the surfaces where the weights are next to zero.
        vectors = torch.linalg.qr(kriging.multiply(multiply(vectors) / coarse.root).mul_(self.root)).Q
        return Eigenpairs(values, vectors, self.residuals(values, vectors[:, : self.num], tolerance))

    def _checked(self, multiply: Product, start: Tensor, tolerance: float) -> Eigenpairs:
        pairs = self._climb(multiply, start, max(tolerance / 4, _LEAST_USEFUL))
        return pairs._replace(residuals=self.residuals(pairs.values, pairs.vectors[:, : self.num], tolerance))

    def _finish(self, start: Tensor, tolerance: float, guide: Product | None = None) -> Eigenpairs:
        multiply = multiplier(self.kernel, self.x, self.x)
        return self._climb(lambda vectors: self.root * multiply(self.root * vectors), start, tolerance, guide)

    def _climb(self, multiply: Product, start: Tensor, tolerance: float, guide: Product | None = None) -> Eigenpairs:
        return leading_eigenpairs(multiply, start, self.num, tolerance, self.max_iterations, guide)

    def _sparse_product(self, with_inducing: bool, num_neighbors: int = _NEIGHBORS) -> Product:
        """In O(n). The nugget keeps the factor of a smooth process stable, and is taken out again."""
        kernel = self._points
        graph = Graph.of(Sites.of(kernel.x), kernel.positions, num_neighbors)
        if with_inducing:  # Products do not factorise their covariance, so there can be many.
            graph = graph.with_inducing(kernel, len(graph.blocks) // _SITES_PER_INDUCING, num_neighbors)
        nugget = inducing_nugget(kernel.covariance.variances(kernel.points))
        operator = VecchiaCovariance.of(graph, kernel.covariance, kernel.points, nugget)

        def multiply(vectors: Tensor) -> Tensor:
            weighted = self.root * vectors
            return operator._matmul(weighted).addcmul_(nugget[:, None], weighted, value=-1).mul_(self.root)

        return multiply

    def _start(self, multiply: Product) -> Tensor:
        """Random or, for many points, the solution on fewer. One product smooths the steps between its cells."""
        n, width = len(self.x), self.num + _SPARE
        if n <= max(_COLD_POINTS, 8 * _COARSENING * width):
            return white_noise(self.x, (n, width), self.generator)
        coarse, cells = self.coarsened(n // _COARSENING, self._points.positions)
        product = coarse._sparse_product(with_inducing=False)
        vectors = coarse._climb(product, coarse._start(product), VECCHIA_TOLERANCE / 10).vectors
        return multiply((vectors / coarse.root).nan_to_num(0.0, 0.0, 0.0)[cells].mul_(self.root))

    def coarsened(self, most: int, positions: Tensor | None = None) -> tuple["Eigenproblem", Tensor]:
        """On at most so many compact cells, each as the point nearest its middle. And the cell of each point."""
        positions = standardized(self.x) if positions is None else positions
        largest = max(2, -(-len(self.x) // 2 ** (most.bit_length() - 1)))
        cells = neighbors.padded_partition(positions, largest)
        real, points = cells >= 0, positions[cells]
        middles = (points * real[..., None]).sum(1, keepdim=True) / real.sum(1)[:, None, None]
        # On a grid, the same corner of every cell would shift them all one way.
        distances = (points - middles).norm(dim=-1) * (1 + _TIE * cells.double().sin())
        nearest = distances.where(real, torch.inf).argmin(1, keepdim=True)
        centers, masses = self.x[cells.gather(1, nearest)[:, 0]], (self.weights[cells] * real).sum(1)
        owners = cells.new_empty(len(self.x)).index_copy_(0, cells[real], real.nonzero()[:, 0])
        return dataclasses.replace(self, x=centers, weights=masses), owners

    def quadrature_error(self, coarse: "Eigenproblem") -> float:
        """The relative error with which its cells integrate the kernel, about some of the points."""
        rows = torch.randperm(len(self.x), generator=self.generator, device=self.x.device)[: _PROBE_POINTS // 8]
        exact, rough = (
            multiplier(self.kernel, self.x[rows], problem.x)(problem.weights[:, None]) for problem in (self, coarse)
        )
        return float((rough - exact).norm() / exact.norm())

    def residuals(self, values: Tensor, vectors: Tensor, tolerance: float) -> Tensor:
        """Against the true kernel, from a sample of the rows that favours those where the vectors are large."""
        shares = vectors.square().mean(1).double()
        expected = (_PROBE_POINTS / 2 * (shares / shares.sum() + 1 / len(shares))).clamp(max=1)
        order = torch.randperm(len(shares), generator=self.generator, device=shares.device)
        rows = order[systematic_sample(expected[order], torch.Generator().manual_seed(0))]
        images = self.root[rows] * multiplier(self.kernel, self.x[rows], self.x)(self.root * vectors)
        squares = (1 / expected[rows]).to(vectors) @ (images - vectors[rows] * values).square()
        return relative_residuals(squares.sqrt(), values, tolerance)
