"""Covariance matrices, products with them, and the gradients of both.

Each thread keeps one point in its registers, and walks along a span of the other points, which all threads read
together. So no thread waits for another, and a product never holds more than one pair for each.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..composition import Composition
from .launch import WARP, add_to, kernel, launch, load_row, repeated, tile
from .pairs import Pairs

_LANES = 4 * WARP
_PROGRAMS = 4096  # enough to fill any GPU
_SHORTEST_SPAN, _LONGEST_SPAN = 16, 256  # Longer sums would lose accuracy in float32.
COLUMNS = 16  # of a product, at a time. Twice as many would spill registers.


def covariance(first: Tensor, second: Tensor, composition: Composition, symmetric: bool) -> Tensor:
    """The matrix for features ``... × n × F`` and ``... × m × F`` of one batch shape."""
    pairs, out = Pairs.of(composition, first), first.new_empty(*first.shape[:-1], second.shape[-2])
    _walk(_write_matrix, second, first, pairs.shapes, out, **pairs.for_values)
    return out


def gradient(
    first: Tensor, second: Tensor, composition: Composition, symmetric: bool, cotangent: Tensor, learn_shape: bool
) -> list[Tensor | None]:
    """``⟨cotangent, ∂K⟩`` with respect to both feature arrays and the parameters."""
    pairs, weights = Pairs.of(composition, first), cotangent.resolve_neg().reshape(-1, *cotangent.shape[-2:])

    def sums(targets: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        return _pull_back(pairs, targets, others, weights, weights, *weights.stride(), int(symmetric), OF_VECTORS=False)

    if symmetric:
        (for_first, *for_shapes) = _gradients(pairs, first, sums(first, first, weights))
        return [for_first, None, *for_shapes]
    return [*_gradients(pairs, first, sums(first, second, weights), sums(second, first, weights.mT))]


def matmul(first: Tensor, second: Tensor, composition: Composition, rhs: Tensor) -> Tensor:
    """K @ rhs, for ``rhs`` of shape ``... × m × c`` and of the features' batch shape."""
    pairs, count = Pairs.of(composition, first), rhs.shape[-1]
    out = first.new_zeros(*first.shape[:-2], count, first.shape[-2], dtype=torch.float64)
    for start in range(0, count, COLUMNS):
        arguments = pairs.shapes, rhs.contiguous(), out, count, start
        _walk(_multiply, first, second, *arguments, **pairs.for_values, COLUMNS=COLUMNS)
    return out.mT.to(rhs.dtype).contiguous()


def bilinear_gradient(
    first: Tensor, second: Tensor, composition: Composition, symmetric: bool, left: Tensor, right: Tensor
) -> list[Tensor]:
    """The gradient of Σ_c left_cᵀ K right_c for the features (one array if symmetric) and the parameters."""
    pairs = Pairs.of(composition, first)

    def sums(targets: Tensor, others: Tensor, for_targets: Tensor, for_others: Tensor) -> Tensor:
        vectors = for_targets.mT.contiguous(), for_others.contiguous()
        return _pull_back(pairs, targets, others, *vectors, 0, 0, 0, for_targets.shape[-1], OF_VECTORS=True)

    if symmetric:
        return _gradients(pairs, first, sums(first, first, torch.cat([left, right], -1), torch.cat([right, left], -1)))
    return _gradients(pairs, first, sums(first, second, left, right), sums(second, first, right, left))


def _pull_back(pairs: Pairs, targets: Tensor, others: Tensor, *weights: Any, **constants: Any) -> Tensor:
    sums = targets.new_zeros(*targets.shape[:-1], pairs.num_sums, dtype=torch.float64)
    _walk(_add_gradients, targets, others, pairs.shapes, sums, *weights, **pairs.for_gradients, **constants)
    return sums


def _gradients(pairs: Pairs, like: Tensor, *sums: Tensor) -> list[Tensor]:
    return [*(summed[..., : pairs.num_features].to(like.dtype) for summed in sums), *pairs.shape_gradients(*sums)]


