"""A matrix with few entries in each row, with differentiable products and triangular solves."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import settings
from ..backends import dispatch
from ..backends.cpu import recursion, sparse
from ..backends.cpu.jit import as_array

_STRIP = 128  # columns of a root, at a time


class SparseRows(NamedTuple):
    """``entries[i, j]`` stands in column ``columns[i, j]``, unless that is negative. Vectors are columns.

    To solve, it must be lower triangular with the diagonal last. Without Triton, solves run on the CPU.
    """

    entries: Tensor
    columns: Tensor
    width: int

    def multiply(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        if backend := dispatch.for_sparse(self.entries):
            return _Apply.apply(self.entries, vectors, backend, self.columns, self.width, False, transposed)
        index, entries = self.columns.clamp(min=0).long(), self.entries.where(self.columns >= 0, 0.0)
        length = max(1, 4 * settings.tile_size.value() ** 2 // max(1, index.shape[1] * vectors.shape[1]))
        tiles = zip(entries.split(length), index.split(length), strict=True)
        if not transposed:
            return torch.cat([(entries[..., None] * vectors[places]).sum(1) for entries, places in tiles])
        total = vectors.new_zeros(self.width, vectors.shape[1])
        for (in_tile, places), run in zip(tiles, vectors.split(length), strict=True):
            total = total.index_add(0, places.flatten(), (in_tile[..., None] * run[:, None]).flatten(0, 1))
        return total

    def solve(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        backend = dispatch.for_sparse(self.entries) or sparse
        return _Apply.apply(self.entries, vectors, backend, self.columns, self.width, True, transposed)

    def gram(self) -> Tensor:
        """AᵀA, dense. No column may be negative."""
        if backend := dispatch.for_sparse(self.entries):
            return _Gram.apply(self.entries, backend, self.columns, self.width)
        total = self.entries.new_zeros(self.width**2)
        length = max(1, 4 * settings.tile_size.value() ** 2 // self.columns.shape[1] ** 2)
        for entries, places in zip(self.entries.split(length), self.columns.long().split(length), strict=True):
            pairs = places[:, :, None] * self.width + places[:, None]
            total = total.index_add(0, pairs.flatten(), (entries[:, :, None] * entries[:, None]).flatten())
        return total.view(self.width, self.width)

    def quadratic_forms(self, symmetric: Tensor) -> Tensor:
        """The diagonal of A @ symmetric @ Aᵀ. No column may be negative. Not differentiable."""
        backend = dispatch.for_sparse(self.entries) or sparse
        return (self.entries * backend.sample_product(self.entries, self.columns, symmetric)).sum(1)

    def spread(self, loadings: "SparseRows", root: Tensor) -> Tensor:
        """The variances of A⁻¹ @ loadings @ u, for u with the covariance ``root @ root.T``. Not differentiable."""
        if dispatch.for_sparse(self.entries) is sparse:
            return sparse.spread(self.entries, self.columns, loadings.entries, loadings.columns, root)
        parts = (self.solve(loadings.multiply(strip)).square().sum(1) for strip in root.split(_STRIP, 1))
        return functools.reduce(torch.add, parts)

    def variances(self, others: Tensor | None = None) -> Tensor:
        """The diagonal of (AᵀA)⁻¹ for a triangular matrix, plus any ``others``. On the CPU, and not differentiable."""
        start = np.zeros(self.width) if others is None else as_array(others)
        total = recursion.variances(sparse.as_indices(self.columns), as_array(self.entries), start)
        return torch.from_numpy(total).to(self.entries)


def _sample(backend: Any, columns: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The entries of ``left @ right.T`` at these columns."""
    if torch.is_grad_enabled():
        return (left[:, None] * right[columns.long()]).sum(-1).where(columns >= 0, 0.0)
    return backend.sample(columns, left, right)


class _Apply(torch.autograd.Function):
    """A product or a solve."""

    @staticmethod
    def forward(
        ctx: Any, entries: Tensor, vectors: Tensor, backend: Any, columns: Tensor, width: int, inverse: bool,
        transposed: bool,
    ) -> Tensor:  # fmt: skip
        result = backend.apply(entries, columns, width, vectors, inverse, transposed)
        ctx.options = backend, columns, width, inverse, transposed
        ctx.save_for_backward(entries, result if inverse else vectors)
        return result

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (backend, columns, width, inverse, transposed), (entries, multiplied) = ctx.options, ctx.saved_tensors
        for_entries = for_vectors = None
        if inverse or ctx.needs_input_grad[1]:
            for_vectors = _Apply.apply(entries, cotangent, backend, columns, width, inverse, not transposed)
        if ctx.needs_input_grad[0]:
            pull = -for_vectors if inverse and for_vectors is not None else cotangent
            for_entries = _sample(backend, columns, *((multiplied, pull) if transposed else (pull, multiplied)))
        return for_entries, for_vectors, None, None, None, None, None


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, entries: Tensor, backend: Any, columns: Tensor, width: int) -> Tensor:
        ctx.backend = backend
        ctx.save_for_backward(entries, columns)
        return backend.gram(entries, columns, width)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (entries, columns), symmetric = ctx.saved_tensors, cotangent + cotangent.T
        if torch.is_grad_enabled():
            index = columns.long()
            return (symmetric[index[:, :, None], index[:, None]] * entries[:, None]).sum(-1), None, None, None
        return ctx.backend.sample_product(entries, columns, symmetric), None, None, None
