"""The mode of the posterior, by Fisher scoring, and the one rule for when it is reached."""

import enum
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..solvers.base import Solver
from ..support import linalg
from .curvature import Curvature
from .evidence import ComponentScoring
from .joint_prior import JointPrior
from .objective import Objective
from .steps import Step, Stepper

# The mode is reached when the next step predicts fewer nats than this for each value, or is shorter than this many
# standard errors for each effective parameter, in root mean square. A nat in a thousand is 0.1% of an interval's width.
NATS_PER_VALUE, STANDARD_ERRORS = 1e-3, 0.1
_FEW_VALUES = 2_000  # Fewer are allowed less in proportion: their steps are cheap, and a plateau can hide much.

# Errors of kurtosis κ make the score (κ − 1)/2 times as variable as the information says, so outliers would pass
# for structure. The log likelihood is divided by that, as in quasi-likelihood. Beyond this limit, the kurtosis
# mostly shows structure that the fields have yet to find.
MOST_DISPERSION = 2.0

# A step that would have to shrink by more than this is damped instead. Where a field has next to no information, as
# the noise has below its floor, its coefficients would otherwise hold all the others still.
_MOST_SHRINKAGE = 10.0
_STALE_AFTER = 0.25  # The information is recomputed once a field has moved this far, in root mean square.
_STEPS_PER_ROUND = 5
_COMPONENT_SHARE = 0.1  # of what is negligible. A small amplitude has far more to gain than its next step predicts.
_LAST_SHARE = 0.1  # of the same: a last step that gains less is followed by no other

Evaluator = Callable[[Objective, Tensor], tuple[float, Tensor]]


def negligible_gain(num_values: float, relative_information: float = 1.0) -> float:
    return NATS_PER_VALUE * relative_information * num_values * min(1.0, num_values / _FEW_VALUES)


def negligible_for_levels(solver: Solver) -> float:
    """The time of a pass goes with its points, however many realizations they have."""
    data = solver.data
    return negligible_gain(solver.num_values * len(data.x) / data.num_values, data.relative_information)


class _Steps(enum.Enum):
    """How those of a round ended."""

    ARRIVED, UNDER_WAY, FAILED = range(3)


class OutOfEvaluations(Exception):
    """What an evaluator raises to end the optimisation."""

    def __init__(self, budget: int) -> None:
        super().__init__(f"it used all max_evaluations={budget}; raise that")


