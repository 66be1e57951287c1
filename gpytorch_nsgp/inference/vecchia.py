"""The Vecchia approximation: the density as a product of conditionals, each on a few neighbours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..backends import dispatch, portable, ranks
from ..backends.autograd import recompute_gradients
from ..backends.cpu import vecchia as compiled
from ..backends.profile import Profile
from ..checks import all_finite, holds_data
from . import linalg
from .process import Terms


class BlockCovariance(NamedTuple):
    """``function(points, *parameters)`` maps blocks of points ``b × m × d`` to matrices ``b × m × m``."""

    function: Callable[..., Tensor]
    parameters: tuple[Tensor, ...]
    profile: Profile | None = None  # Set if the points are features.

    @classmethod
    def of(cls, profile: Profile) -> "BlockCovariance":
        def function(features: Tensor, *parameters: Tensor) -> Tensor:
            return portable.pairs(features[:, :, None], features[:, None], profile.with_parameters(*parameters))

        return cls(function, profile.parameters, profile)

    def compiled_profile(self, points: Tensor) -> Profile | None:
        return self.profile if self.profile is not None and dispatch.is_compiled(points, self.profile) else None

    def variances(self, points: Tensor) -> Tensor:
        return self.function(points[:, None], *self.parameters)[:, 0, 0].detach()


def vecchia_terms(
    blocks: Tensor, covariance: BlockCovariance, points: Tensor, noise: Tensor, residuals: Tensor, fuse: bool = True
) -> Terms:
    """Terms, summed over ``blocks``, for points ``n × d``, noise ``n`` and residuals ``r × n``.

    With ``fuse``, the gradient of a sum of Gaussian log densities is computed along with the value.
    Any other use of the terms is differentiated in a second pass.
    """
    fuse = fuse and torch.is_grad_enabled()

    def attempt(jitter: float) -> Tensor | None:
        diagonal = noise + jitter * (noise.detach() + covariance.variances(points)) if jitter else noise
        values = _Vecchia.apply(blocks, covariance, fuse, points, diagonal, residuals.T, *covariance.parameters)
        return values if all_finite(values) else None

    values = linalg.with_jitter(attempt, points.dtype)
    return Terms(values[-1].expand(len(residuals)), values[:-1], torch.full_like(values[:-1], len(blocks)))


def inverse_factor_rows(blocks: Tensor, covariance: BlockCovariance, points: Tensor, noise: Tensor) -> Tensor:
    """For each block, the last row of the inverse of its Cholesky factor."""

    def attempt(jitter: float) -> Tensor | None:
        diagonal = noise + jitter * (noise + covariance.variances(points)) if jitter else noise
        if (profile := covariance.compiled_profile(points)) is not None:
            rows = compiled.inverse_factor_rows(blocks, points, diagonal, profile)
        else:
            tiles = ((tile >= 0, tile.long()) for tile in _tiles(blocks))
            rows = torch.cat(
                [_rows(real, covariance.function(points[i], *covariance.parameters), diagonal[i]) for real, i in tiles]
            )
        return rows if all_finite(rows) else None

    with torch.no_grad():
        return linalg.with_jitter(attempt, points.dtype)


def isolate_padding(real: Tensor, matrices: Tensor, noise: Tensor) -> Tensor:
    """Add the noise to blocks ``b × m × m``, and make their padding independent unit noise."""
    return matrices.where(real[:, :, None] & real[:, None, :], 0.0) + torch.diag_embed(noise.where(real, 1.0))


def _tiles(blocks: Tensor) -> tuple[Tensor, ...]:
    return blocks.split(max(1, settings.tile_size.value() ** 2 // blocks.shape[1] ** 2))


def _rows(real: Tensor, matrices: Tensor, noise: Tensor) -> Tensor:
    factors, failed = torch.linalg.cholesky_ex(isolate_padding(real, matrices, noise))
    last = torch.zeros_like(factors[..., :1])
    last[:, -1] = 1
    # A failure is marked on the device and noticed once, after all tiles.
    return linalg.solve_upper(factors, last)[..., 0].where(failed[:, None] == 0, torch.nan)


def _portable_pass(
    blocks: Tensor,
    covariance: BlockCovariance,
    inputs: tuple[Tensor, ...],
    cotangent: Tensor | None,
    needed: tuple[bool, ...],
) -> list[Tensor]:
    """The counterpart of :func:`compiled.log_density_terms`."""
    values = inputs[0].new_zeros(inputs[2].shape[1] + 1)
    gradients = [torch.zeros_like(tensor) for tensor in inputs] if cotangent is not None else []
    for tile in _tiles(blocks):
        real, index = tile >= 0, tile.clamp(min=0).long()

        def terms(points: Tensor, noise: Tensor, residuals: Tensor, *parameters: Tensor, real: Tensor = real) -> Tensor:
            u = _rows(real, covariance.function(points, *parameters), noise)
            squares = (u[..., None] * residuals).sum(1).square().sum(0)
            result = torch.cat([squares, -2 * u[:, -1].log().sum(0, keepdim=True)])
            values.add_(result.detach())
            return result

        local = [*(tensor[index] for tensor in inputs[:3]), *inputs[3:]]
        if cotangent is None:
            terms(*local)
            continue
        for k, gradient in enumerate(recompute_gradients(terms, local, needed, cotangent)):
            if gradient is not None and k < 3:
                gradients[k].index_add_(0, index.flatten(), gradient.flatten(0, 1))
            elif gradient is not None:
                gradients[k] += gradient
    return [values, *gradients]


def _pass(
    blocks: Tensor,
    covariance: BlockCovariance,
    inputs: tuple[Tensor, ...],
    cotangent: Tensor | None,
    needed: tuple[bool, ...],
) -> list[Tensor]:
    """Values and, given a cotangent, gradients: this rank's share, summed over all ranks."""
    blocks, profile = ranks.own_rows(blocks), covariance.compiled_profile(inputs[0])
    if profile is None or torch.is_grad_enabled():
        return ranks.sum_over_ranks(_portable_pass(blocks, covariance, inputs, cotangent, needed))
    points, noise, residuals = inputs[:3]
    return ranks.sum_over_ranks(
        compiled.log_density_terms(blocks, points, noise, residuals, profile, cotangent, needed)
    )


class _Vecchia(torch.autograd.Function):
    """The r quadratic forms, followed by the log determinant."""

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, covariance: BlockCovariance, fuse: bool, *inputs: Tensor) -> Tensor:
        ctx.blocks, ctx.covariance, ctx.expected = blocks, covariance, None
        ctx.save_for_backward(*inputs)
        needed = ctx.needs_input_grad[3:]
        if fuse and any(needed) and holds_data(inputs[0]):
            ctx.expected = inputs[0].new_ones(inputs[2].shape[1] + 1)
            ctx.expected[-1] = inputs[2].shape[1]
        values, *ctx.gradients = _pass(blocks, covariance, inputs, ctx.expected, needed)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        needed, scale = ctx.needs_input_grad[3:], cotangent[0]
        tolerance = 64 * torch.finfo(cotangent.dtype).eps
        reusable = ctx.expected is not None and not torch.is_grad_enabled()
        if reusable and torch.allclose(cotangent, scale * ctx.expected, rtol=tolerance, atol=0):
            gradients = [gradient * scale for gradient in ctx.gradients]
        else:
            gradients = _pass(ctx.blocks, ctx.covariance, ctx.saved_tensors, cotangent, needed)[1:]
        return None, None, None, *(g if need else None for g, need in zip(gradients, needed, strict=True))
