"""Tensor-product splines as a linear map from coefficients to values, and its adjoint.

The bases are evaluated with a point in each lane. Then each point sums its coefficients, with an output in each lane.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..formula import add_up, horner
from ..splines import Direction
from .jit import Array, aligned_zeros, as_array
from .lanes import VECTOR
from .threads import count_workers, in_parallel, share_of
from .tracing import Routine, Traced, caller

_PRODUCTS_PER_WORKER = 32_768
_HEADER = 4  # numbers before a direction's knots and pieces: its spans, its functions, its margin, and its period


class _Kind(NamedTuple):
    """What the code of a direction depends on."""

    order: int
    cyclic: bool
    is_differentiated: bool


def apply(operand: Tensor, x: Tensor, directions: Sequence[Direction], differentiated: int, adjoint: bool) -> Tensor:
    """From coefficients ``B × k`` to the values at points ``n × d`` or, as the adjoint, back.

    Args:
        differentiated: The direction along which the spline's slope takes the place of its value, or −1.
    """
    kinds = tuple(_Kind(each.pieces.shape[1], each.cyclic, d == differentiated) for d, each in enumerate(directions))
    source, points, bases = as_array(operand), as_array(x), [_packed(direction) for direction in directions]
    k, addresses = source.shape[1], np.array([basis.ctypes.data for basis in bases])
    count = count_workers(len(points) * math.prod(kind.order for kind in kinds) // _PRODUCTS_PER_WORKER)
    # Each worker has sums of its own.
    tables = aligned_zeros(count if adjoint else 1, math.prod(each.num_basis for each in directions), k + -k % VECTOR)
    values, routine = source if adjoint else np.empty((len(points), k)), _routine(kinds, adjoint)
    if not adjoint:
        tables[0, :, :k] = source

    def task(worker: int) -> None:
        rows = share_of(worker, count, len(points))
        routine(rows.stop - rows.start, points[rows], addresses, tables[worker * adjoint], values[rows], k)

    in_parallel(count, task)
    return torch.from_numpy(tables[..., :k].sum(0) if adjoint else values).to(operand.dtype)


def _packed(direction: Direction) -> Array:
    """The header, and for each span its ends and its polynomials."""
    knots, pieces = as_array(direction.knots), as_array(direction.pieces)
    header = len(pieces), direction.num_basis, float(direction.margin), knots[-1] - knots[0]
    spans = np.concatenate([knots[:-1, None], knots[1:, None], pieces.reshape(len(pieces), -1)], 1)
    return np.concatenate([header, spans.ravel()])


def _local(code: Routine, kind: _Kind, basis: Any, x: Traced) -> list[tuple[Traced, Traced]]:
    """The number and the value of each function that is not zero at x. It is ``Direction.local``."""
    num_spans, size, margin, period, first = (code.broadcast(code.offset(basis, k), VECTOR) for k in range(_HEADER + 1))
    spans, stride = code.offset(basis, _HEADER), 2 + kind.order**2
    if kind.cyclic:
        x = x - ((x - first) / period).floor() * period

    def count(k: Any, span: Traced) -> list[Traced]:
        return [(x - code.broadcast(code.offset(spans, k, stride), VECTOR)).if_less(0.0, span, span + 1.0)]

    (span,) = code.fold(code.lane(num_spans, 0), count, [code.constant(-1.0)])
    span = span.if_less(0.0, 0.0, span)
    start, stop, *pieces = code.gather(spans, [code.lane(span, k) for k in range(VECTOR)], stride)
    position = (x - start) / (stop - start)
    inside = _clamped(position, 0.0, 1.0)
    beyond = _clamped(position - inside, -margin, margin)
    fading = beyond.if_less(0.0, -beyond, beyond) / margin.if_less(1e-300, 1e-300, margin)
    t, found = inside + beyond * (1.0 - 0.5 * fading), []
    for j in range(kind.order):
        value, slope = horner([*pieces[j * kind.order : (j + 1) * kind.order], *[0.0 * t] * (kind.order < 2)], t)
        if kind.is_differentiated:  # Without a margin, the spline is flat at once beyond its knots.
            overshoot = position - inside - beyond
            value = (overshoot * overshoot).if_less(1e-300, slope * (1.0 - fading) / (stop - start), 0.0)
        found.append(((span + j - size).if_less(0.0, span + j, span + j - size), value))
    return found


def _clamped(x: Traced, low: Any, high: Any) -> Traced:
    return (x - low).if_less(0.0, low, (high - x).if_less(0.0, high, x))


@functools.cache
def _routine(kinds: tuple[_Kind, ...], adjoint: bool) -> Callable[..., None]:
    def write(code: Routine, count: Any, x: Any, addresses: Any, table: Any, values: Any, num_outputs: Any) -> None:
        bases = [code.integer_at(code.offset(addresses, d)) for d in range(len(kinds))]
        sizes = [code.lane(code.broadcast(code.offset(basis, 1), VECTOR), 0) for basis in bases]
        notes = [code.scratch(2 * kind.order * VECTOR) for kind in kinds]  # the functions' numbers and values
        width, builder = code.builder.mul(code.count_vectors(num_outputs), count.type(VECTOR)), code.builder

        def visit(lane: Any, d: int, row: Any, cells: Any, weight: Traced) -> Traced:
            """Over the functions from direction d on: the weighted sum or, as the adjoint, add the weight to each."""
            if d == len(kinds):
                if adjoint:
                    code.add_to(code.offset(cells, row, width), weight)
                return weight if adjoint else code.load(code.offset(cells, row, width), VECTOR)

            def term(j: Any) -> Traced:
                note = code.offset(code.offset(notes[d], j, 2 * VECTOR), lane)
                value = code.broadcast(code.offset(note, VECTOR), VECTOR)
                further = builder.add(builder.mul(row, sizes[d]), code.integer_at(note))
                return value * visit(lane, d + 1, further, cells, weight * value)

            if d >= len(kinds) - 2:
                return add_up(term(j) for j in range(kinds[d].order))
            return code.fold(count.type(kinds[d].order), lambda j, total: [total + term(j)], [code.constant(0.0)])[0]

        def vector(number: Any) -> None:
            rows = code.rows(number, count)
            for kind, basis, note, column in zip(kinds, bases, notes, code.gather(x, rows, len(kinds)), strict=True):
                for j, (function, value) in enumerate(_local(code, kind, basis, column)):
                    code.store(code.offset(note, 2 * j, VECTOR), function.as_integers())
                    code.store(code.offset(note, 2 * j + 1, VECTOR), value)

            def point(lane: Any) -> None:
                def outputs(part: Any) -> None:
                    at = code.offset(code.offset(values, builder.add(rows[0], lane), num_outputs), part, VECTOR)
                    left = code.left_over(part, num_outputs)
                    weight = code.load_first(at, left) if adjoint else code.constant(1.0)
                    total = visit(lane, 0, count.type(0), code.offset(table, part, VECTOR), weight)
                    if not adjoint:
                        code.store_first(at, left, total)

                code.fold(code.count_vectors(num_outputs), outputs)

            code.fold(code.left_over(number, count), point)

        code.fold(code.count_vectors(count), vector)

    return caller(write)