class Scoring:
    """Optimises in rounds: the information if it is stale, the components' hyperparameters, and then a few steps.

    Args:
        evaluate: Makes each evaluation of the likelihood. It may raise.

    Attributes:
        value, gradient: Of the log likelihood, at ``vector``.
        coverage: The share of the objective's data that these have seen.
        curvature: With the information times ``weight``.
        gain: The nats for each value that the steps have added to the log likelihood.
        tolerance: The gain in log likelihood that is negligible, if it is not to follow from the number of values.
        converged: Whether the last run ended at the mode.
        freedom: Each parameter's share of the effective number.
    """

    tolerance: float | None = None

    def __init__(self, objective: Objective, priors: JointPrior, evaluate: Evaluator, dispersion: float = 1.0) -> None:
        self.objective, self.parameters, self.priors, self.solver = (
            objective,
            objective.parameters,
            priors,
            objective.solver,
        )
        self._evaluator = evaluate
        self.vector = self._informed_at = self.parameters.get()
        self.value, self.gradient, self.dispersion = -math.inf, torch.zeros_like(self.vector), dispersion
        self.curvature, self.freedom = Curvature(*self.vector.new_empty(2, 0, 0)), torch.zeros_like(self.vector)
        self.information, self.coverage, self.gain, self.converged = self.curvature.information, 1.0, 0.0, False
        self._weighed = math.nan  # the weight that the curvature has
        self._stepper = Stepper(self.parameters)
        self._steps = _Steps.UNDER_WAY  # of the last round
        self._rounding = 0.0  # of the log likelihood, as far as it has shown
        # Several scales trade off along a curved ridge, where what old steps showed of the curvature soon misleads.
        self._is_curved = self.parameters.numbers.stop > self.parameters.numbers.start
        self._is_small = not self.parameters.has_fields  # Its information is then cheap.
        # Among many coordinates, a provisional mode can still be far from the final one.
        self._is_well_guided = not self.parameters.kernel.layout.is_rotated
        self._components = ComponentScoring(priors)

    @property
    def is_whole(self) -> bool:
        return self.objective.solver.share == 1

    @property
    def num_values(self) -> float:
        return self.objective.solver.num_values

    @property
    def weight(self) -> float:
        """Of the log likelihood, beside the log prior."""
        return self.coverage / self.dispersion

    @property
    def negligible(self) -> float:
        """In nats of the log posterior."""
        usual = negligible_gain(self.num_values, self.objective.data.relative_information)
        return max((usual if self.tolerance is None else self.tolerance) / self.dispersion, self._within_spread)

    @property
    def _within_spread(self) -> float:
        return STANDARD_ERRORS**2 / 2 * max(1.0, float(self.freedom.sum()))  # d standard errors are d²/2 nats.

    def inherit(self, earlier: "Scoring") -> None:
        """Start from what an optimisation of the same model has learnt, on a like likelihood of the same values."""
        self.information, self._informed_at, self._stepper = earlier.information, earlier._informed_at, earlier._stepper
        self.dispersion, self.freedom = earlier.dispersion, earlier.freedom
        self._components.is_free = earlier._components.is_free
        if self._is_well_guided:
            self._steps, self._components.stiffness = earlier._steps, earlier._components.stiffness

    def hold_components(self) -> None:
        """From now on, their amplitudes and length scales stay."""
        self._components.is_free = False

    def restart(self, priors: JointPrior) -> None:
        """Under other priors, from the parameters that the model has now."""
        self.priors = self._components.priors = priors
        if not torch.allclose(vector := self.parameters.get(), self.vector, 1e-12, 1e-12):
            self.vector, self.value = vector, -math.inf

    def run(self, after_round: Callable[[], bool] = bool, slack: float = 1.0) -> None:
        """Until the mode is reached, no step can be found, or ``after_round`` returns true.

        However it ends, the model is left at the best parameters so far.

        Args:
            slack: A factor of what is negligible.
        """
        self.converged, failures = False, 0
        try:
            while failures < 2:
                if self.value == -math.inf:
                    self.value, self.gradient = self._evaluate(self.vector)
                if self.value == -math.inf:
                    raise FloatingPointError("The covariance is not positive definite at the starting values.")
                if not len(self.information) or failures or (self._is_stale() and not self._can_wait(slack)):
                    self._inform()
                else:
                    self._weigh()
                negligible, before = slack * self.negligible, self.vector
                gradient = self.gradient * self.weight
                for_components = max(_COMPONENT_SHARE * negligible, slack * self._within_spread)
                rescaled = self._components.improve(self.vector, gradient, self.curvature, for_components)
                if rescaled:
                    self.freedom = self.curvature.freedom()
                self._steps = self._take_steps(negligible)
                failures = failures + 1 if self._steps is _Steps.FAILED else 0
                self.parameters.set(self.vector)
                self.converged = self.vector is before and not (rescaled or failures)
                if self.converged and self._components.wake(self.vector, gradient, self.curvature, for_components):
                    self.converged, self.freedom = False, self.curvature.freedom()
                    failures = int(self._take_steps(for_components) is _Steps.FAILED)
                    self.parameters.set(self.vector)
                if self.converged or after_round() or not self._prepare_next_round(self.vector - before, slack):
                    break
        finally:
            self.parameters.set(self.vector)

    def _can_wait(self, slack: float) -> bool:
        """New information would mostly confirm a mode, which can be left to the optimisation that follows."""
        is_provisional = slack > 1 and self.is_whole and not self._is_small
        return self._steps is _Steps.ARRIVED and is_provisional and self._is_well_guided

    def _prepare_next_round(self, move: Tensor, slack: float) -> bool:
        """After one that made this move. False if there is to be none."""
        return True

    def take_last_steps(self, most: int) -> None:
        """At the mode, for one evaluation each, while they gain. What the data say little about moves most in them."""
        try:
            for _ in range(most):
                slope, before = self._slope(), self.value
                step = self._next_step(slope, self._within_spread)
                if step.predicted_improvement <= max(self._within_spread, 4 * self._rounding):
                    break
                is_taken = self._search(step.move, slope, num_trials=1)
                if is_taken and (self.value - before) * self.weight < _LAST_SHARE * self.negligible:
                    break
        finally:
            self.parameters.set(self.vector)

    def _slope(self) -> Tensor:
        return self.gradient * self.weight + self.priors(self.vector)[1]

    def predicted_improvement(self) -> float:
        """The nats to the mode, by the quadratic model."""
        return float(linalg.solve_lower(self.curvature.factor, self._slope()[:, None]).square().sum()) / 2

    def are_opposed(self, first: Tensor, second: Tensor) -> bool:
        """Whether two moves of all the model's parameters are, in the metric of the information."""
        return bool(self.parameters.from_whole(first) @ self.information @ self.parameters.from_whole(second) < 0)

    def complexity(self) -> float:
        """The nats by which the Laplace approximation of the evidence falls short of the weighted log likelihood."""
        curvature = (
            self.curvature
            if self.coverage == 1
            else Curvature(self.information / self.dispersion, self.curvature.prior)
        )
        occam = curvature.log_determinant() - float(linalg.log_determinant(linalg.cholesky(curvature.prior, 0.0)))
        return occam / 2 - self.priors(self.vector)[0]

    def freedom_of_fields(self, of_all_data: bool = False) -> dict[str, float]:
        """By name. With ``of_all_data``, what it would be had those been seen."""
        freedom = self.freedom
        if of_all_data and self.coverage < 1:
            freedom = Curvature(self.information / self.dispersion, self.curvature.prior).freedom()
        return {field.name: float(freedom[field.span].sum()) for field in self.parameters.fields if field.size > 1}

    def _inform(self) -> None:
        if self._is_curved and self._drift() > _STALE_AFTER:
            self._stepper.history.clear()
        if self.priors.components:
            self.objective.expect_freedom(float(self.freedom.sum()))
            self.dispersion = min(max(1.0, (self.objective.kurtosis() - 1) / 2), MOST_DISPERSION)
        self.information, self._informed_at, self._weighed = self._find_information(), self.vector, math.nan
        self._weigh()

    def _find_information(self) -> Tensor:
        return self.objective.information()

    def _weigh(self) -> None:
        if self._weighed == self.weight:
            return self.curvature.set_prior(self.priors.precision(self.vector))
        self.curvature = Curvature(self.information * self.weight, self.priors.precision(self.vector))
        self.freedom, self._weighed = self.curvature.freedom(), self.weight

    def _is_stale(self) -> bool:
        return self._drift() > _STALE_AFTER

    def _drift(self) -> float:
        moved, parameters = self.parameters.to_whole(self.vector - self._informed_at), self.parameters.whole
        spans = [*(field.span for field in parameters.fields), parameters.shapes, parameters.numbers, parameters.others]
        return max(float(moved[span].square().mean().nan_to_num().sqrt()) for span in spans)

    def _take_steps(self, negligible: float) -> _Steps:
        enough = None
        for _ in range(self._num_steps):
            slope = self._slope()
            step = self._next_step(slope, enough or negligible)
            enough = enough or self._enough(step.predicted_improvement, negligible)
            if step.predicted_improvement < max(enough, 4 * self._rounding):
                return _Steps.ARRIVED
            if not self._search(step.move, slope):
                self._stepper.history.clear()
                return _Steps.FAILED
            if self._is_curved and self._is_small and self._drift() > _STALE_AFTER:
                break
        return _Steps.UNDER_WAY

    def _next_step(self, slope: Tensor, enough: float) -> Step:
        # A few conditionals can all but miss a direction, as that across boreholes, and it would take the whole step.
        most_shrinkage = _MOST_SHRINKAGE if self.priors.components else 1.0 if self.objective.is_sketched else math.inf
        return self._stepper.next(slope, self.curvature, self.weight, enough, most_shrinkage)

    @property
    def _num_steps(self) -> int:
        return _STEPS_PER_ROUND

    def _enough(self, first_improvement: float, negligible: float) -> float:
        return negligible

    def _evaluate(self, vector: Tensor) -> tuple[float, Tensor]:
        return self._evaluator(self.objective, vector)

    def _search(self, step: Tensor, slope: Tensor, num_trials: int = 10) -> bool:
        """Backtrack until the posterior density rises, and move there."""
        log_prior = self.priors(self.vector)[0]
        for _ in range(num_trials):
            value, gradient = self._evaluate(vector := self.vector + step)
            rise = (value - self.value) * self.weight + self.priors(vector)[0] - log_prior
            if rise >= 1e-4 * (expected := float(slope @ step)):
                self._stepper.history.append((step, self.gradient - gradient))
                self.gain += (value - self.value) * self.coverage / self.num_values
                self.vector, self.value, self.gradient = vector, value, gradient
                return True
            step = step * min(0.5, max(0.1, expected / (2 * (expected - rise))))
        if math.isfinite(rise) and num_trials > 1:  # After so short a step, what it changed is the rounding error.
            self._rounding = abs(rise)
        elif math.isfinite(rise):  # It overshot, and so shows a curvature that the information lacks.
            self._stepper.history.append((vector - self.vector, self.gradient - gradient))
        return False
