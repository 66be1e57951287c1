"""Tensor-product spline fields."""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from ..backends import dispatch
from ..backends.splines import MovingPoints, TensorSpline
from ..support import deferred
from ..support.arguments import check_count, check_varying
from ..support.inputs import ArrayLike, as_points
from ..support.memory import require_memory
from ..support.tensors import holds_data
from .base import LinearField
from .basis import BSplineBasis

# By column: a mapping, or one entry for each column of x with None where it is not cyclic.
Periods = Mapping[int, float] | Sequence[float | None] | None

_FEW_POINTS = 20  # Fewer may lie outside the knots by chance.


class SplineField(LinearField):
    """A tensor product of B-spline bases over some input columns.

    A point costs ``(degree + 1) ** directions`` operations, however many coefficients there are.

    Args:
        num_outputs: k.
        bases: One for each direction.
        columns: The input column of each direction; by default the first ones.
        batch_shape: Gives each member of a batch its own coefficients.
    """

    _has_warned = False
    _seen_shapes: tuple[torch.Size, ...] = ()

    def __init__(
        self,
        num_outputs: int,
        bases: Sequence[BSplineBasis],
        columns: Sequence[int] | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        columns = range(len(bases)) if columns is None else columns
        if len(bases) == 0 or len(columns) != len(bases):
            raise ValueError(
                f"bases has {len(bases)} entries and columns {len(columns)}: give one of each per direction."
            )
        size = math.prod(basis.num_basis for basis in bases)
        _require_memory(32 * num_outputs * size, size)  # with a gradient and an optimiser's two moments
        super().__init__(num_outputs, size, columns, batch_shape)
        self.bases = cast("Sequence[BSplineBasis]", nn.ModuleList(bases))

    @classmethod
    def from_data(
        cls,
        x: ArrayLike,
        num_outputs: int,
        num_basis: int | Sequence[int] = 5,
        vary_along: Sequence[int] | None = None,
        periods: Periods = None,
        degree: int = 3,
        placement: str = "quantile",
    ) -> "SplineField":
        """A zero field whose knots cover the points ``x``. A tensor also gives the dtype and device.

        Args:
            num_basis: Functions in each direction: one number, or one for each of ``vary_along``.
            vary_along: The columns that the field depends on; by default all.
            periods: The period of each cyclic column, as in ``{0: 360.0}``.
            placement: ``"quantile"`` or ``"even"`` knots.
        """
        points = as_points(x)
        columns = resolve_columns(vary_along, points.shape[1])
        cycles = resolve_periods(periods, columns, points.shape[1])
        check_varying(points, columns)
        bases = [
            BSplineBasis.from_data(points[:, column], size, degree, placement, cycles.get(column))
            for column, size in zip(columns, resolve_sizes(num_basis, columns), strict=True)
        ]
        field = cls(num_outputs, bases, columns)
        return field.to(x) if isinstance(x, Tensor) and x.is_floating_point() else field

    def _local(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The indices and values of the tensor-product functions that are not zero at points of its columns."""
        positions = points.unbind(-1)
        indices, weights = self.bases[0].local(positions[0])
        for basis, position in zip(self.bases[1:], positions[1:], strict=True):
            index, weight = basis.local(position)
            indices = (indices[..., None] * basis.num_basis + index[..., None, :]).flatten(-2)
            weights = (weights[..., None] * weight[..., None, :]).flatten(-2)
        return indices, weights

    def design(self, x: Tensor) -> Tensor:
        indices, weights = self._local(self.select_columns(x))
        return weights.new_zeros(*weights.shape[:-1], self.coefficients.shape[-1]).scatter_add(-1, indices, weights)

    def local_design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        indices, weights = self._local(self.select_columns(x))
        used = indices.flatten().bincount() > 0
        places = (used.cumsum(0) - 1)[indices]
        return used.nonzero()[:, 0], weights.new_zeros(*x.shape[:-1], int(used.sum())).scatter_add_(-1, places, weights)

    def weighted_design(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        # The first direction joins the weights, so that the whole design is never formed.
        designs, used = [], torch.zeros(1, dtype=torch.long, device=x.device)
        for basis, position in zip(self.bases, self.select_columns(x).unbind(-1), strict=True):
            distinct, places = position.unique(return_inverse=True)
            design = basis(distinct)
            reached = design.any(0).nonzero()[:, 0]
            designs.append(design[:, reached].index_select(0, places.flatten()).unflatten(0, places.shape))
            used = (used[:, None] * basis.num_basis + reached).flatten()
        left, right = weights.mT.contiguous(), designs.pop()
        for design in reversed(designs[1:]):
            right = (design[..., None] * right[..., None, :]).flatten(-2)
        if designs:
            left = (left[..., None] * designs[0][..., None, :]).flatten(-2)
        return used, (left.mT @ right).reshape(*weights.shape[:-1], -1)

    def has_basis_of(self, other: nn.Module | None) -> bool:
        if type(other) is not type(self) or not isinstance(other, SplineField) or other.columns != self.columns:
            return False
        pairs = zip(self.bases, other.bases, strict=True)
        return all(
            (a.degree, a.cyclic, a.margin) == (b.degree, b.cyclic, b.margin) and a.knots.equal(b.knots)
            for a, b in pairs
        )

    def _warn_if_outside(self, x: Tensor) -> None:
        sample = self.select_columns(x.detach()[..., :: x.shape[-2] // 1000 + 1, :])
        for column, basis, positions in zip(self.columns, self.bases, sample.unbind(-1), strict=True):
            share = ((positions < basis.knots[0]) | (positions > basis.knots[-1])).double().mean()
            # A few distinct values are no data but probes, such as the poles at which a sphere reads its fields.
            if not basis.cyclic and share > 0.5 and len(positions.unique()) > 3:
                self._has_warned = True
                warnings.warn(
                    f"Most points lie outside the knots of column {column}, {basis.knots[0]:g} to {basis.knots[-1]:g}, "
                    "where the field levels off. Make the kernel from its inputs after any transform.",
                    stacklevel=2,
                )
                return

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        # Training repeats inputs of one shape, and looking at them takes as long as evaluating the field.
        is_new = self.training and not self._has_warned and x.shape not in self._seen_shapes
        if is_new and x.shape[-2] >= _FEW_POINTS and holds_data(x):
            deferred.give_up()
            self._seen_shapes = (*self._seen_shapes[-7:], x.shape)
            self._warn_if_outside(x)
        table, points = coefficients.mT.to(torch.promote_types(x.dtype, coefficients.dtype)), self.select_columns(x)
        bases, rows = [basis.direction() for basis in self.bases], points.flatten(0, -2)
        if table.ndim > 2 or (backend := dispatch.for_spline(rows, table, bases)) is None:
            return self._evaluate_on_tensors(points, table)
        if rows.requires_grad:
            values = MovingPoints.apply(self._evaluate_on_tensors, backend, bases, rows, table)
        else:
            values = TensorSpline.apply(table, backend, rows, bases, False)
        return values if points.ndim == 2 else values.unflatten(0, points.shape[:-1])

    def _evaluate_on_tensors(self, points: Tensor, table: Tensor) -> Tensor:
        (indices, weights), batch_shape = self._local(points), table.shape[:-2]
        offsets = torch.arange(batch_shape.numel(), device=points.device) * table.shape[-2]
        rows = nn.functional.embedding(indices + offsets.view(*batch_shape, 1, 1), table.flatten(0, -2))
        return (weights.to(table.dtype)[..., None] * rows).sum(-2)

    def _differences(self, orders: dict[int, int]) -> Tensor:
        """S such that cᵀSc is the sum of squares after differencing each given direction to its order."""
        _require_memory(24 * self.coefficients.shape[-1] ** 2, self.coefficients.shape[-1])
        matrices = [basis.difference_matrix(orders.get(direction, 0)) for direction, basis in enumerate(self.bases)]
        return functools.reduce(torch.kron, [matrix.T @ matrix for matrix in matrices])

    def difference_penalty(self, order: int) -> Tensor:
        """S for differences of one order, summed over the directions."""
        return torch.stack([self._differences({direction: order}) for direction in range(len(self.bases))]).sum(0)

    def roughness_matrix(self) -> Tensor:
        """A thin plate under tension: squared second and mixed differences, and twice the squared first ones.

        The tension makes heavy smoothing give a constant, and keeps a field from running away across gaps.
        """
        pairs = itertools.combinations(range(len(self.bases)), 2)
        mixed = sum(self._differences({p: 1, q: 1}) for p, q in pairs)
        return self.difference_penalty(2) + 2 * mixed + 2 * self.difference_penalty(1)


def _require_memory(num_bytes: int, size: int) -> None:
    remedy = "Lower num_basis, list fewer columns in vary_along, or use a GPField."
    require_memory(num_bytes, torch.device("cpu"), f"A spline of {size:,} functions", remedy)


def resolve_columns(vary_along: Sequence[int] | int | None, num_columns: int) -> list[int]:
    if vary_along is None:
        return list(range(num_columns))
    columns = [vary_along] if isinstance(vary_along, int) else list(vary_along)
    valid = all(column in range(-num_columns, num_columns) for column in columns)
    if not columns or not valid or len({column % num_columns for column in columns}) < len(columns):
        raise ValueError(f"vary_along={vary_along!r} must list distinct columns of x, from 0 to {num_columns - 1}.")
    return [int(column) % num_columns for column in columns]


def resolve_sizes(num_basis: int | Sequence[int], columns: Sequence[int]) -> list[int]:
    sizes = list(num_basis) if isinstance(num_basis, list | tuple) else [num_basis] * len(columns)
    if len(sizes) != len(columns):
        raise ValueError(
            f"num_basis has {len(sizes)} entries: give one number, or one for each of {len(columns)} directions."
        )
    for size in sizes:
        check_count(size, "num_basis")
    return [int(size) for size in sizes]  # type: ignore[arg-type]


def resolve_periods(periods: Periods, columns: Sequence[int], num_columns: int) -> dict[int, float]:
    if periods is None:
        return {}
    if not isinstance(periods, Mapping):
        if not isinstance(periods, Sequence) or len(periods) not in (num_columns, len(columns)):
            raise ValueError(
                "periods must map columns to periods, as in {0: 360.0}, "
                f"or list a period or None for each of the {num_columns} columns of x."
            )
        keys = range(num_columns) if len(periods) == num_columns else columns
        periods = {key: period for key, period in zip(keys, periods, strict=True) if period is not None}
    if unused := [column for column in periods if column not in columns]:
        raise ValueError(f"periods names column {unused[0]!r}, but the fields vary along {list(columns)} only.")
    return {int(column): float(period) for column, period in periods.items()}
