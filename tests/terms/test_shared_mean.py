"""A mean that realizations share, against a known truth and the dense posterior."""

import functools

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from tests.helpers import constant_kernel, noisy_draws, points

X, SEEN = points(150), 110
MEAN = 20 + 3 * noisy_draws(constant_kernel([[60.0, 0], [0, 60.0]]), X, 1, noise=0.05, seed=1)[0]
TRUTH = MEAN + noisy_draws(constant_kernel([[6.0, 0], [0, 6.0]]), X, 40, noise=0.04, seed=2)
HELD = points(20, SEEN, 3) < 0.3
Y = TRUTH[:20, :SEEN].masked_fill(HELD, torch.nan)


WAYS = ["exact", "vecchia", "many sites"]


@functools.cache
def fitted(way):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "MOST_KNOTS", 50 if way == "many sites" else planner.MOST_KNOTS)
        patch.setattr(planner, "whitens_exactly", lambda _: way != "vecchia")
        return nsgp.fit(X[:SEEN], Y, method=way.replace("many sites", "exact"), stationary=True)


@pytest.mark.parametrize("method", WAYS)
def test_the_covariance_is_that_of_the_anomalies(method):
    model = fitted(method)
    fields = nsgp.describe_fields(model.kernel, X[:1])
    assert model.converged
    assert 0.03 < model.noise < 0.05
    assert 0.7 < fields.variance < 1.4
    assert ((fields.length_scales * 6**0.5).log().abs() < 0.35).all()


@torch.no_grad()
@pytest.mark.parametrize(("way", "tolerance"), [("exact", 0.01), ("many sites", 0.1)])
def test_predictions_match_the_joint_posterior(way, tolerance):
    model = fitted(way)
    if way == "exact":
        curve = model.model.terms["MeanCurve_0"]
        common = curve.variance * curve.knots.correlation(X, X) + model.model.mean_module.prior.spread**2
    else:
        shared = model.model.terms["SharedMean_0"].posterior.model
        common = shared.covariance(X).to_dense() + shared.noise_model.variance(X).diag() + 1e4
    own = model.covariance(X).to_dense() + model.noise_variance(X).diag()
    joint = torch.kron(torch.ones(20, 20).double(), common) + torch.kron(torch.eye(20).double(), own)
    seen = torch.nn.functional.pad(~HELD, (0, len(X) - SEEN)).flatten()
    weights = torch.linalg.solve(joint[seen][:, seen], joint[seen][:, ~seen])
    mean = (TRUTH[:20].flatten()[seen] - 20) @ weights + 20
    variance = joint.diagonal()[~seen] - (weights * joint[seen][:, ~seen]).sum(0)
    prediction = model.predict(X, noise=True)
    assert ((prediction.mean.flatten()[~seen] - mean).square() / variance).mean().sqrt() < tolerance
    assert (prediction.variance.flatten()[~seen] / variance).log().abs().mean() < tolerance


@pytest.mark.parametrize("method", WAYS)
def test_intervals_hold_in_gaps_at_new_sites_and_for_new_realizations(method):
    model = fitted(method)
    gaps = nsgp.score(model.predict(X[:SEEN], noise=True), TRUTH[:20, :SEEN].where(HELD, torch.nan))
    sites = model.predict(X[SEEN:], noise=True)
    later = model.condition_on(X[:60], TRUTH[20:, :60]).predict(X[60:SEEN], noise=True)
    for scores in gaps, nsgp.score(sites, TRUTH[:20, SEEN:]), nsgp.score(later, TRUTH[20:, 60:SEEN]):
        assert 0.89 < scores.coverage < 0.995
    assert gaps.rmse < 0.33
    draws = model.sample(X[SEEN:], 400, noise=True)
    assert abs((draws.var(0) / sites.variance).mean() - 1) < 0.06


@pytest.mark.parametrize("way", ["exact", "many sites"])
@torch.no_grad()
def test_the_gpytorch_model_has_the_mean(way):
    model = fitted(way)
    assert (model.model.forward(X[:SEEN]).mean[0] - MEAN[:SEEN]).square().mean().sqrt() < 0.4


def test_it_is_shared_where_it_pays():
    plain = nsgp.fit(X[:SEEN], Y, mean="constant", stationary=True, num_scales=1)
    later = X[:SEEN], TRUTH[20:, :SEEN]
    assert fitted("exact").log_likelihood(*later) > plain.log_likelihood(*later) + 20 * SEEN
    anomalies = nsgp.fit(X[:SEEN], Y - MEAN[:SEEN], stationary=True)
    assert anomalies.options.mean == "constant" and all(check.passed for check in anomalies.checks())
