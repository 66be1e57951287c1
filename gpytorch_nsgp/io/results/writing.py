"""Results as CSV, as GeoTIFF, or as NetCDF by the CF conventions."""

import csv
import datetime
import math
import os
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from ... import __version__
from ...support.files import replacing
from ..dates import EPOCH, calendar_of, to_plain
from ..systems import system_of
from .geotiff import MOST_BANDS, Raster, write_geotiff

_FORMULA = re.compile(r"\s*[=+@\-＝＋＠－](?![\d.,]*\s*$)")


def _format_of(path: str | os.PathLike[str]) -> str:
    if (ending := Path(path).suffix.lower()) not in (".nc", ".csv", ".tif", ".tiff"):
        raise ValueError(f"{path} must end in .tif, .nc or .csv, which says how to write it.")
    return ending[1:4]


def check_output(path: str | os.PathLike[str], coordinates: xr.Dataset | None = None, num_layers: int = 1) -> None:
    """That the format can hold so many arrays on these coordinates, before they are computed."""
    if _format_of(path) != "tif" or coordinates is None:
        return
    dims = Raster.of(coordinates).dims
    count = num_layers * math.prod(size for dim, size in coordinates.sizes.items() if dim not in dims)
    if count > MOST_BANDS:
        raise ValueError(f"That makes {count:,} bands, and a GeoTIFF holds {MOST_BANDS:,}: write NetCDF.")


def write_data(data: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str], command: str = "gpytorch-nsgp") -> None:
    """Write what the file's ending says. ``command`` goes into the history."""
    kind = _format_of(path)
    if isinstance(data, pd.DataFrame):
        data = xr.Dataset.from_dataframe(data.reset_index(drop=True).rename_axis("row")).drop_vars("row")
    about = {
        "title": data.attrs.get("title", "Predictions of a Gaussian process"),
        "source": f"gpytorch-nsgp {__version__}",
        "history": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}: {command}",
    }
    if kind == "csv":
        _write_table(_as_table(data), path)
    elif kind == "tif":
        write_geotiff(data, path, about)
    else:
        _write_netcdf(data, path, about)


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Coordinates come first, and each sample has a column."""
    if (system := system_of(dataset)) is not None:
        dataset = dataset.drop_vars(system.name)
    for name in [name for name, array in dataset.data_vars.items() if "sample" in array.dims]:
        draws = dataset[name].drop_vars("sample", errors="ignore").transpose("sample", ...)
        dataset = dataset.drop_dims("sample").assign({f"{name}_{k}": draw for k, draw in enumerate(draws, 1)})
    frame = dataset.to_dataframe(next(iter(dataset.data_vars.values())).dims).reset_index()
    frame = frame[[*(name for name in frame if name not in dataset.data_vars), *dataset.data_vars]]
    return frame.drop(columns="row") if "row" in dataset.dims and "row" not in dataset.coords else frame


def _write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    frame = frame.rename(columns=inert)
    texts = [*frame]
    for name in frame.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"]):
        frame[name] = frame[name].map(inert)
        texts += list(frame[name].unique())
    # A spreadsheet can begin a new cell at these too, but the writer quotes only for commas and line feeds.
    has_breaks = any(re.search(r"[\x00-\x1f;\x85\u2028\u2029]", str(text)) for text in texts)
    with replacing(path) as partial:
        frame.to_csv(partial, index=False, quoting=csv.QUOTE_NONNUMERIC if has_breaks else csv.QUOTE_MINIMAL)


def _write_netcdf(dataset: xr.Dataset, path: str | os.PathLike[str], about: dict[str, str]) -> None:
    dataset, legal, system = dataset.copy(), {}, system_of(dataset)
    for name, variable in list(dataset.variables.items()):
        if variable.dtype == object and calendar_of(variable.values) and pd.isna(variable.values).any():
            days, calendar = to_plain(variable.values)  # xarray cannot write a gap among such dates.
            dataset[name] = variable.dims, days, variable.attrs | {"units": EPOCH, "calendar": calendar}
    for name, variable in dataset.variables.items():
        legal[name] = re.sub(r"^\W|[/\x00-\x1f]", "_", str(name)).strip()
        variable.attrs = {"long_name": str(name)} | variable.attrs
        variable.encoding = {"_FillValue": None} if name in dataset.dims else {}  # CF allows no gap in those.
        if system is not None and name in dataset.data_vars:
            variable.encoding["grid_mapping"] = system.name
    dataset.attrs = {"Conventions": "CF-1.11"} | about
    if set(dataset.dims) == {"row"}:
        dataset.attrs["featureType"] = "point"
    with replacing(path) as partial:
        try:
            dataset.rename({old: new for old, new in legal.items() if old != new}).to_netcdf(partial, engine="netcdf4")
        except RuntimeError as error:  # HDF5 does not pass on the system's error.
            raise OSError(f"{path} could not be written ({error}): the disk may be full.") from None
