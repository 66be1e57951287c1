"""Delimited text, as people save it."""

import codecs
import collections
import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from ..results.storage import replacing
from . import cells, names

_DELIMITERS = "\t;|,"  # A comma comes last, since it may be a decimal mark.
_HEADER_SEARCH_ROWS = 200
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    optional: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    missing: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a table whose columns become numbers, dates or text. The index is the line in the file.

    What the options leave open is worked out from the file, and what it leaves ambiguous is an error.

    Args:
        columns: Those to read; by default all. They also identify the header below any title lines.
        optional: Further columns to read if they exist.
        missing: Further spellings of a missing value.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    text = _decode(Path(path), encoding)
    if hint := re.match(r'"?sep=(.)"?[ \t;,]*(?=[\r\n])', text):  # Excel's own note of its delimiter
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter) or _find_delimiter(text)
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    rows = list(_rows(text, delimiter))
    start = _find_header(rows[:_HEADER_SEARCH_ROWS], columns) if rows else 0
    if len(rows) <= start + 1:
        raise ValueError(f"{path} has no rows of data below a header.")
    header = [" ".join(name.split()) for name in rows[start][1]]
    width = max(k + 1 for k, name in enumerate(header) if name)
    for line, row in rows[start + 1 :]:
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"Line {line} of {path} has {len(row)} fields, but its header has {width}: correct or remove "
                "that line, or set delimiter (--delimiter)."
            )
    present = [name for name in optional if names.normalize(name) in map(names.normalize, header)]
    wanted = [name for name in header if name] if columns is None else [*columns, *present]
    lines = pd.Index([line for line, _ in rows[start + 1 :]], name="line")
    texts = {}
    for name in wanted:
        k = header.index(str(names.find(name, filter(None, header), "column")))
        texts[header[k]] = cells.clean(
            pd.Series([row[k] for _, row in rows[start + 1 :]], lines, name=header[k]), missing
        )
    return pd.DataFrame(_typed(texts, delimiter, decimal, date_format))


def _typed(
    texts: dict[str, pd.Series], delimiter: str, decimal: str | None, date_format: str | None
) -> dict[str, pd.Series]:
    compact = [name for name, text in texts.items() if cells.is_compact_date(text)]
    numeric = [name for name, text in texts.items() if name not in compact and cells.looks_numeric(text)]
    decimal = decimal or cells.find_decimal([texts[name] for name in numeric], delimiter)
    typed = dict(texts)
    for name, text in texts.items():
        if name in numeric:
            typed[name] = cells.to_numbers(text, decimal)
        elif name in compact or cells.looks_like_dates(text):
            typed[name] = cells.to_dates(text, date_format)
    return typed


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"GRIB")):
        raise ValueError(f"{path} is a workbook, an archive or GRIB: save it as CSV or NetCDF.")
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[0:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known: try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding is not None or b"\0" in raw:
            raise ValueError(
                f"{path} is not text in {encoding or 'UTF-8'} ({error.reason}): set encoding (--encoding)."
            ) from None
        # Digits are the same in every code page, so only the spelling of names is at stake.
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, set encoding (--encoding).",
            stacklevel=3,
        )
        text = raw.decode("cp1252", errors="backslashreplace")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line number."""
    reader, line = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            first, line = line + 1, reader.line_num
            if line > first and any(cell.count("\n") and cell.count(delimiter) >= 2 * len(row) - 2 > 0 for cell in row):
                raise csv.Error("a quotation mark is not closed, so that later rows would be lost")
            if any(cell.strip() for cell in row):
                yield first, row
    except csv.Error as error:
        raise ValueError(f"The table cannot be read near line {line}: {error}.") from None


def _find_delimiter(text: str) -> str:
    """The one that splits the most of the first lines into equally many fields."""
    lines = [line for line in text[:200_000].splitlines() if line.strip()][:_HEADER_SEARCH_ROWS]

    def agreement(delimiter: str) -> int:
        counts = collections.Counter(len(next(csv.reader([line[:100_000]], delimiter=delimiter))) for line in lines)
        return max((number for width, number in counts.items() if width > 1), default=0)

    agreements = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    if (most := max(agreements.values())) <= len(lines) // 4:
        return " "
    return next(delimiter for delimiter, number in agreements.items() if number >= 0.8 * most)


def _find_header(rows: list[tuple[int, list[str]]], columns: Sequence[str] | None) -> int:
    """The first row that has the most of the wanted names or, failing that, the last full one before the data."""
    wanted = {names.normalize(name) for name in columns or []}
    matches = [len(wanted & {names.normalize(cell) for cell in row}) for _, row in rows]
    if max(matches):
        return matches.index(max(matches))
    width = collections.Counter(len(row) for _, row in rows).most_common(1)[0][0]

    def is_data(row: list[str]) -> bool:
        numbers = sum(bool(re.fullmatch(r"[-+\u2212]?[\d.,:/ T-]*\d", cell.strip())) for cell in row)
        return len(row) == width and numbers > 0 and sum(bool(cell.strip()) for cell in row) > width / 2

    above = list(itertools.takewhile(lambda k: not is_data(rows[k][1]), range(len(rows))))
    if not above:
        raise ValueError("The table has no header: add a first line that names the columns.")
    return max(
        above, key=lambda k: (sum(bool(cell.strip()) for cell in rows[k][1]), k if len(above) < len(rows) else -k)
    )


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    frame = frame.rename(columns=inert)
    for name in frame.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"]):
        frame[name] = frame[name].map(inert)
    with replacing(path) as partial:
        frame.to_csv(partial, index=False)
