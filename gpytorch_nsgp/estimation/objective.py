"""The log likelihood of a model as a function of one vector, with its gradient and Fisher information."""

import functools
import math
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..backends import ranks
from ..fields.base import LinearField
from ..inference.conditional import (
    ConditionalSample,
    conditional_information,
    conditional_kurtosis,
    sample_conditionals,
    with_simulated_values,
)
from ..inference.fisher import Blocks, Direction, Information, Tangent, fisher_information
from ..inference.observations import Observations
from ..inference.process import GaussianProcess, StudentTProcess
from ..inference.solvers import ExactSolver, Prior, Solver, VecchiaSolver
from ..model.gp import Model, with_noise_factors
from ..model.parameters import Parameters, learnable
from ..support.linalg import without_jitter

# The information is approximate where the exact one would cost many evaluations of the likelihood.
_BLOCK_SIZE = 256  # or as large as makes it cost about one inversion of the result
# A conditional informs in two directions only. Blocks serve for fewer points than this, in all or for each parameter.
_FEW_POINTS, _POINTS_PER_PARAMETER = 5_000, 4
_CONDITIONALS, _CONDITIONALS_FOR_LEVELS, _ROTATED_CONDITIONALS = 3_000, 1_000, 5_000
_PER_PARAMETER, _PER_EFFECTIVE_PARAMETER = 3, 12  # conditionals. The prior decides the other parameters.
_LEAST_PER_PARAMETER = 10  # conditionals. Few points make them up with simulated values.
_NEIGHBORS = 30  # of conditionals that stand for an exact likelihood
_NEAREST = 20  # of those. In up to three dimensions the others add little information, and half of its cost.
_MOST_TARGETS = 10_000  # for a kurtosis


