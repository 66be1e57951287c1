"""Dense covariance matrices and their gradients, in square tiles that stay in the cache."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..composition import Composition
from . import routines
from .jit import Array, aligned_zeros, as_array, compiled, inlined, scratch
from .lanes import WIDTH, address, call, load, store, total
from .patches import Program, differentiate, evaluate, workspace
from .threads import count_workers, in_parallel
from .triangles import clear

_TILE = 64
_PAIRS_PER_WORKER = 8192  # Less work than this is not worth waking a thread.


class _Matrices(NamedTuple):
    """A batch in memory, by rows or by columns. Routines move its tiles, so one compilation serves every dtype."""

    start: int  # its address. This and the strides are in bytes.
    batch_stride: int
    line_stride: int
    entry_stride: int
    num_rows: int
    num_columns: int
    is_by_columns: bool
    straight: int  # the routine for a tile that lies in memory as it is
    turned: int  # and for one that lies transposed

    @classmethod
    def of(cls, batch: Tensor, reads: bool) -> "_Matrices":
        is_by_columns, size = batch.stride(2) != 1, batch.element_size()
        strides = batch.stride(0) * size, batch.stride(1 + is_by_columns) * size, size
        straight, turned = (routines.move_tile(_TILE, size == 4, reads, is_turned) for is_turned in (False, True))
        return cls(batch.data_ptr(), *strides, batch.shape[1], batch.shape[2], is_by_columns, straight, turned)


def covariance(first: Tensor, second: Tensor, composition: Composition, symmetric: bool) -> Tensor:
    """The matrix for features ``... × n × F`` and ``... × m × F`` of one batch shape."""
    shape = (*first.shape[:-1], second.shape[-2])
    # NumPy asks for huge pages, which makes first touching a large matrix several times quicker.
    out = torch.from_numpy(np.empty(shape, np.float32 if first.dtype == torch.float32 else np.float64))
    rows = _in_lanes(first)
    columns, program = rows if symmetric else _in_lanes(second), Program.of(composition)
    count, no_sums = count_workers(out.numel() // _PAIRS_PER_WORKER), (np.zeros((0, 0, 0, 0)),) * 2
    matrices = _Matrices.of(out.view(-1, *shape[-2:]), reads=False)
    arguments = count, rows, columns, symmetric, program, matrices, *no_sums, np.zeros(0)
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
    batch = _with_contiguous_lines(cotangent.detach().resolve_neg().reshape(-1, *cotangent.shape[-2:]))
    arguments = count, rows, columns, symmetric, program, _Matrices.of(batch, reads=True)
    in_parallel(count, lambda worker: _visit(worker, *arguments, sums[0][worker], sums[1][worker], shape_sums[worker]))
    by_rows, by_columns = (by_thread.sum(0) for by_thread in sums)
    # In a symmetric matrix, a point's gradient as a column is summed with that as a row.
    gradients = (
        [_from_lanes(by_rows + by_columns, first), None]
        if symmetric
        else [_from_lanes(by_rows, first), _from_lanes(by_columns, second)]
    )
    return [*gradients, *program.gradients(composition, shape_sums)]


def _with_contiguous_lines(batch: Tensor) -> Tensor:
    """Its rows or its columns. The cotangent of a sum repeats one row, and stays that small."""
    if 1 in batch.stride()[1:]:
        return batch
    return (
        (batch[:, :1] if batch.stride(1) == 0 else batch).clone(memory_format=torch.contiguous_format).expand_as(batch)
    )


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


@inlined
def _move(matrices: _Matrices, batch: int, top: int, left: int, tile: int, with_mirror: bool) -> None:
    """Write the tile at an address into the matrices or, if they are read, add to it."""
    start, line, entry = matrices.start + batch * matrices.batch_stride, matrices.line_stride, matrices.entry_stride
    height, width = matrices.num_rows - top, matrices.num_columns - left
    if with_mirror or not matrices.is_by_columns:
        call(matrices.straight, (start + top * line + left * entry, line, height, width, tile))
    if with_mirror or matrices.is_by_columns:
        call(matrices.turned, (start + left * line + top * entry, line, width, height, tile))


@compiled
def _visit(
    worker: int, count: int, rows: Array, columns: Array, symmetric: bool, program: Program, matrices: _Matrices,
    row_sums: Array, column_sums: Array, shape_sums: Array,
) -> None:  # fmt: skip
    """Write the matrices or, given sums to add to, read them as cotangents."""
    n, m, size = matrices.num_rows, matrices.num_columns, rows.shape[2]
    stride, tile, work = size * WIDTH, scratch(_TILE**2), workspace(program, _TILE**2)
    first, for_first = scratch(_TILE * stride), scratch(_TILE * stride)  # Each row's point fills all lanes.
    for task in range(worker, len(rows) * _count_tiles(n), count):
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
                clear(tile)
            elif symmetric and left == top:  # Fused multiply-adds round k(a, b) and k(b, a) differently.
                for i in range(height):
                    for j in range(i):
                        tile[i * _TILE + j] = tile[j * _TILE + i]
            # One visit serves a pair and its mirror image.
            _move(matrices, batch, top, left, address(tile, 0), symmetric and left != top)
            if len(row_sums):
                sums = address(for_first, 0), address(column_sums, start)
                differentiate(program, patch, *points, work, tile, *sums, shape_sums)
        for i in range(height if len(row_sums) else 0):
            for f in range(size):
                row_sums[batch, (top + i) // WIDTH, f, i % WIDTH] = total(load(for_first, i * stride + f * WIDTH))
