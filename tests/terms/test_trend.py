"""What governs predictions far from the data comes from evidence at that distance."""

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.terms.cells import fit_to_cells
from gpytorch_nsgp.terms.trend import Trend
from tests.helpers import close, constant_kernel, noisy_draws, points

ROUGH = nsgp.Matern(0.5)


def with_short_loners(x, seed):
    """A field about zero, whose isolated points are lower, as trees at the edge of a wood are."""
    y = nsgp.sample_prior(constant_kernel([[400.0, 0], [0, 400.0]], ROUGH), x, seed=seed)[0]
    spacing = torch.cdist(x, x).topk(4, largest=False).values[:, -1].log()
    return y - 1.0 * (spacing - spacing.mean()) / spacing.std() + 0.1 * torch.randn(len(x))


def lines(seed):
    x = points(3200, seed=seed)
    x[:, 1] = (x[:, 1] * 5).floor() / 4 + 0.004 * torch.randn(len(x))
    return x, with_short_loners(x, seed)


def clusters(seed):
    x = points(40, seed=seed).repeat(80, 1) + 0.008 * torch.randn(3200, 2)
    return x, with_short_loners(x, seed)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"stationary": True, "num_scales": 1}], ids=["default", "kriging"])
@pytest.mark.parametrize("survey", [lines, clusters])
def test_the_mean_does_not_run_away(survey, options):
    x, y = survey(1)
    far = nsgp.fit(x, y, **options).predict([[9.0, 9.0]])
    assert abs(far.mean.item()) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("survey", [lines, clusters])
def test_the_likelihood_alone_would_let_it(survey, monkeypatch):
    monkeypatch.setattr(Trend, "update", lambda *_: False)
    assert nsgp.fit(*survey(1), stationary=True, num_scales=1).predict([[9.0, 9.0]]).mean < -0.8


@pytest.mark.parametrize("is_misfit", [True, False])
def test_near_neighbours_that_pull_at_the_mean_do_not_inform_the_gaps(is_misfit):
    x, y = lines(1)
    y = y if is_misfit else noisy_draws(constant_kernel([[4.0, 0], [0, 4.0]]), x, 1, 0.3)[0]
    fitted, new = nsgp.fit(x, y, stationary=True, num_scales=1), points(50)
    with nsgp.settings.max_inducing_points(0):
        local = fitted.predict(new, method="vecchia").mean
    assert fitted.state.diagnostics.distrusts_long_range == is_misfit
    assert fitted.predict(new, method="vecchia").mean.equal(local) == is_misfit


def test_sampling_where_values_are_high_does_not_raise_the_mean():
    x = points(40_000)
    y = nsgp.sample_prior(constant_kernel([[900.0, 0], [0, 900.0]], ROUGH), x, seed=0)[0]
    hot = y[:400].topk(12).indices
    is_kept = (torch.cdist(x, x[hot]).amin(1) < 0.04) | (torch.arange(len(x)) < 1000)
    is_kept &= (torch.arange(len(x)) < 1000) | (y > 0)
    fitted = nsgp.fit(x[is_kept], y[is_kept], stationary=True, num_scales=1, method="vecchia")
    assert y[is_kept].mean() - y.mean() > 0.5 and abs(fitted.predict([[9.0, 9.0]]).mean - y.mean()) < 0.25


def test_cells_of_single_points_give_generalised_least_squares(monkeypatch):
    x, covariate = points(60), points(60, 1, 1)
    y = 3 + 2 * x[:, 0] - covariate[:, 0] + noisy_draws(constant_kernel([[50.0, 0], [0, 50.0]]), x, 1)[0]
    fitted = nsgp.fit(x, y, mean="linear", mean_covariates=covariate, stationary=True, num_scales=1)
    model, mean = fitted.state.model, fitted.state.model.mean_module
    with torch.no_grad():
        center, by_covariates, covariance = fit_to_cells(fitted.data, model)
        matrix = fitted.covariance(x).to_dense() + model.prior_of(fitted.data).noise.diag()
        design = mean.design(x, fitted.data.covariates)
    trend, prior = design[:, :3], torch.eye(3).double() / mean.prior.spread**2
    close(covariance, (trend.T @ torch.linalg.solve(matrix, trend) + prior).inverse(), 1e-6)
    for slope in 0.0, 2.0:
        pull = trend.T @ torch.linalg.solve(matrix, y - slope * design[:, 3]) + prior[0] * mean.prior.mean
        close(center - slope * by_covariates[:, 0], covariance @ pull, 1e-6)


def test_a_held_trend_leaves_covariates_to_the_likelihood(monkeypatch):
    monkeypatch.setattr("gpytorch_nsgp.terms.trend._MOST_MOVE", 0.0)
    x, covariate = points(900), points(900, 1, 1)
    y = 5 + 2 * covariate[:, 0] + noisy_draws(constant_kernel([[200.0, 0], [0, 200.0]]), x, 1)[0]
    options = {"mean_covariates": covariate, "stationary": True, "num_scales": 1}
    held = nsgp.fit(x, y, **options)
    monkeypatch.setattr(Trend, "update", lambda *_: False)
    free = nsgp.fit(x, y, **options)
    spreads = [own.state.draws.mean_root.norm(dim=1) for own in (held, free)]
    close(spreads[0] / spreads[1], 1.0, 0.1)
    assert ((held.model.mean_module.coefficients - free.model.mean_module.coefficients).abs() < spreads[1]).all()
