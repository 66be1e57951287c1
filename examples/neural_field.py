"""Any module can be a field: here a small network gives the anisotropy, on the same fast path."""

import gpytorch
import torch
from torch import Tensor, nn

import gpytorch_nsgp as nsgp

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 3))
        self.covar_module = gpytorch.kernels.ScaleKernel(nsgp.NonstationaryKernel(2, network))

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


x = 2 * torch.rand(300, 2) - 1
truth = nsgp.NonstationaryKernel(2, nn.Linear(2, 3))
truth.anisotropy.load_state_dict(
    {"weight": torch.tensor([[1.0, 0], [0, 0], [0, 1]]), "bias": torch.tensor([1.0, 1, 0])}
)
y = nsgp.sample_prior(truth, x, 10, seed=0) + 0.1 * torch.randn(10, len(x))

model = Model(x, y)
mll = nsgp.ExactLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(
    [{"params": model.covar_module.parameters()}, {"params": model.likelihood.parameters(), "lr": 0.2}], lr=0.02
)
for _ in range(250):
    optimizer.zero_grad()
    (-mll(model(x), y).sum()).backward()
    optimizer.step()

error = (model.covar_module.base_kernel.anisotropy(x) - truth.anisotropy(x)).square().mean().sqrt().item()
print(f"RMS error of the spherical parameters: {error:.2f}")
