"""Products with a covariance matrix, and their gradients, one tile at a time in O(n) memory."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import settings
from . import dispatch, ranks
from .autograd import recompute_gradients
from .composition import Composition, Formula


def _tiles(share: ranks.Share, first: Tensor, second: Tensor, symmetric: bool) -> Iterator[tuple[slice, slice, bool]]:
    """This rank's tiles, and whether each also stands for its mirror image."""
    size = max(1, settings.tile_size.value() // math.isqrt(max(1, first.shape[:-2].numel())))
    for top in share.tasks(range(0, first.shape[-2], size)):
        for left in range(top if symmetric else 0, second.shape[-2], size):
            yield slice(top, top + size), slice(left, left + size), symmetric and left != top


def _fused(share: ranks.Share, profile: Formula, first: Tensor, *others: Tensor) -> ModuleType | None:
    """Triton's kernels, which form no tile. Autograd cannot follow them, and each rank needs some rows."""
    is_followed = torch.is_grad_enabled() and any(
        tensor.requires_grad for tensor in (first, *others, *profile.parameters)
    )
    if is_followed or first.shape[-2] < share.size:
        return None
    return dispatch.for_pairs("product", Composition.of(profile, first), first, *others)


def _check_vectors(vectors: Tensor, points: Tensor, count: int) -> None:
    """A kernel would read past their end."""
    if vectors.shape[-2:] != (points.shape[-2], count):
        raise RuntimeError(f"Vectors of shape {tuple(vectors.shape)} should end in {(points.shape[-2], count)}.")


def _expanded(*arrays: Tensor) -> list[Tensor]:
    batch_shape = torch.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    return [array.expand(*batch_shape, -1, -1) for array in arrays]


def matmul(first: Tensor, second: Tensor, profile: Formula, symmetric: bool, rhs: Tensor) -> Tensor:
    """K @ rhs, for ``rhs`` of shape ``... × m × c``."""
    return ranks.total(_matmul, first, second, profile, symmetric, rhs)[0]


def _matmul(
    share: ranks.Share, first: Tensor, second: Tensor, profile: Formula, symmetric: bool, rhs: Tensor
) -> list[Tensor]:
    batch_shape = torch.broadcast_shapes(first.shape[:-2], rhs.shape[:-2])
    out = rhs.new_zeros(*batch_shape, first.shape[-2], rhs.shape[-1])
    if kernels := _fused(share, profile, first, second, rhs):
        _check_vectors(rhs, second, rhs.shape[-1])
        first, second, rhs = _expanded(first, second, rhs)
        composition = Composition.of(profile, first)
        share.rows(out, -2).copy_(kernels.matmul(share.rows(first, -2), second, composition, rhs))
        return [out]
    for rows, columns, mirrored in _tiles(share, first, second, symmetric):
        tile = dispatch.covariance(first[..., rows, :], second[..., columns, :], profile)
        out[..., rows, :] += tile @ rhs[..., columns, :]
        if mirrored:
            out[..., columns, :] += (rhs[..., rows, :].mT @ tile).mT
    return [out]


def bilinear_gradient(
    first: Tensor, second: Tensor, profile: Formula, symmetric: bool, left: Tensor, right: Tensor
) -> tuple[Tensor | None, ...]:
    """The gradient of Σ_c left_cᵀ K right_c for the features (one array if symmetric) and the profile's tensors."""
    return tuple(ranks.total(_bilinear_gradient, first, second, profile, symmetric, left, right))


def _bilinear_gradient(
    share: ranks.Share, first: Tensor, second: Tensor, profile: Formula, symmetric: bool, left: Tensor, right: Tensor
) -> list[Tensor]:
    def matrix(first: Tensor, second: Tensor, *parameters: Tensor) -> Tensor:
        return dispatch.covariance(first, second, profile.with_parameters(*parameters))

    inputs = [first, second, *profile.parameters]
    needed = [True, True, *(parameter.requires_grad for parameter in profile.parameters)]
    sums = [torch.zeros_like(tensor) for tensor in inputs]
    if symmetric:
        sums[1] = sums[0]
    if kernels := _fused(share, profile, first, second, left, right):
        _check_vectors(left, first, right.shape[-1])
        _check_vectors(right, second, right.shape[-1])
        first, second, left, right = _expanded(first, second, left, right)
        is_whole, composition = symmetric and share.size == 1, Composition.of(profile, first)
        task = share.rows(first, -2), second, composition, is_whole, share.rows(left, -2), right
        totals = [share.rows(sums[0], -2), *sums[1 + is_whole :]]
        for total, gradient in zip(totals, kernels.bilinear_gradient(*task), strict=True):
            total += gradient.sum_to_size(total.shape)
        return sums[1:] if symmetric else sums
    for rows, columns, mirrored in _tiles(share, first, second, symmetric):
        cotangent = left[..., rows, :] @ right[..., columns, :].mT
        if mirrored:
            cotangent = cotangent + right[..., rows, :] @ left[..., columns, :].mT
        cotangent = cotangent.sum_to_size(*first.shape[:-2], *cotangent.shape[-2:])
        parts = [first[..., rows, :], second[..., columns, :], *profile.parameters]
        places: list[Any] = [(..., rows, slice(None)), (..., columns, slice(None)), *[...] * len(profile.parameters)]
        gradients = recompute_gradients(matrix, parts, needed, cotangent)
        for total, place, gradient in zip(sums, places, gradients, strict=True):
            if gradient is not None:
                total[place] += gradient
    return sums[1:] if symmetric else sums
