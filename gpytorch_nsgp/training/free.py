"""Any parameters of a GPyTorch model as one unconstrained vector, and a general optimiser for it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import gpytorch
import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, ExpTransform, SigmoidTransform, Transform

from .loss import BREAKDOWNS, LogPosterior

_STEPS_PER_CHECK = 10
_NEGLIGIBLE, _NEGLIGIBLE_PER_VALUE = 0.01, 1e-5  # nats, in so many steps
_STEEP, _PROBES = 1.0, (1e-2, 1e-4, 1e-6)  # nats for a step of one, and the lengths of the steps that are then tried
_FAILURE = 1e6  # nats that a step is taken to lose if the covariance breaks down. A line search cannot take infinity.


class FreeVector:
    """Bounded parameters enter as logs or logits, and those of a mean in standard deviations of y.

    So a step of one is about as large in each, whatever the units, and BoTorch's bare bounds need no projection.

    Attributes:
        vector: What an optimiser moves. :meth:`push` takes it to the model.
        is_bounded: For each of its entries.
    """

    def __init__(self, posterior: LogPosterior, parameters: Iterable[Tensor], unit: float) -> None:
        mll, self.tensors = posterior.mll, list(parameters)
        constraints = {parameter: constraint for _, parameter, constraint in mll.named_parameters_and_constraints()}
        of_means = {
            p for module in mll.modules() if isinstance(module, gpytorch.means.Mean) for p in module.parameters(False)
        }
        units: dict[Tensor, Any] = dict.fromkeys(of_means, unit)
        x = posterior.inputs[0].reshape(-1, posterior.inputs[0].shape[-1] if posterior.inputs[0].ndim > 1 else 1)
        for mean in mll.modules():
            if isinstance(mean, gpytorch.means.LinearMean) and mean.weights.shape[-2] == x.shape[1]:
                sizes = x.to(mean.weights).square().mean(0).sqrt()[:, None]
                units[mean.weights] = unit / sizes.where(sizes > 0, 1.0)
        self._maps = [_Map(constraints[p], units.get(p, 1.0)) for p in self.tensors]
        with torch.no_grad():
            parts = [mapping.to_free(p).flatten() for mapping, p in zip(self._maps, self.tensors, strict=True)]
        nothing = next(mll.parameters()).new_zeros(0)
        self.vector = torch.cat([nothing, *parts]).requires_grad_()
        self.is_bounded = [
            mapping.is_bounded for mapping, piece in zip(self._maps, parts, strict=True) for _ in range(len(piece))
        ]
        self._raw: list[Tensor] = []

    @torch.enable_grad()
    def push(self) -> None:
        parts = self.vector.split([p.numel() for p in self.tensors]) if self.tensors else ()
        self._raw = [
            mapping.to_raw(piece.view_as(p)) for mapping, piece, p in zip(self._maps, parts, self.tensors, strict=True)
        ]
        for parameter, raw in zip(self.tensors, self._raw, strict=True):
            parameter.data.copy_(raw.detach())

    def pull(self, gradients: Sequence[Tensor]) -> Tensor:
        """The gradient for the vector as it was last pushed, from those for the model's tensors."""
        return torch.autograd.grad(self._raw, self.vector, gradients)[0] if self.tensors else self.vector.detach()


class _Map:
    """Between a parameter, as GPyTorch stores it, and its free form."""

    def __init__(self, constraint: Any, unit: Tensor | float) -> None:
        self.constraint, self.is_bounded = constraint, constraint is not None
        steps: list[Transform] = [AffineTransform(0.0, unit)]
        if constraint is not None:
            lower, upper = constraint.lower_bound, constraint.upper_bound
            if lower.isfinite().all() and upper.isfinite().all():
                steps = [SigmoidTransform(), AffineTransform(lower, upper - lower)]
            elif lower.isfinite().all() or upper.isfinite().all():
                steps = [ExpTransform(), AffineTransform(*((lower, 1.0) if lower.isfinite().all() else (upper, -1.0)))]
            else:
                self.constraint, self.is_bounded = None, False
        self._transform = ComposeTransform(steps)

    def to_free(self, raw: Tensor) -> Tensor:
        if self.constraint is None:
            return self._transform.inv(raw)
        return self._transform.inv(self.constraint.transform(raw)).nan_to_num(
            -20.0, 20.0, -20.0
        )  # It may be on a bound.

    def to_raw(self, free: Tensor) -> Tensor:
        value = self._transform(free)
        return value if self.constraint is None else self.constraint.inverse_transform(value)


def maximize(posterior: LogPosterior, free: FreeVector, most_steps: int | None = None) -> bool:
    """By L-BFGS, until its steps gain next to nothing. However it ends, the model has the best parameters so far.

    Returns:
        False if it is stuck: the gradient is steep, but not even a short step along it gains.
    """
    if not free.tensors:
        return True
    count = posterior.targets.numel()
    best_value, best = -math.inf, free.vector.detach().clone()

    def loss() -> Tensor:
        nonlocal best_value, best
        free.push()
        try:
            value = posterior()
            gradient = free.pull(torch.autograd.grad(value, free.tensors, materialize_grads=True))
            if not (value.isfinite() and gradient.isfinite().all()):
                raise FloatingPointError("The marginal log likelihood or its gradient is not finite: check x and y.")
        except BREAKDOWNS:
            if best_value == -math.inf:
                raise
            value, gradient = best.new_tensor(best_value - _FAILURE), torch.zeros_like(best)
        if value.item() > best_value:
            best_value, best = value.item(), free.vector.detach().clone()
        free.vector.grad = -gradient
        return -value.detach()

    def is_stuck() -> bool:
        start = best
        free.vector.data.copy_(start)
        value, slope = -loss(), -cast(Tensor, free.vector.grad)
        if slope.abs().max() < _STEEP:
            return False
        for length in _PROBES:
            free.vector.data.copy_(start + length * slope / slope.norm())
            if -loss() > value:
                return False
        return True

    optimizer = torch.optim.LBFGS(
        [free.vector], max_iter=_STEPS_PER_CHECK, max_eval=5 * _STEPS_PER_CHECK, history_size=30,
        tolerance_change=1e-7, line_search_fn="strong_wolfe",
    )  # fmt: skip
    try:
        for _ in itertools.count() if most_steps is None else range(0, most_steps, _STEPS_PER_CHECK):
            if not -optimizer.step(loss) < best_value - max(_NEGLIGIBLE, _NEGLIGIBLE_PER_VALUE * count):
                break
        return not is_stuck()
    finally:
        free.vector.data.copy_(best)
        free.push()
