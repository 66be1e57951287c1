"""Vecchia blocks in which several targets share their neighbours, and so their covariances and their factor.

The max-min order is cut into levels of like spacing, and each level into compact groups. A target is conditioned on
its group's neighbours and on the targets before it. With half as many neighbours again, that is as accurate as a
block for each point, and has a third of the pairs.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..backends import ranks
from ..backends.cpu import groups as compiled
from ..backends.cpu import kdtree
from ..backends.cpu.jit import as_array
from .neighbors import Ordering

GROUP_SIZE = 8
_LEVEL_SHARE = 0.85  # at most, of the points up to a level's end. The denser a level, the more its groups share.
_GROUPS_AT_ONCE = 2**16  # Their targets' own neighbours take five times the memory of the result.


def group_width(num_neighbors: int) -> int:
    """The number of neighbours that a group has."""
    return (3 * num_neighbors - 1) // 2


def grouped_blocks(points: Tensor, num_neighbors: int) -> Tensor:
    """Rows of neighbours and then ``GROUP_SIZE`` targets, each part padded on the left with −1.

    The levels run from coarse to fine, and within one, consecutive groups lie close together.
    """
    tree, places, device = Ordering.of(points, len(points) - _last_level_size(len(points)))
    targets = _groups(tree.points, places)
    search = _neighbors, tree, targets, num_neighbors
    (found,) = ranks.total(*search) if ranks.num_led() > 1 else _neighbors(ranks.Share(), *search[1:])
    in_order = torch.from_numpy(np.where(targets >= 0, tree.order[targets], -1).astype(np.int32))
    return torch.cat([found.to(device) - 1, in_order.to(device)], 1)


def _neighbors(share: ranks.Share, tree: kdtree.Tree, targets: np.ndarray, num_neighbors: int) -> list[Tensor]:
    """Counted from one, so that those of the groups of other ranks are zero."""
    numbers = np.empty(len(tree.order) + 1, np.int64)  # The last is for the padding.
    numbers[targets] = np.arange(len(targets))[:, None]
    found = np.full((len(targets), group_width(num_neighbors)), -1, np.int32)
    length = min(_GROUPS_AT_ONCE, math.ceil(len(targets) / share.size))
    for start in share.tasks(range(1, len(targets), length)):  # The first group has the padding, and no neighbours.
        run = slice(start, start + length)
        nearest = kdtree.nearest_earlier(tree, numbers[:-1], targets[run].ravel(), num_neighbors)
        compiled.unite(nearest.reshape(-1, GROUP_SIZE, num_neighbors + 1), len(tree.order), found[run])
    return [torch.from_numpy(found + 1)]


def _last_level_size(count: int) -> int:
    """A power of two of groups, so that they are the full leaves of a k-d tree."""
    return GROUP_SIZE << max(0, int(_LEVEL_SHARE * count / GROUP_SIZE).bit_length() - 1)


def _groups(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Their targets, from the places of the points in max-min order."""
    order, levels = np.empty_like(places), list[np.ndarray]()
    order[places] = np.arange(len(places))
    while len(order) > GROUP_SIZE:
        size = _last_level_size(len(order))
        order, level = order[:-size], np.sort(order[-size:])
        levels.insert(0, level[kdtree.build(points[level], GROUP_SIZE).order])
    return np.concatenate([np.full(GROUP_SIZE - len(order), -1), order, *levels]).reshape(-1, GROUP_SIZE)


def single_blocks(blocks: Tensor, points: Tensor, num_neighbors: int) -> Tensor:
    """A block for each target, with the nearest of the points that it is conditioned on."""
    singles = np.empty((len(blocks), GROUP_SIZE, num_neighbors + 1), np.int32)
    compiled.separate(blocks.cpu().contiguous().numpy(), as_array(points), singles)
    return torch.from_numpy(singles[singles[..., -1] >= 0]).to(blocks.device)
