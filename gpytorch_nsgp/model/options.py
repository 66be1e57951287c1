"""The choices that define a fit."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gpytorch
import numpy as np
from torch import Tensor

from .. import planner
from ..choices import CYCLES, FIELDS, LIKELIHOODS, MEANS, METHODS, PROCESSES, TRANSFORMS
from ..data.observations import Observations
from ..kernels.correlations import Correlation, Matern
from ..kernels.geometry import GEOMETRIES
from ..kernels.layout import MOST_COEFFICIENTS, Layout
from ..kernels.points import resolve_cycles, resolve_num_dims, resolve_vary_along
from ..support.arguments import check_choice, check_count
from ..support.tensors import thinned

NUM_INDUCING = 256
_VALUES_PER_UNPENALISED_COEFFICIENT = 20


@dataclass(frozen=True)
class FieldOptions:
    """The nonstationary process. Like the next three, these are arguments of :func:`fit`, which documents them."""

    num_dims: int
    geometry: str
    correlation: Correlation
    vary_along: list[int]
    periods: dict[int, float]
    stationary: bool
    diagonal: bool
    vary_variance: bool
    vary_noise: bool | str
    field: str
    field_kernel: gpytorch.kernels.Kernel | None
    num_basis: str | int | Sequence[int]
    smoothing: str | float | Sequence[float]

    def check(self) -> None:
        check_choice(self.geometry, "geometry", GEOMETRIES)
        check_choice(self.field, "field", FIELDS)
        if not isinstance(self.correlation, Correlation):
            raise TypeError(f"correlation must be a Correlation, such as Matern(1.5), not {self.correlation!r}.")
        if isinstance(self.num_basis, str):
            check_choice(self.num_basis, "num_basis", ["auto"])
        if isinstance(self.smoothing, str):
            check_choice(self.smoothing, "smoothing", ["auto"])
        elif not all(isinstance(w, numbers.Real) and 0 <= w < math.inf for w in self.fixed_weights or [math.nan]):
            raise ValueError(f'smoothing must be "auto", or finite weights that are not negative: {self.smoothing!r}.')
        if self.vary_noise not in (True, False, "auto"):
            raise ValueError(f'vary_noise must be True, False or "auto", not {self.vary_noise!r}.')
        if self.field_kernel is not None and self.field != "gp":
            raise ValueError('field_kernel needs field="gp".')

    @property
    def fixed_weights(self) -> list[float] | None:
        weights: Any = self.smoothing
        if isinstance(weights, str):
            return None
        return list(weights) if isinstance(weights, Sequence) else [weights]


@dataclass(frozen=True)
class TermOptions:
    """The other terms."""

    mean: str
    num_scales: int | str
    num_patterns: int | str
    cycles: str | Sequence[float] | None
    time: int | None

    def check(self) -> None:
        if isinstance(self.cycles, str):
            check_choice(self.cycles, "cycles", CYCLES)
        elif not all(isinstance(period, numbers.Real) and 0 < period < math.inf for period in self.cycles or ()):
            raise ValueError(f'cycles must be "auto", None, or positive periods, not {self.cycles!r}.')
        check_choice(self.mean, "mean", MEANS)
        for name, least in ("num_scales", 1), ("num_patterns", 0):
            if getattr(self, name) != "auto":
                check_count(getattr(self, name), f'{name}, unless it is "auto",', least)


@dataclass(frozen=True)
class ValueOptions:
    """How the values depend on the sum of the terms."""

    likelihood: str
    transform: str | None
    process: str
    nugget: bool

    def check(self) -> None:
        if self.nugget not in (True, False):
            raise ValueError(
                f"nugget must be True or False, not {self.nugget!r}. A noise that you know is known_noise."
            )
        if self.likelihood != "gaussian" and not self.nugget:
            raise ValueError(f"nugget=False needs the Gaussian likelihood, not {self.likelihood!r}.")
        check_choice(self.likelihood, "likelihood", LIKELIHOODS)
        check_choice(self.process, "process", PROCESSES)
        if self.likelihood != "gaussian" and self.transform is not None:
            raise ValueError(f"transform={self.transform!r} needs the Gaussian likelihood, not {self.likelihood!r}.")
        if self.transform is not None:
            check_choice(self.transform, "transform", TRANSFORMS)
            if self.process != "gaussian":
                raise ValueError('With process="student_t", a transformed prediction has no mean: drop one of them.')


@dataclass(frozen=True)
class MethodOptions:
    """How it is computed."""

    method: str
    num_neighbors: int
    num_inducing: int
    radius: float | None
    join: str
    max_evaluations: int
    seed: int

    def check(self) -> None:
        check_choice(self.method, "method", METHODS)
        check_choice(self.join, "join", ("spline", "mixture"))
        for name in "num_neighbors", "num_inducing", "max_evaluations":
            check_count(getattr(self, name), name)
        check_count(self.seed, "seed", least=0)
        if self.radius is not None and not 0 < self.radius < math.inf:
            raise ValueError(f"radius must be a positive number, not {self.radius!r}.")

    @property
    def has_full_likelihood(self) -> bool:
        return self.method not in ("variational", "local")

    def require_full_likelihood(self, subject: str) -> None:
        if not self.has_full_likelihood:
            raise ValueError(f'{subject} needs method="exact" or "vecchia".')


@dataclass(frozen=True)
class Options(FieldOptions, TermOptions, ValueOptions, MethodOptions):
    """All four, with their defaults filled in from the data, and what follows from several together."""

    @classmethod
    def of(cls, x: Tensor, choices: dict[str, Any]) -> "Options":
        geometry, correlation = choices["geometry"], choices["correlation"]
        check_choice(geometry, "geometry", GEOMETRIES)
        num_dims = resolve_num_dims(choices["num_dims"], x, geometry)
        columns = resolve_vary_along(choices["vary_along"], x, geometry)
        filled: dict[str, Any] = {
            "num_dims": num_dims,
            "vary_along": columns,
            "periods": resolve_cycles(choices["periods"], columns, x.shape[1], geometry),
            "correlation": Matern(1.5, learnable=True) if correlation is None else copy.deepcopy(correlation),
        }
        filled |= _resolve_time(x[:, :num_dims], choices["time"], choices["cycles"], geometry)
        lists: dict[str, Any] = {
            name: choice.tolist() for name, choice in choices.items() if isinstance(choice, np.ndarray | Tensor)
        }
        counts: dict[str, Any] = {
            name: int(choice) for name, choice in choices.items() if isinstance(choice, np.integer)
        }
        if choices["field"] == "auto":  # A fixed smoothing and local fits are about the paper's model.
            is_free = isinstance(choices["smoothing"], str) and choices["method"] != "local"
            filled["field"] = Layout.automatic_field(num_dims, columns) if is_free else "spline"
        options = cls(**choices | lists | counts | filled)
        return dataclasses.replace(options, diagonal=True) if options.layout.lacks_points_to_turn(len(x)) else options

    def __post_init__(self) -> None:
        for group in TermOptions, MethodOptions, ValueOptions, FieldOptions:
            group.check(self)
        if self.likelihood != "gaussian" and self.method == "local":
            raise ValueError(f'method="local" needs the Gaussian likelihood, not {self.likelihood!r}.')
        if (self.likelihood == "bernoulli" or not self.nugget) and self.vary_noise is True:
            raise ValueError(
                f"{'Presence has' if self.nugget else 'Exact values have'} no noise to vary: drop vary_noise."
            )
        if self.likelihood in ("bernoulli", "poisson") and self.mean == "local_linear":
            raise ValueError(
                f'mean="local_linear" smooths y itself, which does not suit a {self.likelihood} likelihood.'
            )
        if self.method == "local" and self.stationary:
            raise ValueError('method="local" estimates how the covariance varies: drop stationary=True.')
        if self.method == "local" and self.field == "additive":
            raise ValueError('method="local" estimates a full A at each place: use field="spline" or "gp".')
        plain_values: dict[str, Sequence[Any]] = {
            "process": ["gaussian"], "vary_noise": ["auto", False], "transform": [None], "num_scales": ["auto", 1],
            "num_patterns": ["auto", 0], "cycles": [*CYCLES, None], "nugget": [True],
            "mean": [mean for mean in MEANS if mean != "field"],
        }  # fmt: skip
        for name, allowed_values in plain_values.items():
            if getattr(self, name) not in allowed_values:
                self.require_full_likelihood(f"{name}={getattr(self, name)!r}".replace("'", '"'))

    def is_indirect(self, data: Observations) -> bool:
        """Whether the values need Gaussian EP sites."""
        return self.likelihood != "gaussian" or data.has_limits

    def plain(self, **changes: Any) -> "Options":
        """For a helping fit on the same coordinates: Gaussian, and with fields and scales left to their defaults."""
        automatic: dict[str, Any] = dict.fromkeys(
            ["method", "num_scales", "vary_noise", "smoothing", "num_basis"], "auto"
        )
        gaussian: dict[str, Any] = {
            "likelihood": "gaussian",
            "process": "gaussian",
            "transform": None,
            "num_patterns": 0,
            "cycles": None,
            "time": None,
            "nugget": True,
        }
        return dataclasses.replace(self, **automatic | gaussian | changes)

    @property
    def chooses_scales(self) -> bool:
        """Not beside a fixed shape: the evidence for a further scale could then be only that the shape is wrong."""
        has_free_shape = any(parameter.requires_grad for parameter in self.correlation.parameters())
        return self.num_scales == "auto" and self.has_free_priors and has_free_shape

    @property
    def has_free_priors(self) -> bool:
        """Whether the fit may choose what is left at "auto". With a fixed ``smoothing`` it is the paper's model."""
        return self.has_full_likelihood and self.smoothing == "auto"

    def weights_by_field(self) -> dict[str, float]:
        """The fixed weights, if any, of the kernel's fields that vary."""
        weights, names = self.fixed_weights, [name for name in self.layout.varying if name != "log noise"]
        if weights is None or not names:
            return {}
        if len(weights) not in (1, len(names)):
            raise ValueError(f"smoothing has {len(weights)} weights: give one, or one for each of {', '.join(names)}.")
        return dict(zip(names, map(float, weights * len(names)), strict=False))

    @property
    def layout(self) -> Layout:
        chosen = {field.name: getattr(self, field.name) for field in dataclasses.fields(Layout)}
        if self.vary_noise == "auto":  # It then has a field wherever the others have their priors estimated.
            has_noise = self.nugget and self.likelihood != "bernoulli"
            chosen["vary_noise"] = self.has_free_priors and not self.stationary and has_noise
        return Layout(**chosen)

    def basis_sizes(self, data: Observations) -> list[list[int]]:
        num_values = data.num_values
        most = MOST_COEFFICIENTS if self.fixed_weights is None else num_values // _VALUES_PER_UNPENALISED_COEFFICIENT
        return self.layout.sizes(data.x, self.num_basis, num_values, min(most, MOST_COEFFICIENTS))


