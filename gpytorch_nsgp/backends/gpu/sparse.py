"""Products and triangular solves with a matrix that has few entries in each row, as ``cpu/sparse.py`` has them.

A thread computes one number of the result. Like the CPU's loops, they work in float64.
"""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..cpu.sparse import as_indices, depths
from .launch import WARP, add_to, items, kernel, launch, tile

_ROWS, _ENTRIES, _STRIP = 4, 64, 32  # In a solve, a program's rows, its entries at a time, and its vectors.
_schedules = WeakIdKeyDictionary()  # for each array of columns, while it lives


def apply(entries: Tensor, columns: Tensor, width: int, vectors: Tensor, inverse: bool, transposed: bool) -> Tensor:
    """A product or a solve."""
    matrix, count = _matrix(entries, columns), vectors.shape[1]
    if not inverse:
        out = matrix[0].new_zeros(width, count) if transposed else matrix[0].new_empty(len(columns), count)
        _each(_multiply, len(columns) * count, *matrix, _doubles(vectors), out, count, TRANSPOSED=transposed)
        return out.to(vectors.dtype)
    out, (runs, waits) = _doubles(vectors).clone(), _schedule(columns)
    strip = tile(_STRIP, max(1, count), 2**8)
    launch(
        _solve, len(runs) * math.ceil(count / strip), *matrix, runs, waits[int(transposed)], waits.new_zeros(2), out,
        count, TRANSPOSED=transposed, ROWS=runs.shape[1], ENTRIES=_ENTRIES, STRIP=strip, num_warps=8,
    )  # fmt: skip
    return out.to(vectors.dtype)


