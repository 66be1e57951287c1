"""The transform and the units of each of several variables."""

from collections.abc import Mapping
from typing import Any

from ..data.observations import Observations, Variable
from ..likelihoods import transforms
from ..likelihoods.variables import number_of, rows_of, standardized
from ..model.admission import check_censoring
from ..model.options import Options
from .power import find_transform


def with_variables(
    data: Observations, labels: list[Any], choices: dict[str, Any]
) -> tuple[Observations, dict[str, Any]]:
    """Standardised data, and the options that are left for them.

    Args:
        data: With each row's number among the ``labels`` as the last column of x.
    """
    given = choices["transform"]
    for label in given if isinstance(given, Mapping) else ():
        number_of(label, [Variable(known) for known in labels])
    variables = []
    for number, label in enumerate(labels):
        part = data.take(rows_of(data, number))
        part = part.without_blank_rows()
        part.x = part.x[:, :-1]
        try:
            variables.append(
                _variable(
                    label, part, choices | {"transform": given.get(label) if isinstance(given, Mapping) else given}
                )
            )
        except ValueError as error:
            raise ValueError(f"In the variable {label!r}: {error}") from None
    return standardized(data, variables), choices | {"transform": None}


def _variable(label: Any, data: Observations, choices: dict[str, Any]) -> Variable:
    """Counts and presence have no units."""
    values = data.y[data.observed]
    if len(values) < 3 or values.min() == values.max():
        raise ValueError("it needs at least three values, which are not all equal: leave it out.")
    check_censoring(data)
    transform = None
    if choices["transform"] is not None:
        options = Options.of(data.x, choices)
        transform = find_transform(transforms.admit(data, choices["transform"]), options)
    if choices["likelihood"] in ("poisson", "bernoulli"):
        return Variable(label)
    values = data.y.clamp(*data.limits)[data.observed]
    values = values if transform is None else transform(values)
    center, spread = values.mean(), values.std()
    if choices["likelihood"] == "student_t" and (deviation := (values - values.median()).abs().median()) > 0:
        center, spread = values.median(), 1.48 * deviation
    return Variable(label, float(center), float(spread), *(transform or ()))
