"""Dense covariance matrices and their gradients, in square tiles that stay in the cache."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ..profile import Profile
from .correlations import Correlation, add_parameter_gradient, correlate, pack
from .jit import Array, as_array, compiled, inlined, scratch, threaded, workers
from .lanes import WIDTH, add_points, load, store, total, transpose_8x8, zeros
from .pairs import Layout, add_to_array, geometry, load_point, pair_covariance, pair_gradient, repeat_point

_TILE = 64
_PAIRS_PER_WORKER = 8192  # Less work than this is not worth waking a thread.

# A batch of matrices: its memory as float64 and as float32, of which one is empty, its shape and its strides.
# One type for every dtype and layout means one compilation for each Q.
_Matrices = tuple[Array, Array, tuple[int, ...], tuple[int, ...]]
_Walk = tuple[int, int, int]  # the first index, and the strides of rows and columns


def covariance(first: Tensor, second: Tensor, profile: Profile, symmetric: bool) -> Tensor:
    """The matrix for features ``... × n × F`` and ``... × m × F`` of one batch shape."""
    shape = (*first.shape[:-1], second.shape[-2])
    # NumPy asks for huge pages, which makes first touching a large matrix several times quicker.
    out = torch.from_numpy(np.empty(shape, np.float32 if first.dtype == torch.float32 else np.float64))
    rows = _by_feature(first)
    columns = rows if symmetric else _by_feature(second)
    with workers(out.numel() // _PAIRS_PER_WORKER) as count:
        layout = (0,) * first.shape[-1]
        _fill(count, rows, columns, layout, pack(profile), symmetric, *_as_matrices(out))
    return out


def gradient(
    first: Tensor, second: Tensor, profile: Profile, symmetric: bool, cotangent: Tensor, learn_shape: bool
) -> list[Tensor]:
    """``⟨cotangent, ∂K⟩`` with respect to both feature arrays and the profile's parameter."""
    rows = _by_feature(first)
    columns = rows if symmetric else _by_feature(second)
    correlation = pack(profile)
    weights = _as_matrices(cotangent)
    with workers(cotangent.numel() // _PAIRS_PER_WORKER) as count:
        # Each worker has sums of its own, so the result does not depend on their timing.
        sums = _aligned_zeros(count, *rows.shape), _aligned_zeros(count, *columns.shape)
        shape_sums = np.zeros((count, correlation[1].size if learn_shape else 0))
        _differentiate(rows, columns, (0,) * first.shape[-1], correlation, symmetric, *weights, *sums, shape_sums)
    gradients = [
        torch.from_numpy(part.sum(0))[..., : like.shape[-2]].mT.reshape(like.shape).to(like.dtype)
        for part, like in zip(sums, (first, second), strict=True)
    ]
    return gradients + [
        torch.from_numpy(shape_sums.sum(0)).view_as(p).to(p.dtype) if learn_shape else torch.zeros_like(p)
        for p in profile.parameters
    ]


def _as_matrices(tensor: Tensor) -> _Matrices:
    tensor = tensor.detach().resolve_neg().reshape(-1, *tensor.shape[-2:])
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    memory = tensor.as_strided((span,), (1,)).numpy()
    doubles, singles = (memory if memory.dtype == kind else np.empty(0, kind) for kind in (np.float64, np.float32))
    return doubles, singles, tuple(tensor.shape), tensor.stride()


def _by_feature(features: Tensor) -> Array:
    """``batch × F × n``, with the last point repeated up to a whole number of lanes."""
    array = as_array(features.mT).reshape(-1, features.shape[-1], features.shape[-2])
    n = array.shape[-1]
    padded = _aligned_zeros(*array.shape[:-1], n + -n % WIDTH)
    padded[..., :n], padded[..., n:] = array, array[..., -1:]
    return padded


def _aligned_zeros(*shape: int) -> Array:
    return scratch(math.prod(shape)).reshape(shape)


@inlined
def _count_tiles(size: int) -> int:
    return (size + _TILE - 1) // _TILE


@inlined
def _transpose(tile: Array, mirror: Array) -> None:
    for i in range(0, _TILE, 8):
        for j in range(0, _TILE, 8):
            transpose_8x8(tile, i * _TILE + j, mirror, j * _TILE + i, _TILE)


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


@inlined
def _write_tile(tile: Array, out: _Matrices, batch: int, top: int, left: int) -> None:
    at, height, width = _window(out, batch, top, left)
    if len(out[0]):
        _copy_rows(tile, (0, _TILE, 1), out[0], at, height, width)
    else:
        _copy_rows(tile, (0, _TILE, 1), out[1], at, height, width)


@inlined
def _read_tile(matrices: _Matrices, batch: int, top: int, left: int, tile: Array) -> None:
    """Copy a tile, with zeros beyond the edge of the matrix."""
    at, height, width = _window(matrices, batch, top, left)
    if height < _TILE or width < _TILE:
        for start in range(0, _TILE * _TILE, WIDTH):
            store(tile, start, 0.0)
    if len(matrices[0]):
        _copy_rows(matrices[0], at, tile, (0, _TILE, 1), height, width)
    else:
        _copy_rows(matrices[1], at, tile, (0, _TILE, 1), height, width)


@compiled
def _fill_share(
    worker: int, count: int, rows: Array, columns: Array, layout: Layout, correlation: Correlation,
    symmetric: bool, out: _Matrices,
) -> None:  # fmt: skip
    num_batches, n, m = out[2]
    tile, mirror = scratch(_TILE * _TILE), scratch(_TILE * _TILE)
    for task in range(worker, num_batches * _count_tiles(n), count):
        batch, top = task // _count_tiles(n), task % _count_tiles(n) * _TILE
        first, second, height = rows[batch], columns[batch], min(_TILE, n - top)
        for left in range(top if symmetric else 0, m, _TILE):
            width = min(_TILE, m - left)
            for i in range(height):
                a = repeat_point(first, top + i, layout)
                for j in range(0, width, WIDTH):
                    b = load_point(second, left + j, second.shape[1], layout)
                    store(tile, i * _TILE + j, pair_covariance(a, b, correlation))
            if symmetric:
                _transpose(tile, mirror)
                if left == top:  # Fused multiply-adds round k(a, b) and k(b, a) differently.
                    for i in range(height):
                        for j in range(i):
                            tile[i * _TILE + j] = mirror[i * _TILE + j]
                else:
                    _write_tile(mirror, out, batch, left, top)
            _write_tile(tile, out, batch, top, left)


@threaded
def _fill(
    count: int,
    rows: Array,
    columns: Array,
    layout: Layout,
    correlation: Correlation,
    symmetric: bool,
    doubles: Array,
    singles: Array,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
) -> None:
    family, parameter = correlation  # A parallel region cannot take a tuple that holds an array.
    for worker in prange(count):
        _fill_share(
            np.int64(worker),
            count,
            rows,
            columns,
            layout,
            (family, parameter),
            symmetric,
            (doubles, singles, shape, strides),
        )


@compiled
def _differentiate_share(
    worker: int, count: int, rows: Array, columns: Array, layout: Layout, correlation: Correlation,
    symmetric: bool, weights: _Matrices, row_sums: Array, column_sums: Array, shape_sum: Array,
) -> None:  # fmt: skip
    num_batches, n, m = weights[2]
    tile, mirror, stride = scratch(_TILE * _TILE), scratch(_TILE * _TILE), columns.shape[2]
    for task in range(worker, num_batches * _count_tiles(n), count):
        batch, top = task // _count_tiles(n), task % _count_tiles(n) * _TILE
        first, second, second_sums, height = (rows[batch], columns[batch], column_sums[batch], min(_TILE, n - top))
        for left in range(top if symmetric else 0, m, _TILE):
            width = min(_TILE, m - left)
            folded = symmetric and left != top  # Then one visit serves a pair and its mirror image.
            if folded:
                _read_tile(weights, batch, left, top, tile)
                _transpose(tile, mirror)
            _read_tile(weights, batch, top, left, tile)
            for i in range(height):
                a, row_sum = repeat_point(first, top + i, layout), zeros(layout)
                for j in range(0, width, WIDTH):
                    b, cotangent = load_point(second, left + j, stride, layout), load(tile, i * _TILE + j)
                    if folded:
                        cotangent += load(mirror, i * _TILE + j)
                    scale, s = geometry(a, b)
                    g, slope = correlate(correlation, s)
                    for_a, for_b = pair_gradient(a, b, scale, g, slope, cotangent)
                    row_sum = add_points(row_sum, for_a)
                    add_to_array(second_sums, left + j, stride, for_b)
                    if shape_sum.size:
                        add_parameter_gradient(correlation, s, g, cotangent * a[-1] * b[-1] * scale, shape_sum)
                for f in range(len(layout)):
                    row_sums[batch, f, top + i] += total(row_sum[f])


@threaded
def _differentiate(
    rows: Array, columns: Array, layout: Layout, correlation: Correlation, symmetric: bool, doubles: Array,
    singles: Array, shape: tuple[int, ...], strides: tuple[int, ...], row_sums: Array, column_sums: Array,
    shape_sums: Array,
) -> None:  # fmt: skip
    family, parameter = correlation
    count = len(row_sums)
    for worker in prange(count):
        _differentiate_share(
            np.int64(worker), count, rows, columns, layout, (family, parameter), symmetric,
            (doubles, singles, shape, strides), row_sums[worker], column_sums[worker], shape_sums[worker],
        )  # fmt: skip
