"""Tensor-product splines as a linear map from coefficients to values, and its adjoint."""

import functools
import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..splines import Direction
from .launch import WARP, add_to, items, kernel, launch, tile
from .variants import spline_reach

_SUMS = 2**18  # numbers in all the copies of a gradient, which keep programs from adding to the same ones


def apply(operand: Tensor, x: Tensor, directions: Sequence[Direction], differentiated: int, adjoint: bool) -> Tensor:
    """As in ``cpu/splines.py``."""
    (n, k), size = (len(x), operand.shape[1]), math.prod(direction.num_basis for direction in directions)
    numbers = torch.cat(
        [array.flatten() for direction in directions for array in (direction.margin, direction.knots, direction.pieces)]
    )
    layout = _layout(
        tuple((*direction.pieces.shape[:2], direction.num_basis, int(direction.cyclic)) for direction in directions),
        x.device,
    )
    reach, source = spline_reach(directions), operand.detach().resolve_neg()
    points = tile(max(1, 4 * WARP // reach), n, 2**19 // reach)
    num_programs = math.ceil(n / points)
    copies = max(1, min(num_programs, _SUMS // (size * k)))
    out = x.new_zeros(copies, size, k) if adjoint else source.new_empty(n, k)
    spline = len(directions), layout, numbers, differentiated
    arrays = source, *source.stride(), out, size, k, copies
    launch(
        _apply, num_programs, x.detach().contiguous(), n, *spline, *arrays, ADJOINT=adjoint, POINTS=points, REACH=reach
    )
    return out.sum(0).to(operand.dtype) if adjoint else out


@functools.lru_cache(maxsize=64)
def _layout(sizes: tuple[tuple[int, ...], ...], device: torch.device) -> Tensor:
    """For each direction: its number of spans, their order, its number of functions, and 1 if it is cyclic."""
    return torch.tensor(sizes, dtype=torch.int32, device=device)


@triton.jit
def _locate(
    position: tl.tensor, knots: tl.tensor, num_spans: tl.tensor, is_cyclic: tl.tensor, margin: tl.tensor
) -> tuple[tl.tensor, ...]:
    """The span, the position t in it, and its rate of change, as ``BSplineBasis.local`` has them."""
    low = tl.load(knots)
    period = tl.load(knots + num_spans) - low
    position -= tl.where(is_cyclic, period * tl.floor((position - low) / period), 0.0)
    span = tl.zeros(position.shape, tl.int32)
    for k in range(1, num_spans):
        span += (tl.load(knots + k) <= position).to(tl.int32)
    start = tl.load(knots + span)
    width = tl.load(knots + span + 1) - start
    t = (position - start) / width
    inside = tl.where(t < 0, 0.0, tl.where(t > 1, 1.0, t))
    beyond = tl.minimum(tl.maximum(t - inside, -margin), margin)
    slowing = tl.where(t == inside, 0.0, tl.where(margin > 0, tl.abs(beyond) / margin, 1.0))
    return span, inside + beyond * (1 - slowing / 2), (1 - slowing) / width


@kernel
def _apply(
    x: tl.tensor, n: tl.tensor, num_directions: tl.tensor, layout: tl.tensor, numbers: tl.tensor,
    differentiated: tl.tensor, source: tl.tensor, row_stride: tl.tensor, output_stride: tl.tensor, out: tl.tensor,
    size: tl.tensor, num_outputs: tl.tensor, copies: tl.tensor, ADJOINT: tl.constexpr, POINTS: tl.constexpr,
    REACH: tl.constexpr,
) -> None:  # fmt: skip
    """A thread has one function that is not zero at one point. Its digits choose one in each direction."""
    points = items(POINTS)[:, None]
    i, digits = tl.minimum(points, n - 1), tl.arange(0, REACH)[None, :]
    function, weight = tl.zeros((POINTS, REACH), tl.int64), tl.full((POINTS, REACH), 1.0, tl.float64)
    for d in range(num_directions):
        num_spans, order, count = tl.load(layout + 4 * d), tl.load(layout + 4 * d + 1), tl.load(layout + 4 * d + 2)
        position, is_cyclic = tl.load(x + i * num_directions + d), tl.load(layout + 4 * d + 3) > 0
        span, t, rate = _locate(position, numbers + 1, num_spans, is_cyclic, tl.load(numbers))
        pieces, digit, digits = numbers + num_spans + 2, digits % order, digits // order
        value, slope = tl.zeros_like(weight), tl.zeros_like(weight)
        for power in range(order):
            value, slope = (
                value * t + tl.load(pieces + (span * order + digit + 1) * order - 1 - power),
                slope * t + value,
            )
        function = function * count + (span + digit) % count
        weight *= tl.where(d == differentiated, slope * rate, value)
        numbers = pieces + num_spans * order * order
    is_real = (points < n) & (digits == 0)
    for k in range(num_outputs):
        column = source + k * output_stride.to(tl.int64)
        if ADJOINT:
            place = (tl.program_id(0) % copies * size + function) * num_outputs + k
            add_to(out + place, weight * tl.load(column + i * row_stride), is_real)
        else:
            terms = weight * tl.load(column + function * row_stride, is_real, 0.0)
            tl.store(out + i * num_outputs + k, tl.sum(terms, 1)[:, None], points < n)
