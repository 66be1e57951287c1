"""Regular grids."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.inputs import ArrayLike, as_float64, as_points
from ..support.tensors import count_distinct


def as_axes(axes: Sequence[ArrayLike]) -> list[Tensor]:
    remedy = "give one coordinate vector for each direction of a grid. Scattered points have no grid neighbours."
    if not isinstance(axes, list | tuple) or not axes:
        raise ValueError(f"axes must be a list: {remedy}")
    vectors = [as_float64(axis, "axes") for axis in axes]
    for k, vector in enumerate(vectors):
        if vector.ndim != 1 or not len(vector) or not ((vector.diff() > 0).all() or (vector.diff() < 0).all()):
            raise ValueError(f"axes[{k}] is not a vector in strict order: {remedy}")
    return vectors


def grid_points(axes: Sequence[ArrayLike]) -> Tensor:
    """The points of a grid, ``n × Q``, in the order of a flattened array with one dimension for each axis."""
    vectors = as_axes(axes)
    return torch.stack(torch.meshgrid(*vectors, indexing="ij"), -1).reshape(-1, len(vectors))


def is_grid(points: Tensor) -> bool:
    """Whether distinct points fill at least a tenth of the grid that their values span."""
    cells, n = math.prod(count_distinct(column[:, None]) for column in points.T), len(points)
    return cells <= min(10 * n, max(n, n * n // 2)) and count_distinct(points) == n


def _axis_of(column: Tensor) -> tuple[Tensor, Tensor]:
    """An axis and each value's place on it. An even axis gets back the rows that a mask has emptied."""
    axis, indices = column.unique(return_inverse=True)
    steps = axis.diff() / axis.diff().median() if len(axis) > 2 else axis[:0]
    if (
        not (steps > 1.5).any()
        or (steps - steps.round().clamp(min=1)).abs().max() > 0.02
        or steps.sum() > 4 * len(axis)
    ):
        return axis, indices
    places = torch.cat([steps.new_zeros(1), steps.round()]).long().cumsum(0)
    full = torch.linspace(axis[0], axis[-1], int(places[-1]) + 1, dtype=axis.dtype, device=axis.device)
    return full.index_put((places,), axis), places[indices]


def as_grid(x: ArrayLike, y: ArrayLike) -> tuple[list[Tensor], Tensor]:
    """The axes of the grid that the points ``x`` lie on, and ``y`` (``... × n``) on it, with NaN in empty cells."""
    points = as_points(x)
    values = as_float64(y, "y", points.device)
    if values.shape[-1:] != (len(points),):
        raise ValueError(f"y has shape {tuple(values.shape)}: it must end in {len(points)}, one value for each point.")
    axes, indices = zip(*map(_axis_of, points.T), strict=True)
    shape = [len(axis) for axis in axes]
    if not is_grid(points):
        raise ValueError(f"x holds scattered or repeated points, not a grid: its columns have {shape} distinct values.")
    grid = values.new_full((*values.shape[:-1], *shape), torch.nan)
    grid[(..., *indices)] = values
    return list(axes), grid
