"""Results as a GeoTIFF, with a band for each variable and each of its realizations, times and draws."""

import itertools
import os
import re
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...support.errors import warn_of_data
from ...support.extras import import_extra
from ...support.files import replacing
from .. import systems
from ..conventions import degrees_in, direction_of, is_index, kind_of

MOST_BANDS = 65_535  # of the format
_TOLERANCE = 0.02  # of a cell, by which a centre may miss its place in an even grid
_REMEDY = "Predict on an even grid (--grid), or write NetCDF."


class Raster(NamedTuple):
    """The even grid that some coordinates lie on, with north up."""

    dims: tuple[Any, Any]  # of its rows and its columns
    flips: dict[Any, slice]
    transform: Any
    crs: Any

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Raster":
        rasterio, system = import_extra("rasterio", "geotiff"), systems.system_of(dataset)
        crs = systems.crs_of(system)
        if crs is None and any(
            kind_of(name, coordinate.attrs) == "longitude"
            for name, coordinate in dataset.coords.items()
            if coordinate.ndim
        ):
            crs = systems.WGS84
        x, y = (_coordinate(dataset, direction, crs) for direction in "XY")
        dims = tuple(dict.fromkeys([*y.dims, *x.dims]))
        if len(dims) != 2 or min(dataset.sizes[dim] for dim in dims) < 2:
            raise ValueError(f"A GeoTIFF needs a grid of at least two rows and two columns. {_REMEDY}")
        centers = np.stack([axis.set_dims({dim: dataset.sizes[dim] for dim in dims}).values for axis in (x, y)])
        down, across = (
            -1 if centers[1, -1, 0] > centers[1, 0, 0] else 1,
            1 if centers[0, 0, -1] > centers[0, 0, 0] else -1,
        )
        centers = centers[:, ::down, ::across]
        if systems.is_plain(crs) and centers[0].min() >= 180:
            centers[0] -= 360
        first, (height, width) = centers[:, 0, 0], centers.shape[1:]
        by_row, by_column = (centers[:, -1, 0] - first) / (height - 1), (centers[:, 0, -1] - first) / (width - 1)
        steps = np.stack([by_column, by_row], 1)
        places = np.tensordot(np.linalg.pinv(np.nan_to_num(steps)), centers - first[:, None, None], 1)
        if not np.abs(places - np.indices((height, width))[::-1]).max() < _TOLERANCE:
            raise ValueError(f"A GeoTIFF needs evenly spaced cells, which these are not. {_REMEDY}")
        transform = rasterio.Affine(*np.column_stack([steps, first - steps.sum(1) / 2]).ravel().tolist())
        flips = {dims[0]: slice(None, None, down), dims[1]: slice(None, None, across)}
        return cls((dims[0], dims[1]), flips, transform, crs)


def _coordinate(dataset: xr.Dataset, direction: str, crs: Any) -> xr.Variable:
    """In the units of the system. Beside a projection, longitudes are only auxiliary."""
    found = [
        (name, coordinate.variable.to_base_variable())
        for name, coordinate in dataset.coords.items()
        if coordinate.ndim and coordinate.dtype.kind in "fiu" and direction_of(name, coordinate.attrs) == direction
    ]
    if crs is not None:
        found = [
            (name, variable)
            for name, variable in found
            if (kind_of(name, variable.attrs) != "number") == systems.is_plain(crs)
        ]
        found = [(name, variable) for name, variable in found if not is_index(variable.attrs)]
    if not found:
        raise ValueError(f"A GeoTIFF needs two coordinates of a map. {_REMEDY}")
    simplest = min((variable for _, variable in found), key=lambda variable: variable.ndim)
    units = simplest.attrs.get("units")
    factor = (
        1.0 if crs is None else (degrees_in(units) or 1.0) if systems.is_plain(crs) else systems.scale_into(crs, units)
    )
    return simplest.astype(float) * factor


def write_geotiff(dataset: xr.Dataset, path: str | os.PathLike[str], tags: dict[str, str]) -> None:
    rasterio, raster = import_extra("rasterio", "geotiff"), Raster.of(dataset)
    arrays = [array.isel(raster.flips).transpose(..., *raster.dims) for array in dataset.data_vars.values()]
    height, width = arrays[0].shape[-2:]
    layout = {"height": height, "width": width, "count": sum(array.size for array in arrays) // (height * width)}
    crs = raster.crs and rasterio.crs.CRS.from_wkt(raster.crs.to_wkt())
    options = {"dtype": "float64", "nodata": np.nan, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    bands = [(array, index) for array in arrays for index in np.ndindex(array.shape[:-2])]
    with replacing(path) as partial:
        try:
            with rasterio.open(partial, "w", "GTiff", crs=crs, transform=raster.transform, **layout, **options) as file:
                file.update_tags(**tags)
                for number, (array, index) in enumerate(bands, 1):
                    file.write(array.values[index].astype(float), number)
                    file.set_band_description(number, _band_name(array, index))
                    file.set_band_unit(number, array.attrs.get("units", ""))
                    file.update_tags(number, **array.attrs)
            with rasterio.open(partial, driver="GTiff") as file:  # GDAL only logs a failure to write.
                is_whole = (file.crs is None) == (crs is None) and all(
                    np.array_equal(file.read(number), array.values[index], equal_nan=True)
                    for number, (array, index) in enumerate(bands, 1)
                )
        except rasterio.errors.RasterioError:
            is_whole = False
        if not is_whole:
            raise OSError(f"{path} could not be written whole: the disk may be full.")
        _place_sidecar(Path(f"{partial}.aux.xml"), Path(f"{path}.aux.xml"))


def _place_sidecar(written: Path, beside: Path) -> None:
    """GDAL keeps a system that TIFF cannot hold, such as a rotated pole, in a file beside it, and so do other programs.

    An earlier one stays. It is renamed if it is in the way, or has a georeference that would misplace the new map.
    """
    earlier, new = (file.read_bytes() if file.exists() else None for file in (beside, written))
    if earlier not in (None, new) and (new is not None or re.search(rb"<(SRS|GeoTransform|GCPList)", earlier or b"")):
        aside = next(backup for k in itertools.count(1) if not (backup := Path(f"{beside}.{k}")).exists())
        warn_of_data(f"{beside} belongs to an earlier map, and was renamed to {beside.replace(aside).name}.")
    if new is not None:
        shutil.move(written, beside)


def _band_name(array: xr.DataArray, index: tuple[int, ...]) -> str:
    labels = [array[dim].values[k] for dim, k in zip(array.dims, index, strict=False)]
    texts = [np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else label for label in labels]
    return " ".join([str(array.name), *(f"{dim}={text}" for dim, text in zip(array.dims, texts, strict=False))])
