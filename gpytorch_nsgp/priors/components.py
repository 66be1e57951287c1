"""The prior of the fields about their levels.

Each field is a sum of components: its own and, for some, one that it shares. A component has the coefficients

    N(0, amplitude² · Matérn 5/2 (distance between the basis functions' centres / length scale)).

The exponential prior of an amplitude draws it towards zero, which is the stationary model, and has a tail that
strong evidence overcomes: a penalised complexity prior (Simpson, Rue, Riebler, Martins and Sørbye, 2017).
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.formula import Number
from ..fields.base import LinearField
from ..fields.spline import SplineField
from ..support import linalg
from ..support.tensors import eye

# Real data mostly vary in overall scale, which leaves the ratio of signal to noise alone.
SHARED_COMPONENTS = {"log radius": "range", "log variance": "scale", "log noise": "scale"}

# Set on the prediction problems of benchmarks/prediction.py and on fifteen others from R's spatial packages.
AMPLITUDE_MEANS = {
    "log radius": 0.1,
    "range": 0.15,
    "angle": 0.15,
    "log variance": 0.2,
    "log noise": 0.15,
    "scale": 0.3,
}
# Beyond this, the amplitudes' prior falls as the exponential of an eighth power. Large data would otherwise raise an
# amplitude without end, to switch the noise on in some regions and off in others. Set on global temperatures.
AMPLITUDE_CEILING = 1.5
TYPICAL_LENGTH_SCALE, LOG_LENGTH_SPREAD = 1.5, 0.7  # of its log-normal prior, in standard deviations of x

# A slope in a field decorrelates the process whichever its sign. Components that can stand in for others in that way
# start small, so that they grow last and with the right sign.
_LATE_AMPLITUDES = {"angle": 0.002, "range": 0.015}
VAGUE_SPREAD = 30.0  # of a normal prior that is only to be proper
_JITTER = 1e-6  # With less, the rounding errors of the precision outweigh its least eigenvalues.


def kind_of(name: str) -> str:
    return name.rstrip("0123456789, ")


@dataclass
class Component:
    """A Gaussian field that is added to each of the named ``fields``."""

    name: str
    fields: tuple[str, ...]
    amplitude: float = math.nan
    length_scale: float = TYPICAL_LENGTH_SCALE  # its own correlation length

    def __post_init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.amplitude, self.length_scale = (
            _LATE_AMPLITUDES.get(kind_of(self.name), self.mean_amplitude),
            TYPICAL_LENGTH_SCALE,
        )

    @property
    def mean_amplitude(self) -> float:
        return AMPLITUDE_MEANS[kind_of(self.name)]

    def hyperprior(self) -> tuple[list[float], list[float]]:
        """The gradient of its log by the logs of the amplitude and the length scale, and a curvature for their step."""
        excess, wall = self.amplitude / self.mean_amplitude, 8 * (self.amplitude / AMPLITUDE_CEILING) ** 8
        gradient = [1 - excess - wall, math.log(TYPICAL_LENGTH_SCALE / self.length_scale) / LOG_LENGTH_SPREAD**2]
        return gradient, [max(1, excess) + 8 * wall, LOG_LENGTH_SPREAD**-2]


def amplitude_cost(amplitude: Number, excess: Number) -> tuple[Number, Number]:
    """Minus its log density, up to a constant, and the slope of that by the log of the amplitude.

    Args:
        excess: The amplitude over its mean.
    """
    wall = (amplitude / AMPLITUDE_CEILING) ** 8
    return excess + wall, excess + 8 * wall


def _families(names: list[str]) -> dict[str, list[str]]:
    """The fields under the name of the component that they share. One that shares none stands under its own."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(SHARED_COMPONENTS.get(kind_of(name), name), []).append(name)
    return families


def components_for(names: list[str]) -> list[Component]:
    """For these fields: each one's own, followed by any that it shares with others of them."""
    components = []
    for shared, members in _families(names).items():
        components += [Component(name, (name,)) for name in members]
        if len(members) > 1:
            components.append(Component(shared, tuple(members)))
    return components


class Penalty(NamedTuple):
    """The weights on a field's roughness and on its spread, in the place of its components."""

    weight: float
    shrinkage: float = 0.0


class FieldGroup:
    """Fields whose coefficients, one after the other, have a normal prior about their levels.

    Attributes:
        precision: Of the coefficients. It does not see the levels.
    """

    names: list[str]
    precision: Tensor
    components: Sequence[Component] = ()

    def penalty(self, name: str) -> Penalty:
        raise NotImplementedError


class PenalisedField(FieldGroup):
    def __init__(self, name: str, field: LinearField, penalty: Penalty) -> None:
        self.names, self._penalty = [name], penalty
        self.precision = field.penalty_matrix(penalty.weight, max(penalty.shrinkage, VAGUE_SPREAD**-2))

    def penalty(self, name: str) -> Penalty:
        return self._penalty


