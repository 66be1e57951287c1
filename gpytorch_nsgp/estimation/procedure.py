"""How ``fit`` estimates its model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import planner
from ..checks.diagnostics import Diagnostics
from ..checks.gaps import gap_scores
from ..checks.outliers import Outliers, find_outliers
from ..checks.transform import gain_of_transform
from ..data.observations import Observations
from ..likelihoods import variables
from ..model.choice import solver_with_inducing_points, windows_of
from ..model.model import Model
from ..model.options import Options
from ..model.term import Surface, Term
from ..posterior.estimate import INTERRUPTED, Draws, Estimate
from ..priors.levels import NOISE_FLOOR
from ..solvers.exact import ExactSolver
from ..solvers.leave_one_out import LeaveOneOut, hold_out, leave_one_out
from .laplace import draw_offsets, mean_root
from .objective import Objective
from .optimizer import Fit, Optimizer
from .problem import Problem, Windows
from .progress import Progress
from .scoring import OutOfEvaluations
from .selection import select
from .start import carried_over, search_lengths

_ROUNDING = 1e-9  # of σ². Leave-one-out variances below this owe much to rounding and to the nugget.
_EXACT = 1e-4  # of the variance of y, which σ² can far exceed as a smooth process imitates the levels of stations


def estimate(
    data: Observations,
    options: Options,
    method: str,
    start: Estimate,
    kinds: Sequence[type[Term]],
    earlier: Model | None = None,
    progress: bool | None = False,
    on_progress: Callable[[Callable[[], Estimate]], None] = lambda _: None,
) -> Estimate:
    """From the stationary model of ``start``. Ctrl-C and ``max_evaluations`` end it with the best model so far.

    Args:
        data: Without rows that have no value.
        method: ``"exact"`` or ``"vecchia"``.
        earlier: A fit whose fields take the place of constant ones.
        on_progress: Called after each round of steps, with what makes the estimate so far.
    """

    def so_far() -> Estimate:
        result = start if optimizer.latest is None else _described(start, data, optimizer.latest)
        return replace(result, evaluations=optimizer.evaluations, journal=tuple(optimizer.journal.entries))

    display = Progress(f"{method} fit", progress)
    optimizer = Optimizer(options.max_evaluations, display, start.journal, lambda: on_progress(so_far))
    with display.bar:
        try:
            result = _estimate(data, options, method, start, kinds, earlier, optimizer)
        except OutOfEvaluations as error:
            result = replace(so_far(), problem=str(error))
        except KeyboardInterrupt:
            result = replace(so_far(), problem=INTERRUPTED, interrupted=True)
    result.model.noise_model.center(data.x)
    result.model.mean_module.release()  # A finished model has only its priors, as after it is loaded.
    return result


def estimate_aside(
    data: Observations,
    options: Options,
    start: Estimate,
    kinds: Sequence[type[Term]],
    progress: bool | None,
    method: str | None = None,
) -> Estimate:
    """A fit that another needs before it can begin."""
    result = estimate(data, options, method or planner.method_for(data), start, kinds, progress=progress)
    if result.interrupted:  # There is no model of the user's data to return yet.
        raise KeyboardInterrupt
    return result


def _estimate(
    data: Observations,
    options: Options,
    method: str,
    start: Estimate,
    kinds: Sequence[type[Term]],
    earlier: Model | None,
    optimizer: Optimizer,
) -> Estimate:
    fit, diagnostics = _anchored(_fit_stationary(data, options, method, start, optimizer), start.diagnostics)
    if earlier is not None:
        fit = optimizer.settle(fit.problem, carried_over(earlier, fit.model, fit.problem.data, fit.problem.options))
    fit = select(fit, [kind for kind in kinds if not kind.comes_last], optimizer)
    optimizer.progress.begin("all the data")
    fit = optimizer.find_mode(fit.problem, fit.model, fit)
    offsets = draw_offsets(fit.scoring, options.seed)
    if fit.scoring.converged:
        fit = select(fit, [kind for kind in kinds if kind.comes_last], optimizer)
    result = _conditioned(replace(start, diagnostics=diagnostics), data, fit, offsets)
    return replace(result, evaluations=optimizer.evaluations, journal=())


def _fit_stationary(data: Observations, options: Options, method: str, start: Estimate, optimizer: Optimizer) -> Fit:
    """Large data begin with windows, so that the neighbours of all their points are found in the right metric."""
    model, rows = start.model, windows_of(data, start.model) if method == "vecchia" else None
    problem = Problem.of(data if rows is None else data.take(rows), options, method, start)
    is_scaled = problem.ep_sites is not None and problem.ep_sites.family.adds_noise
    search_lengths(model, problem.solver.thinned(planner.START_POINTS, options.seed), is_scaled)
    model.mean_module.update(model, problem)
    fit = optimizer.approach(problem, model)
    if rows is not None:
        windows = Windows(rows, optimizer.settle(problem, model, fit).problem.solver)
        fit = optimizer.settle(replace(Problem.of(data, options, method, start), windows=windows), model)
    else:
        fit = optimizer.settle(problem, model, fit)
    if (problem := fit.problem).has_weak_data and (wider := solver_with_inducing_points(problem.data, options, model)):
        fit = optimizer.settle(replace(problem, solver=wider), model)  # All later priors lean on this fit.
    if options.likelihood == "bernoulli" and fit.problem.ep_sites is not None:
        # Presence says nothing of the total variance, but its EP sites insist on the one that they were matched to.
        # With a noise of one from the start, each turn could therefore hardly move the variance of the process.
        model.rescale(factor := float(model.noise.detach().rsqrt()))
        model.learns_noise = False
        fit = optimizer.settle(replace(fit.problem, ep_sites=fit.problem.ep_sites.rescaled(factor)), model)
    model.mean_module.release()
    if fit.problem.solver.has_inducing_points:  # Fields would take too long with them.
        return fit._replace(problem=replace(fit.problem, solver=problem.solver.with_data(fit.problem.data)))
    return fit


def _anchored(fit: Fit, diagnostics: Diagnostics) -> tuple[Fit, Diagnostics]:
    """Take the stationary fit as the base of the priors and of the self-checks."""
    problem, model, options = fit.problem, fit.model, fit.problem.options
    is_plain = options.transform is None and options.has_full_likelihood and problem.ep_sites is None
    scores, outliers = _leave_one_out(problem, model, seeks_outliers=options.has_full_likelihood)
    kernel = model.covar_module
    rounding = min(_ROUNDING * float(kernel.variance(problem.data.x[:1]).detach()), _EXACT * kernel.prior.variance)
    if options.fixed_weights is None and scores.variance < rounding:
        num_scales = 1 if options.num_scales == "auto" else options.num_scales  # Only rounding is left to explain.
        options = replace(options, stationary=True, vary_noise=False, num_scales=num_scales)
    elif options.fixed_weights is None and options.layout.varying:
        model.set_anchor(problem.data.num_realizations)
        model.noise_model.floor.fill_(NOISE_FLOOR * scores.variance * options.nugget)
    return fit._replace(problem=replace(problem, options=options)), diagnostics._replace(
        stationary_score=scores.log_score if options.layout.varying else None,
        stationary_parameters=model.as_vector().get().tolist(),
        transform_gain=gain_of_transform(model, problem.sample) if is_plain else None,
        outliers=outliers,
    )


@torch.no_grad()
def _conditioned(start: Estimate, data: Observations, fit: Fit, offsets: Tensor) -> Estimate:
    """With what predictions need of the parameters' posterior, and the self-checks of the finished model."""
    problem, model, scoring, trouble = fit
    if model is not scoring.objective.model and problem.ep_sites is not None:
        problem = problem.with_sites(problem.ep_sites.under(model, problem.solver, is_fitting=False), model)
    objective, value, span = scoring.objective, scoring.value, scoring.parameters.mean
    gradient = scoring.gradient[span]
    if problem.solver is not objective.solver or len(model.numbers()) > len(objective.model.numbers()):
        objective = Objective(model.as_optimized(), problem.solver, earlier=objective)
        value, gradient = objective.by_mean(objective.parameters.get())
    if len(model.terms) > len(objective.model.terms):
        value = float(model.log_likelihood(problem.solver).sum())
    information, pull = scoring.information[span, span], None
    if model.mean_module.by_cells is not None:
        pull = float(scoring.gradient[span.start].abs() / information[0, 0].sqrt())
    diagnostics = start.diagnostics._replace(
        leave_one_out=_leave_one_out(problem, model)[0],
        trend_pull=pull,
        **(gap_scores(problem.data, model, problem.ep_sites) if problem.options.has_full_likelihood else {}),
    )
    for term in model.terms.values():
        term.finish(model, problem)
    roots = [surface.root for surface in model.of_kind(Surface) if surface.root is not None]
    root = roots[0] if roots else mean_root(objective, information, gradient)
    draws = Draws(objective.parameters.whole.widened(offsets, scoring.parameters.whole), root)
    trouble = trouble or next((term.trouble for term in model.terms.values() if term.trouble), None)
    result = _described(start, data, fit._replace(problem=problem), value)
    return replace(result, draws=draws, diagnostics=diagnostics, problem=trouble)


