"""Vecchia blocks in which several targets share their neighbours, and so their covariances and their factor.

The max-min order is cut into levels of like spacing, and each level into compact groups. A target is conditioned on
its group's neighbours and on the targets before it. With half as many neighbours again, that is as accurate as a
block for each point, and has a third of the pairs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends.cpu import groups as compiled
from ..backends.cpu.jit import as_array
from ..backends.cpu.threads import in_runs, map_in_parallel
from ..backends.kdtree import Tree
from .neighbors import max_min_ranks, nearest_earlier, tree_of

GROUP_SIZE = 8
_LEVEL_SHARE = 0.85  # at most, of the points up to a level's end. The denser a level, the more its groups share.
_BRANCH = 2**15  # points of the tree that a thread orders by themselves, within its cache
_LAST_TURN = 2**40
# Their targets' own neighbours take five times the memory of the result, so many groups are searched in runs.
_LEAST_RUN, _NUM_RUNS = 2**13, 32


class Groups(NamedTuple):
    """Among the sorted points of a tree.

    Its branches are ordered apart, and take turns. That is one order for all, so the likelihood is still a density.

    Attributes:
        targets: A row for each group, padded on the left with −1. Consecutive groups of a level lie close together.
        turns: For each point, a number that rises with its group's place in the order, from zero to the same end.
    """

    tree: Tree
    targets: Tensor
    turns: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "Groups":
        """The CPU's threads order the branches for every device, so that all have the same groups."""
        tree, start = tree_of(points), 0
        branches = Tree(*(tensor.cpu() for tensor in tree)).branches(_BRANCH)
        found, turns = map_in_parallel(_groups, branches), branches[0].order.new_empty(len(points) + 1)
        for number, (branch, groups) in enumerate(zip(branches, found, strict=True)):
            groups += start * (groups >= 0)
            turns[groups] = (torch.arange(len(groups), device="cpu") * (_LAST_TURN // len(groups)) + number)[:, None]
            start += len(branch.order)
        return cls(tree, torch.cat(found).to(points.device), turns[:-1].to(points.device))  # The last was for padding.

    def blocks(self, num_neighbors: int) -> Tensor:
        """Rows of neighbours and then ``GROUP_SIZE`` targets, each part padded on the left with −1."""
        blocks = np.full((len(self.targets), group_width(num_neighbors) + GROUP_SIZE), -1, np.int32)
        length = max(_LEAST_RUN, len(blocks) // _NUM_RUNS + 1)
        for start in range(0, len(blocks), length):
            self._fill(blocks[start : start + length], self.targets[start : start + length], num_neighbors)
        return torch.from_numpy(blocks).to(self.targets.device)

    def _fill(self, blocks: np.ndarray, targets: Tensor, num_neighbors: int) -> None:
        is_real = targets >= 0
        found = nearest_earlier(self.tree, self.turns, targets.where(is_real, targets[:, -1:]).flatten(), num_neighbors)
        singles = found.cpu().numpy().reshape(len(blocks), GROUP_SIZE, -1)
        blocks[:, -GROUP_SIZE:] = np.where(is_real.cpu().numpy(), singles[..., -1], -1)
        in_runs(len(blocks), 256, lambda run: compiled.unite(singles[run], blocks[run]))


def group_width(num_neighbors: int) -> int:
    """The number of neighbours that a group has."""
    return (3 * num_neighbors - 1) // 2


def grouped_blocks(points: Tensor, num_neighbors: int) -> Tensor:
    return Groups.of(points).blocks(num_neighbors)


def _last_level_size(count: int) -> int:
    """A power of two of groups, so that they are the full leaves of a k-d tree."""
    return GROUP_SIZE << max(0, int(_LEVEL_SHARE * count / GROUP_SIZE).bit_length() - 1)


def _groups(tree: Tree) -> Tensor:
    """Their targets, from the coarsest level on."""
    points, count, levels = tree.points, len(tree.points), list[Tensor]()
    places = max_min_ranks(tree, max(1, count - _last_level_size(count)))
    while count > GROUP_SIZE:
        stop, count = count, count - _last_level_size(count)
        level = ((count <= places) & (places < stop)).nonzero()[:, 0]
        levels.insert(0, level[tree_of(points[level], GROUP_SIZE).order])
    first = (places < count).nonzero()[:, 0]
    padding = places.new_full([GROUP_SIZE - count], -1)
    return torch.cat([padding, first[places[first].argsort()], *levels]).view(-1, GROUP_SIZE)


def in_order_of_use(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The points that they use, and the blocks among those. Nearby points then lie close in memory."""
    places = np.empty(blocks.shape, np.int32)
    used = compiled.renumber(blocks.int().contiguous().numpy().ravel(), places.ravel())
    return torch.from_numpy(used), torch.from_numpy(places)


def single_blocks(blocks: Tensor, points: Tensor, num_neighbors: int) -> Tensor:
    """A block for each target, with the nearest of the points that it is conditioned on."""
    singles = np.empty((len(blocks), GROUP_SIZE, num_neighbors + 1), np.int32)
    groups, positions = blocks.cpu().contiguous().numpy(), as_array(points)
    in_runs(len(blocks), 64, lambda run: compiled.separate(groups[run], positions, singles[run]))
    return torch.from_numpy(singles[singles[..., -1] >= 0]).to(blocks.device)