class ComponentGroup(FieldGroup):
    """Fields on one basis that share a component, or a field alone.

    Args:
        axes: For those that have only some directions of their coefficients, by name.

    Attributes:
        slopes: For each component, the derivatives of its covariance by the logs of its amplitude and its length scale.
    """

    def __init__(
        self,
        names: list[str],
        basis: LinearField,
        components: list[Component],
        distances: Tensor | None,
        axes: Mapping[str, Tensor],
    ) -> None:
        self.names, self.components, self._basis, self._distances = names, components, basis, distances
        self._axes, self._constant = axes, basis.constant_coefficients().double()
        constants = [self._to_field(name, self._constant) for name in names]
        spans = itertools.starmap(slice, itertools.pairwise(itertools.accumulate(map(len, constants), initial=0)))
        self._spans, self._constants = dict(zip(names, spans, strict=True)), torch.block_diag(*constants).T
        self._members = [[name for name in names if name in component.fields] for component in components]
        self.refresh()

    def _to_field(self, name: str, matrix: Tensor) -> Tensor:
        return matrix @ self._axes[name].T if name in self._axes else matrix

    def refresh(self) -> None:
        """Follow a change in the components' amplitudes or length scales."""
        self._covariance, self.slopes = self._constant.new_zeros(2 * [len(self._constants)]), []
        for component, members in zip(self.components, self._members, strict=True):
            correlation, by_length = component_correlation(self._distances, component.length_scale, self._constant)
            self.slopes.append(component.amplitude**2 * torch.stack([2 * correlation, by_length]))
            for row in members:
                half = self._to_field(row, component.amplitude**2 * correlation).T
                for column in members:
                    self._covariance[self._spans[row], self._spans[column]] += self._to_field(column, half)
        self.precision = _precision_about_levels(self._covariance, self._constants)

    def penalty(self, name: str) -> Penalty:
        """The weights under which a penalty on roughness alone, or on spread alone, expects as much of it."""
        covariance = self._covariance[self._spans[name], self._spans[name]]
        matrices = self._basis.roughness_matrix(), self._basis.penalty_matrix(0, 1)
        return Penalty(*((len(covariance) - 1) / float((covariance * matrix).sum()) for matrix in matrices))

    def onto(self, number: int, matrix: Tensor) -> Tensor:
        """Sum the last dimension from this group's coefficients onto those of one of its components."""
        parts = ((matrix[..., self._spans[name]], self._axes.get(name)) for name in self._members[number])
        return functools.reduce(torch.add, (part if axes is None else part @ axes for part, axes in parts))

    def out_of(self, number: int, matrix: Tensor) -> Tensor:
        """The adjoint of :meth:`onto`."""
        return torch.cat([self._to_field(name, matrix) * (name in self._members[number]) for name in self.names], -1)


def groups_of(
    fields: dict[str, LinearField],
    components: list[Component],
    spreads: list[float],
    on_sphere: bool,
    axes: Mapping[str, Tensor],
) -> list[ComponentGroup]:
    componented = [name for name in fields if any(name in component.fields for component in components)]
    groups = []
    for names in _families(componented).values():
        basis, of_family = fields[names[0]], [each for each in components if set(each.fields) & set(names)]
        groups.append(ComponentGroup(names, basis, of_family, basis_distances(basis, spreads, on_sphere), axes))
    return groups


def component_correlation(distances: Tensor | None, length_scale: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """Of a component's coefficients, and its derivative by the log length scale. Without distances they are white."""
    identity = eye(len(like), like)
    if distances is None:
        return identity, 0 * identity
    z = (math.sqrt(5) * distances / length_scale).clamp(max=50)  # Subnormal numbers would stall the products.
    decay = (-z).exp()
    return (1 + z + z**2 / 3) * decay + _JITTER * identity, z**2 * (1 + z) / 3 * decay


def column_spreads(x: Tensor, periods: dict[int, float]) -> list[float]:
    return [float(_unrolled(column, periods.get(k)).std()) for k, column in enumerate(x.T)]


def _unrolled(values: Tensor, period: float | None) -> Tensor:
    """A cyclic column as points on a circle in the complex plane."""
    return values if period is None else (2j * math.pi / period * values).exp()


def basis_distances(field: LinearField, spreads: list[float], on_sphere: bool) -> Tensor | None:
    """Between a spline's centres. On the sphere, the circles of longitude shrink towards the poles."""
    if not isinstance(field, SplineField):
        return None
    axes = [
        _unrolled(basis.centers(), float(basis.knots[-1] - basis.knots[0]) if basis.cyclic else None)
        for basis in field.bases
    ]
    places = torch.meshgrid([torch.arange(len(axis), device=axis.device) for axis in axes], indexing="ij")
    centers = {
        column: axis[numbers.flatten()] for column, axis, numbers in zip(field.columns, axes, places, strict=True)
    }
    if on_sphere and {0, 1} <= centers.keys():
        widths = centers[1].real.deg2rad().cos().clamp(min=0)
        centers[0] = centers[0] * widths / widths.mean().clamp(min=1e-9)
    return (
        torch.stack([((center[:, None] - center).abs() / spreads[k]).square() for k, center in centers.items()])
        .sum(0)
        .sqrt()
    )


def _precision_about_levels(covariance: Tensor, constants: Tensor) -> Tensor:
    """The inverse of the covariance after any constant is added to each field. Those are columns."""
    factor = torch.linalg.cholesky(covariance)
    directions = torch.linalg.qr(linalg.solve_lower(factor, constants)).Q
    pulls = linalg.solve_upper(factor, directions)
    precision = linalg.invert_in_place(factor).addmm_(pulls, pulls.T, alpha=-1)
    units = constants / constants.norm(dim=0)
    for _ in range(2):  # Rounding leaves a trace along the constants, on either side, to rival the levels' own prior.
        precision = precision.addmm_(precision @ units, units.T, alpha=-1).T
    return (precision + precision.T) / 2
