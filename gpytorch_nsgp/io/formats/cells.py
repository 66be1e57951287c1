"""Columns of text as numbers and dates. Each series is indexed by its line in the file."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...support.errors import warn_of_data
from ...support.extras import import_extra
from ..names import is_time_name
from .decoding import as_numbers

MISSING = {
    "", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nodata", "no data",
    "#n/a", "#na", "<na>", "\\n", "-", "--", "---", "–", "—", "?", ".", "..",
}  # fmt: skip

_LEVELS = {"none", "nil"}  # Among words, these are answers.
_MONTH = r"\b(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
_MONTH += r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\b"
_NUMBER_LIKE = r"[-+]?[\d.,' ]*\d[\d.,' ]*(?:[eEdD][-+]?\d+)?"
_DAY_AND_MONTH = r"^(\d{1,2})[./ -](\d{1,2})[./ -](\d{4})(.*)$"
_SHORT_YEAR = r"\d{1,2}[./ -](?:\d{1,2}|[A-Za-z]{3,9})[./ -]\d{2}(?:[ T].*)?"
_COMPACT_DATE = r"(?:18|19|20|21)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"


def clean(cells: pd.Series, missing: Iterable[object] = (), are_labels: bool = False) -> pd.Series:
    """Trimmed text, with the spellings of a missing value made NaN. Those that are numbers are left for later."""
    words = {str(word).casefold() for word in missing if not len(as_numbers([word]))}
    text = (
        cells.astype("string[python]")  # Its regular expressions are the same with and without PyArrow.
        .str.normalize("NFC")
        .str.replace("[\u00a0\u2009\u202f]", " ", regex=True)
        .str.strip()
        .str.replace("\u2212", "-")
    )
    return text.mask(text.str.casefold().isin((MISSING - _LEVELS if are_labels else MISSING) | words))


def as_text(numbers: pd.Series) -> pd.Series:
    return clean(numbers).str.removesuffix(".0")


def failure(cells: pd.Series, bad: pd.Series, problem: str) -> ValueError:
    line = bad.index[bad.to_numpy(bool, na_value=False)][0]
    return ValueError(f"Line {line}, column {cells.name!r}: {cells[line]!r} {problem}")


def are_numbers(cells: pd.Series) -> pd.Series:
    """For each, whether it looks like one."""
    dotted_date = cells.str.fullmatch(r"\d{1,4}\.\d{1,2}\.\d{1,4}.*") & ~cells.str.fullmatch(_grouped("."))
    return cells.str.fullmatch(_NUMBER_LIKE) & ~dotted_date


def looks_numeric(cells: pd.Series) -> bool:
    sample = cells.dropna().iloc[:2000]
    return not len(sample) or are_numbers(sample).mean() > 0.5


def is_compact_date(cells: pd.Series) -> bool:
    return bool(cells.notna().any() and cells.dropna().str.fullmatch(_COMPACT_DATE).all())


def _grouped(separator: str) -> str:
    """Digits in groups of three."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+"


def _number_pattern(decimal: str) -> str:
    whole = _grouped(",' " if decimal == "." else ".' ")
    return rf"(?:{whole}|[-+]?\d*)(?:{re.escape(decimal)}\d*)?(?:[eEdD][-+]?\d+)?"


def find_decimal(columns: list[pd.Series], delimiter: str) -> str:
    """The decimal mark that the numbers of a file agree on."""
    marked = [column[column.str.contains("[.,]", na=False)].iloc[:100_000] for column in columns]
    fits = {mark: [column.str.fullmatch(_number_pattern(mark)) for column in marked] for mark in ".,"}
    votes = {mark: sum(int(fit.sum()) for fit in fits[mark]) for mark in ".,"}
    if votes["."] != votes[","]:
        return max(votes, key=lambda mark: votes[mark])
    for column, fit in zip(marked, fits["."], strict=True):
        if fit.any() and (delimiter != "," or column.str.contains(",").any()):
            raise failure(
                column, fit, 'may have a decimal mark or a thousands separator: set decimal to "." or "," (--decimal).'
            )
    return "."


def to_numbers(cells: pd.Series, decimal: str) -> pd.Series:
    text = (
        cells.str.replace("[,' ]" if decimal == "." else "[.' ]", "", regex=True)
        .str.replace(",", ".")
        .str.replace("[dD]", "e", regex=True)
    )
    bad = cells.notna() & ~(cells.str.fullmatch(_number_pattern(decimal)) & cells.str.match(r"[^eEdD]*\d"))
    if bad.any():
        raise failure(
            cells, bad, f"is not a number with decimal mark {decimal!r}. Correct it, or name it as missing (--missing)."
        )
    # Python's own conversion rounds correctly, so a table gives the same numbers as the arrays it came from.
    return pd.Series(text.to_numpy(object, na_value=np.nan).astype(float), cells.index, name=cells.name)


