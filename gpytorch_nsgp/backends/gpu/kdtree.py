"""The k-d tree and its searches, with the results of ``cpu/kdtree.py`` to the last tie."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...support.tensors import inverted
from ..cpu import kdtree as on_cpu
from ..kdtree import Tree, build
from .launch import WARP, items, kernel, launch, tile
from .variants import search_slots

__all__ = ["build", "max_min", "search"]

_SLOTS_IN_WARP = 1024
_MOST_ROUNDS = 2000  # Ties can make each choice wait for the one before, and the CPU is then quicker.


def max_min(tree: Tree, gaps: Tensor, most: int) -> Tensor:
    """In rounds, each of which chooses every point that has no wider gap than its own within the widest of all.

    No earlier choice can narrow such a gap, and choosing that point narrows none that should have come before.
    """
    waiting, chosen = gaps.clone(), torch.full_like(gaps, -1.0)
    for _ in range(_MOST_ROUNDS):
        widest = waiting.max()
        if (widest == 0) | ((chosen > widest).sum() >= most):
            return _descending_ranks(chosen)
        ranks, is_waiting = _descending_ranks(waiting), waiting > 0
        is_next = is_waiting & (within(tree, ranks, tree.points, ranks, widest.where(is_waiting, 0.0))[:, 0] < 0)
        chosen = waiting.where(is_next, chosen)
        within(tree, (~is_next).long(), tree.points, torch.ones_like(ranks), waiting)
    return on_cpu.max_min(tree, gaps, most)


def _descending_ranks(values: Tensor) -> Tensor:
    return inverted(values.argsort(descending=True, stable=True))


def search(tree: Tree, ranks: Tensor, queries: Tensor, limits: Tensor, count: int) -> Tensor:
    return within(tree, ranks, queries, limits, queries.new_full(limits.shape, torch.inf), count, tree.tag_mask)


def within(
    tree: Tree, ranks: Tensor, queries: Tensor, limits: Tensor, radii: Tensor, count: int = 1, mask: int = 0
) -> Tensor:
    """Only the points within a query's squared radius count. If there are enough, it shrinks to the farthest."""
    num_leaves, slots = len(tree.starts) - 1, search_slots(count)
    earliest, blocks = ranks.new_zeros(2 * num_leaves), ranks.new_empty(len(queries), count + 1, dtype=torch.int32)
    longest = math.ceil(len(ranks) / num_leaves)
    members = tree.starts[:-1, None] + torch.arange(longest, device=ranks.device)
    earliest[num_leaves:] = ranks[members.minimum(tree.starts[1:, None] - 1)].amin(1)
    for size in (1 << level for level in reversed(range(num_leaves.bit_length() - 1))):
        torch.amin(earliest[2 * size : 4 * size].view(size, 2), 1, out=earliest[size : 2 * size])
    together = tile(min(WARP, _SLOTS_IN_WARP // slots), len(queries), 2**19 // slots)
    launch(
        _search, math.ceil(len(queries) / together), *tree, num_leaves, longest, ranks.contiguous(), earliest,
        queries.contiguous(), *queries.shape, limits.contiguous(), radii, blocks, count, mask,
        QUERIES=together, SLOTS=slots, num_warps=1, enable_fp_fusion=False,
    )  # fmt: skip
    return blocks


@triton.jit
def _to_box(query: tl.tensor, low: tl.tensor, high: tl.tensor, num_dims: tl.tensor) -> tl.tensor:
    """The squared distance, from the addresses of a point and of two corners."""
    squared = tl.zeros(query.shape, tl.float64)
    for q in range(num_dims):
        position = tl.load(query + q)
        gap = tl.maximum(tl.maximum(tl.load(low + q) - position, position - tl.load(high + q)), 0.0)
        squared += gap * gap
    return squared


@triton.jit
def _to_node(query: tl.tensor, boxes: tl.tensor, node: tl.tensor, num_dims: tl.tensor) -> tl.tensor:
    low = boxes + node.to(tl.int64) * 2 * num_dims
    return _to_box(query, low, low + num_dims, num_dims)


@triton.jit
def _tagged(squared: tl.tensor, mask: tl.tensor, tag: tl.tensor) -> tl.tensor:
    low = mask.to(tl.int64)
    rounded = squared.to(tl.int64, bitcast=True) + (low >> 1)
    return (rounded - (rounded & low) + (tag & low)).to(tl.float64, bitcast=True)


@kernel
def _search(
    points: tl.tensor, order: tl.tensor, starts: tl.tensor, boxes: tl.tensor, num_leaves: tl.tensor,
    longest: tl.tensor, ranks: tl.tensor, earliest: tl.tensor, queries: tl.tensor, num_queries: tl.tensor,
    num_dims: tl.tensor, limits: tl.tensor, radii: tl.tensor, blocks: tl.tensor, count: tl.tensor, mask: tl.tensor,
    QUERIES: tl.constexpr, SLOTS: tl.constexpr,
) -> None:  # fmt: skip
    """A thread walks the tree for one query, the nearer child first, and waits at a leaf until all have reached one.

    A bit of ``trail`` marks each sibling that is still to come, and node 0 is the end. A neighbour stays in its slot,
    and ``places`` counts those that are nearer.
    """
    item = items(QUERIES)[None, :]
    i, is_real = tl.minimum(item, num_queries - 1), item < num_queries
    query, limit, radius = queries + i * num_dims, tl.load(limits + i), tl.load(radii + i)
    found = tl.full((SLOTS, QUERIES), -1, tl.int32)
    places, distances = tl.arange(0, SLOTS)[:, None] + 0 * found, tl.broadcast_to(radius, (SLOTS, QUERIES))
    is_used, node, trail = places < count, is_real.to(tl.int32), tl.zeros((1, QUERIES), tl.int32)
    while tl.max(node) > 0:
        bound = _tagged(_to_node(query, boxes, node, num_dims), mask, 0 * mask)
        is_open = (node > 0) & (tl.load(earliest + node) < limit) & (bound < radius)
        is_leaf = node >= num_leaves
        is_held = is_open & is_leaf
        if tl.max(tl.where(is_held, 0, node)) == 0:
            leaf = starts + tl.maximum(node - num_leaves, 0)
            first, stop = tl.load(leaf), tl.load(leaf + 1)
            for step in range(longest):
                j = tl.minimum(first + step, stop - 1)
                distance = _tagged(_to_box(query, points + j * num_dims, points + j * num_dims, num_dims), mask, j)
                is_earlier = is_held & (first + step < stop) & (tl.load(ranks + j) < limit)
                place = tl.where(is_earlier, tl.sum((distances <= distance).to(tl.int32), 0)[None, :], SLOTS)
                places += (is_used & (places >= place)).to(tl.int32)
                is_freed = is_used & (places == count)
                places, found = tl.where(is_freed, place, places), tl.where(is_freed, j.to(tl.int32), found)
                distances = tl.where(is_freed, distance, distances)
            radius = tl.max(tl.where(is_used, distances, 0.0), 0)[None, :]
            is_open, is_held = is_open & ~is_leaf, is_held & ~is_leaf
        child = tl.where(is_leaf, 0, 2 * node)
        child += (_to_node(query, boxes, child, num_dims) > _to_node(query, boxes, child + 1, num_dims)).to(tl.int32)
        lowest = tl.maximum(trail & -trail, 1)
        sibling, rest = tl.where(trail > 0, (node // lowest) ^ 1, 0), tl.maximum(trail // lowest - 1, 0)
        node = tl.where(is_held, node, tl.where(is_open, child, sibling))
        trail = tl.where(is_held, trail, tl.where(is_open, 2 * trail + 1, rest))
    neighbors = tl.load(order + found, found >= 0, -1).to(tl.int32)
    tl.store(blocks + i * (count + 1) + count - 1 - places, neighbors, is_real & is_used)
    tl.store(radii + i, radius, is_real)
