"""Small training steps with Adam: the adaptive kernel and likelihood beside GPyTorch's Matérn."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from common import Model, parser, race_apart, report, start, stock_kernel
from torch import Tensor

import gpytorch_nsgp as nsgp

KINDS = "stock", "kernel", "kernel and likelihood"


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing_points: Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing_points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing_points, distribution))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    forward = Model.forward


def step(kind: str, num_dims: int, batch: int, num_inducing: int, device: str) -> Callable[[], Any]:
    """Exact on ``batch`` points or, with inducing points, on a minibatch of that size."""
    x = torch.rand(5000 if num_inducing else batch, num_dims, device=device)
    y = torch.sin(9 * x[:, 0]) + 0.3 * torch.randn(len(x), device=device)
    kernel = stock_kernel(x) if kind == "stock" else nsgp.AdaptiveKernel(x)
    likelihood = nsgp.AdaptiveLikelihood(kernel) if kind == KINDS[2] else gpytorch.likelihoods.GaussianLikelihood()
    if num_inducing:
        mll = gpytorch.mlls.VariationalELBO(likelihood, Variational(x[:num_inducing], kernel), len(x))
    else:
        mll = gpytorch.ExactMarginalLogLikelihood(likelihood, Model(x, y, kernel, likelihood))
    optimizer = torch.optim.Adam(mll.to(device).parameters(), lr=0.001)

    def take() -> None:
        rows = torch.randint(len(x), (batch,), device=device) if num_inducing else slice(None)
        optimizer.zero_grad()
        (-mll(mll.model(x[rows]), y[rows])).backward()
        optimizer.step()

    return take


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--dims", type=int, default=2)
    options = start(arguments)
    for title, sizes, most in [
        ("exact, 100 points", (100, 0), 1.1),
        ("256 points, 64 inducing", (256, 64), 1.5),
        ("1,024 points, 256 inducing", (1024, 256), 1.5),
    ]:
        print(title)
        times = race_apart(
            {kind: (step, kind, options.dims, *sizes, options.device) for kind in KINDS}, 15, 3000 // sizes[0]
        )
        for kind in KINDS[1:]:
            report(f"{kind}: time over the stock's", times[kind] / times["stock"], most=most)
