"""Zarr, GRIB and GeoTIFF, each as groups of variables like those of a NetCDF file."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..support.extras import import_extra
from ..support.memory import require_memory


def open_zarr(path: Path) -> dict[str, xr.Dataset]:
    import_extra("zarr", "zarr")
    plain: dict[str, Any] = dict.fromkeys(["mask_and_scale", "decode_times", "decode_timedelta", "consolidated"], False)
    try:
        return xr.open_groups(path, engine="zarr", chunks=None, **plain)
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is a folder, but no Zarr store with named dimensions ({error}).") from None


def open_grib(path: Path) -> dict[str, xr.Dataset]:
    """A group for each set of messages that share their dimensions."""
    cfgrib, eccodes = import_extra("cfgrib", "grib"), import_extra("eccodes", "grib")
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about xarray's defaults
            parts = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": "", "errors": "raise"})
    except (eccodes.CodesInternalError, EOFError, KeyError) as error:
        raise ValueError(f"{path} is not a readable GRIB file ({error}): it may be truncated.") from None
    return {"/": parts[0]} if len(parts) == 1 else {f"/part{k}": part for k, part in enumerate(parts, 1)}


def open_geotiff(path: Path) -> dict[str, xr.Dataset]:
    """``band_data`` over ``band``, ``y`` and ``x``, and a variable for each band that has a name."""
    rasterio = import_extra("rasterio", "geotiff")
    try:
        with (
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            rasterio.open(path) as source,
        ):
            size = source.count * source.height * source.width
            require_memory(24 * size, torch.device("cpu"), f"{path}, with {size:,} values,", "Crop or coarsen it.")
            scales, offsets = (np.array(own)[:, None, None] for own in (source.scales, source.offsets))
            values = source.read(masked=True).astype(float).filled(np.nan) * scales + offsets
            coords, names, units = _pixel_centers(source), source.descriptions, source.units
    except rasterio.errors.RasterioError as error:
        raise ValueError(
            f"{path} is not a readable GeoTIFF ({error.__cause__ or error}): it may be truncated."
        ) from None
    attributes = [{"units": unit} if unit else {} for unit in units]
    variables: dict[str, Any] = {"band_data": (("band", "y", "x"), values, attributes[0] if len({*units}) == 1 else {})}
    for name, band, own in zip(names, values, attributes, strict=True):
        if name and names.count(name) == 1 and name not in [*coords, "band"]:
            variables[name] = ("y", "x"), band, own
    return {"/": xr.Dataset(variables, coords | {"band": np.arange(1, len(values) + 1)})}


def _pixel_centers(source: Any) -> dict[str, Any]:
    transform, crs = source.transform, source.crs
    if crs is None and transform.is_identity:
        return {}
    columns, rows = np.arange(source.width) + 0.5, np.arange(source.height) + 0.5
    names: tuple[str, ...]
    dims: list[tuple[str, ...]]
    if transform.b or transform.d:  # a rotated grid
        names, dims, places = ("easting", "northing"), [("y", "x")] * 2, transform * tuple(np.meshgrid(columns, rows))
    else:
        names, dims = ("x", "y"), [("x",), ("y",)]
        places = transform.c + transform.a * columns, transform.f + transform.e * rows
    if crs is not None and crs.is_geographic:
        units = [{"units": "degrees_east"}, {"units": "degrees_north"}]
        names = (*names, "lon", "lat") if names[0] == "x" else ("lon", "lat")
    else:
        length = {"units": crs.linear_units} if crs is not None else {}
        units = [{"standard_name": f"projection_{axis}_coordinate"} | length for axis in "xy"]
    return {name: (dims[k % 2], places[k % 2], units[k % 2]) for k, name in enumerate(names)}
