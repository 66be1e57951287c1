"""GeoTIFF, and the grids of ESRI and Surfer. Each is opened by GDAL's driver for its format, and by no other."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from ...support.extras import import_extra
from .. import systems
from .reading import Reading, require_length

TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_TITLES = {"GTiff": "GeoTIFF", "AAIGrid": "ESRI grid", "EHdr": "ESRI grid", "AIG": "ESRI grid"}


class _Bands(xr.backends.BackendArray):
    """Read when they are used, with NaN where they are masked. The tags of the file have no say in their shape."""

    def __init__(self, source: Any, path: Path, options: dict[str, str]) -> None:
        self.path, self.options, self.shape = path.absolute(), options, (source.count, source.height, source.width)
        self.dtype = np.result_type(*source.dtypes, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = [np.arange(size)[index] for size, index in zip(self.shape, key, strict=True)]
        shape, (bands, rows, columns) = (
            [variable.size for variable in chosen if variable.ndim],
            map(np.atleast_1d, chosen),
        )
        if not all(shape):
            return np.empty(shape, self.dtype)
        window = (rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1)
        rasterio = import_extra("rasterio", "geotiff")
        with _as_readable(self.path, self.options["driver"]), rasterio.open(self.path, **self.options) as source:
            block = source.read((bands + 1).tolist(), window=window, masked=True)
        block = block[:, (rows - rows.min())[:, None], columns - columns.min()]
        return block.astype(self.dtype).filled(np.nan).reshape(shape)


def open_raster(driver: str, path: Path, reading: Reading) -> dict[str, xr.Dataset]:
    """``band_data`` over ``band``, ``y`` and ``x``, and a variable for each band that has a name. None is read yet."""
    rasterio = import_extra("rasterio", "geotiff")
    _check_mask_file(path)
    options = {"driver": driver} | ({"DATATYPE": "Float64"} if driver == "AAIGrid" else {})
    with _as_readable(path, driver), rasterio.open(path.absolute(), **options) as source:
        coords, names, units = _pixel_centers(source, path, reading), source.descriptions, source.units
        packing = list(zip(source.scales, source.offsets, strict=True))
        _check_length(source, path)
        stored = xr.Variable(("band", "y", "x"), indexing.LazilyIndexedArray(_Bands(source, path, options)))
    if len({*packing}) > 1:
        reading.check_cells(path, stored.size)
        scales, offsets = np.array(packing).T[..., None, None]
        stored = stored.copy(data=stored.to_numpy() * scales + offsets)
    elif packing[0] != (1, 0):
        stored.attrs = {"scale_factor": np.float64(packing[0][0]), "add_offset": np.float64(packing[0][1])}
    variables = {"band_data": stored}
    for k, (name, unit) in enumerate(zip(names, units, strict=True)):
        if name and names.count(name) == 1 and name not in [*coords, "band", "band_data"]:
            variables[name] = stored[k].copy(deep=False)
            variables[name].attrs = stored.attrs | ({"units": unit} if unit else {})
    if len({*units}) == 1 and units[0]:
        stored.attrs["units"] = units[0]
    if len(names) == 1 and len(variables) == 2:
        stored.encoding["path"] = names[0]  # It is only another name for that band.
    return {"/": xr.Dataset(variables, coords | {"band": np.arange(1, len(names) + 1)})}


@contextlib.contextmanager
def _as_readable(path: Path, driver: str) -> Iterator[None]:
    errors = import_extra("rasterio.errors", "geotiff")
    try:
        with warnings.catch_warnings(action="ignore", category=errors.NotGeoreferencedWarning):
            yield
    except errors.RasterioError as error:
        title = _TITLES.get(driver, "Surfer grid")
        raise ValueError(
            f"{path} is not a readable {title} ({error.__cause__ or error}): it may be truncated."
        ) from None


def _check_length(source: Any, path: Path) -> None:
    """The values are read later, so the block that is stored last is tried now. Raw numbers would come as zeros."""
    if source.driver == "EHdr":
        require_length(path, source.count * source.height * source.width * np.dtype(source.dtypes[0]).itemsize)
    source.read(source.count, window=((source.height - 1, source.height), (source.width - 1, source.width)))
    source.read(1, window=((0, 1), (source.width - 1, source.width)))


def _check_mask_file(path: Path) -> None:
    """GDAL would open it with any driver, and some of those read whichever files it names."""
    for beside in path.absolute().parent.iterdir():
        if beside.name.lower() == f"{path.name}.msk".lower():
            with beside.open("rb") as file:
                if not file.read(4).startswith(TIFF_MARKS):
                    raise ValueError(f"{beside}, the mask of {path}, is not a TIFF: remove it.")


def _pixel_centers(source: Any, path: Path, reading: Reading) -> dict[str, Any]:
    transform, system = source.transform, None if source.crs is None else systems.System.of(source.crs.to_wkt())
    if system is None and transform.is_identity:
        return {}
    columns, rows = np.arange(source.width) + 0.5, np.arange(source.height) + 0.5
    is_plain = systems.is_plain(crs := systems.crs_of(system))
    x: tuple[Any, np.ndarray]
    y: tuple[Any, np.ndarray]
    places: dict[str, Any]
    if transform.b or transform.d:  # a rotated grid
        reading.check_cells(path, source.width * source.height)
        x, y = ((("y", "x"), axis) for axis in transform * tuple(np.meshgrid(columns, rows)))
        places = {"lon": x, "lat": y} if is_plain else {"easting": x, "northing": y}
    else:
        x, y = (("x",), transform.c + transform.a * columns), (("y",), transform.f + transform.e * rows)
        places = {"x": x, "y": y} | ({"lon": x, "lat": y} if is_plain else {})
    attributes = [{"axis": axis} if crs is None else systems.axis_attributes(crs, axis) for axis in "XY"]
    coords = {name: (*place, attributes[k % 2]) for k, (name, place) in enumerate(places.items())}
    return coords | ({} if system is None else system.variable)
