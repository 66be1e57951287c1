"""The fields of an adaptive kernel inside a user's exact model, estimated as ``fit`` estimates them."""

import contextlib
import math
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from ..backends.composition import Formula
from ..estimation.joint_prior import JointPrior
from ..estimation.objective import Objective
from ..estimation.scoring import Scoring
from ..inference.fisher import Direction, Tangent
from ..inference.leave_one_out import hold_out, leave_one_out
from ..inference.mll import VecchiaLogLikelihood, diagonal_noise
from ..inference.observations import Observations
from ..inference.process import GaussianProcess
from ..inference.solvers import ExactSolver, NoiseFloor, Prior, VecchiaSolver
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.correlations import Correlation
from ..kernels.fusion import fuse, is_fusable, with_columns
from ..model.likelihood import AdaptiveLikelihood, FieldNoise
from ..model.parameters import Parameters
from ..priors.factors import PriorFactor, anchored, held
from ..priors.levels import NOISE_ANCHOR_SPREAD, NOISE_FLOOR, Anchor
from ..support.tensors import eye
from .free import FreeVector
from .posterior import LogPosterior

_MOST_OTHERS = 24  # The curvature of each takes an evaluation. More stay as L-BFGS left them.
_OTHERS_SPREAD = 30.0  # only keeps the prior proper
_STEP = 1e-4


class Composite(NamedTuple):
    """A fusable kernel as a function of the field values of one of its parts, which sees these ``columns``."""

    whole: Kernel
    part: AdaptiveKernel
    columns: list[int]
    x: Tensor  # the training points, with the whole kernel's active columns

    @classmethod
    def around(cls, part: AdaptiveKernel, posterior: LogPosterior) -> "Composite | None":
        """None unless Fisher scoring can serve this model: unbatched, with Gaussian noise and a fusable covariance."""
        has_plain_noise = isinstance(posterior.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)
        if posterior.is_variational or not has_plain_noise:
            return None
        if isinstance(posterior.likelihood, AdaptiveLikelihood) and not posterior.likelihood.raw_noise.requires_grad:
            return None  # Scoring would move the noise's level with its field.
        output = posterior.output()
        lazy = output.lazy_covariance_matrix
        if not isinstance(lazy, LazyEvaluatedKernelTensor) or output.batch_shape or not is_fusable(lazy.kernel):
            return None
        places = [columns for kernel, columns in with_columns(lazy.kernel, lazy.x1.shape[-1]) if kernel is part]
        return cls(lazy.kernel, part, places[0], lazy.x1.detach()) if len(places) == 1 else None

    @property
    def correlations(self) -> list[Correlation]:
        return [self.part.correlation]

    @property
    def is_single(self) -> bool:
        return self.whole is self.part

    def numbers(self, like: Tensor) -> Tensor:
        return like.new_zeros(0)

    def field_inputs(self, x: Tensor) -> Tensor:
        return self.part.space.field_inputs(x[..., self.columns])

    def positions(self, x: Tensor) -> Tensor:
        return self.part.positions(x[..., self.columns])

    def features(self, x: Tensor, values: Tensor, numbers: Tensor | None = None) -> Tensor:
        return fuse(self.whole, x, {self.part: values})[0]

    def formula(self, features: Tensor) -> Formula:
        return fuse(self.whole, self.x[:1])[1]


class _HostedParameters(Parameters):
    """The adaptive kernel's and the noise field's, followed by a free vector of the rest of the model's."""

    def __init__(self, kernel: AdaptiveKernel, noise: FieldNoise, free: FreeVector) -> None:
        super().__init__(kernel, noise, (), [free.vector], [])
        self.free = free

    def set(self, vector: Tensor) -> None:
        super().set(vector)
        self.free.push()

    def gradient(self, value: Tensor) -> Tensor:
        own = [parameter for parameter, _ in self._entries[:-1]]
        gradients = torch.autograd.grad(value, own + self.free.tensors, materialize_grads=True)
        return self._gather([*gradients[: len(own)], self.free.pull(gradients[len(own) :])]).detach()


