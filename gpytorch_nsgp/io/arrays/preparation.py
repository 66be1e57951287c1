"""Labelled data as the arrays that a fit takes, with what it needs to label the results."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ...choices import CYCLES
from ...data.columns import LIMITS
from ...support.errors import warn_of_data
from .. import bounds
from ..conventions import INDEX, degrees_in, is_no_angle
from ..coordinates.axes import MOST_LONGITUDE, Axis
from ..coordinates.layouts import Layout
from ..frames import as_array, name_of_row, with_index_columns
from ..names import find
from .anomalies import Anomalies, cells_with_anomalies
from .columns import Columns
from .joining import joint_arguments
from .samples import Sample, extract

_SPHERE_KINDS = "longitude", "latitude", "time"


class Labelling(NamedTuple):
    sample: Sample
    anomalies: Anomalies | None
    num_dims: int
    columns: Columns
    source: Any  # the data as they were given

    @classmethod
    def of(
        cls,
        data: Any,
        value: str | None,
        coords: Sequence[str] | str | None,
        realization: str | None,
        covariates: Sequence[str],
        detrend: bool,
        standardize: bool,
        columns: Columns,
        choices: dict[str, Any],
        keep: Sequence[str] | str = (),
    ) -> "Labelling":
        coords = [coords] if isinstance(coords, str) else coords
        if covariates and coords is None:
            raise ValueError("With covariates, name the coords too.")
        if (detrend or standardize) and choices["transform"] is not None:
            raise ValueError("A transform needs positive values, which detrend and standardize do not leave: drop one.")
        if (detrend or standardize) and choices["mean"] == "field":
            raise ValueError('detrend and standardize remove the means that mean="field" would estimate: drop one.')
        names = None if coords is None else [*coords, *covariates]
        are_counts, anomalies = choices["likelihood"] in ("bernoulli", "poisson"), None
        keep = [keep] if isinstance(keep, str) else keep
        sample = extract(data, value, names, realization, None, columns, are_counts, detrend or standardize, keep)
        if choices["geometry"] == "sphere":
            _check_sphere(sample, len(sample.axes) - len(covariates))
        given = columns.arguments(sample.table, sample.y)
        if (detrend or standardize) and any(given[name] is not None for name in ("exposure", *LIMITS)):
            raise ValueError(
                "detrend and standardize would move the values away from their limits or exposure: drop one."
            )
        lower = -np.inf if given["censored_below"] is None else given["censored_below"]
        if choices["transform"] is not None and (bad := (sample.y <= 0) & (sample.y > lower)).any():
            place = ", ".join(f"{a.name} = {v:g}" for a, v in zip(sample.axes, sample.x[bad.any(0)][0], strict=True))
            raise ValueError(
                f"transform={choices['transform']!r} needs positive values, but {bad.sum():,} of {sample.value!r} are "
                f"zero or negative, first {sample.y.T[bad.T][0]:g} at {place}: add a constant, or mark them as missing."
            )
        for axis, column in zip(sample.axes, sample.x.T, strict=True):
            if len(column) > 1 and column.min() == column.max():
                raise ValueError(
                    f"{axis.name!r} has a single value, so it has no length scale: leave it out of coords."
                )
        if detrend or standardize:
            if sample.labels is None or sample.groups is not None:
                raise ValueError(
                    "detrend and standardize need realizations that share their points: name the realization."
                )
            labels, sample = sample.labels, sample.take(cells_with_anomalies(sample.y, detrend))
            anomalies = Anomalies.estimate(sample.x, sample.y, labels, detrend, standardize)
        return cls(sample, anomalies, len(sample.axes) - len(covariates), columns, data)

    def arguments(self) -> dict[str, Any]:
        return self.sample.arguments(self.columns, self.anomalies)

    def name_of(self, point: Tensor, value: float) -> str:
        """Of a fitted value: its row in a table, or its place in a grid."""
        sample, place, source = self.sample, point.cpu().numpy(), self.source
        if isinstance(source, pd.DataFrame):
            frame = with_index_columns(source)
            rows = np.flatnonzero((Layout.of(frame, sample.layout.names).points(sample.axes) == place).all(1))
            numbers = Axis(sample.value).encode(
                bounds.read(as_array(frame[find(sample.value, frame.columns, "column")]))[0]
            )
            # Anomalies are not the numbers of the table, so they name no row among several.
            if len(rows := rows if len(rows) == 1 else rows[numbers[rows] == value]):
                return (name := name_of_row(frame, rows[0]))[0].lower() + name[1:]
        return ", ".join(f"{axis.name} = {coordinate:g}" for axis, coordinate in zip(sample.axes, place, strict=True))

    def by_position(self, choices: dict[str, Any]) -> dict[str, Any]:
        """The options for those arrays. ``vary_along`` and ``periods`` may name their columns."""
        names = [axis.name for axis in self.sample.axes]

        def position(column: Any) -> Any:
            return names.index(str(find(column, names, "coordinate"))) if isinstance(column, str) else column

        choices = choices | {"num_dims": self.num_dims}
        if self.anomalies is not None and choices["mean"] == "auto":  # They have no mean left to share.
            choices["mean"] = "constant"
        if (columns := choices["vary_along"]) is not None:
            choices["vary_along"] = list(map(position, [columns] if isinstance(columns, str | int) else columns))
        if isinstance(choices["periods"], Mapping):
            choices["periods"] = {position(column): period for column, period in choices["periods"].items()}
        return choices | self._of_time(position, choices["time"], choices["cycles"])

    def _of_time(self, position: Callable[[Any], Any], time: Any, cycles: Any) -> dict[str, Any]:
        """Dates count in days, and suggest the calendar's cycles."""
        axes, directions = self.sample.axes[: self.num_dims], self.sample.layout.directions
        if isinstance(cycles, Mapping) and len(cycles) == 1 and time is None:
            ((time, cycles),) = cycles.items()
        if time is None:
            named = [k for k, axis in enumerate(axes) if axis.kind == "time"]
            time = next(iter(named or [k for k, axis in enumerate(axes) if directions[axis.name] == "T"]), None)
        has_dates = (time := position(time)) in range(len(axes)) and axes[time].kind == "time"
        is_real = has_dates and axes[time].calendar in ("standard", "gregorian", "proleptic_gregorian", "julian")
        if cycles is None or isinstance(cycles, Mapping) or (isinstance(cycles, str) and cycles in CYCLES):
            return {"time": time, "cycles": "calendar" if is_real and cycles == "auto" else cycles}
        return {
            "time": time,
            "cycles": [_period(each, has_dates) for each in (cycles if np.ndim(cycles) else [cycles])],
        }


