"""The columns that go with labelled values: covariates of the mean, known noise, exposure and limits."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns import COLUMNS, LIMITS, NO_LIMIT
from ...data.covariates import blanked, is_missing, typed
from .. import bounds
from ..coordinates.layouts import Layout
from ..dates import calendar_of, to_days
from ..formats.decoding import decoded, without_sentinels
from ..frames import as_array, available, declared_real, with_index_columns
from ..names import find

# Each column is k × n, where k is 1 unless each realization has its own. It holds floats, or text and None.
Table = dict[str, np.ndarray]


_MOST_CLASSES = 5  # Fewer words, as in "<18" and ">65", may name classes.
SIDES = "the side of a bound"  # the column that tells which of a table's values are bounds


class Columns(NamedTuple):
    """Their names. A limit may also be one number."""

    mean_covariates: Sequence[str] = ()
    known_noise: str | None = None
    exposure: str | None = None
    censored_below: str | float | None = None
    censored_above: str | float | None = None

    @classmethod
    def of(cls, mean_covariates: Any, **others: Any) -> "Columns":
        if (names := [] if mean_covariates is None else as_names(mean_covariates)) is None:
            raise ValueError("With labelled data, mean_covariates are names: add the values to the data first.")
        for role, column_name in others.items():
            if role in LIMITS and isinstance(column_name, numbers.Real):
                others[role] = float(column_name)
            elif not isinstance(column_name, str | None):
                kind, contents = (
                    "a name" + " or one number" * (role in LIMITS),
                    "variances" if role == "known_noise" else "values",
                )
                raise ValueError(f"With labelled data, {role} is {kind}: add the {contents} to the data first.")
        if len(set(names)) < len(names):
            raise ValueError(f"mean_covariates names {max(names, key=names.count)!r} twice.")
        return cls(names, **others)

    @property
    def named(self) -> dict[str, str]:
        """The names of those that are no covariates, by their arguments."""
        return {role: name for role in COLUMNS if isinstance(name := getattr(self, role), str)}

    @property
    def names(self) -> list[str]:
        return [*self.mean_covariates, *self.named.values()]

    def read(self, source: Any, layout: Layout, along: Sequence[Any] = ()) -> Table:
        """As :func:`read_columns`."""
        table = read_columns(source, self.names, layout, along)
        return table | {name: with_no_limit(role, name, table[name]) for role, name in self.named.items()}

    def arguments(self, table: Table, y: np.ndarray, scale: np.ndarray | float = 1.0) -> dict[str, Any]:
        """Those of ``fit``, for the values ``y``, which were divided by ``scale``."""
        found: dict[str, Any] = {role: getattr(self, role) for role in COLUMNS} | {
            role: table.get(name) for role, name in self.named.items()
        }
        if found["known_noise"] is not None:
            found["known_noise"] = found["known_noise"] / np.where(scale > 0, scale, 1.0) ** 2
        for role, side in zip(LIMITS, (-1, 1), strict=True):
            if SIDES in table and (is_bound := (table[SIDES] == side) & ~np.isnan(y)).any():
                found[role] = _with_bounds(found[role], y, is_bound, side)
        return {"mean_covariates": {name: table[name] for name in self.mean_covariates} or None} | found


def with_no_limit(role: str, name: str, column: np.ndarray) -> np.ndarray:
    """A checked column of numbers. Where a limit is missing, there is none."""
    if column.dtype == object:
        raise ValueError(f"{role}: {name!r} must hold numbers.")
    return (
        np.where(np.isfinite(column), column, NO_LIMIT * (-1 if role == LIMITS[0] else 1)) if role in LIMITS else column
    )


def _with_bounds(limits: Any, y: np.ndarray, is_bound: np.ndarray, side: int) -> Any:
    """One bound that no other value passes is the limit of the instrument, and so holds for new values too."""
    given = y[is_bound]
    if limits is None and given.min() == given.max() and not (side * (y[~is_bound] - given[0]) >= 0).any():
        return float(given[0])
    limits = side * NO_LIMIT if limits is None else limits
    return np.where(is_bound, side * np.minimum(side * y, side * limits), limits)


def as_names(names: Any) -> list[str] | None:
    """``None`` if these are values."""
    if isinstance(names, str):
        return [names]
    is_list = isinstance(names, list | tuple | pd.Index)
    return list(names) if is_list and all(isinstance(name, str) for name in names) else None


def read_columns(source: Any, names: Sequence[str], layout: Layout, along: Sequence[Any] = ()) -> Table:
    """At the points of ``layout``, which is that of ``source``. ``along`` is a grid's dimension of realizations."""
    table = {}
    for name in names:
        if isinstance(source, pd.DataFrame):
            column = with_index_columns(source)[find(name, available(source), "column")]
            values = column if isinstance(column.dtype, pd.CategoricalDtype) else _plain(column)
        else:
            values = _on_grid(name, source[find(name, available(source), "variable")], layout, along)
        table[name] = typed(name, values)
        if table[name].dtype != object:
            table[name] = without_sentinels(table[name], name, declared_real(source))
        elif isinstance(values, np.ndarray):
            _check_text(name, table[name])
    return table


