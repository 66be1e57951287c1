"""Dense covariance matrices and their gradients, in square tiles that stay in the cache."""

import numpy as np
import torch
from torch import Tensor

from ..composition import Composition
from .jit import Array, aligned_zeros, as_array, compiled, helper, inlined, scratch, spaced
from .lanes import VECTOR, WIDTH, add_transposed, address, copy_transposed, load, store, total
from .patches import Program, differentiate, evaluate, workspace
from .threads import count_workers, in_parallel
from .triangles import clear

_TILE = 64
_PAIRS_PER_WORKER = 8192  # Less work than this is not worth waking a thread.

# A batch of matrices: its memory as float64 and as float32, of which one is empty, its shape and its strides.
# One type for every dtype and layout means one compilation.
_Matrices = tuple[Array, Array, tuple[int, ...], tuple[int, ...]]
_Walk = tuple[int, int, int]  # the first index, and the strides of rows and columns


def covariance(first: Tensor, second: Tensor, composition: Composition, symmetric: bool) -> Tensor:
    """The matrix for features ``... × n × F`` and ``... × m × F`` of one batch shape."""
    shape = (*first.shape[:-1], second.shape[-2])
    # NumPy asks for huge pages, which makes first touching a large matrix several times quicker.
    out = torch.from_numpy(np.empty(shape, np.float32 if first.dtype == torch.float32 else np.float64))
    rows = _in_lanes(first)
    columns, program = rows if symmetric else _in_lanes(second), Program.of(composition)
    count, no_sums = count_workers(out.numel() // _PAIRS_PER_WORKER), (np.zeros((0, 0, 0, 0)),) * 2
    arguments = count, rows, columns, symmetric, program, _as_matrices(out), *no_sums, np.zeros(0)
    in_parallel(count, lambda worker: _visit(worker, *arguments))
    return out


def gradient(
    first: Tensor, second: Tensor, composition: Composition, symmetric: bool, cotangent: Tensor, learn_shape: bool
) -> list[Tensor | None]:
    """``⟨cotangent, ∂K⟩`` with respect to both feature arrays and, with ``learn_shape``, the parameters."""
    rows = _in_lanes(first)
    columns, program = rows if symmetric else _in_lanes(second), Program.of(composition, True, learn_shape)
    count = count_workers(cotangent.numel() // _PAIRS_PER_WORKER)
    # Each worker has sums of its own, so the result does not depend on their timing.
    sums = aligned_zeros(count, *rows.shape), aligned_zeros(count, *columns.shape)
    shape_sums = program.blank_gradients(count, learn_shape)
    arguments = count, rows, columns, symmetric, program, _as_matrices(cotangent)
    in_parallel(count, lambda worker: _visit(worker, *arguments, sums[0][worker], sums[1][worker], shape_sums[worker]))
    by_rows, by_columns = (by_thread.sum(0) for by_thread in sums)
    # In a symmetric matrix, a point's gradient as a column is summed with that as a row.
    gradients = (
        [_from_lanes(by_rows + by_columns, first), None]
        if symmetric
        else [_from_lanes(by_rows, first), _from_lanes(by_columns, second)]
    )
    return [*gradients, *program.gradients(composition, shape_sums)]


def _as_matrices(tensor: Tensor) -> _Matrices:
    tensor = tensor.detach().resolve_neg().reshape(-1, *tensor.shape[-2:])
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    memory = tensor.as_strided((span,), (1,)).numpy()
    doubles, singles = (memory if memory.dtype == kind else np.empty(0, kind) for kind in (np.float64, np.float32))
    return doubles, singles, tuple(tensor.shape), tensor.stride()


def _in_lanes(features: Tensor) -> Array:
    """``batch × strips × F × WIDTH``, with the last point repeated up to a whole number of tiles."""
    n, size = features.shape[-2:]
    array = as_array(features).reshape(-1, n, size)
    padded = np.concatenate([array, array[:, -1:].repeat(-n % _TILE, 1)], 1).reshape(len(array), -1, WIDTH, size)
    strips = aligned_zeros(*padded.shape[:2], size, WIDTH)
    strips[:] = padded.swapaxes(2, 3)
    return strips


def _from_lanes(strips: Array, like: Tensor) -> Tensor:
    points = strips.swapaxes(2, 3).reshape(len(strips), -1, like.shape[-1])[:, : like.shape[-2]]
    return torch.from_numpy(points.reshape(like.shape)).to(like.dtype)


@inlined
def _count_tiles(size: int) -> int:
    return (size + _TILE - 1) // _TILE


@helper
def _transpose(source: Array, target: Array, add: bool) -> None:
    for i in range(0, _TILE, VECTOR):
        for j in range(0, _TILE, VECTOR):
            if add:
                add_transposed(source, spaced(i * _TILE + j, _TILE), target, spaced(j * _TILE + i, _TILE))
            else:
                copy_transposed(source, spaced(i * _TILE + j, _TILE), target, spaced(j * _TILE + i, _TILE))


@inlined
def _copy_rows(source: Array, source_at: _Walk, target: Array, target_at: _Walk, height: int, width: int) -> None:
    # Unsigned indices spare the test for negative ones, which would keep the copy from vectorising.
    for i in range(height):
        read, write = np.uint64(source_at[0] + i * source_at[1]), np.uint64(target_at[0] + i * target_at[1])
        if source_at[2] == 1:
            for j in range(np.uint64(width)):
                target[write + j] = source[read + j]
        else:
            for j in range(np.uint64(width)):
                target[write + j] = source[read + j * np.uint64(source_at[2])]


@inlined
def _window(matrices: _Matrices, batch: int, top: int, left: int) -> tuple[_Walk, int, int]:
    _, _, (_, n, m), (batch_stride, row_stride, column_stride) = matrices
    start = batch * batch_stride + top * row_stride + left * column_stride
    return (start, row_stride, column_stride), min(_TILE, n - top), min(_TILE, m - left)


@helper
def _write_tile(tile: Array, out: _Matrices, batch: int, top: int, left: int) -> None:
    at, height, width = _window(out, batch, top, left)
    if len(out[0]):
        _copy_rows(tile, (0, _TILE, 1), out[0], at, height, width)
    else:
        _copy_rows(tile, (0, _TILE, 1), out[1], at, height, width)


@helper
def _read_tile(matrices: _Matrices, batch: int, top: int, left: int, tile: Array) -> None:
    """Copy a tile, with zeros beyond the edge of the matrix."""
    at, height, width = _window(matrices, batch, top, left)
    if height < _TILE or width < _TILE:
        clear(tile)
    if len(matrices[0]):
        _copy_rows(matrices[0], at, tile, (0, _TILE, 1), height, width)
    else:
        _copy_rows(matrices[1], at, tile, (0, _TILE, 1), height, width)


@helper
def _write_symmetric(tile: Array, mirror: Array, out: _Matrices, batch: int, top: int, left: int) -> None:
    _transpose(tile, mirror, False)
    if left == top:  # Fused multiply-adds round k(a, b) and k(b, a) differently.
        for i in range(_TILE):
            for j in range(i):
                tile[i * _TILE + j] = mirror[i * _TILE + j]
    else:
        _write_tile(mirror, out, batch, left, top)
    _write_tile(tile, out, batch, top, left)


@compiled
def _visit(
    worker: int, count: int, rows: Array, columns: Array, symmetric: bool, program: Program, matrices: _Matrices,
    row_sums: Array, column_sums: Array, shape_sums: Array,
) -> None:  # fmt: skip
    """Write the matrices or, given sums to add to, read them as cotangents."""
    (num_batches, n, m), size = matrices[2], rows.shape[2]
    stride, tile, mirror, work = size * WIDTH, scratch(_TILE**2), scratch(_TILE**2), workspace(program, _TILE**2)
    first, for_first = scratch(_TILE * stride), scratch(_TILE * stride)  # Each row's point fills all lanes.
    for task in range(worker, num_batches * _count_tiles(n), count):
        batch, top = task // _count_tiles(n), task % _count_tiles(n) * _TILE
        height = min(_TILE, n - top)
        patch = stride, height, _TILE // WIDTH, 0
        for i in range(height):
            for f in range(size):
                store(first, i * stride + f * WIDTH, rows[batch, (top + i) // WIDTH, f, i % WIDTH])
                store(for_first, i * stride + f * WIDTH, 0.0)
        for left in range(top if symmetric else 0, m, _TILE):
            start = (batch * columns.shape[1] + left // WIDTH) * stride
            points = address(first, 0), address(columns, start)
            evaluate(program, patch, *points, work, tile)
            if len(row_sums):
                _read_tile(matrices, batch, top, left, tile)
                if symmetric and left != top:  # One visit serves a pair and its mirror image.
                    _read_tile(matrices, batch, left, top, mirror)
                    _transpose(mirror, tile, True)
                sums = address(for_first, 0), address(column_sums, start)
                differentiate(program, patch, *points, work, tile, *sums, shape_sums)
            elif symmetric:
                _write_symmetric(tile, mirror, matrices, batch, top, left)
            else:
                _write_tile(tile, matrices, batch, top, left)
        for i in range(height if len(row_sums) else 0):
            for f in range(size):
                row_sums[batch, (top + i) // WIDTH, f, i % WIDTH] = total(load(for_first, i * stride + f * WIDTH))
