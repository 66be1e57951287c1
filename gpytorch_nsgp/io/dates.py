"""Dates in any calendar, as days since 1970. A missing one is NaT, or ``None`` among those of cftime."""

import numpy as np
import pandas as pd

from ..support.extras import import_extra

EPOCH = "days since 1970-01-01"


def calendar_of(values: np.ndarray) -> str | None:
    """The calendar of dates, or ``None`` for anything else."""
    if values.dtype.kind == "M":
        return "proleptic_gregorian"
    known = (own for own in values.flat if own is not None and own == own) if values.dtype == object else iter(())
    return getattr(next(known, None), "calendar", None)


def to_days(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    codes, distinct = pd.factorize(values.ravel())
    days = import_extra("cftime", "io").date2num(distinct, EPOCH, calendar_of(values))
    return np.append(np.asarray(days, float), np.nan)[codes].reshape(values.shape)


def to_plain(values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """An array that a file can hold without pickling, and the calendar if it held cftime dates."""
    if values.dtype != object:
        return values, None
    return (to_days(values), calendar) if (calendar := calendar_of(values)) else (values.astype(str), None)


def from_plain(values: np.ndarray, calendar: str | None) -> np.ndarray:
    if calendar is None:
        return values
    dates = np.asarray(import_extra("cftime", "io").num2date(np.nan_to_num(values), EPOCH, calendar))
    return np.where(np.isnan(values), np.array(None), dates)
