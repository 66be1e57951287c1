"""Tensor-product splines as a linear map from coefficients to values, and its adjoint."""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from .jit import Array, as_array, compiled, threaded, workers

_POINTS_PER_WORKER = 2048

# For each direction: its breakpoints, its polynomial pieces, its number of functions, and 1 if it is cyclic.
Bases = tuple[tuple[Array, ...], tuple[Array, ...], tuple[int, ...], tuple[int, ...]]


class TensorSpline(torch.autograd.Function):
    """Maps coefficients ``B × k`` to values ``n × k`` or, as the adjoint, back.

    Each map is the derivative of the other, so they differentiate to any order.
    """

    @staticmethod
    def forward(ctx: Any, operand: Tensor, x: Array, bases: Bases, adjoint: bool) -> Tensor:
        ctx.arguments = x, bases, not adjoint
        source = as_array(operand)
        with workers(len(x) // _POINTS_PER_WORKER) as count:
            if adjoint:
                sums = np.zeros((count, int(np.prod(bases[2])), source.shape[1]))
                _apply(count, x, *bases, sums, source, adjoint)
                result = sums.sum(0)
            else:
                result = np.zeros((len(x), source.shape[1]))
                _apply(count, x, *bases, source[None], result, adjoint)
        return torch.from_numpy(result).to(operand.dtype)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return TensorSpline.apply(cotangent, *ctx.arguments), None, None, None


@compiled
def _apply_share(x: Array, bases: Bases, coefficients: Array, values: Array, adjoint: bool) -> None:
    all_breaks, all_pieces, sizes, cyclic = bases
    most = 1
    for pieces in all_pieces:
        most *= pieces.shape[1]
    indices, weights = np.empty(most, np.uint64), np.empty(most)
    for point in range(len(x)):
        indices[0], weights[0], count = 0, 1.0, 1
        for d in range(len(sizes)):
            breaks, pieces, position = all_breaks[d], all_pieces[d], x[point, d]
            if cyclic[d]:
                position = breaks[0] + (position - breaks[0]) % (breaks[-1] - breaks[0])
            span, above = 0, len(breaks) - 1
            while above - span > 1:
                middle = (span + above) // 2
                span, above = (middle, above) if breaks[middle] <= position else (span, middle)
            t = min(max((position - breaks[span]) / (breaks[span + 1] - breaks[span]), 0.0), 1.0)
            order = pieces.shape[1]
            for j in range(order - 1, -1, -1):  # Downwards, since j = 0 overwrites what the others read.
                value = 0.0
                for power in range(order - 1, -1, -1):
                    value = value * t + pieces[span, j, power]
                index = np.uint64((span + j) % sizes[d] if cyclic[d] else span + j)
                for i in range(count):
                    indices[j * count + i] = indices[i] * np.uint64(sizes[d]) + index
                    weights[j * count + i] = weights[i] * value
            count *= order
        for k in range(values.shape[1]):
            if adjoint:
                for i in range(count):
                    coefficients[indices[i], k] += weights[i] * values[point, k]
            else:
                value = 0.0
                for i in range(count):
                    value += weights[i] * coefficients[indices[i], k]
                values[point, k] = value


@threaded
def _apply(
    count: int, x: Array, breaks: tuple[Array, ...], pieces: tuple[Array, ...], sizes: tuple[int, ...],
    cyclic: tuple[int, ...], coefficients: Array, values: Array, adjoint: bool,
) -> None:  # fmt: skip
    for worker in prange(count):
        start, stop = np.int64(worker) * len(x) // count, (np.int64(worker) + 1) * len(x) // count
        own = coefficients[np.int64(worker) if adjoint else 0]
        _apply_share(x[start:stop], (breaks, pieces, sizes, cyclic), own, values[start:stop], adjoint)
