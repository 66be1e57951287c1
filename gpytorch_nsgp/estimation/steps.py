"""The next step of an optimisation: Fisher scoring's, with L-BFGS corrections for what the information misses."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.parameters import Parameters
from ..support import linalg
from .curvature import Curvature

_LONGEST_STEP = 2.0  # in any parameter of the covariance
_HISTORY, _LONG_HISTORY = 20, 100  # steps. Among many coordinates, near neighbours miss much of the information.


class Step(NamedTuple):
    move: Tensor
    predicted_improvement: float  # in nats


class Stepper:
    """It remembers what earlier steps showed of the curvature.

    Attributes:
        history: Steps, and the changes they made to the likelihood's gradient. These outlive a change of the prior.
    """

    def __init__(self, parameters: Parameters) -> None:
        length = _LONG_HISTORY if parameters.kernel.layout.is_rotated else _HISTORY
        self.history: deque[tuple[Tensor, Tensor]] = deque(maxlen=length)
        self._parameters = parameters
        self._damping = 1.0  # of the last step that needed any

    def next(self, slope: Tensor, curvature: Curvature, weight: float, enough: float, most_shrinkage: float) -> Step:
        """Along a ridge, as where the noise vanishes, the mode seems ever far. So a step predicts only its own gain.

        Args:
            weight: Of the log likelihood in the slope and the curvature.
            enough: A predicted improvement that would end the run. Shrinking the step is not to bring it below that.
            most_shrinkage: A step that would have to shrink by more is damped instead.
        """
        direction = self._direction(slope, curvature, weight)
        length, improvement = max(1.0, self._length(direction)), float(slope @ direction) / 2
        shrunk = Step(direction / length, improvement * (2 - 1 / length) / length)
        if length == 1 or improvement < enough or (length < most_shrinkage and shrunk.predicted_improvement > enough):
            return shrunk
        return self._damped(slope, curvature, weight)

    def _direction(self, slope: Tensor, curvature: Curvature, weight: float) -> Tensor:
        """The two-loop recursion of L-BFGS, starting from the posterior covariance."""
        pairs = []
        if self.history:
            steps, changes = map(torch.stack, zip(*self.history, strict=True))
            changes = changes * weight + steps @ curvature.prior
            pairs = [(step, change) for step, change in zip(steps, changes, strict=True) if step @ change > 0]
        shares = []
        for step, change in reversed(pairs):
            shares.append(step @ slope / (step @ change))
            slope = slope - shares[-1] * change
        direction = linalg.solve_upper(curvature.factor, linalg.solve_lower(curvature.factor, slope[:, None]))[:, 0]
        for (step, change), share in zip(pairs, reversed(shares), strict=True):
            direction = direction + step * (share - change @ direction / (step @ change))
        return direction

    def _length(self, direction: Tensor) -> float:
        """In longest steps."""
        return (
            float(self._parameters.to_whole(direction)[: self._parameters.whole.mean.start].abs().max()) / _LONGEST_STEP
        )

    def _damped(self, slope: Tensor, curvature: Curvature, weight: float) -> Step:
        """Levenberg's: with about the least ridge that makes it short enough."""
        ridge = torch.zeros_like(slope)
        ridge[: self._parameters.mean.start] = 1
        self._damping /= 16
        while True:
            self._damping *= 4
            damped = Curvature(curvature.information, curvature.prior + self._damping * ridge.diag())
            if not self._length(move := self._direction(slope, damped, weight)) > 1:
                return Step(move, float(slope @ move + self._damping * ridge @ move.square()) / 2)
