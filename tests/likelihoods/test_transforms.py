"""Transformed values, against SciPy's distributions."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.likelihoods.transforms import BoxCox
from tests.helpers import close, constant_kernel, noisy_draws, points

X, NEW = points(200), points(6, 2, 3)
Z = noisy_draws(constant_kernel([[30.0, 0], [0, 30.0]]), X, 6, noise=0.05)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_log_is_the_lognormal_of_a_fit_to_the_logs(method):
    options = {"stationary": True, "method": method}
    model, plain = nsgp.fit(X, Z[0].exp(), transform="log", **options), nsgp.fit(X, Z[0], **options)
    prediction, latent = (own.predict(NEW, noise=True) for own in (model, plain))
    law = scipy.stats.lognorm(latent.stddev, scale=latent.mean.exp())
    close(prediction.mean, law.mean(), 1e-5)
    close(prediction.variance, law.var(), 1e-5)
    close(prediction.quantile(0.1), law.ppf(0.1), 1e-5)
    close(torch.stack(prediction.interval(0.8)), law.interval(0.8), 1e-5)
    close(nsgp.score(prediction, law.ppf(0.3)).log_score, -law.logpdf(law.ppf(0.3)).mean(), 1e-5)
    close(model.sample(NEW, 3, True, seed=0).log(), plain.sample(NEW, 3, True, seed=0), 1e-5)
    close(model.log_likelihood(X, Z[1:].exp()), plain.log_likelihood(X, Z[1:]) - Z[1:].sum(), 1e-6)
    other = model.condition_on(X, Z[1].exp()).predict(NEW, noise=True)
    close(other.quantile(0.5).log(), plain.condition_on(X, Z[1]).predict(NEW).mean, 1e-5)


@pytest.mark.parametrize(("transform", "power"), [("log", 0.0), ("box_cox", 0.3)])
def test_the_mean_is_that_of_y_with_noise_or_without(transform, power):
    z = 3 + Z[0] + 0.7 * torch.randn(len(X))
    model = nsgp.fit(X, scipy.special.inv_boxcox(z.numpy(), power), transform=transform, stationary=True)
    process, observed = model.predict(NEW), model.predict(NEW, noise=True)
    close(process.mean, observed.mean)
    assert (process.variance < observed.variance).all()
    process, draws = model.predict(NEW, average=False), model.sample(NEW, 40_000, average=False)
    close(draws.mean(0) / process.mean, 1.0, 0.01)
    close(draws.std(0) / process.stddev, 1.0, 0.03)
    close(draws.quantile(0.9, 0) / process.quantile(0.9), 1.0, 0.01)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_the_power_is_recovered_in_any_units(power):
    y = 1000 * torch.as_tensor(scipy.special.inv_boxcox((5 + Z).numpy(), power))
    assert abs(nsgp.fit(X, y, transform="box_cox", stationary=True).power - power) < 0.15


@pytest.mark.parametrize("power", [0.0, 0.3, 1.4])
@pytest.mark.parametrize("y", [0.05, 5.0, 200.0])
def test_moments_and_crps_match_quadrature(power, y):
    latent = scipy.stats.norm(2.0, 0.5)
    prediction = BoxCox(power).restore(nsgp.Prediction(*torch.tensor([[2.0], [0.25]], dtype=torch.float64)))

    def cdf(value):
        return latent.cdf(scipy.special.boxcox(value, power))

    mean = scipy.integrate.quad(lambda v: 1 - cdf(v), 0, 400, points=[5, 20])[0]
    square = scipy.integrate.quad(lambda v: 2 * v * (1 - cdf(v)), 0, 400, points=[5, 20])[0]
    crps = scipy.integrate.quad(lambda v: (cdf(v) - (v > y)) ** 2, 0, 400, points=[y, 4, 20])[0]
    close([prediction.mean.item(), prediction.variance.item()], [mean, square - mean**2], 1e-5)
    close(nsgp.score(prediction, [y]).crps, crps, 1e-5)


def test_known_noise_is_in_the_units_of_y():
    y = Z[0].exp()
    model = nsgp.fit(X, y, transform="log", known_noise=0.04 * y**2, stationary=True)
    close(model.predict(NEW).latent.mean, nsgp.fit(X, Z[0], known_noise=0.04, stationary=True).predict(NEW).mean, 1e-4)


def test_a_check_suggests_it_for_skewed_values_alone():
    with pytest.warns(nsgp.SelfCheckWarning) as caught:
        nsgp.fit(X, Z[0].exp(), stationary=True)
    assert any("transform check failed" in str(warning.message) for warning in caught)
    checks = {check.name: check.passed for check in nsgp.fit(X, 5 + Z[0], stationary=True).checks()}
    assert checks["transform"]


def test_values_that_it_cannot_take_are_named():
    y = Z.exp()
    y[2, 17] = -3
    with pytest.raises(ValueError, match="1 of y are zero or negative, first -3 in row 17 of realization 2"):
        nsgp.fit(X, y, transform="box_cox")
    with pytest.raises(ValueError, match="first 0 in row 0"):
        nsgp.fit(X, Z[0].exp(), transform="log", stationary=True).log_likelihood(X, np.zeros(len(X)))
