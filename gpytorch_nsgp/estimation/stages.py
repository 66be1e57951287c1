"""The stages of an estimation: the stationary model, ever finer fields, further scales, and the posterior."""

import math
import sys
from collections.abc import Callable

import torch
from torch import Tensor
from tqdm import tqdm

from ..inference.leave_one_out import LeaveOneOut, leave_one_out
from ..inference.observations import Observations
from ..inference.solvers import Solver, VecchiaSolver, make_solver
from ..kernels.spherical import alpha_to_matrix
from ..model.bases import basis_sizes
from ..model.options import Options
from ..model.parameters import Parameters
from ..model.priors import NOISE_FLOOR, Priors
from ..support.tensors import thinned
from .diagnostics import region_coverage
from .journal import Journal
from .laplace import draw_offsets, mean_root, with_scale_held
from .objective import Objective
from .patterns import find_patterns
from .power import gain_of_transform
from .scales import STRONG_EVIDENCE, ScaleSearch, Trial
from .scoring import TOLERANCE, Scoring
from .start import carry_over, restart_angles, search_scales
from .state import Draws, State

# A pilot is a cheaper likelihood with nearly the same mode. It only saves time: the last climb is on all the data.
_STATIONARY_PILOT_POINTS, _PILOT_POINTS = 10_000, 75_000
_SPARSE_POINTS = 4_000
BREAK_EVEN_POINTS = 512  # where an exact and a Vecchia pass take equally long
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
        self,
        data: Observations,
        options: Options,
        method: str,
        state: State,
        on_progress: Callable[[State], None] | None = None,
    ) -> None:
        self.options, self.method, self.state, self._on_progress = options, method, state, on_progress
        self._observed, self.data = data, state.modelled(data)
        self._log_jacobian = 0.0 if state.transform is None else float(state.transform.log_jacobian(data))
        self._limit = state.evaluations + len(state.journal.entries) + options.max_evaluations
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
        state.model.patterns = None
        self._find_neighbors()
        if state.stage == "start":
            self._fit_stationary()
            is_resolved = self._set_base()
            if start is not None and (is_resolved or not options.num_fields):
                carry_over(start, state, self.data, options)
            while isinstance(options.num_scales, int) and 1 + len(state.model.scales) < options.num_scales:
                self._add_scale(if_evident=False)
            state.stage = "basis" if is_resolved else "final"
        if state.stage == "basis":
            self._refine_fields()
            self._update_mean_field()
            # Only after the fields, since a changing range looks like two scales to a stationary model.
            if state.model.scales and options.num_fields:
                self._adopt(self._scale_search(self._small_pilot()).refitted(state.model))  # for the loadings
            elif options.chooses_scales and not state.model.scales and self._add_scale(if_evident=True):
                self._refine_fields()
        state.stage = "final"
        scoring, converged = self._climb(self._solver, TOLERANCE)
        offsets = draw_offsets(scoring, options.seed)
        if converged and (broad := self._with_broad_scale(scoring.value)) is not None:
            offsets = with_scale_held(offsets, scoring.parameters, Parameters(broad.model, options))
            scoring, state.log_likelihood = broad.scoring, broad.scoring.value + self._log_jacobian
            self._adopt(broad)
        state.draws, state.leave_one_out = Draws(offsets, mean_root(scoring)), self._leave_one_out()
        if options.has_full_likelihood:
            state.region_coverage = region_coverage(self.data, state.model)
        state.model.patterns = find_patterns(self.data, options, self.method, state.model)
        state.stage, state.journal = "done", Journal()
        state.problem = None if converged else "no step raises the posterior density; try a rougher correlation"
        if state.problem is None and state.mean_field is not None and state.mean_field.state.problem:
            state.problem = f"for the shared mean, {state.mean_field.state.problem}"

    @torch.no_grad()
    def _anisotropy(self) -> Tensor:
        """The leading scale's typical A."""
        return alpha_to_matrix(self.state.model.covar_module.field_values(thinned(self.data.x, 1000))[:, :-1].mean(0))

    @torch.no_grad()
    def _find_neighbors(self) -> None:
        """Make the likelihood and its pilot, with neighbours in the metric of the current model."""
        data, features = self.data, self.state.model.covar_module.features(self.data.x)
        self._solver = pilot = make_solver(self.method, data, features, self.options.num_neighbors)
        exact_cost, vecchia_cost = sum(n**3 for n in data.exact_sizes), sum(len(p.rows) for p in data.panels)
        if self.method == "exact" and exact_cost > BREAK_EVEN_POINTS**2 * vecchia_cost:
            pilot = VecchiaSolver(data, features, self.options.num_neighbors)
        self._pilot, self._metric = pilot.thinned(_PILOT_POINTS, self.options.seed), self._anisotropy()

    def _follow_anisotropy(self) -> bool:
        """Find Vecchia's neighbours anew, if the anisotropy has moved since they were found."""
        factor = torch.linalg.cholesky(self._metric).inverse()
        change = torch.linalg.eigvalsh(factor @ self._anisotropy() @ factor.T)
        if has_moved := isinstance(self._pilot, VecchiaSolver) and bool(change[-1] / change[0] >= 1.5):
            self._find_neighbors()
        return has_moved

    def _small_pilot(self) -> Solver:
        return self._pilot.thinned(_STATIONARY_PILOT_POINTS, self.options.seed)

    def _fit_stationary(self) -> None:
        state = self.state
        search_scales(state.model, self._small_pilot(), self.options)
        for _ in range(4):
            self._climb(self._small_pilot(), _PILOT_TOLERANCE)
            if not self._follow_anisotropy():
                break
        self._update_mean_field()
        if state.transform is None and self.options.has_full_likelihood:
            state.transform_gain = gain_of_transform(state.model, self._small_pilot())

    def _set_base(self) -> bool:
        """Make the stationary fit the base of the priors. False if it leaves nothing but rounding to explain."""
        state, model, has_fields = self.state, self.state.model, self.options.num_fields > 0
        if not has_fields and not self.options.chooses_scales:
            return False
        anchor, base = self._climb(self._pilot, _PILOT_TOLERANCE)[0].vector, self._leave_one_out()
        if self.options.fixed_weights is None and state.reference is not None:
            if base.variance < _ROUNDING * model.covar_module.variance(self.data.x[:1]):
                return False
            if has_fields:
                state.reference = state.reference._replace(anchor=anchor.tolist())
                model.noise_model.floor.fill_(NOISE_FLOOR * base.variance)
        state.stationary_score = base.log_score if has_fields else None
        return True

    def _scale_search(self, solver: Solver) -> ScaleSearch:
        assert self.state.reference is not None
        return ScaleSearch(solver, self.options, self.state.reference, self.state.dispersion, self._evaluate)

    def _add_scale(self, if_evident: bool) -> bool:
        if (
            trial := self._scale_search(self._small_pilot()).with_further_scale(self.state.model, if_evident)
        ) is not None:
            self._adopt(trial)
            self._follow_anisotropy()
        return trial is not None

    def _with_broad_scale(self, value: float) -> Trial | None:
        """Only the few conditionals that reach far can show one, so it is fitted to sparse points, and last.

        Among all the conditionals, it would be drawn to whatever the other scales miss at short range.
        """
        if not self.options.chooses_scales or self._small_pilot().share == 1:
            return None
        data, model = self.data.take(thinned(self.data.observed_rows, _SPARSE_POINTS)), self.state.model
        with torch.no_grad():
            solver = VecchiaSolver(data, model.scale_sum.kernels()[-1].features(data.x), self.options.num_neighbors)
        if (trial := self._scale_search(solver).with_broad_scale(model)) is None:
            return None
        trial = self._scale_search(self._solver).with_new_mean(trial.model)
        return trial if trial.scoring.value > value + STRONG_EVIDENCE else None

    def _adopt(self, trial: Trial) -> None:
        state = self.state
        state.model = trial.model
        if state.reference is not None and state.reference.anchor is not None:
            state.reference = state.reference._replace(anchor=trial.levels.tolist())

    @torch.no_grad()
    def _update_mean_field(self) -> None:
        """Give a shared mean the current covariance, and the covariance the residuals about that mean."""
        state, data, solver = self.state, self._observed, self._solver
        if state.mean_field is None:
            return
        if not isinstance(solver, VecchiaSolver):  # The exact precisions of many patterns of gaps would not fit.
            solver = VecchiaSolver(self.data, state.model.covar_module.features(data.x), self.options.num_neighbors)
        data = data if state.transform is None else state.transform.apply(data)
        state.mean_field = state.mean_field.updated(data, solver, state.model.prior_of(self.data))
        self.data = state.modelled(self._observed)
        self._solver, self._pilot = self._solver.with_data(self.data), self._pilot.with_data(self.data)

    def _refine_fields(self) -> None:
        """Take finer bases until the prior, not the basis, limits the detail."""
        state, sizes = self.state, basis_sizes(self.data, self.options) if self.options.num_fields else []

        def is_limited() -> bool:
            freedom = max(state.degrees_of_freedom.values(), default=0.0)
            return state.size != sizes[-1] and freedom > _MOST_FREEDOM * math.prod(state.size or [])

        for size in sizes[sizes.index(state.size) :] if state.size in sizes else sizes:
            if size != state.size:
                state.model = state.model.refined(self.data.x, self.options, size)
                restart_angles(state, self.options)
            # With more coefficients than points, they and not the likelihood take the time.
            few_points = len(self.data.x) < math.prod(size) * self.options.num_fields
            self._climb(self._solver if few_points else self._pilot, _PILOT_TOLERANCE, is_limited)
            if not is_limited():
                break

    @torch.no_grad()
    def _leave_one_out(self) -> LeaveOneOut:
        return leave_one_out(self._solver, self.state.model.prior_of(self.data), self.state.model.process)

    def _climb(self, solver: Solver, tolerance: float, abandon: Callable[[], bool] = bool) -> tuple[Scoring, bool]:
        state, scoring = self.state, self._scoring
        if scoring is None or scoring.objective.model is not state.model or scoring.objective.solver is not solver:
            assert state.reference is not None
            objective = Objective(state.model, solver, self.options)
            priors = Priors(objective.parameters, self.data, self.options, state.reference, state.scales)
            scoring = self._scoring = Scoring(objective, priors, self._evaluate)

        def after_round() -> bool:
            self._record(scoring)
            if self._on_progress is not None and not state.journal.is_retracing:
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
        state.log_likelihood = scoring.value + self._log_jacobian if whole else None

    def _evaluate(self, objective: Objective, vector: Tensor, value: float) -> tuple[float, Tensor]:
        if self.state.evaluations >= self._limit:
            raise _OutOfEvaluations
        self.state.evaluations += 1
        basis = "constant fields" if self.state.size is None else "basis " + " × ".join(map(str, self.state.size))
        text = f"{basis}, log likelihood {value:,.1f}" if math.isfinite(value) else basis
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()
        objective.parameters.set(vector)
        return self.state.journal.evaluate(objective, vector)
