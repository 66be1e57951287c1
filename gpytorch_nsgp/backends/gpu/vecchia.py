"""Vecchia blocks: gather, covariance, factorisation, solve and gradient in one kernel.

Each thread has one point of a block, and its column of the block's matrix, in registers. ``cpu/conditionals.py``
derives the formulas. In a kernel, a block is its ``index`` into the points, which is −1 for padding and for gaps.
"""

import functools
import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..composition import Composition
from .launch import WARP, add_to, items, kernel, launch, load_row, repeated, tile
from .pairs import Pairs
from .tracing import Expression, device_function
from .variants import block_size

_SLOTS = 1024  # copies of the sums over all blocks, so that programs seldom add to the same one


def log_density_terms(
    blocks: Tensor, num_targets: int, served: Tensor | None, features: Tensor, noise: Tensor, residuals: Tensor,
    composition: Composition, cotangent: Tensor | None, needed: tuple[bool, ...],
) -> list[Tensor]:  # fmt: skip
    """As in ``cpu/vecchia.py``, with all the gradients. Realizations with gaps each factorise their own blocks."""
    pairs, r, wanted = Pairs.of(composition, features), residuals.shape[1], cotangent is not None
    values = features.new_zeros(_SLOTS, 2 * r, dtype=torch.float64)
    sums = values.new_zeros(len(features), pairs.num_sums + 1 + r) if wanted else values
    weights = features if cotangent is None else cotangent.to(features.dtype).contiguous()
    mask = blocks.new_empty(1, dtype=torch.uint8) if served is None else served.contiguous().view(torch.uint8)
    observed = residuals.detach().to(features.dtype).contiguous(), r, mask, int(served is not None)
    _visit(
        _add_terms, len(blocks) * (1 if served is None else r), blocks, features, noise, pairs, *observed, values,
        weights, sums, **pairs.for_values | pairs.for_gradients, LOG=_log(features.dtype), TARGETS=num_targets,
        SLOTS=_SLOTS, GRADIENT=wanted,
    )  # fmt: skip
    return [values.sum(0).to(features.dtype), *(_gradients(pairs, sums, features.dtype) if wanted else [])]


def inverse_factor_rows(blocks: Tensor, features: Tensor, noise: Tensor, composition: Composition) -> Tensor:
    """For each block, the last row of the inverse of its Cholesky factor."""
    pairs, rows = Pairs.of(composition, features), features.new_empty(blocks.shape)
    _visit(_write_rows, len(blocks), blocks, features, noise, pairs, rows, **pairs.for_values)
    return rows


def row_gradients(
    blocks: Tensor, features: Tensor, noise: Tensor, composition: Composition, cotangent: Tensor, learn_shape: bool
) -> list[Tensor]:
    """For the features, the noise and the composition's parameters, from a cotangent of those rows."""
    pairs = Pairs.of(composition, features)
    sums = features.new_zeros(len(features), pairs.num_sums + 1, dtype=torch.float64)
    arguments = blocks, features, noise, pairs, cotangent.resolve_neg().contiguous(), sums
    _visit(_pull_back_rows, len(blocks), *arguments, **pairs.for_values | pairs.for_gradients)
    for_features, for_noise, _, *for_shapes = _gradients(pairs, sums, features.dtype)
    return [for_features, for_noise, *for_shapes]


def _gradients(pairs: Pairs, sums: Tensor, dtype: torch.dtype) -> list[Tensor]:
    """A point's sums are those of the pairs, and then for its noise and its residuals."""
    cast, end = sums.to(dtype), pairs.num_sums
    return [cast[:, : pairs.num_features], cast[:, end], cast[:, end + 1 :], *pairs.shape_gradients(sums)]


