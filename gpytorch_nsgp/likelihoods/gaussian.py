"""Gaussian noise, whose variance follows a field."""

import copy
import math
import warnings
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.priors import Prior
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..fields.base import LinearField
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.fusion import is_fusable, with_columns
from ..kernels.geometry import make_geometry
from ..kernels.lazy import kernels_in
from ..kernels.white import Rows
from ..migrations import states
from ..priors.noise import NOISE_DEVIATION, NoisePrior
from ..support.constraints import LogInterval, initial_value
from .normal import NoisyNormal

LEAST_NOISE = 1e-4  # as in GPyTorch's GaussianLikelihood
_FIRST_NOISE = 0.1


class FieldLikelihood(gpytorch.likelihoods.GaussianLikelihood):
    """Gaussian noise whose variance may follow a field, which is read at the points that it is called with."""

    noise_covar: "FieldNoise"

    def __init__(self, geometry: str, batch_shape: torch.Size, prior: NoisePrior) -> None:
        super().__init__()
        self.noise_covar = FieldNoise(geometry, batch_shape)
        self.noise_covar.register_prior("level_prior", prior, FieldNoise.level, FieldNoise.set_level)

    def noise_variance(self, x: Tensor) -> Tensor:
        """At each of the points, ``... × n``."""
        return self.noise_covar.variance(self._active_inputs(x))

    def _active_inputs(self, x: Tensor) -> Tensor:
        return x if x.ndim > 1 else x[:, None]

    def points_in(self, distribution: MultivariateNormal) -> Tensor | None:
        """Those of the field, if the distribution tells them."""
        return None

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, x: Tensor | None = None, points: Tensor | None = None, **kwargs: Any
    ) -> LinearOperator:
        """``x`` is for GPyTorch's variational objectives, which pass on keywords alone. ``points`` were found."""
        if params:  # An ExactGP passes its inputs as a list.
            x = params[0] if isinstance(params[0], Tensor) else params[0][0]
        if points is None and x is not None:
            points = self._active_inputs(x)
        if "noise" not in kwargs and points is not None:
            return self.noise_covar(points, shape=base_shape)
        if "noise" not in kwargs and isinstance(self.noise_covar.field, Rows):
            message = "Without points, AdaptiveLikelihood adds only the typical noise: call likelihood(model(x), x)."
            warnings.warn(message, stacklevel=4)
        return self.noise_covar(shape=base_shape, **kwargs)

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> MultivariateNormal:
        kwargs["points"] = self.points_in(function_dist)
        covariance = function_dist.lazy_covariance_matrix
        if not (isinstance(covariance, LazyEvaluatedKernelTensor) and is_fusable(covariance.kernel)):
            return super().marginal(function_dist, *args, **kwargs)  # It may have a structure to make use of.
        return NoisyNormal.of(function_dist, self._shaped_noise_covar(function_dist.mean.shape, *args, **kwargs))

    def expected_log_prob(self, target: Tensor, input: MultivariateNormal, *args: Any, **kwargs: Any) -> Tensor:
        return super().expected_log_prob(target, input, *args, points=self.points_in(input), **kwargs)


class AdaptiveLikelihood(FieldLikelihood):
    """Gaussian noise whose variance changes as far as the data ask.

    The noise field shares a component with the kernel's variance, so the kernel holds it, and this holds its level:
    ``noise``, the typical variance. The field is read at the points that the kernel saw, which may be features of x.
    A distribution that does not tell them needs them, as in ``likelihood(model(x), x)``.

    Args:
        kernel: The model's. It is referred to, not owned: its parameters are not among this module's.
        noise_prior: Takes the place of the default prior on ``noise``.
        noise_constraint: Its bounds hold at every point. By default the variance is at least 10⁻⁴.
    """

    _is_fantasy = False

    def __init__(
        self, kernel: AdaptiveKernel, noise_prior: Prior | None = None, noise_constraint: Interval | None = None
    ) -> None:
        if not isinstance(kernel, AdaptiveKernel):
            raise TypeError(
                f"kernel must be an AdaptiveKernel, not a {type(kernel).__name__}. In a sum, pass that part."
            )
        super().__init__(kernel.geometry, kernel.batch_shape, NoisePrior(persistent=True))
        noise, self.has_usual_prior = self.noise_covar, noise_prior is None and noise_constraint is None
        if noise_constraint is not None:
            noise.register_constraint("raw_noise", LogInterval(noise_constraint))
        if noise_prior is not None:
            noise.level_prior.share = 0.0
            noise.register_prior("noise_prior", noise_prior, FieldNoise.typical, FieldNoise.set_typical)
        self._refer_to(kernel)
        self.restart(1.0)
        self.to(kernel.device, kernel.dtype)
        if noise_constraint is not None and (first := initial_value(noise_constraint)) is not None:
            self.noise = first

    def _refer_to(self, kernel: AdaptiveKernel) -> None:
        self._kernel, self.noise_covar.field = (kernel,), Rows(kernel.white, slice(-1, None))

    @property
    def kernel(self) -> AdaptiveKernel:
        return self._kernel[0]

    def _active_inputs(self, x: Tensor) -> Tensor:
        return self.kernel.active_inputs(x)

    def points_in(self, distribution: MultivariateNormal) -> Tensor | None:
        """The kernel's inputs, if the covariance is a sum with its matrix, or an exact model's prediction."""
        for kernel, x in kernels_in(distribution.lazy_covariance_matrix):
            for child, columns in with_columns(kernel, x.shape[-1]):
                if child is self.kernel:
                    return x if columns == list(range(x.shape[-1])) else x[..., columns]
        return None

    def noise_at(self, matrix: LinearOperator) -> LinearOperator:
        """At the points of a model's kernel matrix."""
        points = self.points_in(MultivariateNormal(self.noise.new_zeros(matrix.shape[:-1]), matrix))
        return self._shaped_noise_covar(matrix.shape[:-1], points=points)

    def get_fantasy_likelihood(self, **kwargs: Any) -> "AdaptiveLikelihood":
        """GPyTorch copies the model without it. So this refers to the same kernel until it is put into that copy."""
        likelihood = copy.deepcopy(self, {id(part): part for part in (self.kernel, self.kernel.white)})
        likelihood._is_fantasy = True
        return likelihood

    def to_random_module(self) -> gpytorch.Module:
        raise TypeError(
            "For Pyro, GPyTorch copies each module by itself, which would cut the noise field off from the "
            "kernel's draws: use a GaussianLikelihood there."
        )

    @torch.no_grad()
    def restart(self, variance: float, least: float = LEAST_NOISE) -> None:
        """For y of this variance, with a floor of the share ``least`` of that unless the user gave one."""
        if not self.noise_covar.is_bounded:
            self.noise_covar.floor.fill_(least * variance)
        self.noise_covar.raw_noise.fill_(math.log(_FIRST_NOISE * variance))
        self.noise_covar.level_prior.deviation.fill_(NOISE_DEVIATION * math.sqrt(variance))


