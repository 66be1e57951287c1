"""The Vecchia approximation: the density as a product of conditionals, each on a few neighbours."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import functional, ranks
from ..backends.autograd import recompute_gradients
from ..likelihoods.process import DensityTerms
from ..operators.blocks import BlockCovariance, factorize, tile_length
from ..operators.graph import Graph, Pool
from ..operators.vecchia import VecchiaCovariance
from ..support import linalg
from ..support.tensors import all_finite, holds_data


class _Work(NamedTuple):
    blocks: Tensor
    num_targets: int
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
    num_targets: int = 1,
) -> DensityTerms:
    """DensityTerms, summed over ``blocks``, for points ``n × d``, noise ``n`` and residuals ``r × n``.

    Args:
        fuse: Compute the gradient of a sum of Gaussian log densities along with the value. Any other use of the
            terms is differentiated in a second pass.
        served: For residuals with NaN, ``blocks × r``: which conditionals count. Each leaves out its gaps.
        num_targets: So many points end each block, each conditioned on all before it. They have no gaps.
    """
    work, fuse = _Work(blocks, num_targets, served, covariance), fuse and torch.is_grad_enabled()

    def attempt(jitter: float) -> Tensor | None:
        if functional.is_active():
            tile = _Tile(blocks, num_targets, served, noise, residuals.T)
            tile.evaluate(covariance.function(points[tile.index], *covariance.parameters))
            return tile.values
        diagonal = noise + jitter * (noise + covariance.variances(points)).detach() if jitter else noise
        values = _Vecchia.apply(work, fuse, points, diagonal, residuals.T, *covariance.parameters)
        return values if all_finite(values) else None

    quadratic, log_determinant = linalg.with_jitter(attempt, points.dtype).chunk(2)
    counts = (blocks[:, -num_targets:] >= 0).sum() if served is None else served.sum(0)
    return DensityTerms(log_determinant, quadratic, counts.to(quadratic).expand_as(quadratic))


def graph_terms(
    graph: Graph, covariance: BlockCovariance, points: Tensor, noise: Tensor, residuals: Tensor, fuse: bool
) -> DensityTerms:
    """The same with pooled sites, and any inducing points. The residuals have no gaps."""
    if len(graph.inducing):
        operator = VecchiaCovariance.of(graph, covariance, points, noise, is_shared=True)
        log_determinant, quadratic = operator.terms(residuals.T)
    else:
        pool = Pool.of(graph.sites, noise)
        at_sites = graph.sites.at_first(points), pool.pooled_noise, pool.average(residuals.T).T
        between, within = vecchia_terms(graph.blocks, covariance, *at_sites, fuse), pool.terms(residuals.T)
        log_determinant, quadratic = between.log_determinant + within[0], between.quadratic + within[1]
    return DensityTerms(log_determinant.expand_as(quadratic), quadratic, torch.full_like(quadratic, len(noise)))


class _Tile:
    """The portable counterpart of ``cpu/conditionals.py``, which has the formulas.

    Its arrays are ``copies × blocks × size × columns``: one copy with a column for each realization or, if they have
    gaps, one copy for each.
    """

    def __init__(
        self, blocks: Tensor, num_targets: int, served: Tensor | None, noise: Tensor, residuals: Tensor
    ) -> None:
        self.index, self.num_targets = blocks.clamp(min=0).long(), num_targets
        self.real, self.noise, y = (blocks >= 0)[None], noise[self.index], residuals[self.index][None]
        if served is not None:
            y = y.transpose(0, 3)
            self.real = self.real & served.T[..., None] & ~y[..., 0].isnan()
        self.y = y.where(self.real[..., None], 0.0)

    def evaluate(self, matrices: Tensor) -> None:
        self.factors, self.u = factorize(self.real, matrices, self.noise, self.num_targets)
        self.z = self.u.mT @ self.y
        squares, pivots = self.z.square().sum((1, 2)), self.u[:, :, -self.num_targets :].diagonal(dim1=2, dim2=3)
        self.values = torch.stack([squares, -2 * pivots.log().sum((1, 2))[:, None].expand_as(squares)]).flatten()

    def differentiate(self, matrices: Tensor, cotangent: Tensor) -> Tensor:
        """The cotangent of the matrices. It leaves those of the noise and the residuals as attributes."""
        self.evaluate(matrices)
        c, d = cotangent.view(2, len(self.y), 1, 1, -1)
        pull, u = c * self.z, self.u * self.real[..., None]
        # Each target's Ψ is the leading block that it ends.
        whitened = linalg.solve_lower(self.factors, self.y @ pull.mT).triu(self.num_targets - u.shape[2])
        b = (d + pull * self.z).sum(-1)[:, :, None] / 2 * u - linalg.solve_upper(self.factors, whitened)
        self.for_noise = 2 * (u * b).sum((0, 3))
        self.for_residuals = (2 * u @ pull).movedim(0, 2).flatten(2)
        left, right = (torch.cat(pair).movedim(0, -1).flatten(2) for pair in ([u, b], [b, u]))
        return left @ right.mT


def _portable_pass(
    work: _Work, inputs: tuple[Tensor, ...], cotangent: Tensor | None, needed: tuple[bool, ...]
) -> list[Tensor]:
    """The counterpart of the back ends' ``log_density_terms``."""
    (blocks, num_targets, served, covariance), (points, noise, residuals, *parameters) = work, inputs
    values = points.new_zeros(2 * residuals.shape[1])
    gradients = [torch.zeros_like(tensor) for tensor in inputs] if cotangent is not None else []
    length = tile_length(blocks, 1 if served is None else served.shape[1])
    for run in (slice(start, start + length) for start in range(0, len(blocks), length)):
        tile = _Tile(blocks[run], num_targets, None if served is None else served[run], noise, residuals)
        local = [points[tile.index], *parameters]
        if cotangent is None:
            tile.evaluate(covariance.function(*local))
        else:
            weights = functools.partial(tile.differentiate, cotangent=cotangent)
            for_points, *others = recompute_gradients(covariance.function, local, needed[:1] + needed[3:], weights)
            for total, gradient in zip(gradients, [for_points, tile.for_noise, tile.for_residuals], strict=False):
                if gradient is not None:
                    total.index_add_(0, tile.index.flatten(), gradient.flatten(0, 1).to(total.dtype))
            for total, gradient in zip(gradients[3:], others, strict=True):
                if gradient is not None:
                    total += gradient
        values += tile.values.detach()
    return [values, *gradients]


def _pass(
    share: ranks.Share, work: _Work, inputs: tuple[Tensor, ...], cotangent: Tensor | None, needed: tuple[bool, ...]
) -> list[Tensor]:
    """Values and, given a cotangent, gradients."""
    blocks, served = share.rows(work.blocks), None if work.served is None else share.rows(work.served)
    if torch.is_grad_enabled() or not (fused := work.covariance.fused(inputs[0], blocks, work.num_targets)):
        return _portable_pass(work._replace(blocks=blocks, served=served), inputs, cotangent, needed)
    (points, noise, residuals), (backend, composition) = inputs[:3], fused
    return backend.log_density_terms(
        blocks, work.num_targets, served, points, noise, residuals, composition, cotangent, needed
    )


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
