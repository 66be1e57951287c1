"""Classification with GPyTorch's ApproximateGP and learned inducing points."""

import gpytorch
import torch
from torch import Tensor

import gpytorch_nsgp as nsgp

torch.manual_seed(0)


class Classifier(gpytorch.models.ApproximateGP):
    def __init__(self, x: Tensor, num_inducing: int) -> None:
        distribution = gpytorch.variational.CholeskyVariationalDistribution(num_inducing)
        inducing_points = x[nsgp.max_min_order(x)[:num_inducing]]
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing_points, distribution))
        self.covar_module = nsgp.AdaptiveKernel(x)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def label(x: Tensor) -> Tensor:
    """The boundary winds ever faster towards the right."""
    return (x[:, 1] > 0.5 + 0.3 * torch.sin(14 * x[:, 0] ** 2)).to(x.dtype)


x, x_new = torch.rand(800, 2), torch.rand(500, 2)
model, likelihood = Classifier(x, 48), gpytorch.likelihoods.BernoulliLikelihood()
elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(x))
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
for _ in range(100):
    optimizer.zero_grad()
    (-elbo(model(x), label(x))).backward()
    optimizer.step()

with torch.no_grad():
    accuracy = (likelihood(model.eval()(x_new)).probs.round() == label(x_new)).double().mean().item()
print(f"Accuracy on new points: {accuracy:.1%}")
