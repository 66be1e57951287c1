"""Removing each cell's trend and scale before a fit, and putting them back after it."""

from typing import NamedTuple

import numpy as np

from ...support.errors import counted, warn_left_out
from ..dates import calendar_of, to_days


def positions_of(labels: np.ndarray) -> np.ndarray:
    """Where realizations lie along a trend."""
    if calendar_of(labels):
        return to_days(labels)
    if labels.dtype.kind not in "fiu" or not np.isfinite(labels).all():
        raise ValueError(
            f"detrend needs realizations labelled by numbers or dates, not by values such as {labels[0]!r}."
        )
    return labels.astype(float)


def cells_with_anomalies(y: np.ndarray, detrend: bool) -> np.ndarray:
    needed, counts = 2 + detrend, (~np.isnan(y)).sum(0)
    if (sparse := counts < needed).all():
        raise ValueError(
            f"All cells have under {needed} realizations, too few to detrend or standardise: turn those off."
        )
    reason = f"in {counted(sparse.sum(), 'cell')} with under {needed} realizations, too few for an anomaly."
    warn_left_out(counts[sparse].sum(), "value", reason)
    return np.flatnonzero(~sparse)


class Anomalies(NamedTuple):
    """y = level + slope · (position − middle) + scale · anomaly, in each cell."""

    cells: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    scale: np.ndarray
    middle: np.ndarray

    @classmethod
    def estimate(
        cls, x: np.ndarray, y: np.ndarray, labels: np.ndarray, detrend: bool, standardize: bool
    ) -> "Anomalies":
        positions = positions_of(labels) if detrend else np.zeros(len(y))
        needed, counts = 2 + detrend, (~np.isnan(y)).sum(0)
        t = np.where(np.isnan(y), np.nan, (positions - positions.mean())[:, None])
        centered = t - np.nanmean(t, 0)
        slope = np.nansum(centered * y, 0) / np.nansum(centered**2, 0) if detrend else np.zeros(y.shape[1])
        level = np.nanmean(y - slope * t, 0)
        scale = (
            np.sqrt(np.nansum((y - level - slope * t) ** 2, 0) / (counts - needed + 1))
            if standardize
            else np.ones_like(level)
        )
        scale[scale <= 1e-12 * np.abs(level) * standardize] = 0
        reason = f"in {counted((scale == 0).sum(), 'cell')} that never varied, and so cannot be standardised."
        warn_left_out(counts[scale == 0].sum(), "value", reason)
        return cls(x, level, slope, scale, np.array(positions.mean()))

    def offsets(self, labels: np.ndarray | None) -> np.ndarray:
        """Of realizations from the middle of the trend. A single zero serves all if there is none."""
        return np.zeros(1) if labels is None or not self.slope.any() else positions_of(labels) - self.middle

    def baseline(self, labels: np.ndarray | None) -> np.ndarray:
        return self.level + self.slope * self.offsets(labels)[:, None]

    def remove(self, y: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
        """Anomalies. A cell that never varies, such as sea under ice, has none and counts as missing."""
        return (y - self.baseline(labels)) / np.where(self.scale > 0, self.scale, np.nan)
