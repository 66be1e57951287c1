"""Delimited text, as people save it."""

import bz2
import codecs
import collections
import csv
import dataclasses
import gzip
import io
import itertools
import lzma
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ...support.errors import warn_of_data
from . import gslib
from .headers import SEARCH_ROWS, Row, columns_of
from .reading import Reading
from .tables import as_frame

_DELIMITERS = "\t;|,"  # A comma comes last, since it may be a decimal mark.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def read_delimited(path: Path, reading: Reading) -> pd.DataFrame | xr.Dataset:
    text, delimiter = _decode(path, _bytes(path, reading), reading.encoding), reading.delimiter
    if hint := re.match(r'"?sep=(.)"?[ \t;,]*(?=[\r\n])', text):  # Excel's own note of its delimiter
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    first_lines = [
        line.rstrip("\r\n") for line in itertools.islice(io.StringIO(text[:2_000_000], newline=""), SEARCH_ROWS)
    ]
    named = gslib.column_names(first_lines)
    if axes := gslib.grid_axes(first_lines, named) if named else {}:
        reading.check_cells(path, math.prod(count for count, *_ in axes.values()))
        reading = dataclasses.replace(reading, columns=None, hints=named, coordinates=[])
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or (" " if named else _find_delimiter(first_lines))
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    rows = _rows(text, delimiter)
    if named:
        rows = itertools.chain([(2, named)], (row for row in rows if row[0] > 2 + len(named)))
    # With commas, a field too many is more likely a decimal comma than a row's name, unless that is quoted.
    row_names = delimiter != "," or next(filter(None, reversed(first_lines)), "").startswith('"')
    table = as_frame(path, *columns_of(path, rows, reading, row_names), reading, delimiter)
    return gslib.as_grid(path, table, axes) if axes else table


def _bytes(path: Path, reading: Reading) -> bytes:
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((module.open for mark, module in _COMPRESSIONS.items() if start.startswith(mark)), open)
    blocks, feeds, returns = [], 0, 0
    try:
        with opener(path, "rb") as file:
            while block := file.read(2**24):
                blocks.append(block)
                feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
                reading.check_rows(path, (feeds or returns) - SEARCH_ROWS)
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        if getattr(error, "errno", None):  # The system's own, whereas bzip2 and gzip give none.
            raise
        raise ValueError(f"{path} is truncated or damaged ({error}).") from None
    return b"".join(blocks)


def _decode(path: Path, raw: bytes, encoding: str | None) -> str:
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
        warn_of_data(
            f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, set encoding (--encoding)."
        )
        text = raw.decode("cp1252", errors="backslashreplace")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row that is not empty, with its line number."""
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            first, line = line + 1, reader.line_num
            if line > first and any(cell.count("\n") and cell.count(delimiter) >= 2 * len(row) - 2 > 0 for cell in row):
                raise csv.Error("a quotation mark is not closed, so that later rows would be lost")
            if any(map(str.strip, row)):
                yield first, row
    except csv.Error as error:
        raise ValueError(f"The table cannot be read near line {line}: {error}.") from None


def _find_delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into equally many fields."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def agreement(delimiter: str) -> int:
        counts = collections.Counter(len(next(csv.reader([line[:100_000]], delimiter=delimiter))) for line in lines)
        return max((number for width, number in counts.items() if width > 1), default=0)

    agreements = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    if (most := max(agreements.values())) <= len(lines) // 4:
        return " "
    return next(delimiter for delimiter, number in agreements.items() if number >= 0.8 * most)
