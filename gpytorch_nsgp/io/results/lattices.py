"""Regular grids to predict on."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import systems
from ..conventions import kind_of
from ..coordinates.axes import Axis
from ..coordinates.selection import date_range
from ..dates import from_plain, to_days
from ..names import find
from .labels import Labels

_DEFAULT_COUNT = 100


def regular_grid(model: Labels, words: Sequence[str], most: int, covariates: Sequence[str]) -> xr.Dataset:
    """Each word is a number of points, ``NAME=START:STOP:STEP`` or ``NAME=VALUE``. The rest span the data.

    Args:
        most: Of its points.
        covariates: Of the mean, if the results would need them.
    """
    if needed := [*model.names[model.arrays.options.num_dims :], *covariates]:
        raise ValueError(
            f"A grid has no values of {', '.join(map(repr, needed))}: pass a file of points that has them."
        )
    pairs = [word.rpartition("=") for word in words]
    given = {find(name, model.names, "coordinate"): text for name, sign, text in pairs if sign}
    counts, free = [text for _, sign, text in pairs if not sign], [name for name in model.names if name not in given]
    if len(counts) not in (0, 1, len(free)) or not all(count.isdigit() and int(count) > 1 for count in counts):
        raise ValueError(f"--grid takes a number of points above 1, one for each of {free}, or NAME=START:STOP:STEP.")
    sizes, axes, total = dict(zip(free, map(int, counts * len(free)), strict=False)), dict[str, Any](), 1
    for axis, column in zip(model.axes, model.arrays.domain.cpu().numpy().T, strict=True):
        if axis.name in given:
            numbers = _stepped(axis, given[axis.name], most)
        elif axis.kind == "time" and axis.name not in sizes and len(distinct := np.unique(column)) <= _DEFAULT_COUNT:
            numbers = distinct
        else:
            numbers = np.linspace(column.min(), column.max(), min(most + 1, sizes.get(axis.name, _DEFAULT_COUNT)))
        if (total := total * len(numbers)) > most:
            raise ValueError(f"That grid has over {most:,} points, which is the limit for this model: coarsen it.")
        attributes = model.layout.coordinates[axis.name].attrs | (
            {"units": axis.encoded_units} if axis.encoded_units else {}
        )
        axes[axis.name] = (
            (axis.name, _dates(axis, numbers)) if axis.kind == "time" else (axis.name, numbers, attributes)
        )
    return _georeferenced(xr.Dataset(coords=axes), model)


def _georeferenced(grid: xr.Dataset, model: Labels) -> xr.Dataset:
    """In the system of the fit's coordinates, and with longitudes and latitudes beside those if the data had them."""
    layout = model.layout
    for name, direction in layout.directions.items():
        grid[name].attrs |= {"axis": direction} if direction else {}
    if layout.system is None or layout.crs is None or layout.crs is not layout.system.crs:
        return grid
    others = {
        kind_of(name, coordinate.attrs): name
        for name, coordinate in layout.coordinates.coords.items()
        if coordinate.ndim > 1
    }
    if not systems.is_plain(layout.crs) and {"longitude", "latitude"} <= others.keys():
        x, y = (grid[name].variable for name in layout.pair)
        grid = grid.assign_coords(
            systems.geographic_coordinates(x, y, layout.crs, (others["longitude"], others["latitude"]))
        )
    return grid.assign_coords(layout.system.variable)


def _stepped(axis: Axis, text: str, most: int) -> np.ndarray:
    try:
        if axis.kind == "time":
            # Dates have colons of their own, but only a year has four digits after one.
            stepped = re.fullmatch(r"(.+:\d{4}.*):([\d.]+)", text)
            ends = [_day(axis, parts) for parts in date_range(axis.name, stepped[1] if stepped else text)]
            numbers = [*ends, float(stepped[2]) if stepped else 1.0]
        else:
            numbers = [float(piece) for piece in text.split(":")]
        start, stop, step = numbers if len(numbers) > 1 else (numbers[0], numbers[0], 1.0)
        count = int(np.floor((stop - start) / step + 1e-6)) + 1
    except (ValueError, TypeError, ZeroDivisionError, OverflowError):
        count = 0
    if count < 1:
        raise ValueError(
            f"--grid takes {axis.name}=START:STOP:STEP or one value, with dates' steps in days, not {text!r}."
        )
    return (start + step * np.arange(min(count, most + 1))).round(12 - int(np.floor(np.log10(abs(step)))))


def _day(axis: Axis, parts: tuple[int, ...]) -> float:
    whole = *parts, *(1, 1, 1)[len(parts) :]
    date: Any = _dates(axis, np.zeros(1))[0]
    if isinstance(date, np.datetime64):
        return float(to_days(np.array([datetime.datetime(*whole)], "datetime64[s]"))[0])  # type: ignore[arg-type]
    return float(to_days(np.array([type(date)(*whole)]))[0])


def as_given(axis: Axis, numbers: np.ndarray) -> np.ndarray:
    """With dates in the place of days."""
    return _dates(axis, numbers) if axis.kind == "time" else numbers


def _dates(axis: Axis, days: np.ndarray) -> np.ndarray:
    if axis.calendar == "proleptic_gregorian":
        return pd.to_datetime((days * 86400).round(), unit="s").to_numpy()
    return from_plain(days, axis.calendar)
