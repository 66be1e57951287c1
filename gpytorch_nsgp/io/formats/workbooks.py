"""Excel and OpenDocument."""

import datetime
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ...support.errors import warn_of_data
from ...support.extras import import_extra
from ..names import find
from .headers import SEARCH_ROWS, Quoted, Row, Typed, columns_of, count_matches
from .reading import Reading
from .tables import as_frame


def read_workbook(path: Path, reading: Reading) -> pd.DataFrame:
    """Without a ``sheet``, the first that has the most of the wanted names."""
    calamine = import_extra("python_calamine", "io")
    try:
        with path.open("rb") as file:
            workbook = calamine.CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names if reading.sheet is None else [find(reading.sheet, workbook.sheet_names, "sheet")]
        sheets = {name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is not a readable workbook ({error}). If it is an archive, unpack it.") from None
    merits = {
        name: max((count_matches(row, reading) for _, row in itertools.islice(_rows(cells), SEARCH_ROWS)), default=-1)
        for name, cells in sheets.items()
    }
    best, *others = (name for name, merit in merits.items() if merit == max(merits.values()))
    if others and merits[best] >= 0:
        warn_of_data(f"Read the sheet {best!r} of {path}, and left out {', '.join(map(repr, others))}: see --sheet.")
    return as_frame(path, *columns_of(path, _rows(sheets[best]), reading), reading, ",")


def _rows(cells: list[list[Any]]) -> Iterator[Row]:
    rows = ((line, list(map(_text, row))) for line, row in enumerate(cells, 1))
    return ((line, row) for line, row in rows if any(map(str.strip, row)))


def _text(cell: Any) -> str:
    """Whole numbers lose nothing as text, where they can be labels or dates too."""
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    if not isinstance(cell, float | datetime.date):
        return Quoted(cell) if str(cell).startswith("#") else str(cell)
    text = Typed(cell.isoformat() if isinstance(cell, datetime.date) else cell)
    text.value = cell
    return text
