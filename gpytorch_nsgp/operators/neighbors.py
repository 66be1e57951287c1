"""Orderings, neighbours and partitions of points."""

import functools
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import kdtree as plain
from ..backends.cpu import kdtree as on_cpu
from ..backends.gpu import gate
from ..backends.kdtree import LEAF_SIZE, Tree
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_points

_FEW = 512  # points. A job of no more is exact, and would compile the searches only for its cells and its self-checks.


def _backend(points: Tensor, count: int = 1) -> ModuleType:
    return gate.for_search(points, count) or on_cpu


def tree_of(points: Tensor, leaf_size: int = LEAF_SIZE) -> Tree:
    return _backend(points).build(points, leaf_size)


def nearest_earlier(tree: Tree, ranks: Tensor, targets: Tensor, count: int) -> Tensor:
    """For each target, its ``count`` nearest points of lower rank, farthest first, and then itself.

    ``ranks`` and ``targets`` refer to the sorted points, the result to the original ones. It is padded on the left
    with −1.
    """
    queries = tree.points[targets]
    radii = queries.new_full(targets.shape, torch.inf)
    blocks = _backend(queries, count).search(tree, ranks, queries, ranks[targets], radii, count)
    blocks[:, -1] = tree.order[targets]
    return blocks


def _nearest(points: Tensor, candidates: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """With the squared distance to the last of them."""
    tree, queries = tree_of(candidates), points.detach().double()
    radii, limits = queries.new_full([len(points)], torch.inf), tree.order.new_ones(len(points))
    blocks = _backend(queries, count).search(tree, torch.zeros_like(tree.order), queries, limits, radii, count)
    return blocks[:, :-1].flip(1), radii


def nearest(points: Tensor, candidates: Tensor, count: int) -> Tensor:
    """For each point, the indices of its ``count`` nearest candidates, from the nearest on."""
    if len(candidates) > _FEW or len(points) * len(candidates) > 2 * _FEW**2:
        return _nearest(points, candidates, min(count, len(candidates)))[0]
    squares = functools.reduce(
        torch.add, ((a[:, None] - b).square() for a, b in zip(points.detach().T, candidates.detach().T, strict=True))
    )
    return (squares.argmin(1, keepdim=True) if count == 1 else squares.argsort(dim=1, stable=True)[:, :count]).int()


class Ordering(NamedTuple):
    """The max-min order of some points."""

    tree: Tree
    ranks: Tensor  # of the tree's sorted points

    @classmethod
    def of(
        cls, points: Tensor, most: int | None = None, given: Tensor | None = None, backend: ModuleType | None = None
    ) -> "Ordering":
        """With ``most``, the points after so many are in any order."""
        backend = backend or _backend(points)
        tree = backend.build(points, LEAF_SIZE)
        if given is None or not len(given):
            gaps = tree.points.new_full([len(points)], torch.finfo(torch.float64).max)
            squares = (tree.points - tree.boxes[1].mean(0)).square().T
            gaps[functools.reduce(torch.add, squares).argmin()] = torch.inf  # Start in the middle, on any device.
        else:
            gaps = _nearest(tree.points, given.to(points.device), 1)[1]
        return cls(tree, backend.max_min(tree, gaps, len(points) if most is None else most))

    @property
    def indices(self) -> Tensor:
        return torch.empty_like(self.ranks).scatter_(0, self.ranks, self.tree.order)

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
    return Ordering.of(points, min(count, len(points)), backend=plain if len(points) <= _FEW else None).indices[:count]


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
    tree = plain.build(points, largest) if len(points) <= _FEW else tree_of(points, largest)
    return list(tree.order.split(tree.starts.diff().tolist()))


def padded_partition(points: Tensor, largest: int) -> Tensor:
    """Those sets as the rows of one array, padded with −1."""
    _, order, starts, _ = tree_of(points, largest)
    places = starts[:-1, None] + torch.arange(int(starts.diff().max()), device=order.device)
    return order[places.clamp(max=len(order) - 1)].where(places < starts[1:, None], -1)


def padded(sets: list[Tensor]) -> Tensor:
    """Index sets as the rows of one array, padded with −1."""
    return torch.nn.utils.rnn.pad_sequence(sets, batch_first=True, padding_value=-1)
