"""The innermost loops, traced from the formulas when they are first needed.

They work on a patch of pairs. A point is its features one after the other, each ``WIDTH`` lanes wide, and points are
``stride`` doubles apart. Point i of ``first`` meets ``columns + growth · i`` points of ``second``, so that a patch is
a rectangle or a lower triangle. What belongs to the pairs lies in flat arrays, row after row.
"""

import functools
from collections.abc import Callable
from typing import Any

from .. import slopes, symbolic
from ..formula import Form
from ..matern_table import TERMS
from ..profile import Family
from .lanes import RUN, VECTOR, WIDTH
from .tracing import Routine, Traced, machine_code

_TINY = 1e-200  # Smaller s counts as this.

assert TERMS == VECTOR


def _load_point(code: Routine, address: Any, size: int) -> list[Traced]:
    return [code.load(code.offset(address, f, WIDTH), WIDTH) for f in range(size)]


def _each_row(code: Routine, rows: Any, columns: Any, growth: Any, visit: Callable[[Any, Any, Any], None]) -> None:
    """``visit(i, its number of pairs, the number of pairs before it)``."""

    def row(i: Any, count: Any, start: Any) -> list[Any]:
        visit(i, count, start)
        return [code.builder.add(count, growth), code.builder.add(start, count)]

    code.fold(rows, row, [columns, columns.type(0)])


@functools.cache
def geometry(form: type[Form], size: int) -> int:
    """Writes c, s and the pivots."""

    def write(
        code: Routine, first: Any, second: Any, stride: Any, rows: Any, columns: Any, growth: Any, c: Any, s: Any,
        pivots: Any,
    ) -> None:  # fmt: skip
        def row(i: Any, count: Any, start: Any) -> None:
            a = _load_point(code, code.offset(first, i, stride), size)

            def pair(j: Any) -> None:
                at, found = (
                    code.builder.add(start, j),
                    form.geometry(a, _load_point(code, code.offset(second, j, stride), size)),
                )
                code.store(code.offset(c, at, WIDTH), found.c)
                code.store(code.offset(s, at, WIDTH), found.s)
                for k, pivot in enumerate(found.pivots):
                    code.store(code.offset(code.offset(pivots, at, len(found.pivots) * WIDTH), k, WIDTH), pivot)

            code.fold(count, pair)

        _each_row(code, rows, columns, growth, row)

    return machine_code(write)


@functools.cache
def pull_back(form: type[Form], size: int) -> int:
    """Adds to the gradients of the points, from the cotangent of k, g, and c · dg/ds."""
    num_pivots = form.num_pivots(size)

    def write(
        code: Routine, first: Any, second: Any, stride: Any, rows: Any, columns: Any, growth: Any, cotangent: Any,
        g: Any, slope: Any, pivots: Any, for_first: Any, for_second: Any,
    ) -> None:  # fmt: skip
        def add_to_point(array: Any, index: Any, point: Any) -> None:
            for f, entry in enumerate(point):
                code.add_to(code.offset(code.offset(array, index, stride), f, WIDTH), entry)

        def row(i: Any, count: Any, start: Any) -> None:
            def pair(j: Any) -> None:
                at = code.builder.add(start, j)
                a, b = (
                    _load_point(code, code.offset(table, k, stride), size) for table, k in [(first, i), (second, j)]
                )
                known = _load_point(code, code.offset(pivots, at, num_pivots * WIDTH), num_pivots)
                weight, by_c, by_s = (
                    code.load(code.offset(pointer, at, WIDTH), WIDTH) for pointer in (cotangent, g, slope)
                )
                for_a, for_b = form.pull_back(a, b, known, weight * by_c, weight * by_s)
                add_to_point(for_first, i, for_a)
                add_to_point(for_second, j, for_b)

            code.fold(count, pair)

        _each_row(code, rows, columns, growth, row)

    return machine_code(write)


@functools.cache
def correlate(family: Family) -> int:
    """Writes k, g and c · dg/ds for ``count`` runs of pairs."""
    is_table = family == Family.MATERN_TABLE

    def write(code: Routine, count: Any, parameter: Any, c: Any, s: Any, k: Any, g: Any, slope: Any) -> None:
        width = WIDTH if is_table else RUN  # A row of the table takes a register for each term.

        def run(i: Any) -> None:
            scale, squared = (code.load(code.offset(pointer, i, width), width) for pointer in (c, s))
            if is_table:
                value, by_s = symbolic.from_table(squared, functools.partial(code.look_up, parameter), _TINY)
            else:
                value, by_s = symbolic.in_closed_form(family, squared, code.broadcast(parameter, width), _TINY)
            for array, result in (k, scale * value), (g, value), (slope, scale * by_s):
                code.store(code.offset(array, i, width), result)

        code.fold(code.builder.mul(count, count.type(RUN // width)), run)

    return machine_code(write)


@functools.cache
def differentiate_shape(family: Family) -> int:
    """Adds to the gradient of the table or, lane by lane, of the shape, for ``count`` vectors of pairs."""

    def write(code: Routine, count: Any, parameter: Any, c: Any, s: Any, g: Any, cotangent: Any, out: Any) -> None:
        def vector(i: Any) -> None:
            scale, squared, value, weight = (
                code.load(code.offset(pointer, i, VECTOR), VECTOR) for pointer in (c, s, g, cotangent)
            )
            for_g = squared.if_less(_TINY, 0.0, weight * scale)
            if family == Family.MATERN_TABLE:
                row, t, _ = symbolic.locate(squared)
                columns, square = [for_g, for_g * t], t * t
                while len(columns) < TERMS:
                    columns.append(columns[-2] * square)
                code.add_to_rows(out, row, columns)
            else:
                shape = code.broadcast(parameter, VECTOR)
                code.add_to(out, for_g * slopes.by_shape(family, squared + _TINY, shape, value))

        code.fold(count, vector)

    return machine_code(write)


@functools.cache
def move_tile(side: int, is_single: bool, reads: bool, is_turned: bool) -> int:
    """Writes a square of doubles into a matrix, as far as that reaches, or adds the matrix to it.

    Args:
        is_single: Whether the matrix has float32.
        is_turned: Whether the square is transposed on the way.
    """

    def write(code: Routine, matrix: Any, pitch: Any, height: Any, width: Any, tile: Any) -> None:
        builder, number = code.builder, pitch.type

        def block(i: Any, j: Any) -> None:
            corner = builder.add(matrix, builder.mul(j, number(VECTOR * (4 if is_single else 8))))
            lines = [builder.add(builder.mul(i, number(VECTOR)), number(k)) for k in range(VECTOR)]
            parts = [
                (
                    builder.add(corner, builder.mul(line, pitch)),
                    builder.select(builder.icmp_signed("<", line, height), code.left_over(j, width), number(0)),
                )
                for line in lines
            ]
            down, across = (j, i) if is_turned else (i, j)
            first = code.offset(code.offset(tile, down, VECTOR * side), across, VECTOR)
            places, turn = [code.offset(first, k, side) for k in range(VECTOR)], code.transposed if is_turned else list
            if reads:
                for place, value in zip(
                    places, turn([code.load_first(*part, is_single) for part in parts]), strict=True
                ):
                    code.add_to(place, value)
            else:
                for part, value in zip(parts, turn([code.load(place, VECTOR) for place in places]), strict=True):
                    code.store_first(*part, value, is_single)

        downs, acrosses = (code.count_vectors(code.least(count, number(side))) for count in (height, width))
        code.fold(downs, lambda i: code.fold(acrosses, functools.partial(block, i)))

    return machine_code(write)
