"""Scoring on fresh samples of patches, so that a step costs the same however large the data are."""

import math
from collections import deque
from collections.abc import Callable

from torch import Tensor

from .joint_prior import JointPrior
from .objective import Objective
from .scoring import Evaluator, Scoring

_ENOUGH = 0.1  # A round ends when it has only this share of its first promise left. The rest is the sample's noise.


class AveragedScoring(Scoring):
    """Each round climbs the average of a fresh sample's log likelihood and of those of the rounds before it.

    An earlier sample is remembered as a quadratic, by its gradient and the information, so it is not evaluated again.
    The older half is forgotten, since it was seen far from the mode. The samples are disjoint, so the average's noise
    vanishes as they come to cover the data. Values and gradients are scaled to all the data.

    Args:
        objective_of: Makes the objective of a sample, from its number.
    """

    def __init__(
        self,
        objective_of: Callable[[int], Objective],
        num_samples: int,
        priors_of: Callable[[Objective], JointPrior],
        evaluate: Evaluator,
    ) -> None:
        objective = objective_of(0)
        super().__init__(objective, priors_of(objective), evaluate)
        self._objective_of, self._num_samples, self._num_drawn, self._num_settled = objective_of, num_samples, 1, 0
        self._earlier: deque[tuple[Tensor, Tensor]] = deque()  # where each was left, and its gradient there
        self.coverage = 1 / num_samples

    @property
    def negligible(self) -> float:
        """A fresh sample moves the average by a share of its noise, which is how the noise that remains shows."""
        return super().negligible / max(1.0, (len(self._earlier) + 1) * (1 - self.coverage))

    def _enough(self, first_promise: float, negligible: float) -> float:
        return max(negligible, _ENOUGH * first_promise)

    def _prepare_next_round(self, is_settled: bool) -> bool:
        count = len(self._earlier) + 1
        own = count * self.gradient - self._remembered(self.vector)[1]
        self._earlier.append((self.vector, own))
        self._num_settled = self._num_settled + 1 if is_settled else self._num_settled // 2
        while len(self._earlier) > min(math.ceil(self._num_settled / 2), self._num_samples - 1):
            self._earlier.popleft()
        self.coverage = (len(self._earlier) + 1) / self._num_samples
        self.objective = self._objective_of(self._num_drawn % self._num_samples)
        self._num_drawn += 1
        self._forget_value()
        return self._num_drawn <= 3 * self._num_samples  # By then, steps on all the data do as well.

    def _remembered(self, vector: Tensor) -> tuple[float, Tensor]:
        """The sum of the earlier samples' quadratics, up to a constant, and its gradient."""
        if not self._earlier:
            return 0.0, 0 * vector
        places, gradients = (sum(column) for column in zip(*self._earlier, strict=True))
        move = vector - places / len(self._earlier)
        pull = len(self._earlier) * (self.information @ move)
        return float(move @ (gradients - pull / 2)), gradients - pull

    def _evaluate(self, vector: Tensor) -> tuple[float, Tensor]:
        (value, gradient), (earlier, of_earlier) = super()._evaluate(vector), self._remembered(vector)
        share, count = self.objective.solver.share, len(self._earlier) + 1
        return (value / share + earlier) / count, (gradient / share + of_earlier) / count

    def _find_information(self) -> Tensor:
        return super()._find_information() / self.objective.solver.share

    def _inform(self) -> None:
        """The remembered quadratics change with it."""
        before, count = self._remembered(self.vector), len(self._earlier) + 1
        super()._inform()
        after = self._remembered(self.vector)
        self.value += (after[0] - before[0]) / count
        self.gradient = self.gradient + (after[1] - before[1]) / count

    @property
    def num_values(self) -> float:
        return self.coverage * self.objective.data.num_values
