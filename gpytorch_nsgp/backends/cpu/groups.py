"""From the neighbours of single targets to those of their groups, and back."""

import numpy as np

from .jit import Array, compiled, inlined

_SLOTS = 4096  # of a table of the neighbours that are taken. Only where two meet in a slot is the row searched.


@compiled
def unite(singles: Array, blocks: Array) -> None:
    """Fill each row before its targets, with every target's nearest neighbour, then the second nearest, and so on."""
    size, takers, taken = singles.shape[1], np.full(_SLOTS, -1), np.empty(_SLOTS, np.int32)
    for group in range(len(blocks)):
        free = blocks.shape[1] - size
        for k in range(singles.shape[2] - 2, -1, -1):
            for target in range(size if free else 0):
                neighbor = singles[group, target, k]
                slot = np.uint64(neighbor & (_SLOTS - 1))
                is_new = takers[slot] != group or (taken[slot] != neighbor and neighbor not in blocks[group])
                if free and neighbor >= 0 and is_new:
                    free -= 1
                    blocks[group, free], takers[slot], taken[slot] = neighbor, group, neighbor


@compiled
def renumber(indices: Array, places: Array) -> Array:
    """The distinct ones as they first come, and the place among those of each. Padding stays.

    A table that grows with them takes neither time nor memory for all the other points.
    """
    table, used, count, shift = np.zeros((0, 2), np.int32), np.empty(len(indices), np.int64), 0, 0
    for k, index in enumerate(indices):
        if 2 * count >= len(table):
            table = np.full((max(1024, 4 * len(table)), 2), -1, np.int32)
            shift = 64 - int(np.log2(len(table)))
            for place in range(count):
                slot = _slot_of(used[place], table, shift)
                table[slot, 0], table[slot, 1] = used[place], place
        slot = _slot_of(index, table, shift)
        if index >= 0 and table[slot, 0] < 0:
            table[slot, 0], table[slot, 1], used[count], count = index, count, index, count + 1
        places[k] = table[slot, 1]
    return used[:count].copy()


@inlined
def _slot_of(index: int, table: Array, shift: int) -> np.int64:
    """By Fibonacci hashing: its own, or the first that is free."""
    slot = np.int64(np.uint64(index) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(shift))
    while (table[slot, 0] >= 0) & (table[slot, 0] != index):
        slot = (slot + 1) & (len(table) - 1)
    return slot


@compiled
def separate(blocks: Array, points: Array, singles: Array) -> None:
    """For each target, the nearest entries before it, farthest first, and then itself."""
    size, count = singles.shape[1], singles.shape[2] - 1
    distances = np.empty(blocks.shape[1])
    for group in range(len(blocks)):
        for slot in range(size):
            end, single = blocks.shape[1] - size + slot, singles[group, slot]
            single.fill(-1)
            single[count] = blocks[group, end]
            for i in range(len(distances)):
                other, distance = blocks[group, i], 0.0
                for q in range(points.shape[1]):
                    distance += (points[other, q] - points[single[count], q]) ** 2
                distances[i] = distance if i < end and other >= 0 else np.inf
            for i in range(end):  # Counting the nearer ones takes no branches, and so is quicker than sorting.
                own, nearer = distances[i], 0
                for j in range(len(distances)):
                    nearer += (distances[j] < own) | ((distances[j] == own) & (j > i))
                if nearer < count and own < np.inf:
                    single[count - 1 - nearer] = blocks[group, i]
