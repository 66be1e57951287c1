"""Loops over a matrix with few entries in each row: ``entries[i, j]`` stands in column ``columns[i, j]``, unless that
is negative. A triangular one has its diagonal last.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .jit import Array, aligned_zeros, as_array, compiled, inlined
from .lanes import WIDTH, load, splat, store, total
from .threads import count_workers, in_parallel, share_of

_ENTRIES_PER_WORKER = 2**17  # times columns of the vectors. Less work than this is not worth waking a thread.


def apply(entries: Tensor, columns: Tensor, width: int, vectors: Tensor, inverse: bool, transposed: bool) -> Tensor:
    """A product or a solve. Each worker takes some of the vectors."""
    matrix, given = (as_array(entries), as_indices(columns)), vectors.numpy(force=True)
    out = np.empty((width if transposed else len(columns), given.shape[1]))
    count = count_workers(min(given.shape[1], columns.numel() * given.shape[1] // _ENTRIES_PER_WORKER))

    def task(worker: int) -> None:
        strip = share_of(worker, count, given.shape[1])
        solution = result = np.array(given[:, strip], np.float64, order="C", copy=inverse or None)
        if inverse:
            _solve(*matrix, solution, transposed)
        else:
            result = np.zeros((len(out), solution.shape[1]))
            _multiply(*matrix, solution, result, transposed)
        out[:, strip] = result

    in_parallel(count, task)
    return torch.from_numpy(out).to(vectors)


def sample(columns: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The entries of ``left @ right.T`` at these columns."""
    indices, rows, others = as_indices(columns), as_array(left), as_array(right)
    return _by_rows(lambda run, out: _sample(indices[run], rows[run], others, out), indices, rows.shape[1], left)


