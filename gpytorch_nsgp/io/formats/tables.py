"""Columns as a file has them, made numbers, dates or text."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from .. import bounds
from ..names import find, is_time_name, normalize
from . import cells
from .decoding import as_numbers, is_among, strays
from .headers import asked_names, wanted_names
from .reading import Reading


class _Column:
    """One that has text. Each distinct cell is read once, and keeps the line on which it first stands.

    Attributes:
        stored: The cells of a workbook that are numbers or dates already.
        text: The others, cleaned.
        unsigned, sides: The same without the signs of bounds, and their sides.
    """

    def __init__(self, column: pd.Series, reading: Reading, may_have_bounds: bool) -> None:
        self.column, self.reading, self.distinct = column, reading, column.drop_duplicates()
        self.stored = self.distinct[_is_stored(self.distinct)]
        self.text = cells.clean(self.distinct.drop(self.stored.index), reading.missing)
        self.unsigned, self.sides = self.text, np.zeros(len(self.text))
        if may_have_bounds:
            self.unsigned, self.sides = bounds.split(self.text)

    def kind(self) -> str:
        """That of most of its first cells."""
        first = self.column.dropna().iloc[:2000]
        stored = first[_is_stored(first)]
        text = cells.clean(first.drop(stored.index), self.reading.missing).dropna()
        if not len(text) + len(stored):
            text = self.text.dropna().iloc[:2000]
        num_dates, half = sum(isinstance(cell, datetime.date) for cell in stored), (len(text) + len(stored)) / 2
        if not half or len(stored) - num_dates + cells.are_numbers(bounds.split(text)[0]).sum() > half:
            return "number"
        return "date" if num_dates + cells.are_dates(text).sum() > half else "label"

    def read(self, kind: str, decimal: str) -> pd.Series:
        if kind == "number":
            return self.numbers(decimal)
        return self.dates() if kind == "date" else self.labels()

    def numbers(self, decimal: str) -> pd.Series:
        is_date = self.stored.map(lambda cell: isinstance(cell, datetime.date)).astype(bool)
        if is_date.any():
            raise cells.failure(self.stored.astype(str), is_date, "is a date among numbers. Correct it.")
        numbers = cells.to_numbers(self.unsigned, decimal)
        if self.sides.any():
            is_missing = is_among(numbers.to_numpy(), as_numbers(self.reading.missing)) & (self.sides == 0)
            numbers = bounds.joined(numbers.mask(is_missing), self.sides)
        return self._with_stored(numbers, self.stored.astype(float))

    def dates(self) -> pd.Series:
        is_number = self.stored.map(lambda cell: not isinstance(cell, datetime.date)).astype(bool)
        if is_number.any():
            raise cells.failure(self.stored.astype(str), is_number, "is a number among dates. Correct it.")
        return self._with_stored(cells.to_dates(self.text, self.reading.date_format), pd.to_datetime(self.stored))

    def labels(self) -> pd.Series:
        return cells.clean(self.distinct.map(str, na_action="ignore"), self.reading.missing, are_labels=True)

    def merged(self, numbers: pd.Series) -> list[str]:
        """Two spellings of one number, such as 1.1 and 1.10, if there are any."""
        spellings = self.text.dropna().drop_duplicates()
        values = numbers[spellings.index].dropna()
        twice = values[values.duplicated()]
        return spellings[values.index[values == twice.iloc[0]][:2]].tolist() if len(twice) else []

    def in_rows(self, distinct: pd.Series) -> pd.Series:
        return distinct.take(pd.factorize(self.column, use_na_sentinel=False)[0]).set_axis(self.column.index)

    def _with_stored(self, read: pd.Series, stored: pd.Series) -> pd.Series:
        return pd.concat([read.dropna(), stored]).reindex(self.distinct.index) if len(stored) else read


def _is_stored(column: pd.Series) -> np.ndarray:
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return np.zeros(len(column), bool)
    return column.map(lambda cell: isinstance(cell, float | datetime.date) and cell == cell).to_numpy(bool)


def as_frame(
    path: object, table: pd.DataFrame, units: dict[str, str], reading: Reading, delimiter: str
) -> pd.DataFrame:
    """``attrs`` has the columns' ``units``, which ``others`` were only kept, and any spellings that ``merged``."""
    names = asked_names(list(table.columns), reading)
    places = set(map(normalize, names if reading.coordinates is None else reading.coordinates))
    labels = [
        find(name, names, "column")
        for name in reading.labels
        if name not in reading.optional or normalize(name) in map(normalize, names)
    ]
    # A place is never a bound, so there a sign stays, and is named as the fault that it is.
    columns = {
        name: _Column(table[name], reading, reading.coordinates is None or normalize(name) not in places)
        for name in names
        if _has_text(table[name])
    }
    dated = _dated_by_their_digits(table[[name for name in names if normalize(name) in places]], columns, reading)
    for name in dated:
        columns.setdefault(name, _Column(cells.as_text(table[name]), reading, False))
    kinds = {
        name: "label" if name in labels else "date" if name in dated else column.kind()
        for name, column in columns.items()
    }
    if (
        reading.date_format is not None
        and "date" not in kinds.values()
        and "M" not in [table[name].dtype.kind for name in names]
    ):
        raise ValueError(f"No column of {path} holds dates in the format {reading.date_format!r} (--date-format).")
    numeric = [column.unsigned for name, column in columns.items() if kinds[name] == "number"]
    decimal = reading.decimal or cells.find_decimal(numeric, delimiter)
    frame, merged = table.copy(deep=False), dict[str, list[str]]()
    for name, column in columns.items():
        may_be_labels = normalize(name) == normalize(reading.realization) and not is_time_name(name)
        try:
            distinct = column.read(kinds[name], decimal)
        except ValueError:
            if not (reading.tolerant or (may_be_labels and kinds[name] == "number")):
                raise
            distinct = column.labels()
        if distinct.dtype.kind == "f" and not is_time_name(name) and (spellings := column.merged(distinct)):
            if may_be_labels:
                distinct = column.labels()
            else:
                merged[name] = spellings
        frame[name] = column.in_rows(distinct)
    for name in names if len(missing := as_numbers(reading.missing)) else []:
        if frame[name].dtype.kind in "fiu":
            is_place = reading.coordinates is not None and normalize(name) in places
            values = frame[name].to_numpy(float, na_value=np.nan)
            frame[name] = frame[name].mask((strays if is_place else is_among)(values, missing))
    frame.attrs = {"units": units, "others": [name for name in table.columns if name not in names], "merged": merged}
    return frame


def _dated_by_their_digits(places: pd.DataFrame, columns: dict[str, _Column], reading: Reading) -> list[str]:
    """The names of those that follow any ``date_format`` or, failing that, are like 20200315."""
    texts = {name: columns[name].text for name in places if name in columns and not len(columns[name].stored)}
    compact = [name for name, text in texts.items() if cells.is_compact_date(text)]
    if reading.date_format is None:
        return compact
    numbers = {
        name: cells.as_text(column.drop_duplicates()) for name, column in places.items() if column.dtype.kind in "fiu"
    }
    return cells.written_as(texts | numbers, reading.date_format) or compact


def from_typed(path: object, table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """For a format whose columns have types of their own. Text may still hold numbers or dates."""
    located = table.attrs.get("located", [])
    frame = as_frame(path, table[wanted_names(list(table.columns), reading)], {}, reading, ",")
    frame.attrs |= {"crs": table.attrs["crs"], "located": located} if located else {}
    return frame


def _has_text(column: Any) -> bool:
    """Or the cells of a workbook, which each have a type of their own."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return pd.api.types.infer_dtype(column) == "string" or (column.dtype == object and column.index.name == "line")
