"""The log likelihood of a model as a function of one vector, with its gradient and Fisher information."""

import math
import warnings
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..fields.base import LinearField
from ..inference.conditional import Conditionals, conditional_information
from ..inference.fisher import Blocks, Direction, fisher_information
from ..inference.process import StudentTProcess
from ..inference.solvers import PatchSolver, Solver, VecchiaSolver
from ..kernels.geometry import GEOMETRIES
from .model import Model
from .options import Options

# Soft walls. An ellipse that collapses to a line is a spurious optimum: on a grid it can thread a row of
# points, and anywhere it lets a tiny change in a field decorrelate the process. The data cannot tell
# anything beyond these limits from the limits themselves.
_WIDEST_ANGLE = 4.0  # for a varying α, which is |ρ| = 0.998; a constant one may be half as much again
_LONGEST_SCALE = 300.0  # in standard deviations of the coordinate
_WALL_STIFFNESS = 10.0

_FEW_POINTS = 5_000
_CONDITIONALS_PER_PARAMETER = 16


class Term(NamedTuple):
    """The coefficients of one of the kernel's field values, and their place in the vector."""

    name: str
    output: int
    field: LinearField
    span: slice

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def is_angle(self) -> bool:
        return self.name.startswith("angle")


class Objective:
    """The vector holds the fields' coefficients, the noise, the correlation's shape, the process, and the mean."""

    def __init__(self, model: Model, solver: Solver, options: Options) -> None:
        self.model, self.solver, self.data = model, solver, solver.data
        kernel = model.covar_module
        rows = [(j, kernel.anisotropy, j) for j in options.free_alphas] + [(options.num_alphas, kernel.log_variance, 0)]
        self.terms, start = [], 0
        for output, field, _ in rows:
            stop = start + field.coefficients.shape[-1]
            self.terms.append(Term(options.field_names[output], output, field, slice(start, stop)))
            start = stop
        modules = model.likelihood, kernel.correlation, model.process, model.mean_module
        others = [(p, ...) for module in modules for p in module.parameters() if p.requires_grad]
        self._entries = [(field.coefficients, row) for _, field, row in rows] + others
        self._noise_index = start
        self.size = len(self.get())
        self.num_covariance = self.size - len(model.mean_module.coefficients)
        self._lower, self._upper = self._limits(options)
        self._blocks: dict[int, Blocks] = {}
        self._conditionals: Conditionals | None = None
        # A mean without coefficients can be a smoother, which is costly to evaluate.
        with torch.no_grad():
            self._fixed_mean = None if self.size > self.num_covariance else model.mean_module(self.data.x)

    def _limits(self, options: Options) -> tuple[Tensor, Tensor]:
        lower, upper = (self.data.x.new_full((self.size,), bound) for bound in (-math.inf, math.inf))
        extents = GEOMETRIES[options.geometry].extents(self.data.x[:, : options.num_dims])
        for term in self.terms:
            is_value = term.field.constant_coefficients() > 0  # Whitened coefficients are not.
            if term.is_angle:
                widest = _WIDEST_ANGLE * (1.5 if term.size == 1 else 1.0)
                lower[term.span][is_value], upper[term.span][is_value] = -widest, widest
            elif term.output < options.num_dims:
                lower[term.span][is_value] = -(_LONGEST_SCALE * extents[term.output]).log()
        return lower, upper

    def wall(self, vector: Tensor) -> tuple[float, Tensor, Tensor]:
        """The cost of lying beyond the limits, its gradient, and the diagonal of its Hessian."""
        excess = vector - vector.clamp(self._lower, self._upper)
        return (
            _WALL_STIFFNESS * float(excess @ excess) / 2,
            _WALL_STIFFNESS * excess,
            _WALL_STIFFNESS * excess.sign().abs(),
        )

    def get(self) -> Tensor:
        return torch.cat([parameter.detach()[index].flatten() for parameter, index in self._entries])

    def set(self, vector: Tensor) -> None:
        targets = [parameter.data[index] for parameter, index in self._entries]
        for target, part in zip(targets, vector.split([target.numel() for target in targets]), strict=True):
            target.copy_(part.view_as(target))

    @torch.enable_grad()
    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log likelihood and its gradient. Where the covariance breaks down, the value is −∞."""
        self.set(vector)
        heavy_tailed = isinstance(self.model.process, StudentTProcess)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", NumericalWarning)
                prior = self.model.prior_at(self.data.x, self._fixed_mean)
                value = self.model.process(self.solver.terms(prior, fuse=not heavy_tailed)).sum()
        except (FloatingPointError, NotPSDError, NumericalWarning, torch.linalg.LinAlgError):
            return -math.inf, torch.zeros_like(vector)
        gradients = torch.autograd.grad(value, [parameter for parameter, _ in self._entries], materialize_grads=True)
        gradient = torch.cat([g[index].flatten() for g, (_, index) in zip(gradients, self._entries, strict=True)])
        return (value.item() if gradient.isfinite().all() else -math.inf), gradient

    @torch.no_grad()
    def information(self, block_size: int | None = None) -> Tensor:
        """The Fisher information at the model's current parameters.

        A large Gaussian Vecchia likelihood gives its own. Otherwise it comes from independent blocks of at most
        ``block_size`` points. By default they shrink as the data grow, since the cost is n times their size squared.
        """
        model, kernel, x, n = self.model, self.model.covar_module, self.data.x, sum(self.data.exact_sizes)
        directions, design = [Direction(term.output, term.field) for term in self.terms], model.mean_module.design(x)
        df = model.process.df if isinstance(model.process, StudentTProcess) else None
        if n > _FEW_POINTS and df is None and isinstance(self.solver, VecchiaSolver):
            if self._conditionals is None:
                count = max(2 * _FEW_POINTS, _CONDITIONALS_PER_PARAMETER * self.size)
                self._conditionals = Conditionals.of(self.solver, kernel.features(x), count)
            level = model.mean_module(x) if self._fixed_mean is None else self._fixed_mean
            covariance, mean = conditional_information(
                kernel, x, model.noise, directions, level, design, self._conditionals
            )
        else:
            size = block_size or self._block_size(n)
            if size not in self._blocks:
                self._blocks[size] = Blocks.of(self.data, kernel.features(x), size)
            covariance, mean = fisher_information(kernel, x, model.noise, directions, design, self._blocks[size], df)
            covariance, mean = self.solver.share * covariance, self.solver.share * mean
        # The raw parameter is the log of the noise above its floor.
        above_floor = model.likelihood.raw_noise.exp()[0] / model.noise
        covariance[self._noise_index] *= above_floor
        covariance[:, self._noise_index] *= above_floor
        # For log(df − 2) the information is below a half for each realization. Only its size matters here.
        tail = x.new_full((self.num_covariance - len(covariance),), self.data.num_realizations / 4)
        return torch.block_diag(covariance, tail.diag(), mean)

    def _block_size(self, n: int) -> int:
        if isinstance(self.solver, PatchSolver):
            return self.solver.size
        fields_vary = any(term.size > 1 for term in self.terms)
        return 512 if n <= _FEW_POINTS and fields_vary else 128 if n <= 50_000 else 64