def _described(start: Estimate, data: Observations, fit: Fit, value: float | None = None) -> Estimate:
    """``value`` is the log likelihood of the latent values, if it is not the scoring's."""
    (_, model, scoring, _), ep_sites = fit, fit.problem.ep_sites
    if value is None and scoring.is_whole and math.isfinite(scoring.value):
        value = scoring.value
    if value is not None and ep_sites is not None:
        value += ep_sites.log_ratio
    elif value is not None and start.transform is not None:
        value += float(start.transform.log_jacobian(data))
    if value is not None:
        value += variables.log_jacobian(data)
    return replace(
        start,
        model=model,
        ep_sites=ep_sites,
        log_likelihood=value,
        dispersion=scoring.dispersion,
        degrees_of_freedom=scoring.freedom_of_fields(),
    )


@torch.no_grad()
def _leave_one_out(problem: Problem, model: Model, seeks_outliers: bool = False) -> tuple[LeaveOneOut, Outliers | None]:
    """EP sites have their scores already, under the model that they were last matched to."""
    if problem.ep_sites is not None and problem.ep_sites.leave_one_out is not None:
        return problem.ep_sites.leave_one_out, None
    data, windows, outliers = problem.data, problem.windows, None
    solver = ExactSolver(data) if problem.method == "exact" else problem.solver
    solver = solver if windows is None else windows.solver.with_data(problem.compact_data)
    held_out = hold_out(solver, model.prior_of(solver.data), model.process)
    if seeks_outliers:
        outliers = find_outliers(solver.data, held_out, model.positions(solver.data.x))
        if windows is not None:
            outliers = outliers._replace(cells=[[member, int(windows.rows[row])] for member, row in outliers.cells])
    return leave_one_out(held_out, data.num_values), outliers
