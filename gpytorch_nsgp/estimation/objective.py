"""The log likelihood of a model as a function of one vector, with its gradient and Fisher information."""

import math

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..inference.conditional import Conditionals, conditional_information, sample_conditionals
from ..inference.fisher import Blocks, Direction, Tangent, fisher_information
from ..inference.linalg import without_jitter
from ..inference.process import StudentTProcess
from ..inference.solvers import ExactSolver, Solver, VecchiaSolver
from ..model.gp import Model
from ..model.options import Options
from ..model.parameters import Levels, Parameters

# The information is approximate where the exact one would cost many evaluations of the likelihood.
_BLOCK_SIZE = 256  # or as large as makes it cost about one inversion of the result
_FEW_POINTS = 5_000  # Up to this many, blocks are cheaper than a sample of conditionals.
_CONDITIONALS, _CONDITIONALS_FOR_LEVELS, _CONDITIONALS_PER_PARAMETER = 5_000, 2_000, 16


class Objective:
    """The likelihood that ``solver`` computes, for a vector of :class:`Parameters`."""

    def __init__(self, model: Model, solver: Solver, options: Options, kind: type[Parameters] = Parameters) -> None:
        assert model.patterns is None  # They come after the kernel's estimation, from the same data.
        self.model, self.solver, self.data, self.parameters = model, solver, solver.data, kind(model, options)
        self._is_gaussian = not isinstance(model.process, StudentTProcess)
        self._conditionals: list[Conditionals] | None = None
        self._blocks: dict[int, Blocks] = {}
        # A mean without coefficients can be a smoother, which is costly to evaluate.
        with torch.no_grad():
            self._fixed_mean = None if len(model.mean_module.coefficients) else model.mean_module(self.data.x)
            self._compact, self._compact_mean = solver.compact(), self._fixed_mean
            if self._compact is not solver and self._fixed_mean is not None:
                self._compact_mean = model.mean_module(self._compact.data.x)

    @torch.enable_grad()
    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log likelihood and its gradient. Where the covariance breaks down, the value is −∞."""
        self.parameters.set(vector)
        try:
            with without_jitter():
                prior = self.model.prior_of(self._compact.data, self._compact_mean)
                value = self.model.process(self._compact.terms(prior, fuse=self._is_gaussian)).sum()
        except (FloatingPointError, NotPSDError, torch.linalg.LinAlgError):
            return -math.inf, torch.zeros_like(vector)
        gradient = self.parameters.gradient(value)
        return (value.item() if gradient.isfinite().all() else -math.inf), gradient

    @torch.no_grad()
    def kurtosis(self) -> float:
        """Of the standardised errors in predicting each value from others, at the model's current parameters."""
        squares = [errors.square() for errors in self.solver.errors(self.model.prior_of(self.data, self._fixed_mean))]
        sizes = [own.new_tensor(own.shape[1]) for own in squares]
        factors = map(self.model.process.variance_factor, [own.sum(1, keepdim=True) for own in squares], sizes)
        pooled = torch.cat([(own / factor).flatten() for own, factor in zip(squares, factors, strict=True)])
        return float(pooled.square().mean() / pooled.mean() ** 2)

    def _block_size(self) -> int:
        """Fine fields need large blocks: what small ones miss would pass for detail in the fields."""
        least = _BLOCK_SIZE if isinstance(self.solver, ExactSolver) else _BLOCK_SIZE // 2
        num_rows = sum(len(panel.rows) for panel in self.data.panels)
        return max(least, math.isqrt(self.parameters.size**3 // (3 * num_rows)))

    @torch.no_grad()
    def information(self, block_size: int | None = None) -> Tensor:
        """The Fisher information at the model's current parameters.

        A large Gaussian Vecchia likelihood gives its own. Otherwise it comes from independent blocks of at most
        ``block_size`` points.
        """
        model, kernel, x = self.model, self.model.covar_module, self.data.x
        terms = self.parameters.terms  # Fields on one basis share the work on it.
        directions = [Direction(t.output, next(s.field for s in terms if t.field.has_basis_of(s.field))) for t in terms]
        design, floor = model.mean_module.design(x, self.data.covariates), model.noise_floor(self.data.known_noise)
        mean = design @ model.mean_module.coefficients if self._fixed_mean is None else self._fixed_mean
        tangent = Tangent(model.scale_sum, x, model.field_values(x), floor, directions, mean, design)
        if isinstance(self.solver, VecchiaSolver) and self._is_gaussian and len(x) > _FEW_POINTS:
            if self._conditionals is None:
                least = _CONDITIONALS_FOR_LEVELS if isinstance(self.parameters, Levels) else _CONDITIONALS
                count = max(least, _CONDITIONALS_PER_PARAMETER * self.parameters.size)
                self._conditionals = sample_conditionals(self.solver, kernel.features(x), count)
            covariance, of_mean = conditional_information(tangent, self._conditionals)
        else:
            size = block_size or self._block_size()
            if size not in self._blocks:
                self._blocks[size] = Blocks.of(self.data, kernel.features(x), size)
            parts = fisher_information(tangent, self._blocks[size], None if self._is_gaussian else model.process.df)
            covariance, of_mean = (self.solver.share * part for part in parts)
        covariance = self.parameters.with_levels_apart(covariance)
        # For log(df − 2) the information is below a half for each realization. Only its size matters here.
        tail = x.new_full((1 - self._is_gaussian,), self.data.num_realizations / 4)
        return torch.block_diag(covariance, tail.diag(), of_mean)
