"""GSLIB's text: a title, the number of columns and any grid's geometry, and then a line for the name of each column."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions import role_of


def column_names(lines: list[str]) -> list[str]:
    """Empty if the lines are not of this format."""
    if len(lines) < 4 or not (match := re.fullmatch(r"\s*(\d{1,9})(\s+[-+.\deE]+)*\s*", lines[1])):
        return []
    names, body = lines[2 : 2 + int(match[1])], lines[2 + int(match[1]) :]
    are_names = all(re.match(r"\s*[^\s\d.+-]", name) for name in names)
    return names if are_names and body and len(body[0].split()) == len(names) else []


def grid_axes(lines: list[str], names: list[str]) -> dict[str, tuple[int, float, float]]:
    """The count, the first centre and the step of each direction. Empty for points, which have their own columns."""
    numbers = pd.to_numeric(pd.Series(lines[1].split()[1:]), errors="coerce").to_numpy(float)
    has_counts = (
        len(numbers) >= 3 and np.isfinite(numbers).all() and ((numbers[:3] >= 1) & (numbers[:3] % 1 == 0)).all()
    )
    if not has_counts or any(role_of(name.strip(), {}) for name in names):
        return {}
    starts, steps = (numbers[3:6], numbers[6:9]) if len(numbers) >= 9 else (np.zeros(3), np.ones(3))
    return {name: (int(numbers[k]), starts[k], steps[k]) for k, name in enumerate("xyz")}


def as_grid(path: Path, table: pd.DataFrame, axes: dict[str, tuple[int, float, float]]) -> xr.Dataset:
    """x runs fastest, then y and z, and then the realizations of a simulation."""
    count, left_over = divmod(len(table), size := math.prod(axis[0] for axis in axes.values()))
    if left_over:
        raise ValueError(f"{path} has {len(table):,} rows, but its grid has {size:,} cells: it may be truncated.")
    coords = {"realization": xr.Variable("realization", np.arange(1, count + 1))}
    for name, (length, start, step) in reversed(axes.items()):
        coords[name] = xr.Variable(name, start + step * np.arange(length), {"axis": name.upper()})
    coords = {name: coordinate for name, coordinate in coords.items() if len(coordinate) > 1 or name in "xy"}
    shape = [len(coordinate) for coordinate in coords.values()]
    return xr.Dataset(
        {name: (list(coords), column.to_numpy().reshape(shape)) for name, column in table.items()}, coords
    )
