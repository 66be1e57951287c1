"""GRIB, editions 1 and 2."""

import warnings
from pathlib import Path

import xarray as xr

from ...support.extras import import_extra
from .reading import Reading

_GRID = "md5GridSection"


def open_grib(path: Path, reading: Reading) -> dict[str, xr.Dataset]:
    """A group for each set of messages that share their dimensions and their grid.

    cfgrib compares only the grids' sizes, and would stack the messages of two regions on the first.
    """
    cfgrib, eccodes = import_extra("cfgrib", "grib"), import_extra("eccodes", "grib")
    parts = []
    try:
        sizes = {
            message[_GRID]: message["numberOfPoints"]
            for _, message in cfgrib.FileStream(str(path), errors="raise").items()
        }
        reading.check_cells(path, max(sizes.values()))
        for grid in sizes:
            options = {"indexpath": "", "errors": "raise", "filter_by_keys": {_GRID: grid} if len(sizes) > 1 else {}}
            with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about xarray's defaults
                parts += cfgrib.open_datasets(str(path), backend_kwargs=options)
    except (eccodes.CodesInternalError, EOFError, KeyError) as error:
        raise ValueError(f"{path} is not a readable GRIB file ({error}): it may be truncated.") from None
    return {"/": parts[0]} if len(parts) == 1 else {f"/part{k}": dataset for k, dataset in enumerate(parts, 1)}
