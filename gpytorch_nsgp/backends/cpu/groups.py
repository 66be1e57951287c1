"""From the neighbours of single targets to those of their groups, and back."""

import numpy as np

from .jit import Array, compiled


@compiled
def unite(singles: Array, num_points: int, blocks: Array) -> None:
    """Fill each row, from its end, with every target's nearest neighbour, then with the second nearest, and so on."""
    size, last_group = singles.shape[1], np.full(num_points, -1, np.int32)
    for group in range(len(blocks)):
        free = blocks.shape[1]
        for k in range(singles.shape[2] - 2, -1, -1):
            for target in range(size):
                neighbor = singles[group, target, k]
                if free and neighbor >= 0 and last_group[neighbor] != group:
                    free -= 1
                    blocks[group, free], last_group[neighbor] = neighbor, group


@compiled
def separate(blocks: Array, points: Array, singles: Array) -> None:
    """For each target, the nearest entries before it, farthest first, and then itself."""
    size, count = singles.shape[1], singles.shape[2] - 1
    distances = np.empty(count)
    for group in range(len(blocks)):
        for slot in range(size):
            end, single = blocks.shape[1] - size + slot, singles[group, slot]
            distances.fill(np.inf)
            single.fill(-1)
            single[count] = blocks[group, end]
            for i in range(end - 1, -1, -1):
                other, distance, k = blocks[group, i], 0.0, 0
                for q in range(points.shape[1]):
                    distance += (points[other, q] - points[single[count], q]) ** 2
                if other >= 0 and distance < distances[0]:
                    while k + 1 < count and distances[k + 1] > distance:
                        distances[k], single[k], k = distances[k + 1], single[k + 1], k + 1
                    distances[k], single[k] = distance, other
