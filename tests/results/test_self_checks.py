import dataclasses
import math

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.checks.gaps import _gap_radii, _points_in_hull, gap_scores
from gpytorch_nsgp.data.observations import Observations
from gpytorch_nsgp.solvers.leave_one_out import hold_out, leave_one_out
from gpytorch_nsgp.solvers.vecchia import make_solver
from tests.helpers import close, constant_kernel, example, noisy_draws, points


def failures(fitted):
    return {check.name: check.message for check in fitted.checks() if not check.passed}


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_leave_one_out_equals_leaving_each_value_out(method):
    x, y, fitted = example()
    x, y = x[:20], y[:2, :20].clone()
    y[0, 3] = torch.nan
    given, means, variances = fitted.condition_on(x, y), [], []
    for k in range(20):
        rest = torch.arange(20) != k
        prediction = fitted.condition_on(x[rest], y[:, rest]).predict(x[k : k + 1], noise=True, average=False)
        means.append(prediction.mean), variances.append(prediction.variance)
    held_out = nsgp.Prediction(torch.cat(means, 1), torch.cat(variances, 1))
    expected = nsgp.score(held_out, y)
    prior = given.model.prior_at(x)
    result = leave_one_out(hold_out(make_solver(method, given.data, fitted.kernel, 19), prior, given.model.process), 20)
    close([result.log_score, result.coverage], [expected.log_score, expected.coverage], 1e-7)
    close(result.central_coverage, nsgp.score(held_out, y, 0.5).coverage, 1e-7)


def test_a_sound_fit_passes_and_says_so():
    fitted = example()[2]
    names = ["coverage", "score", "variance", "fields", "regions", "outliers", "heap"]
    assert [check.name for check in fitted.checks()] == names
    assert not failures(fitted) and str(fitted).count("passed") == 7


def test_a_large_variance_passes_where_it_does_no_harm():
    x = points(80)
    fitted = nsgp.fit(x, x[:, 0] + x[:, 1] ** 2 + 1e-3 * torch.randn(80), stationary=True)
    assert fitted.kernel.variance(x).mean() > 2 * fitted.data.y.var() and "variance" not in failures(fitted)


def two_strips(n=600):
    x = points(n)
    x[:, 0] = 0.2 * x[:, 0] + 0.8 * (torch.arange(n) % 2)
    return x


def rechecked(fitted, variance=1.0, length=1.0, mean=0.0):
    """With its variance and length scales multiplied, and its mean moved."""
    model = fitted.state.model
    model.covar_module.log_variance.coefficients.data += math.log(variance)
    model.covar_module.anisotropy.coefficients.data[:2] -= math.log(length)
    model.mean_module.coefficients.data += mean
    found = fitted.state.diagnostics._replace(**gap_scores(fitted.data, model))
    fitted.state = dataclasses.replace(fitted.state, diagnostics=found)
    return failures(fitted)


@pytest.fixture
def between_strips():
    x, rough = two_strips(), nsgp.Matern(0.5)
    y = noisy_draws(constant_kernel([[400.0, 0], [0, 400.0]], rough), x, 1)[0]
    return nsgp.fit(x, y, stationary=True, correlation=rough)


def test_a_sound_fit_of_strips_passes(between_strips):
    assert not rechecked(between_strips)


def test_a_mean_that_is_wrong_only_between_the_strips_fails_the_regions_check(between_strips):
    assert "regions" in rechecked(between_strips, mean=-3.0)


def test_a_variance_that_is_wrong_only_between_the_strips_fails(between_strips):
    # The exponential's variogram at short range stays as it was.
    assert "times as wide" in rechecked(between_strips, variance=100.0, length=100.0)["variance"]


def test_a_wrong_mean_that_wide_intervals_excuse_loses_to_a_moving_average(between_strips):
    assert "predictions are poor" in rechecked(between_strips, variance=9.0, mean=-3.0)["regions"]


def test_the_excess_over_a_moving_average_is_that_of_white_noise_about_a_wrong_mean():
    x, y = points(3000), torch.randn(3000)
    model = nsgp.fit(x, y, stationary=True, num_scales=1, method="vecchia").model
    model.covar_module.log_variance.coefficients.data.fill_(-20.0)
    model.mean_module.coefficients.data.fill_(2.0)
    excess = gap_scores(Observations.of(x, y), model)["region_excess"]
    assert abs(excess.value - (5 / (1 + 1 / 64) - 1)) < 3 * excess.error < 1.2


def test_gaps_are_as_wide_as_those_in_the_hull():
    generator = torch.Generator().manual_seed(0)
    between, even = (_gap_radii(x, _points_in_hull(x, False, generator)) for x in (two_strips(), points(600)))
    assert between.min() > 0.1 and 0.28 < between.max() < 0.33 and even.max() < 0.07
    across_the_seam = (points(600) * 20 - 10) % 360
    assert _points_in_hull(across_the_seam, True, generator)[:, 0].deg2rad().cos().min() > 0.98


def test_outliers_fail_the_coverage_check():
    x, y = torch.linspace(0, 1, 300), torch.randn(300)
    y[::100] = 40  # Too few for the 95% intervals to show.
    with pytest.warns(nsgp.SelfCheckWarning, match="too wide"):
        nsgp.fit(x, y, stationary=True, method="vecchia", num_neighbors=10)


def test_a_worse_score_than_the_stationary_models_fails():
    x = points(150)
    fitted = nsgp.fit(x, torch.randn(150), num_basis=2)
    assert "score" not in failures(fitted)
    found = fitted.state.diagnostics
    worse = found.leave_one_out._replace(log_score=found.stationary_score + 0.1)
    fitted.state = dataclasses.replace(fitted.state, diagnostics=found._replace(leave_one_out=worse))
    assert "stationary=True" in failures(fitted)["score"]


def test_values_that_are_constant_along_a_diagonal_stop_short_of_a_line():
    x = nsgp.grid_points([torch.linspace(0, 1, 10)] * 2)
    y = torch.sin(9 * x.sum(1) + 6 * points(30, 1)) + 0.01 * torch.randn(30, 100)
    fitted = nsgp.fit(x, y, stationary=True, num_scales=1)
    assert fitted.converged and "fields" not in failures(fitted)
    assert nsgp.describe_fields(fitted.kernel, x[:1]).nonseparability[0, 0, 1] > 0.99
    fitted.kernel.anisotropy.coefficients.data[2] *= 2
    assert "collapsed to a line" in failures(fitted)["fields"]
