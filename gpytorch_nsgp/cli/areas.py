"""``nsgp predict --areas``: polygons with their averages."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from ..io.formats.polygons import DRIVERS, Polygons
from ..io.names import find
from ..io.results.averages import with_attributes
from ..io.results.labelled import LabelledGP
from ..io.results.places import combine
from ..io.results.writing import write_data
from ..support.arguments import check_level
from .inputs import reading_of


def check_arguments(arguments: argparse.Namespace) -> None:
    if Path(arguments.out).suffix.lower() not in (*DRIVERS, ".csv"):
        raise ValueError(
            f"With --areas, {arguments.out} must end in .gpkg, .geojson or .csv, which says how to write it."
        )
    others = {
        "POINTS": arguments.points, "--grid": arguments.grid is not None, "--mask": arguments.mask,
        "--samples": arguments.samples, "--noise": arguments.noise, "--exposure": arguments.exposure is not None,
    }  # fmt: skip
    for name in (name for name, is_given in others.items() if is_given):
        raise ValueError(f"--areas gives the average over each whole polygon: leave out {name}.")
    for level in arguments.quantiles:
        check_level(level, "A quantile")


def evaluate(arguments: argparse.Namespace, model: LabelledGP) -> Polygons:
    """Each variable's mean, standard deviation and 95% interval."""
    polygons, columns = Polygons.read(Path(arguments.areas), reading_of(arguments)), []
    at = {name: _values(model, name, text) for name, text in arguments.at}
    for one in model.each_variable():
        found = one.average(polygons, at=at, seed=arguments.seed or 0)
        columns += [found.mean, found.stddev, *found.interval(), *map(found.quantile, arguments.quantiles)]
        columns += [] if arguments.above is None else [found.exceedance(arguments.above)]
    return with_attributes(polygons, combine(columns))


def _values(model: LabelledGP, name: str, text: str) -> np.ndarray:
    axis = model.axes[model.names.index(str(find(name, model.names, "coordinate")))]
    try:
        return (
            pd.to_datetime(text.split(","), format="ISO8601")
            if axis.kind == "time"
            else pd.to_numeric(pd.Index(text.split(",")))
        ).to_numpy()
    except ValueError:
        kind = "dates such as 2024-07-01" if axis.kind == "time" else "numbers"
        raise ValueError(f"--at {name}={text} must list {kind}, with commas between them.") from None


def write(arguments: argparse.Namespace, polygons: Polygons) -> None:
    if Path(arguments.out).suffix.lower() in DRIVERS:
        polygons.write(arguments.out)
    else:
        write_data(polygons.table, arguments.out)
