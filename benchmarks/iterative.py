"""The error of GPyTorch's CG and LOVE on the matrix-free operator, against Cholesky, for several settings."""

import gpytorch
import torch
from common import Model, once, parser, start, varying_kernel
from torch import Tensor

import gpytorch_nsgp as nsgp

device = start(parser(__doc__)).device
x, new = torch.rand(2500, 2, device=device), torch.rand(200, 2, device=device)
kernel = varying_kernel(x)
y = nsgp.sample_prior(kernel, x, method="exact")[0] + 0.1 * torch.randn(len(x), device=device)


def run() -> tuple[Tensor, ...]:
    model = Model(x, y, kernel)
    model.likelihood.noise = 0.01
    value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(value, list(model.parameters()))])
    with torch.no_grad():
        posterior = model.eval()(new)
        return value.detach(), gradient, posterior.mean, posterior.variance


with gpytorch.settings.fast_computations(False, False, False):
    value, gradient, mean, variance = run()
print("preconditioner, tolerance, LOVE rank: errors of value per point, gradient, mean (in sd), variance (relative)")
for rank, tolerance, love in (15, 1.0, 100), (100, 0.01, 400), (300, 0.001, 1500):
    with (
        nsgp.settings.max_dense_size(1000),
        gpytorch.settings.max_preconditioner_size(rank),
        gpytorch.settings.cg_tolerance(tolerance),
        gpytorch.settings.eval_cg_tolerance(tolerance / 100),
        gpytorch.settings.max_root_decomposition_size(love),
        gpytorch.settings.fast_pred_var(),
    ):
        seconds, found = once(run)
    errors = [
        (found[0] - value).abs(), (found[1] - gradient).norm() / gradient.norm(),
        ((found[2] - mean).abs() / variance.sqrt()).max(), (found[3] / variance - 1).abs().max(),
    ]  # fmt: skip
    print(
        f"{rank:4d} {tolerance:6g} {love:5d}:", *(f"{error:9.2g}" for error in errors), f"{seconds:6.0f} s", flush=True
    )
