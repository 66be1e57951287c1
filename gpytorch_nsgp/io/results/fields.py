"""The fields of a labelled fit, by name and with their units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from ...analysis.anisotropy import describe_fields, field_titles
from ...analysis.uncertainty import FieldUncertainty
from .labels import Labels


class Field(NamedTuple):
    name: str
    values: np.ndarray
    title: str
    units: str | None
    is_squared: bool = False  # whether it is in the square of those


def kernel_fields(model: Labels, points: np.ndarray, level: float | None) -> Iterator[Field]:
    """The leading scale's length scales, ρ and variance. With a ``level``, also the ends of their intervals."""
    names, fields = model.names[: model.arrays.options.num_dims], describe_fields(model.arrays.kernel, points)
    intervals = {} if level is None else FieldUncertainty(model.arrays).fields(points, level)
    for name, (quantity, index) in field_titles(names).items():
        if quantity == "length_scales":
            title, units = f"length scale along {names[index[1]]}", _length_units(model, index[1])
        elif quantity == "nonseparability":
            title, units = f"tilt rho of {names[index[1]]} and {names[index[2]]}", "1"
        else:
            title, units = "variance" + " of the leading scale" * (model.arrays.num_scales > 1), _modelled_units(model)
        columns = {name: (getattr(fields, quantity), title)}
        for end in ("lower", "upper") if intervals else ():
            columns[f"{name}_{end}"] = (
                getattr(intervals[quantity], end),
                f"{title}: {end} end of a {level:.0%} interval",
            )
        for key, (values, text) in columns.items():
            yield Field(key, values[index].cpu().numpy(), text, units, quantity == "variance")


@torch.no_grad()
def mapped_fields(model: Labels, points: np.ndarray, level: float | None) -> Iterator[Field]:
    """Those, and the ellipse on the map, the whole variance and the noise."""
    yield from kernel_fields(model, points, level)
    fitted, columns = model.arrays, [model.names.index(name) for name in model.layout.pair]
    x = fitted.data.x.new_tensor(points)
    if columns and max(columns) < fitted.options.num_dims:
        values, vectors = np.linalg.eigh(fitted.kernel.anisotropy_matrix(x)[:, columns][..., columns].cpu().numpy())
        first, second = ("east", "north") if fitted.options.geometry == "sphere" else model.layout.pair
        angle = (np.degrees(np.arctan2(vectors[:, 1, 0], vectors[:, 0, 0])) + 90) % 180 - 90
        yield Field("angle", angle, f"direction of the longest length scale, from {first} towards {second}", "degrees")
        for name, lengths in zip(("longest", "shortest"), values.T**-0.5, strict=True):
            yield Field(
                f"{name}_length_scale", lengths, f"{name} length scale on the map", _length_units(model, columns[0])
            )
    if model.variables:  # The variance is that of standardised values, and the noise differs among them.
        return
    if len(fitted.state.model.summands) > 1:
        total = fitted.covariance(x, diag=True).cpu().numpy()
        yield Field("total_variance", total, "variance of all terms", _modelled_units(model), True)
    if fitted.options.likelihood in ("gaussian", "student_t"):
        units = model.attributes.get("units") if fitted.power is None else "1"
        yield Field("noise_variance", noise_variance(model, points), "variance of the noise", units, True)
    elif fitted.options.likelihood == "poisson" and fitted.state.ep_sites is not None:
        yield Field(
            "overdispersion",
            noise_variance(model, points),
            "squared coefficient of variation of the noise in the rate",
            "1",
            True,
        )


def noise_variance(model: Labels, points: np.ndarray) -> np.ndarray:
    """In the units of the data, even if they were standardised."""
    return model.anomalies_at(points).scale ** 2 * model.arrays.noise_variance(points).cpu().numpy()


def _length_units(model: Labels, column: int) -> str | None:
    if model.arrays.options.geometry == "sphere" and column < 2:
        return "km"
    return "degrees" if model.axes[column].is_geographic else model.axes[column].encoded_units


def _modelled_units(model: Labels) -> str | None:
    is_scaled = model.is_standardized or model.arrays.power is not None or model.variables
    is_latent = model.arrays.options.likelihood in ("bernoulli", "poisson")
    return "1" if is_scaled or is_latent else model.attributes.get("units")
