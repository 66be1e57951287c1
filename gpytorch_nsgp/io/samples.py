"""From a DataArray or a DataFrame to the arrays that ``fit`` takes."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .axes import Axis, as_array
from .layouts import Layout, name_of_row, with_index_columns
from .names import find, normalize

# Numbers that files use for "missing" without declaring it. They count as such only far from all other values.
_SENTINELS = np.array(
    [
        -99.0,
        -99.9,
        -99.99,
        -999.0,
        -999.9,
        -999.99,
        -9999.0,
        -9999.9,
        -99999.0,
        -32767.0,
        -32768.0,
        999.9,
        9999.0,
        99999.0,
    ]
)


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


def extract(
    data: Any, value: str | None, names: Sequence[str] | None, realization: str | None, axes: list[Axis] | None = None
) -> Sample:
    """``names`` are the coordinates and covariates. ``axes`` say how an earlier fit encoded them."""
    if names is not None and len({normalize(name) for name in [*names, value, realization or ()]}) < len(names) + 2:
        raise ValueError("value, coords, covariates and realization must all be different names.")
    sample = (
        _from_frame(data, value, names, realization, axes)
        if isinstance(data, pd.DataFrame)
        else _from_grid(data, value, names, realization, axes)
    )
    x, y = sample.x, _without_sentinels(sample.y, sample.value)
    observed = ~np.isnan(y).all(0)
    if not observed.any():
        raise ValueError(f"{sample.value!r} has no values: all are missing.")
    for axis, column in zip(sample.axes, x.T, strict=True):
        if not np.isfinite(column[observed]).all():
            raise ValueError(
                f"{axis.name!r} is missing or infinite where {sample.value!r} has a value: "
                "fill it in or mask those values."
            )
    if np.isinf(y).any():
        raise ValueError(f"{sample.value!r} contains infinity: replace it, with NaN if the value is missing.")
    rows = np.flatnonzero(observed)
    rows = rows[np.lexsort(x[rows].T[::-1])]
    return sample._replace(x=x[rows], y=y[:, rows], groups=None if sample.groups is None else sample.groups[rows])


def _without_sentinels(y: np.ndarray, name: str) -> np.ndarray:
    suspect = np.isin(y.round(2), _SENTINELS) | (np.isfinite(y) & (np.abs(y) >= 0.999e20))
    rest = y[~suspect & np.isfinite(y)]
    if not suspect.any() or not len(rest):
        return y
    far = suspect & ((y < rest.min() - 2 * np.ptp(rest)) | (y > rest.max() + 2 * np.ptp(rest)))
    if far.any():
        warnings.warn(
            f"{far.sum()} values of {name!r} are {y[far][0]:g}, far from all others, and were taken as missing.",
            stacklevel=2,
        )
    return np.where(far, np.nan, y)


def select_variable(dataset: xr.Dataset, value: str | None) -> xr.DataArray:
    if value is None and len(dataset.data_vars) != 1:
        raise ValueError(f"Name the variable to fit with value: one of {', '.join(map(repr, dataset.data_vars))}.")
    return dataset[next(iter(dataset.data_vars)) if value is None else find(value, dataset.data_vars, "variable")]


def _decoded(array: xr.DataArray) -> xr.DataArray:
    """Apply packing and fill values, if the file was opened without doing so, and the valid range."""
    decoded = xr.decode_cf(
        array.to_dataset(name="value_"), decode_times=False, decode_timedelta=False, decode_coords=False
    )["value_"]
    packing = array.encoding | array.attrs
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    low, high = packing.get("valid_range", (packing.get("valid_min"), packing.get("valid_max")))
    for bound, sign in (low, 1), (high, -1):
        if bound is not None and np.asarray(bound).dtype.kind in "fiu":
            packed = np.asarray(bound).dtype.kind != "f"  # Then the bound is in packed units, and rounding needs slack.
            limit, sign = ((bound - sign / 2) * scale + offset, sign * np.sign(scale)) if packed else (bound, sign)
            decoded = decoded.where(sign * (decoded - limit) >= 0)
    return decoded


def _from_grid(
    data: xr.Dataset | xr.DataArray,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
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
    y = _decoded(array).transpose(*along, *layout.dims).to_numpy().astype(float).reshape(-1, len(x))
    return Sample(name, axes, layout, x, y, None, realization, labels)


def _from_frame(
    frame: pd.DataFrame,
    value: str | None,
    names: Sequence[str] | None,
    realization: str | None,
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
    if labels is None:
        return Sample(value, axes, layout.take(rows), x[rows], y[None, rows], None, None, None)
    layout = layout.take(rows[np.sort(first)])
    # Realizations that mostly share their points can share factorisations too.
    if len(labels) * len(points) <= 4 * len(rows) and len(np.unique(codes[rows] * len(points) + cells)) == len(rows):
        matrix = np.full((len(labels), len(points)), np.nan)
        matrix[codes[rows], cells] = y[rows]
        return Sample(value, axes, layout, points, matrix, None, realization, labels)
    kept, groups = np.unique(codes[rows][~np.isnan(y[rows])], return_inverse=True)
    rows = rows[~np.isnan(y[rows])]
    return Sample(value, axes, layout, x[rows], y[None, rows], groups, realization, labels[kept])