def are_dates(cells: pd.Series) -> pd.Series:
    """For each, whether it looks like one. Without a year, 1-2 and May 12 are labels unless the name is a time's."""
    patterns = [
        r"\d{4}[./-]\d{1,2}\b.*",
        r"\d{1,2}[./-](?:\d{1,2}[./-]\d\d|\d{4}).*",
        rf"(?=.*{_MONTH}).*\d(?:\d{{3}}|\D+\d\d).*",
    ]
    patterns += [r"\d{1,4}[./-]\d{1,2}\b.*", rf".*{_MONTH}.*\d\d.*"] * is_time_name(cells.name)
    return cells.str.fullmatch("|".join(f"(?:{pattern})" for pattern in patterns), case=False)


def written_as(columns: dict[str, pd.Series], date_format: str) -> list[str]:
    """The names of those that hold dates in this format. Digits could be numbers too, so there the name decides."""

    def parses(cells: pd.Series) -> bool:
        sample = _padded(cells.dropna().iloc[:200], date_format)
        return bool(len(sample)) and pd.to_datetime(sample, format=date_format, errors="coerce").notna().mean() > 0.5

    found = [name for name, cells in columns.items() if parses(cells)]
    digits = [name for name in found if looks_numeric(columns[name])]
    certain = [name for name in found if name not in digits or is_time_name(name)]
    if not certain and len(digits) > 1:
        raise ValueError(f"Each of {', '.join(map(repr, digits))} could hold dates as {date_format}: name one 'date'.")
    return certain or digits


def _padded(cells: pd.Series, date_format: str) -> pd.Series:
    """Dates that were kept as numbers may have lost a leading zero, or gained a decimal point."""
    if not re.fullmatch("(%[YymdHMSj])+", date_format):
        return cells
    width, digits = len(pd.Timestamp(2000, 1, 1).strftime(date_format)), cells.str.replace(r"\.0*$", "", regex=True)
    shortest = width - (not date_format.startswith("%Y"))
    return digits.str.zfill(width).where(digits.str.len().between(shortest, width), "?" + digits)


def _in_360_days(cells: pd.Series) -> pd.Series | None:
    """Climate models have a 29th and 30th of February, but no 31st of any month."""
    parts = cells.dropna().str.extract(r"^(\d{4})-(\d\d)-(\d\d)(?:[ T](\d\d):(\d\d)(?::(\d\d))?)?$")
    if parts[0].isna().any():
        return None
    try:
        kind = import_extra("cftime", "io").Datetime360Day
        dates = [kind(*row) for row in parts.fillna("0").astype(int).to_numpy().tolist()]
    except ValueError:
        return None
    warn_of_data(f"{cells.name!r} has days that February lacks, and no 31st: it was read in the 360-day calendar.")
    return pd.Series(dates, parts.index, object, cells.name).reindex(cells.index)


def _as_offset(zone: re.Match[str]) -> str:
    return f"{zone[1]}{zone[2]:0>2}:{zone[3] or '00'}"


def to_dates(cells: pd.Series, date_format: str | None) -> pd.Series:
    """Dates, in UTC if they name a zone. The order of day and month is settled for the whole column."""
    text = cells if date_format is None else _padded(cells, date_format)
    if date_format is None:
        remedy = "Give date_format (--date-format), such as %d/%m/%Y."
        if (short := cells.str.fullmatch(_SHORT_YEAR)).any():
            raise failure(cells, short, f"has a two-digit year, so its order and century are unclear. {remedy}")
        if (yearless := cells.notna() & ~cells.str.contains(r"\d{4}")).any():
            raise failure(cells, yearless, f"is not a date with a four-digit year. {remedy}")
        parts = cells.str.extract(_DAY_AND_MONTH)
        first, second = (pd.to_numeric(parts[k]) for k in (0, 1))
        day_first, month_first = (first > 12).any(), (second > 12).any()
        if day_first == month_first and (unclear := first != second).any():
            raise failure(cells, unclear, f"may have the day or the month first. {remedy}")
        month, day = (parts[1], parts[0]) if day_first else (parts[0], parts[1])
        text = (parts[2] + "-" + month + "-" + day + parts[3]).fillna(cells)
    if date_format is None:  # dateutil reads UTC+2 as POSIX does, two hours west.
        text = text.str.replace(r"(?i)\s*\(?(?:UTC|GMT)\s*([-+])\s*(\d\d?):?(\d\d)?\)?$", _as_offset, regex=True)
    codes, distinct = pd.factorize(text)  # A long table repeats few dates, and mixed formats parse slowly.
    parsed = pd.to_datetime(distinct, format=date_format or "ISO8601", errors="coerce", utc=True)
    if date_format is None and parsed.isna().any():
        parsed = pd.to_datetime(distinct, format="mixed", errors="coerce", utc=True)
    dates = pd.Series(
        parsed.tz_localize(None).take(codes, allow_fill=True, fill_value=pd.NaT), cells.index, name=cells.name
    )
    if (bad := cells.notna() & dates.isna()).any():
        if (in_model_days := _in_360_days(text)) is not None:
            return in_model_days
        raise failure(cells, bad, "is not a valid date. Correct it, or give date_format (--date-format).")
    return dates
