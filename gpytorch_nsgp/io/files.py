"""Data files of any kind."""

import glob
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .delimited import read_delimited
from .grids import as_dataset
from .joining import join
from .netcdf import open_netcdf
from .rasters import open_geotiff, open_grib, open_zarr
from .reading import Reading
from .sheets import read_parquet, read_workbook

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

# By how a file begins or, failing that, by its ending.
_GRIDS: list[tuple[Callable[[Path], dict[str, xr.Dataset]], tuple[bytes, ...], tuple[str, ...]]] = [
    (open_netcdf, (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"), (".nc", ".nc4")),
    (open_grib, (b"GRIB",), (".grib", ".grb", ".grib2", ".grb2")),
    (open_geotiff, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff")),
]


def read_data(path: Paths, columns: Sequence[str] | None = None, **options: Any) -> xr.Dataset | pd.DataFrame:
    """``options`` are those of :class:`Reading`."""
    reading = Reading(columns, **options)
    return join({own: read_file(own, reading) for own in expand(path)}, reading)


def expand(paths: Paths) -> list[Path]:
    """With patterns such as ``tas_*.nc`` replaced by their files."""
    found = []
    for path in [os.fspath(own) for own in ([paths] if isinstance(paths, str | os.PathLike) else paths)]:
        found += [path] if os.path.exists(path) else sorted(glob.glob(path)) or [path]
    if not found:
        raise ValueError("No file was named.")
    return list(dict.fromkeys(map(Path, found)))


def read_file(path: Path, reading: Reading) -> xr.Dataset | pd.DataFrame:
    if path.is_dir():
        return read_parquet(path, reading) if path.suffix == ".parquet" else as_dataset(open_zarr(path), reading)
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PAR1"):
        return read_parquet(path, reading)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(path, reading)
    openers = [opener for opener, marks, _ in _GRIDS if start.startswith(marks)]
    openers += [opener for opener, _, endings in _GRIDS if path.suffix.lower() in endings]
    return as_dataset(openers[0](path), reading) if openers else read_delimited(path, reading)
