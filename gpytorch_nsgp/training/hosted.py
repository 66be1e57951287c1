"""A user's exact model as a ``Model``, so that its adaptive kernel is estimated as ``fit`` estimates its own."""

import math
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor, nn

from ..backends.composition import Formula
from ..data.observations import Observations
from ..estimation.optimizer import Optimizer
from ..estimation.problem import Problem
from ..estimation.progress import Progress
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.fusion import fuse, is_fusable, with_columns
from ..likelihoods.gaussian import AdaptiveLikelihood
from ..likelihoods.process import GaussianProcess
from ..model.model import Model
from ..model.parameters import Parameters
from ..priors.base import AnchorPrior, NormalPrior
from ..priors.components import VAGUE_SPREAD
from ..priors.levels import NOISE_ANCHOR_SPREAD, NOISE_FLOOR
from ..solvers.base import Prior, Solver
from ..solvers.fisher import Direction, Tangent
from ..solvers.leave_one_out import hold_out, leave_one_out
from ..solvers.vecchia import make_solver
from ..terms.trend import Trend
from .free import FreeVector
from .loss import LogPosterior
from .mll import ExactLogLikelihood, VecchiaLogLikelihood, diagonal_noise

_MOST_OTHERS = 24  # The curvature of each takes an evaluation. More stay as L-BFGS left them.


def columns_of(kernel: AdaptiveKernel, loss: LogPosterior) -> list[int] | None:
    """Those that it sees of the whole kernel's. None unless Fisher scoring can serve this model.

    That takes the marginal likelihood of an unbatched model with Gaussian noise and a fusable covariance, and
    the adaptive parts' own priors.
    """
    likelihood, forward = loss.likelihood, type(loss.mll).forward
    is_marginal = any(
        forward is kind.forward for kind in (ExactMarginalLogLikelihood, ExactLogLikelihood, VecchiaLogLikelihood)
    )
    if not (is_marginal and isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)):
        return None
    if isinstance(likelihood, AdaptiveLikelihood) and not likelihood.raw_noise.requires_grad:
        return None  # Scoring would move the noise's level with its field.
    if not all(getattr(part, "has_usual_prior", True) for part in (kernel, likelihood)):
        return None
    output = loss.output()
    lazy = output.lazy_covariance_matrix
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or output.batch_shape or not is_fusable(lazy.kernel):
        return None
    places = [columns for inner, columns in with_columns(lazy.kernel, lazy.x1.shape[-1]) if inner is kernel]
    return places[0] if len(places) == 1 else None


class _HostedParameters(Parameters):
    """Its ``others`` are a free vector of the user's remaining parameters."""

    def __init__(self, model: "HostedModel") -> None:
        super().__init__(model.covar_module, model.noise_model, model.shapes(), [], [model.free.vector], [])
        self.free = model.free

    def set(self, vector: Tensor) -> None:
        super().set(vector)
        self.free.push()

    def gradient(self, value: Tensor) -> Tensor:
        ours = [parameter for parameter, _ in self._entries[:-1]]
        gradients = torch.autograd.grad(value, ours + self.free.tensors, materialize_grads=True)
        return self._gather([*gradients[: len(ours)], self.free.pull(gradients[len(ours) :])]).detach()


class _Host(NamedTuple):
    """The user's modules, which are not to become the model's."""

    loss: LogPosterior
    kernel: AdaptiveKernel
    whole: Kernel
    replaced: set[nn.Module]  # by the view and its noise


