"""Two outputs with anisotropy fields of their own, and a learned correlation between them.

The output's index is a covariate of the fields. An IndexKernel supplies the cross-covariance.
"""

import gpytorch
import torch
from torch import Tensor

import gpytorch_nsgp as nsgp

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor | None) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        # Two basis functions over the index: one field for each output.
        self.spatial = nsgp.NonstationaryKernel.from_data(x, [3, 3, 2], num_dims=2, vary_variance=False)
        self.outputs = gpytorch.kernels.IndexKernel(num_tasks=2, rank=1)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        covariance = self.spatial(x).mul(self.outputs(x[:, 2:].long()))
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), covariance)


x = torch.cat([torch.rand(300, 2), torch.arange(300)[:, None] % 2], 1)
truth = Model(x, None)
truth.spatial.anisotropy.regress(x, torch.stack([1.2 + x[:, 2], 2.0 - x[:, 2] / 2, x[:, 0] - 0.5], 1))
truth.outputs.covar_factor.data.fill_(0.8**0.5)
truth.outputs.var = torch.tensor([0.2, 0.2])
y = truth(x).sample(torch.Size([20])) + 0.1 * torch.randn(20, len(x))

model = Model(x, y)
mll = nsgp.ExactLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(200):
    optimizer.zero_grad()
    (-mll(model(x), y).sum()).backward()
    optimizer.step()

covariance = model.outputs.covar_matrix.to_dense().detach()
correlation = (covariance[0, 1] / covariance.diagonal().prod().sqrt()).item()
lengths = nsgp.describe_fields(model.spatial, [[0.5, 0.5, 0], [0.5, 0.5, 1]]).length_scales[:, 0]
print(
    f"Cross-correlation {correlation:.2f} (true 0.80); length scales {lengths[0]:.2f} and {lengths[1]:.2f} (0.30 "
    "and 0.11)"
)
