"""The optimisations of one fit: their budget of evaluations, their progress, and the best model so far."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..inference.solvers import Solver, VecchiaSolver
from ..model.gp import Model
from ..model.parameters import Parameters
from ..priors.factors import PriorFactor
from .averaging import AveragedScoring
from .estimate import Estimate
from .joint_prior import JointPrior
from .journal import Journal
from .objective import ModelObjective, Objective
from .problem import Problem
from .progress import Progress
from .scoring import OutOfEvaluations, Scoring, negligible_gain

_PROVISIONAL = 4.0  # An optimisation that another will follow may leave so many times more to gain.
_STATIONARY = 0.1  # of what is negligible otherwise
_LAST_STEPS = 3  # for large data, whose patches have shown few of the conditionals that reach far
_MOST_TRENDS = 3  # for one optimisation. The trend and the covariance settle by turns.


class Optimizer:
    """It retraces the journal of ``start`` without repeating its evaluations.

    Args:
        on_progress: Called with :attr:`best` after each round of steps.
    """

    def __init__(
        self, start: Estimate, max_evaluations: int, progress: Progress, on_progress: Callable[[Estimate], None] | None
    ) -> None:
        self._best, self.progress, self._on_progress = start, progress, on_progress
        self._journal, self._evaluations, self._limit = Journal(start.journal), 0, len(start.journal) + max_evaluations
        self._last: tuple[Model, Scoring] | None = None

    @property
    def best(self) -> Estimate:
        """Where the latest optimisation stands."""
        return replace(self._best, evaluations=self._evaluations, journal=tuple(self._journal.entries))

    def approach(
        self, problem: Problem, model: Model, solver: Solver, abandon: Callable[[Scoring], bool] = lambda _: False
    ) -> Scoring:
        """Take the model near its mode, on patches if the data are large, unless a round's result is abandoned."""
        num_samples = problem.num_samples(solver, Parameters.of(model).size)
        if problem.trend is not None:
            problem.trend.update(model)
        if num_samples > 1:
            assert isinstance(solver, VecchiaSolver)

            def objective_of(number: int) -> Objective:
                return ModelObjective(model, solver.sample(number, num_samples, problem.options.seed))

            priors_of = functools.partial(_priors, problem, model)
            scoring: Scoring = AveragedScoring(objective_of, num_samples, priors_of, self.evaluate)
        else:
            objective = ModelObjective(model, solver)
            scoring = Scoring(objective, _priors(problem, model, objective), self.evaluate)
            if model.basis_size is None:  # Its steps are cheap, and all later priors lean on it.
                scoring.allowance = _STATIONARY * negligible_gain(solver.num_values, solver.data.relative_information)
        if (earlier := self._latest(problem, model)) is not None:
            scoring.inherit(earlier)
        self._last = model, scoring
        self._run(problem, model, scoring, _PROVISIONAL, abandon)
        return scoring

    def finish(self, problem: Problem, model: Model, solver: Solver) -> Scoring:
        """Take the model to its mode under the whole of this likelihood."""
        earlier = self._latest(problem, model)
        if earlier is None and problem.num_samples(problem.quick, Parameters.of(model).size) > 1:
            earlier = self.approach(problem, model, problem.quick)
        if earlier is not None and not earlier.is_whole:
            self._run(problem, model, earlier, 1.0)
        if earlier is not None and earlier.objective.solver is solver:
            scoring = earlier
            scoring.restart(_priors(problem, model, scoring.objective))
        else:
            objective = ModelObjective(model, solver)
            scoring = Scoring(objective, _priors(problem, model, objective), self.evaluate)
            if earlier is not None:
                scoring.inherit(earlier)
            if problem.has_weak_data and solver is not problem.quick:
                scoring.hold_components()  # The information sees near neighbours alone, so they would grow without end.
        self._last = model, scoring
        self._run(problem, model, scoring, 1.0)
        if scoring.converged:
            scoring.take_last_steps(1 if problem.windows is None else _LAST_STEPS)
            self._record(problem, model, scoring)
        return scoring

    def _latest(self, problem: Problem, model: Model) -> Scoring | None:
        """The latest optimisation, if it was of this model and as many values."""
        if self._last is None or self._last[0] is not model:
            return None
        return self._last[1] if self._last[1].objective.data.num_values == problem.data.num_values else None

    def _run(
        self,
        problem: Problem,
        model: Model,
        scoring: Scoring,
        slack: float,
        abandon: Callable[[Scoring], bool] = lambda _: False,
    ) -> None:
        gain, trend, has_strayed = scoring.gain, problem.trend, False

        def after_round() -> bool:
            nonlocal gain, has_strayed
            self._record(problem, model, scoring)
            self.progress.advance(scoring.gain - gain, scoring.predicted_improvement() / (slack * scoring.negligible))
            gain = scoring.gain
            if self._on_progress is not None and not self._journal.is_retracing:
                self._on_progress(self.best)
            has_strayed = trend is not None and trend.has_strayed(model)
            return has_strayed or abandon(scoring)

        try:
            for turn in range(1, _MOST_TRENDS + 1):
                has_strayed = False
                scoring.run(after_round, slack)
                if turn == _MOST_TRENDS or not ((scoring.converged or has_strayed) and trend and trend.update(model)):
                    break
                scoring.restart(_priors(problem, model, scoring.objective))
        finally:
            self._record(problem, model, scoring)

    def _record(self, problem: Problem, model: Model, scoring: Scoring) -> None:
        is_known = scoring.is_whole and math.isfinite(scoring.value)
        varying = [term for term in scoring.parameters.terms if term.size > 1]
        self._best = replace(
            self._best,
            model=model,
            mean_field=problem.mean_field,
            ep_sites=problem.ep_sites,
            log_likelihood=scoring.value + problem.log_jacobian if is_known else None,
            dispersion=scoring.dispersion,
            degrees_of_freedom={term.name: float(scoring.freedom[term.span].sum()) for term in varying},
        )

    def evaluate(self, objective: Objective, vector: Tensor) -> tuple[float, Tensor]:
        """For any :class:`Scoring` that is to count towards the budget."""
        if self._evaluations >= self._limit:
            raise OutOfEvaluations
        self._evaluations += 1
        self.progress.describe(max(term.size for term in objective.parameters.terms))
        objective.parameters.set(vector)
        return self._journal.evaluate(objective, vector)


def _priors(problem: Problem, model: Model, objective: Objective) -> JointPrior:
    def prior_factors() -> list[PriorFactor]:
        trend = problem.trend
        return model.prior_factors() + model.restraints() + ([trend.holding(model)] if trend and trend.is_held else [])

    return JointPrior(objective.parameters, prior_factors)
