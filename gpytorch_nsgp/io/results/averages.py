"""Averages of a labelled fit, over polygons or over groups of points."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ...data.observations import Observations
from ...operators.sums import Sums
from ...posterior.averages import DrawnPrediction, batches_of_draws
from ...results.fitted import sums_of
from ..arrays.columns import read_columns
from ..coordinates.layouts import Layout
from ..formats.polygons import Polygons
from ..frames import available
from ..names import find, normalize
from .labels import Labels
from .places import LabelledPrediction, Places
from .quadrature import nodes_in
from .queries import Query

POLYGON = "polygon"
_MOST_STEPS = 5000  # of the coordinates beside the map's, at each of which a polygon gets an average


def over_points(model: Labels, new: Any, groups: Any, weights: Any, options: dict[str, Any]) -> LabelledPrediction:
    """``groups`` and ``weights`` are names in ``new``, or values. A point without a label is left out."""
    query = Query(model, new)

    def column(given: Any) -> np.ndarray:
        if isinstance(given, xr.DataArray):
            return read_columns(xr.Dataset({"given": given}), ["given"], query.layout)["given"][0]
        if isinstance(given, str) and isinstance(new, pd.DataFrame):
            return new[find(given, new.columns, "column")].to_numpy()
        values = read_columns(new, [given], query.layout)[given][0] if isinstance(given, str) else np.ravel(given)
        if len(values) != len(query.valid):
            raise ValueError(f"groups and weights need a value for each of the {len(query.valid):,} points.")
        return values

    labels = np.zeros(len(query.valid), int) if groups is None else column(groups)
    query.keep(pd.notna(labels[query.valid]))
    numbers, distinct = pd.factorize(labels[query.valid], sort=True)
    index = pd.DataFrame({groups if isinstance(groups, str) else "group": distinct})
    query.with_columns(options["noise"], options.pop("mean_covariates", None))
    return _averages(query, numbers, None if weights is None else column(weights)[query.valid], index, options)


def over_polygons(
    model: Labels, polygons: Polygons, groups: str | None, at: Mapping[str, Any], options: dict[str, Any]
) -> LabelledPrediction:
    """One for each polygon or, by ``groups``, for all that have the same attribute. So too at each time."""
    steps, num_dims = _steps(model, at), model.arrays.options.num_dims
    nodes = nodes_in(polygons, model, len(steps))
    if groups is None:
        numbers, names = np.arange(len(polygons.shapes)), pd.DataFrame({POLYGON: polygons.table.index.to_flat_index()})
    else:
        numbers, distinct = pd.factorize(polygons.table[find(groups, polygons.table.columns, "attribute")], sort=True)
        if (numbers < 0).any():
            raise ValueError(f"{polygons.name(int(numbers.argmin()))} has no {groups!r}.")
        names = pd.DataFrame({groups: distinct})
    step, node = np.divmod(np.arange(len(steps) * len(nodes.areas)), len(nodes.areas))

    def attribute(name: str) -> np.ndarray:
        if normalize(name) not in map(normalize, polygons.table.columns):
            raise ValueError(f"The model needs {name!r}: give it as an attribute of the polygons, or average points.")
        return polygons.table[find(name, polygons.table.columns, "attribute")].to_numpy()[nodes.polygons[node]]

    columns = dict(zip(model.layout.pair, nodes.places[node].T, strict=True))
    columns |= {axis.name: axis.encode(steps[axis.name].to_numpy())[step] for axis in model.axes if axis.name in steps}
    columns |= {axis.name: axis.encode(attribute(axis.name)) for axis in model.axes[num_dims:]}
    covariates = {name: attribute(name) for name in model.columns.mean_covariates}
    query = Query(model, np.stack([columns[name] for name in model.names], 1)).with_columns(
        options["noise"], covariates or None
    )
    index = names.merge(steps, how="cross")
    return _averages(query, numbers[nodes.polygons[node]] * len(steps) + step, nodes.areas[node], index, options)


def _steps(model: Labels, at: Mapping[str, Any]) -> pd.DataFrame:
    """All combinations of the coordinates beside the map's, by default at the values that the data have."""
    names = [name for name in model.names[: model.arrays.options.num_dims] if name not in model.layout.pair]
    given = {find(name, names, "coordinate beside the map's"): np.atleast_1d(values) for name, values in at.items()}
    values = {name: given.get(name, pd.unique(model.layout.coordinates[name].to_numpy().ravel())) for name in names}
    values = {name: each if name in given else np.sort(each[pd.notna(each)]) for name, each in values.items()}
    if (count := int(np.prod([*map(len, values.values())]))) > _MOST_STEPS:
        raise ValueError(f"The data have {count:,} values of {' and '.join(names)}: choose some with at (--at).")
    return pd.DataFrame(itertools.product(*values.values()), columns=names, index=range(count))


def _averages(
    query: Query, numbers: np.ndarray, weights: np.ndarray | None, index: pd.DataFrame, options: dict[str, Any]
) -> LabelledPrediction:
    """``index`` has a row for each of the ``numbers``."""
    model, (asked, places) = query.model, query.for_each(query.model.leading)
    if ((places.positions < 0) & query.valid).any():
        raise ValueError("A covariate is missing at some of the points: fill it in, or leave those out.")
    if model.anomalies is None:
        prediction = model.arrays.average(asked, numbers, weights, **options)
    else:  # The cells' means and spreads are put back in each draw.
        prediction = _by_draws(
            model,
            asked,
            places,
            sums_of(numbers, weights, len(numbers), asked.x, options["total"]),
            query.valid,
            options,
        )
    count, none = prediction.mean.numel(), np.zeros(1, int)
    positions = np.arange(count).reshape(-1, len(index)) if model.leading else np.arange(count)
    layout = Layout(xr.Dataset(coords={name: ("row_", index[name].to_numpy()) for name in index}), [*index], ["row_"])
    return LabelledPrediction.of(prediction, Places(layout, model.leading, positions, None, none, none), model.value)


def _by_draws(
    model: Labels, asked: Observations, places: Places, sums: Sums, valid: np.ndarray, options: dict[str, Any]
) -> DrawnPrediction:
    noise, sizes = options["noise"], batches_of_draws(places.positions.size)
    seeds = np.random.default_rng(options.get("seed", 0)).integers(2**62, size=len(sizes)).tolist()
    batches = (
        places.draws(model.arrays.sample(asked, size, noise, seed=seed), seed)
        for size, seed in zip(sizes, seeds, strict=True)
    )
    draws = torch.cat([sums(asked.x.new_tensor(batch[..., valid])) for batch in batches])
    mean = places.moments(model.arrays.predict(asked, noise))[0][..., valid]
    return DrawnPrediction(sums(asked.x.new_tensor(mean)), draws.var(0), draws=draws)


def with_attributes(polygons: Polygons, results: pd.DataFrame) -> Polygons:
    """A row for each of the results of :func:`over_polygons` for a file. An attribute of a result's name is renamed."""
    rows, results = results[POLYGON].to_numpy(), results.drop(columns=POLYGON)
    taken = {normalize(name) for name in available(results)}
    table = polygons.table.iloc[rows].rename(
        columns=lambda name: f"{name}_column" if normalize(name) in taken else name
    )
    return polygons._replace(shapes=polygons.shapes[rows], table=table.reset_index(drop=True).join(results))
