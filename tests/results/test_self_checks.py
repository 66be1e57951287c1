import dataclasses

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.inference.leave_one_out import leave_one_out
from gpytorch_nsgp.inference.solvers import make_solver
from tests.helpers import close, example, points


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
    expected = nsgp.score(nsgp.Prediction(torch.cat(means, 1), torch.cat(variances, 1)), y)
    prior = given.model.prior_at(x)
    result = leave_one_out(make_solver(method, given.data, fitted.kernel, 19), prior, given.model.process)
    close([result.log_score, result.coverage], [expected.log_score, expected.coverage], 1e-7)


def test_a_sound_fit_passes_and_says_so():
    fitted = example()[2]
    assert [check.name for check in fitted.checks()] == ["coverage", "score", "variance", "fields", "regions", "means"]
    assert not failures(fitted) and str(fitted).count("passed") == 6


def test_a_trend_fails_the_variance_check():
    x = points(80)
    with pytest.warns(nsgp.SelfCheckWarning, match='variance check failed.*mean="linear"'):
        fitted = nsgp.fit(x, x[:, 0] + x[:, 1] ** 2 + 1e-3 * torch.randn(80), stationary=True)
    assert fitted.kernel.variance(x).mean() > 2 * fitted.data.y.var() and "FAILED" in str(fitted)


def test_outliers_fail_the_coverage_check():
    x, y = torch.linspace(0, 1, 1000), torch.randn(1000)
    y[::250] = 50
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


def test_values_that_are_constant_along_a_diagonal_fail_the_fields_check():
    x = nsgp.grid_points([torch.linspace(0, 1, 10)] * 2)
    y = torch.sin(9 * x.sum(1) + 6 * points(30, 1)) + 0.01 * torch.randn(30, 100)
    with pytest.warns(nsgp.SelfCheckWarning, match="collapsed to a line"):
        nsgp.fit(x, y, stationary=True)
