"""Roughness penalties, for the fields of a kernel that has no other priors."""

from typing import Any

import torch
from torch import Tensor

from ..fields.base import LinearField
from ..fields.spline import SplineField
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_float64
from ..support.priors import PlainPrior
from ..support.tensors import take_members


class QuadraticPenalty(PlainPrior):
    """The improper Gaussian prior −½ Σⱼ λⱼ cⱼᵀScⱼ on a field's coefficients ``... × k × B``.

    GPyTorch adds a prior to the likelihood of each realization, so with r realizations it counts r times.
    A draw keeps what the penalty leaves free, such as the field's level, as it is.

    Args:
        matrix: S, ``B × B``, or one for each of the k outputs.
        weight: λ: one number, or one for each of the k outputs.
    """

    matrix: Tensor
    support = torch.distributions.constraints.independent(torch.distributions.constraints.real, 2)
    has_rsample = True
    _coefficients: tuple[Tensor, ...] = ()  # In a tuple, they are no parameter of the prior.

    def __init__(self, matrix: Tensor, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        weights = as_float64(weight, "weight", matrix.device)
        if not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError(f"weight must be finite and not negative, not {weight!r}.")
        self.register_buffer("matrix", matrix)
        self.register_buffer("weight", weights)

    def attach(self, coefficients: Tensor) -> None:
        self._coefficients, self._event_shape = (coefficients,), coefficients.shape[-2:]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if not self._coefficients:
            raise RuntimeError("This prior has no field to draw coefficients for: pass it to field.set_prior first.")
        now = self._coefficients[0].detach()
        precisions, axes = torch.linalg.eigh(self.weight.double()[..., None, None] * self.matrix.double())
        is_free = precisions <= 1e-6 * precisions[..., -1:]  # The matrix may have been rounded to float32.
        white = torch.randn(torch.broadcast_shapes((*sample_shape, 1, 1), now.shape), device=now.device).double()
        scores = torch.where(is_free, (now.double()[..., None, :] @ axes)[..., 0, :], white * precisions.abs().rsqrt())
        return (axes @ scores[..., None])[..., 0].to(now.dtype)

    def log_prob(self, coefficients: Tensor) -> Tensor:
        roughness = ((coefficients[..., None, :] @ self.matrix.to(coefficients))[..., 0, :] * coefficients).sum(-1)
        return -0.5 * (self.weight.to(coefficients) * roughness).sum(-1)


class DifferencePenalty(QuadraticPenalty):
    """The P-spline penalty: squared differences of neighbouring coefficients, in every direction.

    Use it as ``field.set_prior(DifferencePenalty(field, weight=10.0))``.

    Args:
        order: 1 shrinks towards a constant, 2 towards a linear trend. By default, the penalty of ``fit``.
    """

    def __init__(self, field: SplineField, weight: ArrayLike = 1.0, order: int | None = None) -> None:
        if order is not None:
            check_count(order, "order")
        super().__init__(field.roughness_matrix() if order is None else field.difference_penalty(order), weight)


class WeakPrior(QuadraticPenalty):
    """Enough to give few points a mode: without any prior, the fields would go on to interpolate them.

    It follows from the field, and so is not part of the ``state_dict``. The weights were tried on the functions of
    Ackley, Branin, Hartmann and Rosenbrock.

    Args:
        extents: Of the coordinates, if the field is α. The angles' levels are then drawn towards no interaction, and
            length scales back from beyond the data: there the process is nearly constant, and a ripple in a field
            imitates y.
    """

    _LENGTH_SPREAD = 0.5  # the standard deviation of a half-normal prior on a log length's excess

    level: Tensor
    least_log_radii: Tensor

    def __init__(self, field: LinearField, num_dims: int, extents: Tensor | None = None) -> None:
        weights = (5.0, 5.0) if isinstance(field, SplineField) else (25.0 * num_dims, 0.0)
        matrix, level = field.penalty_matrix(*weights), field.constant_coefficients().double()
        level, least = level / level.sum(), matrix.new_empty(0)
        if extents is not None:
            matrix = matrix.repeat(field.coefficients.shape[-2], 1, 1)
            matrix[num_dims:] += 10 * num_dims * level.outer(level)
            least = -(extents * num_dims**0.5).log()  # Distances grow with the root of the dimension.
        super().__init__(matrix)
        buffers = {"matrix": self.matrix, "weight": self.weight, "level": level, "least_log_radii": least}
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    def take_members(self, batch_shape: torch.Size, index: Any) -> None:
        if self.least_log_radii.ndim > 1:
            self.least_log_radii = take_members(self.least_log_radii, 1, batch_shape, index)

    def log_prob(self, coefficients: Tensor) -> Tensor:
        least = self.least_log_radii.to(coefficients)
        excess = (least - coefficients[..., : least.shape[-1], :] @ self.level.to(coefficients)).relu()
        return super().log_prob(coefficients) - 0.5 * (excess / self._LENGTH_SPREAD).square().sum(-1)
