"""Where a report's maps lie, and what their axes and units are called."""

import contextlib
import functools
import math
import re
from typing import Any, NamedTuple

import torch
from scipy.spatial import ConvexHull, KDTree, QhullError
from torch import Tensor

from ...analysis.uncertainty import FieldUncertainty
from ...data.observations import Points
from ...eigen.grids import as_grid, grid_points, is_grid
from ...results.fitted import FittedGP
from ...support.errors import counted
from ...support.extras import import_extra
from ...support.tensors import distinct_rows, medians, thinned
from ..canvas import Axes, plain
from ..coastlines import plot_coastlines
from .markup import number

MOST_CELLS = 200_000
_MAP_CELLS = 60_000  # A panel has no more pixels to show them with.
_WIDTH, _LARGE_WIDTH = 4.8, 6.4  # of a panel, in inches
_LATTICE_SIDE, _CURVE_POINTS = 60, 300
_TIME_NAMES = "t", "time", "second", "seconds", "hour", "hours", "day", "days", "month", "year"


class Coordinate(NamedTuple):
    name: str
    kind: str = "number"
    units: str = ""
    calendar: str | None = None


class View(NamedTuple):
    """Points that vary in one or two ``columns``."""

    columns: list[int]
    points: Tensor
    note: str  # on where the other columns are held

    @property
    def shown(self) -> Tensor:
        return self.points[:, self.columns]


