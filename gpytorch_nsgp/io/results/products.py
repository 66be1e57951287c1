"""Predictions and fields, each as one dataset that describes itself."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.observations import Observations
from ...support.arguments import check_level
from ...support.errors import warn_of_data
from ...support.random import given_or_drawn
from .. import systems
from ..conventions import kind_of
from ..coordinates.axes import unbroken
from ..coordinates.layouts import Layout
from ..frames import plain_column
from ..names import find, normalize
from .fields import Field, mapped_fields
from .labels import Labels
from .places import Labelled, LabelledPrediction, Places
from .queries import Query

_LINKS = {"bernoulli": "probit of the probability", "poisson": "log rate"}


def predictions(
    query: Query,
    noise: bool,
    quantiles: Sequence[float] = (),
    num_samples: int = 0,
    seed: int | None = None,
    exposure: float | str | None = None,
    limit: float | None = None,
) -> xr.Dataset:
    """The mean and variance of each variable, and any quantiles, chances of passing a limit, and joint draws."""
    for level in quantiles:
        check_level(level, "A quantile")
    if num_samples and len(query.model.each_variable()) > 1:
        raise ValueError("Draws are joint within one variable only: name it with --variable.")
    arrays = []
    for model in query.model.each_variable():
        asked, places = query.for_model(model).with_columns(noise, exposure=exposure).as_predicted()
        arrays += _predicted(model, asked, places, noise, quantiles, num_samples, seed, limit)
    return _assembled(arrays, query, places.layout, "Predictions of a Gaussian process")


def _predicted(
    model: Labels,
    asked: Observations,
    places: Places,
    noise: bool,
    quantiles: Sequence[float],
    num_samples: int,
    seed: int | None,
    limit: float | None,
) -> list[xr.DataArray]:
    prediction = LabelledPrediction.of(model.arrays.predict(asked, noise), places, model.value)
    subject = model.attributes.get("long_name", model.value) + (", as observed" if noise else ", without noise")
    of_value: dict[str, str] = {
        key: model.attributes[key] for key in ("units", "standard_name") if key in model.attributes
    }
    if not noise and (link := _LINKS.get(model.arrays.options.likelihood)):
        subject, of_value = f"the {link} of {model.attributes.get('long_name', model.value)}", {"units": "1"}
    of_squares = {"units": squared(of_value["units"])} if "units" in of_value else {}

    def described(values: Labelled, title: str, attributes: dict[str, str] = of_value) -> xr.DataArray:
        return _as_array(values).assign_attrs({"long_name": f"{title} of {subject}"} | attributes)

    arrays = [
        described(prediction.mean, "predicted mean"),
        described(prediction.variance, "predicted variance", of_squares),
        *(described(prediction.quantile(level), f"predicted {100 * level:g}% quantile") for level in quantiles),
    ]
    if limit is not None:
        title = f"probability of a value above {limit:g} {of_value.get('units', '')}".removesuffix(" 1").strip()
        arrays.append(described(prediction.exceedance(limit), title, {"units": "1"}))
    if num_samples:
        seed = given_or_drawn(seed)
        draws = places.draws(model.arrays.sample(asked, num_samples, noise, seed=seed), seed)
        name = f"{model.value}_sample"
        if places.layout.is_table:
            samples = xr.DataArray(draws.reshape(num_samples, -1), arrays[0].coords, ("sample", "row"), name)
        else:
            samples = places.layout.on_grid(draws if places.leading else draws[:, 0], name, places.leading, ["sample"])
        arrays.append(described(samples.assign_coords(sample=np.arange(1, num_samples + 1)), "joint posterior draw"))
    return arrays


def fields(query: Query, level: float | None = None) -> xr.Dataset:
    """The length scales, angles, variance and noise. With a ``level``, also the ends of their intervals."""

    def described(field: Field) -> xr.DataArray:
        units = {"units": squared(field.units) if field.is_squared else field.units} if field.units else {}
        return _as_array(query.label(field.values, field.name)).assign_attrs({"long_name": field.title} | units)

    arrays = list(map(described, mapped_fields(query.model, query.points, level)))
    return _assembled(arrays, query, query.layout, f"The covariance of {query.model.value}")


def squared(units: str) -> str:
    return units if units == "1" else f"{units}^2" if re.fullmatch(r"[^\W\d]+", units) else f"({units})^2"


def georeference(query: Query) -> xr.Dataset:
    """The coordinates that the results will have."""
    return _placed(query.layout.coordinates, query)


def _assembled(arrays: list[xr.DataArray], query: Query, layout: Layout, title: str) -> xr.Dataset:
    """A table's rows keep their other columns."""
    dataset, new = (
        _placed(xr.Dataset({array.name: array for array in arrays}, attrs={"title": title}), query),
        query.new,
    )
    if not layout.is_table:
        return dataset
    others = query.layout.others if new is None else {name: plain_column(new[name]) for name in new}
    copies = dataset.sizes["row"] // len(query.valid)
    places = {*dataset.coords, *(find(name, others, "column") for name in layout.names if new is not None)}
    for name, column in others.items():
        if name not in places:
            free = next(
                unused
                for k in itertools.count()
                if (unused := f"{name}{'_column' * k}") not in [*dataset, *(others if k else ())]
            )
            if free != name:
                warn_of_data(f"The column {name!r} has the name of a result, and is written as {free!r}.")
            dataset[free] = "row", np.tile(_as_numbers(column), copies)
    return dataset


