"""The climbs of one fit: their budget of evaluations, their progress, and the best model so far."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor
from tqdm import tqdm

from ..inference.solvers import Solver
from ..model.gp import Model
from .estimate import Estimate
from .joint_prior import JointPrior
from .journal import Journal
from .objective import ModelObjective, Objective
from .problem import Problem
from .scoring import OutOfEvaluations, Scoring


def progress_bar(description: str, progress: bool | None) -> tqdm:
    """A bar on standard error: always, never or, for ``None``, if that is a terminal."""
    disable = None if progress is None else not progress
    return tqdm(desc=description, unit=" passes", leave=False, file=sys.stderr, disable=disable)


class Climber:
    """It retraces the journal of ``start`` without repeating its evaluations.

    Args:
        on_progress: Called with :attr:`best` after each round of steps.
    """

    def __init__(
        self, start: Estimate, max_evaluations: int, bar: tqdm, on_progress: Callable[[Estimate], None] | None
    ) -> None:
        self._best, self._bar, self._on_progress = start, bar, on_progress
        self._journal, self._evaluations, self._limit = Journal(start.journal), 0, len(start.journal) + max_evaluations
        self._last: tuple[Model, Solver, Scoring] | None = None

    @property
    def best(self) -> Estimate:
        """Where the latest climb stands."""
        return replace(self._best, evaluations=self._evaluations, journal=tuple(self._journal.entries))

    def climb(
        self,
        problem: Problem,
        model: Model,
        solver: Solver,
        tolerance: float,
        abandon: Callable[[Estimate], bool] = lambda _: False,
    ) -> Scoring:
        """Take the model to its mode under one of the problem's likelihoods, unless a round's result is abandoned."""
        if self._last is None or self._last[0] is not model or self._last[1] is not solver:
            objective = ModelObjective(model, solver)
            self._last = model, solver, Scoring(objective, JointPrior.of(model, objective.parameters), self.evaluate)
        scoring = self._last[2]  # A second climb on the same likelihood keeps the curvature of the first.

        def after_round() -> bool:
            self._record(problem, model, scoring)
            if self._on_progress is not None and not self._journal.is_retracing:
                self._on_progress(self.best)
            return abandon(self._best)

        try:
            scoring.run(tolerance, after_round)
        finally:
            self._record(problem, model, scoring)
        return scoring

    def _record(self, problem: Problem, model: Model, scoring: Scoring) -> None:
        is_whole = scoring.objective.solver.share == 1 and math.isfinite(scoring.value)
        varying = [term for term in scoring.parameters.terms if term.size > 1]
        self._best = replace(
            self._best,
            model=model,
            mean_field=problem.mean_field,
            log_likelihood=scoring.value + problem.log_jacobian if is_whole else None,
            dispersion=scoring.dispersion,
            degrees_of_freedom={term.name: float(scoring.freedom[term.span].sum()) for term in varying},
        )

    def evaluate(self, objective: Objective, vector: Tensor, value: float) -> tuple[float, Tensor]:
        """For any :class:`Scoring` that is to count towards the budget."""
        if self._evaluations >= self._limit:
            raise OutOfEvaluations
        self._evaluations += 1
        size = max(term.size for term in objective.parameters.terms)
        basis = "constant fields" if size == 1 else f"{size} basis functions"
        self._bar.set_postfix_str(f"{basis}, log likelihood {value:,.1f}" if math.isfinite(value) else basis, False)
        self._bar.update()
        objective.parameters.set(vector)
        return self._journal.evaluate(objective, vector)
