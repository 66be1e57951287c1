"""The log likelihood of a model as a function of one vector, with its gradient and Fisher information."""

import functools
import math
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .. import planner
from ..backends import ranks
from ..model.model import Model
from ..model.parameters import Parameters
from ..model.term import holding, learnable
from ..solvers.base import Solver
from ..solvers.conditional import (
    ConditionalSample,
    conditional_information,
    conditional_kurtosis,
    sample_conditionals,
    with_simulated_values,
)
from ..solvers.fisher import Blocks, Direction, Information, Tangent, fisher_information
from ..solvers.vecchia import as_vecchia
from ..support.linalg import without_jitter
from ..support.tensors import eye
from .average_information import low_rank_information

_ROTATED_CONDITIONALS, _LEAST_PER_PARAMETER = 5_000, 10  # Few points make them up with simulated values.
_NEIGHBORS = 30  # of conditionals that stand for an exact likelihood
_NEAREST = 20  # of those. In up to three dimensions the others add little information, and half of its cost.
_STEP = 1e-4


class _Part(NamedTuple):
    solver: Solver
    fixed_mean: Tensor | None


def _value_and_gradients(part: _Part, model: Model) -> list[Tensor]:
    """At once, so that only one part's graph is ever held, and only the parameters' gradients leave a rank."""
    with without_jitter():
        value = model.log_likelihood(*part).sum()
    gradients = torch.autograd.grad(value, learnable(model), materialize_grads=True) if value.requires_grad else []
    return [value.detach(), *gradients]


