"""Tensor-product splines as a linear map from coefficients to values, and its adjoint."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .jit import Array, aligned_zeros, as_array, compiled, inlined
from .lanes import WIDTH, load, splat, store
from .threads import count_workers, in_parallel, share_of

_PRODUCTS_PER_WORKER = 32_768

# For each direction: its breakpoints, its polynomial pieces, its number of functions, and 1 if it is cyclic.
Bases = tuple[tuple[Array, ...], tuple[Array, ...], tuple[int, ...], tuple[int, ...]]


class TensorSpline(torch.autograd.Function):
    """Maps coefficients ``B × k`` to values ``n × k`` or, as the adjoint, back.

    Each map is the derivative of the other, so they differentiate to any order.
    """

    @staticmethod
    def forward(ctx: Any, operand: Tensor, x: Array, bases: Bases, adjoint: bool) -> Tensor:
        ctx.arguments = x, bases, not adjoint
        source, (_, pieces, sizes, _) = as_array(operand), bases
        k, reach = source.shape[1], math.prod(own.shape[1] for own in pieces)
        count = count_workers(len(x) * reach // _PRODUCTS_PER_WORKER)
        # The outputs lie in lanes. Each worker has sums of its own.
        tables = aligned_zeros(count if adjoint else 1, math.prod(sizes), k + -k % WIDTH)
        values = source if adjoint else np.empty((len(x), k))
        if not adjoint:
            tables[0, :, :k] = source

        def task(worker: int) -> None:
            own, buffers = share_of(worker, count, len(x)), (np.empty(reach, np.int64), np.empty(reach))
            _apply(
                x[own], bases, tables[worker * adjoint], values[own], adjoint, *buffers, aligned_zeros(tables.shape[2])
            )

        in_parallel(count, task)
        return torch.from_numpy(tables[..., :k].sum(0) if adjoint else values).to(operand.dtype)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return TensorSpline.apply(cotangent, *ctx.arguments), None, None, None


@inlined
def _find_functions(x: Array, point: int, bases: Bases, indices: Array, weights: Array) -> None:
    """The numbers and values of the functions that are not zero at a point."""
    all_breaks, all_pieces, sizes, cyclic = bases
    indices[0], weights[0], count = 0, 1.0, np.uint64(1)
    for d in range(len(sizes)):
        breaks, pieces, position = all_breaks[d], all_pieces[d], x[point, d]
        if cyclic[d]:
            position = breaks[0] + (position - breaks[0]) % (breaks[-1] - breaks[0])
        span = 0
        for k in range(1, len(breaks) - 1):  # Bisection would mispredict its branches.
            span += breaks[k] <= position
        t = min(max((position - breaks[span]) / (breaks[span + 1] - breaks[span]), 0.0), 1.0)
        order = pieces.shape[1]
        for j in range(order - 1, -1, -1):  # Downwards, since j = 0 overwrites what the others read.
            value = 0.0
            for power in range(order - 1, -1, -1):
                value = value * t + pieces[np.uint64(span), np.uint64(j), np.uint64(power)]
            index, start = (span + j) % sizes[d] if span + j >= sizes[d] else span + j, np.uint64(j) * count
            for i in range(count):
                indices[start + i], weights[start + i] = indices[i] * sizes[d] + index, weights[i] * value
        count *= np.uint64(order)


@compiled
def _apply(
    x: Array, bases: Bases, table: Array, values: Array, adjoint: bool, indices: Array, weights: Array, row: Array
) -> None:
    for point in range(len(x)):
        _find_functions(x, point, bases, indices, weights)
        for k in range(values.shape[1] if adjoint else 0):
            row[k] = values[point, k]
        for lane in range(0, len(row), WIDTH):
            own = load(row, lane) if adjoint else splat(0.0)
            for i in range(len(indices)):
                start = indices[i] * len(row) + lane
                if adjoint:
                    store(table, start, load(table, start) + weights[i] * own)
                else:
                    own += weights[i] * load(table, start)
            store(row, lane, own)
        for k in range(0 if adjoint else values.shape[1]):
            values[point, k] = row[k]
