"""The k-d tree and its searches as compiled loops."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..kdtree import Tree, leaf_starts
from .jit import Array, as_array, compiled, helper, inlined, scratch
from .lanes import WIDTH, Lanes, count_less, if_less, load, splat, store, tagged
from .threads import in_runs

_IN_CACHE = 2**14  # points of a branch that one thread finishes by itself
_TINY = 1e-300  # is added to a squared distance. With a tag, zero would be subnormal, which a processor may flush.
_DEEPEST = 64


def _arrays(*tensors: Tensor) -> list[Array]:
    return [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors]


def build(points: Tensor, leaf_size: int) -> Tree:
    n, given = len(points), as_array(points)
    moved, order, starts = given.copy(), np.arange(n), leaf_starts(n, leaf_size, "cpu").numpy()
    boxes, width = np.zeros((2 * len(starts) - 2, 2, points.shape[1])), 1

    def split(depth: int, run: slice) -> None:
        _split(moved, order, starts, boxes, width, run.start, run.stop, depth)

    def sort_leaves(run: slice) -> None:
        edges = starts[run.start : run.stop + 1]
        rows, offsets = slice(edges[0], edges[-1]), n * np.repeat(edges[:-1], np.diff(edges))
        order[rows] += offsets
        order[rows].sort()
        order[rows] -= offsets
        given.take(order[rows], 0, moved[rows], "clip")

    while n > width * _IN_CACHE and 2 * width < len(starts):
        in_runs(width, 1, functools.partial(split, 1))
        width *= 2
    in_runs(width, 1, functools.partial(split, ((len(starts) - 1) // width).bit_length()))
    in_runs(len(starts) - 1, (len(starts) - 1) // width, sort_leaves)
    return Tree(*(torch.from_numpy(array).to(points.device) for array in (moved, order, starts, boxes)))


@compiled
def _split(
    points: Array, order: Array, starts: Array, boxes: Array, width: int, first: int, stop: int, depth: int
) -> None:
    """A run of the nodes in the level that has this ``width``, and so many levels from each."""
    for number in range(first, stop):
        for level in range(depth):
            span = (len(starts) - 1) // (width << level)
            for place in range(number << level, (number + 1) << level):
                node, low, high, widest = (width << level) + place, starts[place * span], starts[(place + 1) * span], 0
                for q in range(points.shape[1]):
                    least, most = np.inf, -np.inf
                    for i in range(np.uint64(low), np.uint64(high)):
                        least, most = min(least, points[i, q]), max(most, points[i, q])
                    boxes[node, 0, q], boxes[node, 1, q] = least, most
                    if most - least > boxes[node, 1, widest] - boxes[node, 0, widest]:
                        widest = q
                if span > 1:
                    _select(points, order, widest, low, high, starts[place * span + span // 2])


@inlined
def _swap(points: Array, order: Array, first: int, second: int) -> None:
    i, j = np.uint64(first), np.uint64(second)
    order[i], order[j] = order[j], order[i]
    for q in range(points.shape[1]):
        points[i, q], points[j, q] = points[j, q], points[i, q]


@helper
def _select(points: Array, order: Array, column: int, low: int, high: int, middle: int) -> None:
    """Move the least of a run before ``middle``. Lomuto's partition has no branch to be mispredicted."""
    q = np.uint64(column)
    while low < middle < high:
        _swap(points, order, low + (high - low) * 5 // 11, high - 1)
        pivot, tie, end = points[high - 1, q], order[high - 1], low
        for i in range(low, high - 1):
            position, index = points[np.uint64(i), q], order[np.uint64(i)]
            _swap(points, order, i, end)
            end += (position < pivot) | ((position == pivot) & (index < tie))
        _swap(points, order, end, high - 1)
        low, high = (end + 1, high) if end < middle else (low, end)


@inlined
def _to_point(queries: Array, i: int, points: Array, j: int) -> float:
    squared = 0.0
    for q in range(points.shape[1]):
        difference = queries[np.uint64(i), q] - points[np.uint64(j), q]
        squared += difference * difference
    return squared


@inlined
def _to_box(points: Array, i: int, boxes: Array, node: int) -> float:
    squared = 0.0
    for q in range(points.shape[1]):
        position = points[np.uint64(i), q]
        gap = max(boxes[np.uint64(node), 0, q] - position, position - boxes[np.uint64(node), 1, q], 0.0)
        squared += gap * gap
    return squared


def max_min(tree: Tree, gaps: Tensor, most: int) -> Tensor:
    """The rank of each sorted point when the one farthest from all those chosen always comes next.

    After the first ``most``, the order is arbitrary. ``gaps`` holds the squared distances to points chosen beforehand,
    and may be overwritten.
    """
    return torch.from_numpy(_max_min(*_arrays(tree.points, tree.starts, tree.boxes, gaps), most)).to(gaps.device)


@compiled
def _max_min(points: Array, starts: Array, boxes: Array, gaps: Array, most: int) -> Array:
    """Each node keeps the largest gap below it, which both finds the next point and prunes the update."""
    n, num_leaves = len(points), len(starts) - 1
    largest, queue, ranks = np.empty(2 * num_leaves), np.arange(1, 2 * num_leaves), np.empty(n, np.int64)
    size, rank, chosen = len(queue), 0, -1
    while rank < most:
        for k in range(size - 1, -1, -1):
            node = queue[k]
            if node < num_leaves:
                largest[node] = max(largest[2 * node], largest[2 * node + 1])
                continue
            widest = -1.0
            for i in range(starts[node - num_leaves], starts[node - num_leaves + 1]):
                if chosen >= 0:
                    gaps[i] = min(gaps[i], _to_point(points, chosen, points, i))
                widest = max(widest, gaps[i])
            largest[node] = widest
        if largest[1] <= 0:
            break
        node = 1
        while node < num_leaves:
            node = 2 * node + (largest[2 * node + 1] > largest[2 * node])
        chosen = starts[node - num_leaves]
        while gaps[chosen] < largest[node]:
            chosen += 1
        ranks[chosen], gaps[chosen], rank = rank, -1.0, rank + 1
        queue[0], size, k = 1, 1, 0
        while k < size and queue[k] < num_leaves:
            for child in range(2 * queue[k], 2 * queue[k] + 2):
                if _to_box(points, chosen, boxes, child) < largest[child]:
                    queue[size], size = child, size + 1
            k += 1
    for i in range(n):  # Short of ``most``, what remains are duplicates of chosen points.
        if gaps[i] >= 0:
            ranks[i], rank = rank, rank + 1
    return ranks


def search(tree: Tree, ranks: Tensor, queries: Tensor, limits: Tensor, count: int) -> Tensor:
    """For each query, the original indices of the ``count`` nearest sorted points whose rank is below its limit.

    They come farthest first, padded on the left with −1, and the last column is left for the target. Consecutive
    queries walk the tree together, so they should lie close.
    """
    shared, own = _arrays(*tree, ranks), [*_arrays(queries, limits), np.empty((len(limits), count + 1), np.int32)]
    earliest = _earliest(shared[-1], shared[2])
    in_runs(len(queries), 512, lambda run: _search(*shared, earliest, tree.tag_mask, *(array[run] for array in own)))
    return torch.from_numpy(own[-1]).to(queries.device)


@compiled
def _earliest(ranks: Array, starts: Array) -> Array:
    """The least rank below each node."""
    num_leaves = len(starts) - 1
    earliest = np.empty(2 * num_leaves)
    for leaf in range(num_leaves):
        least = 2**62
        for i in range(starts[leaf], starts[leaf + 1]):
            least = min(least, ranks[np.uint64(i)])
        earliest[num_leaves + leaf] = least
    for node in range(num_leaves - 1, 0, -1):
        earliest[node] = min(earliest[2 * node], earliest[2 * node + 1])
    return earliest


@inlined
def _lanes_to_box(places: Array, boxes: Array, node: int) -> Lanes:
    squared = splat(_TINY)
    for q in range(boxes.shape[2]):
        position, low, high = load(places, q * WIDTH), boxes[np.uint64(node), 0, q], boxes[np.uint64(node), 1, q]
        gap = position - if_less(position, low, low, if_less(high, position, high, position))
        squared += gap * gap
    return squared


@inlined
def _lanes_to_point(places: Array, points: Array, i: int) -> Lanes:
    squared = splat(_TINY)
    for q in range(points.shape[1]):
        gap = load(places, q * WIDTH) - points[np.uint64(i), q]
        squared += gap * gap
    return squared


@inlined
def _insert(key: Lanes, nearest: Array) -> Lanes:
    """Into each lane's sorted list, whose last falls out. It returns the new last."""
    kept = key
    for start in range(0, len(nearest), WIDTH):
        other = load(nearest, start)
        kept, key = if_less(key, other, key, other), if_less(other, key, key, other)
        store(nearest, start, kept)
    return kept


@compiled
def _search(
    points: Array, order: Array, starts: Array, boxes: Array, ranks: Array, earliest: Array, mask: int,
    queries: Array, limits: Array, blocks: Array,
) -> None:  # fmt: skip
    """A query in each lane. A node is opened if any lane needs it, and the child that most find nearer comes first."""
    count, num_leaves, num_dims = blocks.shape[1] - 1, len(starts) - 1, points.shape[1]
    places, nearest = scratch((num_dims + 1) * WIDTH), scratch(count * WIDTH)
    stack, bounds, tags = np.empty(_DEEPEST, np.int64), scratch(_DEEPEST * WIDTH), nearest.view(np.int64)
    for first in range(0, len(queries), WIDTH):
        for lane in range(WIDTH):
            row = min(first + lane, len(queries) - 1)
            for q in range(num_dims):
                places[q * WIDTH + lane] = queries[row, q]
            places[num_dims * WIDTH + lane] = limits[row]
        nearest.fill(np.inf)
        store(bounds, 0, 0.0)
        limit, radius, stack[0], size = load(places, num_dims * WIDTH), splat(np.inf), 1, 1
        while size:
            size -= 1
            node = stack[size]
            if not count_less(load(bounds, size * WIDTH), radius):
                continue
            if node < num_leaves:
                for child in range(2):
                    bound = tagged(_lanes_to_box(places, boxes, 2 * node + child), mask, 0)
                    bound = if_less(earliest[2 * node + child], limit, if_less(bound, radius, bound, np.inf), np.inf)
                    store(bounds, (size + child) * WIDTH, bound)
                left, right = load(bounds, size * WIDTH), load(bounds, (size + 1) * WIDTH)
                turn = np.int64(count_less(left, right) > count_less(right, left))
                store(bounds, (size + turn) * WIDTH, left)
                store(bounds, (size + 1 - turn) * WIDTH, right)
                stack[size + turn], stack[size + 1 - turn], size = 2 * node, 2 * node + 1, size + 2
                continue
            for i in range(starts[node - num_leaves], starts[node - num_leaves + 1]):
                key = tagged(_lanes_to_point(places, points, i), mask, i)
                key = if_less(np.float64(ranks[np.uint64(i)]), limit, key, np.inf)
                if count_less(key, radius):
                    radius = _insert(key, nearest)
        for lane in range(min(WIDTH, len(queries) - first)):
            for k in range(count):
                place = np.uint64(k * WIDTH + lane)
                found = order[np.uint64(tags[place] & mask)] if nearest[place] < np.inf else -1
                blocks[first + lane, count - 1 - k] = found
