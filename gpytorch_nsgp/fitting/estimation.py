"""The stages of a fit: a stationary model, the choice of a basis, and the final climb on all the data."""

import math
from collections.abc import Callable

import torch

from ..inference import neighbors
from ..inference.observations import Observations
from ..inference.solvers import ExactSolver, Solver, VecchiaSolver
from .climber import TRIAL_EVALUATIONS, Climber, OutOfEvaluations, progress_bar
from .model import Model
from .options import Options
from .scoring import Scoring
from .search import BasisSearch
from .start import search_scales
from .state import State

_PILOT_POINTS = 75_000  # Data of three times this size choose their basis on this many of their points.
_EXACT_PILOT_POINTS = 2_500  # Larger exact fits choose theirs by the Vecchia likelihood.


def make_solver(method: str, data: Observations, model: Model, options: Options) -> Solver:
    if method == "exact":
        return ExactSolver(data)
    with torch.no_grad():
        return VecchiaSolver(data, model.covar_module.features(data.x), options.num_neighbors)


def estimate(
    data: Observations,
    options: Options,
    method: str,
    state: State,
    progress: bool | None,
    on_progress: Callable[[State], None],
) -> None:
    """Take ``state`` through the stages that it has yet to finish.

    Args:
        data: Without rows that have no value.
        method: ``"exact"`` or ``"vecchia"``.
    """
    with progress_bar(f"{method} fit", progress) as bar:
        try:
            _run_stages(Climber(data, options, state, bar, on_progress), method)
        except OutOfEvaluations:
            state.problem = f"it used all max_evaluations={options.max_evaluations}; raise that, or the smoothing"
        except KeyboardInterrupt:
            state.problem, state.interrupted = "it was interrupted, and holds the best parameters so far", True


def _run_stages(climber: Climber, method: str) -> None:
    data, options, state = climber.data, climber.options, climber.state
    large = method == "exact" and max(data.exact_sizes) > _EXACT_PILOT_POINTS
    huge = method == "vecchia" and len(data.x) > 3 * _PILOT_POINTS
    pilot_method, scoring, solver = "vecchia" if large else method, None, None
    if state.stage == "start":
        scoring = _fit_stationary(climber, pilot_method, _patches(data, state.model, options.seed) if huge else data)
        solver = None if huge else scoring.objective.solver
        state.stage = "final" if options.stationary else "basis"
    if state.stage == "basis":
        pilot = solver = solver or make_solver(pilot_method, data, state.model, options)
        if huge and isinstance(solver, VecchiaSolver):
            pilot = solver.thinned(_PILOT_POINTS / len(data.x), options.seed)
            if scoring is not None:  # The bases have to beat it on the same points.
                climber.climb(scoring := climber.scoring(pilot, state.model))
        scoring = BasisSearch(climber, pilot, scoring).run()
    state.stage = "final"
    if solver is None or large:
        solver = make_solver(method, data, state.model, options)
    if scoring is None or scoring.objective.solver is not solver:
        scoring = climber.scoring(solver, state.model, state.weights, state.shrinkage)
    converged = climber.climb(scoring, 1.0, math.inf, shrink=True)
    state.degrees_of_freedom = dict(zip(state.weights, scoring.degrees_of_freedom().tolist(), strict=True))
    state.stage = "done"
    state.problem = None if converged else "no step raises the likelihood; try a rougher correlation, or more smoothing"


def _patches(data: Observations, model: Model, seed: int) -> Observations:
    """A subset that shows the metric for the neighbours. Single points would lose the short distances."""
    with torch.no_grad():
        positions = neighbors.whitened_positions(model.covar_module.features(data.x))
    patches = neighbors.partition(positions, 512)
    # One from each run of neighbouring patches, so that no region is left out.
    runs = torch.arange(len(patches), device="cpu").tensor_split(len(patches) * _PILOT_POINTS // len(positions))
    draws = torch.rand(len(runs), generator=torch.Generator().manual_seed(seed), device="cpu").tolist()
    return data.take(torch.cat([patches[run[int(draw * len(run))]] for run, draw in zip(runs, draws, strict=True)]))


def _fit_stationary(climber: Climber, method: str, data: Observations) -> Scoring:
    model, options = climber.state.model, climber.options
    solver = make_solver(method, data, model, options)
    search_scales(model, solver, options)
    for attempt in range(5):  # Vecchia's neighbours follow the anisotropy, until it settles.
        solver = solver if method == "exact" else make_solver(method, data, model, options)
        before = model.covar_module.anisotropy_matrix(data.x[:1]).detach()[0]
        scoring = climber.scoring(solver, model)
        climber.climb(scoring, budget=6 if method == "vecchia" and attempt < 4 else TRIAL_EVALUATIONS)
        after = model.covar_module.anisotropy_matrix(data.x[:1]).detach()[0]
        factor = torch.linalg.cholesky(before).inverse()
        change = torch.linalg.eigvalsh(factor @ after @ factor.T)
        if method == "exact" or change[-1] / change[0] < 1.5:
            break
    return scoring
