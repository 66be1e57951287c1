"""From checked data and options to a fitted model, and from a model file to the same."""

import dataclasses
import os
import time
from typing import Any

import numpy as np
import torch

from .backends import ranks
from .estimation.estimate import Estimate
from .estimation.local import fit_locally
from .estimation.preliminaries import prepare
from .estimation.stages import estimate
from .estimation.variational import fit_variationally, working_response
from .inference import transforms
from .inference.exact import require_exact_memory
from .inference.observations import Observations
from .inference.solvers import automatic_method
from .kernels.correlations import Correlation
from .model.admission import (
    check_amount,
    check_censoring,
    check_columns,
    check_fields,
    check_likelihood,
    check_mean,
    without_pole_copies,
)
from .model.gp import Model
from .model.options import Options
from .results.checkpoints import Checkpoint
from .results.fitted import FittedGP
from .results.self_checks import early_checks, warn_of_failures
from .results.storage import Record, damage_is_reported, tensors_of
from .results.variational import FittedVariationalGP
from .support.tensors import thinned

_VARIATIONAL_PILOT_POINTS = 10_000


def fit_observations(
    data: Observations,
    choices: dict[str, Any],
    start: Model | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    is_part: bool = False,
) -> FittedGP:
    """``choices`` are the arguments of :func:`fit` that make up its :class:`Options`.

    Args:
        is_part: Of data that were admitted. It may lack a category, whose coefficient then keeps its prior.
    """
    if ranks.are_peers():
        ranks.require_same(_terms_of_agreement(data, choices))

        def lead() -> tuple[Record, bool]:
            fitted = fit_observations(data, choices, start, checkpoint, progress, is_part)
            return fitted.record(), fitted.state.interrupted

        record, interrupted = ranks.on_first_rank(lead)
        shared = restore(record, data.x.device, choices["correlation"], choices["field_kernel"])
        shared.state = dataclasses.replace(shared.state, interrupted=interrupted)
        return shared
    began = time.perf_counter()
    data, options, method = _admit(data, choices)
    if not is_part:
        check_mean(data, options)
    if start is not None and (start.covar_module.num_dims, start.covar_module.geometry) != (
        options.num_dims,
        options.geometry,
    ):
        raise ValueError("start has other coordinates or another geometry than this fit.")

    result = _estimate_or_resume(*_gaussian_problem(data, options, method), start, checkpoint, progress)
    earlier_seconds, variational = result.seconds, None
    if method == "local" and not result.interrupted:
        result = fit_locally(data, options, result)
    if method == "variational":
        result, variational = fit_variationally(data, options, result, progress)
    result = dataclasses.replace(result, seconds=earlier_seconds + time.perf_counter() - began)
    if variational is not None:
        return FittedVariationalGP(data, options, result, variational)
    return FittedGP(data, options, method, result)


def _estimate_or_resume(
    data: Observations,
    options: Options,
    method: str,
    earlier: Model | None,
    path: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Estimate:
    checkpoint = Checkpoint(path, data, options, method)
    saved = checkpoint.read()
    is_finished = saved is not None and saved.draws is not None
    start = saved if saved is not None and is_finished else prepare(data, options, progress)
    warn_of_failures(early_checks(start.diagnostics))  # The fit may take long on such data.
    if is_finished:
        return start
    if saved is not None and saved.journal:  # The fit begins anew, and retraces it.
        had_other_residuals = saved.mean_field is not None and saved.mean_field.problem is not None
        start = dataclasses.replace(start, journal=() if had_other_residuals else saved.journal, seconds=saved.seconds)
    elif saved is not None:  # Before format 4 there was none.
        earlier = saved.model
    result = estimate(data, options, method, start, earlier, progress, checkpoint.write_if_due)
    if result.draws is not None:
        checkpoint.write(result)
    return result


def _terms_of_agreement(data: Observations, choices: dict[str, Any]) -> dict[str, Any]:
    """What all ranks must have in common. It raises nothing, which would leave the others waiting."""
    arrays = {name: own.flatten() if name == "y" else own for name, own in tensors_of(data).items()}
    modules = {
        name: (type(choice).__name__, getattr(choice, "arguments", None))
        for name, choice in choices.items()
        if isinstance(choice, torch.nn.Module)
    }
    plain = {name: np.asarray(choice, dtype=object).tolist() for name, choice in choices.items() if name not in modules}
    return arrays | modules | plain


def _admit(data: Observations, choices: dict[str, Any]) -> tuple[Observations, Options, str]:
    """The rows that have values, the checked options, and the method."""
    check_censoring(data)
    check_amount(data, choices["num_dims"] or data.x.shape[1])
    options = Options.of(data.x[data.observed_rows], choices)
    check_likelihood(data, options)
    if options.geometry == "sphere":
        data = without_pole_copies(data)
    if options.transform is not None:
        data = transforms.admit(data, options.transform)
    data, method = data.take(data.observed_rows), options.method
    check_columns(data, options)
    modelled = data.as_rows() if options.is_indirect(data) else data
    method = automatic_method(modelled) if method == "auto" else method
    if method == "exact":
        sizes = modelled.exact_sizes
        require_exact_memory(
            sum(n * n for n in sizes), data.x, max(sizes), 'Use method="vecchia".', not modelled.observed.all()
        )
    if options.layout.varying:
        check_fields(data, options)
    return data, options, method


def _gaussian_problem(data: Observations, options: Options, method: str) -> tuple[Observations, Options, str]:
    """The fit itself or, for the variational and local methods, the exact or Vecchia one that they start from."""
    if method == "variational":
        data = working_response(data, options.likelihood).take(thinned(data.observed_rows, _VARIATIONAL_PILOT_POINTS))
        return data, options, automatic_method(data)
    if method == "local":
        return (
            data,
            dataclasses.replace(options, stationary=True, method="auto", num_scales=1),
            automatic_method(data, 1000),
        )
    return data, options, method


def restore(record: Record, device: torch.device | str, correlation: Correlation | None, field_kernel: Any) -> FittedGP:
    with damage_is_reported():
        data, options, state = record.restore(device, correlation, field_kernel)
        if record.section("variational"):
            fitted: FittedGP = FittedVariationalGP.restore(data, options, state, record)
        else:
            fitted = FittedGP(data, options, record.header["method"], state, record.header["has_other_data"])
        fitted.column_names = record.header["column_names"]
        if record.header["rate_ceiling"] is not None:
            fitted.rate_ceiling = record.header["rate_ceiling"]
        return fitted
