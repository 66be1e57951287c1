"""The Vecchia approximation: the density as a product of conditionals, each on a few neighbours."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..backends import dispatch, functional, portable, ranks
from ..backends.autograd import recompute_gradients
from ..backends.composition import Composition, Formula
from ..backends.cpu import vecchia as compiled
from ..support import linalg
from ..support.tensors import all_finite, holds_data
from .process import Terms


class BlockCovariance(NamedTuple):
    """``function(points, *parameters)`` maps blocks of points ``b × m × d`` to matrices ``b × m × m``."""

    function: Callable[..., Tensor]
    parameters: tuple[Tensor, ...]
    formula: Formula | None = None  # Set if the points are features.

    @classmethod
    def of(cls, formula: Formula) -> "BlockCovariance":
        return cls(functools.partial(_block_matrices, formula), formula.parameters, formula)

    def compiled(self, points: Tensor) -> Composition | None:
        """What the CPU's loops need, if they apply."""
        if self.formula is None or not dispatch.is_compiled(points, self.formula):
            return None
        return Composition.of(self.formula, points)

    @torch.no_grad()
    def variances(self, points: Tensor) -> Tensor:
        if self.formula is not None:
            return portable.pairs(points, points, self.formula)
        return self.function(points[:, None], *self.parameters)[:, 0, 0]


def _block_matrices(formula: Formula, features: Tensor, *parameters: Tensor) -> Tensor:
    return dispatch.covariance(features, features, formula.with_parameters(*parameters))


class _Work(NamedTuple):
    blocks: Tensor
    served: Tensor | None
    covariance: BlockCovariance


def vecchia_terms(
    blocks: Tensor,
    covariance: BlockCovariance,
    points: Tensor,
    noise: Tensor,
    residuals: Tensor,
    fuse: bool = True,
    served: Tensor | None = None,
) -> Terms:
    """Terms, summed over ``blocks``, for points ``n × d``, noise ``n`` and residuals ``r × n``.

    Args:
        fuse: Compute the gradient of a sum of Gaussian log densities along with the value. Any other use of the
            terms is differentiated in a second pass.
        served: For residuals with NaN, ``blocks × r``: which conditionals count. Each leaves out its gaps.
    """
    work, fuse = _Work(blocks, served, covariance), fuse and torch.is_grad_enabled()

    def attempt(jitter: float) -> Tensor | None:
        if functional.is_active():
            tile = _Tile(blocks, served, noise, residuals.T)
            tile.evaluate(covariance.function(points[tile.index], *covariance.parameters))
            return tile.values
        diagonal = noise + jitter * (noise.detach() + covariance.variances(points)) if jitter else noise
        values = _Vecchia.apply(work, fuse, points, diagonal, residuals.T, *covariance.parameters)
        return values if all_finite(values) else None

    quadratic, log_determinant = linalg.with_jitter(attempt, points.dtype).chunk(2)
    counts = torch.full_like(quadratic, len(blocks)) if served is None else served.sum(0).to(quadratic)
    return Terms(log_determinant, quadratic, counts)


def inverse_factor_rows(blocks: Tensor, covariance: BlockCovariance, points: Tensor, noise: Tensor) -> Tensor:
    """For each block, the last row of the inverse of its Cholesky factor."""

    def attempt(jitter: float) -> Tensor | None:
        diagonal = noise + jitter * (noise + covariance.variances(points)) if jitter else noise
        if (composition := covariance.compiled(points)) is not None:
            rows = compiled.inverse_factor_rows(blocks, points, diagonal, composition)
        else:
            parts = []
            for tile in blocks.split(_tile_length(blocks)):
                index = tile.long()
                matrices = covariance.function(points[index], *covariance.parameters)
                parts.append(_factorize(tile >= 0, matrices, diagonal[index])[1][..., 0])
            rows = torch.cat(parts)
        return rows if all_finite(rows) else None

    with torch.no_grad():
        return linalg.with_jitter(attempt, points.dtype)


def isolate_padding(real: Tensor, matrices: Tensor, noise: Tensor) -> Tensor:
    """Add the noise to blocks ``... × m × m``, and make their padding independent unit noise."""
    isolated = matrices.where(real[..., None] & real[..., None, :], 0.0)
    if functional.is_active():  # The noise may have a batch that the matrices lack.
        return isolated + torch.diag_embed(noise.where(real, 1.0))
    isolated.diagonal(dim1=-2, dim2=-1).add_(noise.where(real, 1.0))
    return isolated


