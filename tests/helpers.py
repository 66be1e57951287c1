import functools
import os
import subprocess
import sys

import gpytorch
import numpy as np
import torch

import gpytorch_nsgp as nsgp


def close(actual, expected, tolerance=1e-9):
    actual, expected = (
        v.detach().cpu().numpy() if isinstance(v, torch.Tensor) else np.asarray(v) for v in (actual, expected)
    )
    assert expected.shape in ((), actual.shape)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def points(n, d=2, seed=0):
    return torch.rand(n, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def random_kernel(x, spread=0.3, seed=0, **options):
    kernel = nsgp.NonstationaryKernel.from_data(x, **{"num_basis": 4} | options)
    generator = torch.Generator().manual_seed(seed)
    for name, parameter in kernel.named_parameters():
        if name.endswith("coefficients"):
            parameter.data += spread * torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype)
    return kernel


def constant_kernel(matrix, correlation=None):
    alpha = nsgp.matrix_to_alpha(torch.tensor(matrix, dtype=torch.float64))
    return nsgp.NonstationaryKernel(len(matrix), nsgp.ConstantField(len(alpha), alpha), correlation=correlation)


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None, noise=0.1):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.to(x.dtype)
        if likelihood is None:
            self.likelihood.noise = noise

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing_points, kernel):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing_points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing_points, distribution))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.to(inducing_points.dtype)

    forward = Model.forward


def adaptive_model(x, y):
    kernel = nsgp.AdaptiveKernel(x)
    return Model(x, y, kernel, nsgp.AdaptiveLikelihood(kernel))


def stirred(module, seed=0, spread=0.5):
    generator = torch.Generator().manual_seed(seed)
    for parameter in module.parameters():
        parameter.data += spread * torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype)
    return module


def train(model, steps=100):
    """The loop of GPyTorch's tutorials."""
    mll, adam = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model), torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(steps):
        adam.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets).sum()).backward()
        adam.step()
    return model


def rough_corner(n, seed):
    x, noise = (
        points(n, 2, seed),
        torch.randn(n, dtype=torch.float64, generator=torch.Generator().manual_seed(seed + 500)),
    )
    return x, torch.sin(14 * x[:, 0] ** 3 + 3 * x[:, 1]) + 0.1 * noise


def value_and_gradient(mll, weights=1.0, **options):
    model = mll.model
    value = mll(model(*model.train_inputs), model.train_targets, **options)
    gradients = torch.autograd.grad((weights * value).sum(), list(model.parameters()))
    return torch.cat([part.flatten() for part in (value.detach(), *gradients)])


def count_inducing(mll):
    """Of a Vecchia likelihood that has been called."""
    return sum(len(batch.graph.inducing) for batch in mll._conditionings[0]._refined or [] if batch.graph)


def noisy_draws(kernel, x, count, noise=0.01, seed=0):
    white = torch.randn(count, len(x), dtype=torch.float64, generator=torch.Generator().manual_seed(seed + 1000))
    return nsgp.sample_prior(kernel, x, count, seed=seed) + noise**0.5 * white


def trending_kernel():
    """Its first length scale falls from 0.37 to 0.08 along the first side, and its angle turns along the second."""
    return nsgp.NonstationaryKernel(
        2, Function(lambda x: torch.stack([1 + 1.5 * x[..., 0], 1.3 + 0 * x[..., 0], x[..., 1] - 0.8], -1))
    )


@functools.cache
def example():
    x = points(160)
    y = 3 + noisy_draws(trending_kernel(), x, 12)
    return x, y, nsgp.fit(x, y, num_basis=4)


def on_two_ranks(*program):
    """What it prints when two processes run it together, on loopback."""
    launch = "-m torch.distributed.run --nproc-per-node=2 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0"
    command = [sys.executable, *launch.split(), "--local-addr=127.0.0.1", *program]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def posterior(fitted, x, y, new):
    """The textbook formulas, for one realization that may have NaN."""
    with torch.no_grad():
        x, y, kernel, mean = x[~y.isnan()], y[~y.isnan()], fitted.covariance, fitted.state.model.mean_module
        weights = torch.linalg.solve(kernel(x).to_dense() + fitted.noise_variance(x).diag(), kernel(x, new).to_dense())
        return mean(new) + (y - mean(x)) @ weights, kernel(new).to_dense() - kernel(new, x).to_dense() @ weights
