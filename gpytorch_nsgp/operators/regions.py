"""Grouped blocks of many points, of which each rank orders and searches one region.

The coarse levels of all regions come first, ordered together, since their neighbours lie far apart. Then the regions
take turns with their finer groups. That is one order for all the points, so the likelihood is still a density.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends import ranks
from ..support.tensors import thinned
from . import neighbors
from .groups import blocks_of_groups, grouped_blocks, grouped_order, num_coarse_groups

_LEAST_POINTS = 2**15  # of a region. Fewer take less time than sharing them would save.
_THINNING = 32  # The coarse levels have at most one in so many points.
_MARGIN = 8  # A region sees as far beyond its points as a coarse one is from so many others.


class _Order(NamedTuple):
    """Of a region's points."""

    coarse: Tensor
    targets: Tensor  # of the other groups
    box: Tensor  # its lower and upper corner, with the margin


class _Region(NamedTuple):
    """With its margin."""

    points: Tensor
    rows: Tensor  # of those, among all the points
    numbers: Tensor  # of their groups, in the order of all. They are negative for the coarse levels.
    targets: Tensor  # of its own groups, among all the points


def shared_blocks(points: Tensor, num_neighbors: int) -> Tensor:
    """As :func:`grouped_blocks` gives them. Each region's follow one another."""
    if (count := min(ranks.num_led(), len(points) // _LEAST_POINTS)) < 2:
        return grouped_blocks(points, num_neighbors)
    cells = _halve(points, torch.arange(len(points), dtype=torch.int32, device=points.device), count)
    orders: list[_Order] = ranks.map_over(_order, [points[rows] for rows in cells])
    coarse = torch.cat([rows[order.coarse] for rows, order in zip(cells, orders, strict=True)])
    targets = [rows[order.targets] for rows, order in zip(cells, orders, strict=True)]
    numbers = coarse.new_full([len(points)], -1)
    for k, groups in enumerate(targets):
        numbers[groups] = (k + count * torch.arange(len(groups)).to(groups))[:, None]

    def region(groups: Tensor, box: Tensor) -> _Region:
        rows = ((box[0] <= points) & (points <= box[1])).all(1).nonzero()[:, 0].int()
        return _Region(points[rows], rows, numbers[rows], groups)

    search = functools.partial(_search, num_neighbors=num_neighbors)
    fine = ranks.map_over(search, [region(groups, order.box) for groups, order in zip(targets, orders, strict=True)])
    return torch.cat([_among(coarse, shared_blocks(points[coarse], num_neighbors)), *fine])


def _halve(points: Tensor, rows: Tensor, count: int) -> list[Tensor]:
    """Into so many sets of nearly equal size, across the widest coordinate each time."""
    if count == 1:
        return [rows]
    low, high = points[thinned(rows, _LEAST_POINTS)].aminmax(dim=0)
    column, cut = points[rows, int((high - low).argmax())].numpy(force=True), len(rows) * (count // 2) // count
    is_upper = torch.ones_like(rows, dtype=torch.bool)
    is_upper[torch.from_numpy(np.argpartition(column, cut)[:cut]).to(rows.device)] = False
    return _halve(points, rows[~is_upper], count // 2) + _halve(points, rows[is_upper], count - count // 2)


def _order(points: Tensor) -> _Order:
    tree, targets = grouped_order(points)
    first, others = targets.tensor_split([num_coarse_groups(len(points), len(points) // _THINNING)])
    coarse = tree.order[first[first >= 0]]
    some = points[thinned(coarse, 1000)]
    margin = (some - points[coarse[neighbors.nearest(some, points[coarse], 1 + _MARGIN)[:, -1]]]).norm(dim=1).median()
    return _Order(coarse.int(), tree.order[others].int(), tree.boxes[1] + margin * margin.new_tensor([[-1], [1]]))


def _search(region: _Region, num_neighbors: int) -> Tensor:
    tree = neighbors.tree_of(region.points)
    places = torch.empty_like(tree.order).scatter_(0, tree.order, torch.arange(len(tree.order)).to(tree.order))
    targets = places[torch.searchsorted(region.rows, region.targets)]
    return _among(region.rows, blocks_of_groups(tree, region.numbers[tree.order].long(), targets, num_neighbors))


def _among(rows: Tensor, blocks: Tensor) -> Tensor:
    """Padding stays."""
    return torch.nn.functional.pad(rows, (0, 1), value=-1)[blocks]
