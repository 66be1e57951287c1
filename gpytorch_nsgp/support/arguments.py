"""Checks of single arguments, whose errors say what to pass instead."""

import numbers
from collections.abc import Iterable

from torch import Tensor

from ..choices import suggest


def check_varying(
    x: Tensor, columns: Iterable[int], remedy: str = "drop it, or leave it out of vary_along", name: str = "x"
) -> None:
    for column in columns:
        if (x[:, column] == x[0, column]).all():
            raise ValueError(f"Column {column} of {name} is constant: {remedy}.")


def check_choice(value: object, name: str, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{name}={value!r} is not known. {suggest(value, choices)}")


def check_count(value: object, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: float, name: str = "level") -> None:
    if not 0 < level < 1:
        raise ValueError(f"{name} must lie between 0 and 1, as in 0.95, not {level!r}.")
