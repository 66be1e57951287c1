"""How ``fit`` estimates its model: stationary first, then ever finer fields, further scales, and the posterior."""

from collections.abc import Callable
from dataclasses import replace

from ..inference.leave_one_out import LeaveOneOut
from ..inference.observations import Observations
from ..inference.solvers import VecchiaSolver
from ..kernels.layout import MOST_FULL_DIMS
from ..model.gp import Model
from ..model.options import Options
from ..model.parameters import Parameters
from ..priors.levels import NOISE_FLOOR
from ..support.tensors import thinned
from .bases import fit_fields
from .ep import SETTLED
from .estimate import INTERRUPTED, Estimate
from .gaps import gap_scores
from .laplace import draw_offsets, mean_root, with_scale_held
from .objective import ModelObjective
from .optimizer import Optimizer
from .patterns import find_patterns
from .power import gain_of_transform
from .predictive import Draws, Ensemble
from .problem import Problem, Windows, window_rows
from .progress import Progress
from .scales import ScaleSearch, Trial
from .scoring import OutOfEvaluations, Scoring
from .start import carried_over, search_scales

_START_POINTS, _SPARSE_POINTS = 2_000, 4_000
_MOST_TURNS = 30  # of EP sites and parameters, in one stage
_PROVISIONAL = 4.0  # times the change of settled EP sites, for a stage that another will follow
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
        optimizer = Optimizer(start, options.max_evaluations, display, on_progress)
        try:
            result = _through_all_stages(data, options, method, start, earlier, optimizer)
        except OutOfEvaluations:
            result = replace(
                optimizer.best, problem=f"it used all max_evaluations={options.max_evaluations}; raise that"
            )
        except KeyboardInterrupt:
            result = replace(optimizer.best, problem=INTERRUPTED, interrupted=True)
    result.model.noise_model.center(data.x)
    return result


def _through_all_stages(
    data: Observations, options: Options, method: str, start: Estimate, earlier: Model | None, optimizer: Optimizer
) -> Estimate:
    model, has_fields = start.model, bool(options.layout.varying)
    problem = _fit_stationary(data, options, method, start, optimizer).with_mean_field_under(model)
    stationary_parameters = Parameters.of(model).get().tolist()
    is_plain = problem.transform is None and options.has_full_likelihood and problem.ep_sites is None
    transform_gain = gain_of_transform(model, problem.sample) if is_plain else None
    scores, outliers = problem.leave_one_out(model, seeks_outliers=True)
    baseline = _anchor(problem, model, scores) if has_fields or options.chooses_scales else None

    if earlier is not None and (baseline is not None or not has_fields):
        model = carried_over(earlier, model, problem.data, options)
    while isinstance(options.num_scales, int) and 1 + len(model.scales) < options.num_scales:
        model = _scale_search(problem, optimizer).with_further_scale(model)
        problem = problem.following(model)
    if baseline is not None:
        optimizer.progress.begin("fields")
        has_gaps = method == "exact" and options.num_dims <= MOST_FULL_DIMS
        scales_come_first = has_gaps and options.chooses_scales and has_fields and earlier is None
        problem, model = (_scales_then_fields if scales_come_first else _fields_then_scales)(problem, model, optimizer)

    optimizer.progress.begin("all the data")
    problem, result = _fit_posterior(_settled(problem, model, optimizer), model, optimizer)
    diagnostics = result.diagnostics._replace(
        stationary_score=baseline.log_score if baseline and has_fields else None,
        stationary_parameters=stationary_parameters,
        transform_gain=transform_gain,
        leave_one_out=problem.leave_one_out(result.model)[0],
        outliers=outliers,
        **(gap_scores(problem.data, result.model, problem.ep_sites) if options.has_full_likelihood else {}),
    )
    return replace(result, diagnostics=diagnostics)


def _fit_stationary(
    data: Observations, options: Options, method: str, start: Estimate, optimizer: Optimizer
) -> Problem:
    """By turns with the neighbours, which follow its anisotropy. Among all of large data they are found only once."""
    model, rows = start.model, window_rows(data, start.model) if method == "vecchia" else None
    problem = Problem.of(data if rows is None else data.take(rows), options, method, start)
    is_scaled = problem.ep_sites is not None and problem.ep_sites.family.adds_noise
    search_scales(model, problem.quick.thinned(_START_POINTS, options.seed), is_scaled)
    for _ in range(4):
        optimizer.approach(problem, model, problem.quick)
        before, problem = problem, problem.following(model)
        if problem is before:
            break
    problem = _settled(problem, model, optimizer).following(model)
    if rows is not None:
        problem = replace(Problem.of(data, options, method, start), windows=Windows(rows, problem.quick))
        problem = problem.matched(model)
        optimizer.approach(problem, model, problem.quick)
    if problem.ep_sites is not None:
        problem = _finish_stationary(problem, model, optimizer).following(model)
    if problem.trend is not None:
        problem.trend.is_held = False
    return problem


