"""The Vecchia approximation where noisy neighbours are wasted, against Cholesky."""

import gpytorch
import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.operators.vecchia import VecchiaCovariance
from tests.helpers import (
    Model,
    close,
    constant_kernel,
    count_inducing,
    example,
    noisy_draws,
    points,
    posterior,
    random_kernel,
    value_and_gradient,
)

N = 1500
_NEAR = 0.02 * (points(N, 2, 3) - 0.5)
LAYOUTS = {
    "repeats": points(50).repeat(N // 50, 1),
    "boreholes": torch.cat([points(20).repeat_interleave(N // 20, 0), points(N, 1, 1) / 3], 1),
    "lines": torch.stack([points(N, 1)[:, 0], torch.arange(N) % 8 / 7], 1) + _NEAR / 10,
    "clusters": points(25).repeat(N // 25, 1) + _NEAR,
    "series": points(N, 1),
}


def model_on(x, nu, noise, count=1):
    kernel = constant_kernel((20 * torch.eye(x.shape[1])).tolist(), nsgp.Matern(nu))
    return Model(x, noisy_draws(kernel, x, count, noise), kernel, noise=noise)


@torch.no_grad()
def excess_error(model, new):
    """The expected RMSE over that of exact kriging, and the worst relative error of a variance."""
    (x,), kernel = model.train_inputs, model.covar_module
    cross, matrix = kernel(x, new).to_dense(), kernel(x).to_dense() + model.likelihood.noise * torch.eye(len(x))
    weights = torch.linalg.solve(matrix, cross)
    variance = kernel(new, diag=True) - (weights * cross).sum(0)
    found = nsgp.VecchiaLogLikelihood(model.likelihood, model).predict(new)
    excess = (found.mean - model.train_targets @ weights).square().mean() / variance.mean()
    return float((1 + excess).sqrt()), float((found.variance / variance - 1).abs().max())


@pytest.mark.parametrize(("nu", "noise"), [(0.5, 0.01), (2.5, 1.0), (2.5, 0.01)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_predictions(layout, nu, noise):
    x = LAYOUTS[layout]
    rmse, variance = excess_error(model_on(x, nu, noise, 10), points(150, x.shape[1], 9) * x.amax(0))
    assert rmse < 1.01 and variance < 0.1  # Inducing points are not paid for to gain under about a percent.


def test_inducing_points_are_what_gains_and_can_be_turned_off():
    with nsgp.settings.max_inducing_points(0):
        assert excess_error(model_on(LAYOUTS["clusters"], 2.5, 1.0, 10), points(150, 2, 9))[0] > 1.05


def test_inducing_points_hold_the_long_scale_of_a_sum():
    x = points(2500)
    x, new = x[(x - 0.5).norm(dim=1) > 0.15], 0.4 + points(50, 2, 1) / 5
    kernel = constant_kernel([[1e4, 0], [0, 1e4]], nsgp.Matern(2.5)) + constant_kernel(
        [[20, 0], [0, 20]], nsgp.Matern(2.5)
    )
    rmse, variance = excess_error(Model(x, noisy_draws(kernel, x, 10, 1e-3), kernel, noise=1e-3), new)
    assert rmse < 1.0005 and variance < 0.005


@pytest.mark.parametrize("layout", ["boreholes", "lines", "clusters"])
def test_likelihood_and_gradient(layout, backend):
    model = model_on(LAYOUTS[layout], 2.5, 1.0, 4)
    expected = value_and_gradient(nsgp.ExactLogLikelihood(model.likelihood, model))
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model)
    errors = [value_and_gradient(mll) - expected]
    with nsgp.settings.max_inducing_points(0):
        errors.append(value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model)) - expected)
    assert count_inducing(mll) and N * errors[0][:4].abs().max() < 1.5
    assert errors[0][4:].norm() < errors[1][4:].norm() / 3


@pytest.mark.parametrize(("nu", "noise"), [(1.5, 0.01), (0.5, 0.1)])
def test_even_points_pay_for_no_inducing_points_unless_they_gain(nu, noise):
    model = model_on(points(N), nu, noise)
    value_and_gradient(mll := nsgp.VecchiaLogLikelihood(model.likelihood, model))
    assert not count_inducing(mll)


def test_nor_does_a_starting_noise_that_the_data_rule_out():
    for noise in 0.001, 0.7:
        model = model_on(points(N), 2.5, noise)
        model.likelihood.noise = 0.7
        value_and_gradient(mll := nsgp.VecchiaLogLikelihood(model.likelihood, model))
        assert bool(count_inducing(mll)) == (noise == 0.7)


def test_higher_derivatives_and_transforms_with_inducing_points():
    model = model_on(LAYOUTS["clusters"][:1100], 2.5, 1.0)
    mll, name = nsgp.VecchiaLogLikelihood(model.likelihood, model, 12), "covar_module.anisotropy.coefficients"
    start = model.get_parameter(name)

    def loss(coefficients):
        with torch.nn.utils.stateless._reparametrize_module(model, {name: coefficients}):
            return mll(model(*model.train_inputs), model.train_targets).sum()

    by_transform, step = torch.func.grad(loss)(start.detach()), 1e-4 * torch.ones_like(start)
    assert count_inducing(mll)
    gradient = torch.autograd.grad(loss(start), start, create_graph=True)[0]
    close(by_transform, gradient, 1e-7)
    close((loss(start + step) - loss(start - step)) / 2e-4, gradient.sum(), 1e-6)
    up, down = (torch.autograd.grad(loss(start + own), start)[0] for own in (step, -step))
    close(torch.autograd.grad(gradient.sum(), start)[0], (up - down) / 2e-4, 1e-5)


@pytest.mark.parametrize("gaps", [False, True])
def test_repeated_sites_are_pooled_exactly(gaps, backend):
    x = points(12).repeat(9, 1)[:100]
    y = points(4, 100, 1).masked_fill(points(4, 100, 2) < 0.05 * gaps, torch.nan)
    noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
        0.1 + points(100, 1, 3)[:, 0], learn_additional_noise=True
    )
    model = Model(x, y, random_kernel(x), noise)
    expected = value_and_gradient(nsgp.ExactLogLikelihood(model.likelihood, model))
    close(value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model, 11)), expected)


def test_a_fit_predicts_and_draws_with_inducing_points():
    fitted, x, new = example()[2], LAYOUTS["clusters"], points(12, 2, 9)
    y = noisy_draws(fitted.kernel, x, 3).masked_fill(points(3, N) < 0.02, torch.nan)
    given, options = fitted.condition_on(x, y), {"method": "vecchia", "average": False}
    prediction, draws = given.predict(new, **options), given.sample(new, 8000, **options)
    for k, values in enumerate(y):
        mean, covariance = posterior(fitted, x, values, new)
        spread = covariance.diagonal().sqrt()
        close((prediction.mean[k] - mean) / spread, 0.0, 0.06)
        close(prediction.stddev[k] / spread, 1.0, 0.01)
        close((draws[:, k].mean(0) - mean) / spread, 0.0, 0.1)
        close((draws[:, k].T.cov() - covariance) / spread / spread[:, None], 0.0, 0.07)


@pytest.mark.parametrize("is_scattered", [True, False])
def test_patterns_of_scattered_gaps_share_their_inducing_points(is_scattered, monkeypatch):
    x, new, kernel = points(N), points(600, 2, 9), constant_kernel([[20, 0], [0, 20]], nsgp.Matern(2.5))
    y = noisy_draws(kernel, x, 4, 0.5)
    fitted = nsgp.fit(x[:300], y[:, :300], stationary=True, num_scales=1, num_patterns=0, mean="constant")
    gaps = points(N, 4, 5).T < 0.1 if is_scattered else torch.cdist(x[:4], x) < 0.2
    gaps[3] = False
    given, made, make = fitted.condition_on(x, y.masked_fill(gaps, torch.nan)), [], VecchiaCovariance.of
    monkeypatch.setattr(VecchiaCovariance, "of", lambda *arguments: made.append(1) or make(*arguments))
    exact, found = (given.predict(new, method=method, average=False) for method in ("exact", "vecchia"))
    assert len(made) == (1 if is_scattered else 4)
    assert ((found.mean - exact.mean) / exact.stddev).std() < 0.05
    assert (found.variance / exact.variance - 1).square().mean().sqrt() < 0.03  # The gaps add about a tenth.
    draws = given.sample(new, 3000, method="vecchia", average=False, seed=0)
    assert ((draws.var(0) / exact.variance).mean(1) - 1).abs().max() < 0.03
