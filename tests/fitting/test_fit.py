import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.estimation import scoring
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.solvers import fisher
from gpytorch_nsgp.studies import convergence
from tests.helpers import (
    Function,
    close,
    constant_kernel,
    example,
    noisy_draws,
    points,
    posterior,
    trending_kernel,
)

pytestmark = pytest.mark.filterwarnings("error::gpytorch_nsgp.ConvergenceWarning")
NEW = points(30, 2, 7)
METHODS = ["exact", "vecchia", "variational", "local"]


def field_error(fitted, x=NEW):
    return (fitted.kernel.anisotropy(x) - trending_kernel().anisotropy(x)).square().mean().sqrt().item()


def test_defaults_recover_the_fields():
    x = points(350)
    fitted = nsgp.fit(x.numpy(), noisy_draws(trending_kernel(), x, 20).numpy())
    assert fitted.converged and fitted.method == "exact" and "converged" in str(fitted)
    assert field_error(fitted) < 0.1
    assert fitted.noise.item() == pytest.approx(0.01, rel=0.2)
    assert fitted.smoothing["log radius 1"] > 5 * fitted.smoothing["log radius 0"]  # Only the second is constant.
    assert all(check.passed for check in fitted.checks())


def test_shrinkage_finds_the_spread_of_independent_coefficients(monkeypatch):
    x = torch.linspace(0, 1, 150).double()[:, None]
    patchy = nsgp.SplineField.from_data(x, 1, 40)
    patchy.coefficients.data = 4 * points(1, 40) - 2
    y = noisy_draws(nsgp.NonstationaryKernel(1, nsgp.ConstantField(1, x.new_tensor([4.0])), patchy), x, 30)
    fitted = nsgp.fit(x, y, num_basis=40)
    assert fitted.shrinkage["log variance"] == pytest.approx(1 / patchy.coefficients.var().item(), rel=0.35)
    monkeypatch.setattr(scoring.Scoring, "tolerance", 0.0)
    fitted = nsgp.fit(x, y, num_basis=40, smoothing=0.1)
    assert not fitted.shrinkage and fitted.smoothing == {"log radius 0": 0.1, "log variance": 0.1}

    # The GPyTorch model carries the same penalty, so training on from the fit has little to gain.
    model = fitted.state.model.train()
    loss = nsgp.ExactLogLikelihood(model.likelihood, model)(model(x), y).sum() * len(x)
    assert torch.autograd.grad(loss, model.covar_module.log_variance.coefficients)[0].abs().max() < 1


def test_wild_fields_reach_the_mode_that_a_start_at_the_truth_does():
    x, y = convergence.simulate(20, 2)
    options = {"correlation": nsgp.Matern(0.5), "vary_variance": False, "num_basis": 9}
    fitted = nsgp.fit(x, y, **options)
    from_truth = fitted.condition_on(x, y)
    from_truth.kernel.anisotropy.regress(x, convergence.TrueAnisotropy()(x))
    assert fitted.state.log_likelihood > nsgp.fit(x, y, start=from_truth, **options).state.log_likelihood - 10


def test_a_smooth_signal_in_noise_keeps_plain_fields():
    x = points(320)
    y = torch.sin(6 * x[:, 0]) + 0.5 * torch.randn(320)
    fitted = nsgp.fit(x, y, num_basis=3)
    assert (nsgp.describe_fields(fitted.kernel, x).principal_lengths[:, 1] < 1).all()
    assert (fitted.predict(NEW).mean - torch.sin(6 * NEW[:, 0])).square().mean().sqrt() < 0.15


@pytest.mark.parametrize("method", METHODS)
def test_units_and_origin_do_not_matter(method):
    x = nsgp.grid_points([torch.linspace(0, 1, 12)] * 2)
    y, scale, shift = (
        noisy_draws(trending_kernel(), x, 6),
        torch.tensor([1e5, 1e-3]).double(),
        torch.tensor([6e6, -5]).double(),
    )
    options = {"method": method, "num_basis": 4, "mean": "linear", "num_inducing": 30}
    first, second = nsgp.fit(x, y, **options), nsgp.fit(x * scale + shift, 1e-6 * y + 1e-3, **options)
    a, b = first.predict(NEW), second.predict(NEW * scale + shift)
    close((b.mean - 1e-3) * 1e6, a.mean, 1e-4)
    close(b.variance * 1e12, a.variance, 1e-4)
    close(second.noise * 1e12, first.noise, 1e-4)


