"""Samples of curves: their mean, their modes and their covariates, against known truths and dense algebra."""

import dataclasses
import functools
import math

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.data.observations import Observations
from gpytorch_nsgp.estimation.factors import Factors, Projection
from gpytorch_nsgp.fitting.sharing import with_mean_chosen
from gpytorch_nsgp.solvers.exact import ExactSolver
from gpytorch_nsgp.solvers.vecchia import VecchiaSolver
from gpytorch_nsgp.terms.modes import Modes
from tests.helpers import close, constant_kernel, noisy_draws, points

GRID = torch.linspace(0, 1, 101, dtype=torch.float64)


def mean_at(t):
    return 5 + 3 * t + torch.sin(6 * t)


def modes_at(t):
    return math.sqrt(2) * torch.stack([torch.cos(math.pi * t), torch.cos(2 * math.pi * t)])


def visits(count, each=5, seed=0):
    """Times, values, subjects, and the subjects' scores."""
    generator = torch.Generator().manual_seed(seed)
    t, subjects = torch.rand(count * each, generator=generator).double(), torch.arange(count).repeat_interleave(each)
    scores = torch.randn(count, 2, generator=generator).double() * torch.tensor([2.0, 1.0])
    noise = 0.5 * torch.randn(len(t), generator=generator)
    return t, mean_at(t) + (scores[subjects] * modes_at(t).T).sum(1) + noise, subjects, scores


@functools.cache
def sparse():
    return nsgp.fit(*visits(250)[:3])


def test_few_visits_give_the_mean_and_modes_that_change_sign():
    found, scores = sparse().fpca(2, GRID), visits(250)[3]
    products = torch.trapezoid(found.surfaces * modes_at(GRID), GRID)
    assert sparse().converged and all(check.passed for check in sparse().checks())
    assert (products.abs() > 0.98).all() and found.cfve[-1] > 0.95
    assert ((found.eigenvalues / scores.var(0)).log().abs() < 0.15).all()
    assert ((found.mean - mean_at(GRID)).abs() < 3 * found.mean_errors).all() and found.mean_errors.max() < 0.35
    held = (found.scores * products.sign() - (scores - scores.mean(0))).abs() < 1.96 * found.score_errors
    assert 0.9 < held.double().mean() < 0.99


def test_the_components_are_integrals_whatever_the_points():
    even, crowded = sparse().fpca(2, GRID), sparse().fpca(2, GRID**3)
    close(torch.trapezoid(even.surfaces[:, None] * even.surfaces, GRID), torch.eye(2), 2e-3)
    close(crowded.eigenvalues, even.eigenvalues)
    close(crowded.scores, even.scores)
    close(sparse().fpca(2).points[[0, -1], 0], torch.stack(list(sparse().data.x.aminmax())))


def test_scores_are_the_integrals_of_the_predicted_curves():
    found, subject = sparse().fpca(2, GRID), torch.full((101,), 7)
    weighted = found.surfaces * torch.trapezoid(torch.eye(101).double(), GRID)
    curve = sparse().predict(GRID, groups=subject, average=False)
    close(found.scores[7], weighted @ (curve.mean - found.mean), 2e-3)
    draws = sparse().sample(GRID, 4000, groups=subject, average=False, seed=0)
    close((draws @ weighted.T).std(0) / found.score_errors[7], torch.ones(2), 0.05)


def test_new_subjects_get_trajectories_and_scores_on_the_same_components(tmp_path):
    t, y, subjects, scores = visits(150, 3, seed=1)
    sparse().condition_on(t[:3], y[:3]).save(tmp_path / "one.nsgp")
    later, found = sparse().condition_on(t, y, subjects), sparse().fpca(2)
    theirs, alone = later.fpca(2), nsgp.load(tmp_path / "one.nsgp").fpca(2)
    close(alone.surfaces, found.surfaces)
    close(alone.scores[0], theirs.scores[0])
    assert (torch.cosine_similarity(theirs.scores, scores, 0).abs() > 0.8).all()
    truth = mean_at(GRID[::10]) + scores @ modes_at(GRID[::10])
    assert 0.9 < nsgp.score(later.predict(GRID[::10]), truth).coverage < 0.99


