"""Scoring on fresh samples of patches, so that a step costs the same however large the data are."""

import math
from collections import deque

from torch import Tensor

from ..model.model import Model
from ..model.parameters import Parameters
from ..solvers.base import Solver
from .joint_prior import JointPrior
from .objective import Objective
from .scoring import Evaluator, Scoring

# A round ends when it has only this share of its first predicted improvement left. The rest is the sample's noise.
_ENOUGH = 0.1
_KEPT = 0.8  # of the samples since the mode came near
_PROVISIONAL_SAMPLES = 3  # in the average of an optimisation that another will follow
_MOST_ROUNDS = 8  # for each sample that the average is to have


class AveragedScoring(Scoring):
    """Each round maximises the average of a fresh sample's log likelihood and of those of the rounds before it.

    An earlier sample is remembered as a quadratic, by its gradient and the information, so it is not evaluated again.
    The oldest are forgotten, since they were seen far from the mode. The samples are disjoint, so the noise
    vanishes as they come to cover the data. Values and gradients are scaled to all the data.
    """

    def __init__(
        self,
        model: Model,
        solver: Solver,
        parameters: Parameters,
        num_samples: int,
        seed: int,
        priors: JointPrior,
        evaluate: Evaluator,
    ) -> None:
        self._objective_of = lambda number: Objective(model, solver.sample(number, num_samples, seed), parameters)
        super().__init__(self._objective_of(0), priors, evaluate)
        self.solver, self._num_samples, self._num_drawn, self._num_near = solver, num_samples, 1, 0
        self._earlier: deque[tuple[Tensor, Tensor]] = deque()  # where each was left, and its gradient there
        self.coverage = self._informed_coverage = 1 / num_samples

    @property
    def negligible(self) -> float:
        """A fresh sample moves the average by a share of its noise, which is how the noise that remains shows."""
        return super().negligible / max(1.0, (len(self._earlier) + 1) * (1 - self.coverage))

    def _enough(self, first_improvement: float, negligible: float) -> float:
        return max(negligible, _ENOUGH * first_improvement)

    @property
    def _num_steps(self) -> int:
        """The more samples there are, the less a fresh one moves the mode."""
        return math.ceil(super()._num_steps / (len(self._earlier) + 1) ** 1.5)

    def _prepare_next_round(self, move: Tensor, slack: float) -> bool:
        of_last = (len(self._earlier) + 1) * self.gradient - self._remembered(self.vector)[1]
        self.objective = self._objective_of(self._num_drawn % self._num_samples)
        self._num_drawn += 1
        value, gradient = self._of_sample(self.vector)
        if value == -math.inf:
            raise FloatingPointError("The covariance is not positive definite on a fresh sample of the data.")
        # While a fresh sample would carry the last move further, the mode is far, and noise is not yet what matters.
        is_far = len(self._earlier) < 2 and (gradient * self.weight + self.priors(self.vector)[1]) @ move > 0
        self._num_near += not is_far
        self._earlier.append((self.vector, of_last))
        while len(self._earlier) > min(math.ceil(_KEPT * self._num_near), self._num_samples - 1):
            self._earlier.popleft()
        self.coverage = (len(self._earlier) + 1) / self._num_samples
        self.value, self.gradient = self._averaged(self.vector, value, gradient)
        enough = self._num_samples if slack == 1 else min(self._num_samples, _PROVISIONAL_SAMPLES)
        return self._num_near * _KEPT < enough and self._num_drawn < _MOST_ROUNDS * enough

    def _remembered(self, vector: Tensor) -> tuple[float, Tensor]:
        """The sum of the earlier samples' quadratics, up to a constant, and its gradient."""
        if not self._earlier:
            return 0.0, 0 * vector
        places, gradients = (sum(column) for column in zip(*self._earlier, strict=True))
        move = vector - places / len(self._earlier)
        pull = len(self._earlier) * (self.information @ move)
        return float(move @ (gradients - pull / 2)), gradients - pull

    def _of_sample(self, vector: Tensor) -> tuple[float, Tensor]:
        value, gradient = super()._evaluate(vector)
        return value * self._num_samples, gradient * self._num_samples

    def _averaged(self, vector: Tensor, value: float, gradient: Tensor) -> tuple[float, Tensor]:
        (earlier, of_earlier), count = self._remembered(vector), len(self._earlier) + 1
        return (value + earlier) / count, (gradient + of_earlier) / count

    def _evaluate(self, vector: Tensor) -> tuple[float, Tensor]:
        return self._averaged(vector, *self._of_sample(vector))

    def _find_information(self) -> Tensor:
        return super()._find_information() * self._num_samples

    def _is_stale(self) -> bool:
        """Noise moves the fields too, so near the mode the information waits until the average has doubled."""
        return super()._is_stale() and (not self._earlier or self.coverage >= 2 * self._informed_coverage)

    def _inform(self) -> None:
        """The remembered quadratics change with it."""
        before, count = self._remembered(self.vector), len(self._earlier) + 1
        super()._inform()
        after, self._informed_coverage = self._remembered(self.vector), self.coverage
        self.value += (after[0] - before[0]) / count
        self.gradient = self.gradient + (after[1] - before[1]) / count

    @property
    def num_values(self) -> float:
        return self.coverage * self.solver.num_values
