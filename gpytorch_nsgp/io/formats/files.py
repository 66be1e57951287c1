"""Data files of any kind."""

import functools
import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .delimited import read_delimited
from .geography import georeferenced, with_stated_system
from .grib import open_grib
from .groups import as_dataset
from .joining import join
from .netcdf import open_netcdf
from .parquet import read_parquet
from .rasters import TIFF_MARKS, open_raster
from .reading import Reading
from .stores import open_zarr, root_in_archive
from .vectors import GEOPACKAGE, SHAPEFILE, read_geojson, read_geopackage, read_shapefile
from .workbooks import read_workbook

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Reader = Callable[[Path, Reading], Any]  # It gives a table, a dataset, or the undecoded groups of one.


def _raster(driver: str) -> Reader:
    return functools.partial(open_raster, driver)


def _read_archive(path: Path, reading: Reading) -> Any:
    return (read_workbook if root_in_archive(path) is None else open_zarr)(path, reading)


# By how a file begins or, failing that, by its ending. The rest is text.
_FORMATS: list[tuple[Reader, bytes | None, str]] = [
    (open_netcdf, rb"CDF[\x01\x02\x05]|\x89HDF", ".nc .nc4"),
    (open_grib, b"GRIB", ".grib .grb .grib2 .grb2"),
    (_raster("GTiff"), b"|".join(map(re.escape, TIFF_MARKS)), ".tif .tiff"),
    (_raster("AAIGrid"), rb"(?i)\s*n(?:cols|rows)\s+\d+\s+n(?:cols|rows)\s", ""),
    (_raster("EHdr"), None, ".flt .bil"),
    (_raster("GSAG"), rb"DSAA\s", ""),
    (_raster("GSBG"), b"DSBB", ""),
    (_raster("GS7BG"), b"DSRB", ""),
    (read_parquet, b"PAR1", ""),
    (_read_archive, rb"PK\x03\x04", ""),
    (read_workbook, rb"\xd0\xcf\x11\xe0", ""),
    (read_geopackage, GEOPACKAGE, ""),
    (read_shapefile, SHAPEFILE, ""),
    (read_geojson, rb'(?:\xef\xbb\xbf)?\s*\{\s*"', ".geojson"),
]


def read_data(path: Paths, columns: Sequence[str] | None = None, **options: Any) -> xr.Dataset | pd.DataFrame:
    """``options`` are those of :class:`Reading`."""
    reading = Reading(columns, **options)
    return with_real_numbers(join({file: read_file(file, reading) for file in expand(path)}, reading), reading)


def with_real_numbers(data: Any, reading: Reading) -> Any:
    """Any that are ``not_missing`` go along in ``attrs``, those of each variable too."""
    for holder in [data, *getattr(data, "data_vars", {}).values()] if reading.not_missing else []:
        holder.attrs["not_missing"] = [float(number) for number in reading.not_missing]
    return data


def expand(paths: Paths) -> list[Path]:
    """With patterns such as ``tas_*.nc`` replaced by their files."""
    found = []
    for path in [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]:
        found += [path] if os.path.exists(path) else sorted(glob.glob(path)) or [path]
    if not found:
        raise ValueError("No file was named.")
    return list(dict.fromkeys(map(Path, found)))


def read_file(path: Path, reading: Reading) -> xr.Dataset | pd.DataFrame:
    data = _reader_of(path)(path, reading)
    data = with_stated_system(as_dataset(data, reading) if isinstance(data, dict) else data, path, reading)
    return data if isinstance(data, pd.DataFrame) else georeferenced(data, path, reading)


def _reader_of(path: Path) -> Reader:
    if path.is_dir():
        return (
            read_parquet if path.suffix == ".parquet" else _raster("AIG") if (path / "hdr.adf").exists() else open_zarr
        )
    with path.open("rb") as file:
        start = file.read(256)
    by_start = [reader for reader, mark, _ in _FORMATS if mark and re.match(mark, start)]
    by_ending = [reader for reader, _, endings in _FORMATS if path.suffix.lower() in endings.split()]
    if not by_start and path.suffix.lower() in (".gpkg", ".shp"):
        raise ValueError(f"{path} does not begin as a {path.suffix} file does: it is damaged, or of another format.")
    return [*by_start, *by_ending, read_delimited][0]
