"""How a user's coordinate becomes a column of numbers."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions import degrees_in, kind_of, metres_in
from ..dates import calendar_of, to_days
from ..formats.decoding import SENTINELS

MOST_LONGITUDE = 720.0  # in either direction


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
        if not len(distinct) or np.abs(distinct).max() > (90.001 if kind == "latitude" else MOST_LONGITUDE):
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

    def named(self, name: str) -> "Axis":
        return dataclasses.replace(self, name=name)

    @property
    def is_geographic(self) -> bool:
        return self.kind in ("longitude", "latitude")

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
            cells = pd.Series(values.ravel(), dtype=object)
            is_wrong = cells.notna() & (pd.to_numeric(cells, errors="coerce").isna() | (self.kind == "time"))
            raise ValueError(
                f"{self.name!r} must hold {'dates' if self.kind == 'time' else 'numbers'}, "
                f"not values such as {values.flat[is_wrong.argmax()]!r}."
            )
        numbers = values.astype(float)
        if self.is_geographic:
            numbers = self._in_degrees(numbers, units)
        elif (theirs := metres_in(units)) and (ours := metres_in(self.units)):
            numbers = numbers * (theirs / ours)
        return numbers if self.west is None else numbers - 360 * np.floor((numbers - self.west) / 360 + 1e-12)

    def _in_degrees(self, numbers: np.ndarray, units: str | None) -> np.ndarray:
        limit = 90.001 if self.kind == "latitude" else MOST_LONGITUDE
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


def unbroken(dataset: xr.Dataset) -> xr.Dataset:
    """With any dimension of longitudes that the seam of its convention cuts in two made one even run again."""
    for dim in [dim for dim in dataset.dims if dim in dataset.coords and dataset[dim].dtype.kind in "fiu"]:
        variable = dataset[dim].variable
        axis = Axis.of(str(dim), variable.values, variable.attrs)
        if (
            axis.kind != "longitude"
            or degrees_in(variable.attrs.get("units", "deg")) != 1
            or np.ptp(variable.values) >= 360
        ):
            continue
        if np.ptp(joined := axis.encode(variable.values)) < np.ptp(variable.values) - 1:
            attributes = {
                key: value for key, value in variable.attrs.items() if "range" not in key and "valid" not in key
            }
            dataset = dataset.assign_coords(
                {dim: (dim, joined.astype(np.result_type(variable.dtype, "i2")), attributes)}
            )
            dataset = dataset.sortby(dim)
    return dataset
