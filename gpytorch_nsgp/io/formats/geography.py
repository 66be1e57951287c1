"""The coordinates of a file, completed from its coordinate system."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...support.errors import warn_of_data
from .. import systems
from ..conventions import role_of
from ..systems import WGS84, System
from .reading import Reading


def with_stated_system(data: Any, path: Path, reading: Reading) -> Any:
    """That of the options, if the file has none."""
    if reading.crs is None:
        return data
    stated, declared = systems.as_crs(reading.crs), systems.system_of(data)
    if declared is not None and declared.crs is not None:
        if not systems.are_same(declared.crs, stated):
            raise ValueError(
                f"{path} says that it is in {declared.crs.name}, not {stated.name}: leave out crs (--crs)."
            )
        return data
    if isinstance(data, pd.DataFrame):
        data.attrs["crs"] = stated.to_wkt()
        return data
    return data.drop_vars([] if declared is None else [declared.name]).assign_coords(System.of(stated).variable)


def georeferenced(dataset: xr.Dataset, path: Path, reading: Reading) -> xr.Dataset:
    """A raster in other angles than plain degrees, as in grads or about a rotated pole, gets those as well."""
    dataset = systems.with_mappings_as_coordinates(dataset)
    if (system := systems.system_of(dataset)) is None or (crs := system.crs) is None:
        return dataset
    for name, coordinate in dataset.coords.variables.items():
        coordinate.attrs = systems.described(name, coordinate.attrs, crs) if coordinate.ndim else coordinate.attrs
    has_longitudes = any(
        role_of(name, variable.attrs) == "longitude" for name, variable in dataset.variables.items() if variable.ndim
    )
    pairs = [pair for pair in (("x", "y"), ("easting", "northing")) if {*pair} <= {*dataset.coords}]
    if not crs.is_geographic or systems.is_plain(crs) or has_longitudes or not pairs:
        return dataset
    x, y = (dataset[name].variable for name in pairs[0])
    reading.check_cells(path, math.prod((dict(x.sizes) | dict(y.sizes)).values()))
    return dataset.assign_coords(systems.geographic_coordinates(x, y, crs))


def with_points(table: pd.DataFrame, places: np.ndarray, crs: Any, path: Path) -> pd.DataFrame:
    """With columns for the points' geometry: ``lon`` and ``lat``, or ``x`` and ``y``, and any ``z``.

    Args:
        places: ``n × 2`` or ``n × 3``, with NaN for a row that has no point.
    """
    crs, places = None if crs is None else systems.as_crs(crs), places.T.copy()
    if crs is not None and crs.is_geographic and not systems.is_plain(crs):
        places[:2], crs = systems.transformed(places[0], places[1], crs, WGS84), WGS84
    names = ["lon", "lat", "z"] if systems.is_plain(crs) else ["x", "y", "z"]
    columns = {
        name: column for name, column in zip(names, places, strict=False) if name != "z" or np.nan_to_num(column).any()
    }
    for name in [name for name in table if name.lower() in columns]:
        given = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if np.allclose(given, columns[name.lower()], 1e-6, 0, equal_nan=True):
            table = table.drop(columns=name)
        else:
            warn_of_data(f"The column {name!r} of {path} differs from its geometry, and is named '{name}_column'.")
            table = table.rename(columns={name: f"{name}_column"})
    table = pd.concat([pd.DataFrame(columns, table.index), table], axis=1)
    table.attrs = {"crs": crs and crs.to_wkt(), "located": names[:2]}
    return table