def test_a_mode_does_not_pass_for_a_mean_and_a_slight_mean_is_found():
    x, options = points(60), sparse().options
    options = dataclasses.replace(options, mean="auto", num_dims=2, vary_along=[0, 1])
    pattern, kernel, chosen = (x[:, 0] - x[:, 1]).sign(), constant_kernel([[9.0, 0], [0, 9.0]]), []
    for seed in range(20):
        y = noisy_draws(kernel, x, 20, seed=seed) + 2 * torch.randn(20, 1) * pattern
        chosen.append(
            [with_mean_chosen(Observations(x, y + size * torch.randn(60)), options).mean for size in (0, 0.4)]
        )
    without, with_one = (column.count("field") for column in zip(*chosen, strict=True))
    assert without <= 1 and with_one >= 18


def test_beyond_the_visits_curves_grow_uncertain():
    spreads = sparse().predict([0.5, 1.3, 4.0], groups=[0, 0, 0]).stddev
    assert spreads[0] < spreads[1] < spreads[2] and spreads[2] > 2


def test_scores_about_a_wrong_mean_are_not_silent():
    t, y, subjects, _ = visits(60)
    with pytest.warns(nsgp.DataWarning, match="not centred"):
        nsgp.fit(t, y + 20 * t, subjects, mean="constant", stationary=True).fpca(2)
    with pytest.warns(nsgp.DataWarning, match="not centred"):
        nsgp.eigensurfaces(sparse().covariance, GRID, 2).scores(
            20 * GRID + torch.randn(60, 2).double() @ modes_at(GRID)
        )


@pytest.mark.parametrize("is_scheduled", [False, True])
def test_a_subjects_effect_has_the_error_of_generalised_least_squares(is_scheduled):
    subjects = torch.arange(60).repeat_interleave(5)
    t, arm = (torch.arange(300) % 5).double() / 4 if is_scheduled else points(300, 1)[:, 0], subjects % 2
    y = mean_at(t) + 2 * torch.randn(60)[subjects] + arm + 0.5 * torch.randn(300)
    fitted = nsgp.fit(t, y, subjects, mean_covariates={"arm": arm}, mean="field")
    estimate, error = fitted.coefficients["arm"]
    with torch.no_grad():
        curve, x = fitted.model.terms["MeanCurve_0"], t[:, None]
        matrix = fitted.covariance(x).to_dense() * (subjects[:, None] == subjects) + fitted.noise_variance(x).diag()
        matrix += curve.variance * curve.knots.correlation(x, x)
    design = torch.stack([torch.ones(300), arm], 1).double()
    covariance = (design.T @ torch.linalg.solve(matrix, design)).inverse()
    close(error, covariance[1, 1].sqrt(), 0.02)
    close(estimate, (covariance @ design.T @ torch.linalg.solve(matrix, y))[1], 0.02)
    assert 0.4 < error < 0.7  # The subjects' levels alone give 0.52.


def test_many_complete_curves_give_the_sample_covariance_and_few_the_kernel():
    x = GRID[::4, None]
    rough = torch.randn(3, len(x), generator=torch.Generator().manual_seed(1)).double()
    smooth = noisy_draws(constant_kernel([[9.0]]), x, 600)
    y = smooth + torch.randn(600, 3).double() @ rough / 2
    with torch.no_grad():
        fitted, few = nsgp.fit(x, y), nsgp.fit(x, smooth[:10])
        whole = fitted.covariance(x).to_dense() + fitted.noise_variance(x).diag()
    assert (whole - y.T.cov()).norm() < 0.06 * whole.norm()
    assert few.num_patterns == 0


