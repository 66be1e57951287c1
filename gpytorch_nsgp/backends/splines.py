"""Tensor-product splines under autograd, as the linear map that a back end's ``apply`` computes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .autograd import recompute_gradients


class Direction(NamedTuple):
    """The numbers of a ``BSplineBasis``."""

    knots: Tensor
    pieces: Tensor  # [span, j, power]: function span + j as a polynomial in the position t ∈ [0, 1] in that span
    margin: Tensor
    num_basis: int
    cyclic: bool

    def local(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The indices and values, each ``... × (degree + 1)``, of the functions that are not zero at ``x``."""
        knots = self.knots
        if self.cyclic:
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        span = torch.searchsorted(knots[1:-1], x.detach().contiguous(), right=True)
        t = (x - knots[span]) / (knots[span + 1] - knots[span])
        inside = torch.where(t < 0, 0.0, torch.where(t > 1, 1.0, t))
        beyond = (t - inside).clamp(-self.margin, self.margin)
        t = inside + beyond * (1 - beyond.abs() / (2 * self.margin).clamp(min=1e-300))
        *lower, values = self.pieces[span].unbind(-1)
        for coefficient in reversed(lower):
            values = values * t[..., None] + coefficient
        return (span[..., None] + torch.arange(self.pieces.shape[1], device=x.device)) % self.num_basis, values


class TensorSpline(torch.autograd.Function):
    """Maps coefficients ``B × k`` to values ``n × k`` at fixed points or, as the adjoint, back.

    Each map is the derivative of the other, so they differentiate to any order.
    """

    @staticmethod
    def forward(
        ctx: Any, operand: Tensor, backend: Any, x: Tensor, bases: Sequence[Direction], adjoint: bool
    ) -> Tensor:
        ctx.arguments = backend, x, bases, not adjoint
        return backend.apply(operand, x, bases, -1, adjoint)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return TensorSpline.apply(cotangent, *ctx.arguments), None, None, None, None


class MovingPoints(torch.autograd.Function):
    """A spline's values at points ``n × d`` that need a gradient too, as learned inducing points do.

    ``on_tensors`` maps the points and the coefficients to the values, for higher derivatives.
    """

    @staticmethod
    def forward(
        ctx: Any, on_tensors: Callable[..., Tensor], backend: Any, bases: Sequence[Direction], x: Tensor, table: Tensor
    ) -> Tensor:
        ctx.on_tensors, ctx.backend, ctx.bases = on_tensors, backend, bases
        ctx.save_for_backward(x, table)
        return backend.apply(table, x, bases, -1, False)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (x, table), apply, bases = ctx.saved_tensors, ctx.backend.apply, ctx.bases
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            gradients = recompute_gradients(ctx.on_tensors, (x, table), ctx.needs_input_grad[3:], cotangent)
            return None, None, None, *gradients
        slopes = [apply(table, x, bases, d, False) for d in range(x.shape[1])]
        for_x = (torch.stack(slopes, 1) * cotangent[:, None]).sum(2).to(x.dtype)
        return None, None, None, for_x, apply(cotangent, x, bases, -1, True)
