"""From checked data and options to a fitted model, and from a model file to the same."""

import dataclasses
import os
import time
from typing import Any

import numpy as np
import torch

from .backends import ranks
from .estimation.local import fit_locally
from .estimation.preliminaries import prepare
from .estimation.stages import Estimation
from .estimation.state import State
from .estimation.variational import fit_variationally, working_response
from .inference import transforms
from .inference.exact import require_exact_memory
from .inference.observations import Observations
from .inference.solvers import automatic_method
from .kernels.correlations import Correlation
from .model.admission import check_amount, check_columns, check_fields, check_mean, without_pole_copies
from .model.options import Options
from .results.checkpoints import Checkpoint
from .results.fitted import FittedGP
from .results.self_checks import early_checks, warn_of_failures
from .results.storage import ModelFileError, Record, tensors_of
from .results.variational import FittedVariationalGP
from .support.tensors import thinned

_VARIATIONAL_PILOT_POINTS = 10_000


def fit_observations(
    data: Observations,
    choices: dict[str, Any],
    start: State | None,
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
        shared.state.interrupted = interrupted
        return shared
    began = time.perf_counter()
    data, options, method = _admit(data, choices)
    if not is_part:
        check_mean(data, options)
    if start is not None:
        kernel = start.model.covar_module
        if (kernel.num_dims, kernel.geometry) != (options.num_dims, options.geometry):
            raise ValueError("start has other coordinates or another geometry than this fit.")

    problem = _gaussian_problem(data, options, method)
    saved = Checkpoint(checkpoint, *problem)
    state = _starting_state(saved.read(), *problem[:2], progress)
    if state.reference is None:  # A checkpoint of format 1 or 2 has no priors to resume with.
        start, state = state, prepare(*problem[:2], progress)
    warn_of_failures(early_checks(state))  # The fit may take long on such data.
    if state.stage != "done":
        Estimation(*problem, state, saved.write).run(start, progress)
        if state.stage == "done":
            saved.write(state)

    if method == "local" and not state.interrupted:
        fit_locally(data, options, state)
    if method == "variational":
        fitted: FittedGP = FittedVariationalGP(data, options, state, fit_variationally(data, options, state, progress))
    else:
        fitted = FittedGP(data, options, method, state)
    state.seconds += time.perf_counter() - began
    return fitted


def _terms_of_agreement(data: Observations, choices: dict[str, Any]) -> dict[str, Any]:
    """What all ranks must have in common. It raises nothing, which would leave the others waiting."""
    arrays = {name: own.flatten() if name == "y" else own for name, own in tensors_of(data).items()}
    modules = {
        name: (type(own).__name__, getattr(own, "arguments", None))
        for name, own in choices.items()
        if isinstance(own, torch.nn.Module)
    }
    plain = {name: np.asarray(own, dtype=object).tolist() for name, own in choices.items() if name not in modules}
    return arrays | modules | plain


def _starting_state(saved: State | None, data: Observations, options: Options, progress: bool | None) -> State:
    """With a journal, the fit begins anew and retraces it. Format 3 has none, and goes on from its parameters."""
    if saved is None:
        return prepare(data, options, progress)
    if saved.journal.entries:
        return dataclasses.replace(prepare(data, options, progress), journal=saved.journal, seconds=saved.seconds)
    return saved


def _admit(data: Observations, choices: dict[str, Any]) -> tuple[Observations, Options, str]:
    """The rows that have values, the checked options, and the method."""
    check_amount(data, choices["num_dims"] or data.x.shape[1], choices["diagonal"])
    options = Options.of(data.x[data.observed_rows], choices)
    if options.geometry == "sphere":
        data = without_pole_copies(data)
    if options.transform is not None:
        data = transforms.admit(data, options.transform)
    data, method = data.take(data.observed_rows), options.method
    check_columns(data, options)
    if method == "auto":
        method = automatic_method(data) if options.likelihood == "gaussian" else "variational"
    if method == "exact":
        sizes = data.exact_sizes
        require_exact_memory(
            sum(n * n for n in sizes), data.x, max(sizes), 'Use method="vecchia".', not data.observed.all()
        )
    if options.num_fields:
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
    try:
        data, options, state = record.restore(device, correlation, field_kernel)
        if record.section("variational"):
            return FittedVariationalGP.restore(data, options, state, record)
        return FittedGP(data, options, record.header["method"], state)
    except torch.OutOfMemoryError:
        raise
    except (KeyError, TypeError, IndexError, RuntimeError) as error:
        raise ModelFileError(f"The model file is damaged: its contents do not fit together ({error!r}).") from error
