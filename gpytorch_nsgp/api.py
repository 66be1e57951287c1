"""``fit``, ``load`` and ``read_data`` for arrays and labelled data alike. The extras are imported on demand."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

import gpytorch
import torch

from .backends import ranks
from .data.columns import COLUMNS
from .data.observations import Observations
from .fields.spline import Periods
from .fitting.pipeline import fit_observations
from .kernels.correlations import Correlation
from .likelihoods import variables
from .model.options import NUM_INDUCING, Options
from .results.fitted import FittedGP
from .results.self_checks import early_checks, failures_are_expected, warn_of_failures
from .results.storage import Record, damage_is_reported
from .support.errors import ConvergenceWarning
from .support.inputs import ArrayLike, as_device

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from .io.results.labelled import LabelledGP

_ONE_VARIABLE = "by_region cannot take several variables: leave it out, and give rank 0 all the data."


class _Keywords(TypedDict, total=False):
    vary_noise: bool | str
    nugget: bool
    variable: ArrayLike
    known_noise: ArrayLike
    exposure: ArrayLike
    censored_below: ArrayLike
    censored_above: ArrayLike
    mean_covariates: ArrayLike
    transform: str | Mapping[Any, str] | None
    num_scales: int | str
    num_patterns: int | str
    cycles: Any
    time: int | str | None
    likelihood: str
    field: str
    field_kernel: gpytorch.kernels.Kernel | None
    num_neighbors: int
    num_inducing: int
    radius: float | None
    join: str
    start: "FittedGP | LabelledGP | None"
    max_evaluations: int
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None
    device: torch.device | str | None
    by_region: bool


class _LabelledKeywords(_Keywords, total=False):
    correlation: Correlation | None
    num_basis: str | int | Sequence[int]
    smoothing: str | float | Sequence[float]
    vary_along: Sequence[int | str] | None
    periods: Periods | dict[str, float]
    stationary: bool
    diagonal: bool
    vary_variance: bool
    mean: str
    method: str
    process: str
    geometry: str
    seed: int


@overload
def fit(
    x: "xr.DataArray | xr.Dataset | pd.DataFrame",
    y: str | None = ...,
    *,
    value: str | Sequence[str] | None = ...,
    coords: Sequence[str] | None = ...,
    realization: str | None = ...,
    covariates: Sequence[str] = ...,
    detrend: bool = ...,
    standardize: bool = ...,
    keep: Sequence[str] = ...,
    **options: Unpack[_LabelledKeywords],
) -> "LabelledGP": ...
@overload
def fit(
    x: ArrayLike,
    y: ArrayLike,
    groups: ArrayLike = ...,
    correlation: Correlation | None = ...,
    num_basis: str | int | Sequence[int] = ...,
    smoothing: str | float | Sequence[float] = ...,
    vary_along: Sequence[int] | None = ...,
    periods: Periods = ...,
    stationary: bool = ...,
    diagonal: bool = ...,
    vary_variance: bool = ...,
    mean: str = ...,
    method: str = ...,
    process: str = ...,
    geometry: str = ...,
    seed: int = ...,
    *,
    num_dims: int | None = ...,
    **options: Unpack[_Keywords],
) -> FittedGP: ...
def fit(
    x: ArrayLike,
    y: ArrayLike = None,
    groups: ArrayLike = None,
    correlation: Correlation | None = None,
    num_basis: str | int | Sequence[int] = "auto",
    smoothing: str | float | Sequence[float] = "auto",
    vary_along: Sequence[int | str] | None = None,
    periods: Periods | dict[str, float] = None,
    stationary: bool = False,
    diagonal: bool = False,
    vary_variance: bool = True,
    mean: str = "auto",
    method: str = "auto",
    process: str = "gaussian",
    geometry: str = "euclidean",
    seed: int = 0,
    *,
    vary_noise: bool | str = "auto",
    nugget: bool = True,
    variable: ArrayLike = None,
    known_noise: ArrayLike = None,
    exposure: ArrayLike = None,
    censored_below: ArrayLike = None,
    censored_above: ArrayLike = None,
    mean_covariates: ArrayLike = None,
    transform: str | Mapping[Any, str] | None = None,
    num_scales: int | str = "auto",
    num_patterns: int | str = "auto",
    cycles: Any = "auto",
    time: int | str | None = None,
    num_dims: int | None = None,
    likelihood: str = "gaussian",
    field: str = "auto",
    field_kernel: gpytorch.kernels.Kernel | None = None,
    num_neighbors: int = 30,
    num_inducing: int = NUM_INDUCING,
    radius: float | None = None,
    join: str = "spline",
    start: "FittedGP | LabelledGP | None" = None,
    max_evaluations: int = 2000,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    device: torch.device | str | None = None,
    by_region: bool = False,
    value: str | Sequence[str] | None = None,
    coords: Sequence[str] | None = None,
    realization: str | None = None,
    covariates: Sequence[str] = (),
    detrend: bool = False,
    standardize: bool = False,
    keep: Sequence[str] = (),
) -> "FittedGP | LabelledGP":
    """Fit a nonstationary Gaussian process, in float64.

    Arrays give a ``FittedGP``. Labelled data give a ``LabelledGP``: pass an xarray ``DataArray`` or ``Dataset``
    or a pandas ``DataFrame`` as ``x``, without ``y``. ``vary_along`` and ``periods`` may then use names.

    Args:
        x: Points, ``n × d``, or labelled data.
        y: ``n``, or ``r × n`` for r independent realizations. NaN is a missing value.
        groups: A realization's label for each row, where each realization has its own points.
        correlation: By default a Matérn whose ν is estimated. It is copied; a learnable shape is estimated.
        num_basis: Spline functions in each direction (or additive terms for each, or inducing points), or
            ``"auto"`` to refine until the prior, not the basis, limits the detail.
        smoothing: ``"auto"`` estimates the fields' priors. A number, or one for each of the kernel's fields, is
            the weight of a roughness penalty that takes their place.
        vary_along: The columns that the fields depend on; by default all.
        periods: The period of each column in which the fields are cyclic, as in ``{0: 360.0}``.
        stationary: Make A and σ² constant.
        diagonal: Allow no interaction between directions in A.
        vary_variance: Give σ² a field; otherwise it is one estimated number.
        mean: ``"constant"``, ``"zero"``, ``"linear"``, ``"local_linear"``, or ``"field"`` for a Gaussian process
            that all realizations share. ``"auto"`` is that where the evidence is for one, and otherwise a constant.
        method: ``"exact"``, ``"vecchia"``, ``"variational"``, ``"local"``, or ``"auto"`` for the exact
            method up to 3,000 points and Vecchia beyond.
        process: ``"gaussian"`` or ``"student_t"``.
        geometry: ``"sphere"`` if the coordinates are longitude and latitude in degrees. Time may follow them,
            with ``num_dims=3`` or as the third of ``coords``.
        seed: For the draws from the posterior, and the patches of large fits.
        vary_noise: Give the noise variance a field. ``"auto"`` does so in a nonstationary exact or Vecchia fit
            with ``smoothing="auto"``.
        nugget: Estimate a noise. Without it the values are exact, but for any ``known_noise``, and predictions and
            draws pass through them.
        variable: A label for each row of x, where y holds several variables. They are modelled jointly.
        known_noise: Variances that are added to the estimated noise: ``n``, or shaped like y. Labelled data: a name.
        exposure: For counts, what their rate is multiplied by, such as an area or a time; shaped like known_noise.
        censored_below, censored_above: A value at or beyond such a limit is known only to lie there. Give a number,
            or one for each value, with NaN for none. Labelled data: a number or a name. A table's ``<0.5`` needs none.
        mean_covariates: Further regressors of the mean: ``n × p``, a table, or ``r × n × p``. Labelled data: names.
            A column of text or categories becomes indicators.
        transform: ``"log"``, or ``"box_cox"`` with an estimated power, for skewed, positive values. Predictions and
            likelihoods stay in the units of y. Several variables can each have their own, as in ``{"Cd": "log"}``.
        num_scales: The covariance is a sum of this many kernels, of different lengths. Unless the correlation's
            shape is fixed, ``"auto"`` adds a second where the evidence asks for it, and for large data a broad one.
        num_patterns: Large-scale patterns that the realizations show and the kernel misses. ``"auto"`` chooses
            their number by cross-validation, in a nonstationary fit of at least four realizations.
        cycles: ``"auto"`` adds those that the evidence is for, and ``"calendar"`` also tries the day, the week and
            the year, for a time in days. Dates get the latter. Or give periods, as in ``[1, 7]`` or
            ``{"date": "365.25D"}``, or None.
        time: The coordinate that cycles and the effects of stations take as time. By default it is the only one, or a
            date, or else the last of three or four along which places repeat.
        num_dims: How many leading columns are coordinates; the rest are covariates for the fields.
        likelihood: ``"student_t"`` for outliers, ``"bernoulli"`` for presence, or ``"poisson"`` for counts, whose
            overdispersion is estimated.
        field: ``"spline"``; ``"additive"``, a sum over the columns, with constant axes beyond three coordinates; or
            ``"gp"``. ``"auto"`` is additive beyond three columns, unless ``smoothing`` is given.
        field_kernel: The kernel of GP fields, on standardised columns. Its parameters are kept.
        num_neighbors: For the Vecchia method.
        num_inducing: For the variational method.
        radius: For the local method, in the units of x.
        join: How local estimates become fields: ``"spline"`` or ``"mixture"``.
        start: An earlier fit, such as a local one, whose fields to start from.
        max_evaluations: Of the likelihood. A fit that runs out warns, and ``converged`` is false.
        checkpoint: A model file that is rewritten as the fit goes on. The same call resumes from it.
        progress: Show the stage, the gain and the time left; by default if standard error is a terminal.
        device: Where the model is fitted and predicts; by default where ``x`` is.
        by_region: Inside ``settings.distributed``, each rank holds only its region of one large realization. Give each
            its own points, or all the same grid, of which each reads a box. A rank's result predicts its region.
        value: For labelled data, like the rest: the variable or column to model, or several.
        coords: The names of the coordinates. For a grid, by default its other dimensions.
        realization: The dimension or column that tells independent realizations apart.
        covariates: Further names that the fields may depend on.
        detrend: Remove each cell's linear trend over the realizations.
        standardize: Remove each cell's mean and divide by its standard deviation.
        keep: Further columns of a table, such as station names, for the model file to hold and the command to write.

    Warns:
        ConvergenceWarning: If the posterior's mode was not reached.
        DataWarning: For each kind of value that is left out, other than NaN.
        SelfCheckWarning: For each of ``checks()`` that fails.
    """
    arguments = locals()
    choices = {option.name: arguments[option.name] for option in dataclasses.fields(Options)}
    columns = {name: arguments[name] for name in ("mean_covariates", *COLUMNS)}
    labelling: Any = None
    device, by_region = None if device is None else as_device(device), by_region and ranks.are_peers()
    apart = ranks.failing_together if by_region else contextlib.nullcontext
    is_labelled = any(kind.__module__.split(".")[0] in ("pandas", "xarray") for kind in type(x).__mro__)
    if is_labelled and (y is None or isinstance(y, str)):
        if groups is not None or num_dims is not None:
            raise TypeError(
                "With labelled data, give options by keyword, "
                "and use realization and covariates for groups and num_dims."
            )
        from .io.arrays.columns import Columns
        from .io.arrays.preparation import JointLabelling, Labelling
        from .io.arrays.regions import own_box, with_common_axes

        if variable is not None:
            raise TypeError('With labelled data, each variable has a column: name them, as in value=["Cd", "Zn"].')
        roles: dict[str, Any] = {
            "coords": coords, "realization": realization, "covariates": covariates, "detrend": detrend,
            "standardize": standardize, "columns": Columns.of(**columns), "keep": keep,
        }  # fmt: skip
        named: Any = y or value
        values: list[Any] = [named] if isinstance(named, str | None) else [*named]
        if by_region and len(values) > 1:
            raise ValueError(_ONE_VARIABLE)
        if len(values) > 1:
            labelling = JointLabelling.of(x, values, choices, **roles)
        else:
            name = next(iter(values), None)
            x = own_box(x, name) if by_region else x
            with apart():
                labelling = Labelling.of(x, name, choices=choices, **roles)
            labelling = with_common_axes(labelling) if by_region else labelling
        columns, choices = labelling.arguments(), labelling.by_position(choices)
        x, y, groups, variable = (columns.pop(name, None) for name in ("x", "y", "groups", "variable"))
    elif y is None and not isinstance(x, Observations):
        raise TypeError("fit needs y with arrays. A file is first opened with read_data(path).")
    elif not isinstance(covariates, Sequence | None):
        raise TypeError("covariates takes the names of variables. Pass an array of regressors as mean_covariates.")
    elif value or coords or realization or covariates or detrend or standardize or keep:
        raise TypeError(
            "value, coords, realization, covariates, detrend, standardize and keep need a DataArray or DataFrame, "
            "without y."
        )
    earlier = None if start is None else start.state.model
    is_part = isinstance(x, Observations)
    with torch.inference_mode(False):  # A fit needs gradients, wherever it is called from.
        with apart():
            if by_region and variable is not None:
                raise ValueError(_ONE_VARIABLE)
            plain = x if is_part else Observations.of(x, y, groups, device=device)
            labels, numbers = ([], None) if variable is None else variables.labels_of(variable, plain)
            labels = labels if len(labels) > 1 else []
            data = plain if numbers is None or not labels else variables.with_numbers(plain, numbers)
            data = data.with_columns(**columns)
        fitted = fit_observations(data, choices, earlier, checkpoint, progress, is_part, labels, by_region)
    if (outliers := (found := fitted.state.diagnostics).outliers) is not None:
        outliers = outliers.named(fitted.data, _namer(fitted.data, labelling or (None if by_region else plain)))
        fitted.state = dataclasses.replace(fitted.state, diagnostics=found._replace(outliers=outliers))
    if all(isinstance(name, str) for name in getattr(x, "columns", [None])):
        fitted.column_names = list(x.columns)
    if not fitted.converged:
        warnings.warn(f"The fit did not converge: {fitted.state.problem}.", ConvergenceWarning, stacklevel=2)
    if not fitted.state.interrupted:
        warn_of_failures(check for check in fitted.checks() if check not in early_checks(fitted.state.diagnostics))
    return fitted if labelling is None else _labelled(fitted, labelling)


def _namer(data: Observations, source: Any) -> Callable[[torch.Tensor, float], str]:
    """Standardised values are not those that were given, and another rank's have no row here. They go by place."""

    def by_place(point: torch.Tensor, _: float) -> str:
        label = data.variables[int(point[-1])].label if data.variables else "y"
        return f"{label} at {', '.join(f'{entry:g}' for entry in point[: data.inputs.shape[1]].tolist())}"

    return by_place if data.variables or source is None else source.name_of


