"""What a file holds, and a command that fits it."""

import argparse
import shlex
from typing import Any

import numpy as np
import pandas as pd

from ..choices import printable
from ..io import bounds
from ..io.coordinates import roles
from ..io.coordinates.layouts import Layout
from ..io.dates import calendar_of, to_days
from ..io.formats.files import expand, read_file
from ..io.formats.joining import join
from ..io.frames import as_array, column_attributes
from ..io.names import find
from ..io.systems import crs_of, system_of
from ..support.errors import counted
from .arguments import MOST_POINTS, MOST_VALUES
from .inputs import survey_reading

_LEAST_REALIZATIONS = 5  # for a mean and a spread in each cell


def run_info(arguments: argparse.Namespace) -> None:
    reading = survey_reading(arguments)
    data = join({path: read_file(path, reading) for path in expand(arguments.data)}, reading)
    print(*(_table_lines(data) if isinstance(data, pd.DataFrame) else _grid_lines(data)), sep="\n")
    if (crs := crs_of(system_of(data))) is not None:
        print(printable(f"Coordinate system\n  {crs.name}"))
    names = roles.candidates(data)
    if arguments.value is not None:
        names = [
            str(find(arguments.value, data.columns if isinstance(data, pd.DataFrame) else data.data_vars, "variable"))
        ]
    if not names or not (options := _fit_options(data, names[0])):
        raise ValueError("There is nothing to fit: that takes a variable of numbers, and a coordinate.")
    for flag in "encoding", "delimiter", "decimal", "date_format", "sheet", "crs":
        options += [] if (given := getattr(arguments, flag)) is None else _option(f"--{flag.replace('_', '-')}", given)
    options += ["--missing", *arguments.missing] * bool(arguments.missing) + [
        "--ignore-valid-range"
    ] * arguments.ignore_valid_range
    options += ["--not-missing", *map("{:.10g}".format, arguments.not_missing)] * bool(arguments.not_missing)
    words = ["nsgp", "fit", *arguments.data, *options, "--out", "result"]
    print(f"\nTo fit {printable(names[0])}:\n{shlex.join(map(printable, words))}")


def _option(flag: str, *values: str) -> list[str]:
    """A value that begins with a dash would pass for an option itself."""
    return (
        [f"{flag}={value}" for value in values] if any(value.startswith("-") for value in values) else [flag, *values]
    )


def _extent(values: np.ndarray) -> str:
    known = values[~pd.isna(values)]
    if not len(known):
        return "empty"
    if known.dtype.kind not in "fiumM" and not calendar_of(known):
        return f"{counted(len(pd.unique(known)), 'label')}, such as {str(known[0])!r}"
    return " to ".join(dict.fromkeys(_text(end) for end in (known.min(), known.max())))


def _text(value: Any) -> str:
    """As ``--select`` takes it."""
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'h'):g}"
    if isinstance(value, np.datetime64) or hasattr(value, "calendar"):
        date = pd.Timestamp(value).round("s") if isinstance(value, np.datetime64) else value
        return date.isoformat()[:19].removesuffix("T00:00:00")
    return (
        np.format_float_positional(value, 9, fractional=False, trim="-")
        if isinstance(value, np.floating) and value % 1 and abs(value) > 1e-4
        else str(value).removesuffix(".0")
    )


def _aligned(rows: list[list[str]]) -> list[str]:
    rows = [[printable(" ".join(cell.split())) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def _table_lines(frame: pd.DataFrame) -> list[str]:
    def row(name: Any, column: pd.Series) -> list[str]:
        gaps, numbers = int(column.isna().sum()), bounds.as_numbers(column)
        extent = _extent(as_array(numbers))
        if numbers is not column:
            extent += f", with {counted(np.count_nonzero(bounds.read(column.to_numpy())[1]), 'bound')}"
        return [str(name), extent, column_attributes(frame, name).get("units", ""), f"{gaps:,} missing" * (gaps > 0)]

    return [f"Columns, of {counted(len(frame), 'row')}", *_aligned([row(*item) for item in frame.items()])]


def _grid_lines(dataset: Any) -> list[str]:
    def row(name: Any, last: str) -> list[str]:
        variable = dataset[name]
        sizes = " × ".join(f"{dim} {size:,}" for dim, size in variable.sizes.items())
        return [str(name), sizes, str(variable.attrs.get("units", "")), last]

    mapping = (system := system_of(dataset)) and system.name
    variables = [row(name, str(dataset[name].attrs.get("long_name", ""))) for name in roles.variables_of(dataset)]
    coords = [
        row(name, _extent(coordinate.to_numpy().ravel()))
        for name, coordinate in dataset.coords.items()
        if name != mapping
    ]
    bare = [row(dim, "no values, only indices") for dim in dataset.dims if dim not in dataset.coords]
    return ["Variables", *_aligned(variables), "Coordinates", *_aligned(coords + bare)]


def _fit_options(data: Any, value: str) -> list[str]:
    """Times a day or more apart are realizations if the places repeat. Otherwise time is a coordinate."""
    if isinstance(data, pd.DataFrame) and (named := roles.curves(data, value)):
        return [*_option("--value", value), *_option("--coords", named[1]), *_option("--realization", named[0])]
    is_table, coords = isinstance(data, pd.DataFrame), roles.places(data, value)
    times = roles.times(data, value) or roles.replicates(data, value)
    if not is_table:
        times.sort(key=lambda name: name not in data.dims)
    if is_table:
        coords = roles.likely_places(data, value) + roles.heights(data, value)
    elif not coords:
        coords = roles.other_dimensions(data, value, times[:1])[:-3:-1]
    is_sphere = [axis.kind for axis in Layout.of(data, coords).axes()] == ["longitude", "latitude"]
    options, realizations, selection, time = [], [], {}, next(iter(times), None)
    if time is not None:
        steps = np.unique(pd.Series(as_array(data[time])).dropna().to_numpy())
        if is_table:
            sites_repeat = (
                bool(coords) and len(data) > 1.5 * len(data[coords].drop_duplicates()) and len(data) > 4 * len(steps)
            )
        else:
            sites_repeat = bool(coords) and data[time].dims[0] in roles.other_dimensions(data, value, coords)
        is_dense = bool(calendar_of(steps)) and np.median(np.diff(to_days(steps))) < 0.99
        if sites_repeat and not is_dense:
            options, realizations = _option("--realization", time), [time]
            options += ["--standardize"] * (not is_table and len(steps) >= _LEAST_REALIZATIONS)
        elif steps.dtype.kind in "fiu" or calendar_of(steps):
            coords = [*coords, time]
    if not is_table:
        used = [*coords, *realizations]
        selection = {dim: _text(data[dim].to_numpy()[0]) for dim in roles.other_dimensions(data, value, used)}
        size = data[value].size // int(np.prod([data.sizes[dim] for dim in selection]))
        most = MOST_VALUES if options else MOST_POINTS["vecchia"]
        along = time if time is not None and data[time].ndim == 1 else max(data[value].sizes, key=data[value].sizes.get)
        if size > most:
            labels = np.sort(data[along].to_numpy())
            selection[along] = f"{_text(labels[0])}:{_text(labels[max(0, len(labels) * most // size - 1)])}"
    if is_sphere:
        options += ["--geometry", "sphere"]
    if selection:
        options += _option("--select", *map("=".join, selection.items()))
    return [*_option("--value", value), *_option("--coords", *coords), *options] if coords else []
