"""What the model needs of its data. Mistakes are found before any time is spent."""

import dataclasses
import math

import torch

from ..data.columns import COLUMNS, check_values
from ..data.observations import Observations
from ..kernels.geometry import GEOMETRIES, at_pole
from ..kernels.layout import MOST_FULL_DIMS
from ..support.arguments import check_varying
from ..support.errors import warn_left_out
from ..support.memory import require_memory
from ..support.tensors import equal_rows
from .options import Options

_LIKELIHOODS_OF = {
    "known_noise": ["gaussian", "student_t"],
    "exposure": ["poisson"],
    "censored_below": ["gaussian"],
    "censored_above": ["gaussian"],
}


def check_amount(data: Observations, num_dims: int) -> None:
    counted_dims = min(num_dims, MOST_FULL_DIMS)  # The priors can settle further length scales and angles alone.
    num_points, needed = len(data.observed_rows), math.comb(counted_dims + 1, 2) + 4
    if num_points < counted_dims + 2 or data.observed.sum() < needed:
        raise ValueError(
            f"x and y have too few points: {data.num_values} values at {num_points}. "
            f"With {num_dims} coordinates, give at least {needed} values at {counted_dims + 2} points."
        )
    if data.groups is not None and max(data.exact_sizes) < 2:
        raise ValueError("Every group has a single point, which says nothing about a covariance: check groups.")
    values = data.y[data.observed]
    if values.min() == values.max():
        raise ValueError("y is constant, so there is no covariance to estimate: check that it is the right variable.")


def check_columns(data: Observations, options: Options) -> None:
    """That the mean and the patterns can be told from these covariates and realizations."""
    for name, column in ("mean_covariates", data.covariates), *((name, getattr(data, name)) for name in COLUMNS):
        if column is not None:
            options.require_full_likelihood(name)
    if options.is_indirect(data):
        _check_indirect(data, options)
    count = int((data.counts > 0).sum())
    if isinstance(options.num_patterns, int) and options.num_patterns > count * (count > 1):
        raise ValueError(
            f"num_patterns={options.num_patterns} needs at least {max(2, options.num_patterns)} realizations to "
            f"find them in, not {count}."
        )
    if options.mean == "field" and count < 2:
        raise ValueError('mean="field" needs several realizations: in one, it cannot be told from the process.')
    if data.covariates is None:
        return
    if options.mean == "local_linear":
        raise ValueError('mean="local_linear" has no coefficients for mean_covariates: use "constant" or "linear".')


def for_variables(options: Options) -> Options:
    """A shared mean and modes are of one variable."""
    options.require_full_likelihood("A fit of several variables")
    for name, refused in ("mean", ["field", "local_linear"]), ("num_patterns", range(1, 10**9)):
        if (choice := getattr(options, name)) != "auto" and choice in refused:
            raise ValueError(f"{name}={choice!r} is for a single variable: leave it out, or fit each by itself.")
    return dataclasses.replace(options, num_patterns=0, mean="constant" if options.mean == "auto" else options.mean)


def check_likelihood(data: Observations, options: Options) -> None:
    """That it can give these values, and has a use for their columns."""
    check_values(data.y, options.likelihood)
    check_uses([name for name in COLUMNS if getattr(data, name) is not None], options)
    if not options.nugget:
        check_exact(data)


def check_exact(data: Observations) -> None:
    """Without a nugget, one point cannot have two values, unless one has a known noise."""
    rows = data.by_value()
    rows = rows if rows.known_noise is None else rows.take((rows.known_noise == 0).nonzero()[:, 0])
    first, sites = equal_rows(rows.x if rows.groups is None else torch.cat([rows.x, rows.groups[:, None]], 1))
    if (differs := rows.y[0] != rows.y[0, first[sites]]).any():
        place = ", ".join(f"{entry:g}" for entry in rows.inputs[differs][0].tolist())
        raise ValueError(f"nugget=False says that the values are exact, but two differ at ({place}): average them.")


def check_uses(columns: list[str], options: Options) -> None:
    for name in columns:
        if options.likelihood not in _LIKELIHOODS_OF[name]:
            raise ValueError(
                f"{name} needs likelihood={' or '.join(map(repr, _LIKELIHOODS_OF[name]))}, not {options.likelihood!r}."
            )


def check_censoring(data: Observations) -> None:
    if not data.has_limits:
        return
    lower, upper = data.limits
    free = data.y[(data.y > lower) & (data.y < upper)]
    if not len(free) or free.min() == free.max():
        raise ValueError(
            f"{'All' if not len(free) else 'Nearly all'} values are censored, so they say nothing of the size of y: "
            'check the limits, or model which side they lie on with likelihood="bernoulli".'
        )


def _check_indirect(data: Observations, options: Options) -> None:
    """What works on the values themselves has no EP sites to work on."""
    choices = {
        'mean="local_linear"': options.mean == "local_linear" and options.has_full_likelihood,
        'process="student_t"': options.process == "student_t",
    }
    for choice in (choice for choice, is_made in choices.items() if is_made):
        raise ValueError(f"{choice} needs the Gaussian likelihood, and values that are not censored.")


def check_fields(data: Observations, options: Options) -> None:
    check_varying(data.x, options.vary_along)
    count = options.layout.num_functions(options.basis_sizes(data)[0]) * len(options.layout.varying)
    require_memory(
        48 * count**2, data.x.device, f"num_basis={options.num_basis}, with {count:,} coefficients,", "Lower it."
    )


def without_pole_copies(data: Observations) -> Observations:
    """A grid repeats one value along its row at a pole. As independent data, the copies would deny any noise."""
    GEOMETRIES["sphere"].positions(data.x[:, :2])  # Checks the latitudes.
    rows, y = at_pole(data.x).nonzero()[:, 0], data.y.clone()
    keys = data.x[rows, 1:] if data.groups is None else torch.cat([data.x[rows, 1:], data.groups[rows, None]], 1)
    for key in keys.unique(dim=0) if len(rows) else []:
        first, *others = rows[(keys == key).all(1)].tolist()
        y[:, others] = y[:, others].masked_fill(y[:, others] == y[:, [first]], torch.nan)
    warn_left_out(y.isnan().sum() - data.y.isnan().sum(), "value", "at a pole: they repeat one point along its row.")
    return data.with_values(y)
