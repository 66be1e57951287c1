"""Covariates of the mean and known noise, against generalised least squares."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import close, constant_kernel, noisy_draws, points

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")

X, NEW = points(150), points(7, 2, 3)
HEIGHT, NEW_HEIGHT = 1000 * points(150, 1, 1), 1000 * points(7, 1, 2)
KNOWN = points(150, 1, 4)[:, 0].square().where(torch.arange(150) % 5 > 0, 0.0)
PROCESS = noisy_draws(constant_kernel([[30.0, 0], [0, 30.0]]), X, 4)
Y = 9 - 0.0065 * HEIGHT[:, 0] + PROCESS + KNOWN.sqrt() * torch.tensor(np.random.default_rng(0).normal(size=(4, 150)))


@functools.cache
def fitted(method):
    columns = {"mean_covariates": HEIGHT, "known_noise": KNOWN}
    return nsgp.fit(X, Y[0], stationary=True, method=method, num_neighbors=150, **columns)


@torch.no_grad()
def covariance(model, known=KNOWN):
    return model.covariance(X).to_dense() + (model.noise_variance(X) + known).diag()


def design(height):
    return torch.cat([torch.ones_like(height), height], 1)


def mean_of(model, height):
    return design(height) @ height.new_tensor([own.estimate for own in model.coefficients.values()])


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_coefficients_are_generalised_least_squares(method):
    model, regressors = fitted(method), design(HEIGHT)
    spread = (regressors.T @ torch.linalg.solve(covariance(model), regressors)).inverse()
    expected = spread @ regressors.T @ torch.linalg.solve(covariance(model), Y[0])
    estimates, errors = torch.tensor(list(model.coefficients.values()), dtype=torch.float64).T
    assert ((estimates - expected).abs() < 0.1 * errors).all()
    close(errors / spread.diagonal().sqrt(), 1, 0.01)
    assert abs(estimates[1] + 0.0065) < 3 * errors[1]
    assert f"{estimates[1]:.4g}" in model.summary()


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_predictions_samples_and_densities(method):
    model = fitted(method)
    with torch.no_grad():
        cross, prior = model.covariance(X, NEW).to_dense(), model.covariance(NEW).to_dense()
    weights = torch.linalg.solve(covariance(model), cross)
    columns = {"mean_covariates": NEW_HEIGHT, "known_noise": torch.linspace(0, 1, 7), "noise": True, "average": False}
    prediction = model.predict(NEW, **columns)
    close(prediction.mean, mean_of(model, NEW_HEIGHT) + (Y[0] - mean_of(model, HEIGHT)) @ weights, 1e-6)
    close(prediction.variance, (prior - cross.T @ weights).diagonal() + model.noise + columns["known_noise"], 1e-6)
    draws = model.sample(NEW, 4000, **columns)
    close((draws.mean(0) - prediction.mean) / prediction.stddev, 0, 0.06)
    close(draws.var(0) / prediction.variance, 1, 0.06)

    known = KNOWN * torch.tensor([[1.0], [2.0]])  # Each realization has its own.
    density = model.log_likelihood(X, Y[1:3], mean_covariates=HEIGHT, known_noise=known, average=False)
    laws = [scipy.stats.multivariate_normal(mean_of(model, HEIGHT), covariance(model, own)) for own in known]
    close(density, laws[0].logpdf(Y[1]) + laws[1].logpdf(Y[2]), 1e-7)
    other = model.condition_on(X, Y[3], mean_covariates=HEIGHT, known_noise=KNOWN).predict(NEW, **columns)
    close(other.mean, mean_of(model, NEW_HEIGHT) + (Y[3] - mean_of(model, HEIGHT)) @ weights, 1e-6)


def test_known_noise_is_not_estimated_again():
    assert nsgp.fit(X, Y, mean_covariates=HEIGHT, known_noise=KNOWN, stationary=True).noise < 0.04
    assert nsgp.fit(X, Y, mean_covariates=HEIGHT, stationary=True).noise > 0.2


def test_categories_become_indicators_and_columns_match_by_name():
    soil = np.array(["sand", "clay", "peat"])[np.arange(150) % 3]
    table, y = pd.DataFrame({"height": HEIGHT[:, 0], "soil": soil}), Y[0] + 2 * torch.tensor(soil == "peat")
    model = nsgp.fit(X, y, mean_covariates=table, stationary=True)
    assert list(model.coefficients) == ["constant", "height", "soil = peat", "soil = sand"]
    plain = np.column_stack([HEIGHT, soil == "peat", soil == "sand"])
    expected = nsgp.fit(X, y, mean_covariates=plain, stationary=True).predict(NEW, mean_covariates=plain[:7])
    close(model.predict(NEW, mean_covariates=table[["soil", "height"]][:7]).mean, expected.mean)
    for bad, message in [
        (table.assign(soil="loam"), "'soil' has the new category 'loam'"),
        (table[["soil"]], "lacks 'height'"),
        (table.assign(height=np.nan), "'height' is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(NEW, mean_covariates=bad[:7])
    with pytest.raises(ValueError, match="depends on 'height', 'soil'"):
        model.predict(NEW)


def test_cross_validation_tells_what_a_covariate_is_worth():
    candidates = {"without": {"mean": "constant"}, "with": {"mean_covariates": HEIGHT}}
    scores = nsgp.cross_validate(X, Y, candidates, num_folds=2, stationary=True, known_noise=KNOWN * (1 + Y / 100))
    assert scores["with"].rmse < 0.7 * scores["without"].rmse


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_covariates": {"m": HEIGHT[:, 0], "ft": HEIGHT[:, 0] / 0.3, "b": KNOWN}}, "'m', 'ft' are collinear"),
        ({"mean_covariates": {"east": X[:, 0]}, "mean": "linear"}, "'x0', 'east' are collinear"),
        ({"mean_covariates": HEIGHT[:9]}, "a row for each of the 150"),
        ({"mean_covariates": "height"}, "needs labelled data"),
        ({"mean_covariates": HEIGHT, "mean": "local_linear"}, "no coefficients"),
        ({"mean_covariates": HEIGHT, "method": "variational"}, "mean_covariates needs"),
        ({"known_noise": -KNOWN}, "negative for 120 values, first in row 1"),
        ({"known_noise": KNOWN[:9]}, "one variance for each"),
        ({"known_noise": KNOWN / KNOWN}, "missing or infinite"),
        ({"transform": "log", "process": "student_t"}, "no mean"),
        ({"mean": "field"}, "several realizations"),
        ({"num_patterns": 1}, "at least 2 realizations"),
        ({"num_scales": 0}, "num_scales"),
        ({"num_scales": 2, "method": "local"}, "num_scales=2 needs"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        nsgp.fit(X, Y[0], **options)