def _visit(
    function: Any, count: int, blocks: Tensor, features: Tensor, noise: Tensor, pairs: Pairs, *arguments: Any,
    **constants: Any,
) -> None:  # fmt: skip
    size = block_size(blocks.shape[1])
    # Threads that share a column take twice as long, but the gradients of the widest blocks need their registers.
    threads = 2 * size if size > 2 * WARP and function is not _write_rows else max(size, WARP)
    together = tile(max(1, WARP // size), max(1, count), 2**19 // size**2)
    points = features.detach().contiguous(), noise.detach().to(features.dtype).contiguous(), pairs.shapes
    launch(
        function, math.ceil(count / together), blocks.int().contiguous(), count, blocks.shape[1], *points, *arguments,
        **constants, BLOCKS=together, SIZE=size, num_warps=threads // WARP,
    )  # fmt: skip


@functools.cache
def _log(dtype: torch.dtype) -> Any:
    """CUDA's own starts from an approximate reciprocal."""
    return device_function("x", Expression("x").log(), dtype)


@triton.jit
def _entry(vectors: tl.tensor, is_chosen: tl.tensor) -> tl.tensor:
    """One of each block's vector, or one row of its matrix."""
    return tl.sum(tl.where(is_chosen, vectors, 0), 1)


@triton.jit
def _read_blocks(
    blocks: tl.tensor, number: tl.tensor, is_real: tl.tensor, width: tl.tensor, SIZE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The places in a block, and its index."""
    places = tl.arange(0, SIZE)[None, :]
    return places, tl.load(blocks + number * width + places, is_real & (places < width), -1)


@triton.jit
def _inverse_factor(
    index: tl.tensor, places: tl.tensor, width: tl.tensor, features: tl.tensor, noise: tl.tensor, shapes: tl.tensor,
    PAIR: tl.constexpr, FEATURES: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """L⁻¹, by Cholesky's elimination. Padding is independent unit noise.

    The matrix starts at zero, and each row's covariances join it when that row becomes the pivot. Its upper triangle
    gathers what the earlier pivots subtract, and its lower triangle the same steps on the identity.
    """
    rows, columns = places[:, :, None], places[:, None, :]
    of_points, variances = load_row(features, tl.maximum(index, 0), FEATURES), tl.load(noise + index, index >= 0, 1.0)
    work, scales = tl.zeros((index.shape[0], index.shape[1], index.shape[1]), variances.dtype), tl.zeros_like(variances)
    for j in range(width):
        other = _entry(index, places == j)[:, None]
        covariances = PAIR(of_points, load_row(features, tl.maximum(other, 0), FEATURES), shapes)
        row = tl.where((index >= 0) & (other >= 0) & (places >= j), covariances, 0.0)
        row += tl.where(places == j, variances, 0.0) + _entry(work, rows == j)
        scale = 1.0 / tl.sqrt(_entry(row, places == j)[:, None])
        row, scales = tl.where(places == j, 1.0, row) * scale, tl.where(places == j, scale, scales)
        work = tl.where(columns == j, 0.0, work) - tl.where(places > j, row, 0.0)[:, :, None] * row[:, None, :]
    return tl.where(columns < rows, work, (columns == rows).to(work.dtype)) * scales[:, :, None]


@triton.jit
def _partner(
    inverse: tl.tensor, places: tl.tensor, target: tl.tensor, u: tl.tensor, pulls: tl.tensor, d: tl.tensor
) -> tl.tensor:
    """b, for which the cotangent of the block is ubᵀ + buᵀ. ``pulls`` is the sum of czy."""
    whitened = tl.where(places < target, tl.sum(inverse * pulls[:, None, :], 2), 0.0)
    return 0.5 * (d - tl.sum(u * pulls, 1)[:, None]) * u - tl.sum(inverse * whitened[:, :, None], 1)


@triton.jit
def _scatter(
    index: tl.tensor, places: tl.tensor, width: tl.tensor, features: tl.tensor, shapes: tl.tensor, u: tl.tensor,
    b: tl.tensor, out: tl.tensor, PULL_BACK: tl.constexpr, FEATURES: tl.constexpr, SUMS: tl.constexpr,
) -> None:  # fmt: skip
    """Add each point's gradient at ``out``, from u and b of each target: ``blocks × targets × size``."""
    of_points, for_noise = load_row(features, tl.maximum(index, 0), FEATURES), 2.0 * tl.sum(u * b, 1)
    sums = repeated(tl.zeros_like(for_noise), SUMS)
    for j in range(width):
        is_other, other = (places == j)[:, None, :], tl.maximum(_entry(index, places == j)[:, None], 0)
        u_j, b_j = tl.sum(tl.where(is_other, u, 0.0), 2), tl.sum(tl.where(is_other, b, 0.0), 2)
        weight = 2.0 * tl.sum(u * b_j[:, :, None] + b * u_j[:, :, None], 1)
        sums = PULL_BACK(of_points, load_row(features, other, FEATURES), shapes, weight, sums)
    for f in tl.static_range(SUMS):
        add_to(out + f, sums[f], index >= 0)
    add_to(out + SUMS, for_noise, index >= 0)


@kernel
def _add_terms(
    blocks: tl.tensor, count: tl.tensor, width: tl.tensor, features: tl.tensor, noise: tl.tensor, shapes: tl.tensor,
    residuals: tl.tensor, r: tl.tensor, served: tl.tensor, has_gaps: tl.tensor, values: tl.tensor, weights: tl.tensor,
    sums: tl.tensor, PAIR: tl.constexpr, PULL_BACK: tl.constexpr, FEATURES: tl.constexpr, SUMS: tl.constexpr,
    LOG: tl.constexpr, TARGETS: tl.constexpr, SLOTS: tl.constexpr, GRADIENT: tl.constexpr, BLOCKS: tl.constexpr,
    SIZE: tl.constexpr,
) -> None:  # fmt: skip
    """An item is a block for all r realizations or, with gaps, for one of them."""
    item, copies = items(BLOCKS)[:, None], tl.where(has_gaps > 0, r, 1)
    is_real = (item < count) & (tl.load(served + item, (item < count) & (has_gaps > 0), 1) != 0)
    places, index = _read_blocks(blocks, item // copies, is_real, width, SIZE)
    first = (item % copies).to(tl.int32)
    probe = tl.load(residuals + index.to(tl.int64) * r + first, (index >= 0) & (has_gaps > 0), 0.0)
    index = tl.where(probe == probe, index, -1)
    inverse = _inverse_factor(index, places, width, features, noise, shapes, PAIR, FEATURES)

    point, slot = index.to(tl.int64), values + ((item % SLOTS).to(tl.int32) * 2 * r + first)
    all_b = tl.zeros((BLOCKS, TARGETS, SIZE), inverse.dtype)
    for t in range(TARGETS):
        target = width - TARGETS + t
        u = _entry(inverse, (places == target)[:, :, None])
        log_variance, u = -2.0 * LOG(_entry(u, places == target)[:, None]), tl.where(index >= 0, u, 0.0)
        pulls, d = tl.zeros_like(u), tl.zeros_like(log_variance)
        for step in range(r // copies):
            k = first + step
            y = tl.load(residuals + point * r + k, index >= 0, 0.0)
            z = tl.sum(u * y, 1)[:, None]
            add_to(slot + step, z * z, is_real)
            add_to(slot + (r + step), log_variance, is_real)
            if GRADIENT:
                pull = tl.load(weights + k) * z
                pulls, d = pulls + pull * y, d + tl.load(weights + r + k)
                add_to(sums + (point * (SUMS + 1 + r) + (SUMS + 1 + k)), 2.0 * pull * u, index >= 0)
        if GRADIENT:
            is_own = (tl.arange(0, TARGETS) == t)[None, :, None]
            all_b = tl.where(is_own, _partner(inverse, places, target, u, pulls, d)[:, None, :], all_b)
    if GRADIENT:
        all_u = tl.zeros_like(all_b)
        for t in range(TARGETS):  # Gathered apart from the above, which has no registers to spare.
            u = tl.where(index >= 0, _entry(inverse, (places == width - TARGETS + t)[:, :, None]), 0.0)
            all_u = tl.where((tl.arange(0, TARGETS) == t)[None, :, None], u[:, None, :], all_u)
        out = sums + index.to(tl.int64) * (SUMS + 1 + r)
        _scatter(index, places, width, features, shapes, all_u, all_b, out, PULL_BACK, FEATURES, SUMS)


@kernel
def _write_rows(
    blocks: tl.tensor, count: tl.tensor, width: tl.tensor, features: tl.tensor, noise: tl.tensor, shapes: tl.tensor,
    rows: tl.tensor, PAIR: tl.constexpr, FEATURES: tl.constexpr, BLOCKS: tl.constexpr, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    number = items(BLOCKS)[:, None]
    places, index = _read_blocks(blocks, number, number < count, width, SIZE)
    inverse = _inverse_factor(index, places, width, features, noise, shapes, PAIR, FEATURES)
    u = _entry(inverse, (places == width - 1)[:, :, None])
    tl.store(rows + number * width + places, u, (number < count) & (places < width))


@kernel
def _pull_back_rows(
    blocks: tl.tensor, count: tl.tensor, width: tl.tensor, features: tl.tensor, noise: tl.tensor, shapes: tl.tensor,
    cotangent: tl.tensor, sums: tl.tensor, PAIR: tl.constexpr, PULL_BACK: tl.constexpr, FEATURES: tl.constexpr,
    SUMS: tl.constexpr, BLOCKS: tl.constexpr, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    number = items(BLOCKS)[:, None]
    places, index = _read_blocks(blocks, number, number < count, width, SIZE)
    pulls = 0.5 * tl.load(cotangent + number * width + places, index >= 0, 0.0)
    inverse = _inverse_factor(index, places, width, features, noise, shapes, PAIR, FEATURES)
    u = tl.where(index >= 0, _entry(inverse, (places == width - 1)[:, :, None]), 0.0)
    b, out = _partner(inverse, places, width - 1, u, pulls, tl.zeros_like(u)), sums + index.to(tl.int64) * (SUMS + 1)
    _scatter(index, places, width, features, shapes, u[:, None, :], b[:, None, :], out, PULL_BACK, FEATURES, SUMS)