def test_predictions_equal_gpytorchs():
    x, y, fitted = example()
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        model = fitted.condition_on(x, y[3]).model
        expected = model.likelihood(model(NEW), NEW)
    prediction = fitted.predict(NEW, noise=True, average=False)
    assert prediction.mean.shape == prediction.variance.shape == (12, 30)
    close(prediction.mean[3], expected.mean, 1e-7)
    close(prediction.variance[3], expected.variance, 1e-7)
    close(fitted.model(NEW).mean, prediction.mean, 1e-7)
    close((prediction.variance - fitted.predict(NEW, average=False).variance)[0], fitted.noise_variance(NEW))


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_missing_values_and_groups_are_the_same_thing(method):
    x, y, fitted = example()
    y = y[:3, :36].masked_fill(points(3, 36) < 0.3, torch.nan)
    labels, rows = (~y.isnan()).nonzero().T
    grouped = x[rows], y[labels, rows], np.array(["a", "b", "c"])[labels]
    for given in fitted.condition_on(x[:36], y), fitted.condition_on(*grouped):
        prediction = given.predict(NEW, method=method, num_neighbors=100, average=False)
        for k in range(3):
            mean, covariance = posterior(fitted, x[:36], y[k], NEW)
            close(prediction.mean[k], mean, 1e-6)
            close(prediction.variance[k], covariance.diagonal(), 1e-5)
    close(
        given.predict(NEW[:2], groups=["c", "a"], method=method, num_neighbors=100, average=False).mean,
        prediction.mean[[2, 0], [0, 1]],
        1e-6,
    )
    close(fitted.log_likelihood(*grouped, method=method), fitted.log_likelihood(x[:36], y, method=method))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few points")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", ["missing", "groups"])
def test_every_method_takes_duplicates_gaps_and_groups(method, layout):
    x = torch.cat([points(150), points(10)])
    y = noisy_draws(trending_kernel(), x, 8)
    seen = points(8, 160, 3) > 0.25
    labels, rows = seen.nonzero().T
    data = (x, y.where(seen, torch.nan)) if layout == "missing" else (x[rows], y[seen], labels)
    fitted = nsgp.fit(*data, method=method, num_basis=4, num_inducing=64, correlation=nsgp.Matern(1.5))
    scores = nsgp.score(fitted.predict(x, noise=True), y.where(~seen, torch.nan))
    assert scores.rmse < 0.45 and 0.88 < scores.coverage <= 1
    assert field_error(fitted) < 0.4


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_samples_have_the_posterior_moments(method):
    x, y, fitted = example()
    mean, covariance = posterior(fitted, x[:30], y[0, :30], NEW)
    draws = fitted.condition_on(x[:30], y[0, :30]).sample(NEW, 20_000, noise=True, method=method, average=False)
    close(draws.mean(0), mean, 0.02)
    close(draws.T.cov(), covariance + fitted.noise_variance(NEW).diag(), 0.02)
    close(
        fitted.sample(NEW, 20_000, prior=True, method=method, average=False).T.cov(),
        fitted.kernel(NEW).to_dense(),
        0.05,
    )


