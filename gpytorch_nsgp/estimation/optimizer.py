"""Takes any model to its mode, within a budget of evaluations. ``fit`` and ``fit_mll`` both end in it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from .. import planner
from ..model.model import Model
from ..model.parameters import Subspace
from ..solvers.base import Solver
from .averaging import AveragedScoring
from .informed import informed_parameters, is_outgrown
from .joint_prior import JointPrior
from .journal import Journal
from .objective import Objective
from .problem import Problem
from .progress import Progress
from .scoring import OutOfEvaluations, Scoring, negligible_for_levels

_STATIONARY = 0.1  # of the usual tolerance: that fit's steps are cheap, and all later priors lean on it
_LAST_STEPS = 3  # for large data, whose patches have shown few of the conditionals that reach far
_MOST_TURNS = 30
NO_STEP = "no step raises the posterior density; try a rougher correlation"


class Fit(NamedTuple):
    """A model near its mode.

    Attributes:
        trouble: Why it is not known to be there.
    """

    problem: Problem
    model: Model
    scoring: Scoring
    trouble: str | None = None


class Optimizer:
    """It retraces a ``journal`` without repeating its evaluations.

    Args:
        on_round: Called after each round of steps that is not retraced.

    Attributes:
        latest: Where the latest optimisation of a whole model stands.
    """

    def __init__(
        self,
        max_evaluations: int,
        progress: Progress,
        journal: Sequence[Tensor] = (),
        on_round: Callable[[], None] = lambda: None,
    ) -> None:
        self.progress, self.journal, self._on_round = progress, Journal(journal), on_round
        self.evaluations, self._budget, self._limit = 0, max_evaluations, len(journal) + max_evaluations
        self.latest: Fit | None = None

    def find_mode(self, problem: Problem, model: Model, earlier: Fit | None = None) -> Fit:
        """On all the data, under the final solver.

        Args:
            earlier: A fit of the same model, to go on from.
        """
        final = problem.final(model)
        if earlier is not None and (not earlier.scoring.is_whole or _leads_cheaply(problem, final, model)):
            self._run(earlier, 1.0)
        fit = self.settle(final, model, earlier, is_due=True)
        if not fit.scoring.converged:
            return fit._replace(trouble=NO_STEP)
        fit.scoring.take_last_steps(1 if problem.windows is None else _LAST_STEPS)
        return fit

    def settle(self, problem: Problem, model: Model, earlier: Fit | None = None, is_due: bool = False) -> Fit:
        """Optimise by turns with what the problem holds fixed, until that stays.

        Args:
            is_due: Optimise once, even if the problem stays as it was for the ``earlier`` fit.
        """
        parameters, moves = model.as_vector(), list[Tensor]()
        for turn in range(_MOST_TURNS):
            problem, has_moved = problem.following(model)
            if earlier is not None and not (has_moved or (is_due and not turn)):
                self.latest = earlier._replace(problem=problem)
                return self.latest
            if earlier is not None and turn > 1 and earlier.scoring.are_opposed(moves[-1], moves[-2]):
                # EP sites give the slope of the evidence but not its curvature, so whole turns can swing for ever.
                parameters.set(parameters.get() - moves[-1] / 2)
                problem = problem.following(model)[0]
            before = parameters.get()
            earlier = self._maximize(
                problem, model, earlier, 1 if problem.is_final else self._num_samples(problem, model)
            )
            moves.append(parameters.get() - before)
        assert earlier is not None
        trouble = f"the covariance and what is fitted by turns with it still changed after {_MOST_TURNS} turns"
        return earlier._replace(trouble=f"{trouble}; try stationary=True")

    def approach(self, problem: Problem, model: Model, abandon: Callable[[Fit], bool] = lambda _: False) -> Fit:
        """Take the model near its mode under the problem as it is, unless a round's result is abandoned."""
        return self._maximize(problem, model, None, self._num_samples(problem, model), abandon)

    def fit_levels(
        self,
        problem: Problem,
        model: Model,
        solver: Solver,
        held: Callable[[], list[Tensor]],
        dispersion: float = 1.0,
        tolerance: float | None = None,
        abandon: Callable[[Fit], bool] = lambda _: False,
    ) -> Fit:
        """With the shapes of the fields held, which makes it quick."""
        levels = Subspace.of_levels(model.as_vector())
        scoring = Scoring(Objective(model, solver, levels), JointPrior(model, levels, held), self.evaluate, dispersion)
        fit = Fit(problem, model, scoring)
        scoring.tolerance = tolerance
        scoring.run(lambda: abandon(fit))
        return fit

    @staticmethod
    def _num_samples(problem: Problem, model: Model) -> int:
        solver = problem.solver
        return 1 if solver.has_inducing_points else planner.num_samples(solver.num_targets, model.as_vector().size)

    def _maximize(
        self,
        problem: Problem,
        model: Model,
        earlier: Fit | None,
        num_samples: int,
        abandon: Callable[[Fit], bool] = lambda _: False,
    ) -> Fit:
        last = earlier and earlier.scoring
        while True:
            self.latest = fit = Fit(problem, model, last := self._scoring(problem, model, last, num_samples))
            self._run(fit, problem.slack, lambda fit: abandon(fit) or _needs_more_axes(fit.scoring))
            model.freedom = last.freedom_of_fields(of_all_data=True)
            if not _needs_more_axes(last) or abandon(fit):
                return fit

    def _scoring(self, problem: Problem, model: Model, last: Scoring | None, num_samples: int) -> Scoring:
        """With what it can keep of the last."""
        solver, last = problem.solver, None if last is None or _needs_more_axes(last) else last
        if last is not None:
            parameters = last.parameters
        else:  # An average over samples would have to begin anew whenever a field needs more axes.
            parameters = informed_parameters(model) if num_samples == 1 else model.as_vector()
        priors = JointPrior(model, parameters, model.held)
        if last is not None and last.solver is solver and last.is_whole == (num_samples == 1):
            last.restart(priors)
            return last
        if num_samples > 1:
            seed = problem.options.seed
            scoring: Scoring = AveragedScoring(model, solver, parameters, num_samples, seed, priors, self.evaluate)
        else:
            scoring = Scoring(Objective(model, solver, parameters), priors, self.evaluate)
            if model.basis_size is None and not problem.is_final:
                scoring.tolerance = _STATIONARY * negligible_for_levels(solver)
        if last is not None and last.solver.total == solver.total:
            scoring.inherit(last)
        if problem.is_final and problem.has_weak_data and solver.has_inducing_points:
            scoring.hold_components()  # The information sees near neighbours alone, so they would grow without end.
        return scoring

    def _run(self, fit: Fit, slack: float, abandon: Callable[[Fit], bool] = lambda _: False) -> None:
        scoring, gain = fit.scoring, fit.scoring.gain

        def after_round() -> bool:
            nonlocal gain
            self.progress.advance(scoring.gain - gain, scoring.predicted_improvement() / (slack * scoring.negligible))
            gain = scoring.gain
            if not self.journal.is_retracing:
                self._on_round()
            return abandon(fit)

        scoring.run(after_round, slack)

    def evaluate(self, objective: Objective, vector: Tensor) -> tuple[float, Tensor]:
        if self.evaluations >= self._limit:
            raise OutOfEvaluations(self._budget)
        self.evaluations += 1
        self.progress.describe(max(each.field.coefficients.shape[-1] for each in objective.parameters.fields))
        objective.parameters.set(vector)
        return self.journal.evaluate(objective, vector)


def _leads_cheaply(quick: Problem, final: Problem, model: Model) -> bool:
    """Whether to go as far as Vecchia's likelihood leads, before the exact one.

    Among many coordinates it leads elsewhere, and low-rank terms take dense algebra under both.
    """
    is_guide = quick.solver.is_sparse and not (model.covar_module.layout.is_rotated or model.low_rank_terms)
    return (
        is_guide and not final.solver.is_sparse and planner.passes_outweigh_rounds(final.data, model.as_vector().size)
    )


def _needs_more_axes(scoring: Scoring) -> bool:
    return is_outgrown(scoring.parameters, scoring.freedom_of_fields())
