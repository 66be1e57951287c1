"""Each task's kernels on a small tile, beside the portable back end and autograd on the CPU in float64.

The inputs are made up, since real ones may be singular or not finite. Their sizes are no multiples of a tile.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ...support import deferred, linalg
from .. import matern_table, portable
from ..composition import Composition
from ..cpu import kdtree as on_cpu
from ..features import Columns, Features, on_tensors
from ..formula import Nonstationary, count_coordinates
from ..splines import Direction
from . import dense, kdtree, vecchia
from . import features as of_points
from . import sparse as of_rows
from . import splines as of_fields
from .variants import Structure

_NU, _SHAPE = 0.8, 1.3
Results = Iterator[tuple[Any, Tensor]]  # from the kernels, and what each should be


class _Inputs:
    """Random numbers in float64 on the CPU, which the kernels' dtype holds exactly."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype, self.generator = device, dtype, torch.Generator().manual_seed(0)

    def rounded(self, tensor: Tensor) -> Tensor:
        return tensor.detach().to(self.dtype).double().requires_grad_()

    def random(self, *shape: int) -> Tensor:
        """From −½ to ½."""
        return self.rounded(torch.rand(shape, generator=self.generator, dtype=torch.float64) - 0.5)

    def indices(self, count: int, length: int, size: int) -> Tensor:
        """Rows without repeats."""
        return self.random(count, size).argsort()[:, :length].int()

    def features(self, composition: Composition, *shape: int) -> Tensor:
        """Near one, which every form takes, but near zero off the diagonal of Σ."""
        parts = []
        for form, size, *_ in composition.factors:
            parts.append(1 + self.random(*shape, size) * min(1, 2 / math.sqrt(size)))
            if form is Nonstationary:
                rows, columns = torch.triu_indices(*[num_dims := count_coordinates(size)] * 2)
                beside = num_dims + (rows != columns).nonzero()[:, 0]
                parts[-1][..., beside] = (parts[-1][..., beside] - 1) / num_dims
        return self.rounded(torch.cat(parts, -1))

    def composition(self, structure: Structure) -> Composition:
        table = matern_table.with_tangent(torch.tensor(_NU, dtype=torch.float64))
        parts = [torch.tensor(_SHAPE) if size == 1 else table[: size // table.shape[1]] for size in structure.sizes]
        return structure.composition.with_parameters(*map(self.rounded, parts))

    def moved(self, value: Any) -> Any:
        if isinstance(value, Composition):
            return value.with_parameters(*map(self.moved, value.parameters))
        if not isinstance(value, Tensor):
            return value
        return value.detach().to(self.device, self.dtype if value.is_floating_point() else None)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*map(self.moved, arguments))


def difference(task: str, device: torch.device, dtype: torch.dtype, *variant: Hashable) -> float:
    """The largest in any of a task's results, as a share of the largest number in that result."""
    with (
        torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"), deferred.at_once(),
        torch.autocast("cuda", enabled=False), torch.autocast("cpu", enabled=False),
    ):  # fmt: skip
        errors = [
            (found.cpu() - expected).abs().max() / expected.abs().max().double().clamp(min=1e-3)
            for found, expected in _TRIALS[task](_Inputs(device, dtype), *variant)
        ]
        return float(torch.stack(errors).detach().max())


def _gradients(
    found: Sequence[Any], value: Tensor, cotangent: Tensor, inputs: Sequence[Tensor], composition: Composition
) -> Results:
    """For these inputs and the composition's parameters. Of a table's, only the part along its tangent counts."""
    found, shapes = [gradient for gradient in found if gradient is not None], composition.parameters
    expected = torch.autograd.grad(value, [*inputs, *shapes], cotangent, retain_graph=True)
    yield from zip(found, expected[: len(inputs)], strict=False)
    for computed, other, shape in zip(found[len(inputs) :], expected[len(inputs) :], shapes, strict=True):
        if shape.numel() == 1:
            yield computed, other
        elif shape.numel() > matern_table.SIZE:
            yield matern_table.by_nu(shape, computed.cpu()), matern_table.by_nu(shape, other)


def _matrices(inputs: _Inputs, structure: Structure) -> Iterator[tuple[tuple[Any, ...], list[Tensor], Tensor]]:
    """A rectangle and a symmetric one: the leading arguments of the kernels, the distinct features, and the matrix."""
    composition = inputs.composition(structure)
    first, second = inputs.features(composition, 2, 37), inputs.features(composition, 2, 133)
    for points in [first, second], [first]:
        matrix = portable.differentiable_covariance(first, points[-1], composition)
        yield (first, points[-1], composition, len(points) == 1), points, matrix


def _matrix(inputs: _Inputs, structure: Structure) -> Results:
    for arguments, points, matrix in _matrices(inputs, structure):
        cotangent = inputs.random(*matrix.shape)
        yield inputs.call(dense.covariance, *arguments), matrix
        found = inputs.call(dense.gradient, *arguments, cotangent, True)
        yield from _gradients(found, matrix, cotangent, points, arguments[2])


def _product(inputs: _Inputs, structure: Structure) -> Results:
    for count, (arguments, points, matrix) in zip([3, dense.COLUMNS + 3], _matrices(inputs, structure), strict=True):
        left, right = (inputs.random(2, size, count) for size in matrix.shape[1:])
        yield inputs.call(dense.matmul, *arguments[:3], right), matrix @ right
        found = inputs.call(dense.bilinear_gradient, *arguments, left, right)
        yield from _gradients(found, matrix, left @ right.mT, points, arguments[2])


def _blocks(inputs: _Inputs, structure: Structure, size: int) -> tuple[Tensor, Tensor, Tensor, Composition]:
    composition, n = inputs.composition(structure), size + 5
    blocks, features = inputs.indices(5, size // 2 + 3, n), inputs.features(composition, n)
    blocks[0, :3] = -1
    matrix = portable.differentiable_covariance(features, features, composition).detach()
    # A difference of kernels may have negative eigenvalues.
    least = matrix.abs().max() / 2 - torch.linalg.eigvalsh(matrix)[0].clamp(max=0)
    return blocks, features, inputs.rounded(least * (1.5 + inputs.random(n))), composition


def _inverse_factors(blocks: Tensor, features: Tensor, noise: Tensor, composition: Composition) -> Tensor:
    is_real, points = blocks >= 0, features[blocks]
    matrices = portable.differentiable_covariance(points, points, composition) + noise[blocks].diag_embed()
    identity = torch.eye(blocks.shape[-1], dtype=torch.float64)
    factors = torch.linalg.cholesky(matrices.where(is_real[..., None] & is_real[..., None, :], identity))
    return linalg.solve_lower(factors, identity)


def _rows(inputs: _Inputs, structure: Structure, size: int) -> Results:
    arguments = _blocks(inputs, structure, size)
    rows = _inverse_factors(*arguments)[:, -1]
    yield inputs.call(vecchia.inverse_factor_rows, *arguments), rows
    found = inputs.call(vecchia.row_gradients, *arguments, cotangent := inputs.random(*rows.shape), True)
    yield from _gradients(found, rows, cotangent, arguments[1:3], arguments[3])


def _terms(inputs: _Inputs, structure: Structure, size: int, num_targets: int) -> Results:
    blocks, features, noise, composition = _blocks(inputs, structure, size)
    residuals, weights = inputs.random(len(noise), 2), inputs.random(4)
    with_gaps = residuals.where(inputs.random(*residuals.shape) > -0.3, torch.nan)
    cases: list[Any] = [(residuals, None), (with_gaps, ~with_gaps[blocks[:, -1]].isnan())]
    for y, served in cases if num_targets == 1 else cases[:1]:
        is_real = (blocks >= 0) & ~y.T[:, blocks].isnan() & (True if served is None else served.T[..., None])
        u = _inverse_factors(blocks.where(is_real, -1), features, noise, composition)[:, :, -num_targets:]
        squares = (u @ y.T[:, blocks].where(is_real, 0.0)[..., None]).square().sum((1, 2, 3))
        values = torch.cat([squares, -2 * u[..., -num_targets:].diagonal(0, 2, 3).log().sum((1, 2))])
        arguments = vecchia.log_density_terms, blocks, num_targets, served, features, noise, y, composition
        found, *gradients = inputs.call(*arguments, weights, ())
        yield from [(found, values), (inputs.call(*arguments, None, ())[0], values)]
        yield from _gradients(gradients, values, weights, [features, noise, y], composition)


def _features(inputs: _Inputs, function: Columns, *widths: int) -> Results:
    given = [inputs.random(133, width) for width in widths]
    moved = [inputs.moved(tensor).requires_grad_() for tensor in given]
    found, expected = Features.apply(of_points, function, *moved), on_tensors(function, *given)
    yield found, expected
    cotangent = inputs.random(*expected.shape)
    gradients = torch.autograd.grad(found, moved, inputs.moved(cotangent))
    yield from zip(gradients, torch.autograd.grad(expected, given, cotangent), strict=True)


def _splines(inputs: _Inputs, reach: int) -> Results:
    """Any polynomials do for pieces. The knots are 0, 1 and 2, and every other direction is cyclic."""
    orders, margin = [4] * ((reach.bit_length() - 1) // 2), torch.tensor(0.25, dtype=torch.float64)
    orders += [reach // math.prod(orders)]
    x, design, directions = inputs.rounded(1 + 3 * inputs.random(37, len(orders))), torch.ones(37, 1), []
    for d, order in enumerate(orders):
        knots, pieces, count = torch.arange(3.0).double(), inputs.random(2, order, order), order + 1 - d % 2
        direction = Direction(knots, pieces.detach(), margin, count, d % 2 > 0)
        directions.append(
            direction._replace(**{name: getattr(direction, name).to(inputs.device) for name in direction._fields[:3]})
        )
        functions, values = direction.local(x[:, d])
        design = (design[..., None] * values.new_zeros(37, count).scatter_add(1, functions, values)[:, None]).flatten(1)
    table, cotangent = inputs.random(design.shape[1], 3), inputs.random(37, 3)
    apply = functools.partial(of_fields.apply, x=x.detach().to(inputs.device), directions=directions)
    yield apply(inputs.moved(table), differentiated=-1, adjoint=False), design @ table
    yield apply(inputs.moved(cotangent), differentiated=-1, adjoint=True), design.T @ cotangent
    (slopes,) = torch.autograd.grad((design @ table).sum(), x)
    yield apply(inputs.moved(table), differentiated=0, adjoint=False).sum(1), slopes[:, 0]


def _sparse(inputs: _Inputs) -> Results:
    n, columns = 45, inputs.indices(45, 3, 45)
    entries, vectors, square = inputs.random(n, 3), inputs.random(n, 3), inputs.random(n, n)

    def as_matrix(entries: Tensor, columns: Tensor) -> Tensor:
        return entries.new_zeros(n, n + 1).scatter_add(1, columns.long() % (n + 1), entries)[:, :n]

    matrix, symmetric = as_matrix(entries, columns), inputs.rounded(square + square.T)
    yield inputs.call(of_rows.sample, columns, vectors, entries), (vectors @ entries.T).gather(1, columns.long())
    yield inputs.call(of_rows.gram, entries, columns, n), matrix.T @ matrix
    yield (
        inputs.call(of_rows.sample_product, entries, columns, symmetric),
        (matrix @ symmetric).gather(1, columns.long()),
    )
    targets = torch.arange(n, dtype=torch.int32)[:, None]
    columns, entries = (
        torch.cat([columns.where(columns < targets, -1), targets], 1),
        torch.cat([entries, 1 + vectors[:, :1]], 1),
    )
    matrix = as_matrix(entries := inputs.rounded(entries), columns)
    for transposed, each in (False, matrix), (True, matrix.T):
        yield inputs.call(of_rows.apply, entries, columns, n, vectors, False, transposed), each @ vectors
        yield inputs.call(of_rows.apply, entries, columns, n, vectors, True, transposed), each.inverse() @ vectors


def _search(inputs: _Inputs, slots: int) -> Results:
    """Beside the CPU's loops, on a lattice with ties and repeats."""
    n, count = slots + 37, slots // 2 + 1
    points, ranks = (5 * inputs.random(n, 3)).detach().round() / 3, inputs.indices(1, n, n)[0].long()
    tree, queries, limits = on_cpu.build(points, 5), points.to(inputs.device), ranks.to(inputs.device)
    yield from zip(moved := kdtree.build(queries, 5), tree, strict=True)
    expected = on_cpu.search(tree, ranks, points, ranks, count)
    yield kdtree.search(moved, limits, queries, limits, count)[:, :-1], expected[:, :-1]
    radii, squares = inputs.random(n).detach() + 0.5, (points[:, None] - tree.points).square().sum(2)
    kdtree.within(moved, limits, queries, limits, shrunk := radii.to(inputs.device, copy=True), count)
    yield shrunk, squares.where(ranks < ranks[:, None], torch.inf).kthvalue(count).values.minimum(radii)


_TRIALS: dict[str, Callable[..., Results]] = {
    function.__name__[1:]: function
    for function in (_matrix, _product, _rows, _terms, _features, _splines, _sparse, _search)
}
