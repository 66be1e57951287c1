"""Where a user's points are, so that results can go back in the same form."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .axes import Axis, as_array, from_plain, to_plain
from .decoding import decoded
from .names import find

Leading = tuple[str, np.ndarray] | None  # the name and labels of a dimension in front of the points
INDEX = {"units": "1", "long_name": "index"}  # the attributes of a dimension that has no coordinate


class Layout:
    """Named coordinates, held as an xarray dataset. A table's are all along one dimension of rows."""

    def __init__(self, coordinates: xr.Dataset, names: Sequence[str], dims: Sequence[Any]) -> None:
        self.coordinates, self.names, self.dims = coordinates, list(names), list(dims)
        self.is_table = self.dims == ["row_"]

    @classmethod
    def of(cls, source: Any, names: Sequence[str]) -> "Layout":
        """The coordinates ``names`` of a table, a grid, or a mapping from each name to an axis of a grid."""
        if isinstance(source, pd.DataFrame):
            frame = with_index_columns(source)
            own = {name: find(name, frame.columns, "column") for name in names}
            columns = {name: ("row_", as_array(frame[key]), column_attributes(frame, key)) for name, key in own.items()}
            return cls(xr.Dataset(coords=columns), names, ["row_"])
        if isinstance(source, dict):
            source = xr.Dataset(coords={name: np.atleast_1d(values) for name, values in source.items()})
        available = dict.fromkeys([*source.coords, *source.dims, *getattr(source, "data_vars", [])])
        found = _without_repetition({name: _coordinate(source, find(name, available, "coordinate")) for name in names})
        used = [dim for variable in found.values() for dim in variable.dims]
        dims = [
            dim
            for dim in dict.fromkeys([*(source.dims if isinstance(source, xr.DataArray) else []), *used])
            if dim in used
        ]
        labels = {dim: source[dim].variable for dim in dims if dim in source.coords}
        variables = {name: (v.dims, v.to_numpy(), descriptive(v.attrs)) for name, v in (labels | found).items()}
        return cls(xr.Dataset(coords=variables), names, dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.coordinates.sizes[dim] for dim in self.dims)

    def axes(self) -> list[Axis]:
        return [Axis.of(name, self.coordinates[name].to_numpy(), self.coordinates[name].attrs) for name in self.names]

    def points(self, axes: Sequence[Axis]) -> np.ndarray:
        """``n × d``, in the order of the flattened layout."""
        sizes, columns = dict(zip(self.dims, self.shape, strict=True)), []
        for axis in axes:
            variable = self.coordinates[axis.name].variable
            columns.append(
                xr.Variable(variable.dims, axis.encode(variable.to_numpy(), variable.attrs.get("units")))
                .set_dims(sizes)
                .to_numpy()
                .ravel()
            )
        return np.stack(columns, 1)

    def assign(self, variables: dict[str, Any]) -> "Layout":
        return Layout(self.coordinates.assign_coords(variables), self.names, self.dims)

    @property
    def others(self) -> dict[str, np.ndarray]:
        """A table's further columns, such as the names of its stations."""
        names = [str(name) for name in self.coordinates.coords if self.is_table and name not in self.names]
        return {name: self.coordinates[name].to_numpy() for name in names}

    def take(self, rows: np.ndarray) -> "Layout":
        return Layout(self.coordinates.isel(row_=rows), self.names, self.dims)

    def label(self, values: np.ndarray, name: str, leading: Leading = None) -> xr.DataArray | pd.Series:
        """Values ``n``, or ``k × n`` with a leading dimension, as a DataArray or as a Series."""
        if not self.is_table:
            dims, coords = self.dims, dict[Any, Any](self.coordinates.coords.items())
            if leading is not None:
                dims, coords = [leading[0], *dims], coords | {leading[0]: leading[1]}
            return xr.DataArray(values.reshape(*values.shape[:-1], *self.shape), coords, dims, name)
        count = 1 if leading is None else len(leading[1])
        index = {} if leading is None else {leading[0]: leading[1].repeat(self.shape[0])}
        index |= {column: np.tile(self.coordinates[column].to_numpy(), count) for column in self.names}
        return pd.Series(values.ravel(), pd.MultiIndex.from_arrays(list(index.values()), names=list(index)), name=name)

    def store(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON and plain arrays, for the model file."""
        variables, arrays = [], {}
        for k, (name, variable) in enumerate(self.coordinates.variables.items()):
            arrays[str(k)], calendar = to_plain(variable.to_numpy())
            variables.append({"name": name, "dims": variable.dims, "attrs": variable.attrs, "calendar": calendar})
        return {"variables": variables, "dims": self.dims, "names": self.names}, arrays

    @classmethod
    def restore(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Layout":
        variables = {
            v["name"]: (tuple(v["dims"]), from_plain(arrays[str(k)], v["calendar"]), v["attrs"])
            for k, v in enumerate(header["variables"])
        }
        return cls(xr.Dataset(coords=variables), header["names"], header["dims"])


def _coordinate(source: xr.Dataset | xr.DataArray, name: Any) -> xr.Variable:
    variable = source[name].variable.to_base_variable()
    if name in source.dims and name not in source.coords:
        return xr.Variable(variable.dims, variable.to_numpy(), INDEX)
    if variable.dtype.kind not in "fiu":
        return variable
    array = xr.DataArray(variable, name=name)
    array.encoding = variable.encoding
    return decoded(array, is_coordinate=True).variable


def _without_repetition(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Less any dimension along which none of them changes: WRF repeats its coordinates at each time."""
    for dim in {dim for variable in variables.values() if variable.ndim > 1 for dim in variable.dims}:
        first = {name: variable.isel({dim: 0}, missing_dims="ignore") for name, variable in variables.items()}
        along = [name for name, variable in variables.items() if dim in variable.dims]
        if all(variables[name].ndim > 1 and variables[name].broadcast_equals(first[name]) for name in along):
            variables = first
    return variables


def column_attributes(frame: pd.DataFrame, name: Any) -> dict[str, str]:
    """Its units, from a row under the header or from brackets that end its name."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]$", str(name))
    known = frame.attrs.get("units")
    units = (known.get(name) if isinstance(known, dict) else None) or (bracketed and bracketed[1])
    return {"units": units} if units else {}


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels can serve as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.assign(**{str(name): frame.index.get_level_values(name) for name in levels}) if levels else frame


def name_of_row(frame: pd.DataFrame, position: Any) -> str:
    """For messages. A table that was read from a file knows its lines."""
    if frame.index.names[0] == "file" and frame.index.nlevels == 2:
        return f"{frame.index.names[1].capitalize()} {frame.index[position][1]} of {frame.index[position][0]}"
    return f"{'Line' if frame.index.name == 'line' else 'Row'} {frame.index[position]}"


def descriptive(attributes: dict[Any, Any]) -> dict[str, str]:
    return {
        key: str(attributes[key]) for key in ("units", "standard_name", "long_name", "calendar") if key in attributes
    }
