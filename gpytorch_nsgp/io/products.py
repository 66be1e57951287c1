"""Predictions as one dataset that describes itself."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..support.arguments import check_level
from .axes import Axis
from .labelled import LabelledGP
from .layouts import Layout
from .names import find, normalize
from .places import Labelled, LabelledPrediction
from .queries import Query
from .samples import plain_column


def predictions(
    model: LabelledGP, new: Any, noise: bool, quantiles: Sequence[float] = (), num_samples: int = 0, seed: int = 0
) -> xr.Dataset:
    """The mean and variance, and any quantiles and joint draws. A table's rows keep their other columns."""
    for level in quantiles:
        check_level(level, "A quantile")
    query = Query(model, new).with_columns(None, None, noise)
    asked, places = query.as_predicted()
    prediction = LabelledPrediction.of(model.arrays.predict(asked, noise), places, model.value)
    subject = model.attributes.get("long_name", model.value) + (", as observed" if noise else ", without noise")
    units = model.attributes.get("units")

    def described(values: Labelled, title: str, own_units: str | None = units) -> xr.DataArray:
        array = values if isinstance(values, xr.DataArray) else _along_rows(values)
        return array.assign_attrs({"long_name": f"{title} of {subject}"} | ({"units": own_units} if own_units else {}))

    arrays = [
        described(prediction.mean, "predicted mean"),
        described(prediction.variance, "predicted variance", units and squared(units)),
    ]
    arrays += [described(prediction.quantile(level), f"predicted {100 * level:g}% quantile") for level in quantiles]
    if num_samples:
        draws = model.arrays.sample(asked, num_samples, noise, seed=seed)
        labelled = [described(places.label(draw, f"{model.value}_sample"), "joint posterior draw") for draw in draws]
        arrays.append(labelled[0].expand_dims(sample=np.arange(1, num_samples + 1)).copy(data=np.stack(labelled)))
    dataset = xr.Dataset({array.name: array for array in arrays})
    for axis in model.axes:
        dataset[axis.name].attrs = _attributes(axis, query.layout)
    if not query.layout.is_table:
        return dataset
    others = query.layout.others if new is None else {name: plain_column(new[name]) for name in new}
    copies = dataset.sizes["row"] // len(query.valid)
    taken = {str(find(name, others, "column")) for name in places.layout.names if new is not None} | {
        *dataset.variables
    }
    kept = {name: np.tile(_as_numbers(own), copies) for name, own in others.items() if name not in taken}
    return dataset.assign({name: ("row", own) for name, own in kept.items()})


def squared(units: str) -> str:
    return units if units == "1" else f"{units}^2" if re.fullmatch(r"[^\W\d]+", units) else f"({units})^2"


def _along_rows(series: pd.Series) -> xr.DataArray:
    coords = {name: ("row", series.index.get_level_values(name).to_numpy()) for name in series.index.names}
    return xr.DataArray(series.to_numpy(), coords, "row", series.name)


def _attributes(axis: Axis, layout: Layout) -> dict[str, str]:
    own = dict(layout.coordinates[axis.name].attrs)
    if axis.kind == "time":  # Its units and calendar are written with its dates.
        return {"standard_name": "time"}
    if units := own.get("units") or axis.units:
        own["units"] = units
    if axis.is_geographic and normalize(own.get("units", "degrees")) in ("degree", "degrees", "deg"):
        own["units"] = str(axis.encoded_units)
    return own | ({"standard_name": axis.kind} if axis.is_geographic else {})


def _as_numbers(column: np.ndarray) -> np.ndarray:
    """If they are plain ones. A code such as 007 stays text."""
    text = pd.Series(column).astype(str).str.strip()
    if column.dtype != object or not text.str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?|").all():
        return column
    return pd.to_numeric(text.mask(text == "")).to_numpy()
