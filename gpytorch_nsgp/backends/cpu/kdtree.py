"""A k-d tree for the two searches that libraries lack: max-min ordering, and nearest earlier points.

The tree is complete. Node 1 is the root, node i has children 2i and 2i + 1, and each halves its
parent's run of the sorted points.
"""

from typing import NamedTuple

import numpy as np

from .jit import Array, compiled, inlined
from .threads import count_workers, in_parallel, share_of

_LEAF_SIZE = 16


class Tree(NamedTuple):
    points: Array  # n × Q, sorted so that each leaf is a run
    order: Array  # the original index of each sorted point
    starts: Array  # where each leaf's run starts, and then n
    boxes: Array  # nodes × 2 × Q: lower and upper corners


def build(points: Array, leaf_size: int = _LEAF_SIZE) -> Tree:
    num_leaves = 1 << max(0, (len(points) - 1) // leaf_size).bit_length()
    tree = Tree(
        np.array(points, np.float64, order="C"),
        np.arange(len(points)),
        np.arange(num_leaves + 1) * len(points) // num_leaves,
        np.empty((2 * num_leaves, 2, points.shape[1])),
    )
    _split(*tree)
    return tree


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
            pivot, i, j = points[(low + high) // 2, widest], low, high
            while i <= j:
                while points[i, widest] < pivot:
                    i += 1
                while points[j, widest] > pivot:
                    j -= 1
                if i <= j:
                    order[i], order[j] = order[j], order[i]
                    for q in range(points.shape[1]):
                        points[i, q], points[j, q] = points[j, q], points[i, q]
                    i, j = i + 1, j - 1
            low, high = (i if j < middle else low), (j if middle < i else high)


@inlined
def _to_point(points: Array, i: int, j: int) -> float:
    squared = 0.0
    for q in range(points.shape[1]):
        difference = points[np.uint64(i), q] - points[np.uint64(j), q]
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


@compiled
def max_min(points: Array, starts: Array, boxes: Array, gaps: Array, most: int) -> Array:
    """The rank of each sorted point when the one farthest from all those chosen always comes next.

    After the first ``most``, the order is arbitrary.

    ``gaps`` holds the squared distances to points chosen beforehand, and is overwritten. Each node
    keeps the largest gap below it, which both finds the next point and prunes the update.
    """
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
                    gaps[i] = min(gaps[i], _to_point(points, chosen, i))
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


def nearest_earlier(tree: Tree, ranks: Array, targets: Array, count: int) -> Array:
    """For each target, its ``count`` nearest points of lower rank, farthest first, and then itself.

    ``ranks`` and ``targets`` refer to the sorted points, the result to the original ones. It is
    padded on the left with −1.
    """
    levels = [np.minimum.reduceat(ranks, tree.starts[:-1])]
    while len(levels[0]) > 1:
        levels.insert(0, levels[0].reshape(-1, 2).min(1))
    blocks = np.empty((len(targets), count + 1), np.int32)
    num_workers, earliest = count_workers(len(targets) // 512), np.concatenate([[0], *levels])
    shares = [share_of(worker, num_workers, len(targets)) for worker in range(num_workers)]
    in_parallel(num_workers, lambda k: _search(*tree, ranks, earliest, targets[shares[k]], blocks[shares[k]]))
    return blocks


@compiled
def _search(
    points: Array, order: Array, starts: Array, boxes: Array, ranks: Array, earliest: Array, targets: Array,
    blocks: Array,
) -> None:  # fmt: skip
    count, num_leaves = blocks.shape[1] - 1, len(starts) - 1
    distances, found = np.empty(count), np.empty(count, np.int64)
    stack, bounds = np.empty(128, np.int64), np.empty(128)
    for row in range(len(targets)):
        target, num_found, radius = targets[row], 0, np.inf
        stack[0], bounds[0], size = 1, 0.0, 1
        while size:
            size -= 1
            node = stack[size]
            if bounds[size] >= radius or earliest[node] >= ranks[target]:
                continue
            if node < num_leaves:
                left, right = (_to_box(points, target, boxes, 2 * node), _to_box(points, target, boxes, 2 * node + 1))
                stack[size], bounds[size] = 2 * node + (left <= right), max(left, right)
                stack[size + 1], bounds[size + 1] = 2 * node + (left > right), min(left, right)
                size += 2
                continue
            for i in range(starts[node - num_leaves], starts[node - num_leaves + 1]):
                distance = _to_point(points, target, i)
                if (ranks[i] < ranks[target]) & (distance < radius):
                    num_found = min(num_found + 1, count)
                    k = num_found - 1
                    while k > 0 and distances[k - 1] > distance:
                        distances[k], found[k], k = distances[k - 1], found[k - 1], k - 1
                    distances[k], found[k] = distance, i
                    if num_found == count:
                        radius = distances[count - 1]
        blocks[row, count] = order[target]
        for k in range(count):
            blocks[row, count - 1 - k] = order[found[k]] if k < num_found else -1