def _period(given: Any, has_dates: bool) -> float:
    """A number in the units of time or, for dates, a duration such as ``"7D"``."""
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(given, np.timedelta64):
            return float(given)
    try:
        if has_dates:
            return pd.Timedelta(given) / pd.Timedelta(days=1)
    except ValueError:
        pass
    remedy = 'days, or a duration such as "12h" or "365.25D"' if has_dates else "a number, since time is not in dates"
    raise ValueError(f"cycles has the period {given!r}: give {remedy}.")


class JointLabelling(NamedTuple):
    """Several variables of one table or dataset."""

    parts: list[Labelling]

    @classmethod
    def of(cls, data: Any, values: Sequence[str], choices: dict[str, Any], **roles: Any) -> "JointLabelling":
        if len(set(values)) < len(values):
            raise ValueError(f"value names {max(values, key=list(values).count)!r} twice.")
        if roles["detrend"] or roles["standardize"]:
            raise ValueError("detrend and standardize are for a single variable: leave them out.")
        given = choices["transform"]
        transforms = [given.get(value) if isinstance(given, Mapping) else given for value in values]
        parts = [
            Labelling.of(data, value, choices=choices | {"transform": transform}, **roles)
            for value, transform in zip(values, transforms, strict=True)
        ]
        if others := [part.sample for part in parts if part.sample.axes != parts[0].sample.axes]:
            raise ValueError(f"{others[0].value!r} has other coordinates than {values[0]!r}: name the coords.")
        return cls(parts)

    def by_position(self, choices: dict[str, Any]) -> dict[str, Any]:
        return self.parts[0].by_position(choices)

    def arguments(self) -> dict[str, Any]:
        return joint_arguments([part.sample for part in self.parts], self.parts[0].columns)


def _check_sphere(sample: Sample, num_dims: int) -> None:
    axes = sample.axes[:num_dims]
    if num_dims not in (2, 3) or any(
        axis.kind not in ("number", kind) for axis, kind in zip(axes, _SPHERE_KINDS, strict=False)
    ):
        names = [axis.name for axis in axes]
        raise ValueError(f"On the sphere coords are longitude and then latitude, and then any time, not {names}.")
    for axis in axes[:2]:
        if sample.layout.coordinates[axis.name].attrs == INDEX:
            raise ValueError(f"{axis.name!r} has no coordinate values, only indices, but the sphere needs degrees.")
        if not axis.is_geographic and (is_no_angle(axis.units) or (degrees_in(axis.units) or 1) != 1):
            raise ValueError(f"The coordinate {axis.name!r} is in {axis.units!r}, but the sphere needs degrees.")
    if (reach := sample.x[np.abs(sample.x[:, 0]).argmax(), 0]) and abs(reach) > MOST_LONGITUDE:
        raise ValueError(f"The coordinate {axes[0].name!r} reaches {reach:g}, but the sphere needs degrees.")
    if any(degrees_in(axis.units) for axis in axes[:2]):
        return
    subject, places = f"The coordinates {axes[0].name!r} and {axes[1].name!r} have no units and", sample.x[:, :2]
    if np.ptp(places[:, 0]) > np.pi and (np.abs(places).max(0) < [2.001 * np.pi, 0.501 * np.pi]).all():
        warn_of_data(
            f"{subject} look like radians, but were taken as degrees. If they are radians, say so in their units."
        )
    elif all(distinct[0] in (0, 1) and (np.diff(distinct) == 1).all() for distinct in map(np.unique, places.T)):
        warn_of_data(f"{subject} look like indices, but were taken as degrees.")