@pytest.mark.slow
def test_vecchia_carries_information_across_a_gap():
    x, fitted = nsgp.grid_points([torch.linspace(0, 1, 45)] * 2), example()[2]
    gap = (x - 0.5).norm(dim=1) < 0.3
    given = fitted.condition_on(x[~gap], 3 + noisy_draws(fitted.kernel, x, 1)[0, ~gap])
    exact, vecchia = (given.predict(x[gap], method=method) for method in ("exact", "vecchia"))
    deep = ((x[gap] - 0.5).norm(dim=1) < 0.2).nonzero()[::8, 0]
    alone = torch.cat([given.predict(point[None], method="vecchia").mean for point in x[gap][deep]])
    wider = given.predict(x[gap], method="vecchia", num_neighbors=150)
    errors = [(mean - exact.mean[deep]).norm() for mean in (alone, vecchia.mean[deep], wider.mean[deep])]
    assert errors[0] > errors[1] > errors[2] and errors[2] < errors[0] / 2
    close(wider.stddev / exact.stddev, 1.0, 0.03)


def test_auto_takes_vecchia_for_space_and_time_in_different_units():
    x = nsgp.grid_points([torch.linspace(0, 1e5, 10), torch.linspace(0, 1e5, 10), torch.arange(40)])
    fitted = nsgp.fit(
        x, noisy_draws(constant_kernel([[1e-9, 0, 0], [0, 4e-10, 0], [0, 0, 1.0]]), x, 2), stationary=True
    )
    assert "vecchia (chosen" in str(fitted)
    close(nsgp.describe_fields(fitted.kernel, x[:1]).length_scales[0] / torch.tensor([31623, 50000, 1]), 1.0, 0.08)


@pytest.mark.parametrize("few_points", [1000, 5000], ids=["conditional information", "block information"])
def test_large_data_choose_their_basis_on_a_sample(monkeypatch, few_points):
    monkeypatch.setattr(planner, "conditionals_suffice", lambda count, _: count > few_points)
    monkeypatch.setattr(planner, "SAMPLE_POINTS", 1300)
    monkeypatch.setattr(planner, "_POINTS_PER_PARAMETER", 1)
    monkeypatch.setattr(fisher, "_MOST_POINTS", 1500)
    x = points(4000)
    y = noisy_draws(trending_kernel(), x, 2)
    fitted = nsgp.fit(x, y, num_basis=4)
    assert field_error(fitted) < 0.2
    assert fitted.state.log_likelihood == pytest.approx(fitted.log_likelihood(x, y, average=False).item(), abs=10)


def test_linear_mean_and_learned_smoothness():
    x = points(200)
    y = 5 + 4 * x[:, 0] + noisy_draws(constant_kernel([[30, 0], [0, 30]], nsgp.Matern(0.8)), x, 30)
    start = nsgp.Matern(1.5, learnable=True)
    fitted = nsgp.fit(x, y, correlation=start, mean="linear", stationary=True)
    assert fitted.kernel.correlation.nu.item() == pytest.approx(0.8, abs=0.12)
    assert start.nu.item() == pytest.approx(1.5)
    close(fitted.model.mean_module(NEW) - 4 * NEW[:, 0] - 5, 0.0, 0.4)