def test_the_modes_errors_reach_the_predictions():
    x = GRID[::2, None]
    y = torch.randn(216, 5).double() @ torch.randn(5, len(x)).double() + noisy_draws(constant_kernel([[9.0]]), x, 216)
    later = nsgp.fit(x, y[:16]).condition_on(x[::2], y[16:, ::2])
    assert 0.9 < nsgp.score(later.predict(x[1::2], noise=True), y[16:, 1::2]).coverage < 0.995


@pytest.mark.parametrize("dims", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_sparse_surfaces(dims):
    def mode(x):
        return math.sqrt(2) * torch.cos(math.pi * x[:, 0]) * (1 + x[:, 1]) / 1.53

    x, subjects = points(1600, dims), torch.arange(200).repeat_interleave(8)
    y = 4 * x[:, -1] + 2 * torch.randn(200)[subjects] * mode(x) + 0.3 * torch.randn(1600)
    found = nsgp.fit(x, y, subjects, num_basis=2).fpca(2)
    assert torch.cosine_similarity(found.surfaces[0], mode(found.points), 0).abs() > 0.98
    assert 2.8 < found.eigenvalues[0] < 5.2 and (found.mean - 4 * found.points[:, -1]).abs().mean() < 0.25


def test_samples_of_many_subjects_give_the_same_fit(monkeypatch):
    t, y, subjects, _ = visits(900)
    whole = nsgp.fit(t, y, subjects, stationary=True)
    monkeypatch.setattr(planner, "SAMPLE_POINTS", 500)
    monkeypatch.setattr("gpytorch_nsgp.solvers.base._PART", 1000)
    sampled = nsgp.fit(t, y, subjects, stationary=True)
    assert abs(sampled.state.log_likelihood - whole.state.log_likelihood) < 5


def test_a_matrix_with_many_patterns_of_gaps_is_fitted_as_its_rows():
    x, y = GRID[::10], mean_at(GRID[::10]) + torch.randn(300, 1) + 0.3 * torch.randn(300, 11)
    y[points(300, 11) < 0.4] = torch.nan
    subjects, places = (~y.isnan()).nonzero().T
    matrix, rows = nsgp.fit(x, y), nsgp.fit(x[places], y[subjects, places], subjects)
    close(matrix.fpca(1).scores, rows.fpca(1).scores, 1e-3)


@pytest.mark.parametrize("make", [ExactSolver, lambda data: VecchiaSolver(data, sparse().model, 30)])
@torch.no_grad()
def test_the_factors_likelihood_is_the_normal_density(make):
    t, y, subjects, _ = visits(6)
    data, loadings = Observations.of(t[:-2], y[:-2], subjects[:-2]), points(4, 2)
    design, prior = points(28, 4, 1), sparse().model.prior_of(data)
    factors = Factors(Projection.of(make(data).whitened(prior, design.__getitem__)), loadings)
    with torch.enable_grad():
        root = design @ loadings.requires_grad_()
        matrix = (prior.matrix() + root @ root.T) * (data.groups[:, None] == data.groups) + prior.noise.diag()
        expected = torch.distributions.MultivariateNormal(prior.mean, matrix).log_prob(data.y[0])
        close(factors.gradient(), torch.autograd.grad(expected, loadings)[0], 1e-6)
    close(factors.log_likelihood - 14 * math.log(2 * math.pi), expected, 1e-6)


def test_an_unusual_curve_with_a_gap_gets_no_mode_of_its_own():
    t, generator = GRID[::2], torch.Generator().manual_seed(3)
    y = mean_at(t) + torch.randn(24, 2, generator=generator).double() @ modes_at(t)
    y = y + 0.02 * torch.randn(y.shape, generator=generator)
    y[0] += (unusual := 0.3 * torch.sin(40 * t))
    y[0, 35:] = torch.nan
    fitted = nsgp.fit(t, y)
    modes = fitted.state.model.of_kind(Modes)[0].features(t[:35, None])[:, : fitted.num_patterns]
    explained = modes @ torch.linalg.lstsq(modes, unusual[:35, None]).solution
    assert explained.norm() < 0.5 * unusual[:35].norm()
