"""The log likelihood of a model as a function of one vector, with its gradient and Fisher information."""

import functools
import math
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .. import planner
from ..backends import messages, ranks
from ..backends.kept import Kept
from ..data.observations import Observations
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
from ..support.linalg import without_jitter
from ..support.tensors import eye
from .average_information import low_rank_information

_ROTATED_CONDITIONALS, _LEAST_PER_PARAMETER = 5_000, 10  # Few points make them up with simulated values.
_NEAREST = 20  # of a conditional's neighbours. In up to three dimensions the others add little, and half of the cost.
_STEP = 1e-4


class _Part(NamedTuple):
    solver: Solver
    fixed_mean: Tensor | None


@torch.no_grad()
def _with_means(solvers: list[Solver], model: Model | None) -> list[_Part]:
    """Of a model whose mean has no coefficients. That can be a costly smoother."""
    return [_Part(solver, None if model is None else model.mean(solver.data.x)) for solver in solvers]


def _value_and_gradients(parts: list[_Part], model: Model) -> list[Tensor]:
    """Only one part's graph is ever held, and only the parameters' gradients leave a rank."""
    parameters = learnable(model) if torch.is_grad_enabled() else []
    sums = [model.noise_model.floor.new_zeros(()), *map(torch.zeros_like, parameters)]
    for part in parts:
        with without_jitter():
            value = model.log_likelihood(*part).sum()
        gradients = torch.autograd.grad(value, parameters, materialize_grads=True) if parameters else []
        sums = [*map(torch.add, sums, [value.detach(), *gradients])]
    return sums


class Objective:
    """What :class:`Scoring` maximises.

    Args:
        solver: Has the data.
        parameters: By default all of the model's.
        earlier: Of a model with the same mean. If it has this solver too, its parts serve again.
    """

    def __init__(
        self, model: Model, solver: Solver, parameters: Parameters | None = None, earlier: "Objective | None" = None
    ) -> None:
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
        is_alike = earlier is not None and (earlier.solver, earlier._sees_low_rank) == (solver, self._sees_low_rank)
        self._parts: _Part | Kept[list[_Part]] = earlier._parts if earlier and is_alike else self._split()

    def _split(self) -> "_Part | Kept[list[_Part]]":
        model, solver = self.model, self.solver
        num_ranks = ranks.num_led() if ranks.num_led() > 1 and messages.can_send(model) else 1
        parts = solver.parts(num_ranks) if model.is_divisible and not self._sees_low_rank else None
        fixed = model if self.parameters.mean.start == self.parameters.size else None
        return _with_means([solver.compact()], fixed)[0] if parts is None else parts.apply(_with_means, fixed)

    def log_likelihood(self) -> Tensor:
        """At the model's current parameters, like all that follows."""
        if isinstance(self._parts, _Part):
            return self.model.log_likelihood(*self._parts).sum()
        value, *gradients = self._parts.total(_value_and_gradients, self.model)
        pairs = zip(learnable(self.model), gradients, strict=False)
        return value + sum((gradient * (parameter - parameter.detach())).sum() for parameter, gradient in pairs)

    def _tangent(self, directions: list[Direction], data: Observations) -> Tangent:
        part = self._parts
        mean = part.fixed_mean if isinstance(part, _Part) and part.solver.data.x.equal(data.x) else None
        return self.model.tangent(data, directions, mean)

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
    def by_mean(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log likelihood, and its gradient by the shared terms' coefficients alone, which is quicker."""
        self.parameters.set(vector)
        if not len(vector[self.parameters.mean]):
            return self.value(vector), vector[:0]
        coefficients = self.model.coefficients()
        with holding([each for each in learnable(self.model) if all(each is not c for c in coefficients)]):
            value = self.log_likelihood()
            return value.item(), torch.cat(torch.autograd.grad(value, coefficients))

    @torch.no_grad()
    def kurtosis(self) -> float:
        """Of the standardised errors in predicting each value from others."""
        if self.data.kurtosis is not None:
            return self.data.kurtosis
        if self._sample is not None:
            return conditional_kurtosis(self._tangent([], self._sample.data), self._sample.conditionals)
        solver = self.solver.thinned(planner.SAMPLE_POINTS, 0)
        squares = [errors.square() for errors in solver.errors(self._tangent([], solver.data).prior())]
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
            return sample_conditionals(self.solver, self.model, max(_ROTATED_CONDITIONALS, 12 * size))
        if not (
            self.solver.is_sparse and self.model.is_gaussian and planner.conditionals_suffice(len(self.data.x), size)
        ):
            return None
        count = planner.num_conditionals(size, self._freedom, self.parameters.has_fields)
        return sample_conditionals(self.solver, self.model, count, _NEAREST)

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
            tangent, conditionals = self._tangent(directions, self._sample.data), self._sample.conditionals
            if self._is_rotated and len(self.data.x) <= _ROTATED_CONDITIONALS:
                conditionals = with_simulated_values(conditionals, tangent, _LEAST_PER_PARAMETER * self.parameters.size)
            return conditional_information(tangent, conditionals)
        size = block_size or max(self.solver.block_size, planner.block_size(self.data, self.parameters.whole.size))
        if size not in self._blocks:
            self._blocks[size] = Blocks.of(self.data, self.model.positions(self.data.x), size)
        df = None if self.model.is_gaussian else self.model.process.df
        found = fisher_information(self._tangent(directions, self.data), self._blocks[size], df)
        return Information(*(self.solver.num_values / self.data.num_values * matrix for matrix in found))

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
