"""A kernel matrix plus noise, whose conjugate gradients are preconditioned by its Vecchia approximation."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import settings
from linear_operator import LinearOperator
from linear_operator.operators import (
    AddedDiagLinearOperator,
    DiagLinearOperator,
    MaskedLinearOperator,
)
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..backends import ranks
from ..settings import max_dense_size
from ..support.errors import DivergedError
from ..support.linalg import without_jitter
from .blocks import KernelPoints
from .conjugate_gradients import conjugate_gradients
from .defaults import given
from .dense import cholesky_terms
from .planning import operator_graph
from .vecchia import VecchiaCovariance

# Of the relative error in the norm of the matrix. A predictive variance is a small difference of two large numbers,
# while the errors of a likelihood are of second order, and those of its gradient average out.
_SOLVE_TOLERANCE, _LIKELIHOOD_TOLERANCE = 1e-5, 1e-3
_MOST_QUADRATURE_NODES = 100
_PROBES = 31  # With so few steps, further columns cost little.
_NEIGHBORS = 30


class Preconditioners:
    """One for each member of a batch. They are made at their first use, and outlive the copies of an operator.

    Args:
        make: Gives them, for the flattened batch.
    """

    def __init__(self, make: Callable[[], list[VecchiaCovariance]]) -> None:
        self._make, self._has_grad = make, torch.is_grad_enabled()

    @functools.cached_property
    def operators(self) -> list[VecchiaCovariance]:
        with torch.set_grad_enabled(self._has_grad):
            return self._make()

    def solve(self, vectors: Tensor, batch_shape: torch.Size) -> Tensor:
        if len(self.operators) == 1:
            return self.operators[0]._solve(vectors)
        owners = torch.arange(len(self.operators), device=vectors.device).view(batch_shape).expand(vectors.shape[:-2])
        solved = torch.empty_like(vectors)
        for k, operator in enumerate(self.operators):
            solved[owners == k] = operator._solve(vectors[owners == k])
        return solved


def _approximations(members: Callable[[torch.Size], list[KernelPoints]], noise: Tensor) -> list[VecchiaCovariance]:
    rank, operators = given(settings.max_preconditioner_size), []
    for kernel, variances in zip(members(noise.shape[:-1]), noise.reshape(-1, noise.shape[-1]), strict=True):
        graph = ranks.on_first_rank(functools.partial(operator_graph, kernel, _NEIGHBORS, rank))
        operators.append(VecchiaCovariance.of(graph, kernel.covariance, kernel.points, variances.to(kernel.points)))
    return operators


class NoisyCovariance(AddedDiagLinearOperator):
    """GPyTorch's estimators then take few steps, and the preconditioner's exact gradient removes most of their noise.

    Build one with :meth:`of`. Without such preconditioners it takes a Cholesky factor while the matrix is formed, and
    beyond that GPyTorch's own preconditioner, with this class's tolerances.
    """

    def __init__(self, *parts: LinearOperator, preconditioner_override: Preconditioners | None = None) -> None:
        # GPyTorch passes that keyword on to the copies that it makes for autograd.
        super().__init__(*parts, preconditioner_override=preconditioner_override)
        self.preconditioners = preconditioner_override

    @classmethod
    def of(
        cls, matrix: LinearOperator, noise: LinearOperator, members: Callable[[torch.Size], list[KernelPoints]]
    ) -> "NoisyCovariance":
        """``members`` gives the matrix's kernel for each member of a batch shape."""
        variances = noise._diagonal().expand(torch.broadcast_shapes(matrix.shape, noise.shape)[:-1])
        make = functools.partial(_approximations, members, variances)
        return cls(matrix, noise, preconditioner_override=Preconditioners(make))

    @property
    def is_formed(self) -> bool:
        """Whether a Cholesky factor takes no more memory than the matrix does, and the user has not ruled one out."""
        return self.shape[-1] <= max_dense_size.value() and given(settings.max_cholesky_size) is None

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        is_noise = isinstance(other, DiagLinearOperator)
        return self._linear_op + (self._diag_tensor + other) if is_noise else super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self._linear_op + self._diag_tensor.add_diagonal(diag)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._linear_op._expand_batch(batch_shape) + self._diag_tensor._expand_batch(batch_shape)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        return self._linear_op.to(*args, **kwargs) + self._diag_tensor.to(*args, **kwargs)

    def _transpose_nonbatch(self) -> LinearOperator:
        return super()._transpose_nonbatch() if self.preconditioners is None else self

    def evaluate_kernel(self) -> LinearOperator:
        return self.representation_tree()(*self.representation())

    def _is_preconditioned(self) -> bool:
        least = given(settings.min_preconditioning_size) or 0
        return settings.max_preconditioner_size.value() > 0 and self.shape[-1] >= least

    @property
    def _is_factorized(self) -> bool:
        return self.preconditioners is None and self.is_formed

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        with settings.fast_computations.solves(settings.fast_computations.solves.on() and not self._is_factorized):
            return super().solve(right_tensor, left_tensor)

    def _solve_preconditioner(self) -> Callable[[Tensor], Tensor] | None:
        if self.preconditioners is None:
            return super()._solve_preconditioner()
        solve = functools.partial(self.preconditioners.solve, batch_shape=self.batch_shape)
        return solve if self._is_preconditioned() else None

    def _preconditioner(self) -> tuple[Callable[[Tensor], Tensor] | None, LinearOperator | None, Tensor | None]:
        if self.preconditioners is None:
            return AddedDiagLinearOperator(*self.linear_ops)._preconditioner()
        if not self._is_preconditioned():
            return None, None, None
        (operator,) = self.preconditioners.operators
        return operator._solve, operator, operator.logdet()

    def _solve(
        self, rhs: Tensor, preconditioner: Callable[[Tensor], Tensor] | None = None, num_tridiag: int | None = 0
    ) -> Tensor | tuple[Tensor, Tensor]:
        chosen, steps = given(settings.cg_tolerance), settings.max_cg_iterations.value()
        tolerance = chosen or (_LIKELIHOOD_TOLERANCE if num_tridiag else _SOLVE_TOLERANCE)
        rhs = rhs.expand(*torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2]), -1, -1)
        solution = conjugate_gradients(self._matmul, preconditioner or torch.clone, rhs, tolerance, bool(chosen), steps)
        if not num_tridiag:
            return solution.vectors
        nodes = given(settings.max_lanczos_quadrature_iterations) or _MOST_QUADRATURE_NODES
        return solution.vectors, solution.tridiagonals(num_tridiag, nodes)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool | None = False, reduce_inv_quad: bool | None = True
    ) -> tuple[Tensor, Tensor]:
        members, shape = self.preconditioners, self.batch_shape
        if self._is_factorized:
            with settings.fast_computations.log_prob(False):
                return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        if members is None or not logdet or not is_iterative(self, settings.fast_computations.log_prob):
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        if not shape:
            with settings.num_trace_samples(given(settings.num_trace_samples) or _PROBES):
                return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        matrix, noise, parts = self._linear_op.evaluate_kernel(), self._diag_tensor._diagonal(), []
        for place, operator in zip(itertools.product(*map(range, shape)), members.operators, strict=True):
            alone = Preconditioners(functools.partial(list, [operator]))
            member = NoisyCovariance(matrix[place], DiagLinearOperator(noise[place]), preconditioner_override=alone)
            rhs = None if inv_quad_rhs is None else inv_quad_rhs[place]
            parts.append(member.inv_quad_logdet(rhs, logdet, reduce_inv_quad))
        quadratic, log_determinant = (torch.stack(column).unflatten(0, shape) for column in zip(*parts, strict=True))
        return quadratic, log_determinant

    def _choose_root_method(self) -> str:
        """A root of GPyTorch's default rank misses most of a rough process."""
        is_free = self.is_formed and given(settings.max_root_decomposition_size) is None
        return "cholesky" if is_free else super()._choose_root_method()


