"""The priors, the mode and the averaging, against SciPy and brute force."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
import scipy.stats
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.estimation.curvature import Curvature
from gpytorch_nsgp.estimation.evidence import ComponentScoring
from gpytorch_nsgp.estimation.joint_prior import JointPrior
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.priors.components import AMPLITUDE_MEANS
from gpytorch_nsgp.solvers.exact import ExactSolver
from tests.helpers import close, constant_kernel, example, noisy_draws, points, rough_corner

pytestmark = pytest.mark.filterwarnings("error::gpytorch_nsgp.ConvergenceWarning")
NEW = points(40, 2, 7)


class StationaryPosterior:
    """The manual's model for a diagonal A and ν = 3/2: log length scales, log variance, log noise and mean."""

    def __init__(self, x, y):
        self.x, self.y, self.new = x.numpy(), y.numpy(), NEW.numpy()

    def covariance(self, p, a, b):
        z = np.sqrt(3) * scipy.spatial.distance.cdist(a / np.exp(p[:2]), b / np.exp(p[:2]))
        return np.exp(p[2]) * (1 + z) * np.exp(-z)

    def noisy(self, p):
        return self.covariance(p, self.x, self.x) + np.exp(p[3]) * np.eye(len(self.x))

    def log_density(self, p):
        factor, spread = np.linalg.cholesky(self.noisy(p)), self.y.std()
        likelihood = -np.log(factor.diagonal()).sum() - np.square(np.linalg.solve(factor, self.y - p[4])).sum() / 2
        lengths = p[:2] - np.log(self.x.std(0, ddof=1) / 2)
        prior = lengths @ np.linalg.solve(1.5**2 + np.eye(2), lengths) + ((p[2] - 2 * np.log(spread)) / 1.5) ** 2
        prior += ((p[4] - self.y.mean()) / (10 * spread)) ** 2
        return likelihood - prior / 2 + p[3] / 2 - np.exp(p[3] / 2) / (0.5 * spread)

    def moments(self, p):
        cross = self.covariance(p, self.x, self.new)
        weights = np.linalg.solve(self.noisy(p), cross)
        return p[4] + (self.y - p[4]) @ weights, np.exp(p[2]) + np.exp(p[3]) - (cross * weights).sum(0)


def stationary_case(n):
    x = points(n)
    y = 2 + noisy_draws(constant_kernel([[20, 0], [0, 5]]), x, 1, 0.05)[0]
    return StationaryPosterior(x, y), nsgp.fit(x, y, correlation=nsgp.Matern(1.5), stationary=True, diagonal=True)


def change_draws(fitted, **changes):
    fitted.state = dataclasses.replace(fitted.state, draws=fitted.state.draws._replace(**changes))


def mode_of(fitted):
    values = fitted.kernel.field_values(NEW[:1])[0].tolist()
    return np.array([-values[0], -values[1], values[3], fitted.noise.log(), fitted.model.mean_module(NEW)[0].item()])


def test_converged_means_the_mode_that_scipy_finds():
    oracle, fitted = stationary_case(70)
    best = scipy.optimize.minimize(lambda p: -oracle.log_density(p), [-1, -1, 0, -3, 2])
    assert fitted.converged and oracle.log_density(mode_of(fitted)) == pytest.approx(-best.fun, abs=0.02)


