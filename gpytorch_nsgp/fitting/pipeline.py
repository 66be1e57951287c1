"""From checked data and options to a fitted model, and from a model file to the same."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .. import planner
from ..backends import ranks
from ..checks.outliers import find_heap
from ..data.observations import Observations
from ..estimation.procedure import estimate
from ..likelihoods import transforms
from ..model.admission import (
    check_amount,
    check_censoring,
    check_columns,
    check_fields,
    check_likelihood,
    for_variables,
    without_pole_copies,
)
from ..model.model import Model
from ..model.options import Options
from ..posterior.estimate import Estimate
from ..results.checkpoints import Checkpoint
from ..results.fitted import FittedGP
from ..results.self_checks import early_checks, warn_of_failures
from ..results.storage import Record, tensors_of
from ..solvers.dense import require_exact_memory
from ..support.tensors import thinned
from ..terms import KINDS
from ..terms.first import first_estimate
from ..terms.trend import check_mean
from .local import fit_locally
from .power import find_transform
from .regions import OwnRegion, dealt_out
from .sharing import with_mean_chosen
from .variables import with_variables
from .variational import fit_variationally


def fit_observations(
    data: Observations,
    choices: dict[str, Any],
    start: Model | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    is_part: bool = False,
    labels: Sequence[Any] = (),
    by_region: bool = False,
) -> FittedGP:
    """``choices`` are the arguments of :func:`fit` that make up its :class:`Options`.

    Args:
        is_part: Of data that were admitted. It may lack a category, whose coefficient then keeps its prior.
        labels: Of several variables that are yet to be standardised, whose numbers are the last column of x.
    """
    if ranks.are_peers():
        ranks.require_same(_terms_of_agreement(None if by_region else data, choices))
        own = OwnRegion.of(data, choices) if by_region else None

        def lead() -> tuple[Record, bool]:
            given = data if own is None else replace(own.sketch, regions=own.regions)
            fitted = fit_observations(given, choices, start, checkpoint, progress, is_part, labels)
            return fitted.record(), fitted.state.interrupted

        record, interrupted = ranks.on_first_rank(lead)
        shared = FittedGP.restore(record, data.x.device, choices["correlation"], choices["field_kernel"])
        shared.state = state = replace(shared.state, interrupted=interrupted)
        if own is None:
            return shared
        return FittedGP(own.with_surroundings(shared.data, state.model), shared.options, shared.method, state)
    began, regions = time.perf_counter(), data.regions
    if labels:
        data, choices = with_variables(data, [*labels], choices)
    data, options, method = _admit(data, choices)
    if not is_part:
        check_mean(data, options)
    options = with_mean_chosen(data, options)
    if start is not None and (start.covar_module.num_dims, start.covar_module.geometry) != (
        options.num_dims,
        options.geometry,
    ):
        raise ValueError("start has other coordinates or another geometry than this fit.")
    if start is not None and (start.among is not None or data.variables):
        raise ValueError("start is for fits of a single variable: leave it out.")

    first = _first_problem(replace(data, regions=regions or dealt_out(data, choices)), options, method)
    result = _estimate_or_resume(*first, start, checkpoint, progress)
    earlier_seconds = result.seconds
    if method == "local" and not result.interrupted:
        result = fit_locally(data, options, result)
    if method == "variational":
        result = fit_variationally(data, first[0], options, result)
    return FittedGP(data, options, method, replace(result, seconds=earlier_seconds + time.perf_counter() - began))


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
    if saved is not None and saved.draws is not None:  # It had finished.
        warn_of_failures(early_checks(saved.diagnostics))
        return saved
    data = planner.in_quickest_layout(data)
    start = first_estimate(data, options, find_transform(data, options), KINDS, progress)
    if options.likelihood == "gaussian" and options.has_full_likelihood and not (data.has_limits or data.variables):
        start = replace(start, diagnostics=start.diagnostics._replace(heap=find_heap(data)))
    warn_of_failures(early_checks(start.diagnostics))  # The fit may take long on such data.
    if saved is not None and saved.journal:  # The fit begins anew, and retraces it.
        had_other_residuals = any(term.trouble for term in saved.model.terms.values())
        start = replace(start, journal=() if had_other_residuals else saved.journal, seconds=saved.seconds)
    elif saved is not None:
        earlier = saved.model
    result = estimate(data, options, method, start, KINDS, earlier, progress, checkpoint.write_if_due)
    if result.draws is not None:
        checkpoint.write(result)
    return result


def _terms_of_agreement(data: Observations | None, choices: dict[str, Any]) -> dict[str, Any]:
    """What all ranks must have in common. It raises nothing, which would leave the others waiting."""
    arrays = {} if data is None else tensors_of(data) | {"y": data.y.flatten()}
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
    check_amount(data, choices["num_dims"] or data.inputs.shape[1])
    options = Options.of(data.inputs[data.observed_rows], choices)
    options = for_variables(options) if data.variables else options
    check_likelihood(data, options)
    if options.geometry == "sphere":
        data = without_pole_copies(data)
    if options.transform is not None:
        data = transforms.admit(data, options.transform)
    data, method = data.take(data.observed_rows), options.method  # A copy, which the user cannot change.
    check_columns(data, options)
    modelled = data.as_rows() if options.is_indirect(data) else data
    method = planner.method_for(modelled) if method == "auto" else method
    if method == "exact":
        sizes = modelled.exact_sizes
        require_exact_memory(
            sum(n * n for n in sizes), data.x, max(sizes), 'Use method="vecchia".', not modelled.observed.all()
        )
    if options.layout.varying:
        check_fields(data, options)
    return data, options, method


def _first_problem(data: Observations, options: Options, method: str) -> tuple[Observations, Options, str]:
    """The fit itself or, for the variational and local methods, the exact or Vecchia one that they start from."""
    if method == "variational":
        data = data.take(thinned(data.observed_rows, planner.SAMPLE_POINTS))
        return data, options, planner.method_for(data.as_rows() if options.is_indirect(data) else data)
    if method == "local":
        return (
            data,
            replace(options, stationary=True, method="auto", num_scales=1, cycles=None),
            planner.method_for(data, 1000),
        )
    return data, options, method