class Objective:
    """What :class:`Scoring` maximises. A subclass says what the model is.

    Args:
        solver: Has the data, and the likelihood of which the information is taken.
    """

    def __init__(self, parameters: Parameters, solver: Solver, process: GaussianProcess) -> None:
        self.parameters, self.solver, self.data, self.process = parameters, solver, solver.data, process
        self._is_gaussian = not isinstance(process, StudentTProcess)
        self._freedom: float = parameters.size
        self._is_rotated = parameters.kernel.layout.is_rotated
        self._blocks: dict[int, Blocks] = {}

    def log_likelihood(self) -> Tensor:
        """At the model's current parameters, like all that follows."""
        raise NotImplementedError

    def prior(self) -> Prior:
        """The model at the data's points."""
        raise NotImplementedError

    def tangent(self, directions: list[Direction], rows: Tensor | None = None) -> Tangent:
        """At all the points, or at some."""
        raise NotImplementedError

    def information(self, block_size: int | None = None) -> Tensor:
        """The Fisher information, from independent blocks of at most ``block_size`` points or from conditionals."""
        raise NotImplementedError

    @torch.enable_grad()
    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log likelihood and its gradient. Where the covariance breaks down, the value is −∞."""
        self.parameters.set(vector)
        try:
            with without_jitter():
                value = self.log_likelihood()
        except (FloatingPointError, NotPSDError, torch.linalg.LinAlgError):
            return -math.inf, torch.zeros_like(vector)
        gradient = self.parameters.gradient(value)
        return (value.item() if gradient.isfinite().all() else -math.inf), gradient

    @torch.no_grad()
    def kurtosis(self) -> float:
        """Of the standardised errors in predicting each value from others."""
        if self.data.kurtosis is not None:
            return self.data.kurtosis
        if self._sample is not None:
            return conditional_kurtosis(self.tangent([], self._sample.rows), self._sample.conditionals)
        squares = [errors.square() for errors in self.solver.thinned(_MOST_TARGETS, 0).errors(self.prior())]
        sizes = [own.new_tensor(own.shape[1]) for own in squares]
        factors = map(self.process.variance_factor, [own.sum(1, keepdim=True) for own in squares], sizes)
        pooled = torch.cat([(own / factor).flatten() for own, factor in zip(squares, factors, strict=True)])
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
        solver, size = self.solver, self.parameters.size
        has_enough = len(self.data.x) > min(_FEW_POINTS, _POINTS_PER_PARAMETER * size)
        if not (self._is_rotated or (isinstance(solver, VecchiaSolver) and self._is_gaussian and has_enough)):
            return None
        if not isinstance(solver, VecchiaSolver):
            solver = VecchiaSolver(self.data, self.tangent([]).kernel, _NEIGHBORS)
        if self._is_rotated:
            return sample_conditionals(solver, max(_ROTATED_CONDITIONALS, _PER_EFFECTIVE_PARAMETER * size))
        least = _CONDITIONALS if any(term.size > 1 for term in self.parameters.terms) else _CONDITIONALS_FOR_LEVELS
        count = max(least, _PER_PARAMETER * size, round(_PER_EFFECTIVE_PARAMETER * self._freedom))
        return sample_conditionals(solver, count, _NEAREST)

    def _kernel_information(self, block_size: int | None) -> Information:
        """For the fields, the correlations and the further scales; and for the tangent's mean."""
        bases: list[LinearField] = []  # Fields on one basis share the work on it.
        for term in self.parameters.terms:
            bases.append(next((own for own in dict.fromkeys(bases) if term.field.has_basis_of(own)), term.field))
        directions = [Direction(term.output, basis) for term, basis in zip(self.parameters.terms, bases, strict=True)]
        if (block_size is None or self._is_rotated) and self._sample is not None:
            tangent, conditionals = self.tangent(directions, self._sample.rows), self._sample.conditionals
            if self._is_rotated and len(self.data.x) <= _FEW_POINTS:
                conditionals = with_simulated_values(conditionals, tangent, _LEAST_PER_PARAMETER * self.parameters.size)
            return conditional_information(tangent, conditionals)
        tangent, solver, x = self.tangent(directions), self.solver, self.data.x
        size = block_size or self._block_size()
        if size not in self._blocks:
            self._blocks[size] = Blocks.of(self.data, tangent.kernel.positions(x), size)
        parts = fisher_information(tangent, self._blocks[size], None if self._is_gaussian else self.process.df)
        return Information(*(solver.share * part for part in parts))

    def _block_size(self) -> int:
        """Fine fields need large blocks: what small ones miss would pass for detail in the fields."""
        least = _BLOCK_SIZE if isinstance(self.solver, ExactSolver) else _BLOCK_SIZE // 2
        num_rows = sum(len(panel.rows) for panel in self.data.panels)
        return max(least, math.isqrt(self.parameters.size**3 // (3 * num_rows)))


class _Part(NamedTuple):
    solver: Solver
    fixed_mean: Tensor | None


def _log_likelihood(part: _Part, model: Model) -> Tensor:
    prior = model.prior_of(part.solver.data, part.fixed_mean)
    return model.process(part.solver.terms(prior, fuse=not isinstance(model.process, StudentTProcess))).sum()


def _value_and_gradients(part: _Part, model: Model) -> list[Tensor]:
    """At once, so that only one part's graph is ever held, and only the parameters' gradients leave a rank."""
    with without_jitter():
        value = _log_likelihood(part, model)
    gradients = torch.autograd.grad(value, learnable(model), materialize_grads=True) if value.requires_grad else []
    return [value.detach(), *gradients]


class ModelObjective(Objective):
    """For the model of ``fit``, with the likelihood that ``solver`` computes."""

    def __init__(self, model: Model, solver: Solver, kind: type[Parameters] = Parameters) -> None:
        assert model.patterns is None  # They come after the kernel's estimation, from the same data.
        super().__init__(kind.of(model), solver, model.process)
        self.model = model
        # A Student-t likelihood is no sum over points. A mean without coefficients can be a costly smoother.
        parts = solver.parts(ranks.num_led()) if self._is_gaussian else [solver.compact()]
        with torch.no_grad():
            is_fixed = not len(model.mean_module.coefficients)
            self._parts = [_Part(part, model.mean_module(part.data.x) if is_fixed else None) for part in parts]

    @torch.no_grad()
    def _mean_at(self, data: Observations) -> Tensor:
        (solver, fixed), *_ = self._parts
        return self.model.mean_module(data.x, data.covariates) if fixed is None or solver.data is not data else fixed

    def log_likelihood(self) -> Tensor:
        if len(self._parts) == 1:
            return _log_likelihood(self._parts[0], self.model)
        value, *gradients = ranks.total_over(_value_and_gradients, self._parts, self.model)
        pairs = zip(learnable(self.model), gradients, strict=False)
        return value + sum((gradient * (parameter - parameter.detach())).sum() for parameter, gradient in pairs)

    def prior(self) -> Prior:
        return self.model.prior_of(self.data, self._mean_at(self.data))

    def tangent(self, directions: list[Direction], rows: Tensor | None = None) -> Tangent:
        model, data = self.model, self.data if rows is None or len(rows) == len(self.data.x) else self.data.take(rows)
        design, floor = model.mean_module.design(data.x, data.covariates), model.noise_floor(data.known_noise)
        values = with_noise_factors(model.field_values(data.x), data.noise_factors)
        return Tangent(model.scale_sum, data.x, values, floor, directions, self._mean_at(data), design)

    @torch.no_grad()
    def information(self, block_size: int | None = None) -> Tensor:
        covariance, of_mean = self._kernel_information(block_size)
        # For log(df − 2) the information is below a half for each realization. Only its size matters here.
        tail = covariance.new_full((1 - self._is_gaussian,), self.data.num_realizations / 4)
        return torch.block_diag(self.parameters.with_levels_apart(covariance), tail.diag(), of_mean)