class HostedObjective(Objective):
    """The value is that of the user's marginal log likelihood, and the information that of the fused covariance.

    Args:
        noise: That of the likelihood, if it follows this kernel's noise field.
    """

    def __init__(
        self,
        posterior: LogPosterior,
        composite: Composite,
        noise: FieldNoise | None,
        free: FreeVector,
    ) -> None:
        self.posterior, self.composite, self.free, self.has_field = posterior, composite, free, noise is not None
        if noise is None:  # The vector and the information both end in a noise, so one that adds nothing stands in.
            noise = FieldNoise(composite.part.geometry, torch.Size()).to(composite.x)
            noise.raw_noise.data.fill_(-100.0)
        self.noise, mll = noise, posterior.mll
        data = Observations(composite.x, posterior.targets.reshape(-1, len(composite.x)))
        is_vecchia = isinstance(mll, VecchiaLogLikelihood)
        solver = VecchiaSolver(data, composite, mll.num_neighbors) if is_vecchia else ExactSolver(data)
        parameters = _HostedParameters(composite.part, noise, free)
        super().__init__(parameters, solver, getattr(mll, "process", None) or GaussianProcess())

    def prior_factors(self) -> list[PriorFactor]:
        """Those of ``fit``. The user's own lengths and variances are anchored like the noise."""
        kernel, log_noise, moves = self.composite.part, self.noise.level(), self.free.vector - self.free.vector.detach()
        prior_factors = [
            *kernel.prior_factors(),
            kernel.prior.about_noise(log_noise) if self.has_field else held(log_noise),
        ]
        prior_factors += kernel.prior.anchoring(
            [kernel.levels()], kernel.raw_shapes(), log_noise if self.has_field else None
        )
        spread = NOISE_ANCHOR_SPREAD * math.sqrt(self.data.num_realizations)
        return [
            *prior_factors,
            PriorFactor(moves[self.free.is_bounded] / spread, anchored),
            PriorFactor(moves / _OTHERS_SPREAD),
        ]

    @torch.no_grad()
    def set_anchor(self) -> None:
        """Make the present model the base of the priors."""
        kernel, count = self.composite.part, self.data.num_realizations
        kernel.prior.anchor = Anchor.at([kernel.levels()], kernel.raw_shapes(), self.noise.level(), count)
        if self.has_field:
            scores = leave_one_out(hold_out(self.solver, self.prior(), self.process), self.data.num_values)
            self.noise.floor.clamp_(min=NOISE_FLOOR * scores.variance)

    def log_likelihood(self) -> Tensor:
        return self.posterior()

    def _parts(self) -> tuple[Tensor, NoiseFloor, Tensor]:
        """The field values with the log noise, the noise beside that, and the mean."""
        posterior, x, output = self.posterior, self.data.x[:, self.composite.columns], self.posterior.output()
        floor = self.noise.floor
        if not self.has_field:
            floor = diagonal_noise(posterior.likelihood, output, *posterior.likelihood_inputs)
        return (
            torch.cat([self.composite.part.field_values(x), self.noise.log_excess(x)[..., None]], -1),
            NoiseFloor(floor, 0.0),
            output.mean,
        )

    def prior(self) -> Prior:
        return self.tangent([]).prior()

    def tangent(self, directions: list[Direction], rows: Tensor | None = None) -> Tangent:
        (values, floor, mean), x = self._parts(), self.data.x
        if rows is not None:
            x, values, floor, mean = x[rows], values[rows], floor.at(rows), mean[..., rows]
        return Tangent(self.composite, x, values, floor, directions, mean, mean.new_zeros(len(mean), 0))

    @torch.no_grad()
    def information(self, block_size: int | None = None) -> Tensor:
        """For the rest of the model, the size of the observed curvature, from differences of the gradient."""
        of_kernel, span, vector = (
            self._kernel_information(block_size).covariance,
            self.parameters.others,
            self.parameters.get(),
        )
        if span.start == span.stop:
            return of_kernel
        try:
            steps = _STEP * eye(len(vector), vector)[span]
            here, *moved = (self(vector + step)[1][span] for step in [0.0, *steps])
        finally:
            self.parameters.set(vector)
        curvature = (here - torch.stack(moved)) / _STEP
        values, axes = torch.linalg.eigh((curvature + curvature.T) / 2)
        return torch.block_diag(of_kernel, axes * values.abs() @ axes.T)


def refine(posterior: LogPosterior, composite: Composite, others: list[Tensor], unit: float) -> bool:
    """From near the mode, with the result in the kernel's white parameters. False if no step could be found.

    Args:
        others: The rest of the model's parameters.
    """
    kernel, likelihood, white = composite.part, posterior.likelihood, composite.part.white
    has_field = isinstance(likelihood, AdaptiveLikelihood) and likelihood.kernel is kernel
    own = {*kernel.parameters(), *(likelihood.parameters() if has_field else ())}
    others = [parameter for parameter in others if parameter not in own]
    free = FreeVector(posterior, others if sum(map(torch.numel, others)) <= _MOST_OTHERS else [], unit)
    with kernel.with_coefficients() as fields, contextlib.ExitStack() as stack:
        noise = stack.enter_context(likelihood.with_field(fields.log_noise)) if has_field else None
        objective = HostedObjective(posterior, composite, noise, free)
        objective.set_anchor()
        priors = JointPrior(objective.parameters, objective.prior_factors)
        scoring = Scoring(objective, priors, lambda objective, vector: objective(vector))
        try:
            scoring.run()
        finally:
            fields = fields if has_field else fields._replace(log_noise=None)
            objective.noise.raw_noise.data += white.adopt(fields, kernel.prior)
    return scoring.converged
