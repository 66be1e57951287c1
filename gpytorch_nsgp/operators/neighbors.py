"""Orderings, neighbours and partitions of points. The searches run on the CPU; results return to the device."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..backends.cpu import kdtree
from ..backends.cpu.jit import as_array
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_points


def _max_min_ranks(tree: kdtree.Tree, given: np.ndarray | None, most: int | None = None) -> np.ndarray:
    if given is None or not len(given):
        gaps = np.full(len(tree.points), np.finfo(float).max)
        gaps[np.square(tree.points - tree.boxes[1].mean(0)).sum(1).argmin()] = np.inf  # Start in the middle.
    else:
        gaps = KDTree(given).query(tree.points, workers=torch.get_num_threads())[0] ** 2
    return kdtree.max_min(tree.points, tree.starts, tree.boxes, gaps, len(gaps) if most is None else most)


def max_min_order(x: ArrayLike, given: Tensor | None = None) -> Tensor:
    """Indices of the points, each the farthest from all before it and from the points ``given``."""
    points = as_points(x)
    tree = kdtree.build(as_array(points))
    order = np.empty_like(tree.order)
    order[_max_min_ranks(tree, None if given is None else as_array(given))] = tree.order
    return torch.from_numpy(order).to(points.device)


def spread_points(points: Tensor, count: int) -> Tensor:
    """Indices of the first ``count`` points in max-min order."""
    tree = kdtree.build(as_array(points))
    ranks = _max_min_ranks(tree, None, min(count, len(points)))
    chosen = np.flatnonzero(ranks < count)
    return torch.from_numpy(tree.order[chosen[ranks[chosen].argsort()]]).to(points.device)


def nearest(points: Tensor, candidates: Tensor, count: int) -> Tensor:
    """For each point, the indices of its ``count`` nearest candidates, from the nearest on."""
    ranks = range(1, min(count, len(candidates)) + 1)
    found = KDTree(as_array(candidates)).query(as_array(points), ranks, workers=torch.get_num_threads())[1]
    return torch.from_numpy(found.astype(np.int32)).to(points.device)


def vecchia_blocks(x: ArrayLike, num_neighbors: int) -> Tensor:
    """For each point, its nearest predecessors in max-min order and then itself, padded on the left with −1.

    The rows come in the order of a k-d tree, so that consecutive blocks read the same memory.
    """
    check_count(num_neighbors, "num_neighbors")
    return Ordering.of(as_points(x)).blocks(num_neighbors)


class Ordering(NamedTuple):
    """The max-min order of some points."""

    tree: kdtree.Tree
    ranks: np.ndarray  # of the tree's sorted points
    device: torch.device

    @classmethod
    def of(cls, points: Tensor, most: int | None = None) -> "Ordering":
        """With ``most``, the points after so many are in any order."""
        tree = kdtree.build(as_array(points))
        return cls(tree, _max_min_ranks(tree, None, most), points.device)

    def blocks(self, num_neighbors: int) -> Tensor:
        return self._search(self.ranks, np.arange(len(self.ranks)), num_neighbors)

    def blocks_among(self, observed: Tensor, targets: Tensor, num_neighbors: int) -> Tensor:
        """For some targets, with only the points of a mask as neighbours."""
        order = self.tree.order
        ranks = np.where(observed.cpu().numpy()[order], self.ranks, len(order))  # The others come last.
        return self._search(ranks, np.flatnonzero(np.isin(order, targets.cpu().numpy())), num_neighbors)

    def blocks_after(self, observed: Tensor, num_neighbors: int) -> Tensor:
        """For the points outside a mask, which follow all those in it. The blocks come in their targets' order."""
        is_late = ~observed.cpu().numpy()[self.tree.order]
        blocks = self._search(self.ranks + len(is_late) * is_late, np.flatnonzero(is_late), num_neighbors)
        return blocks[torch.from_numpy(self.ranks[is_late].argsort()).to(self.device)]

    def _search(self, ranks: np.ndarray, targets: np.ndarray, num_neighbors: int) -> Tensor:
        count = max(1, min(num_neighbors, len(ranks) - 1))
        return torch.from_numpy(kdtree.nearest_earlier(self.tree, ranks, targets, count)).to(self.device)


def sequential_blocks(points: Tensor, first: int, num_neighbors: int) -> Tensor:
    """Blocks for the points from ``first`` on, in their given order, each conditioning on those before it."""
    tree, count = kdtree.build(as_array(points)), max(1, min(num_neighbors, len(points) - 1))
    targets = np.flatnonzero(tree.order >= first)
    blocks = np.empty((len(targets), count + 1), np.int32)
    blocks[tree.order[targets] - first] = kdtree.nearest_earlier(tree, tree.order, targets, count)
    return torch.from_numpy(blocks).to(points.device)


def partition(points: Tensor, largest: int) -> list[Tensor]:
    """Compact sets of nearly equal size, at most ``largest``. Consecutive sets lie close together."""
    tree = kdtree.build(as_array(points), largest)
    return list(torch.from_numpy(tree.order).to(points.device).split(np.diff(tree.starts).tolist()))


def padded(sets: list[Tensor]) -> Tensor:
    """Index sets as the rows of one array, padded with −1."""
    return torch.nn.utils.rnn.pad_sequence(sets, batch_first=True, padding_value=-1)