def test_local_linear_mean():
    x = points(200)
    y = torch.sin(6 * x[:, 0]) + 0.3 * noisy_draws(trending_kernel(), x, 30)
    weights = torch.exp(-((x - NEW[0]) / x.std(0, correction=0)).square().sum(1) / (2 * 0.4**2)).sqrt()[:, None]
    design = torch.cat([torch.ones(200, 1), x - NEW[0]], 1)
    close(
        nsgp.LocalLinearMean(x, y, bandwidth=0.4)(NEW)[0],
        torch.linalg.lstsq(weights * design, weights * y.mean(0)[:, None]).solution[0, 0],
        1e-6,
    )
    fitted = nsgp.fit(x, y, mean="local_linear", stationary=True)
    assert (fitted.model.mean_module(NEW) - torch.sin(6 * NEW[:, 0])).square().mean().sqrt() < 0.1
    many = points(5000, 3)
    close(nsgp.LocalLinearMean(many, many.sum(1), bandwidth=0.5)(many[:9]), many[:9].sum(1), 1e-6)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_student_t(method):
    x = points(30)
    y = noisy_draws(trending_kernel(), x, 400) * torch.tensor(
        np.sqrt(3 / np.random.default_rng(0).chisquare(5, (400, 1)))
    )
    fitted = nsgp.fit(x, y, process="student_t", num_basis=2, method=method)
    df = fitted.df
    assert df == pytest.approx(5, abs=1.2)

    def density(at, values):
        scale = (fitted.covariance(at).to_dense().detach() + fitted.noise_variance(at).diag()) * (df - 2) / df
        return scipy.stats.multivariate_t(fitted.model.mean_module(at).detach(), scale, df=df).logpdf(values)

    given, value = fitted.condition_on(x, y[0]), torch.tensor([0.4]).double()
    prediction = given.predict(NEW[:1], noise=True, average=False)
    close(
        -nsgp.score(prediction, value).log_score,
        density(torch.cat([x, NEW[:1]]), torch.cat([y[0], value])) - density(x, y[0]),
        1e-6,
    )
    close(given.sample(NEW[:1], 40_000, noise=True).var(0) / prediction.variance, 1.0, 0.02)
    assert (
        scipy.stats.kstest(
            fitted.sample(NEW[:1], 4000, prior=True)[:, 0],
            scipy.stats.t(
                df,
                fitted.model.mean_module(NEW)[0].item(),
                (fitted.covariance(NEW, diag=True)[0].item() * (df - 2) / df) ** 0.5,
            ).cdf,
        ).pvalue
        > 0.01
    )


def test_gp_fields_over_a_covariate():
    x = torch.cat([points(200), points(200, 1, 1)], 1)
    truth = nsgp.NonstationaryKernel(
        2, Function(lambda x: torch.stack([1 + x[:, 2], 1.5 + 0 * x[:, 2], 0 * x[:, 2]], -1))
    )
    fitted = nsgp.fit(x, noisy_draws(truth, x, 20), num_dims=2, field="gp", num_basis=16)
    assert isinstance(fitted.kernel.anisotropy, nsgp.GPField)
    assert (fitted.kernel.anisotropy(x) - truth.anisotropy(x)).square().mean().sqrt() < 0.1


@pytest.mark.parametrize("join", ["spline", "mixture"])
def test_local_likelihood_reports_thin_neighbourhoods_and_starts_a_full_fit(join):
    x = torch.cat([points(400), torch.tensor([[1.5, 1.5]])])
    y = noisy_draws(trending_kernel(), x, 15)
    with pytest.warns(UserWarning, match="1 of .* too few points"):
        local = nsgp.fit(x, y, method="local", radius=0.2, join=join)
    assert local.state.local.centers[~local.state.local.fitted].tolist() == [[1.5, 1.5]]
    assert field_error(nsgp.fit(x, y, start=local, num_basis=4)) < field_error(local) < 0.3


@pytest.mark.parametrize("likelihood", ["student_t", "bernoulli", "poisson"])
def test_variational_likelihoods(likelihood):
    x, rng = points(400), np.random.default_rng(0)
    f = 1.5 * torch.sin(6 * x[:, 0]).numpy()
    y = {
        "student_t": f + 0.3 * rng.standard_t(2, 400),
        "bernoulli": f + rng.normal(size=400) > 0,
        "poisson": rng.poisson(np.exp(f)),
    }
    fitted = nsgp.fit(x, y[likelihood], likelihood=likelihood, method="variational", num_inducing=32, stationary=True)
    expected = {"student_t": f, "bernoulli": scipy.stats.norm.cdf(f), "poisson": np.exp(f)}[likelihood]
    ours, unit = fitted.predict(NEW), fitted.model.y_scale
    close(ours.mean, unit * fitted.model(NEW).mean[0], 1e-7)
    close(ours.variance, unit**2 * fitted.model(NEW).variance[0], 1e-7)
    assert np.std(fitted.predict(x, noise=True).mean.numpy() - expected) < 0.25 * np.std(expected)
    close(fitted.sample(x[:3], 20_000, noise=True).mean(0), fitted.predict(x[:3], noise=True).mean, 0.04)


