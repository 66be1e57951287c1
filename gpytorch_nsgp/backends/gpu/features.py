"""A geometry's features of each point and their gradient, each in one kernel."""

import functools
import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ..features import Columns, pull_back
from .launch import WARP, items, kernel, launch, load_row, tile
from .tracing import device_function, entries


def map_rows(function: Columns, coordinates: Tensor, values: Tensor, cotangents: Tensor | None) -> Tensor:
    """The features or, given their cotangents, the gradients of the coordinates and of the values."""
    forward, backward, width = _trace(function, coordinates.shape[-1], values.shape[-1], values.dtype)
    if cotangents is None:
        return _apply(forward, coordinates, values, values, width)
    return _apply(backward, coordinates, values, cotangents, coordinates.shape[-1] + values.shape[-1])


@functools.cache
def _trace(function: Columns, num_coordinates: int, num_values: int, dtype: torch.dtype) -> tuple[Any, Any, int]:
    coordinates, values = entries("coordinates", num_coordinates), entries("values", num_values)
    features, arguments = function(coordinates, values), "coordinates, values, cotangents"
    pulled = pull_back(function, coordinates, values, entries("cotangents", len(features)))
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
