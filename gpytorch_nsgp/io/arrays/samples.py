"""From a DataArray or a DataFrame to the arrays that ``fit`` takes."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.covariates import is_missing
from ...support.errors import warn_left_out
from .. import bounds
from ..conventions import descriptive, kind_of
from ..coordinates.axes import Axis
from ..coordinates.layouts import Layout
from ..coordinates.roles import variables_of
from ..formats.decoding import decoded, without_sentinels
from ..frames import (
    as_array,
    as_presence,
    available,
    column_attributes,
    declared_real,
    name_of_row,
    plain_column,
    with_index_columns,
)
from ..names import find, normalize
from ..systems import with_mappings_as_coordinates
from .anomalies import Anomalies
from .columns import SIDES, Columns, Table, by_point, by_subject
from .omissions import past_full_circle, with_places, without_copies, without_fills


class Sample(NamedTuple):
    """Observed points in lexical order, so that a fit does not depend on how a file arranges them."""

    value: str
    axes: list[Axis]
    layout: Layout
    x: np.ndarray
    y: np.ndarray  # r × n, or 1 × n with groups
    groups: np.ndarray | None
    realization: str | None
    labels: np.ndarray | None  # of the realizations
    table: Table  # further columns, at x
    own_table: Table  # the same at all the points of the layout
    attributes: dict[str, str]  # of the values, such as their units

    def arguments(self, columns: Columns, anomalies: Anomalies | None) -> dict[str, Any]:
        """Those of ``fit`` that hold data. ``anomalies`` are at x."""
        y = self.y if anomalies is None else anomalies.remove(self.y, self.labels)
        arrays = {
            "x": self.x,
            "y": y[0] if self.labels is None or self.groups is not None else y,
            "groups": self.groups,
        }
        return arrays | columns.arguments(self.table, self.y, 1.0 if anomalies is None else anomalies.scale)

    def take(self, rows: np.ndarray) -> "Sample":
        groups = None if self.groups is None else self.groups[rows]
        return self._replace(x=self.x[rows], y=self.y[:, rows], groups=groups, table=_take(self.table, rows))

    def own_covariates(self, columns: Columns) -> Table:
        return {name: self.own_table[name] for name in columns.mean_covariates}


def extract(
    data: Any,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
    axes: list[Axis] | None = None,
    columns: Columns | None = None,
    are_counts: bool = False,
    needs_matrix: bool = False,
    keep: Sequence[str] = (),
) -> Sample:
    """``names`` are the coordinates and covariates. ``axes`` say how an earlier fit encoded them.

    Args:
        are_counts: Whether the values are, so that equal ones at one point are no copies.
        needs_matrix: Lay a table's realizations out on shared points, however sparse they are.
        keep: Further columns of a table for its layout.
    """
    columns, known = columns or Columns(), available(data)

    def clashes(name: str | None, others: Sequence[str | None]) -> bool:
        """Names that differ in case alone are different only if the data have both."""
        alike = [
            other for other in others if name is not None and other is not None and normalize(other) == normalize(name)
        ]
        return any(other == name or other not in known or name not in known for other in alike)

    roles = [*(names or []), value, realization]
    if any(clashes(name, roles[:k]) for k, name in enumerate(roles)):
        raise ValueError("value, coords, covariates and realization must all be different names.")
    if isinstance(data, pd.DataFrame):
        sample = _from_frame(data, value, names, realization, columns, axes, are_counts, needs_matrix, keep)
    elif keep:
        raise ValueError("keep names columns of a table, and these data are a grid.")
    else:
        sample = _from_grid(data, value, names, realization, columns, axes, are_counts)
    if clashes(sample.value, columns.names):
        raise ValueError(
            f"{sample.value!r} is the value to model, so it cannot be a covariate or another of its columns."
        )
    x, y = sample.x, sample.y
    observed = ~np.isnan(y).all(0)
    if not observed.any():
        raise ValueError(f"{sample.value!r} has no values: all are missing.")
    for name, column in sample.table.items():
        if lost := int((is_missing(column) & ~np.isnan(y)).sum()):
            raise ValueError(
                f"{name!r} is missing or infinite for {lost:,} values of {sample.value!r}: fill it in or mask those."
            )
    if np.isinf(y).any():
        raise ValueError(f"{sample.value!r} contains infinity: replace it, with NaN if the value is missing.")
    rows = np.flatnonzero(observed)
    return sample.take(rows[np.lexsort(x[rows].T[::-1])])


def _take(table: Table, rows: np.ndarray) -> Table:
    return {name: column[:, rows] for name, column in table.items()}


def select_variable(dataset: xr.Dataset, value: str | None) -> xr.DataArray:
    dataset = with_mappings_as_coordinates(dataset)
    if len(names := variables_of(dataset)) != 1 and value is None:
        raise ValueError(f"Name the variable to fit with value: one of {', '.join(map(repr, names))}.")
    return dataset[names[0] if value is None else find(value, dataset.data_vars, "variable")]


def _from_grid(
    data: xr.Dataset | xr.DataArray,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
    columns: Columns,
    axes: list[Axis] | None,
    are_counts: bool,
) -> Sample:
    array = select_variable(data, value) if isinstance(data, xr.Dataset) else data
    name = str(array.name or value or "value")
    if isinstance(data, xr.Dataset):  # 2-D coordinates and covariates may be ordinary variables of the file.
        wanted = set(map(normalize, [*(names or []), realization]))
        extras = {
            k: v.variable
            for k, v in data.data_vars.items()
            if (normalize(k) in wanted or kind_of("", v.attrs) != "number")
            and k != array.name
            and set(v.dims) <= set(array.dims)
        }
        array = array.assign_coords(extras)
    labels, along = None, []
    if realization is not None:
        realization = str(find(realization, dict.fromkeys([*array.dims, *array.coords]), "dimension"))
        if array[realization].ndim > 1:
            raise ValueError(f"realization={realization!r} must run along one dimension.")
        array = array if array[realization].ndim else array.expand_dims(realization)
        labels, along = array[realization].to_numpy(), list(array[realization].dims)
    if names is None:
        names = [str(dim) for dim in array.dims if dim not in along and array.sizes[dim] > 1]
        kinds = [axis.kind for axis in Layout.of(array, names).axes()]
        if "longitude" in kinds:  # Longitude goes first, as maps and the sphere expect.
            places = [{"longitude": 0, "latitude": 1}.get(kind, 2) for kind in kinds]
            names = [names[k] for k in np.argsort(places, kind="stable")]
    layout = Layout.of(array, names)
    if along and along[0] in layout.dims:
        raise ValueError(
            f"The coordinates vary along {along[0]!r}, which holds the realizations: pass a table, "
            "with one row for each value."
        )
    for dim in array.dims:
        if dim not in layout.dims + along:
            if array.sizes[dim] > 1:
                raise ValueError(
                    f"{name!r} also has the dimension {dim!r}, of length {array.sizes[dim]}: make it a coordinate "
                    "or the realization, or select one of its values (--select)."
                )
            array = array.isel({dim: 0})
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name!r} must hold numbers, not {array.dtype}.")
    given, layout = layout, without_fills(layout, kept := declared_real(data))
    axes = axes or layout.axes()
    x = layout.points(axes)
    y = decoded(array.rename(name)).transpose(*along, *layout.dims).to_numpy().astype(float).reshape(-1, len(x))
    table = columns.read(data, layout, along)
    y = with_places(without_sentinels(y, name, kept), x, given)
    y = without_copies(y, x, past_full_circle(x, layout, axes), list(table.values()), are_counts)
    return Sample(name, axes, layout, x, y, None, realization, labels, table, table, descriptive(array.attrs))


def _from_frame(
    frame: pd.DataFrame,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
    columns: Columns,
    axes: list[Axis] | None,
    are_counts: bool,
    needs_matrix: bool,
    keep: Sequence[str],
) -> Sample:
    if value is None or names is None:
        raise ValueError(f"With a table, give value and coords, from {', '.join(map(repr, frame.columns))}.")
    frame, given = with_index_columns(frame), Layout.of(frame, names)
    layout, key = without_fills(given, real := declared_real(frame)), find(value, frame.columns, "column")
    axes = axes or layout.axes()
    x, (numbers, sides) = layout.points(axes), bounds.read(as_presence(as_array(frame[key])))
    y = bounds.apart(without_sentinels(Axis(value).encode(numbers), value, real), sides)[None]
    y = with_places(y, x, given, functools.partial(name_of_row, frame))
    codes, labels = np.zeros(len(x), int), None
    if realization is not None:
        column = frame[find(realization, frame.columns, "column")]
        if column.dtype.kind == "f" and (spellings := frame.attrs.get("merged", {}).get(column.name)):
            raise ValueError(
                f"The labels {' and '.join(spellings)} of {realization!r} were read as one number. Read the file with "
                f'labels=[{realization!r}] or, if they are the same, delete attrs["merged"].'
            )
        codes, labels = pd.factorize(as_array(column), sort=True)
        warn_left_out(
            ((codes < 0) & ~np.isnan(y)).sum(), "value", f"without a realization: {realization!r} is missing."
        )
    rows, past = np.flatnonzero(np.isfinite(x).all(1) & (codes >= 0)), past_full_circle(x, layout, axes)
    table = columns.read(frame, layout) | ({SIDES: sides[None]} if sides.any() else {})
    table, x, codes = _take(table, rows), x[rows], codes[rows]
    y = without_copies(y[:, rows], np.column_stack([x, codes]), past[rows], list(table.values()), are_counts)
    keys = [find(name, frame.columns, "column") for name in keep if name not in [*names, realization]]
    others = {str(name): plain_column(frame[name])[rows] for name in keys}
    sample = Sample(value, axes, layout, x, y, None, realization, labels, table, table, column_attributes(frame, key))
    if labels is None:
        return sample._replace(
            layout=layout.take(rows).assign({name: ("row_", column) for name, column in others.items()})
        )

    points, first, cells = np.unique(x, axis=0, return_index=True, return_inverse=True)
    in_order, shape = np.sort(first), (len(labels), len(points))
    of_points = {
        name: ("row_", column[in_order])
        for name, column in others.items()
        if pd.Series(column).equals(pd.Series(column[first][cells]))
    }
    if varying := [name for name in others if name not in of_points]:
        raise ValueError(
            f"keep names {varying[0]!r}, which differs between realizations: only a point's columns are kept."
        )
    of_subjects = {name: by_subject(table[name], codes, len(labels)) for name in columns.mean_covariates}
    own_table = {
        name: by_point(table[name], codes, cells, shape)[:, first.argsort()] if column is None else column
        for name, column in of_subjects.items()
    }
    sample = sample._replace(layout=layout.take(rows[in_order]).assign(of_points), own_table=own_table)
    seen = np.flatnonzero(~np.isnan(y[0]))
    repeats = pd.Index(codes[seen] * len(points) + cells[seen]).duplicated()
    if needs_matrix and repeats.any():
        raise ValueError(
            f"{name_of_row(frame, rows[seen[repeats.argmax()]])} has the coordinates and the realization of an earlier "
            "row, but another value. detrend and standardize need one value for each: average or remove them."
        )
    # Realizations that mostly share their points can share factorisations too.
    if not repeats.any() and (math.prod(shape) <= 4 * len(rows) or (needs_matrix and len(points) <= len(seen) / 2)):
        matrix = np.full(shape, np.nan)
        matrix[codes[seen], cells[seen]] = y[0, seen]
        at_points = {name: by_point(column, codes, cells, shape) for name, column in table.items()}
        return sample._replace(x=points, y=matrix, table=at_points)
    kept, groups = np.unique(codes[seen], return_inverse=True)
    own_table = {name: column if len(column) == 1 else column[kept] for name, column in sample.own_table.items()}
    return sample._replace(
        x=x[seen], y=y[:, seen], groups=groups, labels=labels[kept], table=_take(table, seen), own_table=own_table
    )
