"""Parts and sizes of data that have been opened but perhaps not yet loaded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..checks import suggest
from .axes import as_array
from .names import find
from .samples import select_variable


def select(data: xr.Dataset | pd.DataFrame, choices: Sequence[tuple[str, str]]) -> xr.Dataset | pd.DataFrame:
    """The part where each named dimension or column has the value given as text."""
    for name, text in choices:
        is_table = isinstance(data, pd.DataFrame)
        column = data[find(name, data.columns if is_table else data.dims, "column" if is_table else "dimension")]
        values = as_array(column)
        if values.dtype.kind in "fiu":
            matches = np.isclose(values, pd.to_numeric(text, errors="coerce"), rtol=1e-6, atol=0)
        else:  # A year or a month selects all dates in it.
            labels = pd.Series(values).astype(str)
            matches = (
                labels == text if (labels == text).any() else labels.str.startswith((f"{text}-", f"{text} "))
            ).to_numpy()
        if not matches.any():
            raise ValueError(f"{name!r} has no value {text!r}. {suggest(text, pd.unique(values))}")
        data = data[matches] if is_table else data.isel({column.name: matches})
    return data


def count_values(data: xr.Dataset | pd.DataFrame, value: str, realization: str | None, most: int) -> tuple[int, int]:
    """The number of values, and the most that one realization has observed. Beyond ``most`` values nothing is read."""
    if isinstance(data, pd.DataFrame):
        present = data[find(value, data.columns, "column")].notna()
        labels = data[find(realization, data.columns, "column")] if realization else np.zeros(len(data))
        return len(data), int(present.groupby(labels).sum().to_numpy().max(initial=0))
    array = select_variable(data, value)
    if array.size > most:
        return array.size, array.size
    along = (
        data[find(realization, dict.fromkeys([*array.dims, *data.variables]), "dimension")].dims if realization else ()
    )
    return array.size, int(array.notnull().any(along).sum())
