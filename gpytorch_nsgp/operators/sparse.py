"""A matrix with few entries in each row, with differentiable products and triangular solves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import settings
from ..backends.cpu import recursion, sparse
from ..backends.cpu.jit import Array, as_array
from ..backends.cpu.threads import count_workers, in_parallel, share_of
from ..backends.eligibility import on_cpu_path

_ENTRIES_PER_WORKER = 2**17  # times columns of the vectors. Less work than this is not worth waking a thread.


class SparseRows(NamedTuple):
    """``entries[i, j]`` stands in column ``columns[i, j]``, unless that is negative. Vectors are columns.

    To solve, it must be lower triangular with the diagonal last. Solves are sequential, so they run on the CPU.
    """

    entries: Tensor
    columns: Tensor
    width: int

    def multiply(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        if on_cpu_path(self.entries):
            return _Apply.apply(self.entries, vectors, self.columns, self.width, False, transposed)
        index, entries = self.columns.clamp(min=0).long(), self.entries.where(self.columns >= 0, 0.0)
        length = max(1, 4 * settings.tile_size.value() ** 2 // max(1, index.shape[1] * vectors.shape[1]))
        tiles = zip(entries.split(length), index.split(length), strict=True)
        if not transposed:
            return torch.cat([(own[..., None] * vectors[places]).sum(1) for own, places in tiles])
        total = vectors.new_zeros(self.width, vectors.shape[1])
        for (own, places), part in zip(tiles, vectors.split(length), strict=True):
            total = total.index_add(0, places.flatten(), (own[..., None] * part[:, None]).flatten(0, 1))
        return total

    def solve(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        return _Apply.apply(self.entries, vectors, self.columns, self.width, True, transposed)

    def gram(self) -> Tensor:
        """AᵀA, dense. No column may be negative."""
        if on_cpu_path(self.entries):
            return _Gram.apply(self.entries, self.columns, self.width)
        total = self.entries.new_zeros(self.width**2)
        length = max(1, 4 * settings.tile_size.value() ** 2 // self.columns.shape[1] ** 2)
        for own, places in zip(self.entries.split(length), self.columns.long().split(length), strict=True):
            pairs = places[:, :, None] * self.width + places[:, None]
            total = total.index_add(0, pairs.flatten(), (own[:, :, None] * own[:, None]).flatten())
        return total.view(self.width, self.width)

    def variances(self, others: Tensor | None = None) -> Tensor:
        """The diagonal of (AᵀA)⁻¹ for a triangular matrix, plus any ``others``. Not differentiable."""
        start = np.zeros(self.width) if others is None else as_array(others)
        total = recursion.variances(_indices(self.columns), as_array(self.entries), start)
        return torch.from_numpy(total).to(self.entries)


def _indices(columns: Tensor) -> Array:
    return np.asarray(columns.numpy(force=True), np.int32, order="C")


def _by_rows(loop: Callable[[slice, Array], None], columns: Array, work: int, like: Tensor) -> Tensor:
    """An array shaped like the entries, of which each worker writes some rows."""
    out, count = np.empty(columns.shape), count_workers(columns.size * work // _ENTRIES_PER_WORKER)
    shares = [share_of(worker, count, len(columns)) for worker in range(count)]
    in_parallel(count, lambda worker: loop(shares[worker], out[shares[worker]]))
    return torch.from_numpy(out).to(like)


def _sample(columns: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The entries of ``left @ right.T`` at these columns."""
    if torch.is_grad_enabled() or not on_cpu_path(left):
        return (left[:, None] * right[columns.long()]).sum(-1).where(columns >= 0, 0.0)
    indices, rows, others = _indices(columns), as_array(left), as_array(right)
    return _by_rows(lambda own, out: sparse.sample(indices[own], rows[own], others, out), indices, rows.shape[1], left)


class _Apply(torch.autograd.Function):
    """A product or a solve. Each worker takes some of the vectors."""

    @staticmethod
    def forward(
        ctx: Any, entries: Tensor, vectors: Tensor, columns: Tensor, width: int, inverse: bool, transposed: bool
    ) -> Tensor:
        matrix, given = (as_array(entries), _indices(columns)), vectors.numpy(force=True)
        out = np.empty((width if transposed else len(columns), given.shape[1]))
        count = count_workers(min(given.shape[1], columns.numel() * given.shape[1] // _ENTRIES_PER_WORKER))

        def task(worker: int) -> None:
            own = share_of(worker, count, given.shape[1])
            part = result = np.array(given[:, own], np.float64, order="C", copy=inverse or None)
            if inverse:
                sparse.solve(*matrix, part, transposed)
            else:
                result = np.zeros((len(out), part.shape[1]))
                sparse.multiply(*matrix, part, result, transposed)
            out[:, own] = result

        in_parallel(count, task)
        result = torch.from_numpy(out).to(vectors)
        ctx.options = columns, width, inverse, transposed
        ctx.save_for_backward(entries, result if inverse else vectors)
        return result

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (columns, width, inverse, transposed), (entries, multiplied) = ctx.options, ctx.saved_tensors
        for_entries = for_vectors = None
        if inverse or ctx.needs_input_grad[1]:
            for_vectors = _Apply.apply(entries, cotangent, columns, width, inverse, not transposed)
        if ctx.needs_input_grad[0]:
            pull = -for_vectors if inverse and for_vectors is not None else cotangent
            for_entries = _sample(columns, *((multiplied, pull) if transposed else (pull, multiplied)))
        return for_entries, for_vectors, None, None, None, None


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, entries: Tensor, columns: Tensor, width: int) -> Tensor:
        ctx.save_for_backward(entries, columns)
        values, indices = as_array(entries), _indices(columns)
        count = count_workers(columns.numel() * columns.shape[1] // (_ENTRIES_PER_WORKER + 4 * width**2))
        halves, shares = np.zeros((count, width, width)), [share_of(k, count, len(columns)) for k in range(count)]
        in_parallel(count, lambda k: sparse.gram(values[shares[k]], indices[shares[k]], halves[k]))
        half = torch.from_numpy(halves).sum(0)
        return (half + half.T).to(entries)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (entries, columns), symmetric = ctx.saved_tensors, cotangent + cotangent.T
        if torch.is_grad_enabled():
            index = columns.long()
            return (symmetric[index[:, :, None], index[:, None]] * entries[:, None]).sum(-1), None, None
        values, indices, matrix = as_array(entries), _indices(columns), as_array(symmetric)

        def loop(own: slice, out: Array) -> None:
            sparse.sample_product(values[own], indices[own], matrix, out)

        return _by_rows(loop, indices, indices.shape[1], entries), None, None
