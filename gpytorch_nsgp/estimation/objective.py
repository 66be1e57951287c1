"""The log likelihood of a model as a function of one vector, with its gradient and Fisher information."""

import math

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..fields.base import LinearField
from ..inference.conditional import Conditionals, conditional_information, sample_conditionals, with_simulated_values
from ..inference.fisher import Blocks, Direction, Information, Tangent, fisher_information
from ..inference.process import GaussianProcess, StudentTProcess
from ..inference.solvers import ExactSolver, Prior, Solver, VecchiaSolver
from ..model.gp import Model
from ..model.parameters import Levels, Parameters
from ..support.linalg import without_jitter

# The information is approximate where the exact one would cost many evaluations of the likelihood.
_BLOCK_SIZE = 256  # or as large as makes it cost about one inversion of the result
_FEW_POINTS = 5_000  # Up to this many, blocks are cheaper than a sample of conditionals.
_CONDITIONALS, _CONDITIONALS_FOR_LEVELS, _CONDITIONALS_PER_PARAMETER = 5_000, 2_000, 16
_LEAST_PER_PARAMETER = 10  # conditionals. Few points make them up with simulated values.
_NEIGHBORS = 30  # of conditionals that stand for an exact likelihood


class Objective:
    """What :class:`Scoring` climbs. A subclass says what the model is.

    Args:
        solver: Has the data, and the likelihood of which the information is taken.
    """

    def __init__(self, parameters: Parameters, solver: Solver, process: GaussianProcess) -> None:
        self.parameters, self.solver, self.data, self.process = parameters, solver, solver.data, process
        self._is_gaussian = not isinstance(process, StudentTProcess)
        self._conditionals: list[Conditionals] | None = None
        self._blocks: dict[int, Blocks] = {}

    def log_likelihood(self) -> Tensor:
        """At the model's current parameters, like all that follows."""
        raise NotImplementedError

    def prior(self) -> Prior:
        """The model at the data's points."""
        raise NotImplementedError

    def tangent(self, directions: list[Direction]) -> Tangent:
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
        squares = [errors.square() for errors in self.solver.errors(self.prior())]
        sizes = [own.new_tensor(own.shape[1]) for own in squares]
        factors = map(self.process.variance_factor, [own.sum(1, keepdim=True) for own in squares], sizes)
        pooled = torch.cat([(own / factor).flatten() for own, factor in zip(squares, factors, strict=True)])
        return float(pooled.square().mean() / pooled.mean() ** 2)

    def _kernel_information(self, block_size: int | None) -> Information:
        """For the fields, the correlations and the further scales; and for the tangent's mean."""
        kernel, solver, x = self.parameters.kernel, self.solver, self.data.x
        bases: list[LinearField] = []  # Fields on one basis share the work on it.
        for term in self.parameters.terms:
            bases.append(next((own for own in dict.fromkeys(bases) if term.field.has_basis_of(own)), term.field))
        tangent = self.tangent(
            [Direction(term.output, own) for term, own in zip(self.parameters.terms, bases, strict=True)]
        )
        # Blocks cost the square of the number of field values, and conditionals hardly more for many than for few.
        is_large = isinstance(solver, VecchiaSolver) and self._is_gaussian and len(x) > _FEW_POINTS
        if is_large or kernel.layout.is_rotated:
            if self._conditionals is None:
                least = _CONDITIONALS_FOR_LEVELS if isinstance(self.parameters, Levels) else _CONDITIONALS
                count = max(least, _CONDITIONALS_PER_PARAMETER * self.parameters.size)
                if not isinstance(solver, VecchiaSolver):
                    solver = VecchiaSolver(self.data, tangent.kernel, _NEIGHBORS)
                self._conditionals = sample_conditionals(solver, tangent.kernel.positions(x), count)
            conditionals = self._conditionals
            if len(x) <= _FEW_POINTS:
                conditionals = with_simulated_values(
                    conditionals, self.prior(), _LEAST_PER_PARAMETER * self.parameters.size
                )
            return conditional_information(tangent, conditionals)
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


class ModelObjective(Objective):
    """For the model of ``fit``, with the likelihood that ``solver`` computes."""

    def __init__(self, model: Model, solver: Solver, kind: type[Parameters] = Parameters) -> None:
        assert model.patterns is None  # They come after the kernel's estimation, from the same data.
        super().__init__(kind.of(model), solver, model.process)
        self.model = model
        # A mean without coefficients can be a smoother, which is costly to evaluate.
        with torch.no_grad():
            self._fixed_mean = None if len(model.mean_module.coefficients) else model.mean_module(self.data.x)
            self._compact, self._compact_mean = solver.compact(), self._fixed_mean
            if self._compact is not solver and self._fixed_mean is not None:
                self._compact_mean = model.mean_module(self._compact.data.x)

    def log_likelihood(self) -> Tensor:
        prior = self.model.prior_of(self._compact.data, self._compact_mean)
        return self.process(self._compact.terms(prior, fuse=self._is_gaussian)).sum()

    def prior(self) -> Prior:
        return self.model.prior_of(self.data, self._fixed_mean)

    def tangent(self, directions: list[Direction]) -> Tangent:
        model, x = self.model, self.data.x
        design, floor = model.mean_module.design(x, self.data.covariates), model.noise_floor(self.data.known_noise)
        mean = design @ model.mean_module.coefficients if self._fixed_mean is None else self._fixed_mean
        return Tangent(model.scale_sum, x, model.field_values(x), floor, directions, mean, design)

    @torch.no_grad()
    def information(self, block_size: int | None = None) -> Tensor:
        covariance, of_mean = self._kernel_information(block_size)
        # For log(df − 2) the information is below a half for each realization. Only its size matters here.
        tail = covariance.new_full((1 - self._is_gaussian,), self.data.num_realizations / 4)
        return torch.block_diag(self.parameters.with_levels_apart(covariance), tail.diag(), of_mean)