def _placed(dataset: xr.Dataset, query: Query) -> xr.Dataset:
    """With what other programs need to find the coordinates and their system."""
    model, layout, dataset = query.model, query.layout, dataset.copy()
    for name, given, fitted in zip(layout.names, layout.axes(), model.axes, strict=True):
        attributes, direction = dict(layout.coordinates[name].attrs), layout.directions[name]
        if given.kind == "time":  # Its units and calendar are written with its dates.
            attributes = {"standard_name": "time"}
        elif name == fitted.name and not query.is_converted:
            attributes = model.layout.coordinates[name].attrs | attributes
        if (kind := kind_of(name, attributes)) != "number" and given.is_geographic:
            attributes["standard_name"] = kind
            if normalize(attributes.get("units", "degrees")) in ("degree", "degrees", "deg"):
                attributes["units"] = str(given.encoded_units)
        if direction and name in dataset.dims:
            attributes["axis"] = direction
        dataset[name].attrs = attributes
    if model.realization in dataset.coords:
        dataset[model.realization].attrs = model.layout.source_dims.get(str(model.realization), {})
    system = _system(query)
    stale = [] if layout.system is None else [layout.system.name]
    return unbroken(dataset.drop_vars(stale, errors="ignore").assign_coords({} if system is None else system.variable))


def _system(query: Query) -> systems.System | None:
    """Points that state none are in that of the fit."""
    layout = query.layout
    source = query.model.layout if layout.system is None and not query.is_converted else layout
    if source.system is not None and source.crs is source.system.crs and source.crs is not None:
        return source.system
    # The longitudes may be auxiliary, beside a projection. If they are the grid's own, that is left over.
    is_regular = layout.is_table or all(layout.coordinates[name].ndim == 1 for name in layout.pair)
    if source.crs is systems.WGS84 and is_regular:
        return systems.System.of(systems.WGS84)
    return layout.system


def _as_array(values: Labelled) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    coords = {name: ("row", values.index.get_level_values(name).to_numpy()) for name in values.index.names}
    return xr.DataArray(values.to_numpy(), coords, "row", values.name)


def _as_numbers(column: np.ndarray) -> Any:
    """If they are plain ones. A code such as 007 stays text, and so do 1.1 and 1.10."""
    if column.dtype != object:
        return column
    text = pd.Series(column, dtype=object).map(str).str.strip()
    if not text.str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?|").all():
        return column
    numbers = pd.to_numeric(text.mask(text == ""))
    return numbers.to_numpy() if numbers.nunique(False) == text.nunique() else column
