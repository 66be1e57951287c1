import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.likelihoods import BernoulliLikelihood, GaussianLikelihood, StudentTLikelihood
from scipy import optimize, special, stats

import gpytorch_nsgp as nsgp
from tests.helpers import Model, close, points, random_kernel


class Latent(gpytorch.models.GP):
    def __init__(self, kernel):
        super().__init__()
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    forward = Model.forward


def student_t():
    likelihood = StudentTLikelihood().double()
    likelihood.noise, likelihood.deg_free = torch.tensor(0.25).double(), torch.tensor(4.0).double()
    return likelihood


KINDS = {
    "bernoulli": (BernoulliLikelihood, lambda y, f: special.log_ndtr((2 * y - 1) * f)),
    "poisson": (nsgp.PoissonLikelihood, lambda y, f: stats.poisson.logpmf(y, np.exp(f))),
    "student_t": (student_t, lambda y, f: stats.t.logpdf(y, 4, f, 0.5)),
}


def problem(kind, n, **options):
    x, rng = points(n), np.random.default_rng(1)
    f = np.sin(6 * x[:, 0] + 2 * x[:, 1]).numpy()
    y = {"bernoulli": f + rng.standard_normal(n) > 0, "poisson": rng.poisson(np.exp(1 + f))}.get(kind)
    y = f + 0.3 * rng.standard_normal(n) + 9 * (np.arange(n) % 25 == 24) if y is None else y
    model = Latent(random_kernel(points(50), correlation=nsgp.Matern(1.2, learnable=True))).double()
    model.mean_module.constant = 0.3
    return nsgp.LaplaceLogLikelihood(KINDS[kind][0](), model, **options), x, torch.tensor(y).double()


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_textbook_approximation_and_near_the_integral(kind):
    mll, x, y = problem(kind, 3)
    x, log_likelihood = 0.3 * x, KINDS[kind][1]
    root = torch.linalg.cholesky(mll.model(x).covariance_matrix).detach().numpy()

    def cost(white):
        return white @ white / 2 - log_likelihood(y.numpy(), 0.3 + root @ white).sum()

    mode, steps = optimize.minimize(cost, np.zeros(3), tol=1e-12).x, 1e-3 * np.eye(3)
    hessian = [
        [cost(mode + a + b) - cost(mode + a - b) - cost(mode - a + b) + cost(mode - a - b) for a in steps]
        for b in steps
    ]
    value = 3 * mll(mll.model(x), y)
    close(value, -cost(mode) - np.linalg.slogdet(np.array(hessian) / 4e-6)[1] / 2, 1e-5)
    nodes, weights = np.polynomial.hermite_e.hermegauss(70)
    grid = np.stack(np.meshgrid(*[nodes] * 3), -1)
    integral = np.einsum(
        "ijk,i,j,k", np.exp(log_likelihood(y.numpy(), 0.3 + grid @ root.T).sum(-1)), *[weights / weights.sum()] * 3
    )
    assert abs(value.item() - np.log(integral)) < (0.25 if kind == "student_t" else 0.06)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_follows_the_mode(kind, method):
    mll, x, y = problem(kind, 80, method=method, num_neighbors=8)
    parameters = list(mll.parameters())
    gradients = torch.autograd.grad(mll(mll.model(x), y), parameters)
    direction, values = [torch.randn_like(own) for own in parameters], []
    for step in 1e-4, -2e-4:
        for parameter, own in zip(parameters, direction, strict=True):
            parameter.data += step * own
        values.append(mll(mll.model(x), y).item())
    close(sum((a * b).sum() for a, b in zip(gradients, direction, strict=True)), (values[0] - values[1]) / 2e-4, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_sparse_factor_is_near_the_exact_matrix(kind):
    (exact, x, y), sparse, new = problem(kind, 700), problem(kind, 700, method="vecchia")[0], points(30, 2, 4)
    assert abs(700 * (exact(exact.model(x), y) - sparse(sparse.model(x), y))) < 0.5
    expected, found = (own.predict(new, x, y) for own in (exact, sparse))
    assert ((found.mean - expected.mean).abs() < 0.1 * expected.stddev).all()
    close(found.stddev / expected.stddev, 1.0, 0.03)


@pytest.mark.filterwarnings("error::gpytorch_nsgp.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_fit_mll_fits_a_model_of_ones_own_in_float32(kind):
    _, x, y = problem(kind, 250)
    x, y, new = x.float(), y.float(), points(200, 2, 3).float()
    mll = nsgp.fit_mll(nsgp.LaplaceLogLikelihood(KINDS[kind][0]().float(), Latent(nsgp.AdaptiveKernel(x))), x, y)
    prediction, truth = mll.predict(new, x, y), torch.sin(6 * new[:, 0] + 2 * new[:, 1]) + (kind == "poisson")
    assert prediction.mean.dtype == torch.float32
    rival = nsgp.fit(x, y, likelihood=kind, stationary=True).predict(new)
    assert (prediction.mean - truth).norm() < 1.2 * (rival.mean - truth).norm()


def test_mistakes_are_named():
    mll, x, y = problem("poisson", 20)
    for values, message in (-y, "negative"), (y + 0.5, "fractional"), (y / 0, "NaN"), (y[:5], "one vector"):
        with pytest.raises(ValueError, match=message):
            mll(mll.model(x), values)
    with pytest.raises(TypeError, match="ExactLogLikelihood"):
        nsgp.LaplaceLogLikelihood(GaussianLikelihood(), mll.model)
