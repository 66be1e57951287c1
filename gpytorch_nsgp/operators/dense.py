"""What a Cholesky factor gives of Ψ = ``covariance + diag(noise)``, with gradients in closed form."""

from typing import Any

import torch
from torch import Tensor

from ..backends import functional
from ..backends.autograd import recompute_gradients
from ..support import linalg


def cholesky_terms(covariance: Tensor, noise: Tensor, y: Tensor, factor: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """log|Ψ| and the quadratic forms of the columns of y. A ``factor`` that is known already gets overwritten."""
    if functional.is_active():
        return _by_autograd(covariance, noise, y)
    return _Complete.apply(covariance, noise, y, factor)


def precision_terms(covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """log|Ψ| and Ψ⁻¹."""
    if functional.is_active():
        factor = torch.linalg.cholesky(covariance + torch.diag_embed(noise))
        inverse = linalg.solve_lower(factor, torch.diag_embed(torch.ones_like(noise)))
        return linalg.log_determinant(factor), inverse.mT @ inverse
    return _Precision.apply(covariance, noise)


class _Complete(torch.autograd.Function):
    """With one n × n array beside the covariance."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor, y: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
        ctx.factor = linalg.cholesky(covariance, noise) if known is None else known
        whitened = linalg.solve_lower(ctx.factor, y)
        ctx.save_for_backward(covariance, noise, y, whitened)
        return linalg.log_determinant(ctx.factor), whitened.square().sum(-2)

    @staticmethod
    def backward(ctx: Any, for_determinant: Tensor, for_quadratic: Tensor) -> tuple[Tensor | None, ...]:
        covariance, noise, y, whitened = ctx.saved_tensors
        if torch.is_grad_enabled():
            cotangents = for_determinant, for_quadratic
            return *recompute_gradients(
                _by_autograd, (covariance, noise, y), ctx.needs_input_grad[:3], cotangents
            ), None
        # The gradient takes the factor's place in memory, so a second backward pass factors again.
        factor = linalg.cholesky(covariance, noise) if ctx.factor is None else ctx.factor
        ctx.factor = None
        z = linalg.solve_upper(factor, whitened)
        weighted = z * for_quadratic[..., None, :]
        if not any(ctx.needs_input_grad[:2]):
            return None, None, 2 * weighted, None
        gradient = linalg.invert_in_place(factor).mT
        gradient.mul_(for_determinant[..., None, None])
        shape = z.shape[:-2].numel(), *z.shape[-2:]
        gradient.view(*shape[:2], -1).baddbmm_(weighted.reshape(shape), z.reshape(shape).mT, alpha=-1)
        return gradient, _for_noise(ctx, gradient), 2 * weighted, None


def _by_autograd(covariance: Tensor, noise: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    factor = torch.linalg.cholesky(covariance + torch.diag_embed(noise))
    return linalg.log_determinant(factor), linalg.solve_lower(factor, y).square().sum(-2)


class _Precision(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        factor = linalg.cholesky(covariance, noise)
        log_determinant, precision = linalg.log_determinant(factor), linalg.invert_in_place(factor)
        ctx.save_for_backward(precision)
        return log_determinant, precision

    @staticmethod
    def backward(ctx: Any, for_determinant: Tensor, for_precision: Tensor) -> tuple[Tensor, Tensor | None]:
        (precision,) = ctx.saved_tensors
        gradient = torch.addmm(for_determinant * precision, precision @ for_precision, precision, alpha=-1)
        return gradient, _for_noise(ctx, gradient)


def _for_noise(ctx: Any, gradient: Tensor) -> Tensor | None:
    return gradient.diagonal(dim1=-2, dim2=-1).clone() if ctx.needs_input_grad[1] else None
