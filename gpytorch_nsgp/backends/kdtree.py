"""A k-d tree for the two searches that libraries lack: max-min ordering, and nearest earlier points.

The tree is complete. Node 1 is the root, node i has children 2i and 2i + 1, and each halves its parent's run of the
sorted points along its widest coordinate. Ties go by the points' indices, and so does the order within a leaf. So the
CPU and a GPU build the same tree, and find the same neighbours even on a grid.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LEAF_SIZE = 16


class Tree(NamedTuple):
    points: Tensor  # n × Q in float64, sorted so that each leaf is a run
    order: Tensor  # the original index of each sorted point
    starts: Tensor  # where each leaf's run starts, and then n
    boxes: Tensor  # nodes × 2 × Q: lower and upper corners


def leaf_starts(count: int, leaf_size: int, device: torch.device | str) -> Tensor:
    num_leaves = 1 << max(0, (count - 1) // leaf_size).bit_length()
    return torch.arange(num_leaves + 1, device=device) * count // num_leaves
