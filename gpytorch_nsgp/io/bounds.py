"""Values that are given as bounds, such as ``<0.5`` and ``>100``."""

from typing import Any

import numpy as np
import pandas as pd

_SIGN = r"^\s*([<>≤≥])=?\s*(?=[-+]?[.,]?\d)"
_SIDES = {"<": -1.0, "≤": -1.0, ">": 1.0, "≥": 1.0}


def split(cells: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Text without its signs, and the side of each cell: −1 below its number, 1 above, and otherwise 0."""
    sides = cells.str.extract(_SIGN, expand=False).map(_SIDES).to_numpy(float, na_value=0.0)
    return cells.str.replace(_SIGN, "", regex=True) if sides.any() else cells, sides


def joined(numbers: pd.Series, sides: np.ndarray) -> pd.Series:
    """Numbers, of which the bounds are text again, now with a point for their decimal mark."""
    is_bound = (sides != 0) & numbers.notna().to_numpy()
    if not is_bound.any():
        return numbers
    cells = numbers.to_numpy(object)
    cells[is_bound] = [
        f"{'<' if side < 0 else '>'}{cell!r}" for side, cell in zip(sides[is_bound], cells[is_bound], strict=True)
    ]
    return pd.Series(cells, numbers.index, object, numbers.name)


def read(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Any column without its signs, and the sides. It stays as it is unless it has a bound."""
    if values.dtype.kind not in "OU":
        return values, np.zeros(len(values))
    text, sides = split(pd.Series(values, dtype=object).map(str, na_action="ignore").astype("string[python]"))
    return text.to_numpy(object, na_value=np.nan) if sides.any() else values, sides


def apart(numbers: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A plain 0.5 beside ``<0.5`` was measured. It moves by its last bit, so that it is not taken to be censored."""
    for side in (-1, 1) if sides.any() else ():
        is_level = (sides == 0) & np.isin(numbers, numbers[sides == side])
        numbers = np.where(is_level, np.nextafter(numbers, -side * np.inf), numbers)
    return numbers


def as_numbers(column: Any) -> Any:
    """A column of numbers and bounds as its numbers. Any other stays as it is."""
    if column.dtype != object:
        return column
    values, sides = read(column.to_numpy())
    numbers = pd.to_numeric(pd.Series(values, column.index), errors="coerce")
    return numbers if sides.any() and numbers.count() == column.count() else column
