"""Penalised Fisher scoring, with L-BFGS corrections for what the information misses."""

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from .objective import Objective
from .smoothing import Smoothing

_DAMPING = 0.05  # Curvature added to the step's metric only, so it does not move the optimum.
_LEAST_CAUTION, _MOST_CAUTION = 0.3, 100.0
_LONGEST_STEP = 2.0  # in any parameter of the covariance; they are all logs or logits
_STALE_AFTER = 0.5  # The information is recomputed once a field has moved this far.
_STEPS_PER_ROUND = 5
_NEAR_MODE = 0.002  # nats still to gain, for each parameter


class Scoring:
    """Climbs the penalised log likelihood, updating the smoothing weights on the way.

    Args:
        count: Called before each evaluation of the likelihood, with the current value. It may raise.
    """

    def __init__(self, objective: Objective, smoothing: Smoothing, count: Callable[[float], None]) -> None:
        self.objective, self.smoothing, self._count = objective, smoothing, count
        # On large data the information costs several evaluations, and the corrections can do more.
        self._stale_after = _STALE_AFTER * (1 if len(objective.data.x) < 10_000 else 2.5)
        self.vector = objective.get()
        self.value, self.gradient = -math.inf, torch.zeros_like(self.vector)
        self.information: Tensor | None = None
        self._informed_at, self._evaluations = self.vector, 0
        self._caution = 0.0  # Levenberg's damping, which grows while steps gain less than they promise
        self._rises: deque[float] = deque(maxlen=_STEPS_PER_ROUND)
        # Steps and the changes they made to the likelihood's gradient. These outlive a change of weights.
        self._history: deque[tuple[Tensor, Tensor]] = deque(maxlen=20)

    def run(
        self, tolerance: float, budget: float, after_round: Callable[[], None], keep_weights: bool, shrink: bool
    ) -> bool:
        """True if steps no longer gain ``tolerance``; False if none can be found or ``budget`` evaluations are spent.

        However it ends, the model is left at the best parameters so far. With ``shrink``, automatic
        smoothing may give the fields their second penalty.
        """
        try:
            if self.value == -math.inf:
                self.value, self.gradient = self._evaluate(self.vector)
            if self.value == -math.inf:
                raise FloatingPointError("The covariance is not positive definite at the starting values.")
            return self._run(tolerance, self._evaluations + budget, after_round, keep_weights, shrink)
        finally:
            self.objective.set(self.vector)

    def penalized_value(self) -> float:
        return self.value - float(self.vector @ self.smoothing.matrix() @ self.vector) / 2

    def log_evidence(self) -> float:
        assert self.information is not None
        return self.smoothing.log_evidence(self.value, self.vector, self.information)

    def degrees_of_freedom(self) -> Tensor:
        """The effective number of parameters of each field that varies."""
        assert self.information is not None
        return 1 + self.smoothing.degrees_of_freedom(self.smoothing.factor(self.information)).sum(1)

    def _run(
        self, tolerance: float, limit: float, after_round: Callable[[], None], keep_weights: bool, shrink: bool
    ) -> bool:
        failures = updates = 0
        near_mode = False
        self._rises.clear()
        while failures < 2 and self._evaluations < limit:
            moved = (self.vector - self._informed_at)[: self.objective.num_covariance]
            if self.information is None or failures or self._distance(moved) > self._stale_after:
                self.objective.set(self.vector)
                self.information, self._informed_at = self.objective.information(), self.vector
                self._history.clear()
            settled = keep_weights or not (self.smoothing.automatic and self.smoothing.terms)
            # Away from the mode the update would smooth away structure that has yet to emerge.
            if near_mode and not settled:
                # Its tolerance widens, in case the weights circle because the information is approximate.
                slack = max(0.02, tolerance) * 1.3 ** max(0, updates - 6)
                before = self.smoothing.weights
                if shrink and not updates:
                    self.smoothing.consider_shrinkage(self.vector, self.gradient, self.information)
                self.smoothing.update(self.vector, self.gradient, self.information, slack)
                if not (settled := self.smoothing.weights is before):
                    self._rises.clear()
                updates += 1
            penalty, factor = self.smoothing.matrix(), self.smoothing.factor(self.information, self._damping())
            near = max(tolerance, _NEAR_MODE * len(self.vector))
            for taken in range(_STEPS_PER_ROUND + 1):
                slope = self.gradient - penalty @ self.vector
                direction = self._direction(slope, penalty, factor)
                gain = float(slope @ direction) / 2
                if len(self._rises) == _STEPS_PER_ROUND:  # In a curved valley the promise is never kept.
                    gain = min(gain, sum(self._rises) / _STEPS_PER_ROUND)
                near_mode = gain < near
                if gain < tolerance and settled:
                    return True
                if gain < tolerance or taken == _STEPS_PER_ROUND or (taken and near_mode and not settled):
                    break
                direction = self._restrained(direction, slope, penalty)
                failures = 0 if self._search(direction, slope, penalty) else failures + 1
                if failures:
                    self._history.clear()
                    break
            self.objective.set(self.vector)
            after_round()
        return False

    def _restrained(self, direction: Tensor, slope: Tensor, penalty: Tensor) -> Tensor:
        """Hold back the parameters that would move too far, so that the others can take their whole step."""
        assert self.information is not None
        damping = self._damping() + self._caution
        for attempt in range(5):
            if attempt or self._caution:
                direction = self._direction(slope, penalty, self.smoothing.factor(self.information, damping))
            excess = direction[: len(damping)].abs() / _LONGEST_STEP
            if excess.max() <= 1:
                break
            damping = damping * (1 + 2 * excess.square().where(excess > 0.5, 0.0))
        return direction

    def _damping(self) -> Tensor:
        """The information about a vanishing noise falls faster than its gradient, so Newton's step would explode."""
        damping = _DAMPING + self.objective.wall(self.vector)[2][: self.objective.num_covariance]
        scalars = slice(self.objective.terms[-1].span.stop, len(damping))
        damping[scalars] += self.gradient[scalars].abs() / 2
        return damping

    def _distance(self, moved: Tensor) -> float:
        """The largest root-mean-square change of any field or other parameter."""
        parts = [moved[term.span].square().mean().sqrt() * 2 for term in self.objective.terms]
        return float(max(*parts, moved[self.objective.terms[-1].span.stop :].abs().max() / 2))

    def _evaluate(self, vector: Tensor) -> tuple[float, Tensor]:
        self._count(self.value)
        self._evaluations += 1
        (value, gradient), (cost, push, _) = self.objective(vector), self.objective.wall(vector)
        return value - cost, gradient - push

    def _direction(self, slope: Tensor, penalty: Tensor, factor: Tensor) -> Tensor:
        """The two-loop recursion of L-BFGS, starting from the inverse of the penalised information."""
        pairs = [(step, change + penalty @ step) for step, change in self._history]
        pairs = [(step, change) for step, change in pairs if step @ change > 0]
        shares = []
        for step, change in reversed(pairs):
            shares.append(step @ slope / (step @ change))
            slope = slope - shares[-1] * change
        direction = torch.cholesky_solve(slope[:, None], factor)[:, 0]
        for (step, change), share in zip(pairs, reversed(shares), strict=True):
            direction = direction + step * (share - change @ direction / (step @ change))
        return direction

    def _search(self, direction: Tensor, slope: Tensor, penalty: Tensor) -> bool:
        """Backtrack until the penalised likelihood rises, and move there."""
        step = direction / max(1.0, float(direction[: self.objective.num_covariance].abs().max()) / _LONGEST_STEP)
        for _ in range(12):
            value, gradient = self._evaluate(self.vector + step)
            rise, expected = (
                value - self.value - float(step @ penalty @ (self.vector + step / 2)),
                float(slope @ step),
            )
            if rise < 0.15 * expected:
                self._caution = min(max(_LEAST_CAUTION, 4 * self._caution), _MOST_CAUTION)
            elif rise > 0.4 * expected:
                self._caution = self._caution / 2 if self._caution > _LEAST_CAUTION else 0.0
            if rise >= 1e-4 * expected:
                self._rises.append(rise)
                self._history.append((step, self.gradient - gradient))
                self.vector, self.value, self.gradient = self.vector + step, value, gradient
                return True
            step = step * min(0.5, max(0.1, expected / (2 * (expected - rise))))
        return False