class Objective:
    """What :class:`Scoring` maximises.

    Args:
        solver: Has the data.
        parameters: By default all of the model's.
    """

    def __init__(self, model: Model, solver: Solver, parameters: Parameters | None = None) -> None:
        self.model, self.solver, self.data, self.parameters = (
            model,
            solver,
            solver.data,
            parameters or model.as_vector(),
        )
        self._freedom: float = self.parameters.size
        self._is_rotated = model.covar_module.layout.is_rotated
        self._blocks: dict[int, Blocks] = {}
        self._sees_low_rank = bool(model.low_rank_terms) and solver.share == 1 and planner.affords_low_rank(solver.data)
        is_divisible = model.is_divisible and not self._sees_low_rank
        parts = solver.parts(ranks.num_led()) if is_divisible else [solver.compact()]
        with torch.no_grad():  # A mean without coefficients can be a costly smoother.
            is_fixed = self.parameters.mean.start == self.parameters.size
            self._parts = [_Part(part, model.mean(part.data.x) if is_fixed else None) for part in parts]
        self._shared = ranks.Parts(self._parts)

    def log_likelihood(self) -> Tensor:
        """At the model's current parameters, like all that follows."""
        if len(self._parts) == 1:
            return self.model.log_likelihood(*self._parts[0]).sum()
        value, *gradients = ranks.total_over(_value_and_gradients, self._shared, self.model)
        pairs = zip(learnable(self.model), gradients, strict=False)
        return value + sum((gradient * (parameter - parameter.detach())).sum() for parameter, gradient in pairs)

    def _tangent(self, directions: list[Direction], rows: Tensor | None = None) -> Tangent:
        data, (solver, fixed_mean) = self.data, self._parts[0]
        data = data if rows is None or len(rows) == len(data.x) else data.take(rows)
        return self.model.tangent(data, directions, fixed_mean if solver.data is data else None)

    def _log_likelihood_at(self, vector: Tensor) -> Tensor | None:
        """None where the covariance breaks down."""
        self.parameters.set(vector)
        try:
            with without_jitter():
                return self.log_likelihood()
        except (FloatingPointError, NotPSDError, torch.linalg.LinAlgError):
            return None

    @torch.no_grad()
    def value(self, vector: Tensor) -> float:
        return -math.inf if (value := self._log_likelihood_at(vector)) is None else value.item()

    @torch.enable_grad()
    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log likelihood and its gradient. Where the covariance breaks down, the value is −∞."""
        if (value := self._log_likelihood_at(vector)) is None:
            return -math.inf, torch.zeros_like(vector)
        gradient = self.parameters.gradient(value)
        return (value.item() if gradient.isfinite().all() else -math.inf), gradient

    @torch.enable_grad()
    def gradient_of_mean(self, vector: Tensor) -> Tensor:
        """By the shared terms' coefficients alone, which is quicker."""
        self.parameters.set(vector)
        with holding([each for each in learnable(self.model) if all(each is not c for c in self.model.coefficients())]):
            return torch.cat(torch.autograd.grad(self.log_likelihood(), self.model.coefficients()))

    @torch.no_grad()
    def kurtosis(self) -> float:
        """Of the standardised errors in predicting each value from others."""
        if self.data.kurtosis is not None:
            return self.data.kurtosis
        if self._sample is not None:
            return conditional_kurtosis(self._tangent([], self._sample.rows), self._sample.conditionals)
        solver = self.solver.thinned(planner.SAMPLE_POINTS, 0)
        squares = [errors.square() for errors in solver.errors(self._tangent([]).prior())]
        factor = self.model.process.variance_factor
        pooled = torch.cat(
            [(each / factor(each.sum(1, keepdim=True), each.new_tensor(each.shape[1]))).flatten() for each in squares]
        )
        return float(pooled.square().mean() / pooled.mean() ** 2)

    @property
    def is_sketched(self) -> bool:
        """Whether the information comes from only the nearest neighbours of some conditionals."""
        return self._sample is not None and not self._is_rotated

    def expect_freedom(self, freedom: float) -> None:
        """Tell it about how many parameters the data decide, so that the information is as precise as they need."""
        if freedom > 1.5 * self._freedom or self._freedom == self.parameters.size:
            self._freedom = freedom
            vars(self).pop("_sample", None)

    @functools.cached_property
    def _sample(self) -> ConditionalSample | None:
        """The conditionals that give the information, unless blocks do.

        Blocks cost the square of the number of field values, and conditionals hardly more for many than for few.
        """
        size = self.parameters.size
        if self._is_rotated:
            return sample_conditionals(
                as_vecchia(self.solver, self.model, _NEIGHBORS), max(_ROTATED_CONDITIONALS, 12 * size)
            )
        if not (
            self.solver.is_sparse and self.model.is_gaussian and planner.conditionals_suffice(len(self.data.x), size)
        ):
            return None
        count = planner.num_conditionals(size, self._freedom, self.parameters.has_fields)
        return sample_conditionals(as_vecchia(self.solver, self.model, _NEIGHBORS), count, _NEAREST)

    @torch.no_grad()
    def information(self, block_size: int | None = None) -> Tensor:
        """The Fisher information, from independent blocks of at most ``block_size`` points or from conditionals."""
        if not self._sees_low_rank:
            covariance, of_mean = self._fisher_information(block_size)
        elif planner.exact_is_quicker(self.data):
            covariance, of_mean = self._fisher_information(max(self.data.panel_sizes))
        else:
            covariance, of_mean = self._in_two_parts(block_size)
        return torch.block_diag(self._through_numbers(covariance), self._curvature_of_others(), of_mean)

    def _in_two_parts(self, block_size: int | None) -> Information:
        """That of the low-rank terms, and that of the others as if the former were known."""
        numbers, of_mean, values = low_rank_information(self.model, self.solver)
        with self.model.without_low_rank():
            local = Objective(self.model, self.solver.with_data(self.data.with_values(values)), self.parameters)
            local._freedom = self._freedom
            covariance = local._fisher_information(block_size).covariance
        covariance[self.parameters.numbers, self.parameters.numbers] += numbers
        return Information(covariance, of_mean)

    def _fisher_information(self, block_size: int | None) -> Information:
        directions: list[Direction] = []
        for _, output, field, _, axes in self.parameters.fields:  # Fields on one basis share the work on it.
            basis = next((each.field for each in directions if field.has_basis_of(each.field)), field)
            directions.append(Direction(output, basis, axes))
        if (block_size is None or self._is_rotated) and self._sample is not None:
            tangent, conditionals = self._tangent(directions, self._sample.rows), self._sample.conditionals
            if self._is_rotated and len(self.data.x) <= _ROTATED_CONDITIONALS:
                conditionals = with_simulated_values(conditionals, tangent, _LEAST_PER_PARAMETER * self.parameters.size)
            return conditional_information(tangent, conditionals)
        size = block_size or max(self.solver.block_size, planner.block_size(self.data, self.parameters.whole.size))
        if size not in self._blocks:
            self._blocks[size] = Blocks.of(self.data, self.model.positions(self.data.x), size)
        df = None if self.model.is_gaussian else self.model.process.df
        found = fisher_information(self._tangent(directions), self._blocks[size], df)
        return Information(*(self.solver.share * matrix for matrix in found))

    def _through_numbers(self, information: Tensor) -> Tensor:
        """It is found by the fields' values, and so misses whatever a term reads of the kernel's levels."""
        span = self.parameters.numbers
        if span.start == span.stop:
            return information
        with torch.enable_grad():
            moves = self.parameters.jacobian(self.model.numbers_as_read())[:, : span.stop]
        moves[:, span] = 0
        information = information + information[:, span] @ moves
        return information + moves.T @ information[span]

    def _curvature_of_others(self) -> Tensor:
        """Its size, from differences of the gradient."""
        span, vector = self.parameters.others, self.parameters.get()
        if span.start == span.stop:
            return vector.new_zeros(0, 0)
        try:
            here, *moved = (self(vector + step)[1][span] for step in [0.0, *_STEP * eye(len(vector), vector)[span]])
        finally:
            self.parameters.set(vector)
        curvature = (here - torch.stack(moved)) / _STEP
        values, axes = torch.linalg.eigh((curvature + curvature.T) / 2)
        return axes * values.abs() @ axes.T
