"""How a user's coordinate becomes a column of numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..checks import import_extra
from .names import normalize

_EPOCH = "days since 1970-01-01"
_GEOGRAPHIC = {
    "longitude": {"lon", "long", "longitude", "nav lon", "xlong", "degrees east", "degree east", "degrees e"},
    "latitude": {"lat", "latitude", "nav lat", "xlat", "degrees north", "degree north", "degrees n"},
}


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


@dataclass(frozen=True)
class Axis:
    """Dates become days since 1970 in their own calendar. Longitudes are moved into one unbroken range."""

    name: str
    kind: str = "number"  # or "longitude", "latitude", "time"
    calendar: str | None = None
    west: float | None = None  # where the range of longitudes begins

    @classmethod
    def of(cls, name: str, values: np.ndarray, attributes: dict[Any, Any]) -> "Axis":
        if calendar := calendar_of(values):
            return cls(name, "time", calendar)
        words = {normalize(word) for word in (name, attributes.get("units"), attributes.get("standard_name"))}
        kind = next((kind for kind, known in _GEOGRAPHIC.items() if words & known), "number")
        numbers = cls(name).encode(values)
        distinct = np.unique(numbers[np.isfinite(numbers)])
        if not len(distinct) or np.abs(distinct).max() > (90.001 if kind == "latitude" else 720):
            return cls(name)
        if kind != "longitude":
            return cls(name, kind)
        # A region that straddles the seam of its convention has its widest gap inside.
        gaps, outer = np.diff(distinct), 360 - np.ptp(distinct)
        if len(gaps) and gaps.max() > 1.5 * max(outer, np.median(gaps)):
            return cls(name, kind, west=float(distinct[gaps.argmax()] + gaps.max() / 2 - 360 * (distinct[0] >= 0)))
        return cls(name, kind, west=float(distinct[0] - max(outer, 0) / 2))

    def encode(self, values: np.ndarray) -> np.ndarray:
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
                    return self.encode(pd.to_numeric(values.ravel()).astype(float).reshape(values.shape))
            except (ValueError, TypeError):
                pass
            raise ValueError(
                f"{self.name!r} must hold {'dates' if self.kind == 'time' else 'numbers'}, "
                f"not values such as {values.flat[0]!r}."
            )
        numbers = values.astype(float)
        return numbers if self.west is None else numbers - 360 * np.floor((numbers - self.west) / 360 + 1e-12)