def _tile_length(blocks: Tensor, copies: int = 1) -> int:
    return max(1, settings.tile_size.value() ** 2 // (copies * blocks.shape[1] ** 2))


def _factorize(real: Tensor, matrices: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factors L, and the columns u = L⁻ᵀe_last."""
    factors, failed = torch.linalg.cholesky_ex(isolate_padding(real, matrices, noise))
    last = torch.zeros_like(factors[..., :1])
    last[..., -1, :] = 1
    # A failure is marked on the device and noticed once, after all tiles.
    return factors, linalg.solve_upper(factors, last).where(failed[..., None, None] == 0, torch.nan)


class _Tile:
    """The portable counterpart of ``cpu/conditionals.py``, which has the formulas.

    Its arrays are ``copies × blocks × size × columns``: one copy with a column for each realization or, if they have
    gaps, one copy for each.
    """

    def __init__(self, blocks: Tensor, served: Tensor | None, noise: Tensor, residuals: Tensor) -> None:
        self.index = blocks.clamp(min=0).long()
        self.real, self.noise, y = (blocks >= 0)[None], noise[self.index], residuals[self.index][None]
        if served is not None:
            y = y.transpose(0, 3)
            self.real = self.real & served.T[..., None] & ~y[..., 0].isnan()
        self.y = y.where(self.real[..., None], 0.0)

    def evaluate(self, matrices: Tensor) -> None:
        self.factors, self.u = _factorize(self.real, matrices, self.noise)
        self.z = self.u.mT @ self.y
        squares = self.z.square().sum((1, 2))
        self.values = torch.stack([squares, -2 * self.u[:, :, -1].log().sum(1).expand_as(squares)]).flatten()

    def differentiate(self, matrices: Tensor, cotangent: Tensor) -> Tensor:
        """The cotangent of the matrices. It leaves those of the noise and the residuals as attributes."""
        self.evaluate(matrices)
        c, d = cotangent.view(2, len(self.y), 1, 1, -1)
        pull, u = c * self.z, self.u * self.real[..., None]
        solved = linalg.solve_upper(self.factors, linalg.solve_lower(self.factors, self.y @ pull.mT))
        b = (d + pull * self.z).sum(-1, keepdim=True) / 2 * u - solved
        self.for_noise = 2 * (u * b).sum((0, 3))
        self.for_residuals = (2 * u * pull).movedim(0, 2).flatten(2)
        left, right = (torch.cat(pair)[..., 0].movedim(0, -1) for pair in ([u, b], [b, u]))
        return left @ right.mT


def _portable_pass(
    work: _Work, inputs: tuple[Tensor, ...], cotangent: Tensor | None, needed: tuple[bool, ...]
) -> list[Tensor]:
    """The counterpart of :func:`compiled.log_density_terms`."""
    (blocks, served, covariance), (points, noise, residuals, *parameters) = work, inputs
    values = points.new_zeros(2 * residuals.shape[1])
    gradients = [torch.zeros_like(tensor) for tensor in inputs] if cotangent is not None else []
    length = _tile_length(blocks, 1 if served is None else served.shape[1])
    for own in (slice(start, start + length) for start in range(0, len(blocks), length)):
        tile = _Tile(blocks[own], None if served is None else served[own], noise, residuals)
        local = [points[tile.index], *parameters]
        if cotangent is None:
            tile.evaluate(covariance.function(*local))
        else:
            weights = functools.partial(tile.differentiate, cotangent=cotangent)
            for_points, *others = recompute_gradients(covariance.function, local, needed[:1] + needed[3:], weights)
            for total, part in zip(gradients, [for_points, tile.for_noise, tile.for_residuals], strict=False):
                if part is not None:
                    total.index_add_(0, tile.index.flatten(), part.flatten(0, 1).to(total.dtype))
            for total, part in zip(gradients[3:], others, strict=True):
                if part is not None:
                    total += part
        values += tile.values.detach()
    return [values, *gradients]


def _pass(
    share: ranks.Share, work: _Work, inputs: tuple[Tensor, ...], cotangent: Tensor | None, needed: tuple[bool, ...]
) -> list[Tensor]:
    """Values and, given a cotangent, gradients."""
    blocks, served = share.rows(work.blocks), None if work.served is None else share.rows(work.served)
    (points, noise, residuals), composition = inputs[:3], work.covariance.compiled(inputs[0])
    if composition is None or torch.is_grad_enabled():
        return _portable_pass(_Work(blocks, served, work.covariance), inputs, cotangent, needed)
    return compiled.log_density_terms(blocks, served, points, noise, residuals, composition, cotangent, any(needed[3:]))


class _Vecchia(torch.autograd.Function):
    """The r quadratic forms, followed by the r log determinants."""

    @staticmethod
    def forward(ctx: Any, work: _Work, fuse: bool, *inputs: Tensor) -> Tensor:
        ctx.work, needed = work, ctx.needs_input_grad[2:]
        ctx.save_for_backward(*inputs)
        ones = inputs[0].new_ones(2 * inputs[2].shape[1]) if fuse and any(needed) and holds_data(inputs[0]) else None
        values, *ctx.gradients = ranks.total(_pass, work, inputs, ones, needed)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        needed, scale = ctx.needs_input_grad[2:], cotangent[0]
        tolerance = 64 * torch.finfo(cotangent.dtype).eps
        reusable = ctx.gradients and not torch.is_grad_enabled()
        if reusable and torch.allclose(cotangent, scale, rtol=tolerance, atol=0):
            return None, None, *(g * scale if need else None for g, need in zip(ctx.gradients, needed, strict=True))
        gradients = ranks.total(_pass, ctx.work, ctx.saved_tensors, cotangent, needed)[1:]
        return None, None, *(g if need else None for g, need in zip(gradients, needed, strict=True))
