"""The stages of an estimation: the stationary model, ever finer fields, and the posterior on all the data."""

import math
import sys
from collections.abc import Callable

import torch
from tqdm import tqdm

from ..inference.leave_one_out import LeaveOneOut, leave_one_out
from ..inference.observations import Observations
from ..inference.solvers import Solver, VecchiaSolver, make_solver
from ..model.bases import basis_sizes
from ..model.options import Options
from ..model.priors import NOISE_FLOOR, Priors
from .laplace import draw_parameters
from .objective import Objective
from .scoring import TOLERANCE, Scoring
from .start import carry_over, restart_angles, search_scales
from .state import State

# A pilot is a cheaper likelihood with nearly the same mode. It only saves time: the last climb is on all the data.
_STATIONARY_PILOT_POINTS, _PILOT_POINTS = 10_000, 75_000
_BREAK_EVEN_POINTS = 512  # where an exact and a Vecchia pass take equally long
_PILOT_TOLERANCE = 4 * TOLERANCE

_MOST_FREEDOM = 0.5  # A field that uses more than this share of its coefficients is limited by its basis.
_ROUNDING = 1e-9  # of σ². Leave-one-out variances below this owe much to rounding and to the nugget.


class _OutOfEvaluations(Exception):
    pass


def progress_bar(description: str, progress: bool | None) -> tqdm:
    """A bar on standard error: always, never or, for ``None``, if that is a terminal."""
    disable = None if progress is None else not progress
    return tqdm(desc=description, unit=" passes", leave=False, file=sys.stderr, disable=disable)


