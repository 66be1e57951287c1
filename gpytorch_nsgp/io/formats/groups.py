"""From the groups of a file, as stored, to one dataset."""

import warnings
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import xarray as xr

from ...support.errors import warn_left_out
from ..names import normalize
from . import cells
from .decoding import RANGE_ATTRIBUTES, Packing, as_numbers, decoded, strays
from .reading import Reading


def as_dataset(groups: dict[str, xr.Dataset], reading: Reading) -> xr.Dataset:
    """Values are loaded when they are used."""
    dataset = _flattened(groups, reading.landmarks).copy()
    missing, wanted = as_numbers(reading.missing), set(map(normalize, reading.coordinates or []))
    places = [name for name in dataset.variables if name in dataset.coords or normalize(name) in wanted]
    for name, variable in dataset.variables.items():
        if not reading.valid_range:
            variable.attrs = {key: attr for key, attr in variable.attrs.items() if key not in RANGE_ATTRIBUTES}
        if variable.dtype.kind in "fiu":
            _declare_missing(variable, missing[:0] if name in places else missing)
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):  # of several fills, or cftime
        dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
        for name in places if len(missing) else []:
            if name not in dataset.dims and dataset[name].dtype.kind in "fiu":
                dataset[name] = dataset[name].where(~strays(dataset[name].to_numpy(), missing))
        return _with_dates(dataset, places, reading.date_format)


def _declare_missing(variable: xr.Variable, named: np.ndarray) -> None:
    """xarray compares ``missing_value`` with the stored numbers, so it has to be of their type."""
    packing, declared = Packing(variable), np.ravel(variable.attrs.pop("missing_value", []))
    numbers = packing.as_stored(declared)
    if packing.is_integer and declared.dtype.kind == "f":  # It may be in the values' units.
        named, numbers = np.concatenate([named, numbers]), numbers[:0]
    with np.errstate(over="ignore"):
        stored = numbers.astype(np.int64 if packing.is_integer else float).astype(packing.dtype)
    markers = np.concatenate([packing.markers(named), stored])
    if len(markers):
        markers = np.unique(markers.astype(packing.dtype))
        variable.attrs["missing_value"] = markers.view(f"u{markers.itemsize}") if packing.is_unsigned else markers
        if len(markers) == 1:
            variable.attrs["missing_value"] = variable.attrs["missing_value"][0]


def _flattened(groups: dict[str, xr.Dataset], columns: Sequence[str]) -> xr.Dataset:
    """A variable in a group is named by its path, and by its own name too if no nearer group has taken that."""
    if len(groups) == 1 and not any(name.startswith("/") for name in columns):
        return next(iter(groups.values()))
    home, flat = _home(groups, columns), xr.Dataset(attrs=groups["/"].attrs if "/" in groups else {})

    def distance(path: str) -> tuple[int, int]:
        group_path = PurePosixPath(path)
        return 0 if home.is_relative_to(group_path) else 1 if group_path.is_relative_to(home) else 2, abs(
            len(group_path.parts) - len(home.parts)
        )

    for path in sorted(groups, key=distance):
        group, prefix = groups[path], f"{path}/".lstrip("/")
        clashes = [dim for dim in group.sizes if dim in flat.sizes and not _is_same_dimension(dim, group, flat)]
        for name, variable in group.rename({dim: f"{prefix}{dim}" for dim in clashes}).variables.items():
            full = str(name) if str(name).startswith(prefix) else f"{prefix}{name}"
            for alias in dict.fromkeys([name, full, *[f"/{full}"] * (f"/{full}" in columns)]):
                if alias not in flat.variables and not (alias in flat.sizes and variable.dims != (alias,)):
                    plain = variable.to_base_variable()
                    plain.encoding = plain.encoding | {"path": full}
                    flat = (
                        flat.assign_coords({alias: plain})
                        if name in group.coords and alias == name
                        else flat.assign({alias: plain})
                    )
    return flat


def _home(groups: dict[str, xr.Dataset], columns: Sequence[str]) -> PurePosixPath:
    """The group of the first of the wanted variables."""
    if not columns:
        return PurePosixPath("/")
    wanted = PurePosixPath("/", columns[0])
    homes = [path for path, group in groups.items() if normalize(wanted.name) in map(normalize, group.variables)]
    if "/" in columns[0] or "/" in homes:
        return PurePosixPath(next((path for path in homes if normalize(path) == normalize(wanted.parent)), "/"))
    if len(homes) > 1:
        paths = ", ".join(repr(f"{path[1:]}/{wanted.name}") for path in homes)
        raise ValueError(f"Several groups have {wanted.name!r}: name one of {paths}.")
    return PurePosixPath(*homes or "/")


def _is_same_dimension(dim: object, group: xr.Dataset, other: xr.Dataset) -> bool:
    both_labelled = dim in group.variables and dim in other.variables
    return group.sizes[dim] == other.sizes[dim] and not (
        both_labelled and not group.variables[dim].equals(other.variables[dim])
    )


def _as_dates(numbers: xr.Dataset) -> xr.Variable:
    """cftime has no missing date, and would give the epoch in its place."""
    is_missing = numbers["time_"].isnull()
    dates = xr.decode_cf(numbers.fillna(numbers.min().fillna(0)) if is_missing.any() else numbers)["time_"].variable
    blank = np.array("NaT" if dates.dtype.kind == "M" else None, dates.dtype)
    return dates.copy(data=np.where(is_missing, blank, dates.values))


def _with_dates(dataset: xr.Dataset, places: list, date_format: str | None) -> xr.Dataset:
    """One variable at a time, so that an axis that cannot be decoded stays as numbers and spoils no other."""
    for name in list(dataset.variables):
        if " since " in str(dataset[name].attrs.get("units", "")):
            try:
                numbers = xr.Dataset({"time_": decoded(dataset[name], is_coordinate=True).variable.to_base_variable()})
                dates = _as_dates(numbers)
            except (ValueError, OverflowError, TypeError):
                continue
            dataset = dataset.assign({name: dates})
            if name in dataset.dims and (lost := pd.isna(dates.values)).any():
                warn_left_out(lost.sum(), "step", f"of {name!r}, where the date is missing.")
                dataset = dataset.isel({name: ~lost})
    if date_format is None:
        return dataset
    texts = {
        name: cells.as_text(pd.Series(dataset[name].to_numpy(), name=name))
        for name in places
        if dataset[name].ndim == 1 and dataset[name].dtype.kind in "fiuUS"
    }
    dated = cells.written_as(texts, date_format)
    if not dated:
        raise ValueError(f"No coordinate holds dates in the format {date_format!r}: drop date_format (--date-format).")
    return dataset.assign(
        {name: (dataset[name].dims, cells.to_dates(texts[name], date_format).to_numpy()) for name in dated}
    )
