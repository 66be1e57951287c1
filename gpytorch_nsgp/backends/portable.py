"""The pair formula in plain tensor operations: any device, dtype, Q and correlation."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import settings
from ..checks import holds_data
from .profile import Profile, num_coordinates


def _pairs(first: Tensor, second: Tensor, function: Callable[..., Tensor], *parameters: Tensor) -> Tensor:
    num_dims = num_coordinates(first)
    a, b = first.unbind(-1), second.unbind(-1)
    h = [a[q] - b[q] for q in range(num_dims)]
    upper = [(p, q) for p in range(num_dims) for q in range(p, num_dims)]
    m = {entry: (a[num_dims + i] + b[num_dims + i]) / 2 for i, entry in enumerate(upper)}

    # Gaussian elimination entry by entry is many times faster than a batch of tiny Cholesky calls.
    scale, squares = a[-1] * b[-1], []
    for k in range(num_dims):
        scale = scale * m[k, k].rsqrt()
        squares.append(h[k] / m[k, k] * h[k])
        for p in range(k + 1, num_dims):
            ratio = m[k, p] / m[k, k]
            h[p] = h[p] - ratio * h[k]
            for q in range(p, num_dims):
                m[p, q] = m[p, q] - ratio * m[k, q]
    return scale * function(sum(squares[1:], squares[0]), *parameters)


@functools.cache
def _compiled_pairs() -> Callable[..., Tensor]:
    return torch.compile(_pairs, dynamic=True)


def pairs(first: Tensor, second: Tensor, profile: Profile) -> Tensor:
    """The covariance of corresponding rows of two feature arrays that broadcast together."""
    function = _compiled_pairs() if settings.compile_tiles.on() else _pairs
    return function(first, second, profile.function, *profile.parameters)


def covariance(first: Tensor, second: Tensor, profile: Profile) -> Tensor:
    """The ``... × n × m`` matrix. Beyond one tile, the backward pass recomputes instead of storing."""
    batch_size = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2]).numel()
    num_rows = max(1, settings.tile_size.value() ** 2 // max(1, batch_size * second.shape[-2]))
    tiles = first.unsqueeze(-2).split(num_rows, dim=-3)
    columns = second.unsqueeze(-3)
    if len(tiles) == 1:
        return pairs(tiles[0], columns, profile)
    if torch.is_grad_enabled() and holds_data(first):
        return torch.cat([checkpoint(pairs, t, columns, profile, use_reentrant=False) for t in tiles], -2)
    return torch.cat([pairs(tile, columns, profile) for tile in tiles], -2)
