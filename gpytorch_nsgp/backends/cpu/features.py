"""The features of Euclidean points and their gradient, each in one loop.

``kernels/spherical.py`` states the same map on tensors. There it takes some forty operations, whose overhead would be
a third of a training step on a hundred points.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autograd import recompute_gradients
from .jit import Array, as_array, compiled, inlined


class EuclideanFeatures(torch.autograd.Function):
    """From coordinates ``... × n × Q`` and field values of the same batch shape.

    ``on_tensors`` is the same map, for higher derivatives.
    """

    @staticmethod
    def forward(ctx: Any, on_tensors: Callable[..., Tensor], coordinates: Tensor, values: Tensor) -> Tensor:
        ctx.on_tensors = on_tensors
        ctx.save_for_backward(coordinates, values)
        points, rows = _rows(coordinates), _rows(values)
        features = np.empty((len(rows), points.shape[1] + rows.shape[1]))
        features[:, : points.shape[1]] = points
        _visit(points.shape[1], rows, features, rows[:0])
        return torch.from_numpy(features.reshape(*values.shape[:-1], -1)).to(values.dtype)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        coordinates, values = ctx.saved_tensors
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            return None, *recompute_gradients(ctx.on_tensors, ctx.saved_tensors, ctx.needs_input_grad[1:], cotangent)
        num_dims, gradient = coordinates.shape[-1], np.empty(values.shape)
        _visit(num_dims, _rows(values), _rows(cotangent), gradient.reshape(-1, values.shape[-1]))
        for_coordinates = cotangent[..., :num_dims] if ctx.needs_input_grad[1] else None
        return None, for_coordinates, torch.from_numpy(gradient).to(values.dtype)


def _rows(tensor: Tensor) -> Array:
    return as_array(tensor).reshape(-1, tensor.shape[-1])


@compiled
def _visit(size: int, values: Array, features: Array, gradient: Array) -> None:
    """Write the features or, given a gradient to fill, read them as cotangents."""
    work = np.zeros((6, size, size))
    factor, inverse, by_angle, shrinkage, for_inverse, for_factor = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(len(values)):
        weight = _factorize(values, i, factor, inverse, by_angle, shrinkage)
        if len(gradient):
            _pull_back_to_factor(features, i, weight, inverse, for_inverse, for_factor)
            _pull_back_to_values(for_factor, factor, by_angle, shrinkage, gradient, i)
            gradient[i, -1] = features[i, -1] * weight / 2
            continue
        column = size
        for p in range(size):
            for q in range(p, size):
                entry = 0.0
                for k in range(q, size):
                    entry += inverse[p, k] * inverse[q, k]
                features[i, column], column = entry, column + 1
        features[i, -1] = weight


@inlined
def _factorize(values: Array, i: int, factor: Array, inverse: Array, by_angle: Array, shrinkage: Array) -> float:
    """Write B and B⁻¹ for point i, and return its weight.

    An angle's α moves its own entry of B at the rate ``by_angle``, and the logs of those below at ``shrinkage``.
    """
    angle, volume = len(factor), 1.0
    for q in range(len(factor)):
        radius = math.exp(values[i, q])
        for p in range(q):
            squashed, angle = math.tanh(values[i, angle] / 2), angle + 1
            sine, cosine = math.sin(math.pi / 2 * squashed), math.cos(math.pi / 2 * squashed)
            rate = math.pi / 4 * (1 - squashed * squashed)
            factor[p, q], radius = -radius * sine, radius * cosine
            by_angle[p, q], shrinkage[p, q] = -radius * rate, -sine / cosine * rate
        factor[q, q], inverse[q, q], volume = radius, 1 / radius, volume / radius
        for p in range(q - 1, -1, -1):
            total = 0.0
            for k in range(p + 1, q + 1):
                total += factor[p, k] * inverse[k, q]
            inverse[p, q] = -inverse[p, p] * total
    return math.exp(values[i, -1] / 2) * math.sqrt(volume)


@inlined
def _pull_back_to_factor(
    cotangent: Array, i: int, weight: float, inverse: Array, for_inverse: Array, for_factor: Array
) -> None:
    """Through Σ = CCᵀ and the weight to C = B⁻¹, and through dC = −C dB C to B."""
    size = column = len(inverse)
    for p in range(size):
        for q in range(p, size):
            for_inverse[p, q] = cotangent[i, -1] * weight / (2 * inverse[p, p]) if p == q else 0.0
    for p in range(size):
        for q in range(p, size):
            for k in range(q, size):
                for_inverse[p, k] += cotangent[i, column] * inverse[q, k]
                for_inverse[q, k] += cotangent[i, column] * inverse[p, k]
            column += 1
    for p in range(size):
        for q in range(p, size):  # In this order, each entry is overwritten after its last use.
            total = 0.0
            for k in range(q, size):
                total += for_inverse[p, k] * inverse[q, k]
            for_inverse[p, q] = total
        for q in range(p, size):
            total = 0.0
            for k in range(p + 1):
                total += inverse[k, p] * for_inverse[k, q]
            for_factor[p, q] = -total


@inlined
def _pull_back_to_values(
    for_factor: Array, factor: Array, by_angle: Array, shrinkage: Array, gradient: Array, i: int
) -> None:
    size = len(factor)
    for q in range(size):
        below = for_factor[q, q] * factor[q, q]
        for p in range(q - 1, -1, -1):
            gradient[i, size + q * (q - 1) // 2 + p] = for_factor[p, q] * by_angle[p, q] + shrinkage[p, q] * below
            below += for_factor[p, q] * factor[p, q]
        gradient[i, q] = below
