"""Tensor-product splines as a linear map from coefficients to values, and its adjoint."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..splines import Direction
from .jit import Array, aligned_zeros, as_array, compiled, helper, inlined
from .lanes import WIDTH, load, splat, store
from .threads import count_workers, in_parallel, share_of

_PRODUCTS_PER_WORKER = 32_768

# For each direction: its breakpoints, its polynomial pieces, its number of functions, 1 if it is cyclic, its margin.
# Last comes the direction along which the spline is differentiated, or −1.
Bases = tuple[tuple[Array, ...], tuple[Array, ...], tuple[int, ...], tuple[int, ...], tuple[float, ...], int]


def apply(operand: Tensor, x: Tensor, directions: Sequence[Direction], differentiated: int, adjoint: bool) -> Tensor:
    """From coefficients ``B × k`` to the values at points ``n × d`` or, as the adjoint, back.

    Args:
        differentiated: The direction along which the spline's slope takes the place of its value, or −1.
    """
    parts = [
        (
            as_array(direction.knots),
            as_array(direction.pieces),
            direction.num_basis,
            int(direction.cyclic),
            float(direction.margin),
        )
        for direction in directions
    ]
    bases: Any = (*zip(*parts, strict=True), differentiated)
    source, points, (_, pieces, sizes, *_) = as_array(operand), as_array(x), bases
    k, reach = source.shape[1], math.prod(piece.shape[1] for piece in pieces)
    count = count_workers(len(points) * reach // _PRODUCTS_PER_WORKER)
    # The outputs lie in lanes. Each worker has sums of its own.
    tables = aligned_zeros(count if adjoint else 1, math.prod(sizes), k + -k % WIDTH)
    values = source if adjoint else np.empty((len(points), k))
    if not adjoint:
        tables[0, :, :k] = source

    def task(worker: int) -> None:
        assigned, table = share_of(worker, count, len(points)), tables[worker * adjoint]
        functions = np.empty((2, reach), np.int64), np.empty((2, reach))
        line = aligned_zeros(sizes[-1] + 1, table.shape[1]), np.full(sizes[-1], -1), np.empty(sizes[-1], np.int64)
        _apply(points[assigned], bases, table, values[assigned], adjoint, functions + line)

    in_parallel(count, task)
    return torch.from_numpy(tables[..., :k].sum(0) if adjoint else values).to(operand.dtype)


@inlined
def _find_functions(x: Array, point: int, bases: Bases, first: int, stop: int, indices: Array, weights: Array) -> Any:
    """The numbers and values of the functions of some directions that are not zero at a point, and their count."""
    all_breaks, all_pieces, sizes, cyclic, margins, differentiated = bases
    indices[0], weights[0], count = 0, 1.0, np.uint64(1)
    for d in range(first, stop):
        breaks, pieces, position = all_breaks[d], all_pieces[d], x[point, d]
        if cyclic[d]:
            position = breaks[0] + (position - breaks[0]) % (breaks[-1] - breaks[0])
        span = 0
        for k in range(1, len(breaks) - 1):  # Bisection would mispredict its branches.
            span += breaks[k] <= position
        width = breaks[span + 1] - breaks[span]
        t, speed = (position - breaks[span]) / width, 1.0
        if t < 0 or t > 1:
            end, margin = min(max(t, 0.0), 1.0), margins[d]
            beyond = min(max(t - end, -margin), margin)
            t = end + beyond * (1 - abs(beyond) / max(2 * margin, 1e-300))
            speed = (margin - abs(beyond)) / max(margin, 1e-300)
        order, size = pieces.shape[1], sizes[d]
        for j in range(order - 1, -1, -1):  # Downwards, since j = 0 overwrites what the others read.
            value = slope = 0.0
            for power in range(order - 1, -1, -1):
                value, slope = value * t + pieces[np.uint64(span), np.uint64(j), np.uint64(power)], slope * t + value
            if d == differentiated:
                value = slope * speed / width
            index, start = span + j - size * (span + j >= size), np.uint64(j) * count
            for i in range(count):
                indices[start + i], weights[start + i] = indices[i] * size + index, weights[i] * value
        count *= np.uint64(order)
    return count


@inlined
def _reduce(table: Array, indices: Array, weights: Array, line: Array, function: int, adjoint: bool) -> None:
    """Sum the table over the leading directions into one row of the line or, as the adjoint, move that row back."""
    size, width = len(line) - 1, line.shape[1]
    for lane in range(0, width, WIDTH):
        running = load(line, function * width + lane) if adjoint else splat(0.0)
        for i in range(len(indices)):
            start = (indices[i] * size + function) * width + lane
            if adjoint:
                store(table, start, load(table, start) + weights[i] * running)
            else:
                running += weights[i] * load(table, start)
        store(line, function * width + lane, splat(0.0) if adjoint else running)


@inlined
def _continues_run(x: Array, point: int) -> bool:
    for d in range(x.shape[1] - 1):  # noqa: SIM110 (Numba has no generator expressions.)
        if x[point, d] != x[point - 1, d]:
            return False
    return True


@compiled
def _apply(x: Array, bases: Bases, table: Array, values: Array, adjoint: bool, buffers: tuple[Array, ...]) -> None:
    _apply_in_runs(x, bases, table, values, adjoint, *buffers)  # A helper's views need no reference counts.


@helper
def _apply_in_runs(
    x: Array, bases: Bases, table: Array, values: Array, adjoint: bool, indices: Array, weights: Array, line: Array,
    last_runs: Array, reached: Array,
) -> None:  # fmt: skip
    """Points that differ in the last direction alone, as along a row of a grid, share a spline in that direction.

    ``line`` holds its coefficients, as far as the run has ``reached`` them, and then a row for one point's values.
    """
    last, width, row, point = x.shape[1] - 1, line.shape[1], line[-1], 0
    while point < len(x):
        run, num_reached, count = point, 0, _find_functions(x, point, bases, 0, last, indices[0], weights[0])
        leading = indices[0, :count], weights[0, :count]
        while point == run or (point < len(x) and _continues_run(x, point)):
            for k in range(values.shape[1]):
                row[k] = values[point, k] if adjoint else 0.0
            for j in range(_find_functions(x, point, bases, last, last + 1, indices[1], weights[1])):
                function = indices[1, j]
                if last_runs[function] != run:
                    last_runs[function], reached[num_reached], num_reached = run, function, num_reached + 1
                    if not adjoint:
                        _reduce(table, *leading, line, function, False)
                source, target = (row, line[function]) if adjoint else (line[function], row)
                for lane in range(0, width, WIDTH):
                    store(target, lane, load(target, lane) + weights[1, j] * load(source, lane))
            for k in range(0 if adjoint else values.shape[1]):
                values[point, k] = row[k]
            point += 1
        for k in range(num_reached if adjoint else 0):
            _reduce(table, *leading, line, reached[k], True)
