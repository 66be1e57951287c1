"""The GPyTorch model behind a variational fit."""

import functools
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..backends import dispatch, portable
from ..data.observations import Observations
from ..likelihoods.families import Family
from ..likelihoods.poisson import PoissonLikelihood
from ..operators.chain import Conditional
from ..solvers.dense import require_exact_memory
from ..support import linalg
from ..support.tensors import eye, thinned
from .model import Model
from .options import Options


class VariationalModel(gpytorch.models.ApproximateGP):
    """One variational distribution for each realization, over shared, learned inducing points.

    It takes x in the user's units and gives the process divided by ``y_scale``. Inside, the inducing
    points are standardised, by the size of any clusters, so that one learning rate suits any units.
    """

    def __init__(self, prior: Model, data: Observations, options: Options, inducing_points: Tensor) -> None:
        center, scale = data.x.mean(0), data.x.std(0).where(data.x.std(0) > 0, 1.0)
        scale[: options.num_dims] /= scale.new_tensor(prior.covar_module.prior.log_crowding).exp()
        batch_shape = torch.Size([data.num_realizations])
        distribution = gpytorch.variational.TrilNaturalVariationalDistribution(len(inducing_points), batch_shape)
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, (inducing_points - center) / scale, distribution)
        )
        # Or GPyTorch would reset the distribution at the first call.
        self.variational_strategy.variational_params_initialized.fill_(1)
        self.mean_module, self.covar_module, self.on_sphere = (
            prior.mean_module,
            prior.covar_module,
            options.geometry == "sphere",
        )
        continuous = options.likelihood in ("gaussian", "student_t")
        self.register_buffer("x_center", center)
        self.register_buffer("x_scale", scale)
        self.register_buffer(
            "y_scale", (data.y - data.y.nanmean()).square().nanmean().sqrt() if continuous else scale.new_ones(())
        )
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

    def _loadings(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The regression of the process at ``x`` on the whitened inducing values, and the variance left over."""
        strategy, kernel = self.variational_strategy, self.covar_module
        inner, outer = kernel.features(self._unstandardized(strategy.inducing_points)), kernel.features(x)
        profile, unit = kernel.formula(inner), self.y_scale**2
        covariance = dispatch.covariance(inner, inner, profile) / unit + strategy.jitter_val * eye(len(inner), inner)

        def attempt(jitter: float) -> Tensor | None:
            factor, failed = torch.linalg.cholesky_ex(covariance + jitter * covariance.diagonal().diag())
            return None if failed else factor

        factor = linalg.with_jitter(attempt, covariance.dtype)
        loadings = linalg.solve_lower(factor, dispatch.covariance(inner, outer, profile) / unit)
        return loadings, portable.pairs(outer, outer, profile) / unit + strategy.jitter_val - loadings.square().sum(0)

    def marginals(self, x: Tensor) -> tuple[MultivariateNormal, Tensor]:
        """The means and variances of ``self(x)``, and the KL divergence from the prior.

        GPyTorch's strategy would evaluate the kernel anew for each realization.
        """
        (loadings, unexplained), q = self._loadings(x), self.variational_strategy._variational_distribution()
        root = q.lazy_covariance_matrix.root.to_dense()
        mean = self.mean_module(x) / self.y_scale + q.mean @ loadings
        variance = unexplained + (root.mT @ loadings).square().sum(-2)
        squares = root.square().sum() + q.mean.square().sum()
        divergence = (squares - q.mean.numel() - linalg.log_determinant(root.abs()).sum()) / 2
        return MultivariateNormal(mean, DiagLinearOperator(variance)), divergence

    @torch.no_grad()
    def start_from(self, data: Observations, noise: Tensor) -> Tensor:
        """Set the distributions to their optimum for Gaussian data, and return the noise that this implies.

        Natural-gradient steps from the prior would overshoot. What the inducing points miss counts as noise.
        """
        distribution, size = (
            self.variational_strategy._variational_distribution,
            len(self.variational_strategy.inducing_points),
        )
        noise = noise / self.y_scale**2 + self._loadings(thinned(data.x, 4096))[1].mean()
        precision, pull = (eye(size, noise).repeat(data.num_realizations, 1, 1), distribution.natural_vec.zero_())
        for rows in data.observed_rows.split(1024):
            loadings, residuals = (
                self._loadings(data.x[rows])[0],
                (data.as_matrix(rows) - self.mean_module(data.x[rows])) / self.y_scale,
            )
            precision += (loadings * ~residuals.isnan()[:, None]) @ loadings.T / noise
            pull += residuals.nan_to_num(0.0) @ loadings.T / noise
        # The parameter is the lower triangular C with CᵀC = precision.
        distribution.natural_tril_mat.copy_(torch.linalg.cholesky(precision.flip(1, 2)).flip(1, 2).mT)
        return noise

    def conditionals(self, x: Tensor) -> Iterator[Conditional]:
        """For each realization, the process less its mean at x, in the units of y."""
        (loadings, unexplained), q = self._loadings(x), self.variational_strategy._variational_distribution()
        kernel, scale = self.covar_module, self.y_scale

        @functools.cache
        def between() -> Tensor:
            """A root of what the inducing values leave open."""
            require_exact_memory(len(x) ** 2, x, len(x), "Sample fewer points at a time.")
            matrix = kernel(x).to_dense() / scale**2 - loadings.T @ loadings
            return linalg.root(matrix + (unexplained - matrix.diagonal()).diag())

        def conditional(mean: Tensor, spread: Tensor) -> Conditional:
            return Conditional(
                scale * (mean @ loadings)[None],
                lambda: scale**2 * (unexplained + spread.square().sum(0)),
                lambda white: scale * white @ torch.cat([between().T, spread]),
                len(x) + len(spread),
            )

        roots = q.lazy_covariance_matrix.root.to_dense()
        return (conditional(mean, root.T @ loadings) for mean, root in zip(q.mean, roots, strict=True))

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
    positive = gpytorch.constraints.GreaterThan(1e-6, transform=torch.exp, inv_transform=torch.log)
    kind = gpytorch.likelihoods.GaussianLikelihood if name == "gaussian" else gpytorch.likelihoods.StudentTLikelihood
    return kind(noise_constraint=positive)