class Domain:
    def __init__(self, fitted: Any, mask: bool | None = None) -> None:
        self.labelled: Any = None if isinstance(fitted, FittedGP) else fitted
        self.model: FittedGP = fitted if self.labelled is None else fitted.arrays
        self.x, self.num_dims = self.model.data.x[self.model.data.observed_rows], self.model.options.num_dims
        # What every one of several realizations lacks is land or the like. In a single one it may be a cloud.
        self.keeps_mask = self.model.data.num_realizations > 1 if mask is None else mask
        self.is_sphere = self.model.options.geometry == "sphere"
        self.why_no_comparison = (
            "The comparison on held-out values needs the exact or the Vecchia method, or the Gaussian likelihood."
        )
        self.value: str = (
            ("y" + f" {self.model.posterior.variable.label}" * bool(self.model.variables))
            if self.labelled is None
            else fitted.value
        )
        attributes: dict[str, str] = {} if self.labelled is None else fitted.attributes
        self.title, self.units = attributes.get("long_name", self.value), readable(attributes.get("units", ""))
        self.coordinates = [Coordinate(f"x{k}") for k in range(self.x.shape[1])]
        if self.labelled is not None:
            self.coordinates = [
                Coordinate(a.name, a.kind, readable(a.encoded_units or ""), a.calendar) for a in fitted.axes
            ]
        for k, kind in enumerate(("longitude", "latitude") if self.is_sphere and self.labelled is None else ()):
            self.coordinates[k] = self.coordinates[k]._replace(kind=kind)
        kinds, dims = [coordinate.kind for coordinate in self.coordinates[: self.num_dims]], range(self.num_dims)
        named = [k for k in dims if self.coordinates[k].name.casefold() in _TIME_NAMES]
        times = [2] if self.is_sphere and self.num_dims == 3 else [k for k in dims if kinds[k] == "time"] or named
        self.time = (
            times[0]
            if times
            else None
            if len(self.model.state.model.summands) == self.model.num_scales
            else self.model.options.time
        )
        self.map_columns = sorted(
            dims, key=lambda k: ({"longitude": 0, "latitude": 1}.get(kinds[k], 2), k == self.time)
        )[:2]

    @property
    def description(self) -> str:
        data, names = self.model.data, ", ".join(coordinate.name for coordinate in self.coordinates)
        realizations = counted((data.counts > 0).sum(), "realization")
        along = f" along {self.labelled.realization}" if getattr(self.labelled, "realization", None) else ""
        return (
            f"A Gaussian process for {self.value}{f' ({self.units})' * bool(self.units)} over {names}, fitted to "
            f"{counted(data.counts.sum(), 'value')}{f' in {realizations}{along}' * (not data.is_vector)}."
        )

    @functools.cached_property
    def uncertainty(self) -> FieldUncertainty:
        """A map shows only the standard errors, which need no probes."""
        is_curve = len(self.map_columns) == 1 or len(self.model.options.vary_along) == 1
        return FieldUncertainty(self.model, None if is_curve else 0, quick=True)

    @property
    def has_curves(self) -> bool:
        """A sample of them, large enough for its principal components."""
        return self.x.shape[1] == 1 and not self.model.variables and int((self.model.data.counts > 0).sum()) >= 4

    @property
    def is_standardized(self) -> bool:
        return self.labelled is not None and self.labelled.is_standardized

    @property
    def modelled_units(self) -> str:
        """Of the values that the covariance describes."""
        if self.model.options.likelihood in ("bernoulli", "poisson"):
            return "probits" if self.model.options.likelihood == "bernoulli" else "log units"
        if self.model.power is not None:
            return "log units" if self.model.power == 0 else "Box–Cox units"
        return "local standard deviations" if self.is_standardized else self.units

    def length_units(self, column: int) -> str:
        coordinate = self.coordinates[column]
        return (
            "km"
            if self.is_sphere and column < 2
            else "degrees"
            if coordinate.kind in ("longitude", "latitude")
            else coordinate.units
        )

    def label(self, units: str, name: str | None = None) -> str:
        """For a colour bar."""
        return units or f"units of {name or self.value}"

    def value_at(self, column: int, value: float) -> str:
        coordinate = self.coordinates[column]
        if coordinate.kind in ("longitude", "latitude"):
            value, letters = ((value + 180) % 360 - 180, "EW") if coordinate.kind == "longitude" else (value, "NS")
            return f"{abs(value):.{self._decimals(column)}f}°{letters[value < 0]}"
        if coordinate.calendar is not None:
            date = import_extra("cftime", "io").num2date(
                round(86400 * value), "seconds since 1970-01-01", coordinate.calendar
            )
            return date.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
        text = f"{value:,.{self._decimals(column)}f}" if self._decimals(column) < 6 else number(value)
        return f"{coordinate.name} = {text} {coordinate.units}".strip()

    def _decimals(self, column: int) -> int:
        return max(0, 2 - math.floor(math.log10(3 * float(self.x[:, column].max() - self.x[:, column].min()) or 1)))

    def place(self, point: Tensor, columns: list[int]) -> str:
        return ", ".join(self.value_at(k, float(point[k])) for k in columns)

    def view(self, columns: list[int], with_gaps: bool = False) -> View:
        """A grid's own cells, a lattice among scattered points or, if fields read covariates, the data's points."""
        others = [k for k in range(self.num_dims) if k not in columns]
        middle = medians(self.x, 0)
        note = f" It shows {self.place(middle, others)}." if others else ""
        if self.x.shape[1] > self.num_dims and max(columns) < self.num_dims:
            sites = thinned(self.x[self.first_rows(columns)], MOST_CELLS).clone()
            sites[:, others] = middle[others]
            return View(columns, sites, note)
        shown = _lattice(distinct_rows(self.x[:, columns]), with_gaps)
        points = middle.repeat(len(shown), 1)
        points[:, columns] = shown
        return View(columns, points, note)

    def first_rows(self, columns: list[int]) -> Tensor:
        """One row of ``x`` for each distinct place."""
        sites, numbers = Points(self.x[:, columns]).distinct()
        return torch.empty_like(numbers[: len(sites.x)]).scatter_reduce_(
            0, numbers, torch.arange(len(numbers)).to(numbers), "amin", include_self=False
        )

    def _is_map(self, columns: list[int]) -> bool:
        return [self.coordinates[k].kind for k in columns] == ["longitude", "latitude"]

    def _aspect(self, columns: list[int]) -> float | None:
        """Of a unit of the second coordinate to one of the first, where distances should look true."""
        low, high = (end.tolist() for end in self.x[:, columns].aminmax(dim=0))
        if self._is_map(columns):
            aspect = 1 / math.cos(math.radians(min(70, abs(low[1] + high[1]) / 2)))
        elif len(columns) == 2 and self.time not in columns and len({self.coordinates[k].units for k in columns}) == 1:
            aspect = 1.0
        else:
            return None
        return aspect if 0.2 < aspect * (high[1] - low[1]) / (high[0] - low[0]) < 2.5 else None

    def shape(self, columns: list[int]) -> float:
        """A panel's height over its width."""
        extents = self.x[:, columns].amax(0) - self.x[:, columns].amin(0)
        return 0.6 if (aspect := self._aspect(columns)) is None else aspect * float(extents[1] / extents[0])

    def panels(self, count: int, columns: list[int], is_large: bool = False) -> list[Axes]:
        return [panel(self.shape(columns), len(columns) == 2, is_large) for _ in range(count)]

    def dress(self, ax: Axes, columns: list[int]) -> None:
        """Name the axes, with their units. A map gets coastlines."""
        for column, axis in zip(columns, (ax.xaxis, ax.yaxis), strict=False):
            name, kind, units, calendar = self.coordinates[column]
            units = {"longitude": "°E", "latitude": "°N"}.get(kind, units)
            axis.set_label_text(plain(f"{name} ({units})" if units and not calendar and units not in name else name))
            if calendar in ("standard", "proleptic_gregorian"):
                dates = import_extra("matplotlib.dates", "plot")  # It counts days from 1970 too.
                axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=7))
                axis.set_major_formatter(dates.ConciseDateFormatter(locator))
                continue
            axis.get_major_locator().set_params(nbins=3 if calendar else 4)
            if calendar:
                axis.set_major_formatter(lambda days, _, k=column: self.value_at(k, days)[:10])
        if self._is_map(columns):
            plot_coastlines(ax)
        if (aspect := self._aspect(columns)) is not None:
            ax.set_aspect(aspect)


