"""The columns of a DataFrame, however pandas holds them."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .dates import calendar_of

_ANSWERS = ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y"), ("absent", "present"), ("absence", "presence")


def as_array(column: pd.Series | xr.DataArray) -> np.ndarray:
    """Plain NumPy values: pandas' nullable numbers as floats, and dates with a zone in UTC."""
    if isinstance(column, xr.DataArray):
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64") and calendar_of(column.to_numpy()) in (
        None,
        "proleptic_gregorian",
    ):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(object, na_value=None) if isinstance(column.dtype, pd.StringDtype) else column.to_numpy()


def as_presence(values: np.ndarray) -> np.ndarray:
    """Zeros and ones for a column of one pair of words, such as TRUE and FALSE. Any other stays as it is."""
    if values.dtype.kind not in "OU":
        return values
    codes, distinct = pd.factorize(values)
    words = [str(cell).strip().lower() for cell in distinct]
    pair = next((answer for answer in _ANSWERS if words and set(words) <= set(answer)), None)
    return values if pair is None else np.array([*map(pair.index, words), np.nan])[codes]


def plain_column(column: pd.Series) -> np.ndarray:
    values = as_array(column)
    if values.dtype != object:
        return values
    return np.array(["" if gap else str(cell) for cell, gap in zip(values, pd.isna(values), strict=True)], object)


def column_attributes(frame: pd.DataFrame, name: Any) -> dict[str, str]:
    """Its units, from a row under the header or from brackets that end its name."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]$", str(name))
    known = frame.attrs.get("units")
    units = (known.get(name) if isinstance(known, dict) else None) or (bracketed and bracketed[1])
    return {"units": units} if units else {}


def declared_real(data: Any) -> list[float]:
    """The numbers that a user has said are no fill values, in a table or a grid."""
    return np.ravel(getattr(data, "attrs", {}).get("not_missing", [])).astype(float).tolist()


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels can serve as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.assign(**{str(name): frame.index.get_level_values(name) for name in levels}) if levels else frame


def name_of_row(frame: pd.DataFrame, position: Any) -> str:
    """For messages. A table that was read from a file knows its lines."""
    if frame.index.names[0] == "file" and frame.index.nlevels == 2:
        return f"{frame.index.names[1].capitalize()} {frame.index[position][1]} of {frame.index[position][0]}"
    return f"{'Line' if frame.index.name == 'line' else 'Row'} {frame.index[position]}"


def available(source: Any) -> list[Any]:
    if isinstance(source, pd.DataFrame):
        return list(with_index_columns(source).columns)
    return list(dict.fromkeys([*source.coords, *getattr(source, "data_vars", [])]))
