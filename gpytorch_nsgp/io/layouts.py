"""Where a user's points are, so that results can go back in the same form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .axes import Axis, as_array, from_plain, to_plain
from .names import find

Leading = tuple[str, np.ndarray] | None  # the name and labels of a dimension in front of the points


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
            columns = {name: ("row_", as_array(frame[find(name, frame.columns, "column")])) for name in names}
            return cls(xr.Dataset(coords=columns), names, ["row_"])
        if isinstance(source, dict):
            source = xr.Dataset(coords={name: np.atleast_1d(values) for name, values in source.items()})
        available = dict.fromkeys([*source.coords, *source.dims, *getattr(source, "data_vars", [])])
        found = {name: source[find(name, available, "coordinate")].variable for name in names}
        used = [dim for variable in found.values() for dim in variable.dims]
        dims = [
            dim
            for dim in dict.fromkeys([*(source.dims if isinstance(source, xr.DataArray) else []), *used])
            if dim in used
        ]
        labels = {dim: source[dim].variable for dim in dims if dim in source.coords}
        variables = {name: (v.dims, v.to_numpy(), _simple(v.attrs)) for name, v in (labels | found).items()}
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
                xr.Variable(variable.dims, axis.encode(variable.to_numpy())).set_dims(sizes).to_numpy().ravel()
            )
        return np.stack(columns, 1)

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


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels can serve as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.assign(**{str(name): frame.index.get_level_values(name) for name in levels}) if levels else frame


def name_of_row(frame: pd.DataFrame, position: Any) -> str:
    """For messages. A table that was read from a file knows its lines."""
    return f"{'Line' if frame.index.name == 'line' else 'Row'} {frame.index[position]}"


def _simple(attributes: dict[Any, Any]) -> dict[str, str]:
    return {
        key: str(attributes[key]) for key in ("units", "standard_name", "long_name", "calendar") if key in attributes
    }
