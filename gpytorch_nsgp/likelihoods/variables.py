"""Several variables as one: each is transformed and standardised, and its number becomes a last column of x."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..choices import suggest
from ..data.columns import LIMITS
from ..data.observations import Observations, Variable
from .transforms import BoxCox, admit, latent_noise


def transform_of(variable: Variable) -> BoxCox | None:
    return None if variable.power is None else BoxCox(variable.power, variable.unit)


def number_of(label: Any, variables: Sequence[Variable]) -> int:
    labels = [variable.label for variable in variables]
    if not labels:
        raise ValueError("variable can be given only if the model was fitted to several.")
    if label not in labels:
        problem = (
            "The model has several variables: name one as variable"
            if label is None
            else f"variable={label!r} is not known"
        )
        raise ValueError(f"{problem}. {suggest(label, labels)}")
    return labels.index(label)


def labels_of(variable: Any, data: Observations) -> tuple[list[Any], Tensor]:
    """The distinct ones of what a user gave for each row, and each row's number among those."""
    labels = variable.cpu().numpy() if isinstance(variable, Tensor) else np.asarray(variable)
    if labels.shape != (len(data.x),):
        raise ValueError(f"variable has shape {labels.shape}: give one label for each of the {len(data.x)} points.")
    if any(label is None or label != label for label in set(labels.tolist())):
        raise ValueError("variable has a missing label: give every row the variable that it measures.")
    distinct, numbers = np.unique(labels.astype(str) if labels.dtype.kind in "OM" else labels, return_inverse=True)
    return distinct.tolist(), torch.as_tensor(numbers, device=data.x.device)


def with_numbers(data: Observations, numbers: Tensor) -> Observations:
    return dataclasses.replace(data, x=torch.cat([data.x, numbers[:, None].to(data.x)], 1))


def rows_of(data: Observations, number: int) -> Tensor:
    return (data.x[:, -1] == number).nonzero()[:, 0]


def standardized(data: Observations, variables: Sequence[Variable]) -> Observations:
    """From values, limits and known noise in each variable's own units."""
    data = data if data.known_noise is None or all(variable.power is None for variable in variables) else data.as_rows()
    result = _copied(data, variables)
    for number, variable in enumerate(variables):
        part, transform = data.take(rows := rows_of(data, number)), transform_of(variable)
        if transform is not None:
            admit(part, "box_cox" if transform.power else "log")
        for name in "y", *LIMITS:
            if (values := getattr(part, name)) is not None:
                normal = (
                    values if transform is None else transform(values.clamp(min=0)).where(values.isfinite(), values)
                )
                getattr(result, name)[..., rows] = (normal - variable.center) / variable.spread
        if result.known_noise is not None:
            result.known_noise[rows] = latent_noise(part, transform) / variable.spread**2
    if data.has_limits:  # A value beyond a limit may have no transform.
        result.y = result.y.clamp(*result.limits)
    return result


def in_own_units(data: Observations, number: int) -> Observations:
    """The rows of one of the variables, as they were given."""
    variable, part = data.variables[number], data.take(rows_of(data, number))
    part, transform = dataclasses.replace(_copied(part, ()), x=part.x[:, :-1]), transform_of(variable)
    for name in "y", *LIMITS:
        if (values := getattr(part, name)) is not None:
            normal = variable.center + variable.spread * values
            values.copy_(normal if transform is None else transform.inverse(normal).where(normal.isfinite(), normal))
    if part.known_noise is not None:
        part.known_noise *= (variable.spread / (1 if transform is None else transform.slope(part.y[0]))) ** 2
    return part


def log_jacobian(data: Observations) -> float:
    """What takes the density of standardised values to that of the given ones. Censored values have a probability."""
    total = 0.0
    for number, variable in enumerate(data.variables):
        part, transform = in_own_units(data, number), transform_of(variable)
        y = part.y[(part.y > part.limits[0]) & (part.y < part.limits[1])]
        total += float(
            ((torch.ones_like(y) if transform is None else transform.slope(y)) / variable.spread).log().sum()
        )
    return total


def _copied(data: Observations, variables: Sequence[Variable]) -> Observations:
    columns = {
        name: column.clone() for name in ("y", "known_noise", *LIMITS) if (column := getattr(data, name)) is not None
    }
    return dataclasses.replace(data, variables=tuple(variables), **columns)
