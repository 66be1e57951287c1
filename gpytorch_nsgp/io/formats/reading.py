"""What a user can say about how to read a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ...support.memory import require_memory


@dataclass(frozen=True)
class Reading:
    """What these leave open is worked out from the file, and what it leaves ambiguous is an error.

    Attributes:
        columns: Those to read, the value first; by default all. They also identify a table's header below any
            titles, a workbook's sheet and a NetCDF group.
        hints: Names that identify those in place of ``columns``.
        optional: Further columns to read if they exist.
        coordinates: Those among them that say where and when.
        realization: The one among those that tells realizations apart. It stays text unless numbers keep that apart.
        labels: Columns that stay text, whatever they look like.
        keep: Further columns of a table to keep, as they are written.
        keep_others: Keep all of them.
        tolerant: Leave as text a column that cannot be read as numbers or dates.
        missing: Further spellings of a missing value. Numbers are compared as numbers.
        not_missing: Numbers that are values, though they look like fill values.
        valid_range: Whether to obey the attributes that give one.
        sheet: Of a workbook, or the layer of a GeoPackage.
        crs: The coordinate system of a file that states none, as pyproj takes it.
        most_rows: A longer table is refused before it is read. So is a grid with more cells, if it is read at once.
    """

    columns: Sequence[str] | None = None
    hints: Sequence[str] = ()
    optional: Sequence[str] = ()
    coordinates: Sequence[str] | None = None
    realization: str | None = None
    labels: Sequence[str] = ()
    keep: Sequence[str] = ()
    keep_others: bool = False
    tolerant: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    missing: Sequence[str | float] = ()
    not_missing: Sequence[float] = ()
    sheet: str | None = None
    valid_range: bool = True
    most_rows: int | None = None
    crs: Any = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')
        for name in "missing", "not_missing", "labels", "keep":
            if isinstance(given := getattr(self, name), str | int | float):
                object.__setattr__(self, name, [given])

    @property
    def landmarks(self) -> Sequence[str]:
        return self.columns or self.hints

    def check_rows(self, path: object, count: int) -> None:
        if self.most_rows is not None and count > self.most_rows:
            raise ValueError(
                f"{path} has over {self.most_rows:,} rows, which is the limit for a table: split or thin it."
            )

    def check_cells(self, path: object, count: int) -> None:
        """For the few kinds of grid that cannot be read in part."""
        if self.most_rows is not None and count > self.most_rows:
            raise ValueError(f"{path} has {count:,} cells, over the limit of {self.most_rows:,}: crop or coarsen it.")
        require_memory(48 * count, torch.device("cpu"), f"{path}, with {count:,} cells,", "Crop or coarsen it.")


def require_length(path: Path, needed: float) -> None:
    """Several libraries would read the missing end of a file as zeros, or as nothing."""
    if path.stat().st_size < needed:
        raise ValueError(f"{path} is shorter than its header says: it is truncated. Copy or download it again.")
