import gpytorch
import pytest
import torch
from gpytorch import likelihoods, variational

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.data.observations import Observations
from gpytorch_nsgp.operators.blocks import BlockCovariance
from gpytorch_nsgp.solvers.base import Prior
from gpytorch_nsgp.solvers.inducing import InducingSolver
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


def test_a_fits_bound_is_gpytorchs_and_no_natural_gradient_is_left(monkeypatch):
    monkeypatch.setattr(planner, "SAMPLE_POINTS", 150)  # The last pass then has more data than the estimate.
    x = points(400)
    y = 30 * torch.sin(6 * x[:, 0] ** 2) + 5 * torch.randn(2, 400)
    fitted = nsgp.fit(x, y, method="variational", num_inducing=25, num_basis=3)
    model = fitted.model
    output, unit = model(x), model.y_scale
    expected = model.likelihood.expected_log_prob(y / unit, output).sum() - y.numel() * unit.log()
    close(expected - model.variational_strategy.kl_divergence().sum(), fitted.state.log_likelihood, 1e-8)
    model.train()
    bound = model.likelihood.expected_log_prob(y / unit, model(x)).sum()
    bound = bound - model.variational_strategy.kl_divergence().sum()
    assert max(slope.abs().max() for slope in torch.autograd.grad(bound, [*model.variational_parameters()])) < 1e-5


def test_the_cavity_of_inducing_points_is_leave_one_out():
    x, y, noise = points(40), torch.randn(40), torch.rand(40) + 0.1
    kernel = random_kernel(x).requires_grad_(False)
    features, matrix = kernel.features(x), kernel(x).to_dense()
    through = matrix[:, :8] @ matrix[:8, :8].inverse() @ matrix[:8]
    precision = (through + (matrix.diagonal() - through.diagonal() + noise).diag()).inverse()
    solver = InducingSolver(Observations(x, y[None]), x[:8], 0.0, has_sites=True)
    errors, variances = solver.cavity(Prior(features, BlockCovariance.of(kernel.formula(features)), noise, 0 * y), y)
    close(errors, precision @ y / precision.diagonal(), 1e-7)
    close(variances, 1 / precision.diagonal(), 1e-7)


def test_a_local_linear_mean_with_heavy_tails():
    x = points(300)
    y = 4 * x[:, 0] ** 2 + 0.1 * torch.randn(300) + 20 * (torch.arange(300) < 4)
    options = {"method": "variational", "num_inducing": 20, "stationary": True}
    fitted = nsgp.fit(x, y, mean="local_linear", likelihood="student_t", **options)
    assert (fitted.predict(x).mean - 4 * x[:, 0] ** 2).square().mean().sqrt() < 0.15


def test_counts_of_realizations_that_the_sample_misses(monkeypatch):
    monkeypatch.setattr(planner, "SAMPLE_POINTS", 200)
    x, groups = points(604), torch.cat([torch.arange(600) % 2, 2 + torch.arange(4)])
    logs = 2 + torch.sin(5 * x[:, 0] + 2 * groups)
    options = {"method": "variational", "num_inducing": 25, "stationary": True}
    found = nsgp.fit(x, torch.poisson(logs.exp()), groups, likelihood="poisson", **options).predict(x[:600])
    assert (found.mean[groups[:600], torch.arange(600)] - logs[:600]).square().mean().sqrt() < 0.15
