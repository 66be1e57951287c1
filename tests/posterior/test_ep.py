"""Fits to values that are not Gaussian."""

import functools
import math
import warnings

import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.models import GP
from scipy import special, stats

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.data.observations import Observations
from gpytorch_nsgp.posterior.ep import SETTLED
from gpytorch_nsgp.solvers.exact import ExactSolver
from gpytorch_nsgp.solvers.vecchia import VecchiaSolver
from tests.helpers import close, points

pytestmark = pytest.mark.filterwarnings(
    "error::gpytorch_nsgp.ConvergenceWarning", "ignore::gpytorch_nsgp.SelfCheckWarning"
)
KINDS = "bernoulli", "poisson", "student_t", "censored"
QUICK = {"stationary": True, "num_scales": 1}


def field(x):
    return np.sin(7 * np.asarray(x[:, 0])) + np.cos(5 * np.asarray(x[:, 1]))


def observe(kind, x, seed=0, shape=()):
    """Values, and the arguments of ``fit`` for them."""
    rng, f, size = np.random.default_rng(seed), field(x), (*shape, len(x))
    if kind == "bernoulli":
        return (f + rng.standard_normal(size) > 0).astype(float), {"likelihood": kind}
    if kind == "poisson":
        exposure = rng.uniform(0.5, 4, len(x))
        return rng.poisson(exposure * np.exp(f + 0.3 * rng.standard_normal(size))), {
            "likelihood": kind,
            "exposure": exposure,
        }
    if kind == "student_t":
        return f + 0.2 * rng.standard_t(3, size), {"likelihood": kind}
    return (f + 0.3 * rng.standard_normal(size)).clip(0.0, 1.5), {"censored_below": 0, "censored_above": 1.5}


@functools.cache
def example(kind, n=300):
    y, options = observe(kind, points(n))
    return y, options, nsgp.fit(points(n), y, **options, **QUICK)


def error_of(fitted, x):
    """The RMSE of the process, as far as it lies within the limits."""
    limits = [None if own is None else float(own) for own in fitted.data.common_limits.values()]
    found, truth = (np.clip(own, *limits) for own in (fitted.predict(x).mean.numpy(), field(x)))
    return np.sqrt(np.mean((found - truth) ** 2))


def slice_sampler(root, log_likelihood, count, rng):
    """Murray, Adams and MacKay's elliptical one, for many chains of a centred normal at once."""
    f = np.zeros((500, len(root)))
    for _ in range(count):
        other, level = rng.standard_normal(f.shape) @ root.T, log_likelihood(f) + np.log(rng.random(len(f)))
        angle, pending = 2 * math.pi * rng.random(len(f)), np.arange(len(f))
        low, high = angle - 2 * math.pi, angle.copy()
        while len(pending):
            trial = f[pending] * np.cos(angle[pending, None]) + other[pending] * np.sin(angle[pending, None])
            is_taken = log_likelihood(trial) > level[pending]
            f[pending[is_taken]], pending = trial[is_taken], pending[~is_taken]
            low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
            angle = rng.uniform(low, high)
        yield f.copy()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_and_the_likelihood_are_those_of_a_long_simulation(kind):
    fitted, x, rng = example(kind)[2], points(10, 2, 7) / 2, np.random.default_rng(0)
    (y, options), noise = observe(kind, x, 3), float(fitted.state.model.noise.detach())
    assert fitted.state.family.dispersion == 0
    mean, columns = fitted.coefficients["constant"].estimate, {"exposure": options.get("exposure")}
    covariance = fitted.covariance(x).to_dense().detach().numpy() + 1e-9 * np.eye(10)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)

    def log_likelihood(centered):
        f = mean + centered
        if kind == "bernoulli":
            return special.log_ndtr((2 * y - 1) * f).sum(-1)
        if kind == "poisson":
            rates = options["exposure"][:, None] * np.exp(f[..., None] + noise**0.5 * nodes)
            return np.log(rates ** y[:, None] * np.exp(-rates) @ weights / weights.sum() / special.factorial(y)).sum(-1)
        if kind == "student_t":
            df = fitted.state.family.df
            return stats.t.logpdf(y, df, f, noise**0.5).sum(-1)
        z = (y - f) / noise**0.5
        return np.where(
            y <= 0,
            special.log_ndtr(z),
            np.where(y >= 1.5, special.log_ndtr(-z), -(z**2 + np.log(2 * math.pi * noise)) / 2),
        ).sum(-1)

    root = np.linalg.cholesky(covariance)
    draws = np.concatenate(list(slice_sampler(root, log_likelihood, 700, rng))[300:])
    found = fitted.condition_on(x, y, **columns).predict(x, average=False)
    assert (np.abs(found.mean.numpy() - mean - draws.mean(0)) < 0.1 * draws.std(0)).all()
    is_skewed = kind in ("student_t", "censored")
    close(found.stddev / draws.std(0), 1.0, 0.12 if is_skewed else 0.03)
    # By importance sampling, from a t about the draws.
    proposal = stats.multivariate_t(draws.mean(0), np.cov(draws.T), 8, seed=rng)
    sample = proposal.rvs(50_000)
    ratios = log_likelihood(sample) + stats.multivariate_normal(cov=covariance).logpdf(sample) - proposal.logpdf(sample)
    truth = special.logsumexp(ratios) - math.log(len(sample))
    error = fitted.log_likelihood(x, y, average=False, **columns) - truth
    assert abs(error) < (0.2 if kind == "student_t" else 0.05)
    if kind == "bernoulli":
        prior = MultivariateNormal(torch.full((10,), mean).double(), torch.from_numpy(covariance))
        laplace = nsgp.LaplaceLogLikelihood(BernoulliLikelihood(), GP())
        assert abs(10 * laplace(prior, torch.from_numpy(y)) - truth) > 2 * abs(error)


