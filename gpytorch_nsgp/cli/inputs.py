"""The files of a command as data: read, cut to the selection, within the limits, and joined."""

import argparse
import contextlib
import hashlib
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..io import roles
from ..io.files import expand, read_file
from ..io.joining import join
from ..io.layouts import with_index_columns
from ..io.names import find
from ..io.reading import Reading
from ..io.samples import select_variable
from ..io.selection import NoMatch, select
from ..support.errors import DataWarning
from .arguments import MOST_POINTS, MOST_VALUES

_NOT_OF_THE_MODEL = "words", "command", "data", "out", "quiet", "overwrite", "no_report", "device"


def reading_of(arguments: argparse.Namespace, **more: Any) -> Reading:
    names = "encoding", "delimiter", "decimal", "date_format", "missing", "sheet"
    given = {name: getattr(arguments, name) for name in names}
    return Reading(**given, valid_range=not arguments.ignore_valid_range, most_rows=MOST_VALUES, **more)


def survey_reading(arguments: argparse.Namespace) -> Reading:
    """Of all the columns, before their roles are known."""
    return reading_of(arguments, tolerant=True, hints=[*filter(None, [arguments.value])])


def read_for_fit(arguments: argparse.Namespace) -> xr.Dataset | pd.DataFrame:
    """Fills in the ``value`` and ``coords`` that were left out."""
    paths = expand(arguments.data)
    if arguments.value is None or arguments.coords is None:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # The reading that follows gives them.
            _settle_roles(arguments, read_file(paths[0], survey_reading(arguments)), len(paths) > 1)
    places = [*arguments.coords, *filter(None, [arguments.realization]), *(name for name, _ in arguments.select)]
    places = [name for name in places if name != "file" or len(paths) == 1]
    others = [*arguments.covariates, *(arguments.mean_covariates or []), *filter(None, [arguments.known_noise])]
    reading = reading_of(arguments, columns=[arguments.value, *places, *others], coordinates=places, keep_others=True)
    parts, count, problem = {}, 0, None
    for path in paths:
        try:
            parts[path] = part = select(read_file(path, reading), arguments.select)
        except NoMatch as error:
            problem = problem or error
            continue
        count += len(part) if isinstance(part, pd.DataFrame) else select_variable(part, arguments.value).size
        if count > MOST_VALUES:
            raise ValueError(
                f"The data have {'at least ' * (len(paths) > 1)}{count:,} values, over the limit of {MOST_VALUES:,}: "
                "take a part with --select, or coarsen the grid."
            )
    if not parts:
        raise problem or AssertionError
    data = join(parts, reading)
    _check_points(arguments, data)
    return data


def _settle_roles(arguments: argparse.Namespace, data: Any, is_one_of_several: bool) -> None:
    if arguments.value is None:
        taken = [*(arguments.coords or []), arguments.realization]
        names = [name for name in roles.candidates(data) if name not in taken]
        if len(names) != 1:
            raise ValueError(f"Name the variable with --value{': one of ' * bool(names)}{', '.join(map(repr, names))}.")
        arguments.value = names[0]
    if arguments.coords is None:
        with contextlib.suppress(NoMatch):  # Another file may have the selection.
            data = data if is_one_of_several else select(data, arguments.select)
        realization = arguments.realization if arguments.realization != "file" or not is_one_of_several else None
        arguments.coords = roles.settled_coords(data, arguments.value, realization)


def _present(arguments: argparse.Namespace, data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data[find(arguments.value, data.columns, "column")].notna()
    return select_variable(data, arguments.value).notnull()


def _check_points(arguments: argparse.Namespace, data: Any) -> None:
    present, realization = _present(arguments, data), arguments.realization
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


def count_missing(arguments: argparse.Namespace, data: Any) -> tuple[int, int]:
    """And the number of all values."""
    present = _present(arguments, data)
    return math.prod(present.shape) - int(present.sum()), math.prod(present.shape)


def origin_of(arguments: argparse.Namespace) -> str:
    """The same for the same options on unchanged files."""
    files = [own for path in expand(arguments.data) for own in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    options = sorted((name, repr(own)) for name, own in vars(arguments).items() if name not in _NOT_OF_THE_MODEL)
    return hashlib.sha256(repr((stamps, options)).encode()).hexdigest()
