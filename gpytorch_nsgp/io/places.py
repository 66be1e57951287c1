"""The points at which a labelled model is asked for results, and the way back from arrays to labels."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from ..inference.covariates import is_missing
from ..inference.prediction import Prediction
from .columns import Table
from .layouts import Layout, Leading

Labelled: TypeAlias = xr.DataArray | pd.Series


class Places(NamedTuple):
    """A result is ``baseline + scale · values``, with the ``values`` taken from an array of the fitted model."""

    layout: Layout
    leading: Leading
    positions: np.ndarray  # realizations × points, into the flat array; −1 for no result
    baseline: np.ndarray
    scale: np.ndarray

    def label(self, values: Tensor, name: str, is_variance: bool = False) -> Labelled:
        picked = np.append(values.cpu().numpy(), np.nan)[self.positions]
        restored = self.scale**2 * picked if is_variance else self.baseline + self.scale * picked
        return self.layout.label(restored.ravel() if self.leading is None else restored, name, self.leading)


def spread(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """From the ``valid`` points to all, with NaN at the others."""
    full = np.full((*values.shape[:-1], len(valid)), np.nan)
    full[..., valid] = values
    return full


def complete_cells(table: Table, wanted: np.ndarray, name_of: Callable[[int], str] | None) -> np.ndarray:
    """Those of the ``wanted`` that have every column. Only a table's rows, which have a ``name_of``, all must."""
    for name, column in table.items():
        if not (lost := wanted & is_missing(column)).any():
            continue
        if name_of is not None:
            raise ValueError(f"{name_of(int(lost.any(0).argmax()))} of the new points lacks {name!r}.")
        if not (wanted := wanted & ~lost).any():
            raise ValueError(f"{name!r} is missing at all the new points.")
        warnings.warn(f"{name!r} is missing at {lost.any(0).sum():,} points, where the result is NaN.", stacklevel=4)
    return wanted


def combine(parts: list[Labelled]) -> xr.Dataset | pd.DataFrame:
    if isinstance(parts[0], xr.DataArray):
        return xr.Dataset({part.name: part for part in parts})
    return pd.DataFrame({part.name: part.to_numpy() for part in parts}, parts[0].index).reset_index()


class _Moments(NamedTuple):
    mean: Labelled
    variance: Labelled


class LabelledPrediction(_Moments):
    """It unpacks as ``mean, variance``."""

    _origin: tuple[Prediction, Places, str]

    @classmethod
    def of(cls, prediction: Prediction, places: Places, value: str) -> "LabelledPrediction":
        mean = places.label(prediction.mean, f"{value}_mean")
        labelled = cls(mean, places.label(prediction.variance, f"{value}_variance", is_variance=True))
        labelled._origin = prediction, places, value
        return labelled

    def quantile(self, q: float) -> Labelled:
        prediction, places, value = self._origin
        return places.label(prediction.quantile(q), f"{value}_q{100 * q:g}")

    def interval(self, level: float = 0.95) -> tuple[Labelled, Labelled]:
        prediction, places, value = self._origin
        lower, upper = prediction.interval(level)
        return places.label(lower, f"{value}_lower"), places.label(upper, f"{value}_upper")

    def combined(self, *others: Labelled) -> xr.Dataset | pd.DataFrame:
        """Both in one dataset or table, ready to write, with any ``others`` such as quantiles."""
        return combine([*self, *others])
