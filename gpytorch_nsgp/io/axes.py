"""How a user's coordinate becomes a column of numbers."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..support.extras import import_extra
from .decoding import SENTINELS
from .names import normalize, words_of

_EPOCH = "days since 1970-01-01"
_NAMES = {
    "longitude": {
        "lon",
        "lons",
        "long",
        "lng",
        "longitude",
        "xlong",
        "xlon",
        "clon",
        "vlon",
        "tlon",
        "tlong",
        "geolon",
    },
    "latitude": {"lat", "lats", "latitude", "xlat", "clat", "vlat", "tlat", "geolat"},
}
_DEGREES = re.compile(r"(?:decimal|arc|angular)? ?(?:deg(?:rees?)?|°) ?(e(?:ast)?|w(?:est)?|n(?:orth)?|s(?:outh)?)?")


def calendar_of(values: np.ndarray) -> str | None:
    """The calendar of dates, or ``None`` for anything else."""
    if values.dtype.kind == "M":
        return "proleptic_gregorian"
    return getattr(values.flat[0], "calendar", None) if values.dtype == object and values.size else None


def to_days(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    codes, distinct = pd.factorize(values.ravel())
    days = import_extra("cftime", "io").date2num(distinct, _EPOCH, calendar_of(values))
    return np.asarray(days, float)[codes].reshape(values.shape)


def to_plain(values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """An array that a file can hold without pickling, and the calendar if it held cftime dates."""
    if values.dtype != object:
        return values, None
    return (to_days(values), calendar) if (calendar := calendar_of(values)) else (values.astype(str), None)


def from_plain(values: np.ndarray, calendar: str | None) -> np.ndarray:
    return values if calendar is None else np.asarray(import_extra("cftime", "io").num2date(values, _EPOCH, calendar))


def as_array(column: pd.Series | xr.DataArray) -> np.ndarray:
    """Plain NumPy values: pandas' nullable numbers as floats, and dates with a zone in UTC."""
    if isinstance(column, xr.DataArray):
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64") and calendar_of(column.to_numpy()) in (
        None,
        "proleptic_gregorian",
    ):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy()


def degrees_in(units: object) -> float | None:
    """The degrees east or north in one of these units, if they are of an angle."""
    if normalize(units) in ("rad", "radian", "radians"):
        return 180 / np.pi
    match = _DEGREES.fullmatch(normalize(units))
    return match and (-1.0 if (match[1] or "e")[0] in "ws" else 1.0)


def is_no_angle(units: object) -> bool:
    return bool(re.fullmatch(r"1|index|[kc]?m|(kilo)?met(er|re)s?|ft|f[eo]+t|miles?", normalize(units)))


def kind_of(name: object, attributes: dict[Any, Any]) -> str:
    """Longitude, latitude or number: by the units, the standard name or, failing those, the name."""
    units, standard_name = attributes.get("units") or "degrees", attributes.get("standard_name", "")
    if (match := _DEGREES.fullmatch(normalize(units))) and match[1]:
        return "longitude" if match[1][0] in "ew" else "latitude"
    if is_no_angle(units) or standard_name.startswith(("grid_", "projection_")):
        return "number"
    return next((kind for kind, known in _NAMES.items() if known & {standard_name, *words_of(name)}), "number")


@dataclass(frozen=True)
class Axis:
    """Dates become days since 1970 in their own calendar. Angles become degrees, and longitudes one unbroken range."""

    name: str
    kind: str = "number"  # or "longitude", "latitude", "time"
    calendar: str | None = None
    west: float | None = None  # where the range of longitudes begins
    units: str | None = None  # as given, or empty. Before format 4 it is None, and nothing is converted.

    @classmethod
    def of(cls, name: str, values: np.ndarray, attributes: dict[Any, Any]) -> "Axis":
        if calendar := calendar_of(values):
            return cls(name, "time", calendar)
        kind, units = kind_of(name, attributes), attributes.get("units", "")
        numbers = cls(name, kind, units=units).encode(values)
        distinct = np.unique(numbers[np.isfinite(numbers)])
        if not len(distinct) or np.abs(distinct).max() > (90.001 if kind == "latitude" else 720):
            return cls(name, units=units)
        if kind != "longitude":
            return cls(name, kind, units=units)
        # A region that straddles the seam of its convention has its widest gap inside.
        gaps, outer = np.diff(distinct), 360 - np.ptp(distinct)
        if len(gaps) and gaps.max() > 1.5 * max(outer, np.median(gaps)):
            west = distinct[gaps.argmax()] + gaps.max() / 2 - 360 * (distinct[0] >= 0)
        else:
            west = distinct[0] - max(outer, 0) / 2
        return cls(name, kind, west=float(west), units=units)

    @property
    def is_geographic(self) -> bool:
        return self.kind in _NAMES

    @property
    def encoded_units(self) -> str | None:
        return {"longitude": "degrees_east", "latitude": "degrees_north", "time": "days"}.get(
            self.kind, self.units or None
        )

    def encode(self, values: np.ndarray, units: str | None = None) -> np.ndarray:
        """Values are in their own ``units`` or else in the axis's."""
        calendar = calendar_of(values)
        if self.kind == "time" and calendar is not None:
            if calendar != self.calendar and not {calendar, self.calendar} <= {"standard", "proleptic_gregorian"}:
                raise ValueError(f"{self.name!r} is in the {calendar} calendar, but the model's is {self.calendar}.")
            return to_days(values)
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "D")
        if values.dtype.kind not in "fiub" or self.kind == "time":
            try:
                if calendar is None and self.kind != "time":
                    return self.encode(pd.to_numeric(values.ravel()).astype(float).reshape(values.shape), units)
            except (ValueError, TypeError):
                pass
            raise ValueError(
                f"{self.name!r} must hold {'dates' if self.kind == 'time' else 'numbers'}, "
                f"not values such as {values.flat[0]!r}."
            )
        numbers = values.astype(float)
        if self.is_geographic:
            numbers = self._in_degrees(numbers, units)
        return numbers if self.west is None else numbers - 360 * np.floor((numbers - self.west) / 360 + 1e-12)

    def _in_degrees(self, numbers: np.ndarray, units: str | None) -> np.ndarray:
        limit = 90.001 if self.kind == "latitude" else 720
        if (impossible := np.abs(numbers) > limit).any():
            numbers = np.where(
                impossible & (np.isin(numbers.round(2), SENTINELS) | (abs(numbers) > 1e19)), np.nan, numbers
            )
        factor = (degrees_in(units) or degrees_in(self.units) or 1.0) if self.units is not None else 1.0
        if factor <= 1:
            return factor * numbers
        if self.west is not None and (np.abs(factor * numbers) > limit).any():
            raise ValueError(f"{self.name!r} is in radians, but reaches {np.nanmax(np.abs(numbers)):g}: convert it.")
        degrees = factor * numbers
        return np.where(np.abs(np.abs(degrees) - 90) < 1e-5, degrees.round(), degrees)  # Rounding must not move a pole.