def _plain(column: pd.Series | xr.DataArray) -> np.ndarray:
    """Dates and durations count in days."""
    values = as_array(column)
    if calendar_of(values):
        return to_days(values)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.dtype.kind not in "OSU":
        return values
    values = blanked(values.astype(str) if values.dtype.kind == "S" else values, pd.isna(values))
    return blanked(values, values == "")


def _on_grid(name: str, array: xr.DataArray, layout: Layout, along: Sequence[Any]) -> np.ndarray:
    array = array.isel({dim: 0 for dim, size in array.sizes.items() if size == 1})
    if others := [dim for dim in array.dims if dim not in [*along, *layout.dims]]:
        raise ValueError(f"{name!r} also has the dimension {others[0]!r}: select one of its values.")
    sizes = {dim: array.sizes[dim] for dim in along if dim in array.dims}
    sizes |= dict(zip(layout.dims, layout.shape, strict=True))
    values = _plain(decoded(array) if array.dtype.kind in "fiu" else array)
    return xr.Variable(array.dims, values).set_dims(sizes).to_numpy().reshape(-1, int(np.prod(layout.shape)))


def _check_text(name: str, column: np.ndarray) -> None:
    """One stray word would otherwise make a category of every number."""
    words = pd.unique(column[~is_missing(column)])
    if (
        (sides := bounds.read(words)[1]).any()
        and bounds.as_numbers(pd.Series(words, dtype=object)).dtype != object
        and len(words) > _MOST_CLASSES
    ):
        raise ValueError(
            f"{name!r} has bounds such as {words[sides != 0][0]!r}, which only the value may have: give numbers."
        )
    strays = words[pd.isna(pd.to_numeric(words, errors="coerce"))]
    if 0 < 10 * len(strays) < len(words):
        raise ValueError(f"{name!r} holds numbers, but also {strays[0]!r}: correct that, or mark it as missing.")


def by_point(column: np.ndarray, codes: np.ndarray, cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The column of a table whose rows have these realizations and points, with one row if those agree."""
    has_value = ~is_missing(column[0])
    values, codes, cells = column[0, has_value], codes[has_value], cells[has_value]
    blank = None if column.dtype == object else np.nan
    shared = np.full((1, shape[1]), blank, column.dtype)
    shared[0, cells] = values
    if (shared[0, cells] == values).all():
        return shared
    matrix = np.full(shape, blank, column.dtype)
    matrix[codes, cells] = values
    return matrix


def by_subject(column: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray | None:
    """``count × 1``, if each of the table's realizations has one value of this column, as of a trial's arm."""
    values = np.empty((count, 1), column.dtype)
    values[:] = None if column.dtype == object else np.nan
    has_value = ~is_missing(column[0])
    values[codes[has_value], 0] = column[0, has_value]
    return values if (values[codes, 0] == column[0])[has_value].all() else None


def to_stored(table: Table) -> Table:
    """Arrays that a file can hold without pickling."""
    texts = (
        np.where(is_missing(column), "", column).astype(str) if column.dtype == object else column
        for column in table.values()
    )
    return {str(k): text for k, text in enumerate(texts)}


def from_stored(stored: Table, names: Sequence[str]) -> Table:
    return {name: typed(name, _plain(xr.DataArray(stored[str(k)]))) for k, name in enumerate(names) if str(k) in stored}
