"""A plain PyTorch training loop around an ExactGP, with the kernel added to one of GPyTorch's."""

import gpytorch
import torch
from torch import Tensor

import gpytorch_nsgp as nsgp

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


def truth(x: Tensor) -> Tensor:
    """A plane, plus a wave that quickens from left to right."""
    return torch.sin(25 * x[:, 0] ** 3 + 2 * x[:, 1]) + 2 * x[:, 1]


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = nsgp.AdaptiveKernel(x) + gpytorch.kernels.LinearKernel()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


x, x_new = torch.rand(400, 2), torch.rand(200, 2)
y = truth(x) + 0.05 * torch.randn(len(x))
model = Model(x, y)
mll = nsgp.ExactLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(120):
    optimizer.zero_grad()
    loss = -mll(model(x), y).sum()
    loss.backward()
    optimizer.step()

with torch.no_grad():
    rmse = (model.eval()(x_new).mean - truth(x_new)).square().mean().sqrt()
left, right = nsgp.describe_fields(model.covar_module.kernels[0], [[0.1, 0.5], [0.9, 0.5]]).length_scales[:, 0]
print(f"RMSE {rmse:.3f}; length scale {left:.2f} on the left, {right:.2f} on the right")
