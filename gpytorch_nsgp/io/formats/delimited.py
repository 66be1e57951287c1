"""Delimited text, as people save it."""

import collections
import csv
import dataclasses
import io
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

from ...support.errors import warn_of_data
from ...support.extras import import_extra
from . import gslib
from .headers import SEARCH_ROWS, Quoted, Row, columns_of
from .reading import Reading
from .tables import as_frame

_DELIMITERS = "\t;|,"  # A comma comes last, since it may be a decimal mark.
# Digits are the same in every code page, and a few names are too little to tell one from another.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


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
    blocks, feeds, returns = [], 0, 0
    with path.open("rb") as stored:
        try:
            with import_extra("xopen", "io").xopen(stored, "rb", threads=0) as file:
                while block := file.read(2**24):
                    blocks.append(block)
                    feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
                    reading.check_rows(path, (feeds or returns) - SEARCH_ROWS)
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # Each decompressor has its own.
            raise ValueError(f"{path} is truncated or damaged ({error}).") from None
    return b"".join(blocks)


def _decode(path: Path, raw: bytes, given: str | None) -> str:
    detect = import_extra("chardet", "io").detect
    encoding = given or detect(raw.rstrip(b"\x1a"), max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"]
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known: try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is not text in {encoding or 'UTF-8'} ({error.reason}): set encoding (--encoding)."
        ) from None
    if encoding == "Windows-1252" and not given and not raw.isascii():
        warn_of_data(f"{path} is not UTF-8 and was read as {encoding}. If names look wrong, set encoding (--encoding).")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row that is not empty, with its line number."""
    record: list[str] = []  # the lines of the latest row

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=""):
            record.append(line.replace("\t", " ").strip() + "\n" if delimiter == " " else line)
            yield record[-1]

    number = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if record[0].startswith('"#'):
                cells[0] = Quoted(cells[0])
            for offset, row in enumerate([cells] if len(record) == 1 else _without_ditto(cells, record, delimiter)):
                if any(map(str.strip, row)):
                    yield number + offset, row
            number += len(record)
            record.clear()
    except csv.Error as error:
        raise ValueError(f"The table cannot be read near line {number}: {error}.") from None


def _without_ditto(cells: list[str], lines: list[str], delimiter: str) -> list[list[str]]:
    """A ditto mark, or a quotation mark that is not closed, joins lines that are each a whole row."""
    rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=csv.QUOTE_NONE))
    if len(cells) == 1 or sum(len(row) >= len(cells) for row in rows) < 2:
        return [cells]  # a note of several lines
    if any(len(row) != len(cells) for row in rows if row):
        raise csv.Error("a quotation mark is not closed, so that later rows would be lost")
    return rows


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
