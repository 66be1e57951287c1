"""Small operations on tensors that PyTorch lacks."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from . import deferred


def holds_data(tensor: Tensor) -> bool:
    """False for tensors whose values cannot be read: meta, fake, or inside a ``torch.func`` transform."""
    may_be_fake = type(tensor) not in (Tensor, torch.nn.Parameter) or torch.compiler.is_compiling()  # Asking is slow.
    return not (tensor.is_meta or (may_be_fake and is_fake(tensor)) or torch._C._are_functorch_transforms_active())


def all_finite(tensor: Tensor) -> bool:
    if tensor.numel() == 0 or not holds_data(tensor):
        return True
    # A sum is finite only if its terms are, and is much quicker than testing each.
    tensor = tensor.detach()
    if deferred.is_active():
        return deferred.is_finite(tensor.sum())
    return math.isfinite(tensor.sum()) or bool(tensor.isfinite().all())


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def row_products(first: Tensor, second: Tensor) -> Tensor:
    """The Kronecker product of each pair of rows."""
    return (first[..., :, None] * second[..., None, :]).flatten(-2)


def medians(tensor: Tensor, dim: int) -> Tensor:
    """The lower ones. On CUDA, ``median(dim)`` raises under ``torch.use_deterministic_algorithms``."""
    return tensor.sort(dim).values.select(dim, (tensor.shape[dim] - 1) // 2)


def running_sum(tensor: Tensor, dim: int = 0) -> Tensor:
    """``cumsum`` of floats, which PyTorch does not promise on CUDA under ``torch.use_deterministic_algorithms``."""
    return (tensor.cpu() if torch.are_deterministic_algorithms_enabled() else tensor).cumsum(dim).to(tensor.device)


def inverted(permutation: Tensor) -> Tensor:
    places = torch.arange(len(permutation), dtype=permutation.dtype, device=permutation.device)
    return torch.empty_like(permutation).scatter_(0, permutation, places)


def lexical_order(points: Tensor) -> Tensor:
    order = points[:, -1].argsort(stable=True)
    for column in reversed(range(points.shape[1] - 1)):
        order = order[points[order, column].argsort(stable=True)]
    return order


def distinct_rows(points: Tensor) -> Tensor:
    """In lexical order. On the CPU, ``Tensor.unique(dim=0)`` is far slower."""
    return points[equal_rows(points)[0]]


def count_distinct(points: Tensor, most: int | None = None) -> int:
    """Rows, by a hash of 64 bits. NumPy sorts those many times quicker than the rows can be put in order.

    Args:
        most: No more are counted, so a sample can settle it.
    """
    if most is not None:
        return most if count_distinct(thinned(points, 16 * most)) >= most else min(most, count_distinct(points))
    keys = np.zeros(len(points), np.uint64)
    for column in (points.detach().double() + 0.0).T.cpu().numpy():  # Adding zero turns −0 into it.
        keys ^= np.ascontiguousarray(column).view(np.uint64)
        for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # the mixing of SplitMix64
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(factor)
    keys.sort()
    return int(np.count_nonzero(keys[1:] != keys[:-1])) + (len(keys) > 0)


def resolution(coordinates: Tensor) -> Tensor:
    """About how many points lie along each direction.

    A direction that multiplies the number of distinct points, as on a grid or for time at fixed stations,
    has that many. The others share the remaining points equally.
    """
    total, dims = count_distinct(coordinates), range(coordinates.shape[1])
    others = [count_distinct(coordinates[:, [p for p in dims if p != q]]) if len(dims) > 1 else 1 for q in dims]
    counts = total / coordinates.new_tensor(others)
    regular = counts > 1.5
    return counts.where(regular, (total / counts[regular].prod()).clamp(min=1) ** (1 / (~regular).sum().clamp(min=1)))


def equal_rows(points: Tensor) -> tuple[Tensor, Tensor]:
    """The first of each set of equal rows, in lexical order, and the number of each row's set."""
    order = lexical_order(points)
    is_first = torch.ones_like(order, dtype=torch.bool)
    is_first[1:] = (points[order[1:]] != points[order[:-1]]).any(1)
    return order[is_first], torch.empty_like(order).index_copy_(0, order, is_first.cumsum(0) - 1)


def thinned(x: Tensor, most: int) -> Tensor:
    """At most ``most`` rows. A fixed stride could fall in step with the rows of a grid."""
    if len(x) <= most:
        return x
    return x[_some_of(len(x), min(len(x), max(most, 2**18)))[:most].to(x.device)]


@functools.lru_cache(maxsize=8)
def _some_of(size: int, count: int) -> Tensor:
    """A fit asks for the same again and again, and shuffling millions of rows takes longer than a pass on a GPU."""
    with torch.inference_mode(False):
        if count < size:
            return torch.from_numpy(np.random.default_rng(0).choice(size, count, replace=False))
        return torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu")


def systematic_sample(expected: Tensor, generator: torch.Generator) -> Tensor:
    """Indices, each drawn about its expected number of times.

    Every unit of the running sum has a random point of its own. One for all could fall in step with a grid.
    """
    ends = running_sum(expected)
    offsets = torch.rand(math.ceil(ends[-1]), generator=generator, dtype=ends.dtype, device="cpu").to(ends.device)
    picks = torch.searchsorted(ends, torch.arange(len(offsets), device=ends.device) + offsets)
    return picks[picks < len(ends)] if len(picks) > 1 else picks.clamp(max=len(ends) - 1)


def renumbered(indices: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The distinct ones, and the place among those of each. Padding stays. A table is quicker than a sort."""
    shifted, is_used = indices.flatten() + 1, indices.new_zeros(size + 1, dtype=torch.bool)
    for run in shifted.split(2**18):  # Fresh memory for all of them as int64 would take longer than the rest.
        is_used.index_fill_(0, run.long(), True)
    used, places = is_used[1:].nonzero()[:, 0], indices.new_empty(size + 1)
    places[used + 1], places[0] = torch.arange(len(used)).to(places), -1
    return used, places.index_select(0, shifted).view(indices.shape)


def standardized(points: Tensor) -> Tensor:
    """Columns of mean 0 and standard deviation 1. A constant one becomes zero.

    They are rounded, so that the ties of a grid fall the same way in any units and on any device.
    """
    scaled = (points - points.mean(0)) / points.std(0).nan_to_num(1.0).clamp(min=torch.finfo(points.dtype).tiny)
    return (scaled * 2**26).round() / 2**26


def take_members(tensor: Tensor, member_ndim: int, batch_shape: torch.Size, index: Any) -> Tensor:
    """A copy that is expanded to ``batch_shape`` in front of its last dimensions, and then indexed in that."""
    index, whole = index if isinstance(index, tuple) else (index,), [slice(None)] * member_ndim
    return tensor.detach().expand(*batch_shape, *[-1] * member_ndim)[*index, *whole].clone()
