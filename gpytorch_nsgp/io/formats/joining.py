"""Several files as one: tables one below the other, and grids along time."""

import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..dates import calendar_of
from ..names import is_time_name, normalize
from ..systems import are_same, crs_of, system_of
from .decoding import decoded_dataset
from .reading import Reading

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)")


def join(parts: dict[Path, Any], reading: Reading) -> xr.Dataset | pd.DataFrame:
    (first_path, first), *others = parts.items()
    if not others:
        return first
    for path, dataset in others:
        if type(dataset) is not type(first):
            raise ValueError(f"Of {first_path} and {path}, one is a table and one a grid: they cannot be joined.")
        one, other = (crs_of(system_of(each)) for each in (first, dataset))
        if one is not None and other is not None and not are_same(one, other):
            raise ValueError(f"{first_path} is in {one.name}, but {path} in {other.name}: convert one of them.")
    return _join_tables(parts) if isinstance(first, pd.DataFrame) else _join_grids(parts, reading)


def _join_tables(parts: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    first_path, first = next(iter(parts.items()))
    spellings, tables = {normalize(name): name for name in first}, {}
    for path, dataset in parts.items():
        table = dataset.rename(
            columns={name: spellings.get(normalize(name), name) for name in dataset if name not in first}
        )
        if absent := [name for name in first if name not in table and name not in first.attrs["others"]]:
            raise ValueError(f"{path} lacks the column {absent[0]!r} of {first_path}.")
        for name, unit in dataset.attrs["units"].items():
            _check_units(name, {first_path: first.attrs["units"].get(name, unit), path: unit})
        tables[str(path)] = table
    joined = pd.concat(tables, names=["file", first.index.name or "row"])
    merged = {name: names for each in parts.values() for name, names in each.attrs["merged"].items()}
    joined.attrs = first.attrs | {"merged": merged}
    return joined


def _check_units(name: Hashable, units: dict[Path, Any]) -> None:
    (first_path, first), *others = units.items()
    for path, unit in others:
        if unit != first:
            raise ValueError(f"{name!r} is in {first} in {first_path}, but in {unit} in {path}: convert one of them.")


def _join_grids(parts: dict[Path, xr.Dataset], reading: Reading) -> xr.Dataset:
    """Each file is decoded on its own, since each may be packed differently."""
    wanted = set(map(normalize, [*(reading.columns or []), *reading.optional]))
    if wanted:
        parts = {
            path: dataset.drop_vars([name for name in dataset.data_vars if normalize(name) not in wanted])
            for path, dataset in parts.items()
        }
    first_path, first = next(iter(parts.items()))
    for name in first.variables:
        if lacking := [path for path, dataset in parts.items() if name not in dataset.variables]:
            raise ValueError(f"{lacking[0]} lacks the variable {name!r} of {first_path}.")
        _check_units(name, {path: dataset[name].attrs.get("units") for path, dataset in parts.items()})
    along = _joining_dimension(parts)
    for name in first.coords:
        is_fixed = first[name].ndim and along not in first[name].dims
        if differing := [
            path
            for path, dataset in parts.items()
            if is_fixed and not dataset.variables[name].equals(first.variables[name])
        ]:
            raise ValueError(
                f"{name!r} differs between {first_path} and {differing[0]}: files are joined along {along!r} only."
            )
    loaded = [decoded_dataset(dataset) for dataset in parts.values()]
    if along in first.dims:
        joined = xr.concat(loaded, along, "minimal", "different", "equals", join="exact")
    else:
        dim: Any = along if along in first.coords else pd.Index([path.stem for path in parts], object, name=along)
        joined = xr.concat(loaded, dim, "all", "different", "equals", join="exact")
    if along == "file" and (dates := _dates_in_names(list(parts))) is not None and "time" not in joined.variables:
        joined = joined.assign_coords(time=("file", dates))
    if along not in joined.indexes:
        return joined
    if (repeats := joined.indexes[along].duplicated()).any():
        raise ValueError(f"The files overlap: {along!r} is {joined.indexes[along][repeats][0]} in more than one.")
    return joined if along == "file" else joined.sortby(along)


def _dates_in_names(paths: list[Path]) -> np.ndarray | None:
    """If each has one of its own, year first, as in sst_2020-03-15.tif or sst.20200315.tif."""
    found = [_DATE_IN_NAME.search(path.stem) for path in paths]
    dates = pd.to_datetime(
        ["".join(match.groups()) if match else "" for match in found], format="%Y%m%d", errors="coerce"
    )
    return dates.to_numpy() if dates.notna().all() and dates.is_unique else None


def _joining_dimension(parts: dict[Path, xr.Dataset]) -> Hashable:
    """Time, or else what differs between the files, or else the files themselves."""
    first, *others = parts.values()
    labels = [name for name in first.coords if name in first.dims or not first[name].ndim]
    differing = [
        name for name in labels if not all(dataset.variables[name].equals(first.variables[name]) for dataset in others)
    ]
    times = [name for name in labels if calendar_of(first[name].to_numpy()) or is_time_name(name)]
    counters = [dim for dim in first.dims if dim not in first.coords and is_time_name(dim)]
    apart = [
        name
        for name in differing
        if not first[name].ndim or not any(first[name].isin(dataset[name]).any() for dataset in others)
    ]
    return [*(name for name in times if name in differing), *counters, *apart[: not times], *times, "file"][0]
