"""The files of a command as data: read, cut to the selection, within the limits, and joined."""

import argparse
import hashlib
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.columns import COLUMNS
from ..io.arrays.samples import select_variable
from ..io.coordinates import roles
from ..io.coordinates.selection import SELECTED, NoMatch, masked, select
from ..io.formats.files import expand, read_file, with_real_numbers
from ..io.formats.joining import join
from ..io.formats.reading import Reading
from ..io.frames import available, with_index_columns
from ..io.names import find
from ..support.errors import DataWarning
from ..support.inputs import as_device
from ..support.memory import require_memory
from .arguments import MOST_POINTS, MOST_VALUES

_BYTES_PER_VALUE = 64  # while it is decoded and sorted, with its coordinates
_NOT_OF_THE_MODEL = "words", "command", "data", "out", "quiet", "overwrite", "no_report", "mask", "device"


def reading_of(arguments: argparse.Namespace, **more: Any) -> Reading:
    names = "encoding", "delimiter", "decimal", "date_format", "missing", "not_missing", "sheet", "crs"
    given = {name: getattr(arguments, name) for name in names}
    return Reading(**given, valid_range=not arguments.ignore_valid_range, most_rows=MOST_VALUES, **more)


def survey_reading(arguments: argparse.Namespace) -> Reading:
    """Of all the columns, before their roles are known."""
    return reading_of(arguments, tolerant=True, hints=np.ravel(arguments.value or []).tolist())


def read_for_fit(arguments: argparse.Namespace) -> xr.Dataset | pd.DataFrame:
    """Fills in the ``value`` and ``coords`` that were left out."""
    paths = expand(arguments.data)
    if arguments.value is None or arguments.coords is None:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # The reading that follows gives them.
            _settle_roles(arguments, paths)
    places = [*arguments.coords, *filter(None, [arguments.realization]), *(name for name, _ in arguments.select)]
    places = [name for name in places if name != "file" or len(paths) == 1]
    named = [column_name for role in COLUMNS if isinstance(column_name := getattr(arguments, role), str)]
    others = [*arguments.covariates, *(arguments.mean_covariates or []), *named]
    reading = reading_of(
        arguments,
        columns=[*arguments.value, *places, *others],
        coordinates=places,
        realization=arguments.realization,
        keep=arguments.keep,
    )
    parts, count = {}, 0
    for path, selected in _selected_parts(arguments, paths, reading):
        count += sum(
            len(selected) if isinstance(selected, pd.DataFrame) else select_variable(selected, value).size
            for value in arguments.value
        )
        _check_values(count, "at least " * (len(paths) > 1))
        parts[path] = selected
    data = join(parts, reading)
    data = masked(select(data, arguments.select) if len(paths) > 1 else data)
    _check_points(arguments, data)
    return with_real_numbers(data, reading)


def _selected_parts(arguments: argparse.Namespace, paths: list[Path], reading: Reading) -> Iterator[tuple[Path, Any]]:
    """Of the files that have any of the selection. The values of a grid are not read yet."""
    problems = []
    for path in paths:
        data = read_file(path, reading)
        # The date that a file has in its name alone is a coordinate only once they are joined.
        choices = [
            selection
            for selection in arguments.select
            if selection[0] in available(data) or selection[0] != "time" or len(paths) == 1
        ]
        try:
            yield path, select(data, choices, is_part=len(paths) > 1)
        except NoMatch as error:
            problems.append(error)
    if len(problems) == len(paths):
        raise problems[0]


def _check_values(count: int, qualifier: str) -> None:
    remedy = "take a part with --select, or coarsen the grid."
    if count > MOST_VALUES:
        raise ValueError(f"The data have {qualifier}{count:,} values, over the limit of {MOST_VALUES:,}: {remedy}")
    require_memory(_BYTES_PER_VALUE * count, as_device("cpu"), f"Reading {count:,} values", remedy.capitalize())


def _settle_roles(arguments: argparse.Namespace, paths: list[Path]) -> None:
    """From the first two files, since each may have a single time."""
    parts = dict(itertools.islice(_selected_parts(arguments, paths, survey_reading(arguments)), 2))
    data = next(iter(parts.values()))
    if arguments.value is None:
        taken = [*(arguments.coords or []), arguments.realization]
        names = [name for name in roles.candidates(data, is_open=False) if name not in taken]
        if len(names) != 1:
            raise ValueError(f"Name the variable with --value{': one of ' * bool(names)}{', '.join(map(repr, names))}.")
        arguments.value = names
    if arguments.coords is None:
        if len(parts) > 1:
            corners = {
                path: selected if isinstance(selected, pd.DataFrame) else selected.head(3)
                for path, selected in parts.items()
            }
            data = join(corners, survey_reading(arguments))
        realization = arguments.realization
        if (
            realization == "file"
            and len(paths) > 1
            and realization not in [*available(data), *getattr(data, "dims", [])]
        ):
            realization = None
        arguments.coords = roles.settled_coords(data, arguments.value[0], realization)


def _present(value: str, data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data[find(value, data.columns, "column")].notna()
    return select_variable(data, value).notnull()


def _check_points(arguments: argparse.Namespace, data: Any) -> None:
    present, realization = _present(arguments.value[0], data), arguments.realization
    if isinstance(data, pd.DataFrame):
        table = with_index_columns(data)
        labels = table[find(realization, table.columns, "column")].to_numpy() if realization else np.zeros(len(data))
        points = int(present.groupby(labels, sort=False).sum().to_numpy().max(initial=0))
    else:
        names = dict.fromkeys([*present.dims, *data.variables])
        points = int(present.any(data[find(realization, names, "dimension")].dims if realization else ()).sum())
    method = getattr(arguments, "method", "auto").replace("auto", "vecchia")
    if points > MOST_POINTS.get(method, MOST_VALUES):
        other = "vecchia" if points <= MOST_POINTS["vecchia"] else "variational"
        raise ValueError(
            f"The data have {points:,} points, over the {method} method's limit of {MOST_POINTS[method]:,}: "
            f"use --method {other}."
        )


def count_missing(value: str, data: Any) -> tuple[int, int]:
    """And the number of all values, in the selection."""
    present = _present(value, data)
    total = math.prod(present.shape)
    if SELECTED in getattr(present, "coords", []):
        total = int(present[SELECTED].sum()) * total // present[SELECTED].size
    return total - int(present.sum()), total


def origin_of(arguments: argparse.Namespace) -> str:
    """The same for the same options on unchanged files."""
    files = [file for path in expand(arguments.data) for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    options = sorted((name, repr(value)) for name, value in vars(arguments).items() if name not in _NOT_OF_THE_MODEL)
    return hashlib.sha256(repr((stamps, options)).encode()).hexdigest()
