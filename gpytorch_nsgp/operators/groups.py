"""Vecchia blocks in which several targets share their neighbours, and so their covariances and their factor.

The max-min order is cut into levels of like spacing, and each level into compact groups. A target is conditioned on
its group's neighbours and on the targets before it. With half as many neighbours again, that is as accurate as a
block for each point, and has a third of the pairs.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..backends.cpu import groups as compiled
from ..backends.cpu.jit import as_array
from ..backends.cpu.threads import count_workers, in_parallel, share_of
from ..backends.kdtree import Tree
from .neighbors import Ordering, nearest_earlier, tree_of

GROUP_SIZE = 8
_LEVEL_SHARE = 0.85  # at most, of the points up to a level's end. The denser a level, the more its groups share.
_GROUPS_AT_ONCE = 2**14  # Their targets' own neighbours take five times the memory of the result.


def group_width(num_neighbors: int) -> int:
    """The number of neighbours that a group has."""
    return (3 * num_neighbors - 1) // 2


def grouped_blocks(points: Tensor, num_neighbors: int) -> Tensor:
    """Rows of neighbours and then ``GROUP_SIZE`` targets, each part padded on the left with −1.

    The levels run from coarse to fine, and within one, consecutive groups lie close together.
    """
    tree, targets = grouped_order(points)
    numbers = targets.new_empty(len(points) + 1)  # The last is for the padding.
    numbers[targets] = torch.arange(len(targets), device=targets.device)[:, None]
    blocks = blocks_of_groups(tree, numbers[:-1], targets[1:], num_neighbors)
    first = tree.order[targets[:1]].where(targets[:1] >= 0, -1).int()  # It has the padding, and no neighbours.
    return torch.cat([torch.nn.functional.pad(first, (group_width(num_neighbors), 0), value=-1), blocks])


def grouped_order(points: Tensor) -> tuple[Tree, Tensor]:
    """Their tree, and each group's targets among its sorted points."""
    tree, places = Ordering.of(points, len(points) - _last_level_size(len(points)))
    return tree, _groups(tree.points, places)


def blocks_of_groups(tree: Tree, numbers: Tensor, targets: Tensor, num_neighbors: int) -> Tensor:
    """For full groups. Their neighbours are among the sorted points of lower ``numbers``."""
    found = np.full((len(targets), group_width(num_neighbors)), -1, np.int32)
    for start in range(0, len(targets), _GROUPS_AT_ONCE):
        run = slice(start, start + _GROUPS_AT_ONCE)
        nearest = nearest_earlier(tree, numbers, targets[run].flatten(), num_neighbors).cpu().numpy()
        compiled.unite(nearest.reshape(-1, GROUP_SIZE, num_neighbors + 1), len(tree.order), found[run])
    return torch.cat([torch.from_numpy(found).to(targets.device), tree.order[targets].int()], 1)


def num_coarse_groups(count: int, most: int) -> int:
    """Of so many points, in the first levels that have at ``most`` so many."""
    while count > max(most, GROUP_SIZE):
        count -= _last_level_size(count)
    return math.ceil(count / GROUP_SIZE)


def _last_level_size(count: int) -> int:
    """A power of two of groups, so that they are the full leaves of a k-d tree."""
    return GROUP_SIZE << max(0, int(_LEVEL_SHARE * count / GROUP_SIZE).bit_length() - 1)


def _groups(points: Tensor, places: Tensor) -> Tensor:
    """Their targets, from the places of the points in max-min order."""
    count, levels = len(places), list[Tensor]()
    while count > GROUP_SIZE:
        stop, count = count, count - _last_level_size(count)
        level = ((count <= places) & (places < stop)).nonzero()[:, 0]
        levels.insert(0, level[tree_of(points[level], GROUP_SIZE).order])
    first = (places < count).nonzero()[:, 0]
    padding = places.new_full([GROUP_SIZE - count], -1)
    return torch.cat([padding, first[places[first].argsort()], *levels]).view(-1, GROUP_SIZE)


def single_blocks(blocks: Tensor, points: Tensor, num_neighbors: int) -> Tensor:
    """A block for each target, with the nearest of the points that it is conditioned on."""
    singles = np.empty((len(blocks), GROUP_SIZE, num_neighbors + 1), np.int32)
    groups, positions, count = blocks.cpu().contiguous().numpy(), as_array(points), count_workers(len(blocks) // 64)
    shares = [share_of(worker, count, len(blocks)) for worker in range(count)]
    in_parallel(count, lambda k: compiled.separate(groups[shares[k]], positions, singles[shares[k]]))
    return torch.from_numpy(singles[singles[..., -1] >= 0]).to(blocks.device)
