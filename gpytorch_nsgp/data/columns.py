"""What a value may come with, and the checks of those numbers and of the values themselves."""

import math
from collections.abc import Mapping

from torch import Tensor

from ..support.errors import counted
from ..support.inputs import ArrayLike, as_float64

LIMITS = "censored_below", "censored_above"
COLUMNS = "known_noise", "exposure", *LIMITS  # that a value may have, by the names of their arguments
# What a row without one has.
BLANKS = {"exposure": 1.0, "censored_below": -math.inf, "censored_above": math.inf}
NO_LIMIT = 1e300  # and beyond. It stands in where infinity would count as a missing number.


def checked_columns(given: Mapping[str, ArrayLike], needed: Tensor) -> dict[str, Tensor]:
    """Those of ``COLUMNS`` that are not None, shaped like the mask ``r × n`` of the values that need them."""
    columns = {name: _as_column(name, column, needed) for name, column in given.items() if column is not None}
    if len(limits := [columns[name] for name in LIMITS if name in columns]) == 2:
        _refuse((limits[0] >= limits[1]) & needed, "censored_below is not below censored_above", "swap them?")
    return columns


def _as_column(name: str, given: ArrayLike, needed: Tensor) -> Tensor:
    column, n = as_float64(given, name, needed.device), needed.shape[1]
    if column.shape not in ((), (n,), (1, n), needed.shape):
        kind = "variance" if name == "known_noise" else "number"
        raise ValueError(
            f"{name} has shape {tuple(column.shape)}: give one {kind} for each of the {n} points, or for each value."
        )
    column = column.expand(needed.shape)
    if name in LIMITS:
        _refuse(
            (column == -BLANKS[name]) & needed, f"{name} is {-BLANKS[name]}", "give NaN for a value without a limit."
        )
        return column.where(column.abs() < NO_LIMIT, BLANKS[name])
    if name == "exposure":
        wrong, problem, remedy = column <= 0, "zero or negative", "give a positive effort, such as an area or a time."
    else:
        wrong, problem, remedy = (
            column < 0,
            "negative",
            "give variances, with zero for a value that has no known error.",
        )
    _refuse(wrong & needed, f"{name} is {problem}", remedy)
    _refuse(~column.isfinite() & needed, f"{name} is missing or infinite", remedy)
    return column


def _refuse(bad: Tensor, problem: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"{problem} for {counted(bad.sum(), 'value')}, first in row {int(bad.any(0).nonzero()[0])}: {remedy}"
        )


def check_values(y: Tensor, likelihood: str) -> None:
    """That a likelihood can give the values ``r × n``, in which NaN is a gap."""
    if likelihood == "bernoulli":
        _refuse(
            (y != 0) & (y != 1) & ~y.isnan(),
            'With likelihood="bernoulli", y must be 0 or 1, but is neither',
            "for presence, pass y > 0.",
        )
    if likelihood == "poisson":
        start = 'With likelihood="poisson", y must be counts, but is'
        _refuse(y < 0, f"{start} negative", "mark a missing count with NaN.")
        _refuse(y.frac() > 0, f"{start} fractional", "for a rate, pass the count, and its divisor as the exposure.")
