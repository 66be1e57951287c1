"""The fields of an adaptive kernel inside a user's exact model, estimated as ``fit`` estimates them."""

import contextlib
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor, nn

from ..backends.composition import Formula
from ..estimation.joint_prior import JointPrior
from ..estimation.objective import Objective
from ..estimation.scoring import TOLERANCE, Scoring
from ..inference.fisher import Direction, Tangent
from ..inference.leave_one_out import leave_one_out
from ..inference.mll import VecchiaLogLikelihood, diagonal_noise
from ..inference.observations import Observations
from ..inference.process import GaussianProcess
from ..inference.solvers import NoiseFloor, Prior, make_solver
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.composed import fuse, is_fusable, with_inputs
from ..kernels.correlations import Correlation
from ..model.likelihood import AdaptiveLikelihood, FieldNoise
from ..model.parameters import Parameters
from ..priors.beliefs import Belief, anchored, held
from ..priors.levels import NOISE_ANCHOR_SPREAD, NOISE_FLOOR, Anchor
from ..support.tensors import eye
from .free import FreeVector
from .posterior import LogPosterior

_MOST_OTHERS = 24  # The curvature of each takes an evaluation. More stay as the stationary fit left them.
_OTHERS_SPREAD = 10.0  # only keeps the prior proper
_STEP = 1e-4


class Composite(NamedTuple):
    """A fusable kernel as a function of the field values of one of its parts, which sees these ``columns``."""

    whole: Kernel
    part: AdaptiveKernel
    columns: list[int]
    like: Tensor  # any points

    @classmethod
    def around(cls, part: AdaptiveKernel, posterior: LogPosterior) -> "Composite | None":
        """None unless Fisher scoring can serve this model: unbatched, with Gaussian noise and a fusable covariance."""
        if posterior.is_variational or not isinstance(
            posterior.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood
        ):
            return None
        output = posterior.output()
        lazy, is_free = output.lazy_covariance_matrix, all(own.requires_grad for own in part.white.parameters())
        if (
            not isinstance(lazy, LazyEvaluatedKernelTensor)
            or output.batch_shape
            or not is_free
            or not is_fusable(lazy.kernel)
        ):
            return None
        places = [own for kernel, own in with_inputs(lazy.kernel, torch.arange(lazy.x1.shape[-1])) if kernel is part]
        return cls(lazy.kernel, part, places[0].tolist(), lazy.x1.detach()) if len(places) == 1 else None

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
        return fuse(self.whole, self.like[:1])[1]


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
        noise: The model's field or, if its likelihood has none, a stand-in that adds nothing.
    """

    def __init__(self, posterior: LogPosterior, composite: Composite, noise: FieldNoise, free: FreeVector) -> None:
        self.posterior, self.composite, self.noise = posterior, composite, noise
        data = Observations(composite.like, posterior.targets.reshape(-1, len(composite.like)))
        is_vecchia = isinstance(posterior.mll, VecchiaLogLikelihood)
        solver = make_solver(
            "vecchia" if is_vecchia else "exact", data, composite, getattr(posterior.mll, "num_neighbors", 0)
        )
        process = getattr(posterior.mll, "process", GaussianProcess())
        super().__init__(_HostedParameters(composite.part, noise, free), solver, process)

    def log_likelihood(self) -> Tensor:
        return self.posterior()

    def _parts(self) -> tuple[Tensor, NoiseFloor, Tensor]:
        """The field values with the log noise, the noise beside that, and the mean."""
        posterior, x, output = self.posterior, self.data.x[:, self.composite.columns], self.posterior.output()
        floor = self.noise.floor
        if self.noise.field is None:
            floor = diagonal_noise(posterior.likelihood, output, *posterior.likelihood_inputs)
        return (
            torch.cat([self.composite.part.field_values(x), self.noise.log_excess(x)], -1),
            NoiseFloor(floor, 0.0),
            output.mean,
        )

    def prior(self) -> Prior:
        values, floor, mean = self._parts()
        features = self.composite.features(self.data.x, values[:, :-1])
        return Prior(features, self.composite.formula(features), floor.total(values), mean)

    def tangent(self, directions: list[Direction]) -> Tangent:
        values, floor, mean = self._parts()
        return Tangent(self.composite, self.data.x, values, floor, directions, mean, mean.new_zeros(len(mean), 0))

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


def fit_fields(posterior: LogPosterior, composite: Composite, others: list[nn.Parameter], unit: float) -> bool:
    """From a stationary fit, and leave the result in the kernel's white parameters. False if no step could be found.

    Args:
        others: The parameters that are to move with the kernel's, if they are few.
    """
    kernel, likelihood, white = composite.part, posterior.likelihood, composite.part.white
    has_field = isinstance(likelihood, AdaptiveLikelihood) and likelihood.kernel is kernel
    own = {*kernel.parameters(), *(likelihood.parameters() if has_field else ())}
    others = [parameter for parameter in others if parameter not in own]
    free = FreeVector(posterior, others if sum(map(torch.numel, others)) <= _MOST_OTHERS else [], unit)
    with kernel.with_coefficients() as fields, contextlib.ExitStack() as stack:
        if has_field:
            noise = stack.enter_context(likelihood.with_field(fields.log_noise))
        else:
            noise, fields = (
                FieldNoise(kernel.geometry, torch.Size()).to(composite.like),
                fields._replace(log_noise=None),
            )
            noise.raw_noise.data.fill_(-100.0)
        objective = HostedObjective(posterior, composite, noise, free)
        if has_field:
            with torch.no_grad():
                noise.floor.clamp_(
                    min=NOISE_FLOOR * leave_one_out(objective.solver, objective.prior(), objective.process).variance
                )
        priors = JointPrior(
            objective.parameters, lambda: _beliefs(kernel, noise, free, objective.data.num_realizations)
        )
        scoring = Scoring(objective, priors, lambda objective, vector, _: objective(vector))
        try:
            scoring.run(TOLERANCE)
        finally:
            groups, x = [group for _, group in priors.groups], composite.field_inputs(composite.like)
            noise.raw_noise.data += white.adopt(fields, groups, kernel.prior, x)
    return scoring.converged


def _beliefs(kernel: AdaptiveKernel, noise: FieldNoise, free: FreeVector, num_realizations: int) -> list[Belief]:
    """Those of ``fit``, anchored where the model now is. The user's own scales and variances are anchored too."""
    prior, levels, shapes, log_noise = kernel.prior, [kernel.levels()], kernel.raw_shapes(), noise.level()
    prior.anchor = Anchor.at(levels, shapes, log_noise, num_realizations)
    if noise.field is None:
        beliefs = [held(log_noise), *prior.anchoring(levels, shapes, None)]
    else:
        beliefs = [prior.about_noise(log_noise), *prior.anchoring(levels, shapes, log_noise)]
    moves = free.vector - free.vector.detach()
    of_bounded = Belief(moves[free.is_bounded] / (NOISE_ANCHOR_SPREAD * num_realizations**0.5), anchored)
    return [*kernel.beliefs(), *beliefs, of_bounded, Belief(moves / _OTHERS_SPREAD)]
