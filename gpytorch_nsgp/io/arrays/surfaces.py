"""The cells' levels, trends and scales between the cells, where they are not known: each is a Gaussian process."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from ... import settings
from ...data.observations import Observations
from ...eigen.grids import is_grid
from ...fitting.pipeline import fit_observations
from ...kernels.geometry import GEOMETRIES
from ...model.admission import check_amount
from ...model.options import Options
from ...results.fitted import FittedGP
from ...support.errors import DataWarning, warn_of_data
from .anomalies import Anomalies

_SAME_CELL = 1e-3  # of the usual distance between cells. Coordinates may have passed through single precision.
# The probability that a grid's noise is continuous. If it is white, the mean errs about as a bilinear one does.
_CONTINUOUS = 2 / 3
_DETAIL_WIDTH, _DETAIL_CELLS = 1.25, 25  # in steps of the grid, and for each new point
_DEFAULTS: dict[str, Any] = {
    "mean": "constant", "likelihood": "gaussian", "correlation": None, "vary_along": None, "periods": None,
    "diagonal": False, "vary_variance": True, "field": "auto", "field_kernel": None, "max_evaluations": 2000,
}  # fmt: skip


class Surface:
    """One number for each cell. Its noise is what sets a cell apart from all around it, so new points have that too."""

    def __init__(self, cells: np.ndarray, values: np.ndarray, choices: dict[str, Any], device: torch.device) -> None:
        self._data, self._choices = Observations.of(cells, values, device=device), choices
        self._mean, self._variance = values.mean(), values.var() * (len(values) + 1) / max(1, len(values) - 1)

    @functools.cached_property
    def _fitted(self) -> FittedGP | None:
        """``None`` if the values are equal, or too few to show more than their spread."""
        try:
            check_amount(self._data, self._choices["num_dims"])
        except ValueError:
            return None
        # Only some ranks may be predicting. The fit of the values has already told of any copies at a pole.
        with settings.distributed(False), warnings.catch_warnings(action="ignore", category=DataWarning):
            return fit_observations(self._data, self._choices, None, None, False)

    @functools.cached_property
    def _detail(self) -> Callable[[np.ndarray], np.ndarray]:
        """The noise of the cells, interpolated. It is zero among scattered cells, whose noise is their own.

        On a grid, hills two or three cells wide look just like noise, and the data cannot tell them apart. But a grid
        is made to resolve its field, so that noise is more likely than not to be continuous.
        """
        cells = self._data.x.cpu().numpy()
        if self._fitted is None or (steps := _steps(cells)) is None:
            return lambda points: np.zeros(len(points))
        noise = (self._data.y[0] - self._fitted.predict(self._data.x, average=False).mean).cpu().numpy()
        shape = {"kernel": "gaussian", "epsilon": 1 / _DETAIL_WIDTH, "degree": -1, "smoothing": 1e-6}
        spline = RBFInterpolator(cells / steps, noise, _DETAIL_CELLS, **shape)
        return lambda points: spline(points / steps)

    def moments(self, points: np.ndarray) -> np.ndarray:
        """The mean stacked on the variance."""
        if self._fitted is None:
            return np.array([[self._mean], [self._variance]]).repeat(len(points), 1)
        prediction = self._fitted.predict(points, noise=True)
        mean, variance, detail = prediction.mean.cpu().numpy(), prediction.variance.cpu().numpy(), self._detail(points)
        return np.stack([mean + _CONTINUOUS * detail, variance + _CONTINUOUS * (1 - _CONTINUOUS) * detail**2])

    def draws(self, points: np.ndarray, count: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        if self._fitted is None:
            return rng.normal(self._mean, self._variance**0.5, (count, len(points)))
        details = (rng.random((count, 1)) < _CONTINUOUS) * self._detail(points)
        return self._fitted.sample(points, count, noise=True, seed=seed).cpu().numpy() + details


def _steps(cells: np.ndarray) -> np.ndarray | None:
    """The spacing along each coordinate, if they are the cells of a grid, be it a curved one."""
    if is_grid(torch.tensor(cells, device="cpu")):
        return np.array(
            [np.median(np.diff(distinct)) if len(distinct) > 1 else 1.0 for distinct in map(np.unique, cells.T)]
        )
    closest, typical, widest = np.quantile(KDTree(cells).query(cells, 2)[0][:, 1], [0.1, 0.5, 0.9])
    return np.full(cells.shape[1], typical) if widest < 1.5 * closest else None


class Surfaces:
    """The level, the slope and the log of the scale. Each is fitted when a point between the cells first needs it."""

    def __init__(self, anomalies: Anomalies, options: Options, device: torch.device) -> None:
        self.anomalies, self.options, self._device = anomalies, options, device
        positions = self._positions(anomalies.cells)
        self._spread = np.where(positions.std(0) > 0, positions.std(0), 1.0)
        self._tree = KDTree(positions / self._spread)
        self._tolerance = _SAME_CELL * np.median(self._tree.query(self._tree.data, 2)[0][:, 1]) + 1e-12

    def _positions(self, points: np.ndarray) -> np.ndarray:
        return GEOMETRIES[self.options.geometry].positions(torch.tensor(points, device="cpu")).numpy()

    @functools.cached_property
    @torch.inference_mode(False)
    def _parts(self) -> list[Surface]:
        """The level has most of the error, and alone is worth fields."""
        (cells, level, slope, scale, _), varies = self.anomalies, self.anomalies.scale > 0
        cells, choices = cells[:, : self.options.num_dims], vars(self.options.plain()) | _DEFAULTS
        simple = choices | {"stationary": True, "num_scales": 1}
        tasks = (cells, level, choices), (cells, slope, simple), (cells[varies], np.log(scale[varies]), simple)
        return [Surface(places, values, choices, self._device) for places, values, choices in tasks]

    @torch.inference_mode(False)
    def moments(self, points: np.ndarray) -> np.ndarray:
        """``2 × 3 × m``: the means and the variances of the level, the slope and the scale, between the cells."""
        means, variances = np.stack([surface.moments(points[:, : self.options.num_dims]) for surface in self._parts], 1)
        means[2] = np.exp(means[2] + variances[2] / 2)
        variances[2] = means[2] ** 2 * np.expm1(variances[2])
        return np.stack([means, variances])

    def draws(self, points: np.ndarray, count: int, seed: int) -> np.ndarray:
        """``3 × count × m``, independent of the draws of the anomalies that have this seed."""
        seeds, points = np.random.default_rng(seed).integers(2**62, size=3).tolist(), points[:, : self.options.num_dims]
        level, slope, log_scale = (
            surface.draws(points, count, k) for surface, k in zip(self._parts, seeds, strict=True)
        )
        return np.stack([level, slope, np.exp(log_scale)])

    def cells_of(self, points: np.ndarray) -> np.ndarray:
        """−1 for a point between them."""
        numbers = self._tree.query(self._positions(points) / self._spread, distance_upper_bound=self._tolerance)[1]
        return np.where(numbers < self._tree.n, numbers, -1)


class WeightedSurfaces(Surfaces):
    """By inverse distance from the four nearest cells, and taken as known. Files before format 7 predict so."""

    def moments(self, points: np.ndarray) -> np.ndarray:
        warn_of_data(
            "This model file takes its cells' means and spreads as known between the cells, so its intervals there "
            "are too narrow: fit it again."
        )
        ranks = list(range(1, min(4, self._tree.n) + 1))
        distances, nearest = self._tree.query(self._positions(points) / self._spread, ranks)
        means = (np.stack(self.anomalies[1:4])[:, nearest] / distances**2).sum(2) / (distances**-2).sum(1)
        return np.stack([means, 0 * means])

    def draws(self, points: np.ndarray, count: int, seed: int) -> np.ndarray:
        return self.moments(points)[0][:, None].repeat(count, 1)


class Baselines:
    """What takes anomalies at some points back to values.

    Attributes:
        means, variances: ``3 × m``: of the level, the slope and the scale. At a cell they are its own, and known.
    """

    def __init__(self, surfaces: Surfaces, points: np.ndarray) -> None:
        self._surfaces, self._points, numbers = surfaces, points, surfaces.cells_of(points)
        self.means, self._between = np.stack(surfaces.anomalies[1:4])[:, numbers], numbers < 0
        self.variances = np.zeros_like(self.means)
        if self._between.any():
            self.means[:, self._between], self.variances[:, self._between] = surfaces.moments(points[self._between])

    @property
    def expected(self) -> Anomalies:
        return Anomalies(self._points, self.means[0], self.means[1], self.means[2], self._surfaces.anomalies.middle)

    def moments(
        self, mean: np.ndarray, variance: np.ndarray, rows: Any, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of values, from those of their anomalies. The level, the slope, the scale and the anomaly are independent.

        Args:
            rows: The points that they are at.
            offsets: Their distances from the middle of the trend.
        """
        (level, slope, scale), (of_level, of_slope, of_scale) = self.means[:, rows], self.variances[:, rows]
        of_product = scale**2 * variance + of_scale * (mean**2 + variance)
        return level + slope * offsets + scale * mean, of_level + of_slope * offsets**2 + of_product

    def draws(self, count: int, seed: int) -> np.ndarray:
        """``3 × count × m``."""
        draws = self.means[:, None].repeat(count, 1)
        if self._between.any():
            draws[..., self._between] = self._surfaces.draws(self._points[self._between], count, seed)
        return draws