@pytest.mark.parametrize("method", METHODS)
def test_sphere(method):
    x = nsgp.grid_points([torch.arange(0, 360, 20), torch.linspace(-90, 90, 10)])
    truth = nsgp.NonstationaryKernel(
        2, nsgp.ConstantField(3, -torch.tensor([6000.0, 3000, 1]).double().log()), geometry="sphere"
    )
    y = noisy_draws(truth, x, 15)
    y[:, x[:, 1] == 90] = y[:, 9:10]
    fitted = nsgp.fit(
        x, y, geometry="sphere", method=method, num_basis=4, num_inducing=128, correlation=truth.correlation
    )
    close(nsgp.describe_fields(fitted.kernel, x).length_scales.median(0).values / torch.tensor([6000, 3000]), 1.0, 0.12)


def test_half_a_turn_leaves_a_stationary_fit_on_the_sphere_unchanged():
    x = nsgp.grid_points([torch.arange(0, 360, 30), torch.linspace(-90, 90, 7)])
    y = noisy_draws(
        nsgp.NonstationaryKernel(2, nsgp.ConstantField(3, torch.tensor([-8.5, -8, 0.5]).double()), geometry="sphere"),
        x,
        10,
    )
    turned = torch.stack([(x[:, 0] + 180) % 360, x[:, 1]], 1)
    close(*(nsgp.fit(p, y, geometry="sphere", stationary=True).kernel(p).to_dense() for p in (x, turned)), 1e-6)


def test_ctrl_c_leaves_a_usable_model(monkeypatch):
    x, y, _ = example()
    original, values = Objective.__call__, []

    def interrupted(objective, vector):
        if len(values) == 4:
            objective.parameters.set(vector + 50)
            raise KeyboardInterrupt
        values.append(original(objective, vector))
        return values[-1]

    monkeypatch.setattr(Objective, "__call__", interrupted)
    with pytest.warns(nsgp.ConvergenceWarning, match="interrupted"):
        fitted = nsgp.fit(x, y)
    assert not fitted.converged and "NOT CONVERGED" in str(fitted)
    assert fitted.log_likelihood(x, y).item() in [pytest.approx(value) for value, _ in values[1:]]


def test_progress(capsys):
    nsgp.fit(*example()[:2], stationary=True)
    assert capsys.readouterr().err == ""
    nsgp.fit(*example()[:2], stationary=True, progress=True)
    assert "exact fit" in capsys.readouterr().err


X, Y = points(20), points(2, 20, 1)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X, Y.T, {}, "transpose"),
        (X[None], Y, {}, "x has shape"),
        (X.index_fill(0, torch.tensor(3), torch.inf), Y, {}, "row 3"),
        (X, Y * 0, {}, "y is constant"),
        (X, Y * torch.nan, {}, "all NaN"),
        (X, Y / 0, {}, "infinity"),
        (X * torch.tensor([1, 0]), Y, {}, "Column 1 of x is constant"),
        (X[:3], Y[:, :3], {}, "too few points"),
        (X, X[:, 0], {"mean": "linear"}, "exactly its linear mean"),
        (X, Y, {"method": "vechia"}, "Did you mean 'vecchia'"),
        (X, Y, {"smoothing": -1}, "smoothing"),
        (X, Y, {"smoothing": [1, 2]}, "smoothing"),
        (X, Y, {"vary_noise": "yes"}, "vary_noise"),
        (X, Y, {"vary_noise": True, "method": "local"}, "vary_noise=True needs"),
        (X, Y, {"num_basis": 0}, "num_basis"),
        (X, Y, {"vary_along": [2]}, "vary_along"),
        (X, Y, {"groups": range(20)}, "vector"),
        (X, Y, {"likelihood": "poisson"}, "counts"),
        (X * 200, Y, {"geometry": "sphere"}, "latitude"),
        (points(500_000), points(1, 500_000), {"method": "exact"}, "GB.*vecchia"),
    ],
)
def test_bad_input(x, y, options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        nsgp.fit(x, y, **options)


def test_bad_new_points():
    with pytest.raises(ValueError, match="x_new has 3 columns"):
        example()[2].predict(points(4, 3))