@pytest.mark.slow
def test_averaging_comes_closer_to_markov_chain_monte_carlo():
    oracle, fitted = stationary_case(40)
    rng, p, moments = np.random.default_rng(0), mode_of(fitted), []
    density = oracle.log_density(p)
    for step in range(30_000):
        proposal = p + 0.3 * rng.normal(size=5)
        if np.log(rng.random()) < (proposed := oracle.log_density(proposal)) - density:
            p, density = proposal, proposed
        if step % 20 == 0:
            moments.append(oracle.moments(p))
    means, variances = np.array(moments).transpose(1, 0, 2)
    expected = variances.mean(0) + means.var(0)
    averaged, plug_in = (fitted.predict(NEW, True, average=average) for average in (True, False))
    errors = [np.abs(np.log(own.variance.numpy() / expected)).mean() for own in (averaged, plug_in)]
    assert errors[0] < 0.08 and errors[0] < errors[1] / 1.5
    assert np.abs((averaged.mean.numpy() - means.mean(0)) / np.sqrt(expected)).mean() < 0.08


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_the_mean_is_integrated_out_as_in_universal_kriging(method):
    x, far = points(30), 3 * NEW
    y = 4 * x[:, 0] + noisy_draws(constant_kernel([[60, 0], [0, 60]]), x, 1)[0]
    fitted = nsgp.fit(x, y, mean="linear", stationary=True, method=method)
    change_draws(fitted, offsets=fitted.state.draws.offsets[:0])
    both = torch.cat([x, far])
    design = fitted.model.mean_module.design(both)
    joint = fitted.kernel(both).to_dense() + 100 * y.var(correction=0) * design @ design.T
    weights = torch.linalg.solve(joint[:30, :30] + fitted.noise * torch.eye(30), joint[:30, 30:])
    expected = (joint[30:, 30:] - joint[30:, :30] @ weights).diagonal()
    close(fitted.predict(far, num_neighbors=70).variance, expected, 1e-5)
    assert (expected > 2 * fitted.predict(far, average=False).variance).any()


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_samples_and_densities_average_like_predictions(method):
    x = points(40)
    fitted = nsgp.fit(x, noisy_draws(constant_kernel([[20, 0], [0, 20]]), x, 1)[0], method=method)
    prediction, draws = fitted.predict(NEW, noise=True), fitted.sample(NEW, 32_000, noise=True)
    close((draws.mean(0) - prediction.mean) / prediction.stddev, 0.0, 0.03)
    close(draws.var(0) / prediction.variance, 1.0, 0.05)
    assert (prediction.variance / fitted.predict(NEW, noise=True, average=False).variance).mean() > 1.1

    # The density of one value has the moments of prior draws.
    values, quiet = torch.linspace(-8, 8, 41).double(), fitted.condition_on(x, fitted.data.y)
    change_draws(quiet, mean_root=0 * quiet.state.draws.mean_root)
    density = torch.stack([quiet.log_likelihood(NEW[:1], value[None]) for value in values]).exp()
    variance = (density * values**2).sum() / density.sum() - ((density * values).sum() / density.sum()) ** 2
    close(0.4 * density.sum(), 1.0, 0.01)
    close(quiet.sample(NEW[:1], 32_000, noise=True, prior=True).var() / variance, 1.0, 0.03)


def parts_of_example():
    fitted = example()[2]
    model = fitted.model.without_data()
    for k, pattern in enumerate(model.field_components.values()):
        pattern.amplitude, pattern.length_scale = 0.3, 1.0 + k / 10
    objective = Objective(model, ExactSolver(fitted.data))
    return objective, JointPrior(model, objective.parameters, model.held)


def test_the_priors_gradient_is_that_of_its_density():
    objective, priors = parts_of_example()
    vector = objective.parameters.get() + 0.01 * points(objective.parameters.size, 1)[:, 0]
    steps = 1e-5 * torch.eye(len(vector)).double()
    close(priors(vector)[1], [(priors(vector + e)[0] - priors(vector - e)[0]) / 2e-5 for e in steps], 1e-4)


def test_the_scales_follow_the_gradient_of_the_marginal_likelihood():
    objective, priors = parts_of_example()
    vector, information = objective.parameters.get(), objective.information()
    gradient = objective(vector)[1]
    patterns = [pattern for _, group in priors.groups for pattern in group.components]

    def log_evidence(log_scales):
        """The Gaussian integral of the quadratic likelihood times the prior."""
        total = 0.0
        for pattern, own in zip(patterns, log_scales.view(-1, 2), strict=True):
            pattern.amplitude, pattern.length_scale = own.exp().tolist()
            mean = AMPLITUDE_MEANS[pattern.name.rstrip("01, ")]
            total += scipy.stats.expon(scale=mean).logpdf(own[0].exp()) + own[0].item()
            total += scipy.stats.norm(np.log(1.5), 0.7).logpdf(own[1])
        for _, group in priors.groups:
            group.refresh()
            total += torch.linalg.eigvalsh(group.precision)[len(group.names) :].log().sum() / 2
        (value, slope), precision = priors(vector), information + priors.precision(vector)
        slope = slope + gradient
        return total + value + (slope @ torch.linalg.solve(precision, slope) - precision.logdet()) / 2

    start = ComponentScoring(priors).get().flatten()
    slope = ComponentScoring(priors).derivatives(vector, gradient, (information + priors.precision(vector)).inverse())[
        0
    ]
    steps = 1e-4 * torch.eye(len(start)).double()
    close(slope, [(log_evidence(start + e) - log_evidence(start - e)) / 2e-4 for e in steps], 1e-3)


