"""Covariates of the mean: a user's columns as numbers, with categories as indicators."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..choices import suggest
from ..support.inputs import ArrayLike


class Encoding(NamedTuple):
    """The columns that a fit was given. The first level of a category is the baseline, and has no indicator."""

    names: list[str]
    levels: list[list[str] | None]  # None for numbers

    @classmethod
    def of(cls, table: ArrayLike, needed: np.ndarray) -> "Encoding":
        """``needed`` is ``r × n``, and marks the values that must have their covariates."""
        columns = _columns(table, needed.shape)
        levels = [
            sorted(set(column[_wanted(column, needed) & ~is_missing(column)])) if column.dtype == object else None
            for column in columns.values()
        ]
        for name, categories in zip(columns, levels, strict=True):
            if categories is not None and len(categories) == 1:
                raise ValueError(f"mean_covariates: {name!r} has the single category {categories[0]!r}: leave it out.")
        return cls(list(columns), levels)

    @property
    def titles(self) -> list[str]:
        """One for each encoded column."""
        pairs = zip(self.names, self.levels, strict=True)
        return [
            title
            for name, categories in pairs
            for title in ([name] if categories is None else [f"{name} = {v}" for v in categories[1:]])
        ]

    def encode(self, table: ArrayLike, needed: np.ndarray) -> np.ndarray:
        """``k × n × p``, where k is 1 unless each realization has its own. Named columns are matched by name."""
        if table is None:
            raise ValueError(f"The mean depends on {', '.join(map(repr, self.names))}: pass them as mean_covariates.")
        parts = []
        for name, levels, column in zip(self.names, self.levels, self.select(table, needed.shape), strict=True):
            wanted = _wanted(column, needed)
            if (lost := wanted & is_missing(column)).any():
                raise ValueError(
                    f"mean_covariates: {name!r} is missing or infinite at {int(lost.any(0).sum()):,} points, first in "
                    f"row {lost.any(0).argmax()}: fill it in, or leave those points out."
                )
            if levels is None and column.dtype == object:
                raise ValueError(f"mean_covariates: {name!r} must hold numbers, as it did in the fit.")
            if levels is None:
                parts.append(column)
                continue
            column = _as_labels(column)
            if unknown := set(column[wanted]) - set(levels):
                word = min(unknown)
                raise ValueError(f"mean_covariates: {name!r} has the new category {word!r}. {suggest(word, levels)}")
            parts += [(column == level).astype(float) for level in levels[1:]]
        return np.stack(np.broadcast_arrays(*parts), -1)

    def select(self, table: ArrayLike, shape: tuple[int, ...]) -> list[np.ndarray]:
        if _is_named(table) and self.names != _numbered(len(self.names)):
            available = {str(name): name for name in table}
            if absent := [name for name in self.names if name not in available]:
                raise ValueError(f"mean_covariates lacks {', '.join(map(repr, absent))}, which the mean depends on.")
            table = {name: table[available[name]] for name in self.names}
        columns = list(_columns(table, shape).values())
        if len(columns) != len(self.names):
            raise ValueError(f"mean_covariates has {len(columns)} columns, but the mean depends on {self.names}.")
        return columns


def _is_named(table: ArrayLike) -> bool:
    return isinstance(table, Mapping) or hasattr(table, "columns")


def _numbered(count: int) -> list[str]:
    return [f"column {k}" for k in range(count)]


def _columns(table: ArrayLike, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    if isinstance(table, str) or (isinstance(table, list | tuple) and len(table) != shape[1] and _is_text(table)):
        raise ValueError(
            f"mean_covariates={table!r} names columns, which needs labelled data: with arrays, pass values."
        )
    if _is_named(table):
        if len(set(table)) < len(list(table)):
            raise ValueError("mean_covariates has two columns of the same name: rename one.")
        raw = {str(name): table[name] for name in table}
    elif getattr(table, "ndim", None) == 1 and not isinstance(table, Tensor):
        raw = {str(getattr(table, "name", None) or _numbered(1)[0]): table}
    else:
        array = _as_array(table)
        columns = [array] if array.ndim < 2 else list(np.moveaxis(array, -1, 0))
        raw = dict(zip(_numbered(len(columns)), columns, strict=True))
    named = {name: typed(name, column) for name, column in raw.items()}
    if not named or any(column.shape not in (shape, (1, shape[1])) for column in named.values()):
        raise ValueError(
            f"mean_covariates must have a row for each of the {shape[1]} points: pass n × p, a table, or r × n × p "
            "if each realization has its own."
        )
    return named


def _is_text(values: Any) -> bool:
    return all(isinstance(value, str) for value in values)


def _as_array(values: ArrayLike) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().numpy()
    if np.ma.is_masked(values):
        return blanked(values.data, values.mask)
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def typed(name: str, column: ArrayLike) -> np.ndarray:
    """``k × n``: floats, or objects that are text or None."""
    values = np.atleast_2d(_as_array(column))
    if values.dtype.kind in "cmM":
        raise ValueError(f"mean_covariates: {name!r} has dtype {values.dtype}: pass numbers or categories.")
    is_category = getattr(getattr(column, "dtype", None), "name", None) == "category"
    if values.dtype.kind in "fiub" and not is_category:
        return values.astype(float)
    missing = np.atleast_2d(column.isna()) if hasattr(column, "isna") else is_missing(values.astype(object))
    if not is_category and all(isinstance(value, numbers.Real | np.bool_) for value in values[~missing]):
        return np.where(missing, np.nan, values).astype(float)
    return blanked(_as_labels(values), missing)


def _as_labels(values: np.ndarray) -> np.ndarray:
    """Text in which the code 2 and the code 2.0 are the same."""

    def label(value: Any) -> str:
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    return np.frompyfunc(label, 1, 1)(values.astype(str) if values.dtype.kind == "S" else values)


def blanked(values: np.ndarray, missing: Any) -> np.ndarray:
    """As objects, with None where they are missing."""
    return np.where(missing, np.array(None), values)


def is_missing(column: np.ndarray) -> np.ndarray:
    return (column == np.array(None)) | (column != column) if column.dtype == object else ~np.isfinite(column)


def _wanted(column: np.ndarray, needed: np.ndarray) -> np.ndarray:
    return needed if len(column) == len(needed) else np.asarray(needed.any(0, keepdims=True))
