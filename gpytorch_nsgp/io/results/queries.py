"""New points for a labelled model, as the arrays that it predicts at."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ...data.columns import COLUMNS, LIMITS, checked_columns
from ...data.observations import Observations
from ...support.inputs import as_points
from ..arrays.columns import Table, as_names, read_columns, with_no_limit
from ..arrays.surfaces import Baselines
from ..coordinates.conversion import check_nearness, layout_for, needs_conversion, points_for
from ..coordinates.layouts import Layout, Leading
from ..dates import calendar_of
from ..frames import as_array, available, name_of_row, with_index_columns
from ..names import find, normalize
from .labels import Labels
from .masks import within_data
from .places import Labelled, Places, complete_cells, spread

_TITLES = {role: f"the {role.replace('_', ' ')}" for role in COLUMNS}  # in the table of a query, and in messages


class Query:
    """The ``new`` points of a method of ``LabelledGP``.

    Args:
        admit: Sees their layout before any work is done on it, and may raise.

    Attributes:
        points: Those that have all their coordinates, in those of the fit.
        valid: Which of the layout's points those are.
        is_converted: From another coordinate system.
    """

    def __init__(self, model: Labels, new: Any, admit: Callable[[Layout], None] = lambda _: None) -> None:
        self.model, self.new, self._table = model, new, Table()
        is_array = isinstance(new, np.ndarray | Tensor | list)
        if is_array:
            points = as_points(new, "new", len(model.axes)).cpu().numpy()
            self.layout = Layout.of(pd.DataFrame(points, columns=model.names), model.names)
        else:
            self.layout = model.layout if new is None else layout_for(new, model.layout)
        admit(self.layout)
        self.is_converted = needs_conversion(self.layout, model.layout)
        if not is_array:
            points = (
                self.layout.points(model.axes) if new is None else points_for(self.layout, model.layout, model.axes)
            )
        self.valid = np.isfinite(points).all(1)
        if self.layout.is_table and not self.valid.all():
            raise ValueError(f"{name_of_row(new, self.valid.argmin())} of the new points lacks a coordinate.")
        self.points = points[self.valid]
        if not is_array and new is not None:
            check_nearness(self.points, self.layout, model.layout, model.arrays.domain.cpu().numpy())

    def for_model(self, model: Labels) -> "Query":
        """The same points, for one of the variables."""
        query = copy.copy(self)
        query.model, query._table = model, Table()
        return query

    def with_mask(self) -> "Query":
        """Without the cells that lie outside the data's own."""
        if self.layout.is_table:
            raise ValueError("--mask leaves out cells of a grid: give --grid, or a grid as the points.")
        if not (inside := within_data(self.model, self.points)).any():
            raise ValueError("All the new cells lie outside the data, so --mask leaves none.")
        self.keep(inside)
        return self

    def keep(self, chosen: np.ndarray) -> None:
        """Only these of its points."""
        self.valid[self.valid], self.points = chosen, self.points[chosen]

    def are_observed(self) -> np.ndarray:
        """Which of its points the data have."""
        cells = pd.MultiIndex.from_arrays(self.model.arrays.data.inputs.cpu().numpy().T)
        return pd.MultiIndex.from_arrays(self.points.T).isin(cells)

    def label(self, values: np.ndarray, name: str) -> Labelled:
        """One value for each of ``points``."""
        return self.layout.label(spread(values, self.valid), name)

    def with_columns(self, noise: bool, covariates: Any = None, **others: Any) -> "Query":
        """Each is its values, or names in ``new``, or ``None`` for the fit's names. The others are of ``COLUMNS``."""
        model, encoding = self.model, self.model.arrays.data.encoding
        shape = model.arrays.data.num_realizations, len(self.valid)
        if encoding is None and covariates is not None:
            raise ValueError("mean_covariates can be given only if the model was fitted with them.")
        if encoding is not None:
            if covariates is None and self.new is None and model.own_covariates:
                covariates = {name: self._of_subjects(column) for name, column in model.own_covariates.items()}
            elif (names := as_names(encoding.names if covariates is None else covariates)) is not None:
                if len(names) != len(encoding.names):
                    raise ValueError(f"mean_covariates names {names}, but the mean depends on {encoding.names}.")
                known = {
                    name: self._of_subjects(column)
                    for name, column in model.own_covariates.items()
                    if covariates is None and column.shape[1] == 1 and not self._has(name)
                }
                read = known | self._read([name for name in names if name not in known])
                covariates = {title: read[name] for title, name in zip(encoding.names, names, strict=True)}
            self._table = dict(zip(encoding.names, encoding.select(covariates, shape), strict=True))
        for role, title in _TITLES.items():
            if (column_name := others.get(role)) is None and noise and self._has(name := model.columns.named.get(role)):
                column_name = name
            if column_name is None and noise and role in LIMITS and model.has_bounds_alone(role):
                column_name = np.nan
            if isinstance(column_name, str):
                self._table[title] = with_no_limit(role, column_name, self._read([column_name])[column_name])
            elif column_name is not None:
                needed = torch.as_tensor(self.valid, device="cpu").expand(
                    shape[0] if np.ndim(column_name) == 2 else 1, -1
                )
                self._table[title] = with_no_limit(
                    role, role, checked_columns({role: column_name}, needed)[role].numpy()
                )
        return self

    def _of_subjects(self, column: np.ndarray) -> np.ndarray:
        """A covariate that has one value for each realization, at all the new points. Any other stays as it is."""
        if column.shape[1] > 1:
            return column
        return column[owners].T if (owners := self.owners()) is not None else column.repeat(len(self.valid), 1)

    @property
    def _is_named(self) -> bool:
        return isinstance(self.new, pd.DataFrame | xr.Dataset | xr.DataArray)

    def _has(self, name: str | None) -> bool:
        """Under any spelling, but not that of another of the model's names."""
        taken = {self.model.value, *self.model.names} - {name}
        spare = [other for other in available(self.new) if other not in taken] if self._is_named else []
        return name is not None and normalize(name) in map(normalize, spare)

    def _read(self, names: list[str]) -> Table:
        if absent := [name for name in names if not self._has(name)]:
            raise ValueError(
                f"The new points lack {', '.join(map(repr, absent))}, which the model needs: pass a table or a "
                "dataset with those columns."
            )
        along, labels = [], self.model.labels
        if not self.layout.is_table and labels is not None and self._has(self.model.realization):
            variable = self.new[find(self.model.realization, available(self.new), "dimension")]
            along = list(variable.dims) if np.array_equal(variable, labels) else []
        return read_columns(self.new, names, self.layout, along)

    def owners(self) -> np.ndarray | None:
        """For a table with the realization's column, the number of each row's realization."""
        realization, labels = self.model.realization, self.model.labels
        if not isinstance(self.new, pd.DataFrame) or labels is None or not self._has(realization):
            return None
        wanted = as_array(with_index_columns(self.new)[find(realization, available(self.new), "column")])
        if calendar_of(labels) != calendar_of(wanted):  # A table cannot say which calendar its dates are in.
            labels, wanted = (pd.Index(dates).astype(object).map(str).to_numpy() for dates in (labels, wanted))
        owners = pd.Index(labels).get_indexer(wanted)
        if (owners < 0).any():
            raise ValueError(
                f"{realization!r} is {wanted[owners.argmin()]} in a new row, which is not a realization of the data."
            )
        return owners

    def as_predicted(self) -> tuple[Observations, Places]:
        return self.for_each(self.model.leading) if (owners := self.owners()) is None else self.row_by_row(owners)

    def for_each(self, leading: Leading) -> tuple[Observations, Places]:
        """What to ask of the fitted arrays, and where the answer goes: every point for each of these realizations."""
        wanted = self._wanted(1 if leading is None else len(leading[1]))
        valid = np.asarray(wanted.any(0))
        baselines = self.model.baselines_at(self.points[valid[self.valid]])
        asked = self._observations(wanted, _scale(baselines, int(valid.sum())))
        answered = wanted if asked.groups is not None else np.broadcast_to(valid, wanted.shape)
        index = np.where(wanted, answered.cumsum().reshape(wanted.shape) - 1, -1)
        offsets = self._offsets(None if leading is None else leading[1])[:, None]
        return asked, Places(self.layout, leading, index, baselines, valid.cumsum()[None] - 1, offsets)

    def row_by_row(self, owners: np.ndarray) -> tuple[Observations, Places]:
        """Likewise, with each point for its own realization."""
        model, (cells, numbers) = self.model, np.unique(self.points, axis=0, return_inverse=True)
        baselines, offsets, device = model.baselines_at(cells), self._offsets(model.labels), model.arrays.data.x.device
        if self._table:
            asked = self._observations(self._wanted(1), _scale(baselines, len(cells))[numbers])
            asked = dataclasses.replace(asked, groups=torch.as_tensor(owners, device=device))
            index = np.arange(len(owners))
        else:  # The realizations can share the work at each point.
            asked, index = Observations.of(cells, np.zeros(len(cells)), device=device), owners * len(cells) + numbers
        layout = Layout.of(self.new, [str(model.realization), *self.layout.names])
        return asked, Places(layout, None, index, baselines, numbers, offsets[owners % len(offsets)])

    def _offsets(self, labels: np.ndarray | None) -> np.ndarray:
        return np.zeros(1) if self.model.anomalies is None else self.model.anomalies.offsets(labels)

    def _wanted(self, count: int) -> np.ndarray:
        if differing := [name for name, column in self._table.items() if len(column) > count]:
            raise ValueError(f"{differing[0]!r} differs between realizations: pass new points with one value for each.")
        name_of = functools.partial(name_of_row, self.new) if isinstance(self.new, pd.DataFrame) else None
        return complete_cells(self._table, np.tile(self.valid, (count, 1)), name_of)

    def _observations(self, wanted: np.ndarray, scale: np.ndarray) -> Observations:
        valid, data = np.asarray(wanted.any(0)), self.model.arrays.data
        points, blanks = self.points[valid[self.valid]], np.where(wanted[:, valid], 0.0, np.nan)
        table = {name: column[:, valid] for name, column in self._table.items()}
        columns = self.model.columns._replace(**_TITLES).arguments(table, blanks, scale)
        return Observations.of(points, blanks, device=data.x.device).with_columns(encoding=data.encoding, **columns)


def _scale(baselines: Baselines | None, count: int) -> np.ndarray:
    return np.ones(count) if baselines is None else baselines.expected.scale
