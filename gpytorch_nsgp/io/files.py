"""Data files of either kind."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.io
import xarray as xr

from ..checks import import_extra
from ..results.storage import replacing
from .tables import read_table, write_table

_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read_data(
    path: str | os.PathLike[str], columns: Sequence[str] | None = None, **table_options: Any
) -> xr.Dataset | pd.DataFrame:
    """A NetCDF file, whose values are loaded when they are used, or a table as :func:`read_table` reads it."""
    with open(path, "rb") as file:
        start = file.read(4)
    if start not in _NETCDF_SIGNATURES and Path(path).suffix.lower() not in (".nc", ".nc4"):
        return read_table(path, columns, **table_options)
    import_extra("netCDF4", "io")
    if start in _NETCDF_SIGNATURES[:2]:
        _check_length(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # such as that dates become cftime objects
            dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
            return _decode_times(dataset)
    except OSError as error:
        raise ValueError(
            f"{path} is not a readable NetCDF file ({error.strerror or error}): it may be truncated."
        ) from None


def _check_length(path: str | os.PathLike[str]) -> None:
    """The netCDF library reads the missing end of a classic file as zeros. SciPy's reader notices."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about its memory map, if it fails
        try:
            scipy.io.netcdf_file(path, mmap=True).close()
        except (ValueError, IndexError, TypeError):
            raise ValueError(f"{path} is shorter than its header says: it is truncated.") from None


def _decode_times(dataset: xr.Dataset) -> xr.Dataset:
    """One variable at a time, so that an axis that cannot be decoded stays as numbers and spoils no other."""
    for name, variable in list(dataset.variables.items()):
        if " since " in str(variable.attrs.get("units", "")):
            try:
                dataset = dataset.assign({name: xr.decode_cf(xr.Dataset({"time_": variable}))["time_"].variable.load()})
            except (ValueError, OverflowError, TypeError):
                continue
    return dataset


def write_data(data: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write NetCDF or CSV, as the file's ending says."""
    check_output_path(path)
    if Path(path).suffix.lower() == ".csv":
        write_table(data if isinstance(data, pd.DataFrame) else data.to_dataframe().reset_index(), path)
        return
    dataset = (
        xr.Dataset.from_dataframe(data.reset_index(drop=True).rename_axis("row"))
        if isinstance(data, pd.DataFrame)
        else data
    )
    legal = {name: re.sub(r"^\W|[/\x00-\x1f]", "_", str(name)).strip() for name in dataset.variables}
    renamed = dataset.rename({old: new for old, new in legal.items() if old != new})
    for old, new in legal.items():
        if old != new:
            renamed[new].attrs["long_name"] = str(old)
    with replacing(path) as partial:
        renamed.to_netcdf(partial, engine="netcdf4")


def check_output_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".nc", ".csv"):
        raise ValueError(f"{path} must end in .nc or .csv, which says how to write it.")
