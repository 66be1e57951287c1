"""The points at which a labelled model is asked for results, and the way back from arrays to labels."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from ...data.covariates import is_missing
from ...likelihoods.prediction import Prediction
from ...support.arguments import check_level
from ..arrays.columns import Table
from ..arrays.surfaces import Baselines
from ..coordinates.layouts import Layout, Leading

Labelled: TypeAlias = xr.DataArray | pd.Series


class Places(NamedTuple):
    """Where in the labelled result each entry of the fitted model's arrays goes, and what is put back on the way."""

    layout: Layout
    leading: Leading
    positions: np.ndarray  # realizations × points, or rows of a table: into the flat array; −1 for no result
    baselines: Baselines | None
    cells: np.ndarray  # into the baselines' points. These broadcast with the positions,
    offsets: np.ndarray  # and so do the realizations' distances from the middle of a trend.

    def label(self, values: np.ndarray, name: str) -> Labelled:
        return self.layout.label(values.ravel() if self.leading is None else values, name, self.leading)

    def _picked(self, values: Tensor, count: int | None = None) -> np.ndarray:
        flat = values.cpu().numpy().reshape((-1,) if count is None else (count, -1))
        return np.where(self.positions >= 0, flat[..., self.positions], np.nan)

    def moments(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._picked(prediction.mean), self._picked(prediction.variance)
        return (
            (mean, variance)
            if self.baselines is None
            else self.baselines.moments(mean, variance, self.cells, self.offsets)
        )

    def quantile(self, prediction: Prediction, q: float) -> np.ndarray:
        """With baselines it keeps its distance from the mean, in standard deviations."""
        if self.baselines is None:
            return self._picked(prediction.quantile(q))
        distances = ((prediction.quantile(q) - prediction.mean) / prediction.stddev).nan_to_num(0.0)
        mean, variance = self.moments(prediction)
        return mean + self._picked(distances) * np.sqrt(variance)

    def exceedance(self, prediction: Prediction, limit: Any) -> np.ndarray:
        """With baselines, a limit keeps its distance from the mean, in standard deviations."""
        limits = self._as_positions(limit)
        if self.baselines is not None:
            mean, variance = self.moments(prediction)
            deviations = self._picked(prediction.stddev)
            with np.errstate(divide="ignore", invalid="ignore"):
                limits = self._picked(prediction.mean) + deviations * np.nan_to_num(
                    (limits - mean) / np.sqrt(variance), nan=np.inf
                )
        chances, left = np.full(limits.shape, np.nan), (self.positions >= 0) & ~np.isnan(limits)
        while left.any():  # Rows of a table can share a position, and differ in their limits.
            given = np.zeros(prediction.mean.numel())
            given[self.positions[left]] = limits[left]
            is_served = left & (given[self.positions] == limits)
            chances[is_served] = self._picked(prediction.exceedance(given.reshape(prediction.mean.shape)))[is_served]
            left &= ~is_served
        return chances

    def _as_positions(self, limit: Any) -> np.ndarray:
        """One number, one for each point, or an array like the result. A labelled one is matched by its dimensions."""
        if self.layout.is_table:
            limits = np.asarray(limit, float)
            limits = limits.reshape(self.positions.shape) if limits.size == self.positions.size else limits
        else:
            numbers = self.label(np.arange(self.positions.size).reshape(self.positions.shape), "numbers")
            limit = limit.broadcast_like(numbers).transpose(*numbers.dims) if isinstance(limit, xr.DataArray) else limit
            limits = np.empty(self.positions.shape)
            limits.flat[numbers.to_numpy().ravel()] = np.broadcast_to(np.asarray(limit, float), numbers.shape).ravel()
        if np.isnan(limits).all() or limits.shape not in ((), self.positions.shape, self.positions.shape[-1:]):
            raise ValueError("limit must be a number, or have one for each point.")
        return np.broadcast_to(limits, self.positions.shape)

    def draws(self, values: Tensor, seed: int) -> np.ndarray:
        draws = self._picked(values, len(values))
        if self.baselines is None:
            return draws
        level, slope, scale = self.baselines.draws(len(values), seed)[..., self.cells]
        return level + slope * self.offsets + scale * draws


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
        return xr.Dataset({array.name: array for array in parts})
    return pd.DataFrame({array.name: array.to_numpy() for array in parts}, parts[0].index).reset_index()


class _Moments(NamedTuple):
    mean: Labelled
    variance: Labelled


class LabelledPrediction(_Moments):
    """It unpacks as ``mean, variance``."""

    _origin: tuple[Prediction, Places, str]

    @classmethod
    def of(cls, prediction: Prediction, places: Places, value: str) -> "LabelledPrediction":
        mean, variance = places.moments(prediction)
        labelled = cls(places.label(mean, f"{value}_mean"), places.label(variance, f"{value}_variance"))
        labelled._origin = prediction, places, value
        return labelled

    @property
    def stddev(self) -> Labelled:
        return (self.variance**0.5).rename(f"{self._origin[2]}_stddev")

    def quantile(self, q: float) -> Labelled:
        prediction, places, value = self._origin
        return places.label(places.quantile(prediction, q), f"{value}_q{100 * q:g}")

    def exceedance(self, limit: Any) -> Labelled:
        """The probability of a value above a limit, which is one number or one for each point."""
        prediction, places, value = self._origin
        return places.label(places.exceedance(prediction, limit), f"{value}_exceedance")

    def interval(self, level: float = 0.95) -> tuple[Labelled, Labelled]:
        prediction, places, value = self._origin
        check_level(level)
        lower, upper = (places.quantile(prediction, (1 + sign * level) / 2) for sign in (-1, 1))
        return places.label(lower, f"{value}_lower"), places.label(upper, f"{value}_upper")

    def combined(self, *others: Labelled) -> xr.Dataset | pd.DataFrame:
        """Both in one dataset or table, ready to write, with any ``others`` such as quantiles."""
        return combine([*self, *others])
