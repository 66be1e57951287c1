"""From rows of cells to named columns: titles, comments, the header, units and row names."""

import collections
import functools
import itertools
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ...support.errors import warn_left_out, warn_of_data
from ..names import find, normalize
from .cells import MISSING
from .reading import Reading

Row = tuple[int, list[str]]  # with its line number

SEARCH_ROWS = 1000
_COMMENT = re.compile(r"\s*(?:#+|//+|%+(?=\s|$)|!+(?=\s|$))\s*")
_NUMBER = re.compile(r"\s*[-+\u2212]?[\d.,:/ T-]*\d\.?(?:[eEdD][-+]?\d+)?Z?\s*")
_UNIT = re.compile(r"[\[(].*[\])]|(?i:deg(?:rees?)?(?:[ _].*|[CFKNE])?)|°.*|%|1|UTC|[kcm]?m(?:[ /].*)?|K|h?Pa|\d+[sdn]")
_TOTAL = re.compile(r"(?i)\s*(?:(?:grand )?totals?|sum):?\s*")
_WIDTH = re.compile(r"(?i)\d*[sdn]")  # USGS's tables give each column's width and type under its name.


class Quoted(str):
    """A cell that the file marks as text, so that it begins no comment."""


class Typed(str):
    """The text of a cell that is stored as a number or a date, which it keeps as its ``value``."""

    value: Any


class Columns(NamedTuple):
    cells: pd.DataFrame  # indexed by line
    units: dict[str, str]


def columns_of(path: object, rows: Iterator[Row], reading: Reading, row_names: bool = False) -> Columns:
    """``row_names`` allows a first column that has no name, as R writes."""
    first = list(itertools.islice(rows, SEARCH_ROWS))
    start = _find_header(first, reading) if first else 0
    body = first[start + 1 :]
    if not body:
        raise ValueError(f"{path} has no rows of data below a header.")
    has_comments = sum(_is_comment(row) for _, row in body) < len(body) / 2
    sample = [row for _, row in body if not (has_comments and _is_comment(row))]
    header = _names(first[start][1], sample)
    if row_names and _has_row_names(header, sample):
        warn_of_data(f"The rows of {path} have one field more than its header. The first was taken as the row's name.")
        header = ["", *header]
    units, num_notes = dict[str, str](), 0
    while num_notes < min(3, len(body) - 1) and _is_note(body[num_notes][1], sample[num_notes + 1 :]):
        units, num_notes = units or dict(zip(header, _uncommented(body[num_notes][1]), strict=False)), num_notes + 1
    if all(_WIDTH.fullmatch(cell.strip()) for cell in units.values() if cell.strip()):
        units = {}
    warn_left_out(num_notes, "row", f"under the header of {path}, with units or notes but no numbers.")

    places = [header.index(name) for name in wanted_names(list(filter(None, header)), reading)]
    width, lines, num_comments = max(k + 1 for k, name in enumerate(header) if name), [], 0
    columns: list[list[Any]] = [[] for _ in places]
    is_comment = functools.partial(_is_comment_among_rows, path, header[:width], [row[0] for row in sample], reading)
    for line, row in itertools.chain(body[num_notes:], rows):
        if has_comments and row[0].startswith(("#", "/")) and is_comment(line, row):
            num_comments += 1
            continue
        if len(row) != width and (len(row) < width or any(map(str.strip, row[width:]))):
            raise ValueError(
                f"Line {line} of {path} has {len(row)} fields, but its header has {width}: correct or remove "
                "that line, or set delimiter (--delimiter)."
            )
        lines.append(line)
        last = row
        for column, k in zip(columns, places, strict=True):
            # A long table repeats its places and dates.
            column.append(sys.intern(cell) if type(cell := row[k]) is str else getattr(cell, "value", cell[:]))
    if (
        len(lines) > 1
        and any(map(_TOTAL.fullmatch, last))
        and not any(map(_TOTAL.fullmatch, itertools.chain(*sample[:-1])))
    ):
        warn_left_out(1, "row", f"at the end of {path}: line {lines.pop()} is a total.")
        columns = [column[:-1] for column in columns]
    warn_left_out(num_comments, "line", f"among the rows of {path}: each is a comment.")
    named = {header[k]: column for k, column in zip(places, columns, strict=True)}
    cells = pd.DataFrame(named, pd.Index(lines, name="line"), dtype=object)
    return Columns(cells, {name: unit.strip(" []()") for name, unit in units.items() if unit.strip(" []()-")})


def asked_names(available: list[str], reading: Reading) -> list[str]:
    if reading.columns is None:
        return [str(find(name, available, "column")) for name in available]
    present = [name for name in reading.optional if normalize(name) in map(normalize, available)]
    return list(dict.fromkeys(str(find(name, available, "column")) for name in [*reading.columns, *present]))


def wanted_names(available: list[str], reading: Reading) -> list[str]:
    kept = available if reading.keep_others else [str(find(name, available, "column")) for name in reading.keep]
    return list(dict.fromkeys([*asked_names(available, reading), *kept]))


def count_matches(row: list[str], reading: Reading) -> int:
    """How many of the wanted names a row has."""
    cells = [*row, *_names(row, [[]])]
    return len(set(map(normalize, reading.landmarks)) & set(map(normalize, cells)))