@pytest.mark.parametrize("kind", KINDS)
def test_new_observations_are_calibrated_and_equal_their_draws(kind):
    fitted, new = example(kind)[2], points(1500, 2, 9)
    y, options = observe(kind, new, 5)
    prediction = fitted.predict(new, noise=True, exposure=options.get("exposure"))
    assert 0.925 < nsgp.score(prediction, y).coverage < 0.975
    assert error_of(fitted, new) < (0.4 if kind == "bernoulli" else 0.2)
    columns = {"exposure": [1.0, 2.0, 9.0]} if kind == "poisson" else {}
    few, draws = fitted.predict(new[:3], True, **columns), fitted.sample(new[:3], 20_000, True, **columns)
    assert ((draws.mean(0) - few.mean).abs() < 0.04 * few.stddev + 1e-3).all()
    lower, upper = few.interval(0.9)
    assert (((lower <= draws) & (draws <= upper)).double().mean(0) > 0.89).all()
    if kind == "censored":
        ends = torch.cat(
            [*prediction.interval(0.999), draws.flatten(), fitted.sample(new[:50], 9, True, prior=True).flatten()]
        )
        assert (ends.min(), ends.max()) == (0, 1.5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_file_predicts_the_same(kind, tmp_path):
    fitted, new = example(kind)[2], points(9, 2, 2)
    fitted.save(tmp_path / "model")
    loaded = nsgp.load(tmp_path / "model")
    close(*(own.predict(new, noise=True).quantile(0.9) for own in (loaded, fitted)), 1e-12)
    assert loaded.summary() == fitted.summary() and loaded.method == "exact"


@pytest.mark.parametrize("kind", KINDS)
def test_vecchia_agrees_with_the_exact_method(kind):
    (y, options, exact), new = example(kind), points(50, 2, 2)
    expected, found = (
        own.predict(new) for own in (exact, nsgp.fit(points(300), y, **options, **QUICK, method="vecchia"))
    )
    assert ((found.mean - expected.mean) / expected.stddev).square().mean().sqrt() < 0.3


def test_overdispersion_is_estimated():
    x, rng = points(900), np.random.default_rng(0)
    for variance in 0.0, 0.3:
        y = rng.poisson(np.exp(1.5 + field(x) + variance**0.5 * rng.standard_normal(900)))
        fitted = nsgp.fit(x, y, likelihood="poisson", **QUICK)
        assert abs(fitted.noise - np.expm1(variance)) < 0.02 + 0.2 * variance and "overdispersion" in fitted.summary()


def test_many_zeros_do_not_inflate_the_rate():
    x, rng = points(900), np.random.default_rng(0)
    rates = np.exp(2 + field(x))
    fitted = nsgp.fit(x, lumpy := rng.poisson(rates * rng.gamma(0.5, 2, 900)), likelihood="poisson", **QUICK)
    prediction, draws = fitted.predict(x, noise=True), fitted.sample(x[:100], 400, noise=True, seed=0)
    assert abs(fitted.noise - 2) < 0.3 and abs(prediction.mean.sum() / lumpy.sum() - 1) < 0.1
    close((draws == 0).double().mean(), prediction.law.log_density(torch.zeros(900))[:100].exp().mean(), 0.02)
    fitted = nsgp.fit(x, halved := rng.poisson(rates) * (rng.random(900) < 0.5), likelihood="poisson", **QUICK)
    assert abs(fitted.predict(x, noise=True).mean.sum() / halved.sum() - 1) < 0.1


def test_an_exposure_only_shifts_the_log_rate():
    y, options, fitted = example("poisson")
    other = nsgp.fit(points(300), y, **QUICK, likelihood="poisson", exposure=1e6 * options["exposure"])
    close(other.predict(points(9), True, exposure=1e6).mean, fitted.predict(points(9), True).mean, 0.02)


@pytest.mark.parametrize("signs", [[1], [-1, 1]])
def test_gross_errors_hardly_move_a_student_t_fit_and_are_named_by_a_gaussian_one(signs):
    x, new, rng = points(300), points(300, 2, 1), np.random.default_rng(0)
    clean = field(x) + 0.2 * rng.standard_normal(300)
    y, rows = clean.copy(), np.arange(5, 300, 33)
    y[rows] += rng.choice(signs, len(rows)) * rng.uniform(6, 15, len(rows))
    y[:3] = np.nan  # Rows are counted as they were given.
    fits = [nsgp.fit(x, clean, **QUICK), nsgp.fit(x, y, likelihood="student_t", **QUICK), nsgp.fit(x, y, **QUICK)]
    errors = [(own.predict(new).mean - field(new)).norm() for own in fits]
    assert errors[1] < 1.3 * errors[0] and errors[2] > 3 * errors[0]
    sound, failed = ({check.name: check for check in fits[k].checks()}["outliers"] for k in (0, 2))
    assert sound.passed and not failed.passed and "student_t" in failed.message
    assert {int(place.split()[1]) for place in fits[2].state.diagnostics.outliers.places} == set(rows)


@pytest.mark.parametrize("side", ["below", "above", None])
def test_a_heap_at_one_end_is_noticed_but_rounding_is_not(side):
    y = {"below": field(points(200)).clip(min=0.25), "above": field(points(200)).clip(max=0.25)}.get(side)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        nsgp.fit(points(200), field(points(200)).round() if y is None else y, **QUICK, max_evaluations=2)
    heaps = [str(own.message) for own in said if "heap" in str(own.message)]
    assert not heaps if side is None else len(heaps) == 1 and f"censored_{side}=0.25" in heaps[0]


@pytest.mark.parametrize(("transform", "power", "limit"), [("log", 0.0, 1.0), ("box_cox", 0.5, 0.0)])
def test_limits_work_with_the_transforms(transform, power, limit):
    x, rng = points(1400), np.random.default_rng(0)
    z = field(x) + 0.3 * rng.standard_normal(1400)
    y = (z.clip(min=0) ** 2 if power else np.exp(z)).clip(min=limit)
    fitted = nsgp.fit(x[:400], y[:400], transform=transform, censored_below=limit, **QUICK)
    prediction = fitted.predict(x[400:], noise=True)
    assert abs(fitted.power - power) < 0.2 and prediction.interval()[0].min() == limit
    plain = nsgp.fit(x[:400], y[:400], **QUICK).predict(x[400:], noise=True)
    assert 0.92 < nsgp.score(prediction, y[400:]).coverage < 0.98
    assert nsgp.score(prediction, y[400:]).crps < 0.9 * nsgp.score(plain, y[400:]).crps


def test_each_value_may_have_its_own_limit_or_none():
    x, rng = points(400), np.random.default_rng(0)
    limits = rng.choice([0.0, 0.8, np.nan], 400)
    y = np.fmax(field(x) + 0.2 * rng.standard_normal(400), limits)
    fitted = nsgp.fit(x, y, censored_below=limits, **QUICK)
    assert (fitted.predict(x).mean - field(x)).square().mean().sqrt() < 0.12
    assert f"{(y == limits).sum()} values below a limit, 0 above" in fitted.summary()
    assert fitted.predict(x, True).mean.min() < -1 and fitted.predict(x, True, censored_below=0.8).mean.min() >= 0.8


@pytest.mark.parametrize("kind", KINDS)
def test_several_realizations_with_gaps_covariates_and_fields(kind):
    x = points(70)
    y, options = observe(kind, x, shape=(3,))
    y = np.where(points(3, 70, 4) < 0.1, np.nan, y)
    fitted = nsgp.fit(x, y, **options, num_basis=3, mean_covariates=x[:, :1] ** 2)
    assert fitted.num_basis == [3, 3] and fitted.data.y.shape == (3, 70)
    prediction = fitted.predict(x, noise=True, mean_covariates=x[:, :1] ** 2, exposure=options.get("exposure"))
    assert nsgp.score(prediction, y).rmse < 0.9 * np.nanstd(y)
    assert fitted.sample(x[:5], 2, True, mean_covariates=x[:5, :1]).shape == (2, 3, 5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_large_data_go_through_windows_and_patches(kind, monkeypatch):
    for name, value in ("LARGE_POINTS", 3000), ("SAMPLE_POINTS", 1000), ("_POINTS_PER_PARAMETER", 4):
        monkeypatch.setattr(planner, name, value)
    x, new = points(5000), points(300, 2, 1)
    y, options = observe(kind, x)
    fitted = nsgp.fit(x, y, **options, num_basis=4)
    assert error_of(fitted, new) < (0.16 if kind == "bernoulli" else 0.08)


def test_a_stopped_fit_predicts_and_resumes(tmp_path):
    y, options, whole = example("poisson")
    with pytest.warns(nsgp.ConvergenceWarning):
        stopped = nsgp.fit(points(300), y, **options, **QUICK, max_evaluations=8, checkpoint=tmp_path / "model")
    assert stopped.predict(points(5), True).mean.isfinite().all()
    resumed = nsgp.fit(points(300), y, **options, **QUICK, checkpoint=tmp_path / "model")
    close(resumed.predict(points(5)).mean, whole.predict(points(5)).mean, 1e-8)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y - 1, {"likelihood": "poisson"}, "negative for .* first in row 0"),
        (lambda y: y / 2, {"likelihood": "poisson"}, "fractional .* exposure"),
        (None, {"likelihood": "bernoulli"}, "must be 0 or 1"),
        (None, {"likelihood": "poisson", "exposure": np.arange(20.0)}, "exposure is zero or negative for 1 value"),
        (None, {"likelihood": "poisson", "exposure": np.nan}, "exposure is missing"),
        (None, {"likelihood": "poisson", "exposure": [1, 2]}, "exposure has shape"),
        (None, {"exposure": 2}, "exposure needs likelihood='poisson'"),
        (None, {"censored_below": 3, "censored_above": 2}, "censored_below is not below censored_above"),
        (None, {"censored_below": 99}, "All values are censored"),
        (lambda y: 0 * y, {"censored_below": 0}, "All values are censored"),
        (None, {"censored_below": 1, "likelihood": "student_t"}, "needs likelihood='gaussian'"),
        (None, {"censored_below": 0, "transform": "log"}, "cannot take the limit"),
        (None, {"censored_below": 1, "method": "variational"}, "censored_below needs method"),
        (None, {"censored_below": 1, "process": "student_t"}, "not censored"),
        (None, {"likelihood": "poisson", "known_noise": 1.0}, "known_noise needs likelihood"),
    ],
)
def test_bad_input_is_named(change, options, message):
    y = np.arange(20.0)
    with pytest.raises(ValueError, match=message):
        nsgp.fit(points(20), y if change is None else change(y), **options)