def _finish_stationary(problem: Problem, model: Model, optimizer: Optimizer) -> Problem:
    """For EP sites. All later priors lean on this fit, so weak data get their inducing points already."""
    quick = problem.quick
    if problem.has_weak_data and (wider := problem.with_inducing_points(model)) is not quick:
        problem = replace(problem, quick=wider).matched(model)
        optimizer.approach(problem, model, problem.quick)
        problem = _settled(problem, model, optimizer)
    if problem.options.likelihood == "bernoulli":
        problem = _in_probits(problem, model, optimizer)
    return replace(problem, quick=quick.with_data(problem.data))


def _in_probits(problem: Problem, model: Model, optimizer: Optimizer) -> Problem:
    """Scale the noise to one, and hold it there.

    Presence says nothing of the total variance, but its EP sites insist on the one that they were matched to. With a
    noise of one from the start, each turn could therefore hardly move the variance of the process.
    """
    assert problem.ep_sites is not None
    factor = float(model.noise.detach().rsqrt())
    model.rescale(factor)
    model.learns_noise = False
    problem = replace(problem, ep_sites=problem.ep_sites.rescaled(factor)).matched(model)
    optimizer.approach(problem, model, problem.quick)
    return problem


def _settled(problem: Problem, model: Model, optimizer: Optimizer) -> Problem:
    """Any EP sites and the parameters by turns, until an optimisation leaves the EP sites about as they were."""
    for _ in range(_MOST_TURNS):
        problem = problem.matched(model)
        if problem.ep_sites is None or problem.ep_sites.change < _PROVISIONAL * SETTLED:
            break
        optimizer.approach(problem, model, problem.quick)
    return problem


def _anchor(problem: Problem, model: Model, baseline: LeaveOneOut) -> LeaveOneOut | None:
    """Anchor the priors at the stationary fit, which has these scores. None if only rounding is left to explain."""
    if problem.options.fixed_weights is None:
        if baseline.variance < _ROUNDING * model.covar_module.variance(problem.data.x[:1]):
            return None
        if problem.options.layout.varying:
            model.set_anchor(problem.data.num_realizations)
            model.noise_model.floor.fill_(NOISE_FLOOR * baseline.variance)
    return baseline


def _scales_then_fields(problem: Problem, single: Model, optimizer: Optimizer) -> tuple[Problem, Model]:
    """Few points leave gaps, in which fields are only guessed. So any second scale comes first, and is stationary.

    Otherwise the fields of one very long scale imitate both, and a wrong guess then multiplies a regional anomaly.
    """
    if (richer := _scale_search(problem, optimizer).with_evident_scale(single)) is None:
        model = fit_fields(problem, single, optimizer)
        return problem.with_mean_field_under(model), model
    richer.scales[0].loadings.data.zero_()
    model = fit_fields(problem := problem.following(richer), richer, optimizer)
    optimizer.progress.begin("second scale")
    problem = problem.with_mean_field_under(model).matched(model)
    # A changing range also looks like two scales to a stationary model.
    if (plain := _scale_search(problem, optimizer).without_idle_scale(model, single)) is None:
        return problem, model
    return (problem := problem.following(plain)), fit_fields(problem, plain, optimizer)


def _fields_then_scales(problem: Problem, model: Model, optimizer: Optimizer) -> tuple[Problem, Model]:
    """Among many near neighbours, a second scale that came first would take up whatever the fields are to explain."""
    model = fit_fields(problem, model, optimizer)
    optimizer.progress.begin("second scale")
    problem = problem.with_mean_field_under(model).matched(model)
    options, search = problem.options, _scale_search(problem, optimizer)
    if model.scales and options.layout.varying:
        return problem, search.with_new_loadings(model)
    if options.chooses_scales and not model.scales and (richer := search.with_evident_scale(model)) is not None:
        problem = problem.following(richer)
        return problem, fit_fields(problem, richer, optimizer)
    return problem, model