def _join_fantasy(model: nn.Module, name: str, likelihood: nn.Module | None) -> None:
    if isinstance(likelihood, AdaptiveLikelihood) and likelihood._is_fantasy:
        likelihood._is_fantasy, state = False, likelihood.kernel.state_dict()
        for kernel in (module for module in model.modules() if isinstance(module, AdaptiveKernel)):
            copied = kernel.state_dict()
            if copied.keys() == state.keys() and all(copied[name].equal(state[name]) for name in state):
                return likelihood._refer_to(kernel)


nn.modules.module.register_module_module_registration_hook(_join_fantasy)


class FieldNoise(HomoskedasticNoise):
    """The variance ``floor + exp(raw_noise + field(x))``. Called without x, it gives the typical variance ``noise``.

    Attributes:
        offsets: With several variables, what each adds to the log, but for their mean.
        known: Training points and their known variances, which are added when it is called with those points.
    """

    def __init__(self, geometry: str, batch_shape: torch.Size) -> None:
        constraint = gpytorch.constraints.GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).double()
        super().__init__(noise_constraint=constraint, batch_shape=batch_shape)
        self.field: Any = None
        self.offsets: Any = None
        self.known: tuple[Tensor, Tensor] | None = None
        self.space = make_geometry(geometry)

    @property
    def floor(self) -> Tensor:
        return self.raw_noise_constraint.lower_bound

    @property
    def is_bounded(self) -> bool:
        """By a constraint of the user's."""
        return isinstance(self.raw_noise_constraint, LogInterval)

    def typical(self) -> Tensor:
        return self.noise

    def set_typical(self, noise: Tensor) -> None:
        self.noise = noise

    def level(self) -> Tensor:
        """Of the log variance above the floor. White fields have no level of their own."""
        return self.raw_noise + self.field.levels() if isinstance(self.field, LinearField) else self.raw_noise

    def set_level(self, level: Tensor) -> None:
        self.initialize(raw_noise=level - (self.level() - self.raw_noise).detach())

    def variance(self, x: Tensor) -> Tensor:
        log_excess = self.log_excess(x) + self.offset(x)
        return self.raw_noise_constraint.transform(log_excess) if self.is_bounded else self.floor + log_excess.exp()

    def offset(self, x: Tensor) -> Any:
        """At each point, or zero."""
        return 0.0 if self.offsets is None else (self.offsets - self.offsets.mean())[x[..., -1].long()]

    def log_excess(self, x: Tensor) -> Tensor:
        """The log of the variance above the floor, ``... × n``."""
        deviations = x.new_zeros(x.shape[:-1]) if self.field is None else self.space.read(self.field, x).squeeze(-1)
        return self.raw_noise + deviations

    def forward(self, *params: Any, shape: torch.Size | None = None, **kwargs: Any) -> DiagLinearOperator:
        if (self.field is None and self.known is None and self.offsets is None) or not params:
            return super().forward(*params, shape=shape, **kwargs)
        x, variance = params[0], self.variance(params[0])
        if self.known is not None and x.shape[-2:] == self.known[0].shape and (x == self.known[0]).all():
            variance = variance + self.known[1]
        return DiagLinearOperator(variance)

    @torch.no_grad()
    def center(self, x: Tensor) -> None:
        """Make ``noise`` typical of ``x``, without changing the variance anywhere."""
        if self.field is not None:
            shift = self.log_excess(x).mean() - self.raw_noise
            self.raw_noise += shift
            self.field.coefficients.sub_(shift * self.field.constant_coefficients())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        states.add_noise_field(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
