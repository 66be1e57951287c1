"""How ``fit`` estimates its model: stationary first, then ever finer fields, further scales, and the posterior."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.leave_one_out import LeaveOneOut, leave_one_out
from ..inference.observations import Observations
from ..inference.solvers import Solver, VecchiaSolver
from ..model.gp import Model
from ..model.options import Options
from ..model.parameters import Parameters
from ..priors.levels import NOISE_FLOOR
from ..support.tensors import thinned
from .climber import Climber
from .estimate import Estimate
from .gaps import gap_scores
from .laplace import draw_offsets, mean_root, with_scale_held
from .objective import ModelObjective
from .patterns import find_patterns
from .power import gain_of_transform
from .predictive import Draws
from .problem import LARGE_POINTS, Problem, window_rows
from .progress import Progress
from .scales import ScaleSearch, Trial
from .scoring import NATS_PER_VALUE, OutOfEvaluations, Scoring
from .start import carried_over, restart_angles, search_scales

_START_POINTS, _SPARSE_POINTS = 2_000, 4_000
_MOST_FREEDOM = 0.5  # A field that uses more than this share of its coefficients is limited by its basis.
# Additive fields stay if their effective parameters number at most this share of the values, and each gains so much.
_MOST_SHARE, _NATS_PER_PARAMETER = 0.25, 2.0
_ROUNDING = 1e-9  # of σ². Leave-one-out variances below this owe much to rounding and to the nugget.


def estimate(
    data: Observations,
    options: Options,
    method: str,
    start: Estimate,
    earlier: Model | None = None,
    progress: bool | None = False,
    on_progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """From the stationary model of ``start``. Ctrl-C and ``max_evaluations`` end it with the best model so far.

    Args:
        data: Without rows that have no value.
        method: ``"exact"`` or ``"vecchia"``.
        earlier: A fit whose fields take the place of constant ones.
    """
    display = Progress(f"{method} fit", progress)
    with display.bar:
        climber = Climber(start, options.max_evaluations, display, on_progress)
        try:
            result = _through_all_stages(data, options, method, start, earlier, climber)
        except OutOfEvaluations:
            result = replace(climber.best, problem=f"it used all max_evaluations={options.max_evaluations}; raise that")
        except KeyboardInterrupt:
            problem = "it was interrupted, and holds the best parameters so far"
            result = replace(climber.best, problem=problem, interrupted=True)
    result.model.noise_model.center(data.x)
    return result


def _through_all_stages(
    data: Observations, options: Options, method: str, start: Estimate, earlier: Model | None, climber: Climber
) -> Estimate:
    model, has_fields = start.model, bool(options.layout.varying)
    # Neighbours among all of large data are found once, in the metric that some windows show.
    windows = window_rows(data, model) if len(data.x) > LARGE_POINTS and method == "vecchia" else None
    near = _fit_stationary(
        Problem.of(data if windows is None else data.take(windows), options, method, start), model, climber
    )
    problem = (near if windows is None else Problem.of(data, options, method, start)).with_mean_field_under(model)

    def cross_validate(model: Model) -> LeaveOneOut:
        solver = problem.whole if windows is None else near.quick.with_data(problem.data.take(windows))
        with torch.no_grad():
            return leave_one_out(solver, model.prior_of(solver.data), model.process)._replace(
                num_values=data.num_values
            )

    is_plain = problem.transform is None and options.has_full_likelihood
    transform_gain = gain_of_transform(model, near.sample) if is_plain else None
    if windows is not None:
        climber.approach(problem, model, problem.quick)
    if problem.trend is not None:
        problem.trend.is_held = False
    baseline = _anchor(problem, model, cross_validate(model)) if has_fields or options.chooses_scales else None

    if earlier is not None and (baseline is not None or not has_fields):
        model = carried_over(earlier, model, problem.data, options)
    while isinstance(options.num_scales, int) and 1 + len(model.scales) < options.num_scales:
        model = _scale_search(problem, climber).with_further_scale(model)
        problem = problem.following(model)
    if baseline is not None:
        climber.progress.begin("fields")
        model = _fit_fields(problem, model, climber)
        climber.progress.begin("second scale")
        problem, model = _choose_scales(problem.with_mean_field_under(model), model, climber)

    climber.progress.begin("all the data")
    result = _fit_posterior(problem, model, climber)
    coverage, squares = gap_scores(problem.data, result.model) if options.has_full_likelihood else (None, None)
    diagnostics = result.diagnostics._replace(
        stationary_score=baseline.log_score if baseline and has_fields else None,
        transform_gain=transform_gain,
        leave_one_out=cross_validate(result.model),
        region_coverage=coverage,
        region_squares=squares,
    )
    result.model.patterns = find_patterns(problem.data, options, problem.method, result.model)
    return replace(result, diagnostics=diagnostics)


def _fit_stationary(problem: Problem, model: Model, climber: Climber) -> Problem:
    """By turns with the neighbours, which follow its anisotropy."""
    search_scales(model, problem.quick.thinned(_START_POINTS, problem.options.seed))
    for _ in range(4):
        climber.approach(problem, model, problem.quick)
        before, problem = problem, problem.following(model)
        if problem is before:
            break
    return problem


def _anchor(problem: Problem, model: Model, baseline: LeaveOneOut) -> LeaveOneOut | None:
    """Anchor the priors at the stationary fit, which has this score. None if it leaves only rounding to explain."""
    if problem.options.fixed_weights is None:
        if baseline.variance < _ROUNDING * model.covar_module.variance(problem.data.x[:1]):
            return None
        if problem.options.layout.varying:
            model.set_anchor(problem.data.num_realizations)
            model.noise_model.floor.fill_(NOISE_FLOOR * baseline.variance)
    return baseline


def _fit_fields(problem: Problem, model: Model, climber: Climber) -> Model:
    """Take finer bases while the basis, not the prior, limits the detail, and while they gain."""
    data, layout = problem.data, problem.options.layout
    sizes = problem.options.basis_sizes(data) if layout.varying else []

    def is_limited(scoring: Scoring, freedom: Tensor | None = None) -> bool:
        freedom = scoring.freedom if freedom is None else freedom
        most = max(float(freedom[term.span].sum()) for term in scoring.parameters.terms)
        return model.basis_size != sizes[-1] and most > _MOST_FREEDOM * layout.num_functions(model.basis_size)

    before: Scoring | None = None
    for size in sizes[sizes.index(model.basis_size) :] if model.basis_size in sizes else sizes:
        coarser = model
        if size != model.basis_size:
            model = model.refined(data.x, size)
            restart_angles(model)
        # With more coefficients than points, they and not the likelihood take the time.
        solver = problem.whole if len(data.x) < layout.num_functions(size) * len(layout.varying) else problem.quick
        if layout.field == "additive":
            return model if _additive_fields_pay(problem, model, coarser, solver, climber) else coarser
        scoring = climber.approach(problem, model, solver, is_limited)
        if before is not None and scoring.converged and not _finer_basis_pays(problem, model, coarser, scoring, before):
            return coarser
        if not is_limited(before := scoring, scoring.freedom_of_all()):
            break
    return model


@torch.no_grad()
def _finer_basis_pays(problem: Problem, finer: Model, coarser: Model, now: Scoring, before: Scoring) -> bool:
    """Effective parameters flatter the likelihood of the values that they were fitted to, by about a nat each."""
    solver = problem.quick.thinned(LARGE_POINTS // 2, problem.options.seed + 1)
    values = [float(ModelObjective(model, solver).log_likelihood()) / solver.num_values for model in (finer, coarser)]
    flattery = float(now.freedom.sum() - before.freedom.sum()) / problem.data.num_values
    return values[0] - values[1] - max(0.0, flattery) > NATS_PER_VALUE


def _additive_fields_pay(problem: Problem, model: Model, before: Model, solver: Solver, climber: Climber) -> bool:
    """Fit them. They have many functions however few the points, and with those they can pass through every one."""

    def imitate(_: Scoring) -> bool:
        return sum(climber.best.degrees_of_freedom.values()) > _MOST_SHARE * problem.data.num_values

    with torch.no_grad():
        plain = float(ModelObjective(before, solver).log_likelihood())
        scoring = climber.approach(problem, model, solver, imitate)
        gain = float(ModelObjective(model, solver).log_likelihood()) - plain
    freedom = sum(max(0.0, own - 1) for own in climber.best.degrees_of_freedom.values())
    return not imitate(scoring) and (before is model or gain > _NATS_PER_PARAMETER * freedom)


def _choose_scales(problem: Problem, model: Model, climber: Climber) -> tuple[Problem, Model]:
    """Only after the fields, since a changing range looks like two scales to a stationary model."""
    options, search = problem.options, _scale_search(problem, climber)
    if model.scales and options.layout.varying:
        return problem, search.with_new_loadings(model)
    if options.chooses_scales and not model.scales and (richer := search.with_evident_scale(model)) is not None:
        problem = problem.following(richer)
        return problem, _fit_fields(problem, richer, climber)
    return problem, model


def _fit_posterior(problem: Problem, model: Model, climber: Climber) -> Estimate:
    """The mode on all the data, and draws about it."""
    scoring = climber.finish(problem, model, problem.final(model))
    offsets, trouble = draw_offsets(scoring, problem.options.seed), None
    if not scoring.converged:
        trouble = "no step raises the posterior density; try a rougher correlation"
    elif (broad := _with_broad_scale(problem, model, climber, scoring)) is not None:
        offsets = with_scale_held(offsets, scoring.parameters, Parameters.of(broad.model))
        model, scoring = broad.model, broad.scoring
        model.move_anchor()
    if trouble is None and problem.mean_field is not None and problem.mean_field.problem:
        trouble = f"for the shared mean, {problem.mean_field.problem}"
    draws, value = Draws(offsets, mean_root(scoring, model, problem.trend)), scoring.value + problem.log_jacobian
    return replace(climber.best, model=model, log_likelihood=value, draws=draws, problem=trouble, journal=())


def _with_broad_scale(problem: Problem, model: Model, climber: Climber, scoring: Scoring) -> Trial | None:
    """Only the few conditionals that reach far can show one, so it is fitted to sparse points, and last.

    Among all the conditionals, it would be drawn to whatever the other scales miss at short range. They can only
    veto it, if it costs them more than is negligible.
    """
    if not problem.options.chooses_scales or len(problem.data.x) <= _SPARSE_POINTS:
        return None
    climber.progress.begin("broad scale")
    data, dispersion = (
        problem.data.take(thinned(problem.data.observed_rows, min(_SPARSE_POINTS, len(problem.data.x) // 4))),
        climber.best.dispersion,
    )
    sparse = VecchiaSolver(data, model.scale_sum.kernels()[-1], problem.options.num_neighbors, grouped=True)
    if (broadened := ScaleSearch(sparse, dispersion, climber.evaluate, problem.trend).with_broad_scale(model)) is None:
        return None
    trial = ScaleSearch(scoring.objective.solver, dispersion, climber.evaluate, problem.trend).with_new_mean(broadened)
    return trial if (scoring.value - trial.scoring.value) * scoring.weight < scoring.negligible else None


def _scale_search(problem: Problem, climber: Climber) -> ScaleSearch:
    return ScaleSearch(problem.sample, climber.best.dispersion, climber.evaluate, problem.trend)
