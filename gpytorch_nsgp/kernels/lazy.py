"""Lazily evaluated kernel matrices, which know their kernel when noise is added to them."""

import functools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.lazy.lazy_evaluated_kernel_tensor import recall_grad_state
from gpytorch.utils.memoize import cached
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import ConstantMulLinearOperator, DiagLinearOperator, SumLinearOperator
from torch import Tensor

from ..backends.composition import Formula
from ..backends.eligibility import is_traced
from ..operators.blocks import KernelPoints
from ..operators.noisy import NoisyCovariance, SmallNoisyCovariance
from ..operators.strategy import Origin, PreconditionedStrategy
from ..support.tensors import holds_data

_is_evaluating = ContextVar("is_evaluating", default=False)


class KernelMatrix(LazyEvaluatedKernelTensor):
    """With noise, it becomes an operator with accurate solves, if it is too large for GPyTorch to factorise."""

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self._is_small():
            return SmallNoisyCovariance(self, other)
        if not (isinstance(other, DiagLinearOperator) and self._needs_solves()):
            return super().__add__(other)
        if self.params or self.shape[-1] != self.x1.shape[-2] or not self.kernel.has_blocks(self.x1):
            return NoisyCovariance(self, other)
        return NoisyCovariance.of(self, other, functools.partial(self.kernel.members, self.x1))

    def _mul_constant(self, other: Tensor | float) -> LinearOperator:
        product = super()._mul_constant(other)
        return SumLinearOperator(product) if self._needs_solves() else product

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def evaluate_kernel(self) -> LinearOperator:
        token = _is_evaluating.set(True)
        try:
            matrix = self._evaluate()
        finally:
            _is_evaluating.reset(token)
        matrix.origin = Origin(self.kernel, self.x1, self.x2)
        return matrix

    def _evaluate(self) -> LinearOperator:
        return super().evaluate_kernel()

    def _is_small(self) -> bool:
        is_factorized = self.x1 is self.x2 and self.shape[-1] <= gpytorch.settings.max_cholesky_size.value()
        return is_factorized and not (is_traced() or has_structure(self.kernel)) and holds_data(self.x1)

    def _needs_solves(self) -> bool:
        if self.shape[-1] <= gpytorch.settings.max_cholesky_size.value() or is_traced() or not holds_data(self.x1):
            return False
        is_symmetric = self.x1 is self.x2 or (self.x1.shape == self.x2.shape and self.x1.equal(self.x2))
        return is_symmetric and not has_structure(self.kernel)


def _terms(covariance: LinearOperator) -> Iterator[LinearOperator]:
    """Of sums and multiples."""
    if isinstance(covariance, SumLinearOperator):
        for term in covariance.linear_ops:
            yield from _terms(term)
    elif isinstance(covariance, ConstantMulLinearOperator):
        yield from _terms(covariance.base_linear_op)
    else:
        yield covariance


def _add_to_sum(total: SumLinearOperator, other: Any, otherwise: Any = SumLinearOperator.__add__) -> LinearOperator:
    """Where a model's ``forward`` adds kernel matrices, no class of this package would be asked about the noise."""
    is_noise = type(total) is SumLinearOperator and isinstance(other, DiagLinearOperator)
    if is_noise and any(isinstance(term, KernelMatrix) and term._needs_solves() for term in _terms(total)):
        return NoisyCovariance(total, other)
    return otherwise(total, other)


SumLinearOperator.__add__ = _add_to_sum


def kernels_in(covariance: LinearOperator) -> Iterator[tuple[Kernel, Tensor]]:
    """Those whose matrices it adds up or, if it is an exact model's prediction, its prior's. Each with its inputs."""
    if (origin := getattr(covariance, "prior_origin", None)) is not None:
        yield origin.kernel, origin.rows
        return
    for term in _terms(covariance):
        if isinstance(term, LazyEvaluatedKernelTensor) and term.x1.shape[-2] == term.shape[-1]:
            yield term.kernel, term.x1


def has_structure(module: torch.nn.Module) -> bool:
    """Whether it is a kernel that GPyTorch solves with in a way of its own, such as one of inducing points."""
    if isinstance(module, ScaleKernel) and hasattr(module, "base_kernel"):
        return has_structure(module.base_kernel)
    plain = Kernel.prediction_strategy, ScaleKernel.prediction_strategy, Preconditioned.prediction_strategy
    return isinstance(module, Kernel) and type(module).prediction_strategy not in plain


class Preconditioned(Kernel):
    """A kernel that brings its own preconditioner and prediction strategy."""

    def has_blocks(self, x: Tensor) -> bool:
        """Whether small blocks of its matrix can be worked out by themselves, for a sparse factor."""
        raise NotImplementedError

    def members(self, x: Tensor, batch_shape: torch.Size) -> list[KernelPoints]:
        """Each member of a batch, flattened, at inputs of the active columns."""
        raise NotImplementedError

    def _lazy_class(self) -> type[KernelMatrix]:
        return KernelMatrix

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor | LinearOperator:
        """Where a user has turned lazy evaluation off, the matrix is evaluated at once, but still knows its kernel."""
        lazily = gpytorch.settings.lazily_evaluate_kernels
        if lazily.off() and not _is_evaluating.get() and not is_traced():
            with lazily(True):
                result = self(*args, **kwargs)
            if isinstance(result, KernelMatrix):
                result.evaluate_kernel()
            return result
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
        return _Evaluation(values, *self.kernel.fused(self.x1, values))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        block = super()._getitem(row_index, col_index, *batch_indices)
        is_cut = all(isinstance(index, slice) for index in (row_index, col_index, *batch_indices))
        if is_cut and block.batch_shape == self.batch_shape and self.x1 is self.x2 and block.kernel is self.kernel:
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
        return self.kernel.variance_given(whole._evaluation.values[..., rows, :])
