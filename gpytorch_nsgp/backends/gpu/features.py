"""A geometry's features of each point and their gradient, each in one kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ..autograd import recompute_gradients
from ..formula import Number, Point
from .launch import WARP, items, kernel, launch, load_row, tile
from .tracing import device_function, entries, gradients

Columns = Callable[[Point, Point], list[Number]]  # from a point's coordinates and field values to its features


class Features(torch.autograd.Function):
    """From coordinates and field values of one dtype and one batch shape."""

    @staticmethod
    def forward(ctx: Any, function: Columns, coordinates: Tensor, values: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(coordinates, values)
        forward, _, width = _trace(function, coordinates.shape[-1], values.shape[-1], values.dtype)
        return _apply(forward, coordinates, values, values, width)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            return None, *recompute_gradients(functools.partial(on_tensors, ctx.function), inputs, needed, cotangent)
        widths = [tensor.shape[-1] for tensor in inputs]
        backward = _trace(ctx.function, *widths, cotangent.dtype)[1]
        return None, *_apply(backward, inputs[0], inputs[1], cotangent.resolve_neg(), sum(widths)).split(widths, -1)


def on_tensors(function: Columns, coordinates: Tensor, values: Tensor) -> Tensor:
    return torch.stack(function(coordinates.unbind(-1), values.unbind(-1)), -1)


@functools.cache
def _trace(function: Columns, num_coordinates: int, num_values: int, dtype: torch.dtype) -> tuple[Any, Any, int]:
    coordinates, values = entries("coordinates", num_coordinates), entries("values", num_values)
    features, arguments = function(coordinates, values), "coordinates, values, cotangents"
    pulled = gradients(list(zip(features, entries("cotangents", len(features)), strict=True)), coordinates + values)
    return device_function(arguments, features, dtype), device_function(arguments, pulled, dtype), len(features)


def _apply(function: Any, coordinates: Tensor, values: Tensor, cotangents: Tensor, width: int) -> Tensor:
    out, count = values.new_empty(*values.shape[:-1], width), values.shape[:-1].numel()
    inputs, lanes = (
        [tensor.detach().contiguous() for tensor in (coordinates, values, cotangents)],
        tile(4 * WARP, count, 2**17),
    )
    widths = dict(zip(["COORDINATES", "VALUES", "COTANGENTS"], (tensor.shape[-1] for tensor in inputs), strict=True))
    launch(
        _map_rows, math.ceil(count / lanes), *inputs, out, count, FUNCTION=function, **widths, OUT=width, LANES=lanes
    )
    return out


@kernel
def _map_rows(
    coordinates: tl.tensor, values: tl.tensor, cotangents: tl.tensor, out: tl.tensor, count: tl.tensor,
    FUNCTION: tl.constexpr, COORDINATES: tl.constexpr, VALUES: tl.constexpr, COTANGENTS: tl.constexpr,
    OUT: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    lanes = items(LANES)
    i = tl.minimum(lanes, count - 1)
    results = FUNCTION(
        load_row(coordinates, i, COORDINATES), load_row(values, i, VALUES), load_row(cotangents, i, COTANGENTS)
    )
    for f in tl.static_range(OUT):
        tl.store(out + i * OUT + f, results[f], lanes < count)
