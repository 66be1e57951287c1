"""Where a user's points are, so that results can go back in the same form."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from .. import systems
from ..conventions import INDEX, descriptive, direction_of, kind_of, role_of
from ..dates import calendar_of, from_plain, to_plain
from ..formats.decoding import decoded
from ..frames import as_array, column_attributes, with_index_columns
from ..names import find, is_time_name
from ..systems import System
from .axes import Axis

Leading = tuple[str, np.ndarray] | None  # the name and labels of a dimension in front of the points


@dataclass
class Layout:
    """Named coordinates, held as an xarray dataset. A table's are all along one dimension of rows.

    Attributes:
        names: The coordinates that a model reads. A grid may have auxiliary ones too.
        system: The coordinate system that the source stated.
        source_dims: All the dimensions that the source's values had, in their order, with their attributes.
    """

    coordinates: xr.Dataset
    names: list[str]
    dims: list[Any]
    system: System | None = None
    source_dims: dict[str, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Any, names: Sequence[str]) -> "Layout":
        """The coordinates ``names`` of a table, a grid, or a mapping from each name to an axis of a grid."""
        if isinstance(source, pd.DataFrame):
            return cls._of_table(with_index_columns(source), list(names))
        if not isinstance(source, Mapping) or isinstance(source, xr.Dataset):
            return cls._of_grid(source, list(names))
        axes = xr.Dataset(coords={name: np.atleast_1d(values) for name, values in source.items()})
        return cls._of_grid(axes, list(names), list(source))

    @classmethod
    def _of_table(cls, frame: pd.DataFrame, names: list[str]) -> "Layout":
        keys = {name: find(name, frame.columns, "column") for name in names}
        is_of_them = {*frame.attrs.get("located", [])} <= {*keys.values()}
        system, columns = systems.system_of(frame) if is_of_them else None, {}
        for name, key in keys.items():
            attributes = systems.described(name, column_attributes(frame, key), systems.crs_of(system))
            columns[name] = "row_", as_array(frame[key]), attributes
        return cls(xr.Dataset(coords=columns), names, ["row_"], system)

    @classmethod
    def _of_grid(cls, source: xr.Dataset | xr.DataArray, names: list[str], order: Sequence[Any] = ()) -> "Layout":
        arrays = [source] if isinstance(source, xr.DataArray) else list(source.data_vars.values())
        available = dict.fromkeys([*source.coords, *source.dims, *getattr(source, "data_vars", [])])
        found = _without_repetition({name: _coordinate(source, find(name, available, "coordinate")) for name in names})
        used = dict.fromkeys(dim for variable in found.values() for dim in variable.dims)
        order = order or max((array.dims for array in arrays if {*used} <= {*array.dims}), key=len, default=())
        dims = [dim for dim in order if dim in used] or _in_cf_order(list(used), found)
        kept = {dim: source[dim].variable for dim in dims if dim in source.coords}
        for name, coordinate in source.coords.items():
            if (
                name not in kept
                and coordinate.ndim
                and {*coordinate.dims} <= {*dims}
                and role_of(name, coordinate.attrs)
            ):
                kept[name] = _coordinate(source, name)
        for name in names:
            if (key := find(name, available, "coordinate")) not in dims:
                kept.pop(key, None)
        system = systems.system_of(source)
        variables = {
            name: (
                found_variable.dims,
                found_variable.to_numpy(),
                systems.described(name, descriptive(found_variable.attrs), systems.crs_of(system)),
            )
            for name, found_variable in (kept | found).items()
        }
        source_dims = {str(dim): descriptive(source[dim].attrs) for dim in order}
        return cls(xr.Dataset(coords=variables), names, dims, system, source_dims)

    @property
    def is_table(self) -> bool:
        return self.dims == ["row_"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.coordinates.sizes[dim] for dim in self.dims)

    @property
    def directions(self) -> dict[str, str | None]:
        return directions_of({name: self.coordinates[name].variable for name in self.names})

    @property
    def pair(self) -> list[str]:
        """The names of X and Y, or none."""
        names = {direction: name for name, direction in reversed(self.directions.items())}
        return [names["X"], names["Y"]] if {"X", "Y"} <= names.keys() else []

    @property
    def crs(self) -> CRS | None:
        """That of the pair, which may be auxiliary longitudes and latitudes beside a projection."""
        attributes, stated = {name: self.coordinates[name].attrs for name in self.pair}, systems.crs_of(self.system)
        if [kind_of(*entry) for entry in attributes.items()] == ["longitude", "latitude"]:
            return stated if systems.is_plain(stated) else systems.WGS84
        is_declared = all(direction_of(*entry) and entry[1] != INDEX for entry in attributes.items())
        return stated if attributes and (is_declared or self.is_table) else None

    def axes(self) -> list[Axis]:
        return [Axis.of(name, self.coordinates[name].to_numpy(), self.coordinates[name].attrs) for name in self.names]

    def column(self, axis: Axis) -> np.ndarray:
        """In the order of the flattened layout."""
        variable = self.coordinates[axis.name].variable
        numbers = xr.Variable(variable.dims, axis.encode(variable.to_numpy(), variable.attrs.get("units")))
        return numbers.set_dims(dict(zip(self.dims, self.shape, strict=True))).to_numpy().ravel()

    def points(self, axes: Sequence[Axis]) -> np.ndarray:
        """``n × d``."""
        return np.stack([self.column(axis) for axis in axes], 1)

    def assign(self, variables: dict[str, Any]) -> "Layout":
        return dataclasses.replace(self, coordinates=self.coordinates.assign_coords(variables))

    @property
    def others(self) -> dict[str, np.ndarray]:
        """A table's further columns, such as the names of its stations."""
        names = [str(name) for name in self.coordinates.coords if self.is_table and name not in self.names]
        return {name: self.coordinates[name].to_numpy() for name in names}

    def take(self, rows: np.ndarray) -> "Layout":
        return dataclasses.replace(self, coordinates=self.coordinates.isel(row_=rows))

    def label(self, values: np.ndarray, name: str, leading: Leading = None) -> xr.DataArray | pd.Series:
        """Values ``n``, or ``k × n`` with a leading dimension, as a DataArray or as a Series."""
        if not self.is_table:
            return self.on_grid(values, name, leading)
        count = 1 if leading is None else len(leading[1])
        index = {} if leading is None else {leading[0]: leading[1].repeat(self.shape[0])}
        index |= {column: np.tile(self.coordinates[column].to_numpy(), count) for column in self.names}
        return pd.Series(values.ravel(), pd.MultiIndex.from_arrays(list(index.values()), names=list(index)), name=name)

    def on_grid(self, values: np.ndarray, name: str, leading: Leading, front: Sequence[str] = ()) -> xr.DataArray:
        """Likewise, with further dimensions in ``front``. The others are in the order that the source had."""
        dims, coords = self.dims, dict[Any, Any](self.coordinates.coords.items())
        if leading is not None:
            dims, coords[leading[0]] = [leading[0], *dims], (*leading, self.source_dims.get(leading[0]))
        coords |= {} if self.system is None else self.system.variable
        array = xr.DataArray(values.reshape(*values.shape[:-1], *self.shape), coords, [*front, *dims], name)
        array = array.transpose(..., *(dim for dim in self.source_dims if dim in dims))
        array.encoding = {} if self.system is None else {"grid_mapping": self.system.name}
        return array

    def store(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON and plain arrays, for the model file."""
        variables, arrays = [], {}
        for k, (name, variable) in enumerate(self.coordinates.variables.items()):
            arrays[str(k)], calendar = to_plain(variable.to_numpy())
            variables.append({"name": name, "dims": variable.dims, "attrs": variable.attrs, "calendar": calendar})
        header = {"variables": variables, "dims": self.dims, "names": self.names, "source_dims": self.source_dims}
        return header | {"system": self.system and dataclasses.asdict(self.system)}, arrays

    @classmethod
    def restore(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Layout":
        variables = {
            v["name"]: (tuple(v["dims"]), from_plain(arrays[str(k)], v["calendar"]), v["attrs"])
            for k, v in enumerate(header["variables"])
        }
        system = header["system"] and System(**header["system"])
        return cls(xr.Dataset(coords=variables), header["names"], header["dims"], system, header["source_dims"])


def directions_of(variables: Mapping[Any, xr.Variable]) -> dict[Any, str | None]:
    """T, Z, Y or X. If nothing names a direction on the map, the first two that are left are X and Y."""
    found = {
        name: direction_of(name, variable.attrs)
        or ("T" if calendar_of(variable.values) or is_time_name(name) else None)
        for name, variable in variables.items()
    }
    if [*found.values()].count("X") > 1 and "Y" not in found.values():  # as in x0, x1
        found = {name: None if direction == "X" else direction for name, direction in found.items()}
    free = [name for name, direction in found.items() if direction is None and "positive" not in variables[name].attrs]
    is_open = len(free) > 1 and not {"X", "Y"} & {*found.values()}
    return found | (dict(zip(free, "XY", strict=False)) if is_open else {})


def _in_cf_order(dims: list[Any], variables: dict[str, xr.Variable]) -> list[Any]:
    """Those of 2-D coordinates stay as these have them."""
    ranks = {"T": 0, "Y": 2, "X": 3}
    along = {
        variables[name].dims: ranks.get(direction or "", 1) for name, direction in directions_of(variables).items()
    }
    return sorted(dims, key=lambda dim: along.get((dim,), ranks["Y"]))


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