def _fit_posterior(problem: Problem, model: Model, optimizer: Optimizer) -> tuple[Problem, Estimate]:
    """The mode on all the data, draws about it, and any patterns."""
    problem, scoring, trouble = _finish(problem, model, optimizer)
    offsets = draw_offsets(scoring, problem.options.seed)
    if not scoring.converged:
        trouble = "no step raises the posterior density; try a rougher correlation"
    elif (broad := _with_broad_scale(problem, model, optimizer, scoring)) is not None:
        offsets = with_scale_held(offsets, scoring.parameters, Parameters.of(broad.model))
        model, scoring = broad.model, broad.scoring
        model.move_anchor()
    if trouble is None and problem.mean_field is not None and problem.mean_field.problem:
        trouble = f"for the shared mean, {problem.mean_field.problem}"
    draws, value = Draws(offsets, mean_root(scoring, model, problem.trend)), scoring.value
    if problem.ep_sites is None and (patterns := find_patterns(problem.data, problem.options, problem.method, model)):
        model = model.without_data()  # An interruption must find the optimizer's own as it was.
        model.patterns = patterns
        value = float(Ensemble(model, problem.options, None).log_density(scoring.objective.solver).sum())
    value += problem.log_jacobian
    result = replace(optimizer.best, model=model, log_likelihood=value, draws=draws, problem=trouble, journal=())
    if problem.trend is None or not problem.trend.is_held:
        return problem, result
    constant = scoring.parameters.mean.start
    pull = float(scoring.gradient[constant].abs() / scoring.information[constant, constant].sqrt())
    return problem, replace(result, diagnostics=result.diagnostics._replace(trend_pull=pull))


def _finish(problem: Problem, model: Model, optimizer: Optimizer) -> tuple[Problem, Scoring, str | None]:
    """Maximise the final likelihood, by turns with any EP sites. Last comes what keeps those from being settled."""
    if (solver := problem.final(model)) is not problem.quick and problem.ep_sites is not None:
        problem = problem.matched(model, solver)
        solver = solver.with_data(problem.data)
    scoring = optimizer.finish(problem, model, solver)
    for _ in range(_MOST_TURNS):
        following = problem.matched(model, solver)
        if following.ep_sites is None or problem.ep_sites is None:
            return problem, scoring, None
        if following.ep_sites.change < SETTLED:
            value = float(ModelObjective(model, solver.with_data(following.data)).log_likelihood().detach())
            kept = problem.ep_sites._replace(
                log_ratio=value + following.log_jacobian - scoring.value,
                leave_one_out=following.ep_sites.leave_one_out,
            )
            return replace(problem, ep_sites=kept), scoring, None
        problem = following
        scoring = optimizer.finish(problem, model, solver.with_data(problem.data))
    trouble = f"the approximation of the likelihood still changed after {_MOST_TURNS} turns; try stationary=True"
    return problem, scoring, trouble


def _with_broad_scale(problem: Problem, model: Model, optimizer: Optimizer, scoring: Scoring) -> Trial | None:
    """Only the few conditionals that reach far can show one, so it is fitted to sparse points, and last.

    Among all the conditionals, it would be drawn to whatever the other scales miss at short range. They can only
    veto it, if it costs them more than is negligible.
    """
    if not problem.options.chooses_scales or len(problem.data.x) <= _SPARSE_POINTS:
        return None
    optimizer.progress.begin("broad scale")
    data, dispersion, trend = problem.data, optimizer.best.dispersion, problem.trend
    few = data.take(thinned(data.observed_rows, min(_SPARSE_POINTS, len(data.x) // 4)))
    sparse = VecchiaSolver(few, model.scale_sum.kernels()[-1], problem.options.num_neighbors, grouped=True)
    if (broadened := ScaleSearch(sparse, dispersion, optimizer.evaluate, trend).with_broad_scale(model)) is None:
        return None
    trial = ScaleSearch(scoring.objective.solver, dispersion, optimizer.evaluate, trend).with_new_mean(broadened)
    if (scoring.value - trial.scoring.value) * scoring.weight > scoring.negligible:
        return None
    if trend is not None:
        trend.is_held = True
    return trial


def _scale_search(problem: Problem, optimizer: Optimizer) -> ScaleSearch:
    return ScaleSearch(problem.sample, optimizer.best.dispersion, optimizer.evaluate, problem.trend)
