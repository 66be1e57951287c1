"""The exact likelihood's terms, for any covariance matrix and any pattern of missing values."""

from typing import Any

import torch
from torch import Tensor

from ..backends.autograd import recompute_gradients
from ..checks import eye, holds_data, require_memory
from . import linalg
from .process import Terms


def require_exact_memory(num_entries: int, like: Tensor, num_points: int, remedy: str) -> None:
    require_memory(
        3 * num_entries * like.element_size(), like.device, f"The exact method on {num_points:,} points", remedy
    )


def missing_patterns(observed: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For a mask ``r × n``: each distinct pattern's observed points, and the realizations that have it."""
    members: dict[bytes, list[int]] = {}
    for realization, row in enumerate(observed.cpu().numpy()):
        members.setdefault(row.tobytes(), []).append(realization)
    return [(observed[m[0]].nonzero()[:, 0], torch.tensor(m, device=observed.device)) for m in members.values()]


def exact_terms(covariance: Tensor, noise: Tensor, residuals: Tensor) -> Terms:
    """Terms ``... × r`` for Ψ = ``covariance + diag(noise)`` and residuals ``... × r × n``, NaN where missing."""
    missing = residuals.isnan()
    if not holds_data(residuals) or not missing.any():
        log_determinant, quadratic = _Complete.apply(covariance, noise.expand(covariance.shape[:-1]), residuals.mT)
        num_values = torch.full_like(quadratic, residuals.shape[-1])
        return Terms(log_determinant[..., None].expand_as(quadratic), quadratic, num_values)
    noise = noise.expand(covariance.shape[:-1])
    if residuals.ndim > 2:
        members = [exact_terms(*member) for member in zip(covariance, noise, residuals, strict=True)]
        return Terms(*map(torch.stack, zip(*members, strict=True)))

    patterns = missing_patterns(~missing)
    n, most_missing = residuals.shape[-1], int(missing.sum(-1).max())
    cost_apart = sum(len(points) ** 3 + 100 * n**2 for points, _ in patterns)
    cost_together = 5 * (n**3 + len(residuals) * most_missing**3)
    if cost_together < cost_apart:
        return _terms_from_precision(covariance, noise, residuals, most_missing)
    parts = [
        exact_terms(covariance[points[:, None], points], noise[points], residuals[members[:, None], points])
        if len(points)
        else Terms(*residuals.new_zeros(3, len(members)))
        for points, members in patterns
    ]
    return Terms.gather(parts, [members for _, members in patterns])


def _terms_from_precision(covariance: Tensor, noise: Tensor, residuals: Tensor, most_missing: int) -> Terms:
    """One factorisation for many patterns.

    With P = Ψ⁻¹ and m the missing points, the observed ones have log determinant log|Ψ| + log|P_mm|,
    and their quadratic form is the least yᵀPy over the missing values.
    """
    log_determinant, precision = _Precision.apply(covariance, noise)
    missing = residuals.isnan()
    gaps = missing.to(torch.int8).argsort(dim=-1, descending=True, stable=True)[:, :most_missing]
    real = missing.gather(-1, gaps)
    identity = eye(most_missing, precision)
    blocks = precision[gaps[:, :, None], gaps[:, None, :]].where(real[:, :, None] & real[:, None, :], identity)
    factors = torch.linalg.cholesky(blocks)
    filled = residuals.nan_to_num(0.0)
    pull = (filled @ precision).gather(-1, gaps) * real
    filled = filled.scatter_add(-1, gaps, -torch.cholesky_solve(pull[..., None], factors)[..., 0])
    quadratic = (filled @ precision * filled).sum(-1)
    return Terms(log_determinant + linalg.log_determinant(factors), quadratic, (~missing).sum(-1).to(quadratic))


class _Complete(torch.autograd.Function):
    """log|Ψ| and the quadratic forms of the columns of Y, with one n × n array beside the covariance."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        ctx.factor = linalg.cholesky(covariance, noise)
        whitened = linalg.solve_lower(ctx.factor, y)
        ctx.save_for_backward(covariance, noise, y, whitened)
        return linalg.log_determinant(ctx.factor), whitened.square().sum(-2)

    @staticmethod
    def backward(ctx: Any, for_determinant: Tensor, for_quadratic: Tensor) -> tuple[Tensor | None, ...]:
        covariance, noise, y, whitened = ctx.saved_tensors
        if torch.is_grad_enabled():
            cotangents = for_determinant, for_quadratic
            return tuple(recompute_gradients(_by_autograd, (covariance, noise, y), ctx.needs_input_grad, cotangents))
        # The gradient takes the factor's place in memory, so a second backward pass factors again.
        factor = linalg.cholesky(covariance, noise) if ctx.factor is None else ctx.factor
        ctx.factor = None
        z = linalg.solve_upper(factor, whitened)
        weighted = z * for_quadratic[..., None, :]
        gradient = linalg.invert_in_place(factor).mT
        n, r = z.shape[-2:]
        gradient.mul_(for_determinant[..., None, None])
        gradient.view(-1, n, n).baddbmm_(weighted.reshape(-1, n, r), z.reshape(-1, n, r).mT, alpha=-1)
        return gradient, gradient.diagonal(dim1=-2, dim2=-1).clone(), 2 * weighted


def _by_autograd(covariance: Tensor, noise: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    factor = torch.linalg.cholesky(covariance + torch.diag_embed(noise))
    return linalg.log_determinant(factor), linalg.solve_lower(factor, y).square().sum(-2)


class _Precision(torch.autograd.Function):
    """log|Ψ| and Ψ⁻¹."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        factor = linalg.cholesky(covariance, noise)
        log_determinant, precision = linalg.log_determinant(factor), linalg.invert_in_place(factor)
        ctx.save_for_backward(precision)
        return log_determinant, precision

    @staticmethod
    def backward(ctx: Any, for_determinant: Tensor, for_precision: Tensor) -> tuple[Tensor, Tensor]:
        (precision,) = ctx.saved_tensors
        gradient = for_determinant * precision - precision @ for_precision @ precision
        return gradient, gradient.diagonal().clone()