def sample(columns: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The entries of ``left @ right.T`` at these columns."""
    out = left.new_empty(columns.shape, dtype=torch.float64)
    _each(_sample, columns.numel(), *_matrix(out, columns), _doubles(left), _doubles(right), left.shape[1])
    return out.to(left.dtype)


def gram(entries: Tensor, columns: Tensor, width: int) -> Tensor:
    """AᵀA, dense. No column may be negative."""
    out = entries.new_zeros(width, width, dtype=torch.float64)
    _each(_with_square, columns.numel(), *_matrix(entries, columns), out, width, out, GRAM=True)
    return out.to(entries.dtype)


def sample_product(entries: Tensor, columns: Tensor, symmetric: Tensor) -> Tensor:
    """The entries of ``A @ symmetric`` that A has. No column may be negative."""
    out, matrix = entries.new_empty(columns.shape, dtype=torch.float64), _matrix(entries, columns)
    _each(_with_square, columns.numel(), *matrix, _doubles(symmetric), len(symmetric), out, GRAM=False)
    return out.to(entries.dtype)


def _doubles(tensor: Tensor) -> Tensor:
    return tensor.detach().resolve_neg().double().contiguous()


def _matrix(entries: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, int]:
    return _doubles(entries), columns.int().contiguous(), columns.shape[1]


def _schedule(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Runs of rows of one depth, padded with −1. And for each run, how many are shallower and how many deeper."""
    if columns not in _schedules:
        by_row = torch.from_numpy(depths(as_indices(columns))).to(columns.device)
        (ranked, order), sizes, length = by_row.sort(stable=True), by_row.bincount(), tile(_ROWS, len(columns), 64)
        counts = (sizes + length - 1) // length
        ends, total = counts.cumsum(0), int(counts.sum())
        shifts = length * (ends - counts) - (sizes.cumsum(0) - sizes)
        runs = order.new_full([total * length], -1)
        runs[torch.arange(len(order), device=order.device) + shifts[ranked]] = order
        waits = torch.stack([ends - counts, total - ends]).repeat_interleave(counts, 1)
        _schedules[columns] = runs.view(total, length), waits
    return _schedules[columns]


def _each(function: Any, count: int, entries: Tensor, *arguments: Any, **constants: Any) -> None:
    lanes = tile(4 * WARP, max(1, count), 2**19)
    launch(function, math.ceil(count / lanes), entries, *arguments, count, **constants, LANES=lanes)


@kernel
def _multiply(
    entries: tl.tensor, columns: tl.tensor, length: tl.tensor, vectors: tl.tensor, out: tl.tensor, width: tl.tensor,
    count: tl.int64, TRANSPOSED: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    item, total = items(LANES), tl.zeros((LANES,), tl.float64)
    row, k, is_real = item // width, item % width, item < count
    for j in range(length):
        column = tl.load(columns + row * length + j, is_real, -1).to(tl.int64)
        entry = tl.load(entries + row * length + j, column >= 0, 0.0)
        if TRANSPOSED:
            add_to(out + column * width + k, entry * tl.load(vectors + item, is_real, 0.0), column >= 0)
        else:
            total += entry * tl.load(vectors + column * width + k, column >= 0, 0.0)
    if not TRANSPOSED:
        tl.store(out + item, total, is_real)


@kernel
def _solve(
    entries: tl.tensor, columns: tl.tensor, length: tl.tensor, runs: tl.tensor, waits: tl.tensor, counters: tl.tensor,
    vectors: tl.tensor, width: tl.tensor, TRANSPOSED: tl.constexpr, ROWS: tl.constexpr, ENTRIES: tl.constexpr,
    STRIP: tl.constexpr,
) -> None:  # fmt: skip
    """In place. A program waits until those of all earlier depths have counted themselves as done.

    It takes its task by a ticket as it starts, so all that it waits for are running already. What they wrote is read
    past the multiprocessor's own cache.
    """
    ticket, strips = tl.atomic_add(counters, 1, sem="relaxed"), (width + STRIP - 1) // STRIP
    task = tl.num_programs(0) - 1 - ticket if TRANSPOSED else ticket
    row = tl.load(runs + task // strips * ROWS + tl.arange(0, ROWS)[None, :, None])
    k = task % strips * STRIP + tl.arange(0, STRIP)[None, None, :]
    diagonal, needed = (
        tl.load(entries + (row + 1) * length - 1, row >= 0, 1.0),
        tl.load(waits + task // strips) * strips,
    )
    while tl.atomic_add(counters + 1, 0, sem="acquire") < needed:
        pass
    remainder = tl.load(vectors + row * width + k, (row >= 0) & (k < width), 0.0, cache_modifier=".cg")
    for first in range(0, length - 1, ENTRIES):
        j = first + tl.arange(0, ENTRIES)[:, None, None]
        column = tl.load(columns + row * length + j, (row >= 0) & (j < length - 1), -1).to(tl.int64)
        entry, is_real = tl.load(entries + row * length + j, column >= 0, 0.0), (column >= 0) & (k < width)
        if TRANSPOSED:
            add_to(vectors + column * width + k, -entry * (remainder / diagonal), is_real)
        else:
            known = tl.load(vectors + column * width + k, is_real, 0.0, cache_modifier=".cg")
            remainder -= tl.sum(entry * known, 0)[None, :, :]
    tl.debug_barrier()  # Threads that share a number have all read it.
    tl.store(vectors + row * width + k, remainder / diagonal, (row >= 0) & (k < width))
    tl.debug_barrier()
    tl.atomic_add(counters + 1, 1, sem="release")


@kernel
def _sample(
    out: tl.tensor, columns: tl.tensor, length: tl.tensor, left: tl.tensor, right: tl.tensor, width: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    item, total = items(LANES), tl.zeros((LANES,), tl.float64)
    row, column = item // length, tl.load(columns + item, item < count, -1).to(tl.int64)
    for k in range(width):
        total += tl.load(left + row * width + k, column >= 0, 0.0) * tl.load(
            right + column * width + k, column >= 0, 0.0
        )
    tl.store(out + item, total, item < count)


@kernel
def _with_square(
    entries: tl.tensor, columns: tl.tensor, length: tl.tensor, square: tl.tensor, width: tl.tensor, out: tl.tensor,
    count: tl.int64, GRAM: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Each entry meets the others of its row, at their place in a square matrix: to add to that, or to read it."""
    item, total = items(LANES), tl.zeros((LANES,), tl.float64)
    clamped = tl.minimum(item, count - 1)
    first, line = clamped // length * length, square + tl.load(columns + clamped).to(tl.int64) * width
    for j in range(length):
        place, entry = line + tl.load(columns + first + j), tl.load(entries + first + j)
        if GRAM:
            add_to(place, entry * tl.load(entries + clamped), item < count)
        else:
            total += entry * tl.load(place)
    if not GRAM:
        tl.store(out + item, total, item < count)