def test_the_order_of_rows_and_columns_does_not_matter():
    x, y = rough_corner(120, 0)
    first, second = nsgp.fit(x, y).predict(NEW), nsgp.fit(x.flip(0, 1), y.flip(0)).predict(NEW.flip(1))
    close(second.mean, first.mean, 1e-3)
    close(second.stddev, first.stddev, 1e-3)


def test_stationary_data_keep_nearly_constant_fields():
    x = points(900)
    y = noisy_draws(constant_kernel([[40, 0], [0, 40]], nsgp.Matern(0.5)), x, 1)[0]
    default, kriging = nsgp.fit(x[:300], y[:300]), nsgp.fit(x[:300], y[:300], None, nsgp.Matern(0.5), stationary=True)
    ours, theirs = (nsgp.score(own.predict(x[300:], True), y[300:]).crps for own in (default, kriging))
    assert ours < 1.02 * theirs
    assert default.kernel.field_values(x).std(0).max() < 0.2


@pytest.mark.parametrize("options", [{}, {"method": "vecchia"}, {"stationary": True, "vary_noise": True}])
def test_the_noise_field_is_recovered(options):
    x = points(400, 1)
    variance = (6 * x[:, 0] - 7).exp()
    y = torch.sin(9 * x[:, 0]) + variance.sqrt() * torch.randn(400)
    fitted = nsgp.fit(x, y, **options)
    assert (fitted.noise_variance(x) / variance).log().square().mean().sqrt() < 0.35
    close(fitted.noise / fitted.noise_variance(x).log().mean().exp(), 1.0, 0.01)
    constant = nsgp.fit(x, y, **options | {"vary_noise": False})
    close(constant.noise_variance(x[:5]), constant.noise)


@pytest.mark.parametrize(("n", "method"), [(60, "exact"), (3500, "vecchia")])
def test_smooth_values_without_noise(n, method):
    x = points(n + 500)
    y = torch.sin(5 * x[:, 0]) * torch.exp(x[:, 1])
    fitted = nsgp.fit(x[:n], y[:n], num_basis=4)
    scores = nsgp.score(fitted.predict(x[n:], noise=True), y[n:])
    assert fitted.method == method and scores.coverage > 0.85 and scores.rmse < 1 / n


def test_information_that_rounding_left_indefinite_is_repaired():
    rotation = torch.linalg.qr(points(5, 5))[0]
    information = rotation * torch.tensor([-3.0, 10, 1e3, 1e6, 1e9]).double() @ rotation.T
    curvature = Curvature(information, torch.eye(5).double())
    assert (curvature.freedom().sum() < 5) and torch.linalg.eigvalsh(curvature.information)[0] > 0
    close(curvature.factor @ curvature.factor.T / 1e9, information / 1e9, 1e-7)


def test_stations_with_means_of_their_own_do_not_draw_the_variance_up():
    x = points(60)
    y = 3 * torch.randn(60) + noisy_draws(constant_kernel([[4, 0], [0, 4]]), x, 30)
    fitted, kriging = (
        nsgp.fit(x, y, mean="constant", num_patterns=0, **more) for more in ({"num_basis": 4}, {"stationary": True})
    )
    level = fitted.kernel.log_variance.coefficients.mean().exp()
    assert fitted.converged and level < 2 * max(kriging.kernel.variance(x)[0], y.var())


def test_a_region_of_zeros_does_not_run_away():
    x = points(600)
    y = (torch.sin(5 * x[:, 0] + 2 * x[:, 1]) + 0.2 * torch.randn(600)).clamp(min=0)
    default, kriging = (nsgp.fit(x[:200], y[:200], stationary=stationary) for stationary in (False, True))
    ours, theirs = (nsgp.score(own.predict(x[200:], True), y[200:]) for own in (default, kriging))
    assert ours.crps < theirs.crps and ours.rmse < 1.1 * theirs.rmse