def gram(entries: Tensor, columns: Tensor, width: int) -> Tensor:
    """AᵀA, dense. No column may be negative."""
    values, indices = as_array(entries), as_indices(columns)
    count = count_workers(columns.numel() * columns.shape[1] // (_ENTRIES_PER_WORKER + 4 * width**2))
    halves, shares = np.zeros((count, width, width)), [share_of(k, count, len(columns)) for k in range(count)]
    in_parallel(count, lambda k: _add_half_gram(values[shares[k]], indices[shares[k]], halves[k]))
    half = torch.from_numpy(halves).sum(0)
    return (half + half.T).to(entries)


def sample_product(entries: Tensor, columns: Tensor, symmetric: Tensor) -> Tensor:
    """The entries of ``A @ symmetric`` that A has. No column may be negative."""
    values, indices, matrix = as_array(entries), as_indices(columns), as_array(symmetric)

    def loop(run: slice, out: Array) -> None:
        _sample_product(values[run], indices[run], matrix, out)

    return _by_rows(loop, indices, indices.shape[1], entries)


def spread(entries: Tensor, columns: Tensor, loadings: Tensor, anchors: Tensor, root: Tensor) -> Tensor:
    """The rows' sums of squares of A⁻¹ B ``root``, for a triangular A and a sparse B. That product is never held."""
    matrices = as_array(entries), as_indices(columns), as_array(loadings), as_indices(anchors)
    given, starts = as_array(root), range(0, root.shape[1], 2 * WIDTH)
    count = count_workers(min(len(starts), columns.numel() * root.shape[1] // _ENTRIES_PER_WORKER))
    sums = np.zeros((count, len(columns)))

    def task(worker: int) -> None:
        strip, solution = aligned_zeros(len(given), 2 * WIDTH), aligned_zeros(len(columns), 2 * WIDTH)
        for start in starts[worker::count]:
            some = given[:, start : start + 2 * WIDTH]
            strip[:, : some.shape[1]], strip[:, some.shape[1] :] = some, 0.0
            _add_spread(*matrices, strip.ravel(), solution.ravel(), sums[worker])

    in_parallel(count, task)
    return torch.from_numpy(sums.sum(0)).to(root)


def as_indices(columns: Tensor) -> Array:
    return np.asarray(columns.numpy(force=True), np.int32, order="C")


def _by_rows(loop: Callable[[slice, Array], None], columns: Array, work: int, like: Tensor) -> Tensor:
    """An array shaped like the entries, of which each worker writes some rows."""
    out, count = np.empty(columns.shape), count_workers(columns.size * work // _ENTRIES_PER_WORKER)
    shares = [share_of(worker, count, len(columns)) for worker in range(count)]
    in_parallel(count, lambda worker: loop(shares[worker], out[shares[worker]]))
    return torch.from_numpy(out).to(like)


@inlined
def _add_multiple(factor: float, source: Array, origin: int, target: Array, row: int) -> None:
    for k in range(np.uint64(source.shape[1])):
        target[np.uint64(row), k] += factor * source[np.uint64(origin), k]


@compiled
def _multiply(entries: Array, columns: Array, vectors: Array, out: Array, transposed: bool) -> None:
    """Add the product to ``out``."""
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            if columns[i, j] >= 0:
                origin, row = (i, np.int64(columns[i, j])) if transposed else (np.int64(columns[i, j]), i)
                _add_multiple(entries[i, j], vectors, origin, out, row)


@inlined
def _is_zero(row: Array) -> bool:
    count = 0
    for k in range(row.shape[1]):
        count += row[0, k] != 0
    return count == 0


@compiled
def _solve(entries: Array, columns: Array, vectors: Array, transposed: bool) -> None:
    """In place. The rows come in the order of their diagonal entries."""
    n, last = len(columns), columns.shape[1] - 1
    running = np.empty((1, vectors.shape[1]))  # Apart from the vectors, so that the compiler sees no overlap.
    for step in range(n):
        i = n - 1 - step if transposed else step
        for k in range(vectors.shape[1]):
            running[0, k] = vectors[i, k] / entries[i, last]
        if transposed and _is_zero(running):  # Most are, if the vectors are local.
            continue
        for j in range(last):
            if columns[i, j] >= 0 and transposed:
                _add_multiple(-entries[i, j], running, 0, vectors, columns[i, j])
            elif columns[i, j] >= 0:
                _add_multiple(-entries[i, j] / entries[i, last], vectors, columns[i, j], running, 0)
        for k in range(vectors.shape[1]):
            vectors[i, k] = running[0, k]


@compiled
def _add_spread(
    entries: Array, columns: Array, loadings: Array, anchors: Array, strip: Array, solution: Array, sums: Array
) -> None:
    """A row of the strip is two lanes wide, and stays in registers."""
    last = columns.shape[1] - 1
    for i in range(len(columns)):
        left, right = splat(0.0), splat(0.0)
        for j in range(anchors.shape[1]):
            start = 2 * WIDTH * np.int64(anchors[i, j])
            left += loadings[i, j] * load(strip, start)
            right += loadings[i, j] * load(strip, start + WIDTH)
        for j in range(last):
            if columns[i, j] >= 0:
                start = 2 * WIDTH * np.int64(columns[i, j])
                left -= entries[i, j] * load(solution, start)
                right -= entries[i, j] * load(solution, start + WIDTH)
        left, right = 1 / entries[i, last] * left, 1 / entries[i, last] * right
        store(solution, 2 * WIDTH * i, left)
        store(solution, 2 * WIDTH * i + WIDTH, right)
        sums[i] += total(left * left + right * right)


@compiled
def _sample(columns: Array, left: Array, right: Array, out: Array) -> None:
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            product = 0.0
            for k in range(left.shape[1] if columns[i, j] >= 0 else 0):
                product += left[i, k] * right[np.uint64(columns[i, j]), k]
            out[i, j] = product


@compiled
def _add_half_gram(entries: Array, columns: Array, out: Array) -> None:
    """The whole is ``out + out.T``."""
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            row = out[np.uint64(columns[i, j])]
            row[np.uint64(columns[i, j])] += entries[i, j] ** 2 / 2
            for k in range(j):
                row[np.uint64(columns[i, k])] += entries[i, j] * entries[i, k]


@compiled
def _sample_product(entries: Array, columns: Array, matrix: Array, out: Array) -> None:
    for i in range(len(columns)):
        for j in range(columns.shape[1]):
            row, product = matrix[np.uint64(columns[i, j])], 0.0
            for k in range(columns.shape[1]):
                product += entries[i, k] * row[np.uint64(columns[i, k])]
            out[i, j] = product


@compiled
def depths(columns: Array) -> Array:
    """For each row of a triangular matrix, the length of the longest chain of rows that its solution waits for."""
    out = np.zeros(len(columns), np.int64)
    for i in range(len(columns)):
        for j in range(columns.shape[1] - 1):
            if columns[i, j] >= 0:
                out[i] = max(out[i], out[columns[i, j]] + 1)
    return out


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
