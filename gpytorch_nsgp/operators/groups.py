"""Vecchia blocks in which several targets share their neighbours, and so their covariances and their factor.

The max-min order is cut into levels of like spacing, and each level into compact groups. A target is conditioned on
its group's neighbours and on the targets before it. With half as many neighbours again, that is as accurate as a
block for each point, and has a third of the pairs.
"""

import numpy as np
import torch
from torch import Tensor

from ..backends.cpu import groups as compiled
from ..backends.cpu import kdtree
from ..backends.cpu.jit import as_array
from .neighbors import Ordering

GROUP_SIZE = 8
_LEVEL_SHARE = 0.85  # at most, of the points up to a level's end. The denser a level, the more its groups share.
_GROUPS_AT_ONCE = 2**17  # Their targets' own neighbours take five times the memory of the result.


def group_width(num_neighbors: int) -> int:
    """The number of neighbours that a group has."""
    return (3 * num_neighbors - 1) // 2


def grouped_blocks(points: Tensor, num_neighbors: int) -> Tensor:
    """Rows of neighbours and then ``GROUP_SIZE`` targets, each part padded on the left with −1.

    The levels run from coarse to fine, and within one, consecutive groups lie close together.
    """
    tree, ranks, device = Ordering.of(points)
    targets = _groups(tree.points, ranks)
    numbers = np.empty(len(ranks) + 1, np.int64)  # The last is for the padding.
    numbers[targets], numbers[-1] = np.arange(len(targets))[:, None], 0
    blocks = np.full((len(targets), group_width(num_neighbors) + GROUP_SIZE), -1, np.int32)
    blocks[:, -GROUP_SIZE:] = np.where(targets >= 0, tree.order[targets], -1)
    for start in range(1, len(targets), _GROUPS_AT_ONCE):  # The first group has the padding, and no neighbours.
        own = slice(start, start + _GROUPS_AT_ONCE)
        nearest = kdtree.nearest_earlier(tree, numbers[:-1], targets[own].ravel(), num_neighbors)
        compiled.unite(nearest.reshape(-1, GROUP_SIZE, num_neighbors + 1), len(ranks), blocks[own])
    return torch.from_numpy(blocks).to(device)


def _groups(points: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """A level has a power of two of them, so that they are the full leaves of a k-d tree."""
    order, levels = np.empty_like(ranks), list[np.ndarray]()
    order[ranks] = np.arange(len(ranks))
    while len(order) > GROUP_SIZE:
        size = GROUP_SIZE << max(0, int(_LEVEL_SHARE * len(order) / GROUP_SIZE).bit_length() - 1)
        order, level = order[:-size], np.sort(order[-size:])
        levels.insert(0, level[kdtree.build(points[level], GROUP_SIZE).order])
    return np.concatenate([np.full(GROUP_SIZE - len(order), -1), order, *levels]).reshape(-1, GROUP_SIZE)


def single_blocks(blocks: Tensor, points: Tensor, num_neighbors: int) -> Tensor:
    """A block for each target, with the nearest of the points that it is conditioned on."""
    singles = np.empty((len(blocks), GROUP_SIZE, num_neighbors + 1), np.int32)
    compiled.separate(blocks.cpu().contiguous().numpy(), as_array(points), singles)
    return torch.from_numpy(singles[singles[..., -1] >= 0]).to(blocks.device)
