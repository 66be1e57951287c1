"""The whole posterior of a length-scale field, by Pyro's No-U-Turn sampler. It needs ``pyro-ppl``."""

import pyro
import torch
from pyro.infer import MCMC, NUTS

import gpytorch_nsgp as nsgp

pyro.set_rng_seed(0)
x = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]
y = torch.sin(14 * x[:, 0] ** 3) + 0.1 * torch.randn(50, dtype=torch.float64)
kernel = nsgp.NonstationaryKernel.from_data(x, num_basis=4, vary_variance=False, smoothing=0.2)


def model() -> None:
    covariance = kernel.pyro_sample_from_prior()(x).to_dense() + 0.01 * torch.eye(50)
    pyro.sample("y", pyro.distributions.MultivariateNormal(torch.zeros_like(y), covariance), obs=y)


start = {"anisotropy.coefficients_prior": kernel.anisotropy.coefficients.detach()}
sampler = MCMC(NUTS(model, max_tree_depth=3), 40, warmup_steps=30, initial_params=start, disable_progbar=True)
sampler.run()
log_radii = sampler.get_samples()["anisotropy.coefficients_prior"][:, 0] @ kernel.anisotropy.design(x[[5, -5]]).T
left, right = (-log_radii).exp().median(0).values
print(f"Posterior median length scale: {left:.2f} on the left, {right:.2f} on the right")
