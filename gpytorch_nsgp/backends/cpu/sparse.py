"""Loops over a matrix with few entries in each row: ``entries[i, j]`` stands in column ``columns[i, j]``, unless that
is negative. A triangular one has its diagonal last.
"""

import numpy as np

from .jit import Array, compiled, inlined


@inlined
def _add_multiple(factor: float, source: Array, origin: int, target: Array, row: int) -> None:
    for k in range(np.uint64(source.shape[1])):
        target[np.uint64(row), k] += factor * source[np.uint64(origin), k]


@compiled
def multiply(entries: Array, columns: Array, vectors: Array, out: Array, transposed: bool) -> None:
    """Add the product to ``out``."""
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            if columns[i, j] >= 0:
                origin, row = (i, np.int64(columns[i, j])) if transposed else (np.int64(columns[i, j]), i)
                _add_multiple(entries[i, j], vectors, origin, out, row)


@compiled
def solve(entries: Array, columns: Array, vectors: Array, transposed: bool) -> None:
    """In place. The rows come in the order of their diagonal entries."""
    n, last = len(columns), columns.shape[1] - 1
    own = np.empty((1, vectors.shape[1]))  # Apart from the vectors, so that the compiler sees no overlap.
    for step in range(n):
        i = n - 1 - step if transposed else step
        for k in range(vectors.shape[1]):
            own[0, k] = vectors[i, k] / entries[i, last]
        for j in range(last):
            if columns[i, j] >= 0 and transposed:
                _add_multiple(-entries[i, j], own, 0, vectors, columns[i, j])
            elif columns[i, j] >= 0:
                _add_multiple(-entries[i, j] / entries[i, last], vectors, columns[i, j], own, 0)
        for k in range(vectors.shape[1]):
            vectors[i, k] = own[0, k]


@compiled
def sample(columns: Array, left: Array, right: Array, out: Array) -> None:
    """The entries of ``left @ right.T`` that the matrix has."""
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            total = 0.0
            for k in range(left.shape[1] if columns[i, j] >= 0 else 0):
                total += left[i, k] * right[np.uint64(columns[i, j]), k]
            out[i, j] = total


@compiled
def gram(entries: Array, columns: Array, out: Array) -> None:
    """Add half of AᵀA: the whole is ``out + out.T``. No column may be negative."""
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            row = out[np.uint64(columns[i, j])]
            row[np.uint64(columns[i, j])] += entries[i, j] ** 2 / 2
            for k in range(j):
                row[np.uint64(columns[i, k])] += entries[i, j] * entries[i, k]


@compiled
def sample_product(entries: Array, columns: Array, matrix: Array, out: Array) -> None:
    """The entries of ``A @ matrix`` that A has, for a symmetric matrix. No column may be negative."""
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            row, total = matrix[np.uint64(columns[i, j])], 0.0
            for k in range(columns.shape[1]):
                total += entries[i, k] * row[np.uint64(columns[i, k])]
            out[i, j] = total


@compiled
def topological_order(blocks: Array) -> Array:
    """Numbers of the blocks, each after those of its neighbours and otherwise as they come, which keeps them close."""
    n, last = len(blocks), blocks.shape[1] - 1
    block_of, order, visited = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n, np.int32)
    block_of[blocks[:, last]] = np.arange(n)
    stack, count = np.empty(n, np.int64), 0
    for start in range(n):
        stack[0], size = start, int(visited[start] <= last)
        while size:
            block = stack[size - 1]
            place = visited[block]
            visited[block] += 1
            if place == last:
                order[count], count, size = block, count + 1, size - 1
            elif blocks[block, place] >= 0 and not visited[block_of[blocks[block, place]]]:
                stack[size], size = block_of[blocks[block, place]], size + 1
    return order
