"""Coordinate reference systems, as CF's grid mappings state them and pyproj understands them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from pyproj import CRS

from ..support.errors import warn_of_data
from .conventions import degrees_in, direction_of, is_index, kind_of, metres_in
from .names import normalize

WGS84 = CRS.from_epsg(4326)  # for longitudes and latitudes that state nothing else
_MICRORADIANS = "microradian", "microradians", "microrad", "urad"
_FARTHEST_ORIGIN = 7e7  # metres: a Gauss–Krüger easting begins with its zone, of which there are 60
_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


@dataclass(frozen=True)
class System:
    """A grid mapping: the name of its variable, and its attributes."""

    name: str
    attributes: dict[str, Any]

    @classmethod
    def of(cls, crs: Any) -> "System":
        return cls("spatial_ref", _plain(as_crs(crs).to_cf()))

    @functools.cached_property
    def crs(self) -> CRS | None:
        try:
            return CRS.from_cf(self.attributes)
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
            warn_of_data(f"The grid mapping {self.name!r} is kept, but cannot serve to convert points ({error}).")
            return None

    @property
    def variable(self) -> dict[str, xr.Variable]:
        return {self.name: xr.Variable((), np.int32(0), self.attributes)}


def crs_of(system: System | None) -> CRS | None:
    return None if system is None else system.crs


def as_crs(crs: Any) -> CRS:
    try:
        return CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{str(crs)[:80]!r} is no known coordinate system: give one such as EPSG:32632.") from None


def _plain(attributes: dict[Any, Any]) -> dict[str, Any]:
    """As JSON holds them. GDAL's transform is of the whole file, and would misplace a part or another grid."""
    stale = "GeoTransform", "_FillValue", "missing_value", "coordinates"
    return {str(key): np.asarray(attribute).tolist() for key, attribute in attributes.items() if key not in stale}


def _mappings(source: xr.Dataset | xr.DataArray) -> dict[Any, xr.Variable]:
    variables = source.variables if isinstance(source, xr.Dataset) else source.coords.variables
    return {
        name: variable for name, variable in variables.items() if variable.size == 1 and _MARKS & variable.attrs.keys()
    }


def system_of(source: Any) -> System | None:
    """That which the values name, or else the only one."""
    if isinstance(source, pd.DataFrame):
        return System.of(source.attrs["crs"]) if source.attrs.get("crs") else None
    mappings, arrays = _mappings(source), source.data_vars.values() if isinstance(source, xr.Dataset) else [source]
    named = [str((array.attrs | array.encoding).get("grid_mapping")).partition(":")[0].strip() for array in arrays]
    name = next((name for name in [*named, *([*mappings] * (len(mappings) == 1))] if name in mappings), None)
    return None if name is None else _with_false_origin(System(name, _plain(mappings[name].attrs)), source)


def _with_false_origin(system: System, source: xr.Dataset | xr.DataArray) -> System:
    """By CF the false easting and northing are in the units of x and y, where pyproj takes metres."""
    attributes, coords = system.attributes, source.coords.variables
    origin = {key: attributes[key] for key in ("false_easting", "false_northing") if attributes.get(key)}
    axes = [
        coordinate
        for name, coordinate in coords.items()
        if direction_of(name, coordinate.attrs) == "X" and kind_of(name, coordinate.attrs) == "number"
    ]
    if not origin or not axes or {"crs_wkt", "spatial_ref"} & attributes.keys() or system.crs is None:
        return system
    factor = scale_into(system.crs, axes[0].attrs.get("units"))
    in_metres = {key: factor * float(np.ravel(offset)[0]) for key, offset in origin.items()}
    if factor == 1 or max(map(abs, in_metres.values())) > _FARTHEST_ORIGIN:  # Some writers give metres regardless.
        return system
    return System(system.name, attributes | {"crs_wkt": CRS.from_cf(attributes | in_metres).to_wkt()})


def with_mappings_as_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """So that each variable takes its own along."""
    return dataset.assign_coords({name: mapping.squeeze() for name, mapping in _mappings(dataset).items()})


def _horizontal(crs: CRS) -> CRS:
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return (crs.source_crs or crs) if crs.is_bound else crs


def is_plain(crs: CRS | None) -> bool:
    """Whether it is in degrees east of Greenwich and north of the equator."""
    if crs is None or not (crs := _horizontal(crs)).is_geographic or crs.is_derived:
        return False
    is_from_greenwich = crs.prime_meridian is None or crs.prime_meridian.longitude == 0
    return is_from_greenwich and bool(np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180))


def axis_attributes(crs: CRS, direction: str) -> dict[str, str]:
    """Of its X or Y."""
    kind, units = "longitude" if direction == "X" else "latitude", _horizontal(crs).axis_info[0].unit_name
    if is_plain(crs):
        return {"axis": direction, "standard_name": kind, "units": f"degrees_{'east' if direction == 'X' else 'north'}"}
    name = f"grid_{kind}" if crs.is_geographic else f"projection_{direction.lower()}_coordinate"
    units = "degrees" if units.lower() == "degree" else units.replace(" ", "_")
    return {"axis": direction, "standard_name": name, "units": units}


def described(name: Any, attributes: dict[Any, Any], crs: CRS | None) -> dict[Any, Any]:
    """With what the system says of a coordinate that is its X or Y."""
    direction = direction_of(name, attributes)
    if crs is None or direction not in ("X", "Y") or is_index(attributes):
        return attributes
    if kind_of(name, attributes) == "number":
        return axis_attributes(crs, direction) | attributes
    # Some writers label the x of any geographic system as degrees east, even in grads or about a rotated pole.
    is_mislabelled = crs.is_geographic and not is_plain(crs) and str(name).lower() in ("x", "y")
    return axis_attributes(crs, direction) if is_mislabelled else attributes


def scale_into(crs: CRS, units: object) -> float:
    """What takes coordinates in these units, such as kilometres, to those of the system."""
    crs, degrees = _horizontal(crs), 180e-6 / np.pi if normalize(units) in _MICRORADIANS else degrees_in(units)
    if crs.is_geographic:
        size = degrees and np.radians(degrees)
    elif degrees and crs.coordinate_operation and "Geostationary" in crs.coordinate_operation.method_name:
        size = np.radians(degrees) * crs.to_cf()["perspective_point_height"]  # x and y are the angles of a scan.
    else:
        size = metres_in(units) if crs.is_projected else None
    return 1.0 if size is None else float(np.round(size / crs.axis_info[0].unit_conversion_factor, 14))


def are_same(one: CRS, other: CRS) -> bool:
    return _horizontal(one).equals(_horizontal(other), ignore_axis_order=True)


def transformed(x: np.ndarray, y: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """The new x stacked on the new y, with NaN where a point has no place in the target."""
    try:
        result = np.stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y))
    except pyproj.exceptions.ProjError as error:
        raise ValueError(f"Points cannot be converted from {source.name} to {target.name} ({error}).") from None
    return np.where(np.isfinite(result), result, np.nan)


def geographic_coordinates(x: xr.Variable, y: xr.Variable, crs: CRS, names: Any = ("lon", "lat")) -> dict[str, Any]:
    """The longitude and latitude of each cell."""
    sizes = dict(y.sizes) | dict(x.sizes)
    places = (
        axis.to_base_variable().set_dims(sizes).values * scale_into(crs, axis.attrs.get("units")) for axis in (x, y)
    )
    return {
        name: xr.Variable(list(sizes), values, {k: v for k, v in axis_attributes(WGS84, axis).items() if k != "axis"})
        for name, values, axis in zip(names, transformed(next(places), next(places), crs, WGS84), "XY", strict=True)
    }