def panel(shape: float = 0.7, has_bar: bool = False, is_large: bool = False) -> Axes:
    """On a figure of its own, whose text can be read on a phone. Fixed margins spare it a second drawing.

    Args:
        shape: The height of the plot over its width.
    """
    left, bottom, top, right = 0.88, 0.52, 0.34, 0.62 if has_bar else 0.15  # inches
    width = _LARGE_WIDTH if is_large else _WIDTH
    height = bottom + top + min(0.8 * width, max(1.5, shape * (width - left - right) * (0.8 if has_bar else 1.0)))
    figure = import_extra("matplotlib.figure", "plot").Figure((width, height))
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)
    return figure.add_subplot()


def readable(units: str) -> str:
    return "" if units == "1" else re.sub(r"^deg(?:rees?)?[_ ]?([CF])$", r"°\1", units)


def _lattice(places: Tensor, with_gaps: bool) -> Tensor:
    low, high = places.aminmax(dim=0)
    if places.shape[1] == 1:
        return low + (high - low) * torch.linspace(0, 1, _CURVE_POINTS).to(places)[:, None]
    if is_grid(places):
        axes, filled = as_grid(places, torch.ones_like(places[:, 0]))
        step = math.ceil(math.sqrt(filled.numel() / _MAP_CELLS))
        cells = grid_points([axis[::step] for axis in axes])
        return cells if with_gaps else cells[~filled[::step, ::step].isnan().flatten()]
    unit, tree = (
        grid_points([torch.linspace(0, 1, _LATTICE_SIDE)] * 2).to(places),
        KDTree(((places - low) / (high - low)).cpu()),
    )
    is_near = tree.query(unit.cpu())[0] < 0.04
    with contextlib.suppress(QhullError):  # Points on a line have no inside.
        sides = ConvexHull(tree.data).equations
        is_near |= (unit.cpu().numpy() @ sides[:, :2].T + sides[:, 2] < 0).all(1)
    return (low + (high - low) * unit)[torch.as_tensor(is_near, device=unit.device)]