def _resolve_time(coordinates: Tensor, time: Any, cycles: Any, geometry: str) -> dict[str, Any]:
    """The options ``time`` and ``cycles``. Of three or four coordinates, time is the last along which places repeat."""
    columns = range(2 * (geometry == "sphere"), num_dims := coordinates.shape[1])
    if isinstance(cycles, Mapping):
        if len(cycles) != 1 or time not in (None, *cycles):
            raise ValueError(f"cycles run along one coordinate, which is time, but it names {[*cycles]}.")
        ((time, cycles),) = cycles.items()
    if not isinstance(cycles, str | None):
        cycles = [*dict.fromkeys(np.ravel(cycles).tolist())] or None
    if time is not None and (isinstance(time, bool) or time not in columns):
        raise ValueError(f"time must be the number of a coordinate, one of {[*columns]}, not {time!r}.")
    if time is None and len(columns) == 1:
        time = columns[0]
    for column in reversed(columns) if time is None and num_dims in (3, 4) else ():
        some = coordinates if column == columns[-1] else thinned(coordinates, planner.LARGE_POINTS)
        if planner.places_repeat(some, [other for other in range(num_dims) if other != column]):
            time = column
            break
    if time is None and isinstance(cycles, list):
        raise ValueError("cycles needs to know which coordinate is time: give time, as in time=2.")
    return {"time": None if time is None else int(time), "cycles": cycles}
