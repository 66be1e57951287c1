"""From a DataArray or a DataFrame to the arrays that ``fit`` takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..inference.covariates import is_missing
from .anomalies import Anomalies
from .axes import Axis, as_array
from .columns import Columns, Table, by_point, read_columns
from .decoding import decoded, without_sentinels
from .layouts import Layout, name_of_row, with_index_columns
from .names import find, normalize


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

    def arguments(self, columns: Columns, anomalies: Anomalies | None) -> dict[str, Any]:
        """Those of ``fit`` that hold data. ``anomalies`` are at x."""
        y = self.y if anomalies is None else anomalies.remove(self.y, self.labels)
        arrays = {
            "x": self.x,
            "y": y[0] if self.labels is None or self.groups is not None else y,
            "groups": self.groups,
        }
        return arrays | columns.arguments(self.table, 1.0 if anomalies is None else anomalies.scale)

    def own_covariates(self, columns: Columns) -> Table:
        return {name: self.own_table[name] for name in columns.mean_covariates}


def extract(
    data: Any,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
    axes: list[Axis] | None = None,
    columns: Columns | None = None,
) -> Sample:
    """``names`` are the coordinates and covariates. ``axes`` say how an earlier fit encoded them."""
    if names is not None and len({normalize(name) for name in [*names, value, realization or ()]}) < len(names) + 2:
        raise ValueError("value, coords, covariates and realization must all be different names.")
    columns = columns or Columns()
    read = _from_frame if isinstance(data, pd.DataFrame) else _from_grid
    sample = read(data, value, names, realization, columns.names, axes)
    if normalize(sample.value) in map(normalize, columns.names):
        raise ValueError(f"{sample.value!r} is the value to model, so it cannot be a covariate or the known noise.")
    x, y = sample.x, without_sentinels(sample.y, sample.value)
    observed = ~np.isnan(y).all(0)
    if not observed.any():
        raise ValueError(f"{sample.value!r} has no values: all are missing.")
    for axis, column in zip(sample.axes, x.T, strict=True):
        if not np.isfinite(column[observed]).all():
            raise ValueError(
                f"{axis.name!r} is missing or infinite where {sample.value!r} has a value: "
                "fill it in or mask those values."
            )
    for name, column in sample.table.items():
        if lost := int((is_missing(column) & ~np.isnan(y)).sum()):
            raise ValueError(
                f"{name!r} is missing or infinite for {lost:,} values of {sample.value!r}: fill it in or mask those."
            )
    if np.isinf(y).any():
        raise ValueError(f"{sample.value!r} contains infinity: replace it, with NaN if the value is missing.")
    rows = np.flatnonzero(observed)
    rows = rows[np.lexsort(x[rows].T[::-1])]
    groups = None if sample.groups is None else sample.groups[rows]
    return sample._replace(x=x[rows], y=y[:, rows], groups=groups, table=_take(sample.table, rows))


def _take(table: Table, rows: np.ndarray) -> Table:
    return {name: column[:, rows] for name, column in table.items()}


def select_variable(dataset: xr.Dataset, value: str | None) -> xr.DataArray:
    if value is None and len(dataset.data_vars) != 1:
        raise ValueError(f"Name the variable to fit with value: one of {', '.join(map(repr, dataset.data_vars))}.")
    return dataset[next(iter(dataset.data_vars)) if value is None else find(value, dataset.data_vars, "variable")]


def _from_grid(
    data: xr.Dataset | xr.DataArray,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
    columns: Sequence[str],
    axes: list[Axis] | None,
) -> Sample:
    array = select_variable(data, value) if isinstance(data, xr.Dataset) else data
    name = str(array.name or value or "value")
    if isinstance(data, xr.Dataset):  # 2-D coordinates and covariates may be ordinary variables of the file.
        wanted = set(map(normalize, [*(names or []), realization]))
        extras = {
            k: v.variable
            for k, v in data.data_vars.items()
            if normalize(k) in wanted and set(v.dims) <= set(array.dims)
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
    axes = axes or layout.axes()
    x = layout.points(axes)
    y = decoded(array).transpose(*along, *layout.dims).to_numpy().astype(float).reshape(-1, len(x))
    table = read_columns(data, columns, layout, along)
    return Sample(name, axes, layout, x, y, None, realization, labels, table, table)


def _from_frame(
    frame: pd.DataFrame,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
    columns: Sequence[str],
    axes: list[Axis] | None,
) -> Sample:
    if value is None or names is None:
        raise ValueError(f"With a table, give value and coords, from {', '.join(map(repr, frame.columns))}.")
    frame, layout = with_index_columns(frame), Layout.of(frame, names)
    axes = axes or layout.axes()
    x, y = layout.points(axes), Axis(value).encode(as_array(frame[find(value, frame.columns, "column")]))
    codes, labels = np.zeros(len(y), int), None
    if realization is not None:
        codes, labels = pd.factorize(as_array(frame[find(realization, frame.columns, "column")]), sort=True)
    for name, absent in [*zip(names, ~np.isfinite(x.T), strict=True), (realization, codes < 0)]:
        if (lost := absent & ~np.isnan(y)).any():
            where = name_of_row(frame, lost.argmax())
            raise ValueError(f"{where} has a value but no {name!r}: fill that in, or remove the row.")
    rows = np.flatnonzero(np.isfinite(x).all(1) & (codes >= 0))
    points, first, cells = np.unique(x[rows], axis=0, return_index=True, return_inverse=True)
    table, x, y, codes = _take(read_columns(frame, columns, layout), rows), x[rows], y[rows], codes[rows]
    if labels is None:
        return Sample(value, axes, layout.take(rows), x, y[None], None, None, None, table, table)
    layout, shape = layout.take(rows[np.sort(first)]), (len(labels), len(points))
    at_points = {name: by_point(column, codes, cells, shape) for name, column in table.items()}
    own_table = _take(at_points, first.argsort())
    # Realizations that mostly share their points can share factorisations too.
    if len(labels) * len(points) <= 4 * len(rows) and len(np.unique(codes * len(points) + cells)) == len(rows):
        matrix = np.full(shape, np.nan)
        matrix[codes, cells] = y
        return Sample(value, axes, layout, points, matrix, None, realization, labels, at_points, own_table)
    rows = np.flatnonzero(~np.isnan(y))
    kept, groups = np.unique(codes[rows], return_inverse=True)
    own_table = {name: column if len(column) == 1 else column[kept] for name, column in own_table.items()}
    table = _take(table, rows)
    return Sample(value, axes, layout, x[rows], y[None, rows], groups, realization, labels[kept], table, own_table)
