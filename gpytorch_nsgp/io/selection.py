"""Parts of data, chosen by text: a value, a date, or a range of either."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..choices import suggest
from .axes import as_array, calendar_of, degrees_in, kind_of
from .columns import available
from .decoding import decoded_dataset
from .layouts import column_attributes, with_index_columns
from .names import find

_DATE = r"(\d{4})(?:[-/]?(\d\d?)(?:[-/]?(\d\d?)(?:[ T]?(\d\d?)(?::?(\d\d)(?::?(\d\d))?)?)?)?)?Z?"
_DATE_PARTS = "year", "month", "day", "hour", "minute", "second"


class NoMatch(ValueError):
    pass


def select(data: Any, choices: Sequence[tuple[str, str]]) -> xr.Dataset | pd.DataFrame:
    """The part where each named coordinate or column has the value, or lies in the range ``LOW:HIGH``."""
    for name, text in choices:
        if isinstance(data, pd.DataFrame):
            key = find(name, available(data), "column")
            data = data[_matches(name, as_array(with_index_columns(data)[key]), text, column_attributes(data, key))]
            continue
        column = data[find(name, dict.fromkeys([*data.dims, *available(data)]), "coordinate")]
        matches = xr.Variable(
            column.dims, _matches(name, column.to_numpy().ravel(), text, column.attrs).reshape(column.shape)
        )
        box = {dim: matches.any([other for other in column.dims if other != dim]).to_numpy() for dim in column.dims}
        data, matches = data.isel(box), matches.isel(box)
        if not matches.all():  # A region of a curvilinear grid is no box.
            data = decoded_dataset(data)
            masked = [
                key for key, own in data.data_vars.items() if {*own.dims} >= {*matches.dims} and own.dtype.kind in "fiu"
            ]
            data = data.assign({key: data[key].where(matches).assign_attrs(data[key].attrs) for key in masked})
    return data


def _matches(name: str, values: np.ndarray, text: str, attributes: dict[Any, Any]) -> np.ndarray:
    codes, distinct = pd.factorize(values, sort=values.dtype.kind in "fiu")
    text = text.strip()
    if calendar_of(distinct):
        chosen = _among_dates(name, distinct, text)
    elif distinct.dtype.kind == "m":
        chosen = _among_numbers(name, distinct / np.timedelta64(1, "h"), text, False)
    elif distinct.dtype.kind in "fiu":
        is_longitude = kind_of(name, attributes) == "longitude" and degrees_in(attributes.get("units", "deg")) == 1
        chosen = _among_numbers(name, distinct, text, is_longitude and np.abs(distinct).max() <= 720)
    else:
        labels = pd.Series(distinct.astype(str)).str.strip()
        chosen = (
            labels == text if (labels == text).any() else labels.str.startswith((f"{text}-", f"{text} "))
        ).to_numpy()
    if not chosen.any():
        raise NoMatch(f"{name!r} has no value {text!r}. {suggest(text, distinct)}")
    return np.append(chosen, False)[codes]


def _among_numbers(name: str, distinct: np.ndarray, text: str, is_longitude: bool) -> np.ndarray:
    """Whole numbers are compared exactly. Fractions may differ by rounding, if that is small beside their spacing."""
    ends = [_number(part) for part in re.split(r"\.\.|:", text)]
    if len(ends) > 2 or ends == [None] or any(end != end for end in ends):
        raise ValueError(f"{name!r} holds numbers: select one, or a range such as {name}=1:5, not {text!r}.")
    low, high, slack = ends[0], ends[-1], 0.0
    if (distinct % 1 != 0).any():
        distinct = distinct.astype(float)
        slack = min(2e-7 * np.abs(distinct).max(), np.abs(np.diff(distinct)).min(initial=np.inf) / 100)
    if is_longitude and low is not None and high is not None:
        return (distinct - low + slack) % 360 <= (high - low if high >= low else (high - low) % 360) + 2 * slack
    if low is not None and high is not None and low > high:
        low, high = high, low
    above = np.True_ if low is None else distinct >= (low - slack if slack else low)
    return above & (np.ones(len(distinct), bool) if high is None else distinct <= (high + slack if slack else high))


def _number(text: str) -> float | None:
    """NaN if it is none."""
    for kind in int, float:
        try:
            return kind(text) if text.strip() else None
        except ValueError:
            continue
    return np.nan


def date_range(name: str, text: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The year, month and so on of each end, as far as they are given."""
    # Times have colons too, but only a year has four digits after one.
    parts = [text] if re.fullmatch(_DATE, text) else re.split(r"\.\.|[:/](?=\d{4}|$)", text)
    found = [re.fullmatch(f"(?:{_DATE})?", part.strip()) for part in parts]
    if len(parts) > 2 or not all(found) or not text:
        raise ValueError(
            f"{name!r} holds dates: give one such as 2001-03-15, or a range such as 2001:2005-06, not {text!r}."
        )
    low, high = (tuple(int(number) for number in match.groups() if number) for match in (found[0], found[-1]) if match)
    return low, high


def _among_dates(name: str, distinct: np.ndarray, text: str) -> np.ndarray:
    """A year or a month stands for all dates in it. Comparing their parts works in any calendar."""
    (low, high), dates = (
        date_range(name, text),
        pd.DatetimeIndex(distinct).round("s") if distinct.dtype.kind == "M" else distinct,
    )
    parts = [tuple(getattr(date, part) for part in _DATE_PARTS) for date in dates]
    return np.array([low <= own[: len(low)] and own[: len(high)] <= high for own in parts])