class HostedModel(Model):
    """Its kernel is a view of the adaptive one. The rest of the covariance, the mean and other noise are the user's.

    Those are known only at the training points, so the one covariate of its ``data`` is the number of each row.

    Args:
        others: The user's parameters, of which those that it does not stand for move with it.
    """

    def __init__(
        self, loss: LogPosterior, kernel: AdaptiveKernel, columns: list[int], others: list[Tensor], unit: float
    ) -> None:
        lazy, likelihood = loss.output().lazy_covariance_matrix, loss.likelihood
        x, has_field = lazy.x1.detach(), isinstance(likelihood, AdaptiveLikelihood) and likelihood.kernel is kernel
        process = getattr(loss.mll, "process", None) or GaussianProcess()
        super().__init__(
            Trend("zero", x[:, columns], kernel.num_dims, kernel.geometry),
            kernel.view(x[:, columns], has_field),
            process,
            x,
        )
        self._priors.pop("df_prior", None)
        replaced = {*kernel.modules(), *(likelihood.modules() if has_field else ())} - {kernel.broad}
        self._host, self._columns = _Host(loss, kernel, lazy.kernel, replaced), columns
        self.learns_noise, self.nugget = has_field, 0.0
        self.data = Observations(x, loss.targets.reshape(-1, len(x)), covariates=torch.arange(len(x)).to(x)[:, None])
        self.noise_model.raw_noise.data.fill_(-100.0)  # The vector always has a noise, so one that adds nothing.
        if has_field:
            self.noise_model.raw_noise.data.copy_(likelihood.raw_noise)
            self.noise_model.floor.copy_(likelihood.noise_covar.floor)
        ours = {parameter for module in replaced for parameter in module.parameters(recurse=False)}
        others = [parameter for parameter in others if parameter not in ours]
        self.free = FreeVector(loss, others if sum(map(torch.numel, others)) <= _MOST_OTHERS else [], unit)
        self._start = self.free.vector.detach().clone()
        self.register_prior("bounded_prior", AnchorPrior(), HostedModel._bounded_moves)
        self.register_prior("others_prior", NormalPrior(0.0, VAGUE_SPREAD), HostedModel._moves)

    @property
    def is_single(self) -> bool:
        return self._host.kernel is self._host.whole and self._host.kernel.broad is None

    @property
    def is_divisible(self) -> bool:
        return False

    def as_vector(self) -> Parameters:
        return _HostedParameters(self)

    def field_values(self, x: Tensor) -> Tensor:
        return super().field_values(x[..., self._columns])

    def field_inputs(self, x: Tensor) -> Tensor:
        return super().field_inputs(x[..., self._columns])

    def positions(self, x: Tensor) -> Tensor:
        return super().positions(x[..., self._columns])

    def fused(self, x: Tensor, values: Tensor) -> tuple[Tensor, Formula]:
        return fuse(self._host.whole, x, {self._host.kernel: values})

    def prior_of(self, data: Observations, mean: Tensor | None = None) -> Prior:
        x, mean, noise = self._at(data)
        return self.prior_at(x, mean, noise)

    def tangent(self, data: Observations, directions: list[Direction], mean: Tensor | None = None) -> Tangent:
        x, mean, noise = self._at(data)
        return Tangent(self, x, self.field_values(x), self.noise_floor(noise), directions, mean, x[:, :0])

    def _at(self, data: Observations) -> tuple[Tensor, Tensor, Tensor | None]:
        """The whole kernel's inputs, the mean, and the noise unless that is the field's."""
        assert data.covariates is not None
        loss, rows = self._host.loss, data.covariates[:, 0].long()
        output = loss.output()
        noise = None if self.learns_noise else diagonal_noise(loss.likelihood, output, *loss.likelihood_inputs)[rows]
        return output.lazy_covariance_matrix.x1[rows], output.mean[rows], noise

    def log_likelihood(self, solver: Solver, mean: Tensor | None = None) -> Tensor:
        """With the user's other priors and losses, as their likelihood counts them."""
        loss = self._host.loss
        priors = (entry for entry in loss.model.named_priors() if entry[1] not in self._host.replaced)
        total = sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors)
        total += sum(term.loss(*loss.likelihood_inputs) for term in loss.model.added_loss_terms())
        return super().log_likelihood(solver) + solver.share * total

    def _moves(self) -> Tensor:
        return self.free.vector - self._start

    def _bounded_moves(self) -> Tensor:
        """The user's own lengths and variances are anchored like the noise."""
        return self._moves()[self.free.is_bounded] / (NOISE_ANCHOR_SPREAD * math.sqrt(self.data.num_realizations))

    @torch.no_grad()
    def write_back(self) -> None:
        loss, kernel, *_ = self._host
        level = kernel.white.adopt(self.covar_module.fields, kernel.prior)
        if self.learns_noise:
            loss.likelihood.raw_noise.add_(level)
            loss.likelihood.noise_covar.floor.copy_(self.noise_model.floor)

    @torch.no_grad()
    def allow_for_parameters(self, freedom: float) -> None:
        """GPyTorch's predictions take them as known. So all variances grow by Akaike's final prediction error.

        That leaves the predicted means as they are. It needs the adaptive parts to be all of the covariance.
        """
        (loss, kernel, whole, _), factor = self._host, 1 + 2 * freedom / self.data.num_values
        if kernel is whole and self.learns_noise:
            kernel.outputscale = factor * kernel.outputscale
            loss.likelihood.raw_noise.add_(math.log(factor))
            loss.likelihood.noise_covar.floor.mul_(factor)


def refine(loss: LogPosterior, model: HostedModel) -> str | None:
    """From near the mode, with the result in the kernel's white parameters. It returns any trouble."""
    data, is_vecchia = model.data, isinstance(loss.mll, VecchiaLogLikelihood)
    method = "vecchia" if is_vecchia else "exact"
    with torch.no_grad():
        solver, prior = (
            make_solver(method, data, model, loss.mll.num_neighbors if is_vecchia else 0),
            model.prior_of(data),
        )
        scores = leave_one_out(hold_out(solver, prior, model.process), data.num_values)
        model.set_anchor(data.num_realizations)
        model.noise_model.floor.clamp_(min=NOISE_FLOOR * scores.variance * model.learns_noise)
    optimizer = Optimizer(loss.evaluations_left, Progress("fit_mll", False))
    try:
        fit = optimizer.find_mode(Problem(solver.refined(prior), data, None, method), model)
    finally:
        loss.evaluations_left -= optimizer.evaluations
        model.write_back()
    model.allow_for_parameters(float(fit.scoring.freedom.sum()))
    return fit.trouble
