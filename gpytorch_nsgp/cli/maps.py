"""The commands that write a map: their points, and their limits."""

import argparse
import functools
import math
import shlex
from pathlib import Path
from typing import Any

from ..io.coordinates.conversion import names_in
from ..io.coordinates.layouts import Layout
from ..io.formats.files import read_file, with_real_numbers
from ..io.names import UnknownName, normalize
from ..io.results import products
from ..io.results.labelled import LabelledGP
from ..io.results.lattices import regular_grid
from ..io.results.queries import Query
from ..io.results.writing import check_output, write_data
from ..results.fitted import FittedGP
from ..support.arguments import check_count, check_level
from ..support.inputs import as_device
from ..support.memory import require_memory
from .arguments import MOST_RESULTS, MOST_SAMPLES, MOST_VALUES
from .inputs import reading_of

_BYTES_PER_RESULT = 40  # with the copies that are made on its way to the file


def check_arguments(arguments: argparse.Namespace) -> None:
    check_output(arguments.out)
    if arguments.points and arguments.grid is not None:
        raise ValueError("Give either a file of points or --grid.")
    if arguments.command == "predict":
        check_count(arguments.samples, "--samples", least=0)
        if arguments.at:
            raise ValueError("--at is for --areas. For a map, give the times in --grid.")
        if arguments.exposure is not None and not arguments.noise:
            raise ValueError("--exposure is that of new counts: give --noise with it.")
        if arguments.samples > MOST_SAMPLES:
            raise ValueError(f"--samples {arguments.samples} is over the limit of {MOST_SAMPLES:,}: take fewer.")
    elif arguments.level is not None:
        check_level(arguments.level, "--level")


def labelled(arguments: argparse.Namespace, fitted: Any) -> LabelledGP:
    """With any ``--given`` values as its data, and for any one ``--variable``."""
    model = LabelledGP.numbered(fitted) if isinstance(fitted, FittedGP) else fitted
    model = model if getattr(arguments, "given", None) is None else _with_given(arguments, model)
    if (name := getattr(arguments, "variable", None)) is None:
        return model
    return model.of_variable(next((label for label in model.variables if str(label) == name), name))


def _with_given(arguments: argparse.Namespace, model: LabelledGP) -> LabelledGP:
    places = [*model.names, *filter(None, [model.realization])]
    reading = reading_of(
        arguments,
        columns=[*map(str, model.variables or [model.value]), *places, *model.columns.names],
        coordinates=places,
        realization=model.realization,
        labels=model.text_columns,
    )
    return model.condition_on(with_real_numbers(read_file(Path(arguments.given), reading), reading))


def evaluate(arguments: argparse.Namespace, model: LabelledGP) -> Any:
    is_prediction, points = arguments.command == "predict", _points(arguments, model)
    if is_prediction:
        is_by_row = _has_column(points, model.realization)
        count = (2 + (arguments.above is not None) + len(arguments.quantiles) + arguments.samples) * (
            1 if is_by_row else model.data.num_realizations
        )
        count *= model.data.num_variables
    else:
        count = (math.comb(model.options.num_dims + 1, 2) + 1) * (1 if arguments.level is None else 3) + 5
    query = Query(model, points, functools.partial(_check_size, count))
    check_output(arguments.out, products.georeference(query), count)
    query = query.with_mask() if arguments.mask else query
    if is_prediction:
        options = arguments.quantiles, arguments.samples, arguments.seed, arguments.exposure, arguments.above
        return products.predictions(query, arguments.noise, *options)
    return products.fields(query, arguments.level)


def write(arguments: argparse.Namespace, result: Any) -> None:
    write_data(result, arguments.out, shlex.join(["nsgp", *arguments.words]))


def _has_column(points: Any, name: str | None) -> bool:
    return name is not None and normalize(name) in map(normalize, getattr(points, "columns", []))


def _check_size(count: int, layout: Layout) -> None:
    """Of so many numbers at each point."""
    total, remedy = count * (size := math.prod(layout.shape)), "Take fewer points, samples or quantiles."
    task = f"The result, with {count:,} numbers at each of {size:,} points,"
    if total > MOST_RESULTS:
        raise ValueError(f"{task} is over the limit of {MOST_RESULTS:,}. {remedy}")
    require_memory(_BYTES_PER_RESULT * total, as_device("cpu"), task, remedy)


def _points(arguments: argparse.Namespace, model: LabelledGP) -> Any:
    is_prediction = arguments.command == "predict"
    of_subjects = [name for name, column in model.own_covariates.items() if column.shape[1] == 1] * is_prediction
    covariates = [name for name in model.columns.mean_covariates if is_prediction and name not in of_subjects]
    if arguments.grid is not None:
        most = MOST_VALUES // (model.data.num_realizations if is_prediction else 1)
        return regular_grid(model, arguments.grid, most, covariates)
    if not arguments.points:
        return None

    named = [arguments.exposure] if is_prediction and isinstance(arguments.exposure, str) else []

    def read(names: list[str]) -> Any:
        reading = reading_of(
            arguments,
            columns=[*names, *covariates, *named],
            optional=[*filter(None, [model.realization]), *model.columns.named.values(), *of_subjects],
            coordinates=[*names, *filter(None, [model.realization])],
            keep_others=True,
            labels=[name for name in model.text_columns if name in [*covariates, *of_subjects, model.realization]],
        )
        return with_real_numbers(read_file(Path(arguments.points), reading), reading)

    try:
        return read(model.names)
    except UnknownName:  # The file may give its places in another coordinate system.
        if not (
            names := names_in(read_file(Path(arguments.points), reading_of(arguments, tolerant=True)), model.layout)
        ):
            raise
        return read(names)
