"""``fit`` for arrays."""

import copy
import dataclasses
import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import torch

from ..checks import ArrayLike, ConvergenceWarning, check_choice, check_varying, require_memory
from ..fields.spline import Periods, resolve_columns
from ..inference.exact import require_exact_memory
from ..inference.observations import Observations
from ..kernels.correlations import Correlation, Matern
from ..kernels.geometry import GEOMETRIES, at_pole
from ..kernels.nonstationary import resolve_cycles, resolve_num_dims
from .bases import basis_sizes
from .estimation import estimate
from .fitted import FittedGP, automatic_method
from .local import fit_locally
from .model import thinned
from .options import Options
from .start import initial_model, warm_state
from .state import State
from .storage import ModelFileError, Record, describe
from .variational import FittedVariationalGP, fit_variationally, working_response

CHECKPOINT_SECONDS = 20.0  # The first checkpoint is written at once, later ones no more often than this.
_VARIATIONAL_PILOT_POINTS = 10_000


def fit(
    x: ArrayLike,
    y: ArrayLike,
    groups: ArrayLike = None,
    correlation: Correlation | None = None,
    num_basis: str | int | Sequence[int] = "auto",
    smoothing: str | float | Sequence[float] = "auto",
    vary_along: Sequence[int] | None = None,
    periods: Periods = None,
    stationary: bool = False,
    diagonal: bool = False,
    vary_variance: bool = True,
    mean: str = "constant",
    method: str = "auto",
    process: str = "gaussian",
    geometry: str = "euclidean",
    seed: int = 0,
    *,
    num_dims: int | None = None,
    likelihood: str = "gaussian",
    field: str = "spline",
    field_kernel: gpytorch.kernels.Kernel | None = None,
    num_neighbors: int = 30,
    num_inducing: int = 256,
    radius: float | None = None,
    join: str = "spline",
    start: FittedGP | None = None,
    max_evaluations: int = 2000,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> FittedGP:
    """Fit a nonstationary Gaussian process, in float64, on the device of ``x``.

    Args:
        x: Points, ``n × d``.
        y: ``n``, or ``r × n`` for r independent realizations. NaN is a missing value.
        groups: A realization's label for each row, where each realization has its own points.
        correlation: By default ``Matern(1.5)``. It is copied; a learnable shape is estimated.
        num_basis: Spline functions in each direction (with ``field="gp"``, inducing points), or
            ``"auto"`` to refine while the marginal likelihood grows.
        smoothing: The weight of the roughness penalty: ``"auto"``, a number, or one for each field.
        vary_along: The columns that the fields depend on; by default all.
        periods: The period of each column in which the fields are cyclic, as in ``{0: 360.0}``.
        stationary: Make A and σ² constant.
        diagonal: Allow no interaction between directions in A.
        vary_variance: Give σ² a field; otherwise it is one estimated number.
        mean: ``"constant"``, ``"zero"``, ``"linear"`` or ``"local_linear"``.
        method: ``"exact"``, ``"vecchia"``, ``"variational"``, ``"local"``, or ``"auto"`` for the exact
            method up to 3,000 points and Vecchia beyond.
        process: ``"gaussian"`` or ``"student_t"``.
        geometry: ``"sphere"`` if the coordinates are longitude and latitude in degrees.
        seed: For the subsets and minibatches of large and variational fits.
        num_dims: How many leading columns are coordinates; the rest are covariates for the fields.
        likelihood: ``"student_t"``, ``"bernoulli"`` or ``"poisson"``, for the variational method.
        field: ``"spline"``, or ``"gp"`` for fields over many columns.
        field_kernel: The kernel of GP fields, on standardised columns. Its parameters are kept.
        num_neighbors: For the Vecchia method.
        num_inducing: For the variational method.
        radius: For the local method, in the units of x.
        join: How local estimates become fields: ``"spline"`` or ``"mixture"``.
        start: An earlier fit, such as a local one, whose fields to start from.
        max_evaluations: Of the likelihood. A fit that runs out warns, and ``converged`` is false.
        checkpoint: A model file that is rewritten as the fit goes on. The same call resumes from it.
        progress: Show a progress bar; by default if standard error is a terminal.
    """
    began = time.perf_counter()
    check_choice(geometry, "geometry", GEOMETRIES)
    data = Observations.of(x, y, groups)
    _check_amount(data, num_dims or data.x.shape[1])
    num_dims = resolve_num_dims(num_dims, data.x[data.observed_rows], geometry)
    columns = resolve_columns(vary_along, data.x.shape[1])
    options = Options(
        num_dims,
        columns,
        resolve_cycles(periods, columns, data.x.shape[1], geometry),
        Matern(1.5) if correlation is None else copy.deepcopy(correlation),
        _plain(num_basis),
        _plain(smoothing),
        stationary,
        diagonal,
        vary_variance,
        mean,
        method,
        process,
        geometry,
        likelihood,
        field,
        field_kernel,
        num_neighbors,
        num_inducing,
        radius,
        join,
        max_evaluations,
        seed,
    )
    if geometry == "sphere":
        data = _without_pole_copies(data)
    data = data.take(data.observed_rows)
    if method == "auto":
        method = automatic_method(data) if likelihood == "gaussian" else "variational"
    if method == "exact":
        require_exact_memory(
            sum(n * n for n in data.exact_sizes), data.x, max(data.exact_sizes), 'Use method="vecchia".'
        )
    if not stationary:
        _check_fields(data, options)

    # The variational and local methods start from a Gaussian fit by one of the other two.
    first_data, first_options, first_method = data, options, method
    if method == "variational":
        first_data = working_response(data, likelihood).take(thinned(data.observed_rows, _VARIATIONAL_PILOT_POINTS))
        first_method = automatic_method(first_data)
    elif method == "local":
        first_options, first_method = (
            dataclasses.replace(options, stationary=True, method="auto"),
            automatic_method(data, 1000),
        )

    state = _resumed(checkpoint, first_data, first_options)
    if state is None:
        model = initial_model(first_data, first_options)
        state = State(model) if start is None else warm_state(model, start.state.model, first_data, first_options)
    on_progress = _checkpoint_writer(checkpoint, first_data, first_options, first_method)
    estimate(first_data, first_options, first_method, state, progress, on_progress)

    if method == "local" and not state.interrupted:
        fit_locally(data, options, state)
    if method == "variational":
        fitted: FittedGP = fit_variationally(data, options, state, progress)
    else:
        fitted = FittedGP(data, options, method, state)
    state.seconds += time.perf_counter() - began
    if not fitted.converged:
        warnings.warn(f"The fit did not converge: {state.problem}.", ConvergenceWarning, stacklevel=3)
    return fitted


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | torch.Tensor) else value