def _is_comment(row: list[str]) -> bool:
    return bool(_COMMENT.match(row[0])) and row[0].strip().casefold() not in MISSING


def _is_comment_among_rows(
    path: object, header: list[str], firsts: list[str], reading: Reading, line: int, row: list[str]
) -> bool:
    """A whole row that begins with # may have been commented out, or have a name such as #12.

    Args:
        firsts: The first cells of other rows.
    """
    name = row[0].removeprefix("#")
    is_whole = len(row) >= len(header) and any(map(_NUMBER.fullmatch, row[1:]))
    if not (_is_comment(row) and is_whole and re.match(r"[\w.+-]", name)):
        return _is_comment(row)
    if isinstance(row[0], Quoted):
        return False
    if 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in firsts[:100]) > len(firsts[:100]):
        is_read = normalize(header[0]) in map(normalize, reading.columns or ())
        if not name.isdigit() or is_read or not all(cell.strip().isdigit() for cell in firsts):
            return bool(_NUMBER.fullmatch(name))  # Anything else, such as #DIV/0!, is a cell.
    elif name[0].isdigit():
        return False
    raise ValueError(
        f"Line {line} of {path} begins with {row[0]!r}, which may be a name or a row that was commented out. Put the "
        "name in quotation marks, or a space after the # of a comment."
    )


def _uncommented(row: list[str]) -> list[str]:
    if not _is_comment(row):
        return row
    first = _COMMENT.sub("", row[0], count=1)
    return [first, *row[1:]] if first else row[1:]


def _split(cell: str) -> list[str]:
    """A header in a comment need not have the data's delimiter."""
    return re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", cell) else r"\s+", _COMMENT.sub("", cell, count=1).strip())


def _filled_width(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)


def _names(row: list[str], sample: list[list[str]]) -> list[str]:
    if _is_comment(row) and sample:
        width = max(map(_filled_width, sample))
        is_counter = [row[:1] for row in sample] in ([[str(k + first)] for k in range(len(sample))] for first in (0, 1))
        is_column = row[0].strip() == "#" and (
            _filled_width(row) == width or (is_counter and len(row) == len(sample[0]))
        )
        if not is_column:
            row = _split(row[0]) if len(row) == 1 else _uncommented(row)
            if row:  # Its first word may be a label, as in "columns:".
                row = row[1:] if row[0].endswith(":") else [re.sub(r"^\w+: ", "", row[0]), *row[1:]]
    if len(row) < len(words := " ".join(row).split()) == min(map(len, sample), default=0):  # tabs mixed with spaces
        row = words
    return [" ".join(name.split()) for name in row]


def _has_row_names(header: list[str], sample: list[list[str]]) -> bool:
    labels = [row[0] for row in sample]
    return (
        all(len(row) == len(header) + 1 for row in sample)
        and any(row[-1].strip() for row in sample)
        and len(set(labels)) == len(labels) > 1
        and not any(re.fullmatch(r"[-+]?\d*[.,]\d+", label.strip()) for label in labels[:1])
    )


def _is_note(row: list[str], below: list[list[str]]) -> bool:
    """Words above columns of numbers, and no number but the unit 1."""
    row = [cell.strip() for cell in _uncommented(row)]
    is_numeric = [
        2 * sum(len(row) > k and bool(_NUMBER.fullmatch(row[k])) for row in below[:20]) > len(below[:20])
        for k in range(len(row))
    ]
    above = [cell for cell, numeric in zip(row, is_numeric, strict=True) if numeric and cell.casefold() not in MISSING]
    words = [cell for cell in above if not _NUMBER.fullmatch(cell)]
    return len(words) > above.count("1") and len(words) + above.count("1") == len(above)


def _find_header(rows: list[Row], reading: Reading) -> int:
    """The row that has the most of the wanted names or, failing that, the fullest one before the data."""
    widths = collections.Counter(len(row) for _, row in rows if not _is_comment(row))
    width = widths.most_common(1)[0][0] if widths else 0

    def fits(row: list[str]) -> bool:
        cells = _split(row[0]) if len(row) == 1 and _is_comment(row) else _uncommented(row)
        return len(cells) == width or (len(cells) == width - 1 and not _is_comment(row))

    matches = [count_matches(row, reading) for _, row in rows]
    if max(matches):  # A title or a comment may mention the names too.
        return max(range(len(rows)), key=lambda k: (matches[k], fits(rows[k][1]), not _is_comment(rows[k][1]), -k))

    def is_data(row: list[str]) -> bool:
        is_full = len(row) == width and sum(bool(cell.strip()) for cell in row) > width / 2
        return is_full and not _is_comment(row) and any(_NUMBER.fullmatch(cell) and cell != "1" for cell in row)

    above = list(itertools.takewhile(lambda k: not is_data(rows[k][1]), range(len(rows))))
    if not above:
        raise ValueError("The table has no header: add a first line that names the columns.")

    def merit(k: int) -> tuple[bool, bool, bool, int, int]:
        row = rows[k][1]
        has_units = sum(bool(_UNIT.fullmatch(cell.strip())) for cell in row) > len(row) / 3
        filled = sum(bool(cell.strip()) for cell in row)
        return fits(row), not has_units, not _is_comment(row), filled, k if len(above) < len(rows) else -k

    return max(above, key=merit)
