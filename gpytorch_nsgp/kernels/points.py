"""The training points that a kernel is made from."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fields.base import LinearField
from ..fields.spline import Periods, resolve_columns, resolve_periods
from ..operators import neighbors
from ..support.arguments import check_choice, check_count, check_varying
from ..support.inputs import ArrayLike, as_float64, as_points
from ..support.tensors import distinct_rows, medians, standardized, thinned
from .geometry import GEOMETRIES

_MOST_POINTS, _NUM_CHOSEN, _NEIGHBORS = 20_000, 256, 3  # for the spacing of the points
_STAND_INS = 256  # points, for a range that has none
_IN_LINE = 0.1  # the width of a point's neighbours over their length. If they are scattered it is about a half.


class TrainingPoints(NamedTuple):
    """Checked, in float64, and with only the kernel's active columns.

    Members of a batch can have points of their own, which lie apart or differ in size. Their fields still share one
    basis: each member's range is laid onto the first one's.
    """

    x: Tensor  # n × d: all the points, as the basis sees them
    num_dims: int
    columns: list[int]  # that the fields depend on
    cycles: dict[int, float]
    extents: Tensor  # ... × Q: each member's spread along the directions of A
    frames: Tensor | None  # ... × 2 × d: the factor and the shift from each member's columns to those of x
    num_points: int  # of each member
    dtype: torch.dtype  # that the kernel is to have

    @classmethod
    def of(
        cls,
        train_x: ArrayLike,
        num_dims: int | None,
        vary_along: Sequence[int] | None,
        periods: Periods,
        geometry: str,
        kernel_kwargs: dict[str, Any],
        widens: bool = False,
    ) -> "TrainingPoints":
        """With ``widens``, a constant column is taken to span a range of one. Otherwise it is refused."""
        check_choice(geometry, "geometry", GEOMETRIES)
        shape = tuple(train_x.shape[:-2]) if getattr(train_x, "ndim", 0) > 2 else ()
        x = as_points(train_x.reshape(-1, train_x.shape[-1]) if shape else train_x, "train_x")
        if len(x) < 2 - widens:
            raise ValueError(f"train_x has {len(x)} points: at least {2 - widens} must set its scales and knots.")
        if kernel_kwargs.get("active_dims") is not None:
            x = x[:, torch.as_tensor(kernel_kwargs["active_dims"], device=x.device)]
        count = len(x) // math.prod(shape)
        x = _widened(x.unflatten(0, (-1, count)), geometry).flatten(0, 1) if widens else x
        num_dims = resolve_num_dims(num_dims, x, geometry, "train_x")
        columns = resolve_vary_along(vary_along, x, geometry)
        cycles = resolve_cycles(periods, columns, x.shape[1], geometry)
        is_float = isinstance(train_x, Tensor) and train_x.is_floating_point()
        dtype, space = train_x.dtype if is_float else torch.get_default_dtype(), GEOMETRIES[geometry]

        members, batch_shape = x.unflatten(0, (*shape, -1)), tuple(kernel_kwargs.get("batch_shape") or ())
        each = members.reshape(-1, *members.shape[-2:])
        if not shape or batch_shape[-len(shape) :] != shape or (each == each[0]).all():
            return cls(x, num_dims, columns, cycles, space.extents(x[:, :num_dims]), None, count, dtype)
        for number, member in enumerate(each):
            check_varying(
                member,
                {*range(2 * (geometry == "sphere"), num_dims), *columns},
                "it needs several values",
                f"member {number} of train_x",
            )
        low, high = each.aminmax(dim=1)
        is_moved = torch.tensor([column in columns and column not in cycles for column in range(x.shape[1])])
        factors = ((high - low)[0] / (high - low)).where(is_moved.to(x.device), 1.0)
        shifts = (low[0] - factors * low).where(is_moved.to(x.device), 0.0)
        extents = torch.stack([space.extents(points[:, :num_dims]) for points in each]).view(*shape, -1)
        frames = torch.stack([factors, shifts], 1).view(*shape, 2, -1)
        x = (each * factors[:, None] + shifts[:, None]).flatten(0, 1)
        return cls(x, num_dims, columns, cycles, extents, frames, count, dtype)

    def for_members(self, field: LinearField) -> LinearField:
        """A field over ``x`` as one that each member reads at its own points."""
        if self.frames is not None:
            field = field.map_batch(self.frames.shape[:-2])
            field.frames = self.frames[..., field.columns].to(field.coefficients.device)
        return field


def within(bounds: ArrayLike) -> Tensor:
    """Points that fill a box evenly, with two of its corners. A tensor also gives the dtype and device."""
    corners = as_float64(bounds, "bounds")
    if corners.ndim != 2 or len(corners) != 2 or not (corners.isfinite().all() and (corners[0] <= corners[1]).all()):
        raise ValueError("bounds must be 2 × d and finite: a row of lower bounds, and then one of upper bounds.")
    x = torch.cat([corners, corners[0].lerp(corners[1], _even(_STAND_INS, corners))])
    return x.to(
        bounds.dtype if isinstance(bounds, Tensor) and bounds.is_floating_point() else torch.get_default_dtype()
    )


def _even(count: int, like: Tensor) -> Tensor:
    """In the unit cube."""
    return torch.quasirandom.SobolEngine(like.shape[-1], True, seed=0).draw(count, dtype=like.dtype).to(like.device)


def _widened(members: Tensor, geometry: str) -> Tensor:
    """A place on the sphere keeps a constant longitude or latitude, unless both are."""
    is_constant = (members == members[:, :1]).all(1, keepdim=True)
    if geometry == "sphere":
        is_constant[..., :2] = is_constant[..., :2].all(-1, keepdim=True)
    if not is_constant.any():
        return members
    members = members.repeat(1, math.ceil(_STAND_INS / members.shape[1]), 1)
    return members + is_constant * (_even(members.shape[1], members) - 0.5)


def log_crowding(coordinates: Tensor) -> Tensor:
    """For each direction, the log of how much closer neighbours lie than they would if evenly scattered.

    It is large for plots that lie far apart and beside a stray point, where the spread of the points says nothing of
    the scale of the process. It is zero along a direction in which neighbours do not differ, as among stations' series.
    """
    points = standardized(distinct_rows(thinned(coordinates, _MOST_POINTS))).cpu()
    scattered = torch.rand(points.shape, generator=torch.Generator().manual_seed(0), dtype=points.dtype, device="cpu")

    def offsets_in(points: Tensor) -> Tensor:
        chosen = thinned(points, _NUM_CHOSEN)
        return points[neighbors.nearest(chosen, points, 1 + _NEIGHBORS)] - chosen[:, None]

    offsets, even = offsets_in(points), offsets_in(standardized(scattered))
    spacing, even_spacing = (medians(each.square().sum(1), 0).sqrt() for each in (offsets, even))
    logs = (even_spacing / spacing).log().nan_to_num(0.0, 0.0)
    # Along a track or a borehole, neighbours are close in directions that it hardly takes, but show no length there.
    sizes = torch.linalg.svdvals(offsets / spacing.where(spacing > 0, 1.0))
    if sizes.shape[1] > 1 and (sizes[:, 1] / sizes[:, 0]).median() < _IN_LINE:
        logs = logs.min().expand_as(logs)
    return logs.where(logs > 1, 0.0).to(coordinates)  # Any sample is somewhat uneven.


def check_sphere(num_dims: int, geometry: str) -> None:
    if geometry == "sphere" and num_dims not in (2, 3):
        raise ValueError(f"On the sphere num_dims is 2, for longitude and latitude, or 3 with time, not {num_dims}.")


def resolve_num_dims(num_dims: int | None, x: Tensor, geometry: str, name: str = "x") -> int:
    """How many columns of ``x`` are coordinates, after checking that they can serve as such."""
    if num_dims is None:
        num_dims = 2 if geometry == "sphere" else x.shape[1]
    check_count(num_dims, "num_dims")
    check_sphere(num_dims, geometry)
    if num_dims > x.shape[1]:
        raise ValueError(f"{name} has {x.shape[1]} columns, but {num_dims} coordinates are needed.")
    constant = constant_on_sphere(x, geometry)
    if len(constant) == 2:
        raise ValueError(f"All of {name} lies at one place on the sphere, which has no length scale.")
    check_varying(x, sorted({*range(num_dims)} - constant), "drop it, since it has no length scale", name)
    return num_dims


def constant_on_sphere(x: Tensor, geometry: str) -> set[int]:
    """Along a meridian or a parallel, one of the two columns of a place is constant, and still needed."""
    columns = range(min(2, x.shape[1]) if geometry == "sphere" else 0)
    return {column for column in columns if x[:, column].min() == x[:, column].max()}


def resolve_vary_along(vary_along: Sequence[int] | None, x: Tensor, geometry: str) -> list[int]:
    """By default the fields depend on every column, but for a constant longitude or latitude."""
    unused = constant_on_sphere(x, geometry) if vary_along is None else set()
    return [column for column in resolve_columns(vary_along, x.shape[1]) if column not in unused]


def resolve_cycles(periods: Periods, columns: Sequence[int], num_columns: int, geometry: str) -> dict[int, float]:
    """The period of each cyclic column. On the sphere, longitude is one."""
    longitude = {0: 360.0} if geometry == "sphere" and 0 in columns else {}
    return longitude | resolve_periods(periods, columns, num_columns)
