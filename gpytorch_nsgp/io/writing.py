"""Results as CSV, or as NetCDF by the CF conventions."""

import datetime
import os
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from .. import __version__
from ..results.storage import replacing


def check_output_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".nc", ".csv"):
        raise ValueError(f"{path} must end in .nc or .csv, which says how to write it.")


def write_data(data: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str], command: str = "gpytorch-nsgp") -> None:
    """Write NetCDF or CSV, as the file's ending says. ``command`` goes into the history."""
    check_output_path(path)
    if isinstance(data, pd.DataFrame):
        data = xr.Dataset.from_dataframe(data.reset_index(drop=True).rename_axis("row")).drop_vars("row")
    if Path(path).suffix.lower() == ".csv":
        _write_table(_as_table(data), path)
    else:
        _write_netcdf(data, path, command)


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Coordinates come first, and each sample has a column."""
    for name in [name for name, array in dataset.data_vars.items() if "sample" in array.dims]:
        draws = dataset[name].drop_vars("sample", errors="ignore").transpose("sample", ...)
        dataset = dataset.drop_dims("sample").assign({f"{name}_{k}": own for k, own in enumerate(draws, 1)})
    frame = dataset.to_dataframe(next(iter(dataset.data_vars.values())).dims).reset_index()
    frame = frame[[*(name for name in frame if name not in dataset.data_vars), *dataset.data_vars]]
    return frame.drop(columns="row") if "row" in dataset.dims and "row" not in dataset.coords else frame


def _write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(value: object) -> object:
        is_formula = isinstance(value, str) and re.match(r"\s*[=+@-](?![\d.,]*\s*$)", value)
        return f"'{value}" if is_formula else value

    frame = frame.rename(columns=inert)
    for name in frame.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"]):
        frame[name] = frame[name].map(inert)
    with replacing(path) as partial:
        frame.to_csv(partial, index=False)


def _write_netcdf(dataset: xr.Dataset, path: str | os.PathLike[str], command: str) -> None:
    dataset, legal = dataset.copy(), {}
    for name, variable in dataset.variables.items():
        legal[name] = re.sub(r"^\W|[/\x00-\x1f]", "_", str(name)).strip()
        variable.attrs = {"long_name": str(name)} | variable.attrs
        variable.encoding = {"_FillValue": None} if name in dataset.dims else {}  # CF allows no gap in those.
    dataset.attrs = {
        "Conventions": "CF-1.11",
        "title": "Predictions of a Gaussian process",
        "source": f"gpytorch-nsgp {__version__}",
        "history": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}: {command}",
    }
    if set(dataset.dims) == {"row"}:
        dataset.attrs["featureType"] = "point"
    with replacing(path) as partial:
        dataset.rename({old: new for old, new in legal.items() if old != new}).to_netcdf(partial, engine="netcdf4")
