"""The Vecchia likelihood of data that the ranks hold by regions.

Each rank orders its region, and takes a margin from the others to find its neighbours in. The regions take turns, as
the branches of one tree do, so the likelihood is a density and a sum over the regions.
"""

import itertools
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from ..backends import messages
from ..backends.kept import Kept
from ..data.observations import Observations, Regions
from ..operators.groups import Groups
from ..operators.neighbors import tree_of
from ..support.tensors import inverted
from .base import Metric, Solver
from .regions import Box, joined
from .vecchia import VecchiaSolver


class _Order(NamedTuple):
    """As in :class:`Groups`, but among the rows of the data. Those of a margin come last, and are no targets."""

    data: Observations
    targets: Tensor
    turns: Tensor
    box: Box


class RegionalSolver(Solver):
    """It has samples and parts, and nothing that takes all the points at once. ``data`` may be a sketch of them."""

    is_sparse, block_size = True, VecchiaSolver.block_size

    def __init__(self, data: Observations, regions: Regions, kernel: Metric, num_neighbors: int) -> None:
        self.data, self.total, self._kernel, self._num_neighbors = data, regions.num_values, kernel, num_neighbors
        orders = regions.kept.apply(_order, kernel, regions.num_dims, regions.on_sphere)
        orders = orders.apply(_with_margin, orders.collect(_box))
        self._regions = orders.apply(_search, kernel, num_neighbors, self.total)

    @property
    def num_targets(self) -> int:
        return self.total

    @torch.no_grad()
    def sample(self, number: int, num_samples: int, seed: int) -> Solver:
        """Of all regions, brought together on this rank."""
        parts = [part for part in self._regions.collect(_sample, number, num_samples, seed) if part is not None]
        starts = itertools.accumulate((len(data.x) for data, _ in parts), initial=0)
        blocks = torch.cat([each + start * (each >= 0).int() for (_, each), start in zip(parts, starts, strict=False)])
        data = joined([data for data, _ in parts])
        return VecchiaSolver.of_groups(data, self._kernel.positions(data.x), blocks, self._num_neighbors, self.total)

    def thinned(self, count: int, seed: int) -> Solver:
        return self.sample(0, max(1, self.total // count), seed)

    def parts(self, num_ranks: int) -> Kept[list[Solver]]:
        return self._regions.apply(VecchiaSolver.runs)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("No rank has all the regions.")

    terms = precision = whitened = errors = cavity = _refuse


def _order(data: Observations, kernel: Metric, num_dims: int, on_sphere: bool) -> _Order:
    tree, targets, turns = Groups.of(positions := kernel.positions(data.x))
    turns = turns[inverted(tree.order)] * torch.distributed.get_world_size() + torch.distributed.get_rank()
    box = Box.around(data.x[:, :num_dims], positions, on_sphere)
    return _Order(data, tree.order[targets].where(targets >= 0, -1), turns, box)


def _box(order: _Order) -> Box:
    return order.box


def _with_margin(order: _Order, boxes: list[Box]) -> _Order:
    def within(box: Box) -> tuple[Observations, Tensor]:
        return order.data.take(rows := box.rows_within(order.data.x, order.box)), order.turns[rows]

    data, turns = zip((order.data, order.turns), *messages.exchange(within, boxes), strict=True)
    return order._replace(data=joined(data), turns=torch.cat(turns))


def _search(order: _Order, kernel: Metric, num_neighbors: int, total: int) -> VecchiaSolver:
    """In the tree's order, so that nearby points are near in memory too."""
    tree = tree_of(kernel.positions(order.data.x))
    targets = inverted(tree.order)[order.targets].where(order.targets >= 0, -1)
    in_place = tree._replace(order=torch.arange(len(tree.order)).to(tree.order))
    blocks = Groups(in_place, targets, order.turns[tree.order]).blocks(num_neighbors)
    return VecchiaSolver.of_groups(order.data.take(tree.order), tree.points[:0].clone(), blocks, num_neighbors, total)


def _sample(region: VecchiaSolver, number: int, num_samples: int, seed: int) -> tuple[Observations, Tensor] | None:
    if not (sample := region.sample(number, num_samples, seed)).share:
        return None
    blocks, rows, *_ = sample.conditioning.batches[0].compact()
    return region.data.take(rows), blocks
