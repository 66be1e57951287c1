"""Values that a fit leaves out, each kind with a line that says how many and why."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ...support.errors import warn_left_out
from ..conventions import degrees_in, kind_of
from ..coordinates.axes import Axis
from ..coordinates.layouts import Layout
from ..formats.decoding import fill_values

_SAME_MERIDIAN, _LEAST_LEAP = 1e-3, 30.0  # degrees


def without_fills(layout: Layout, kept: Sequence[float]) -> Layout:
    """With NaN for coordinates such as −999, and for the few of a longitude or a latitude that cannot be one."""
    numeric = {
        name: variable for name in layout.names if (variable := layout.coordinates[name].variable).dtype.kind in "fiu"
    }
    fills = {
        name: fill_values(candidate.to_numpy(), name, kept, kind_of(name, candidate.attrs))
        | _off_the_globe(name, candidate)
        for name, candidate in numeric.items()
    }
    changed = {name: candidate for name, candidate in numeric.items() if fills[name].any()}
    return layout.assign(
        {
            name: (candidate.dims, np.where(fills[name], np.nan, candidate), candidate.attrs)
            for name, candidate in changed.items()
        }
    )


def _off_the_globe(name: str, variable: xr.Variable) -> np.ndarray:
    """Longitudes may run on past a full turn, as those of ocean models do, but not after a leap."""
    kind, values = kind_of(name, variable.attrs), variable.to_numpy().astype(float)
    degrees = values * abs(degrees_in(variable.attrs.get("units")) or 1.0)
    beyond = np.abs(degrees) > (360 if kind == "longitude" else 90.001)
    if kind == "number" or not 0 < beyond.sum() < np.isfinite(values).sum() / 2:
        return np.zeros(values.shape, bool)
    if kind == "latitude":
        return beyond
    distinct = np.unique(degrees[np.isfinite(degrees)])
    leap = max(_LEAST_LEAP, 1.5 * np.diff(distinct[np.abs(distinct) <= 360]).max(initial=0))
    runs = np.append(0, np.diff(distinct) > leap).cumsum()
    return np.isin(degrees, distinct[~np.isin(runs, runs[np.abs(distinct) <= 360])])


def flat(layout: Layout, name: str) -> np.ndarray:
    """A coordinate as it was given, at each point."""
    variable: xr.Variable = layout.coordinates[name].variable.to_base_variable()
    return variable.set_dims(dict(zip(layout.dims, layout.shape, strict=True))).to_numpy().ravel()


def with_places(y: np.ndarray, x: np.ndarray, given: Layout, name_of: Callable[[int], str] | None = None) -> np.ndarray:
    """``y`` (``r × n``) less the values that lack a coordinate. ``name_of`` names a table's rows."""
    for name, absent in zip(given.names, ~np.isfinite(x.T), strict=True):
        if (lost := absent & ~np.isnan(y)).any():
            first, raw = int(lost.any(0).argmax()), flat(given, name)
            what = "missing" if pd.isna(raw[first]) else f"{raw[first]:g}, which was taken as missing"
            where = f" ({name_of(first)}{' and others' * int(lost.sum() > 1)})" if name_of else ""
            if lost.sum() == (~np.isnan(y)).sum():
                raise ValueError(f"No value has a position: the coordinate {name!r} is {what}.")
            warn_left_out(lost.sum(), "value", f"without a position: the coordinate {name!r} is {what}{where}.")
            y = np.where(lost, np.nan, y)
    return y


def past_full_circle(x: np.ndarray, layout: Layout, axes: Sequence[Axis]) -> np.ndarray:
    """The points whose longitude has come round again. In ``x``, they are put exactly on the meridian they repeat."""
    past = np.zeros(len(x), bool)
    for column, axis in zip(x.T, axes, strict=True):
        if axis.kind != "longitude" or layout.coordinates[axis.name].dtype.kind not in "fiu":
            continue
        given = np.where(np.isfinite(column), flat(layout, axis.name), np.nan) * (degrees_in(axis.units) or 1.0)
        is_repeated = given >= np.nanmin(given, initial=np.inf) + 360 - _SAME_MERIDIAN
        if is_repeated.any():
            earlier = pd.Index(np.unique(column[~is_repeated & np.isfinite(column)]))
            turned = np.where(
                column[is_repeated] > earlier[0] + 360 - _SAME_MERIDIAN, column[is_repeated] - 360, column[is_repeated]
            )
            nearest = earlier.get_indexer(turned, "nearest", tolerance=_SAME_MERIDIAN)
            column[is_repeated], past = (
                np.where(nearest >= 0, earlier[nearest], column[is_repeated]),
                past | is_repeated,
            )
    return past


def without_copies(
    y: np.ndarray, keys: np.ndarray, past: np.ndarray, columns: Sequence[np.ndarray], are_counts: bool
) -> np.ndarray:
    """``y`` (``r × n``) with each value once. As independent data, copies would deny any noise.

    Where some repeats differ they are replicates, and all stay. So do those of counts, which agree by chance.

    Args:
        keys: ``n × d``: what makes two points the same.
        past: The points that lie past a full circle of longitude.
        columns: Further ones that a copy has to agree in.
    """
    shared = np.flatnonzero(pd.DataFrame(keys).duplicated(keep=False))
    if not len(shared):
        return y
    shared, y = shared[past[shared].argsort(kind="stable")], y.copy()
    owners, places = np.nonzero(~np.isnan(y[:, shared]))
    points = shared[places]
    table = pd.DataFrame(np.column_stack([keys[points], owners]))
    repeats = table.duplicated().to_numpy()
    contents = {f"c{k}": np.broadcast_to(column, y.shape)[owners, points] for k, column in enumerate([y, *columns])}
    twice, others = repeats & past[points], repeats & ~past[points]
    copies = others & (not are_counts and table.assign(**contents).duplicated().to_numpy()[others].all())
    warn_left_out(twice.sum(), "value", "on a meridian that is given twice, 360° apart.")
    warn_left_out(copies.sum(), "value", "given twice: the same number, at the same coordinates and realization.")
    y[owners[twice | copies], points[twice | copies]] = np.nan
    return y
