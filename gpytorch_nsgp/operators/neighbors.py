"""Orderings, neighbours and partitions of points."""

import functools
from types import ModuleType
from typing import NamedTuple

import numba
import torch
from torch import Tensor

from ..backends import kdtree as plain
from ..backends.cpu import kdtree as on_cpu
from ..backends.gpu import gate
from ..backends.kdtree import LEAF_SIZE, Tree
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_points
from ..support.tensors import inverted

_FEW_POINTS = 512


def _backend(points: Tensor, count: int = 1) -> ModuleType:
    return gate.for_search(points, count) or (plain if numba.config.DISABLE_JIT else on_cpu)


def _are_few(points: Tensor) -> bool:
    """A job of so few is exact, and would compile the searches only for its cells and its self-checks."""
    return len(points) <= _FEW_POINTS


def tree_of(points: Tensor, leaf_size: int = LEAF_SIZE) -> Tree:
    return _backend(points).build(points, leaf_size)


def nearest_earlier(tree: Tree, ranks: Tensor, targets: Tensor, count: int) -> Tensor:
    """For each target, its ``count`` nearest points of lower rank, farthest first, and then itself.

    ``ranks`` and ``targets`` refer to the sorted points, the result to the original ones. It is padded on the left
    with −1.
    """
    blocks = _backend(tree.points, count).search(tree, ranks, tree.points[targets], ranks[targets], count)
    blocks[:, -1] = tree.order[targets]
    return blocks


def _squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Summed in one order, so that they round alike on any device."""
    pairs = zip(first.detach().unbind(-1), second.detach().unbind(-1), strict=True)
    return functools.reduce(torch.add, ((a - b).square() for a, b in pairs))


def nearest(points: Tensor, candidates: Tensor, count: int) -> Tensor:
    """For each point, the indices of its ``count`` nearest candidates, from the nearest on."""
    if _are_few(candidates) and len(points) * len(candidates) <= 2 * _FEW_POINTS**2:
        squares = _squared_distances(points[:, None], candidates)
        found = squares.argmin(1, keepdim=True) if count == 1 else squares.argsort(dim=1, stable=True)[:, :count]
        return found.int()
    tree = tree_of(points)
    return _nearest_to_sorted(tree, candidates, min(count, len(candidates)))[inverted(tree.order)]


def _nearest_to_sorted(queries: Tree, candidates: Tensor, count: int) -> Tensor:
    tree, limits = tree_of(candidates), torch.ones_like(queries.order)
    blocks = _backend(tree.points, count).search(tree, torch.zeros_like(tree.order), queries.points, limits, count)
    return blocks[:, :-1].flip(1)


def max_min_ranks(tree: Tree, most: int, given: Tensor | None = None, backend: ModuleType | None = None) -> Tensor:
    """Of its sorted points. After the first ``most``, they are in any order."""
    points = tree.points
    if given is None or not len(given):
        gaps = points.new_full([len(points)], torch.finfo(torch.float64).max)
        gaps[_squared_distances(points, tree.boxes[1].mean(0)).argmin()] = torch.inf  # Start in the middle.
    else:
        gaps = _squared_distances(points, (given := given.to(points))[_nearest_to_sorted(tree, given, 1)[:, 0]])
    return (backend or _backend(points)).max_min(tree, gaps, most)


class Ordering(NamedTuple):
    """The max-min order of some points."""

    tree: Tree
    ranks: Tensor  # of the tree's sorted points

    @classmethod
    def of(cls, points: Tensor, given: Tensor | None = None) -> "Ordering":
        tree = tree_of(points)
        return cls(tree, max_min_ranks(tree, len(points), given))

    @property
    def indices(self) -> Tensor:
        return self.tree.order[inverted(self.ranks)]

    def blocks(self, num_neighbors: int) -> Tensor:
        return self._search(self.ranks, torch.arange(len(self.ranks), device=self.ranks.device), num_neighbors)

    def blocks_among(self, observed: Tensor, targets: Tensor, num_neighbors: int) -> Tensor:
        """For some targets, with only the points of a mask as neighbours."""
        order = self.tree.order
        ranks = self.ranks.where(observed[order], len(order))  # The others come last.
        is_target = torch.zeros_like(observed).index_fill_(0, targets.long(), True)
        return self._search(ranks, is_target[order].nonzero()[:, 0], num_neighbors)

    def blocks_after(self, observed: Tensor, num_neighbors: int) -> Tensor:
        """For the points outside a mask, which follow all those in it. The blocks come in their targets' order."""
        is_late = ~observed[self.tree.order]
        blocks = self._search(self.ranks + len(is_late) * is_late, is_late.nonzero()[:, 0], num_neighbors)
        return blocks[self.ranks[is_late].argsort()]

    def _search(self, ranks: Tensor, targets: Tensor, num_neighbors: int) -> Tensor:
        return nearest_earlier(self.tree, ranks, targets, max(1, min(num_neighbors, len(ranks) - 1)))


def max_min_order(x: ArrayLike, given: Tensor | None = None) -> Tensor:
    """Indices of the points, each the farthest from all before it and from the points ``given``."""
    return Ordering.of(as_points(x), given=given).indices


def spread_points(points: Tensor, count: int) -> Tensor:
    """Indices of the first ``count`` points in max-min order."""
    backend = plain if _are_few(points) else _backend(points)
    tree = backend.build(points, LEAF_SIZE)
    return Ordering(tree, max_min_ranks(tree, min(count, len(points)), backend=backend)).indices[:count]


def vecchia_blocks(x: ArrayLike, num_neighbors: int) -> Tensor:
    """For each point, its nearest predecessors in max-min order and then itself, padded on the left with −1.

    The rows come in the order of a k-d tree, so that consecutive blocks read the same memory.
    """
    check_count(num_neighbors, "num_neighbors")
    return Ordering.of(as_points(x)).blocks(num_neighbors)


def sequential_blocks(points: Tensor, first: int, num_neighbors: int) -> Tensor:
    """Blocks for the points from ``first`` on, in their given order, each conditioning on those before it."""
    tree, count = tree_of(points), max(1, min(num_neighbors, len(points) - 1))
    targets = (tree.order >= first).nonzero()[:, 0]
    return nearest_earlier(tree, tree.order, targets, count)[tree.order[targets].argsort()]


def partition(points: Tensor, largest: int) -> list[Tensor]:
    """Compact sets of nearly equal size, at most ``largest``. Consecutive sets lie close together."""
    tree = plain.build(points, largest) if _are_few(points) else tree_of(points, largest)
    return list(tree.order.split(tree.starts.diff().tolist()))


def padded_partition(points: Tensor, largest: int) -> Tensor:
    """Those sets as the rows of one array, padded with −1."""
    _, order, starts, _ = tree_of(points, largest)
    places = starts[:-1, None] + torch.arange(int(starts.diff().max()), device=order.device)
    return order[places.clamp(max=len(order) - 1)].where(places < starts[1:, None], -1)


def padded(sets: list[Tensor]) -> Tensor:
    """Index sets as the rows of one array, padded with −1."""
    return torch.nn.utils.rnn.pad_sequence(sets, batch_first=True, padding_value=-1)
