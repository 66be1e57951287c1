"""The GPyTorch model behind a variational fit."""

import functools
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..data.observations import Observations
from ..likelihoods.families import Family
from ..likelihoods.poisson import PoissonLikelihood
from ..operators.blocks import BlockCovariance
from ..operators.chain import Conditional
from ..solvers.dense import require_exact_memory
from ..solvers.inducing import JITTER, Weights, loadings
from ..support import linalg
from .model import Model
from .options import Options

_LEAST_NOISE = 1e-6  # of the variance of y


def scale_of(data: Observations, options: Options) -> Tensor:
    """The unit of the process."""
    is_continuous = options.likelihood in ("gaussian", "student_t")
    return (data.y - data.y.nanmean()).square().nanmean().sqrt() if is_continuous else data.y.new_ones(())


class VariationalModel(gpytorch.models.ApproximateGP):
    """One variational distribution for each realization, over shared inducing points.

    It takes x in the user's units and gives the process divided by ``y_scale``. Inside, the inducing
    points are standardised, by the size of any clusters, so that one learning rate suits any units.
    """

    def __init__(self, prior: Model, data: Observations, options: Options, inducing_points: Tensor) -> None:
        center, scale = data.x.mean(0), data.x.std(0).where(data.x.std(0) > 0, 1.0)
        scale[: options.num_dims] /= scale.new_tensor(prior.covar_module.prior.log_crowding).exp()
        batch_shape = torch.Size([data.num_realizations])
        distribution = gpytorch.variational.TrilNaturalVariationalDistribution(len(inducing_points), batch_shape)
        super().__init__(
            gpytorch.variational.VariationalStrategy(
                self, (inducing_points - center) / scale, distribution, jitter_val=JITTER
            )
        )
        # Or GPyTorch would reset the distribution at the first call.
        self.variational_strategy.variational_params_initialized.fill_(1)
        self.mean_module, self.covar_module, self.on_sphere = (
            prior.mean_module,
            prior.covar_module,
            options.geometry == "sphere",
        )
        self.register_buffer("x_center", center)
        self.register_buffer("x_scale", scale)
        self.register_buffer("y_scale", scale_of(data, options))
        self.likelihood = _make_likelihood(options.likelihood)
        self.to(data.x)

    def __call__(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        return super().__call__((x - self.x_center) / self.x_scale, **kwargs)

    def _unstandardized(self, standardized: Tensor) -> Tensor:
        x = self.x_center + self.x_scale * standardized
        if self.on_sphere:  # An inducing point may drift over a pole.
            x = torch.cat([x[..., :1], x[..., 1:2].clamp(-90, 90), x[..., 2:]], -1)
        return x

    def forward(self, standardized: Tensor) -> MultivariateNormal:
        x = self._unstandardized(standardized)
        return MultivariateNormal(self.mean_module(x) / self.y_scale, self.covar_module(x) / self.y_scale**2)

    @torch.no_grad()
    def set_distributions(self, members: Tensor, weights: Weights) -> None:
        """Of these realizations."""
        distribution = self.variational_strategy._variational_distribution
        distribution.natural_vec[members] = weights.pulls.T
        # The parameter is the lower triangular C with CᵀC = precision.
        distribution.natural_tril_mat[members] = torch.linalg.cholesky(weights.precision.flip(0, 1)).flip(0, 1).T

    def conditionals(self, x: Tensor) -> Iterator[Conditional]:
        """For each realization, the process less its mean at x, in the units of y."""
        strategy, kernel, scale = self.variational_strategy, self.covar_module, self.y_scale
        inner, q = kernel.features(self._unstandardized(strategy.inducing_points)), strategy._variational_distribution()
        jitter = JITTER * float(scale) ** 2
        columns, unexplained = loadings(BlockCovariance.of(kernel.formula(inner)), inner, kernel.features(x), jitter)

        @functools.cache
        def between() -> Tensor:
            """A root of what the inducing values leave open."""
            require_exact_memory(len(x) ** 2, x, len(x), "Sample fewer points at a time.")
            matrix = kernel(x).to_dense() - columns @ columns.T
            return linalg.root(matrix + (unexplained - matrix.diagonal()).diag())

        def conditional(mean: Tensor, spread: Tensor) -> Conditional:
            return Conditional(
                (columns @ mean)[None],
                lambda: unexplained + spread.square().sum(0),
                lambda white: white @ torch.cat([between().T, spread]),
                len(x) + len(spread),
            )

        roots = q.lazy_covariance_matrix.root.to_dense()
        return (conditional(mean, (columns @ root).T) for mean, root in zip(q.mean, roots, strict=True))

    def take_noise_from(self, model: Model, family: Family | None) -> None:
        if hasattr(self.likelihood, "noise"):
            self.likelihood.noise = (model.noise / self.y_scale**2).clamp(min=2 * _LEAST_NOISE)
        if family is not None and family.likelihood == "student_t":
            self.likelihood.deg_free = family.df

    @torch.no_grad()
    def hand_noise_to(self, model: Model, likelihood: str) -> Family | None:
        """Give the model the noise under which the family that this returns is the likelihood here."""
        noise = self.y_scale.new_tensor(float(likelihood == "bernoulli"))
        if hasattr(self.likelihood, "noise"):
            noise = self.likelihood.noise[0] * self.y_scale**2
        model.noise_model.floor.zero_()
        model.noise_model.raw_noise.fill_(noise.log())
        if likelihood == "student_t":
            return Family(likelihood, df=float(self.likelihood.deg_free))
        return None if likelihood == "gaussian" else Family(likelihood)


def _make_likelihood(name: str) -> Any:
    if name in ("bernoulli", "poisson"):
        return gpytorch.likelihoods.BernoulliLikelihood() if name == "bernoulli" else PoissonLikelihood()
    positive = gpytorch.constraints.GreaterThan(_LEAST_NOISE, transform=torch.exp, inv_transform=torch.log)
    kind = gpytorch.likelihoods.GaussianLikelihood if name == "gaussian" else gpytorch.likelihoods.StudentTLikelihood
    return kind(noise_constraint=positive)
