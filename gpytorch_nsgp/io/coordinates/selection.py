"""Parts of data, chosen by text: values, dates, ranges of either, and lists of those."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...choices import suggest
from ..conventions import degrees_in, kind_of
from ..dates import calendar_of
from ..formats.decoding import decoded_dataset
from ..frames import as_array, available, column_attributes, with_index_columns
from ..names import find
from .axes import MOST_LONGITUDE, unbroken

SELECTED = "selected_"  # the coordinate that marks a region which is no box

# Where the parts are separated, the hour must be too. The day 31 and a stride would otherwise pass for a time.
_TIME = r"(?:[ T](\d\d?)(?::?(\d\d)(?::?(\d\d))?)?)?"
_DATES = (
    rf"(\d{{4}})(?:[-/](\d\d?)(?:[-/](\d\d?){_TIME})?)?Z?",
    rf"(\d{{4}})(\d\d)(\d\d){_TIME}Z?",
    r"(\d{4})(\d\d)(?:(\d\d)(\d\d)(\d\d)?(\d\d)?)?Z?",
)
_DATE_PARTS = {"year": 9999, "month": 12, "day": 31, "hour": 24, "minute": 59, "second": 60}


class NoMatch(ValueError):
    pass


def select(data: Any, choices: Sequence[tuple[str, str]], is_part: bool = False) -> xr.Dataset | pd.DataFrame:
    """The part where each named coordinate or column matches a value, ``LOW:HIGH[:STRIDE]``, or a list of those.

    Args:
        is_part: Of data that are yet to be joined, and selected from again. It may lack some items of a list, and
            strides are left for then.
    """
    for name, text in choices:
        if isinstance(data, pd.DataFrame):
            key = find(name, available(data), "column")
            values = as_array(with_index_columns(data)[key])
            data = data[_matches(name, values, text, column_attributes(data, key), is_part)]
            continue
        column = data[find(name, dict.fromkeys([*data.dims, *available(data)]), "coordinate")]
        chosen = _matches(name, column.to_numpy().ravel(), text, column.attrs, is_part)
        matches = xr.Variable(column.dims, chosen.reshape(column.shape))
        box = {dim: matches.any([other for other in column.dims if other != dim]).to_numpy() for dim in column.dims}
        data, matches = data.isel(box), matches.isel(box)
        if not matches.all():  # A region of a curvilinear grid is no box.
            data = data.assign_coords({SELECTED: matches & data.variables.get(SELECTED, True)})
        elif kind_of(name, column.attrs) == "longitude" and not chosen.all():
            data = unbroken(data)
    return data


def masked(data: Any) -> Any:
    """With NaN outside the selected region. This reads the values, so their number is to be checked first."""
    if isinstance(data, pd.DataFrame) or SELECTED not in data.coords:
        return data
    region = data[SELECTED].variable
    names = [
        key for key, array in data.data_vars.items() if {*array.dims} >= {*region.dims} and array.dtype.kind in "fiu"
    ]
    data = decoded_dataset(data)
    return data.assign({key: data[key].where(region).assign_attrs(data[key].attrs) for key in names})


def _matches(name: str, values: np.ndarray, text: str, attributes: dict[Any, Any], is_part: bool) -> np.ndarray:
    codes, distinct = pd.factorize(values, sort=values.dtype.kind in "fiumM" or bool(calendar_of(values)))
    is_label = distinct.dtype.kind in "OSU" and text.strip() in pd.Series(distinct.astype(str)).str.strip().values
    items = [item.strip() for item in ([text] if is_label else text.split(","))]
    total = np.zeros(len(distinct) + 1, bool)  # The last is for missing values.
    for item in items:
        chosen, stride = _among(name, distinct, item, attributes)
        if not chosen.any() and not is_part:
            raise NoMatch(f"{name!r} has no value {item!r}. {suggest(item, distinct)}")
        total[np.flatnonzero(chosen)[:: 1 if is_part else stride]] = True
    if not total.any():
        raise NoMatch(f"{name!r} has no value {text.strip()!r}. {suggest(text, distinct)}")
    return total[codes]


def _among(name: str, distinct: np.ndarray, text: str, attributes: dict[Any, Any]) -> tuple[np.ndarray, int]:
    """Which of them match, and the stride."""
    strided = re.fullmatch(r"(.*(?::|\.\.).*):([1-9]\d*)", text)
    if calendar_of(distinct):
        text, stride = (strided[1], int(strided[2])) if strided and _date_range(text) is None else (text, 1)
        return _among_dates(name, distinct, text), stride
    if distinct.dtype.kind not in "fium":
        labels = pd.Series(distinct.astype(str)).str.strip()
        chosen = labels == text if (labels == text).any() else labels.str.startswith((f"{text}-", f"{text} "))
        return chosen.to_numpy(), 1
    text, stride = (strided[1], int(strided[2])) if strided else (text, 1)
    if distinct.dtype.kind == "m":
        return _among_numbers(name, distinct / np.timedelta64(1, "h"), text, False), stride
    is_longitude = kind_of(name, attributes) == "longitude" and degrees_in(attributes.get("units", "deg")) == 1
    is_possible = np.abs(distinct) <= MOST_LONGITUDE
    is_longitude = is_longitude and is_possible.mean() > 0.5
    return _among_numbers(name, distinct, text, is_longitude) & (is_possible | (not is_longitude)), stride


def _among_numbers(name: str, distinct: np.ndarray, text: str, is_longitude: bool) -> np.ndarray:
    """Whole numbers are compared exactly. Fractions may differ by rounding, if that is small beside their spacing."""
    ends = [_number(piece) for piece in re.split(r"\.\.|:", text)]
    if len(ends) > 2 or ends == [None] or any(end != end for end in ends):
        raise ValueError(
            f"{name!r} holds numbers: select one, a list such as {name}=1,4, a range such as {name}=1:5, or every "
            f"second value in it with {name}=1:5:2, not {text!r}."
        )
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


def _date(text: str) -> tuple[int, ...] | None:
    """The year, month and so on, as far as they are given. ``None`` if it is no date."""
    match = next(filter(None, (re.fullmatch(pattern, text) for pattern in _DATES)), None)
    parts = tuple(int(number) for number in match.groups() if number) if match else ()
    is_possible = 0 not in parts[1:3] and all(
        field <= most for field, most in zip(parts, _DATE_PARTS.values(), strict=False)
    )
    return parts if is_possible and (match or not text) else None


def _date_range(text: str) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    # Times have colons too, but only a year has four digits after one.
    ends = [_date(piece.strip()) for piece in ([text] if _date(text) else re.split(r"\.\.|[:/](?=\d{4}|$)", text))]
    low, high = ends[0], ends[-1]
    return None if len(ends) > 2 or low is None or high is None or not text else (low, high)


def date_range(name: str, text: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The parts of each end."""
    if (ends := _date_range(text)) is None:
        raise ValueError(
            f"{name!r} holds dates: give one such as 2001-03-15, or a range such as 2001:2005-06, not {text!r}."
        )
    return ends


def _among_dates(name: str, distinct: np.ndarray, text: str) -> np.ndarray:
    """A year or a month stands for all dates in it. Comparing their parts works in any calendar."""
    low, high = date_range(name, text)
    dates = pd.DatetimeIndex(distinct).round("s") if distinct.dtype.kind == "M" else distinct
    parts = [tuple(getattr(date, field) for field in _DATE_PARTS) for date in dates]
    return np.array([low <= fields[: len(low)] and fields[: len(high)] <= high for fields in parts])
