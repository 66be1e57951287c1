"""Which fields an adaptive kernel has, and the bases that they may take."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor

from ..fields.additive import AdditiveField
from ..fields.base import ConstantField, LinearField
from ..fields.gp import GPField
from ..fields.spline import SplineField, resolve_sizes
from ..support.tensors import count_distinct, thinned
from .geometry import GEOMETRIES
from .points import TrainingPoints

# The number of spline functions in each direction or, alone, of inducing points or of terms for each column.
# None is a constant field.
BasisSize = list[int] | None

MOST_COEFFICIENTS = 2000  # in all fields together. Estimating the amplitudes costs the cube of this.
MOST_FULL_DIMS = 3  # A full A has Q(Q + 1)/2 fields and costs Q³ for a pair, and splines multiply with each direction.
_MOST_FOR_KNOTS = 2**18  # points, whose quantiles place them
_FIRST_SPLINES = 80  # A coarser basis would blur what a few hundred points can show.
_ADDITIVE_TERMS, _MOST_TERMS_PER_COLUMN = 32, 4
VALUES_PER_FUNCTION = 8  # With fewer, the fields follow single values.


class Fields(NamedTuple):
    anisotropy: LinearField
    log_variance: LinearField
    log_noise: LinearField | None = None  # about the typical noise variance


@dataclass(frozen=True)
class Layout:
    """The arguments are those of :func:`fit`, with nothing left at ``"auto"``."""

    num_dims: int
    vary_along: list[int]
    periods: dict[int, float]
    geometry: str
    field: str
    field_kernel: gpytorch.kernels.Kernel | None = None
    stationary: bool = False
    diagonal: bool = False
    vary_variance: bool = True
    vary_noise: bool = True

    @classmethod
    def automatic(cls, points: TrainingPoints, geometry: str, vary_variance: bool) -> "Layout":
        field = cls.automatic_field(points.num_dims, points.columns)
        layout = cls(points.num_dims, points.columns, points.cycles, geometry, field, vary_variance=vary_variance)
        return replace(layout, diagonal=layout.lacks_points_to_turn(points.num_points))

    @staticmethod
    def automatic_field(num_dims: int, vary_along: Sequence[int]) -> str:
        return "additive" if max(num_dims, len(vary_along)) > MOST_FULL_DIMS else "spline"

    @property
    def is_rotated(self) -> bool:
        """Whether the length scales vary along constant axes."""
        return self.field == "additive" and self.num_dims > MOST_FULL_DIMS

    def lacks_points_to_turn(self, count: int) -> bool:
        """Whether constant axes had better stay along the coordinates."""
        return self.is_rotated and count < VALUES_PER_FUNCTION * math.comb(self.num_dims, 2)

    @property
    def num_alphas(self) -> int:
        return self.num_dims if self.is_rotated and self.diagonal else math.comb(self.num_dims + 1, 2)

    @property
    def free_alphas(self) -> range:
        """A diagonal A keeps its angles at zero."""
        return range(self.num_dims if self.diagonal else self.num_alphas)

    @property
    def names(self) -> list[str]:
        """One for each of the model's field values."""
        dims = range(self.num_dims)
        angles = [f"angle {p},{q}" for q in dims for p in range(q)]
        alphas = [*(f"log radius {q}" for q in dims), *angles]
        return [*alphas[: self.num_alphas], "log variance", "log noise"]

    @property
    def varying(self) -> list[str]:
        """The names of the fields that are not constant."""
        of_kernel = self.names[: self.num_dims if self.is_rotated else len(self.free_alphas)]
        of_kernel += ["log variance"] * self.vary_variance
        return of_kernel * (not self.stationary) + ["log noise"] * self.vary_noise

    def sizes(
        self, x: Tensor, num_basis: str | int | Sequence[int], num_values: int, most: int = MOST_COEFFICIENTS
    ) -> list[list[int]]:
        """The first basis and its refinements, each about one and a half times as fine as the last.

        Args:
            most: Coefficients in all fields together.
        """
        is_spline, num_fields = self.field == "spline", len(self.varying)
        if not isinstance(num_basis, str):
            return [resolve_sizes(num_basis, self.vary_along if is_spline else [0])]
        if self.field == "additive":
            total = min(_ADDITIVE_TERMS, num_values // VALUES_PER_FUNCTION)
            return [[min(max(1, total // len(self.vary_along)), _MOST_TERMS_PER_COLUMN)]]
        if is_spline:
            steps, columns = [2, 3, 4, 6, 9, 13, 19, 28, 42, 63], [x[:, c, None] for c in self.vary_along]
        else:
            steps, columns = [16, 32, 64, 128, 256], [x[:, self.vary_along]]
        distinct = [count_distinct(each, steps[-1]) for each in columns]
        sizes = [list(size) for size in dict.fromkeys(tuple(min(step, count) for count in distinct) for step in steps)]
        if math.prod(sizes[0]) * num_fields > 4 * MOST_COEFFICIENTS:
            raise ValueError(
                f"Splines over {len(distinct)} columns have too many coefficients: "
                'pass vary_along, or field="additive".'
            )
        sizes = [size for size in sizes if math.prod(size) <= min(most // num_fields, len(x))] or sizes[:1]
        # The first is the nearest to the wanted size, as a ratio.
        first = min(sizes, key=lambda size: abs(math.log(math.prod(size) / _FIRST_SPLINES))) if is_spline else sizes[0]
        finer = sizes[sizes.index(first) + 1 :]
        return [first, *(size for size in finer if math.prod(size) <= num_values // VALUES_PER_FUNCTION)]

    def num_functions(self, size: BasisSize) -> int:
        return math.prod(size or []) * (len(self.vary_along) if size and self.field == "additive" else 1)

    def basis(self, x: Tensor, size: list[int], num_outputs: int) -> LinearField:
        """A field of zero over these points."""
        if self.geometry == "sphere":  # The knots are then the same in either convention of longitude.
            x = torch.cat([x[:, :1] % 360, x[:, 1:]], 1)
        if self.field == "spline":
            return SplineField.from_data(self._with_margin(x), num_outputs, size, self.vary_along, self.periods)
        if self.field == "additive":
            return AdditiveField(
                x, num_outputs, size[0], self.vary_along, self.periods, self.num_dims if self.is_rotated else None
            )
        kernel = copy.deepcopy(self.field_kernel)
        gp = GPField.from_data(x, num_outputs, size[0], self.vary_along, self.periods, kernel)
        gp.kernel.requires_grad_(False)
        del gp._priors["coefficients_prior"], gp.coefficients_prior  # The kernel states the prior of all its fields.
        return gp

    def _with_margin(self, x: Tensor) -> Tensor:
        """Two more points, beyond the others. A spline bends at its outer knots, which new points should not meet."""
        low, high = x.aminmax(dim=0)
        margin = min(0.1, 6 / len(x)) * (high - low)  # The gaps between n random values are an nth of their range.
        margin[list(self.periods)] = 0
        return torch.cat([thinned(x, _MOST_FOR_KNOTS), torch.stack([low - margin, high + margin])])

    def fields(self, x: Tensor, size: BasisSize) -> Fields:
        """Fields of zero."""

        def field(num_outputs: int, name: str) -> LinearField:
            varies = size is not None and name in self.varying
            return self.basis(x, size, num_outputs) if size and varies else ConstantField(num_outputs).to(x)

        log_noise = field(1, "log noise") if size is not None and self.vary_noise else None
        return Fields(field(self.num_alphas, "log radius 0"), field(1, "log variance"), log_noise)

    def regress(self, fields: Fields, x: Tensor, values: Tensor, smoothing: float = 1e-4) -> Fields:
        """Fit the fields to the columns of ``values``, in their order."""
        inputs, count = GEOMETRIES[self.geometry].field_inputs(x), self.num_alphas
        basis, found = None, values
        for field, rows in zip(fields, (slice(count), slice(count, count + 1), slice(count + 1, None)), strict=True):
            if field is not None:
                if not field.has_basis_of(basis):
                    basis, found = field, field.least_squares(inputs, values, smoothing)
                field.coefficients.data.copy_(found[rows])
        return fields