def test_columns_of_new_observations_need_noise_and_their_own_kind():
    for kind, options, message in (
        ("poisson", {"exposure": 2}, "pass noise=True"),
        ("poisson", {"noise": True, "exposure": 0}, "zero or negative"),
        ("bernoulli", {"noise": True, "exposure": 2}, "needs likelihood='poisson'"),
        ("censored", {"noise": True, "censored_below": 2}, "not below censored_above"),
    ):
        with pytest.raises(ValueError, match=message):
            example(kind)[2].predict(points(3), **options)


def test_presence_finds_its_variance_far_from_the_start():
    x, rng = points(400), np.random.default_rng(0)
    for y, least, most in (field(x) > 0, 30, np.inf), (rng.random(400) < 0.5, 0, 0.25):
        fitted = nsgp.fit(x, y, likelihood="bernoulli", **QUICK)
        assert fitted.converged and least < fitted.covariance(x[:1], diag=True) < most
        latent = fitted.predict(x)
        close(fitted.predict(x, True).mean, torch.special.ndtr(latent.mean / (1 + latent.variance).sqrt()), 0.02)


def test_ep_sites_settle_deep_inside_a_censored_region():
    """There, each would be needed if its neighbours' were vague, and vague if theirs were not."""
    x, rng = points(6000), np.random.default_rng(0)
    fitted = nsgp.fit(x, (field(x) + 0.05 * rng.standard_normal(6000)).clip(0), censored_below=0, **QUICK)
    ep_sites, model = fitted.state.ep_sites, fitted.state.model
    others = VecchiaSolver(ep_sites.data, model.covar_module, 30)
    for _ in range(4):
        ep_sites = ep_sites.under(model, others)
    assert fitted.converged and ep_sites.change < SETTLED


