"""A k-d tree for the two searches that libraries lack: max-min ordering, and nearest earlier points.

The tree is complete. Node 1 is the root, node i has children 2i and 2i + 1, and each halves its parent's run of the
sorted points along its widest coordinate. Ties go by the points' indices, and so does the order within a leaf. In a
search, the lowest bits of a squared distance give way to the sorted point's number, so that no two are equal. So the
CPU and a GPU build the same tree, and find the same neighbours even on a grid.

The functions here need no compiling. They give the results of ``cpu/kdtree.py``, and serve for a few points and
where Numba's compiler is turned off.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LEAF_SIZE = 16


class Tree(NamedTuple):
    points: Tensor  # n × Q in float64, sorted so that each leaf is a run
    order: Tensor  # the original index of each sorted point
    starts: Tensor  # where each leaf's run starts, and then n
    boxes: Tensor  # nodes × 2 × Q: lower and upper corners

    @property
    def tag_mask(self) -> int:
        """The bits that hold a point's number. They are enough to hide the rounding errors of a distance too."""
        return 2 ** max(16, len(self.order).bit_length()) - 1

    def branches(self, largest: int) -> list["Tree"]:
        """The fewest equal ones of at most so many points. Each has its run of the sorted points, and of the order."""
        num_leaves = len(self.starts) - 1
        count = min(_num_leaves(len(self.order), largest), num_leaves)
        span, found = num_leaves // count, []
        for root in range(count, 2 * count):
            starts = self.starts[(root - count) * span :][: span + 1]
            levels = (self.boxes[root << level : (root + 1) << level] for level in range(span.bit_length()))
            run, boxes = slice(int(starts[0]), int(starts[-1])), torch.cat([self.boxes[:1], *levels])
            found.append(Tree(self.points[run], self.order[run], starts - starts[0], boxes))
        return found


def _num_leaves(count: int, leaf_size: int) -> int:
    return 1 << max(0, (count - 1) // leaf_size).bit_length()


def leaf_starts(count: int, leaf_size: int, device: torch.device | str) -> Tensor:
    num_leaves = _num_leaves(count, leaf_size)
    return torch.arange(num_leaves + 1, device=device) * count // num_leaves


def build(points: Tensor, leaf_size: int) -> Tree:
    """Each node's points are kept sorted along every coordinate, so its box and its halves can be read off."""
    columns, starts = points.detach().double().T.contiguous(), leaf_starts(len(points), leaf_size, points.device)
    depth, ranked = (len(starts) - 1).bit_length() - 1, columns.argsort(stable=True)
    leaves = torch.repeat_interleave(starts.diff(), output_size=len(points)).int()
    owners, boxes = torch.zeros_like(leaves), [columns.new_zeros(1, 2, len(columns))]
    for below in range(depth, -1, -1):
        edges = starts[:: 1 << below]
        low, high = (columns.gather(1, ranked[:, ends]).T for ends in (edges[:-1], edges[1:] - 1))
        boxes.append(torch.stack([low, high], 1))
        if below:
            widest = (high - low).argmax(1)[leaves >> below]
            owners[ranked.gather(0, widest[None])[0]] = leaves >> (below - 1)
            ranked = torch.stack([row[owners[row].argsort(stable=True)] for row in ranked])
    order = owners.argsort(stable=True)
    return Tree(columns.T[order].contiguous(), order, starts, torch.cat(boxes))


def max_min(tree: Tree, gaps: Tensor, most: int) -> Tensor:
    """Each choice looks at all the points."""
    columns, left, chosen = tree.points.T.numpy(force=True), gaps.numpy(force=True).copy(), list[int]()
    while len(chosen) < most and left[widest := int(left.argmax())] > 0:
        np.minimum(left, sum((column - column[widest]) ** 2 for column in columns), out=left)
        left[widest] = -1.0
        chosen.append(widest)
    return torch.from_numpy(np.argsort([*chosen, *np.flatnonzero(left >= 0)])).to(gaps.device)


def search(tree: Tree, ranks: Tensor, queries: Tensor, limits: Tensor, count: int) -> Tensor:
    """Each query looks at all the points."""
    mask, numbers = tree.tag_mask, torch.arange(len(ranks), device=ranks.device)
    blocks = ranks.new_full((len(queries), count + 1), -1, dtype=torch.int32)
    for block, query, limit in zip(blocks, queries, limits, strict=True):
        keys = (((tree.points - query).square().sum(1).view(torch.int64) + mask // 2) & ~mask) | numbers
        nearest = keys[ranks < limit].sort().values[:count] & mask
        block[count - len(nearest) : count] = tree.order[nearest].flip(0)
    return blocks
