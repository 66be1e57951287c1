import gpytorch
import pytest
import torch
from gpytorch import likelihoods, variational

import gpytorch_nsgp as nsgp
from tests.helpers import Model, close, points, random_kernel

pytestmark = pytest.mark.usefixtures("double")
OBSERVATIONS = [
    (likelihoods.GaussianLikelihood, lambda f: f + 0.2 * torch.randn_like(f)),
    (likelihoods.StudentTLikelihood, lambda f: f + 0.2 * torch.distributions.StudentT(3.0).sample(f.shape)),
    (likelihoods.BernoulliLikelihood, lambda f: (f + torch.randn_like(f) > 0).double()),
    (nsgp.PoissonLikelihood, lambda f: torch.poisson(f.exp())),
]


class Approximate(gpytorch.models.ApproximateGP):
    def __init__(self, x, nearest):
        if nearest:
            strategy = variational.NNVariationalStrategy(
                self, x, variational.MeanFieldVariationalDistribution(len(x)), k=6, training_batch_size=len(x)
            )
        else:
            strategy = variational.VariationalStrategy(
                self, x[:20].clone(), variational.CholeskyVariationalDistribution(20)
            )
        super().__init__(strategy)
        self.covar_module = random_kernel(x, 0.0)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


@pytest.mark.filterwarnings("ignore::ImportWarning")
@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize(("kind", "observe"), OBSERVATIONS)
def test_approximate_gp_learns(kind, observe, nearest):
    x = points(150)
    f = 2 * torch.sin(5 * x[:, 0])
    y, model, likelihood = observe(f), Approximate(x, nearest), kind()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(x))
    optimizer = torch.optim.Adam(elbo.parameters(), lr=0.05)
    for _ in range(70):
        optimizer.zero_grad()
        output = model(None if nearest else x)
        (-elbo(output, y[model.variational_strategy.current_training_indices] if nearest else y)).backward()
        optimizer.step()
    assert model.covar_module.anisotropy.coefficients.grad.abs().sum() > 0
    assert torch.corrcoef(torch.stack([model.eval()(x + 0.001).mean.detach(), f]))[0, 1] > 0.8


def test_inducing_point_kernel_on_all_points_is_exact():
    x, likelihood = points(25), likelihoods.GaussianLikelihood()
    kernel = random_kernel(x)
    models = [
        Model(x, x[:, 0], k, likelihood)
        for k in (kernel, gpytorch.kernels.InducingPointKernel(kernel, x.clone(), likelihood))
    ]
    close(*(nsgp.ExactLogLikelihood(likelihood, model)(model(x), x[:, 0]) for model in models), 1e-7)
    close(*(model.eval()(x / 2).mean for model in models), 1e-6)


def test_poisson_expectation_equals_quadrature():
    likelihood, counts = nsgp.PoissonLikelihood(), torch.tensor([0.0, 4.0])
    f = gpytorch.distributions.MultivariateNormal(torch.tensor([0.3, 1.0]), torch.eye(2) / 3)
    close(
        likelihood.expected_log_prob(counts, f),
        likelihood.quadrature(lambda s: likelihood.forward(s).log_prob(counts), f),
        1e-6,
    )
