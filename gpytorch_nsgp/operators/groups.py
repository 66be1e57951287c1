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
from ..backends.cpu.jit import as_array
from ..backends.cpu.threads import count_workers, in_parallel, share_of
from ..backends.kdtree import Tree
from .neighbors import Ordering, nearest_earlier, tree_of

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
    tree, places = Ordering.of(points, len(points) - _last_level_size(len(points)))
    targets = _groups(tree.points, places)
    search = _neighbors, tree, targets, num_neighbors
    (found,) = ranks.total(*search) if ranks.num_led() > 1 else _neighbors(ranks.Share(), *search[1:])
    return torch.cat([found - 1, tree.order[targets].where(targets >= 0, -1).int()], 1)


def _neighbors(share: ranks.Share, tree: Tree, targets: Tensor, num_neighbors: int) -> list[Tensor]:
    """Counted from one, so that those of the groups of other ranks are zero."""
    numbers = targets.new_empty(len(tree.order) + 1)  # The last is for the padding.
    numbers[targets] = torch.arange(len(targets), device=targets.device)[:, None]
    found = np.full((len(targets), group_width(num_neighbors)), -1, np.int32)
    length = min(_GROUPS_AT_ONCE, math.ceil(len(targets) / share.size))
    for start in share.tasks(range(1, len(targets), length)):  # The first group has the padding, and no neighbours.
        run = slice(start, start + length)
        nearest = nearest_earlier(tree, numbers[:-1], targets[run].flatten(), num_neighbors).cpu().numpy()
        compiled.unite(nearest.reshape(-1, GROUP_SIZE, num_neighbors + 1), len(tree.order), found[run])
    return [torch.from_numpy(found + 1).to(targets.device)]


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
