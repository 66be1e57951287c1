"""Columns of text as numbers and dates. Each series is indexed by its line in the file."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = {
    "", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nodata", "no data",
    "#n/a", "#na", "<na>", "\\n", "-", "--", "---", "–", "—", "?", ".", "..",
}  # fmt: skip

_NUMBER_LIKE = r"[-+]?[\d.,' ]*\d[\d.,' ]*(?:[eEdD][-+]?\d+)?"
_DAY_AND_MONTH = r"^(\d{1,2})[./ -](\d{1,2})[./ -](\d{4})(.*)$"
_SHORT_YEAR = r"\d{1,2}[./ -](?:\d{1,2}|[A-Za-z]{3,9})[./ -]\d{2}(?:[ T].*)?"
_COMPACT_DATE = r"(?:18|19|20|21)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"


def clean(cells: pd.Series, missing: Iterable[str] = ()) -> pd.Series:
    """Trimmed text, with the spellings of a missing value made NaN."""
    text = (
        cells.astype("string")
        .str.normalize("NFC")
        .str.replace("[\u00a0\u2009\u202f]", " ", regex=True)
        .str.strip()
        .str.replace("\u2212", "-")
    )
    return text.mask(text.str.casefold().isin(MISSING | {str(word).casefold() for word in missing}))


def _fail(cells: pd.Series, bad: pd.Series, problem: str) -> ValueError:
    line = bad.index[bad.to_numpy(bool, na_value=False)][0]
    return ValueError(f"Line {line}, column {cells.name!r}: {cells[line]!r} {problem}")


def looks_numeric(cells: pd.Series) -> bool:
    sample = cells.dropna().iloc[:2000]
    dotted_date = sample.str.fullmatch(r"\d{1,4}\.\d{1,2}\.\d{1,4}.*") & ~sample.str.fullmatch(_grouped("."))
    return not len(sample) or (sample.str.fullmatch(_NUMBER_LIKE) & ~dotted_date).mean() > 0.5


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
    marked = [column[column.str.contains("[.,]", na=False)] for column in columns]
    fits = {mark: [column.str.fullmatch(_number_pattern(mark)) for column in marked] for mark in ".,"}
    votes = {mark: sum(int(fit.sum()) for fit in fits[mark]) for mark in ".,"}
    if votes["."] != votes[","]:
        return max(votes, key=lambda mark: votes[mark])
    for column, fit in zip(marked, fits["."], strict=True):
        if fit.any() and (delimiter != "," or column.str.contains(",").any()):
            raise _fail(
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
        raise _fail(
            cells, bad, f"is not a number with decimal mark {decimal!r}. Correct it, or name it as missing (--missing)."
        )
    # Python's own conversion rounds correctly, so a table gives the same numbers as the arrays it came from.
    return pd.Series(text.to_numpy(object, na_value=np.nan).astype(float), cells.index, name=cells.name)


def looks_like_dates(cells: pd.Series) -> bool:
    sample = cells.dropna().iloc[:2000]
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    pattern = rf"\d{{1,4}}[./-]\d{{1,2}}\b.*|.*\b(?:{months})[a-z]*\b.*\d\d.*"
    return bool(len(sample) and sample.str.fullmatch(pattern, case=False).mean() > 0.5)


def to_dates(cells: pd.Series, date_format: str | None) -> pd.Series:
    """Dates, in UTC if they name a zone. The order of day and month is settled for the whole column."""
    text = cells
    if date_format is None:
        remedy = "Give date_format (--date-format), such as %d/%m/%Y."
        if (short := cells.str.fullmatch(_SHORT_YEAR)).any():
            raise _fail(cells, short, f"has a two-digit year, so its order and century are unclear. {remedy}")
        if (yearless := cells.notna() & ~cells.str.contains(r"\d{4}")).any():
            raise _fail(cells, yearless, f"is not a date with a four-digit year. {remedy}")
        parts = cells.str.extract(_DAY_AND_MONTH)
        first, second = (pd.to_numeric(parts[k]) for k in (0, 1))
        day_first, month_first = (first > 12).any(), (second > 12).any()
        if day_first == month_first and (unclear := first != second).any():
            raise _fail(cells, unclear, f"may have the day or the month first. {remedy}")
        month, day = (parts[1], parts[0]) if day_first else (parts[0], parts[1])
        text = (parts[2] + "-" + month + "-" + day + parts[3]).fillna(cells)
    codes, distinct = pd.factorize(text)  # A long table repeats few dates, and mixed formats parse slowly.
    parsed = pd.to_datetime(distinct, format=date_format or "ISO8601", errors="coerce", utc=True)
    if date_format is None and parsed.isna().any():
        parsed = pd.to_datetime(distinct, format="mixed", errors="coerce", utc=True)
    dates = pd.Series(
        parsed.tz_localize(None).take(codes, allow_fill=True, fill_value=pd.NaT), cells.index, name=cells.name
    )
    if (bad := cells.notna() & dates.isna()).any():
        raise _fail(cells, bad, "is not a valid date. Correct it, or give date_format (--date-format).")
    return dates
