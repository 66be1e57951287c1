"""A kernel matrix plus noise, whose conjugate gradients are preconditioned by its Vecchia approximation."""

import functools
from collections.abc import Callable

import torch
from gpytorch import settings
from linear_operator import LinearOperator
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ..backends import ranks
from ..settings import max_dense_size
from .blocks import KernelPoints
from .conjugate_gradients import conjugate_gradients
from .defaults import given
from .planning import preconditioner_graph
from .vecchia import VecchiaCovariance

# Of the relative error in the norm of the matrix. A predictive variance is a small difference of two large numbers,
# while the errors of a likelihood are of second order, and those of its gradient average out.
_SOLVE_TOLERANCE, _LIKELIHOOD_TOLERANCE = 1e-5, 1e-3
_MOST_QUADRATURE_NODES = 100


class Preconditioners:
    """One for each member of a batch. They are made at their first use, and outlive the copies of an operator.

    Args:
        members: Gives the kernel of each, flattened, for a batch shape.
    """

    def __init__(self, members: Callable[[torch.Size], list[KernelPoints]], noise: Tensor) -> None:
        self.members, self.noise, self._has_grad = members, noise, torch.is_grad_enabled()

    @functools.cached_property
    def operators(self) -> list[VecchiaCovariance]:
        rank, operators = given(settings.max_preconditioner_size), []
        with torch.set_grad_enabled(self._has_grad):
            noises = self.noise.reshape(-1, self.noise.shape[-1])
            for kernel, noise in zip(self.members(self.noise.shape[:-1]), noises, strict=True):
                graph = ranks.on_first_rank(functools.partial(preconditioner_graph, kernel, rank))
                operators.append(VecchiaCovariance.of(graph, kernel.covariance, kernel.points, noise.to(kernel.points)))
        return operators

    def solve(self, vectors: Tensor) -> Tensor:
        if len(self.operators) == 1:
            return self.operators[0]._solve(vectors)
        owners = torch.arange(len(self.operators)).view(self.noise.shape[:-1])
        shape = torch.broadcast_shapes(owners.shape, vectors.shape[:-2])
        owners, flat = owners.expand(shape).flatten(), vectors.expand(*shape, -1, -1).reshape(-1, *vectors.shape[-2:])
        solved = torch.empty_like(flat)
        for k, operator in enumerate(self.operators):
            solved[owners == k] = operator._solve(flat[owners == k])
        return solved.view(*shape, *vectors.shape[-2:])

    def of_member(self, k: int) -> "Preconditioners":
        own = Preconditioners(self.members, self.noise.reshape(-1, self.noise.shape[-1])[k])
        own.operators = [self.operators[k]]
        return own


class NoisyCovariance(AddedDiagLinearOperator):
    """GPyTorch's estimators then take few steps, and the preconditioner's exact gradient removes most of their noise.

    Build one with :meth:`of`. What is cut from it, or scaled, is an ordinary sum again.
    """

    def __init__(self, *parts: LinearOperator, preconditioner_override: Preconditioners | None = None) -> None:
        # GPyTorch passes that keyword on to the copies that it makes for autograd.
        super().__init__(*parts, preconditioner_override=preconditioner_override)

    @classmethod
    def of(
        cls, matrix: LinearOperator, noise: LinearOperator, members: Callable[[torch.Size], list[KernelPoints]]
    ) -> "NoisyCovariance":
        variances = noise._diagonal().expand(torch.broadcast_shapes(matrix.shape, noise.shape)[:-1])
        return cls(matrix, noise, preconditioner_override=Preconditioners(members, variances))

    @property
    def preconditioners(self) -> Preconditioners | None:
        own = self.preconditioner_override
        is_current = own is not None and (own.noise.shape, own.noise.device) == (self.shape[:-1], self.device)
        return own if is_current else None

    @property
    def is_formed(self) -> bool:
        """Whether a Cholesky factor takes no more memory than the matrix does, and the user has not ruled one out."""
        return self.shape[-1] <= max_dense_size.value() and given(settings.max_cholesky_size) is None

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self.preconditioners is not None:
            return self.of(self._linear_op, self._diag_tensor + other, self.preconditioners.members)
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if self.preconditioners is None:
            return super().add_diagonal(diag)
        return self.of(self._linear_op, self._diag_tensor.add_diagonal(diag), self.preconditioners.members)

    def _transpose_nonbatch(self) -> LinearOperator:
        return super()._transpose_nonbatch() if self.preconditioners is None else self

    def evaluate_kernel(self) -> LinearOperator:
        return self.representation_tree()(*self.representation())

    def _is_preconditioned(self) -> bool:
        least = given(settings.min_preconditioning_size) or 0
        return settings.max_preconditioner_size.value() > 0 and self.shape[-1] >= least

    def _solve_preconditioner(self) -> Callable[[Tensor], Tensor] | None:
        if self.preconditioners is None:
            return super()._solve_preconditioner()
        return self.preconditioners.solve if self._is_preconditioned() else None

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
        own, shape = self.preconditioners, self.batch_shape
        if own is None or not shape or not logdet or not is_iterative(self, settings.fast_computations.log_prob):
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        matrix, parts = self._linear_op.evaluate_kernel(), []
        for k, index in enumerate(zip(*torch.unravel_index(torch.arange(shape.numel()), shape), strict=True)):
            place, of_member = tuple(map(int, index)), own.of_member(k)
            member = NoisyCovariance(
                matrix[place], DiagLinearOperator(of_member.noise), preconditioner_override=of_member
            )
            parts.append(
                member.inv_quad_logdet(None if inv_quad_rhs is None else inv_quad_rhs[place], True, reduce_inv_quad)
            )
        quadratic, log_determinant = (torch.stack(column).unflatten(0, shape) for column in zip(*parts, strict=True))
        return quadratic, log_determinant

    def _choose_root_method(self) -> str:
        """A root of GPyTorch's default rank misses most of a rough process."""
        is_free = self.is_formed and given(settings.max_root_decomposition_size) is None
        return "cholesky" if is_free else super()._choose_root_method()


def is_iterative(operator: LinearOperator, switch: type) -> bool:
    """Whether GPyTorch would take conjugate gradients, under one of the switches of ``fast_computations``."""
    return operator.shape[-1] > settings.max_cholesky_size.value() and switch.on()
