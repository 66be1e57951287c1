"""What every stage of a fit shares: its tolerances, its budget, its progress bar, and a state kept up to date."""

import math
import sys
from collections.abc import Callable

from tqdm import tqdm

from ..inference.observations import Observations
from ..inference.solvers import PatchSolver, Solver
from .model import Model
from .objective import Objective
from .options import Options
from .scoring import Scoring
from .smoothing import Smoothing
from .state import State

TRIAL_LOOSENESS, TRIAL_EVALUATIONS = 30.0, 80  # A trial that needs more is judged as it stands.


class OutOfEvaluations(Exception):
    pass


class Climber:
    """Runs scorings. ``state`` is usable at every moment, so that an interruption loses little.

    Args:
        on_progress: Called with the state after each round of steps.
    """

    def __init__(
        self, data: Observations, options: Options, state: State, bar: tqdm, on_progress: Callable[[State], None]
    ) -> None:
        self.data, self.options, self.state, self._bar, self._on_progress = data, options, state, bar, on_progress
        self._limit = state.evaluations + options.max_evaluations

    def scoring(
        self,
        solver: Solver,
        model: Model,
        weights: dict[str, float] | None = None,
        shrinkage: dict[str, float] | None = None,
        options: Options | None = None,
    ) -> Scoring:
        """Make ``model`` the current one. The weights are starting values, which the user's own overrule."""
        objective = Objective(model, solver, options or self.options)
        fixed = self.options.fixed_weights
        if fixed is not None and len(fixed) > 1 and options is not None and options.diagonal != self.options.diagonal:
            fixed = [min(fixed)]  # This stage has fewer fields than the user gave weights for.
        smoothing = Smoothing(objective, fixed, automatic=fixed is None)
        if smoothing.automatic:
            smoothing.take(weights or {}, shrinkage or {})
        scoring = Scoring(objective, smoothing, self._count)
        self.record(scoring)
        return scoring

    def climb(
        self,
        scoring: Scoring,
        looseness: float = TRIAL_LOOSENESS,
        budget: float = TRIAL_EVALUATIONS,
        *,
        keep_weights: bool = False,
        shrink: bool = False,
    ) -> bool:
        """Whether it converged, to ``looseness`` times the final tolerance."""

        def after_round() -> None:
            self.record(scoring)
            self._on_progress(self.state)

        # A gain of ε nats is a move of √(2ε) standard errors, shared among all parameters.
        data, share = scoring.objective.data, scoring.objective.solver.share
        tolerance = looseness * max(5e-4, 1e-6 * share * int(data.observed.sum()))
        if scoring.smoothing.terms:  # A costly pass has to gain more, up to the sampling noise of the likelihood.
            tolerance = max(tolerance, share * min(5e-10 * len(data.x) ** 2, scoring.objective.size / 2))
        try:
            return scoring.run(tolerance, budget, after_round, keep_weights, shrink)
        finally:
            self.record(scoring)

    def record(self, scoring: Scoring) -> None:
        objective, solver = scoring.objective, scoring.objective.solver
        self.state.model = objective.model
        scoring.smoothing.record(self.state)
        whole = solver.data is self.data and solver.share == 1 and not isinstance(solver, PatchSolver)
        known = whole and math.isfinite(scoring.value)
        self.state.log_likelihood = scoring.value + objective.wall(scoring.vector)[0] if known else None

    def _count(self, value: float) -> None:
        if self.state.evaluations >= self._limit:
            raise OutOfEvaluations
        self.state.evaluations += 1
        basis = "constant fields" if self.state.size is None else "basis " + " × ".join(map(str, self.state.size))
        self._bar.set_postfix_str(
            f"{basis}, log likelihood {value:,.1f}" if math.isfinite(value) else basis, refresh=False
        )
        self._bar.update()


def progress_bar(description: str, progress: bool | None) -> tqdm:
    """A bar on standard error: always, never or, for ``None``, if that is a terminal."""
    disable = None if progress is None else not progress
    return tqdm(desc=description, unit=" passes", leave=False, file=sys.stderr, disable=disable)
