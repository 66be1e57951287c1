"""Lazily evaluated kernel matrices, which know their kernel when noise is added to them."""

import functools
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.lazy.lazy_evaluated_kernel_tensor import recall_grad_state
from gpytorch.utils.memoize import cached
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..backends.composition import Formula
from ..backends.eligibility import is_traced
from ..operators.blocks import KernelPoints
from ..operators.noisy import NoisyCovariance
from ..operators.strategy import Origin, PreconditionedStrategy
from ..support.tensors import holds_data


class KernelMatrix(LazyEvaluatedKernelTensor):
    """With noise, it becomes an operator with a preconditioner, if it is too large for GPyTorch to factorise."""

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        is_large = self.shape[-1] > gpytorch.settings.max_cholesky_size.value()
        if is_large and isinstance(other, DiagLinearOperator) and self._has_sparse_factor():
            return NoisyCovariance.of(self, other, functools.partial(self.kernel.members, self.x1))
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def evaluate_kernel(self) -> LinearOperator:
        matrix = self._evaluate()
        matrix.origin = Origin(self.kernel, self.x1, self.x2)
        return matrix

    def _evaluate(self) -> LinearOperator:
        return super().evaluate_kernel()

    def _has_sparse_factor(self) -> bool:
        if self.params or is_traced() or not holds_data(self.x1) or self.shape[-1] != self.x1.shape[-2]:
            return False
        is_symmetric = self.x1 is self.x2 or (self.x1.shape == self.x2.shape and self.x1.equal(self.x2))
        return is_symmetric and self.kernel.has_blocks(self.x1)


class Preconditioned(gpytorch.kernels.Kernel):
    """A kernel that brings its own preconditioner and prediction strategy."""

    def has_blocks(self, x: Tensor) -> bool:
        """Whether small blocks of its matrix can be worked out by themselves, for a sparse factor."""
        return True

    def members(self, x: Tensor, batch_shape: torch.Size) -> list[KernelPoints]:
        """Each member of a batch, flattened, at inputs of the active columns."""
        raise NotImplementedError

    def _lazy_class(self) -> type[LazyEvaluatedKernelTensor]:
        return KernelMatrix

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor | LinearOperator:
        result = super().__call__(*args, **kwargs)
        if type(result) is LazyEvaluatedKernelTensor and not result.last_dim_is_batch:
            result.__class__ = self._lazy_class()  # Building one anew would repeat GPyTorch's slow checks of shapes.
        return result

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> PreconditionedStrategy:
        return PreconditionedStrategy(*args, **kwargs)


class _Evaluation(NamedTuple):
    values: Tensor
    features: Tensor
    formula: Formula


class LazyCovariance(KernelMatrix):
    """Variational strategies and exact predictions cut the matrix of two sets of points into three blocks.

    GPyTorch would call the kernel for each, and so evaluate the fields four times.
    """

    _place: "tuple[LazyCovariance, slice, slice] | None" = None  # in the matrix that it was cut from

    @functools.cached_property
    def _evaluation(self) -> _Evaluation:
        values = self.kernel.field_values(self.x1)
        features = self.kernel.features(self.x1, values)
        return _Evaluation(values, features, self.kernel.formula(features))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        block = super()._getitem(row_index, col_index, *batch_indices)
        is_cut = all(isinstance(index, slice) for index in (row_index, col_index, *batch_indices))
        if is_cut and self.x1 is self.x2 and block.kernel is self.kernel:
            block._place = self, row_index, col_index
        return block

    def _evaluate(self) -> LinearOperator:
        if self._place is not None:
            return self._evaluate_block(*self._place)
        return self._evaluate_block(self, slice(None), slice(None)) if self.x1 is self.x2 else super()._evaluate()

    @cached(name="block", ignore_args=True)
    @recall_grad_state
    def _evaluate_block(self, whole: "LazyCovariance", rows: slice, columns: slice) -> LinearOperator:
        _, features, formula = whole._evaluation
        first = features if whole is self else features[..., rows, :]
        second = first if rows == columns else features[..., columns, :]
        return to_linear_operator(self.kernel.matrix(first, second, formula))

    @recall_grad_state
    def _diagonal(self) -> Tensor:
        if self._place is None or self._place[1] != self._place[2]:
            return super()._diagonal()
        whole, rows, _ = self._place
        return whole._evaluation.values[..., rows, -1].exp()
