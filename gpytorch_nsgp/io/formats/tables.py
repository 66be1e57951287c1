"""Columns as a file has them, made numbers, dates or text."""

from typing import Any

import numpy as np
import pandas as pd

from .. import bounds
from ..names import normalize
from . import cells
from .decoding import as_numbers, is_among, strays
from .headers import asked_names, wanted_names
from .reading import Reading


def as_frame(
    path: object, table: pd.DataFrame, units: dict[str, str], reading: Reading, delimiter: str
) -> pd.DataFrame:
    """``attrs`` has the ``units`` of the columns, and which ``others`` were only kept."""
    names, typed = asked_names(list(table.columns), reading), {}
    given = {name: table[name] for name in names if not _is_text(table[name])}
    # Each distinct cell is read once, and keeps the line on which it first stands.
    texts = {name: cells.clean(table[name].drop_duplicates(), reading.missing) for name in names if name not in given}
    places = set(map(normalize, names if reading.coordinates is None else reading.coordinates))
    dated = []
    if reading.date_format is not None:
        numbers = {name: cells.as_text(own.drop_duplicates()) for name, own in given.items() if own.dtype.kind in "fiu"}
        candidates = {name: own for name, own in (texts | numbers).items() if normalize(name) in places}
        dated = cells.written_as(candidates, reading.date_format)
        texts |= {name: candidates[name] for name in dated}
    compact = [name for name, text in texts.items() if normalize(name) in places and cells.is_compact_date(text)]
    dated = dated or compact
    # A place is never a bound, so there a sign stays, and is named as the fault that it is.
    may_have_bounds = [name for name in texts if reading.coordinates is None or normalize(name) not in places]
    signed, sides = dict(texts), {}
    for name in may_have_bounds:
        texts[name], sides[name] = bounds.split(texts[name])
    heads = {
        name: bounds.split(cells.clean(table[name].dropna().iloc[:2000], reading.missing))[0]
        for name in texts
        if name not in dated
    }
    numeric = [name for name, head in heads.items() if cells.looks_numeric(head if head.notna().any() else texts[name])]
    dated = [*dated, *(name for name in heads if name not in numeric and cells.looks_like_dates(texts[name]))]
    if reading.date_format is not None and not dated and not any(own.dtype.kind == "M" for own in given.values()):
        raise ValueError(f"No column of {path} holds dates in the format {reading.date_format!r} (--date-format).")
    decimal = reading.decimal or cells.find_decimal([texts[name] for name in numeric], delimiter)
    missing = as_numbers(reading.missing)
    for name, text in signed.items():
        try:
            if name in numeric:
                text = cells.to_numbers(texts[name], decimal)
                if name in sides and sides[name].any():
                    text = bounds.joined(
                        text.mask(is_among(text.to_numpy(), missing) & (sides[name] == 0)), sides[name]
                    )
            elif name in dated:
                text = cells.to_dates(text, reading.date_format)
        except ValueError:
            if not reading.tolerant:
                raise
        typed[name] = text.take(pd.factorize(table[name], use_na_sentinel=False)[0]).set_axis(table.index)
    frame = pd.DataFrame({name: typed.get(name, table[name]) for name in table.columns})
    for name in names if len(missing) else []:
        if frame[name].dtype.kind in "fiu":
            is_place = reading.coordinates is not None and normalize(name) in places
            values = frame[name].to_numpy(float, na_value=np.nan)
            frame[name] = frame[name].mask((strays if is_place else is_among)(values, missing))
    frame.attrs = {"units": units, "others": [name for name in table.columns if name not in names]}
    return frame


def from_typed(path: object, table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """For a format whose columns have types of their own. Text may still hold numbers or dates."""
    located = table.attrs.get("located", [])
    frame = as_frame(path, table[wanted_names(list(table.columns), reading)], {}, reading, ",")
    frame.attrs |= {"crs": table.attrs["crs"], "located": located} if located else {}
    return frame


def _is_text(column: Any) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(column) == "string"
