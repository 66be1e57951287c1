"""Dates in any calendar, as days since 1970. A missing one is NaT, or ``None`` among those of cftime."""

import json

import numpy as np
import pandas as pd

from ..support.extras import import_extra

EPOCH, TEXT = "days since 1970-01-01", "text"


def calendar_of(values: np.ndarray) -> str | None:
    """The calendar of dates, or ``None`` for anything else."""
    if values.dtype.kind == "M":
        return "proleptic_gregorian"
    known = (
        (value for value in values.flat if value is not None and value == value) if values.dtype == object else iter(())
    )
    return getattr(next(known, None), "calendar", None)


def to_days(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    codes, distinct = pd.factorize(values.ravel())
    days = import_extra("cftime", "io").date2num(distinct, EPOCH, calendar_of(values))
    return np.append(np.asarray(days, float), np.nan)[codes].reshape(values.shape)


def to_plain(values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """An array that a file can hold without pickling, and the calendar if it held cftime dates, or else ``TEXT``.

    Text is JSON, since NumPy would give every cell the room of the longest.
    """
    if values.dtype != object:
        return values, None
    if calendar := calendar_of(values):
        return to_days(values), calendar
    return np.frombuffer(json.dumps(np.frompyfunc(str, 1, 1)(values).tolist()).encode(), np.uint8), TEXT


def from_plain(values: np.ndarray, calendar: str | None) -> np.ndarray:
    if calendar is None:
        return values
    if calendar == TEXT:
        return np.array(json.loads(values.tobytes()), object)
    dates = np.asarray(import_extra("cftime", "io").num2date(np.nan_to_num(values), EPOCH, calendar))
    return np.where(np.isnan(values), np.array(None), dates)