def rare(kind, x, seed=0):
    """Values of which one in fifty is not zero, and their expectations."""
    rng = np.random.default_rng(seed)
    expected = special.ndtr(0.8 * field(x) - 2.6) if kind == "bernoulli" else np.exp(field(x) - 4.2)
    return (rng.random(len(x)) < expected if kind == "bernoulli" else rng.poisson(expected)), expected


def test_faint_values_are_predicted_from_all_the_others_through_inducing_points():
    x, rng = points(1500), np.random.default_rng(0)
    x = torch.cat([x, x[:200]])
    model, noise = example("poisson")[2].state.model, torch.from_numpy(rng.uniform(10, 100, len(x)))
    data = Observations.of(x, field(x) + noise.sqrt().numpy() * rng.standard_normal(len(x)))
    data.known_noise, data.relative_information = noise, 0.01
    with torch.no_grad():
        prior, plain = model.prior_of(data), VecchiaSolver(data, model.covar_module, 30)
        found = (
            solver.cavity(prior, data.y[0] - prior.mean) for solver in (ExactSolver(data), plain, plain.refined(prior))
        )
        (mean, variance), near, wide = ((data.y[0] - errors, total - prior.noise) for errors, total in found)
    assert ((wide[0] - mean).abs() < 0.02 * variance.sqrt()).all() and ((wide[1] / variance - 1).abs() < 0.02).all()
    assert (near[1] / variance).median() > 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bernoulli", "poisson"])
