"""The k-d tree and its searches as compiled loops."""

import numpy as np
import torch
from torch import Tensor

from ..kdtree import Tree, leaf_starts
from .jit import Array, as_array, compiled, inlined
from .threads import count_workers, in_parallel, share_of


def _arrays(*tensors: Tensor) -> list[Array]:
    return [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors]


def build(points: Tensor, leaf_size: int) -> Tree:
    n, given = len(points), as_array(points)
    order, starts = np.arange(n), leaf_starts(n, leaf_size, "cpu").numpy()
    boxes = np.zeros((2 * len(starts) - 2, 2, points.shape[1]))
    _split(given.copy(), order, starts, boxes)
    offsets = n * np.repeat(starts[:-1], np.diff(starts))
    order = np.sort(order + offsets) - offsets
    return Tree(*(torch.from_numpy(array).to(points.device) for array in (given.take(order, 0), order, starts, boxes)))


@compiled
def _split(points: Array, order: Array, starts: Array, boxes: Array) -> None:
    num_leaves, level_start = len(starts) - 1, 1
    for node in range(1, 2 * num_leaves):
        if node == 2 * level_start:
            level_start = node
        span = num_leaves // level_start
        first_leaf = (node - level_start) * span
        low, high, widest = starts[first_leaf], starts[first_leaf + span] - 1, 0
        for q in range(points.shape[1]):
            least, most = np.inf, -np.inf
            for i in range(low, high + 1):
                least, most = min(least, points[i, q]), max(most, points[i, q])
            boxes[node, 0, q], boxes[node, 1, q] = least, most
            if most - least > boxes[node, 1, widest] - boxes[node, 0, widest]:
                widest = q
        middle = starts[first_leaf + span // 2]
        while span > 1 and low < high:  # Hoare's selection of the median
            pivot, tie, i, j = points[(low + high) // 2, widest], order[(low + high) // 2], low, high
            while i <= j:
                while (points[i, widest] < pivot) | ((points[i, widest] == pivot) & (order[i] < tie)):
                    i += 1
                while (points[j, widest] > pivot) | ((points[j, widest] == pivot) & (order[j] > tie)):
                    j -= 1
                if i <= j:
                    order[i], order[j] = order[j], order[i]
                    for q in range(points.shape[1]):
                        points[i, q], points[j, q] = points[j, q], points[i, q]
                    i, j = i + 1, j - 1
            low, high = (i if j < middle else low), (j if middle < i else high)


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


def search(tree: Tree, ranks: Tensor, queries: Tensor, limits: Tensor, radii: Tensor, count: int) -> Tensor:
    """For each query, the original indices of the ``count`` nearest sorted points whose rank is below its limit.

    They come farthest first, padded on the left with −1, and the last column is left for the target. Only those within
    its squared radius count. If there are enough, that radius shrinks to the farthest of them.
    """
    shared, own = _arrays(*tree, ranks), [*_arrays(queries, limits, radii), np.empty((len(radii), count + 1), np.int32)]
    levels = [np.minimum.reduceat(shared[-1], shared[2][:-1])]
    while len(levels[0]) > 1:
        levels.insert(0, levels[0].reshape(-1, 2).min(1))
    num_workers, earliest = count_workers(len(queries) // 512), np.concatenate([[0], *levels])
    shares = [share_of(worker, num_workers, len(queries)) for worker in range(num_workers)]
    in_parallel(num_workers, lambda k: _search(*shared, earliest, *(array[shares[k]] for array in own)))
    radii.copy_(torch.from_numpy(own[2]))
    return torch.from_numpy(own[3]).to(queries.device)


@compiled
def _search(
    points: Array, order: Array, starts: Array, boxes: Array, ranks: Array, earliest: Array, queries: Array,
    limits: Array, radii: Array, blocks: Array,
) -> None:  # fmt: skip
    count, num_leaves = blocks.shape[1] - 1, len(starts) - 1
    distances, found = np.empty(count), np.empty(count, np.int64)
    stack, bounds = np.empty(128, np.int64), np.empty(128)
    for row in range(len(queries)):
        limit, num_found, radius = limits[row], 0, radii[row]
        stack[0], bounds[0], size = 1, 0.0, 1
        while size:
            size -= 1
            node = stack[size]
            if bounds[size] >= radius or earliest[node] >= limit:
                continue
            if node < num_leaves:
                left, right = _to_box(queries, row, boxes, 2 * node), _to_box(queries, row, boxes, 2 * node + 1)
                stack[size], bounds[size] = 2 * node + (left <= right), max(left, right)
                stack[size + 1], bounds[size + 1] = 2 * node + (left > right), min(left, right)
                size += 2
                continue
            for i in range(starts[node - num_leaves], starts[node - num_leaves + 1]):
                distance = _to_point(queries, row, points, i)
                if (ranks[i] < limit) & (distance < radius):
                    num_found = min(num_found + 1, count)
                    k = num_found - 1
                    while k > 0 and distances[k - 1] > distance:
                        distances[k], found[k], k = distances[k - 1], found[k - 1], k - 1
                    distances[k], found[k] = distance, i
                    if num_found == count:
                        radius = distances[count - 1]
        radii[row] = radius
        for k in range(count):
            blocks[row, count - 1 - k] = order[found[k]] if k < num_found else -1