def _check_amount(data: Observations, num_dims: int) -> None:
    num_points, needed = len(data.observed_rows), num_dims * (num_dims + 1) // 2 + 4
    if num_points < num_dims + 2 or data.observed.sum() < needed:
        raise ValueError(
            f"x and y have too few points: {int(data.observed.sum())} values at {num_points}. "
            f"With {num_dims} coordinates, give at least {needed} values at {num_dims + 2} points."
        )
    if data.groups is not None and max(data.exact_sizes) < 2:
        raise ValueError("Every group has a single point, which says nothing about a covariance: check groups.")
    values = data.y[data.observed]
    if values.min() == values.max():
        raise ValueError("y is constant, so there is no covariance to estimate: check that it is the right variable.")


def _check_fields(data: Observations, options: Options) -> None:
    """Find mistakes about the fields before any time is spent."""
    check_varying(data.x, options.vary_along)
    size = next(basis_sizes(data, options))
    count = math.prod(size) * (len(options.free_alphas) + options.vary_variance)
    require_memory(
        48 * count**2, data.x.device, f"num_basis={options.num_basis}, with {count:,} coefficients,", "Lower it."
    )


def _without_pole_copies(data: Observations) -> Observations:
    """A grid repeats one value along its row at a pole. As independent data, the copies would deny any noise."""
    GEOMETRIES["sphere"].positions(data.x[:, :2])  # Checks the latitudes.
    rows, y = at_pole(data.x).nonzero()[:, 0], data.y.clone()
    keys = data.x[rows, 1:] if data.groups is None else torch.cat([data.x[rows, 1:], data.groups[rows, None]], 1)
    for key in keys.unique(dim=0) if len(rows) else []:
        first, *others = rows[(keys == key).all(1)].tolist()
        y[:, others] = y[:, others].masked_fill(y[:, others] == y[:, [first]], torch.nan)
    return data.with_values(y)


def _checkpoint_writer(
    path: str | os.PathLike[str] | None, data: Observations, options: Options, method: str
) -> Callable[[State], None]:
    due = 0.0

    def write(state: State) -> None:
        nonlocal due
        if path is not None and time.monotonic() >= due:
            Record.of(data, options, method, state).write(path)
            due = time.monotonic() + CHECKPOINT_SECONDS

    return write


def _resumed(path: str | os.PathLike[str] | None, data: Observations, options: Options) -> State | None:
    if path is None or not Path(path).exists():
        return None
    record = Record.read(path)
    stored, _, state = record.restore(data.x.device, options.correlation, options.field_kernel)
    limit = {"max_evaluations": None}
    same = record.header["options"] | limit == describe(options) | limit and stored.labels == data.labels
    pairs = [(stored.x, data.x), (stored.y, data.y)]
    if not same or not all(a.shape == b.shape and a.isclose(b, 0, 0, equal_nan=True).all() for a, b in pairs):
        raise ValueError(f"The checkpoint {path} is of a fit with other data or options: remove it, or name another.")
    return state


def restore(record: Record, device: torch.device | str, correlation: Correlation | None, field_kernel: Any) -> FittedGP:
    try:
        data, options, state = record.restore(device, correlation, field_kernel)
        if record.section("variational"):
            return FittedVariationalGP.restore(data, options, state, record)
        return FittedGP(data, options, record.header["method"], state)
    except (KeyError, TypeError, IndexError, RuntimeError) as error:
        raise ModelFileError(f"The model file is damaged: its contents do not fit together ({error!r}).") from error
