"""A lazily evaluated kernel matrix whose blocks share one evaluation of the fields."""

import functools
from typing import Any, NamedTuple

from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.lazy.lazy_evaluated_kernel_tensor import recall_grad_state
from gpytorch.utils.memoize import cached
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from ..backends.composition import Formula


class _Evaluation(NamedTuple):
    values: Tensor
    features: Tensor
    formula: Formula


class LazyCovariance(LazyEvaluatedKernelTensor):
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

    def evaluate_kernel(self) -> LinearOperator:
        if self._place is not None:
            return self._evaluate_block(*self._place)
        return self._evaluate_block(self, slice(None), slice(None)) if self.x1 is self.x2 else super().evaluate_kernel()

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