def test_rare_values_are_mapped_about_as_well_as_by_the_moving_average_that_hindsight_chooses(kind):
    new, errors, covered = points(500, 2, 9), [], []
    truth = rare(kind, new)[1]
    latent = torch.from_numpy(special.ndtri(truth) if kind == "bernoulli" else np.log(truth))
    for seed in range(3):
        y = rare(kind, x := points(8000, 2, seed), seed)[0]
        fitted = nsgp.fit(x, y, likelihood=kind)
        assert fitted.kernel.correlation.nu > 0.7 and fitted.state.evaluations < 80
        weights = [(-torch.cdist(new, x).square() / (2 * width**2)).softmax(1).numpy() for width in (0.04, 0.06, 0.09)]
        maps = [fitted.predict(new, noise=True).mean.numpy(), *(own @ y for own in weights)]
        errors.append([np.linalg.norm(own - truth) for own in maps])
        lower, upper = fitted.predict(new).interval(0.95)
        covered.append(((lower < latent) & (latent < upper)).double().mean())
    ours, *others = np.mean(errors, 0)
    assert ours < 1.2 * min(others) and np.mean(covered) > 0.88


@pytest.mark.parametrize("wild", [-9999.0, 1e9, 9.97e36])
def test_a_fill_value_moves_student_t_no_more_than_leaving_it_out(wild):
    y, options, whole = example("student_t")
    fitted = nsgp.fit(points(300), np.where(np.arange(300) == 7, wild, y), **options, **QUICK)
    assert error_of(fitted, points(300, 2, 1)) < 1.1 * error_of(whole, points(300, 2, 1))
    assert fitted.state.log_likelihood < whole.state.log_likelihood - 3 * math.log(abs(wild))
