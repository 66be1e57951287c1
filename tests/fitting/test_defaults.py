"""Data on which the defaults could go wrong without a word."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.kernels.points import log_crowding
from gpytorch_nsgp.likelihoods.ceilings import lowering
from gpytorch_nsgp.terms.cells import fit_to_cells
from tests.helpers import adaptive_model, close, constant_kernel, example, noisy_draws, points, trending_kernel

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")


@pytest.mark.parametrize("seed", [1, 2, 107])
def test_a_treatments_effect_is_the_difference_between_its_arms(seed):
    rng, ids = np.random.default_rng(seed), np.arange(120).repeat(5)
    table = pd.DataFrame({"id": ids, "t": rng.uniform(0, 10, 600), "arm": ids % 2})
    table["y"] = 10 + table.arm + 2 * rng.normal(size=120)[ids] + 0.5 * rng.normal(size=600)
    fitted = nsgp.fit(table, value="y", coords=["t"], realization="id", mean_covariates=["arm"])
    estimate, error = fitted.coefficients["arm"]
    assert abs(estimate - table.groupby("arm").y.mean().diff()[1]) < 0.15 and 0.28 < error < 0.46


@torch.no_grad()
def test_the_trends_error_counts_each_realization_at_points_of_its_own():
    x, groups, kernel = points(1800, 1), torch.arange(6).repeat(300), constant_kernel([[4.0]])
    y = torch.empty(1800).double()
    for k in range(6):
        y[groups == k] = noisy_draws(kernel, x[groups == k], 1, seed=k)[0]
    fitted = nsgp.fit(x, y, groups, stationary=True, num_scales=1)
    matrix = fitted.covariance(x).to_dense() * (groups[:, None] == groups) + fitted.noise * torch.eye(1800)
    found = fit_to_cells(fitted.data, fitted.model).covariance
    close(found[0, 0] * matrix.inverse().sum(), 1.0, 0.1)


def plots(corners):
    return lambda u: torch.tensor(corners)[torch.arange(len(u)) % len(corners)] + 50 * u


LAYOUTS = {
    "three plots": plots([[400e3, 5300e3], [600e3, 5450e3], [480e3, 5600e3]]),
    "plots along a line": plots([[400e3, 5300e3], [600e3, 5300e3], [480e3, 5300e3]]),
    "a row at zero": lambda u: plots([[400e3, 5300e3]])(u).index_fill(0, torch.tensor([len(u) - 1]), 0.0),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_scale_is_found_within_clusters(layout):
    def truth(u):
        return torch.sin(6 * u[:, 0]) + torch.cos(4 * u[:, 1])

    u, new = points(180), points(200, 2, 1)
    fitted = nsgp.fit(LAYOUTS[layout](u), truth(u) + 0.1 * torch.randn(180))
    scores = nsgp.score(fitted.predict(plots([[400e3, 5300e3]])(new)), truth(new))
    assert scores.rmse < 0.12 and scores.coverage > 0.85
    model = adaptive_model(fitted.data.x, fitted.data.y[0])
    nsgp.fit_mll(nsgp.ExactLogLikelihood(model.likelihood, model))
    assert (model(plots([[400e3, 5300e3]])(new)).mean - truth(new)).square().mean() < 0.12**2


def test_inducing_points_stay_in_their_clusters():
    u = points(180)
    x, y = LAYOUTS["three plots"](u), torch.sin(6 * u[:, 0])
    fitted = nsgp.fit(x, y + 0.1 * torch.randn(180), method="variational", num_inducing=60, stationary=True)
    assert (fitted.predict(x).mean - y).square().mean() < 0.1**2


def test_crowding_is_the_log_of_the_clusters_share_of_each_side():
    x = points(4000)
    depths = torch.linspace(0, 1, 200).double().repeat_interleave(20)[:, None]
    boreholes = torch.cat([x[:20].repeat(200, 1) + 0.001 * depths * x[20:40].repeat(200, 1), depths], 1)
    assert not log_crowding(x).any() and log_crowding(boreholes).max() < 2
    corners = nsgp.grid_points([torch.tensor([0.0, 1000.0]).double()] * 2).repeat(1000, 1)
    close(log_crowding(corners + x), np.log(500 * 12**0.5 / 2), 0.03)


@pytest.mark.parametrize(("mean", "deviation", "ceiling"), [(0.0, 3.0, 4.0), (2.0, 0.5, 1.0), (-6.0, 6.0, 7.0)])
def test_a_lowered_rate_has_the_mean_of_one_under_its_ceiling(mean, deviation, ceiling):
    top, law = max(ceiling, mean + np.log(2)), scipy.stats.norm(mean, deviation)
    expected = scipy.integrate.quad(lambda z: np.exp(z) * law.pdf(z), -60, top)[0] + np.exp(top) * law.sf(top)
    shift = lowering(*torch.tensor([mean, deviation**2]).double(), ceiling)
    close((mean + shift + deviation**2 / 2).exp(), expected, 1e-7)


@pytest.mark.parametrize("flocks", [[1000], [40, 250, 7, 130, 90, 280, 15, 60]])
def test_expected_counts_average_to_the_counts(flocks, tmp_path):
    x, new, counts = points(150), points(400, 2, 1), torch.zeros(150)
    counts[: len(flocks)] = torch.tensor(flocks)
    fitted = nsgp.fit(x, counts, likelihood="poisson")
    expected = fitted.predict(new, noise=True).mean
    assert 0.6 < expected.mean() / counts.mean() < 1.5
    fitted.save(tmp_path / "model")
    close(nsgp.load(tmp_path / "model").predict(new, noise=True).mean, expected)


def test_draws_of_counts_have_the_expected_count():
    x = points(150)
    fitted = nsgp.fit(x, torch.poisson((1 + torch.sin(5 * x[:, 0]) + torch.randn(150)).exp()), likelihood="poisson")
    fitted.posterior.rate_ceiling = 0.0
    draws = fitted.sample(x[:4] + 0.05, 100_000, True, average=False)
    close(draws.mean(0) / fitted.predict(x[:4] + 0.05, True, average=False).mean, 1.0, 0.03)


def test_draws_follow_pytorchs_generator_unless_they_have_a_seed():
    x, _, fitted = example()
    table = pd.DataFrame({"t": x[:, 0], "v": x[:, 1]})
    labelled = nsgp.fit(table, value="v", coords=["t"], stationary=True)
    for draw in (
        lambda **seed: fitted.sample(x[:3], **seed),
        lambda **seed: nsgp.sample_prior(fitted.kernel, x[:3], **seed),
        lambda **seed: labelled.sample(table[:3], **seed),
    ):
        torch.manual_seed(1)
        first, second = draw(), draw()
        torch.manual_seed(1)
        assert np.array_equal(draw(), first) and not np.array_equal(first, second)
        assert np.array_equal(draw(seed=4), draw(seed=4))


@torch.no_grad()
def test_the_likelihood_and_the_checks_are_those_of_the_model_with_its_patterns():
    x = points(80)
    y = noisy_draws(trending_kernel(), x, 20) + 2 * torch.randn(20, 1) * (x[:, 0] - x[:, 1]).sign()
    fitted = nsgp.fit(x, y, stationary=True, num_scales=1, num_patterns=2)
    modes, mean = fitted.model.terms["Modes_0"].features(x)[:, :2], fitted.model.mean_module(x)
    matrix = fitted.kernel(x).to_dense() + modes @ modes.T + fitted.noise_variance(x).diag()
    close(fitted.state.log_likelihood, torch.distributions.MultivariateNormal(mean, matrix).log_prob(y).sum(), 1e-6)
    precision = matrix.inverse()
    held_out = torch.distributions.Normal((y - mean) @ precision / precision.diag(), precision.diag().rsqrt())
    close(fitted.state.diagnostics.leave_one_out.log_score, -held_out.log_prob(0 * y).mean(), 1e-6)


@pytest.mark.slow
def test_the_likelihood_of_large_data_takes_the_neighbours_of_their_fit(monkeypatch):
    """The second scale is far shorter along y than the leading one."""
    monkeypatch.setattr(planner, "LARGE_POINTS", 4000)
    x, matrices = points(6000), ([[3e4, 0], [0, 3.0]], [[10.0, 0], [0, 1e4]])
    y = sum(noisy_draws(constant_kernel(own), x, 1, 1e-4, seed)[0] for seed, own in enumerate(matrices))
    fitted = nsgp.fit(x, y, stationary=True, num_scales=2, num_neighbors=10)
    close(fitted.log_likelihood(x, y, average=False) / 6000, fitted.state.log_likelihood / 6000, 0.01)
