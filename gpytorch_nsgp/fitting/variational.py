"""The variational method: a fit of a sample, its levels under the lower bound, and a pass over all the data."""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.observations import Observations
from ..estimation.optimizer import Optimizer
from ..estimation.problem import Problem
from ..estimation.progress import Progress
from ..estimation.scoring import OutOfEvaluations
from ..fields.embedding import spread_out
from ..model.options import Options
from ..model.variational import VariationalModel, scale_of
from ..posterior.estimate import INTERRUPTED, Estimate, Variational
from ..solvers.inducing import JITTER, InducingSolver


def fit_variationally(data: Observations, sample: Observations, options: Options, start: Estimate) -> Estimate:
    """``start`` is the fit of the sample."""
    positions = start.model.positions(sample.x).detach()
    points = sample.x[spread_out(positions - positions.mean(0), options.num_inducing)[0]]
    jitter = JITTER * float(scale_of(data, options)) ** 2
    if not start.is_unfinished:
        start = _under_bound(start, InducingSolver(start.latent(sample), points, jitter, bool(start.ep_sites)), options)
    return _with_distributions(data, options, start, points, jitter)


def _under_bound(start: Estimate, solver: InducingSolver, options: Options) -> Estimate:
    """Few inducing points call for a smoother process and more noise than the data have.

    The fields keep their shapes, which the bound would bend to imitate the detail that it misses.
    """
    model, optimizer = start.model, Optimizer(options.max_evaluations, Progress("", False))
    try:
        problem = Problem(solver, solver.data, options, "variational")
        optimizer.fit_levels(problem, model, solver, model.held, start.dispersion)
    except OutOfEvaluations as error:
        start = replace(start, problem=str(error))
    except KeyboardInterrupt:
        start = replace(start, problem=INTERRUPTED, interrupted=True)
    return replace(start, evaluations=start.evaluations + optimizer.evaluations)


@torch.no_grad()
def _with_distributions(
    data: Observations, options: Options, estimate: Estimate, points: Tensor, jitter: float
) -> Estimate:
    """Those of the values at the inducing ``points``, which have a closed form given Gaussian values or EP sites."""
    model = estimate.model
    sites = estimate.ep_sites and estimate.ep_sites.first_for(data, model)
    latent = data if sites is None else sites.data
    solver, log_ratio = InducingSolver(latent, points, jitter, sites is not None), 0.0
    if sites is not None:
        sites = sites.under(model, solver, is_fitting=False)
        solver, latent, log_ratio = solver.with_data(sites.data), sites.widened or sites.data, sites.log_ratio
    bound = float(model.log_likelihood(solver).sum()) + log_ratio
    model.share_priors(estimate.dispersion / data.num_realizations)
    trained = VariationalModel(model, data, options, points)
    prior = model.prior_of(latent)
    for rows, members, values in latent.panels:
        trained.set_distributions(members, solver.weights(prior, rows, values - prior.mean[rows]))
    trained.take_noise_from(model, sites and sites.family)
    return Estimate(
        model,
        variational=Variational.of(trained, model, options.likelihood),
        log_likelihood=bound,
        dispersion=estimate.dispersion,
        problem=estimate.problem,
        interrupted=estimate.interrupted,
        evaluations=estimate.evaluations,
    )