def _walk(function: Any, targets: Tensor, others: Tensor, *arguments: Any, **constants: Any) -> None:
    """Launch a program for each member of the batch, strip of ``own`` points and span of the ``others``."""
    n, m = targets.shape[-2], others.shape[-2]
    lanes, step = tile(_LANES, n, 512), tile(1, m, 128)
    strips = targets.shape[:-2].numel() * math.ceil(n / lanes)
    span = step * min(max(strips * m // _PROGRAMS, _SHORTEST_SPAN), _LONGEST_SPAN)
    points = targets.detach().contiguous(), others.detach().contiguous()
    launch(function, strips * math.ceil(m / span), *points, n, m, span, *arguments, **constants, LANES=lanes, STEP=step)


@triton.jit
def _task(n: tl.tensor, m: tl.tensor, span: tl.tensor, LANES: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This program's member of the batch, its own points, and where its span starts and stops."""
    program, strips, spans = tl.program_id(0), (n + LANES - 1) // LANES, (m + span - 1) // span
    start, targets = program // strips % spans * span, program % strips * LANES + tl.arange(0, LANES)[None, :]
    return (program // strips // spans).to(tl.int64), targets, start, tl.minimum(start + span, m)


@kernel
def _write_matrix(
    points: tl.tensor, others: tl.tensor, n: tl.tensor, m: tl.tensor, span: tl.tensor, shapes: tl.tensor,
    out: tl.tensor, PAIR: tl.constexpr, FEATURES: tl.constexpr, LANES: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """The threads' own points are the columns, so that they write side by side."""
    batch, i, start, stop = _task(n, m, span, LANES)
    b = load_row(points, batch * n + tl.minimum(i, n - 1), FEATURES)
    for top in range(start, stop, STEP):
        j = top + tl.arange(0, STEP)[:, None]
        a = load_row(others, batch * m + tl.minimum(j, m - 1), FEATURES)
        tl.store(out + (batch * m + j) * n + i, PAIR(a, b, shapes), (i < n) & (j < stop))


@kernel
def _multiply(
    points: tl.tensor, others: tl.tensor, n: tl.tensor, m: tl.tensor, span: tl.tensor, shapes: tl.tensor,
    rhs: tl.tensor, out: tl.tensor, count: tl.tensor, first: tl.tensor, PAIR: tl.constexpr, FEATURES: tl.constexpr,
    COLUMNS: tl.constexpr, LANES: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """Add to some of the ``count`` columns, which are the rows of ``out``."""
    batch, i, start, stop = _task(n, m, span, LANES)
    a, k = load_row(points, batch * n + tl.minimum(i, n - 1), FEATURES), first + tl.arange(0, COLUMNS)[None, :]
    sums = tl.zeros((COLUMNS, LANES), points.dtype.element_ty)
    for top in range(start, stop, STEP):
        j = top + tl.arange(0, STEP)[:, None]
        covariance = PAIR(a, load_row(others, batch * m + tl.minimum(j, m - 1), FEATURES), shapes)
        vectors = tl.load(rhs + (batch * m + j) * count + k, (j < stop) & (k < count), 0.0)
        sums += tl.sum(vectors[:, :, None] * covariance[:, None, :], 0)
    row = first + tl.arange(0, COLUMNS)[:, None]
    add_to(out + (batch * count + row) * n + i, sums, (i < n) & (row < count))


@kernel
def _add_gradients(
    points: tl.tensor, others: tl.tensor, n: tl.tensor, m: tl.tensor, span: tl.tensor, shapes: tl.tensor,
    out: tl.tensor, left: tl.tensor, right: tl.tensor, batch_stride: tl.tensor, own_stride: tl.tensor,
    other_stride: tl.tensor, count: tl.tensor, PULL_BACK: tl.constexpr, FEATURES: tl.constexpr, SUMS: tl.constexpr,
    OF_VECTORS: tl.constexpr, LANES: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """For the threads' own points.

    The cotangent is the product of ``count`` vectors on each side, of which the left ones are rows. Or it is the
    matrix ``left`` with these strides, to which a ``count`` of one adds its transpose.
    """
    batch, lanes, start, stop = _task(n, m, span, LANES)
    i, zero = tl.minimum(lanes, n - 1).to(tl.int64), tl.zeros((STEP, LANES), points.dtype.element_ty)
    a, sums = load_row(points, batch * n + i, FEATURES), repeated(zero, SUMS)
    for top in range(start, stop, STEP):
        steps = top + tl.arange(0, STEP)[:, None]
        j, weight = tl.minimum(steps, m - 1).to(tl.int64), zero
        if OF_VECTORS:
            for k in range(count):
                weight += tl.load(left + (batch * count + k) * n + i) * tl.load(right + (batch * m + j) * count + k)
        else:
            weight += tl.load(left + batch * batch_stride + i * own_stride + j * other_stride)
            weight += tl.load(left + batch * batch_stride + j * own_stride + i * other_stride, count > 0, 0.0)
        b = load_row(others, batch * m + j, FEATURES)
        sums = PULL_BACK(a, b, shapes, tl.where(steps < stop, weight, 0.0), sums)
    for f in tl.static_range(SUMS):
        add_to(out + (batch * n + i) * SUMS + f, tl.sum(sums[f], 0)[None, :], lanes < n)