def _labelled(fitted: FittedGP, labelling: Any) -> "LabelledGP":
    from .io.results.labelled import LabelledGP

    return LabelledGP.of(fitted, labelling)


def refit(*arguments: Any, **options: Any) -> FittedGP:
    """:func:`fit` for a model that is only compared or tested against, and so is expected to fail self-checks."""
    token = failures_are_expected.set(True)
    try:
        return fit(*arguments, **options)
    finally:
        failures_are_expected.reset(token)


@torch.inference_mode(False)
def load(
    path: str | os.PathLike[str],
    device: torch.device | str = "cpu",
    correlation: Correlation | None = None,
    field_kernel: gpytorch.kernels.Kernel | None = None,
) -> Any:
    """Read what ``save`` wrote. No code in the file is run.

    Args:
        correlation, field_kernel: If the fit had a class of your own, an instance for its parameters to go into.
    """
    device, record = as_device(device), Record.read(path)
    fitted = FittedGP.restore(record, device, correlation, field_kernel)
    if "labelled" not in record.header:
        return fitted
    from .io.results.labelled import LabelledGP

    with damage_is_reported():
        return LabelledGP.restore(fitted, record)


def read_data(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    columns: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Open a grid, such as NetCDF or GeoTIFF, as a ``Dataset``, and a table or a file of points as a ``DataFrame``.

    Args:
        path: A file, or several or a pattern such as ``tas_*.nc``, which are joined along time.
        columns: The columns or variables to read, the value first.
        options: ``encoding``, ``delimiter``, ``decimal``, ``date_format``, ``missing``, ``not_missing``,
            ``sheet`` and ``crs`` settle what the file leaves open. ``labels`` names columns that stay text.
            ``valid_range=False`` ignores that attribute.

    Warns:
        DataWarning: Of whatever is left out.
    """
    from .io.formats import files

    return files.read_data(path, columns, **options)
