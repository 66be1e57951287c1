"""Small blocks of a covariance, each of a point's neighbours and then the point, and the factor's rows from them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..backends import dispatch, functional, ranks
from ..backends.autograd import recompute_gradients
from ..backends.composition import Composition, Formula
from ..support import linalg
from ..support.tensors import all_finite, eye

# Noise-free neighbours of a smooth process are nearly collinear. This share of the variance keeps them apart.
_LATENT_NUGGET = {torch.float64: 1e-12, torch.float32: 1e-5}


class BlockCovariance(NamedTuple):
    """``function(points, *parameters)`` maps blocks of points ``b × m × d`` to matrices ``b × m × m``."""

    function: Callable[..., Tensor]
    parameters: tuple[Tensor, ...]
    formula: Formula | None = None  # Set if the points are features.

    @classmethod
    def of(cls, formula: Formula) -> "BlockCovariance":
        return cls(functools.partial(_block_matrices, formula), formula.parameters, formula)

    def fused(self, points: Tensor, blocks: Tensor, num_targets: int | None = None) -> tuple[Any, Composition] | None:
        """The CPU's loops or Triton's kernels, if they apply to these blocks, and the composition that they take."""
        if self.formula is None:
            return None
        composition = Composition.of(self.formula, points)
        backend = dispatch.for_blocks(points, composition, blocks.shape[1], num_targets)
        return None if backend is None else (backend, composition)

    def matrix(self, points: Tensor) -> Tensor:
        return self.function(points[None], *self.parameters)[0]

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        if self.formula is not None:
            return dispatch.covariance(first, second, self.formula)
        runs = first.split(max(256, len(second)))  # Only square blocks can be asked for.
        return torch.cat([self.matrix(torch.cat([run, second]))[: len(run), len(run) :] for run in runs])

    def variances(self, points: Tensor) -> Tensor:
        if self.formula is not None:
            return dispatch.pairs(points, points, self.formula)
        return self.function(points[:, None], *self.parameters)[:, 0, 0]


def _block_matrices(formula: Formula, features: Tensor, *parameters: Tensor) -> Tensor:
    return dispatch.covariance(features, features, formula.with_parameters(*parameters))


class KernelPoints(NamedTuple):
    """A kernel at some points, as far as a sparse factor needs it."""

    covariance: BlockCovariance
    points: Tensor  # as the covariance reads them
    x: Tensor  # as they were given. Equal rows are one site, whatever the parameters.
    positions: Tensor  # in the metric of the neighbours

    def take(self, rows: Tensor | slice) -> "KernelPoints":
        return KernelPoints(self.covariance, self.points[rows], self.x[rows], self.positions[rows])


def latent_nugget(covariance: BlockCovariance, points: Tensor) -> Tensor:
    """What stands for the noise at points of the process itself."""
    return _LATENT_NUGGET[points.dtype] * covariance.variances(points)


def inverse_factor_rows(
    blocks: Tensor, covariance: BlockCovariance, points: Tensor, noise: Tensor, is_shared: bool = False,
    are_few: bool = False,
) -> Tensor:  # fmt: skip
    """For each block, the last row of the inverse of its Cholesky factor. It is zero for padding.

    Args:
        is_shared: Among the ranks, which then all have to make this call.
        are_few: Too few to be worth compiling the fused loops for, which a small job needs for nothing else.
    """

    def attempt(jitter: float) -> Tensor | None:
        if functional.is_active():
            return _plain_rows(blocks, covariance, points, noise, *covariance.parameters)
        diagonal = noise + jitter * (noise + covariance.variances(points)).detach() if jitter else noise
        inputs = points, diagonal, *covariance.parameters
        rows = (
            _plain_rows(blocks, covariance, *inputs) if are_few else _Rows.apply(blocks, covariance, is_shared, *inputs)
        )
        return rows if all_finite(rows) else None

    return linalg.with_jitter(attempt, points.dtype)


def _isolate_padding(real: Tensor, matrices: Tensor, noise: Tensor) -> Tensor:
    """Add the noise to blocks ``... × m × m``, and make their padding independent unit noise."""
    isolated = matrices.where(real[..., None] & real[..., None, :], 0.0)
    if functional.is_active():  # The noise may have a batch that the matrices lack.
        return isolated + torch.diag_embed(noise.where(real, 1.0))
    isolated.diagonal(dim1=-2, dim2=-1).add_(noise.where(real, 1.0))
    return isolated


def tile_length(blocks: Tensor, copies: int = 1) -> int:
    return max(1, settings.tile_size.value() ** 2 // (copies * blocks.shape[1] ** 2))


def factorize(real: Tensor, matrices: Tensor, noise: Tensor, num_targets: int = 1) -> tuple[Tensor, Tensor]:
    """The Cholesky factors L, and for each of the last points a column u = L⁻ᵀe."""
    factors, failed = torch.linalg.cholesky_ex(_isolate_padding(real, matrices, noise))
    last = torch.zeros_like(factors[..., :num_targets])
    last[..., -num_targets:, :] = eye(num_targets, factors)
    # A failure is marked on the device and noticed once, after all tiles.
    return factors, linalg.solve_upper(factors, last).where(failed[..., None, None] == 0, torch.nan)


def _plain_rows(
    blocks: Tensor, covariance: BlockCovariance, points: Tensor, noise: Tensor, *parameters: Tensor
) -> Tensor:
    index = blocks.clamp(min=0).long()
    return factorize(blocks >= 0, covariance.function(points[index], *parameters), noise[index])[1][..., 0]


def _values(
    share: ranks.Share, blocks: Tensor, covariance: BlockCovariance, inputs: tuple[Tensor, ...]
) -> list[Tensor]:
    """Zero in the rows of other ranks."""
    assigned = share.rows(blocks)
    if fused := covariance.fused(inputs[0], blocks):
        backend, composition = fused
        rows = backend.inverse_factor_rows(assigned, inputs[0], inputs[1], composition)
    else:
        rows = torch.cat([_plain_rows(tile, covariance, *inputs) for tile in assigned.split(tile_length(blocks))])
    if share.size == 1:
        return [rows]
    whole = rows.new_zeros(blocks.shape)
    share.rows(whole).copy_(rows)
    return [whole]


def _gradients(
    share: ranks.Share,
    blocks: Tensor,
    covariance: BlockCovariance,
    inputs: tuple[Tensor, ...],
    cotangent: Tensor,
    needed: tuple[bool, ...],
) -> list[Tensor]:
    blocks, cotangent = share.rows(blocks), share.rows(cotangent)
    if not torch.is_grad_enabled() and (fused := covariance.fused(inputs[0], blocks)):
        backend, composition = fused
        return backend.row_gradients(blocks, inputs[0], inputs[1], composition, cotangent, any(needed[2:]))
    sums, length = [torch.zeros_like(tensor) for tensor in inputs], tile_length(blocks)
    for tile, weights in zip(blocks.split(length), cotangent.split(length), strict=True):
        parts = recompute_gradients(functools.partial(_plain_rows, tile, covariance), inputs, needed, weights)
        sums = [total if gradient is None else total + gradient for total, gradient in zip(sums, parts, strict=True)]
    return sums


class _Rows(torch.autograd.Function):
    """Keeps no block for the backward pass, which factorises them again."""

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, covariance: BlockCovariance, is_shared: bool, *inputs: Tensor) -> Tensor:
        ctx.total = ranks.total if is_shared else lambda function, *arguments: function(ranks.Share(), *arguments)
        ctx.work = blocks, covariance
        ctx.save_for_backward(*inputs)
        return ctx.total(_values, *ctx.work, inputs)[0]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[3:]
        gradients = ctx.total(_gradients, *ctx.work, ctx.saved_tensors, cotangent, needed)
        return None, None, None, *(gradient if need else None for gradient, need in zip(gradients, needed, strict=True))