class Estimation:
    """Takes ``state`` through the stages that it has yet to finish, and keeps it usable at every moment.

    Args:
        data: Without rows that have no value.
        method: ``"exact"`` or ``"vecchia"``.
        on_progress: Called with the state after each round of steps.
    """

    def __init__(
        self, data: Observations, options: Options, method: str, state: State, on_progress: Callable[[State], None]
    ) -> None:
        self.data, self.options, self.method, self.state, self._on_progress = data, options, method, state, on_progress
        self._limit = state.evaluations + options.max_evaluations
        self._scoring: Scoring | None = None

    def run(self, start: State | None, progress: bool | None) -> None:
        """``start`` is an earlier fit, whose fields take the place of constant ones."""
        state = self.state
        with progress_bar(f"{self.method} fit", progress) as self._bar:
            try:
                self._run_stages(start)
            except _OutOfEvaluations:
                state.problem = f"it used all max_evaluations={self.options.max_evaluations}; raise that"
            except KeyboardInterrupt:
                state.problem, state.interrupted = "it was interrupted, and holds the best parameters so far", True
        state.model.noise_model.center(self.data.x)

    def _run_stages(self, start: State | None) -> None:
        state, options = self.state, self.options
        solver, pilot = self._solvers()
        if state.stage == "start":
            solver, pilot = self._fit_stationary(solver, pilot)
            state.stage = "basis" if options.num_fields and self._set_base(solver, pilot) else "final"
            if start is not None and (state.stage == "basis" or not options.num_fields):
                carry_over(start, state, self.data, options)
        if state.stage == "basis":
            self._refine_fields(solver, pilot)
        state.stage = "final"
        scoring, converged = self._climb(solver, TOLERANCE)
        state.draws, state.leave_one_out = draw_parameters(scoring, options.seed), self._leave_one_out(solver)
        state.stage = "done"
        state.problem = None if converged else "no step raises the posterior density; try a rougher correlation"

    @torch.no_grad()
    def _solvers(self) -> tuple[Solver, Solver]:
        """The likelihood and its pilot, with neighbours in the metric of the current model."""
        data, features = self.data, self.state.model.covar_module.features(self.data.x)
        solver = pilot = make_solver(self.method, data, features, self.options.num_neighbors)
        exact_cost, vecchia_cost = sum(n**3 for n in data.exact_sizes), sum(len(p.rows) for p in data.panels)
        if self.method == "exact" and exact_cost > _BREAK_EVEN_POINTS**2 * vecchia_cost:
            pilot = VecchiaSolver(data, features, self.options.num_neighbors)
        return solver, pilot.thinned(_PILOT_POINTS, self.options.seed)

    def _fit_stationary(self, solver: Solver, pilot: Solver) -> tuple[Solver, Solver]:
        """Returns the likelihood and its pilot with the neighbours that suit the fit."""
        state, options, point = self.state, self.options, self.data.x[:1]
        search_scales(state.model, pilot.thinned(_STATIONARY_PILOT_POINTS, options.seed), options)
        for _ in range(4):  # Vecchia's neighbours follow the anisotropy, until it settles.
            before = state.model.covar_module.anisotropy_matrix(point).detach()[0]
            self._climb(pilot.thinned(_STATIONARY_PILOT_POINTS, options.seed), _PILOT_TOLERANCE)
            factor = torch.linalg.cholesky(before).inverse()
            change = torch.linalg.eigvalsh(factor @ state.model.covar_module.anisotropy_matrix(point)[0] @ factor.T)
            if not isinstance(pilot, VecchiaSolver) or change[-1] / change[0] < 1.5:
                break
            solver, pilot = self._solvers()
        return solver, pilot

    def _set_base(self, solver: Solver, pilot: Solver) -> bool:
        """Make the stationary fit the base of the priors. False if it leaves fields nothing but rounding to explain."""
        state, model = self.state, self.state.model
        anchor, base = self._climb(pilot, _PILOT_TOLERANCE)[0].vector, self._leave_one_out(solver)
        if self.options.fixed_weights is None and state.reference is not None:
            if base.variance < _ROUNDING * model.covar_module.variance(self.data.x[:1]):
                return False
            state.reference = state.reference._replace(anchor=anchor.tolist())
            model.noise_model.floor.fill_(NOISE_FLOOR * base.variance)
        state.stationary_score = base.log_score
        return True

    def _refine_fields(self, solver: Solver, pilot: Solver) -> None:
        """Take finer bases until the prior, not the basis, limits the detail."""
        state, sizes = self.state, basis_sizes(self.data, self.options)

        def is_limited() -> bool:
            freedom = max(state.degrees_of_freedom.values(), default=0.0)
            return state.size != sizes[-1] and freedom > _MOST_FREEDOM * math.prod(state.size or [])

        for size in sizes[sizes.index(state.size) :] if state.size in sizes else sizes:
            if size != state.size:
                state.model = state.model.refined(self.data.x, self.options, size)
                restart_angles(state, self.options)
            # With more coefficients than points, they and not the likelihood take the time.
            few_points = len(self.data.x) < math.prod(size) * self.options.num_fields
            self._climb(solver if few_points else pilot, _PILOT_TOLERANCE, is_limited)
            if not is_limited():
                break

    @torch.no_grad()
    def _leave_one_out(self, solver: Solver) -> LeaveOneOut:
        return leave_one_out(solver, self.state.model.prior_at(self.data.x), self.state.model.process)

    def _climb(self, solver: Solver, tolerance: float, abandon: Callable[[], bool] = bool) -> tuple[Scoring, bool]:
        state, scoring = self.state, self._scoring
        if scoring is None or scoring.objective.model is not state.model or scoring.objective.solver is not solver:
            assert state.reference is not None
            objective = Objective(state.model, solver, self.options)
            priors = Priors(objective.parameters, self.data, self.options, state.reference, state.scales)
            scoring = self._scoring = Scoring(objective, priors, self._count)

        def after_round() -> bool:
            self._record(scoring)
            self._on_progress(state)
            return abandon()

        try:
            return scoring, scoring.run(tolerance, after_round)
        finally:
            self._record(scoring)

    def _record(self, scoring: Scoring) -> None:
        state, priors = self.state, scoring.priors
        state.scales |= {pattern.name: pattern.scales for group in priors.groups for pattern in group.patterns}
        state.weights, state.dispersion = dict(priors.weights), scoring.dispersion
        varying = [term for term in scoring.parameters.terms if term.size > 1]
        state.degrees_of_freedom = {term.name: float(scoring.freedom[term.span].sum()) for term in varying}
        whole = scoring.objective.solver.share == 1 and math.isfinite(scoring.value)
        state.log_likelihood = scoring.value if whole else None

    def _count(self, value: float) -> None:
        if self.state.evaluations >= self._limit:
            raise _OutOfEvaluations
        self.state.evaluations += 1
        basis = "constant fields" if self.state.size is None else "basis " + " × ".join(map(str, self.state.size))
        text = f"{basis}, log likelihood {value:,.1f}" if math.isfinite(value) else basis
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()