class SmallNoisyCovariance(AddedDiagLinearOperator):
    """One that GPyTorch factorises. Its way through the operators would be a quarter of a step on a hundred points."""

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def to_dense(self) -> Tensor:
        return self._linear_op.to_dense() + torch.diag_embed(self._diag_tensor._diagonal())

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool | None = False, reduce_inv_quad: bool | None = True
    ) -> tuple[Tensor, Tensor]:
        rhs, matrix, noise = inv_quad_rhs, self._linear_op.to_dense(), self._diag_tensor._diagonal()
        is_usual = rhs is not None and rhs.shape[:-1] == matrix.shape[:-1] == noise.shape and logdet and reduce_inv_quad
        if rhs is not None and is_usual and rhs.dtype == matrix.dtype == noise.dtype:
            with contextlib.suppress(NotPSDError, DivergedError), without_jitter():  # GPyTorch has its own jitter.
                log_determinant, quadratics = cholesky_terms(matrix, noise, rhs)
                return quadratics.sum(-1), log_determinant
        return super().inv_quad_logdet(rhs, logdet, reduce_inv_quad)


def _evaluate_masked(masked: MaskedLinearOperator) -> LinearOperator:
    """Under ``observation_nan_policy``, GPyTorch hides a covariance in a mask, which would take its own loose CG."""
    noisy = masked.base
    if not (isinstance(noisy, NoisyCovariance) and masked.row_eq_col_mask):
        return LinearOperator.evaluate_kernel(masked)
    rows = masked.row_mask.nonzero()[:, 0]
    matrix, noise = (
        noisy._linear_op[..., rows, :][..., rows],
        DiagLinearOperator(noisy._diag_tensor._diagonal()[..., rows]),
    )
    total = matrix + noise
    return (total if isinstance(total, NoisyCovariance) else NoisyCovariance(matrix, noise)).evaluate_kernel()


MaskedLinearOperator.evaluate_kernel = _evaluate_masked


def is_iterative(operator: LinearOperator, switch: Any) -> bool:
    """Whether GPyTorch would take conjugate gradients, under one of the switches of ``fast_computations``."""
    return operator.shape[-1] > settings.max_cholesky_size.value() and switch.on()
