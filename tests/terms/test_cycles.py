import math

import gpytorch
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.estimation.average_information import low_rank_information
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.solvers.exact import ExactSolver
from gpytorch_nsgp.solvers.vecchia import VecchiaSolver
from gpytorch_nsgp.terms.periodogram import Clock, Periodogram

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")


def weather(count, rng, memory=0.7):
    return scipy.signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count))


def wave(t, period):
    return np.sin(2 * np.pi * t / period + 1)


def periods(fitted):
    return sorted(part.period for part in fitted.terms().values() if part.period)


@pytest.fixture(scope="module")
def monthly():
    """Twenty years with a slope, and a season that is no sine wave."""
    t, rng = np.arange(264.0), np.random.default_rng(0)
    known = {"slope": 0.03 * (t - 119.5), "cycle": 2 * wave(t, 12) + 0.8 * wave(t, 4)}
    y = 5 + sum(known.values()) + 0.4 * weather(len(t), rng)
    return t, y, known, nsgp.fit(t[:240], y[:240])


def test_a_season_and_a_slope_carry_on_into_a_forecast(monthly):
    t, y, known, fitted = monthly
    assert periods(fitted) == pytest.approx([12], rel=2e-3)
    forecast = fitted.predict(t[240:], noise=True)
    assert np.abs(forecast.mean.numpy() - 5 - sum(known.values())[240:]).mean() < 0.5  # The slope adds 0.7.
    assert 0.3 < forecast.stddev[-1] < 0.7 and nsgp.score(forecast, y[240:]).coverage > 0.85


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_each_term_alone_and_their_sum(monthly, method):
    t, _, known, fitted = monthly
    parts = {name: fitted.predict(t, term=name, method=method) for name in fitted.terms() if name != "noise"}
    whole = fitted.predict(t, method=method).mean
    assert sum(part.mean for part in parts.values()).allclose(whole, atol=1e-8 if method == "exact" else 0.02)
    for name, truth in known.items():
        assert (parts[name].mean.numpy() - truth).std() < 0.15
    variances = {name: truth[:240].var() for name, truth in known.items()}
    assert fitted.terms()["cycle"].share == pytest.approx(
        variances["cycle"] / (sum(variances.values()) + 0.16), abs=0.03
    )
    assert "period 12" in fitted.summary() or "period 11.9" in fitted.summary()
    with pytest.raises(ValueError, match="Did you mean 'cycle'"):
        fitted.predict(t, term="cycles")


def test_a_term_alone_is_the_dense_algebra(monthly):
    t, y, _, fitted = monthly
    model, x = fitted.model, torch.tensor(t)[:, None]
    with torch.no_grad():
        cycle = model.summands[model.names["cycle"]](x).to_dense()
        whole = fitted.covariance(x[:240]).to_dense() + fitted.noise_variance(t[:240]).diag()
        weights = torch.linalg.solve(whole, cycle[:240])
        mean = weights.T @ (torch.tensor(y[:240]) - model.mean(x[:240]))
    found = fitted.predict(t, term="cycle", average=False)
    assert found.mean.allclose(mean, atol=1e-7)
    assert found.variance.allclose(cycle.diagonal() - (weights * cycle[:240]).sum(0), atol=1e-7)


def test_woodbury_beside_a_full_factor_is_the_exact_solver(monthly):
    """With all predecessors for neighbours, and a knot at each point, nothing is approximated."""
    fitted = monthly[-1]
    data, model = fitted.data.take(torch.arange(0, 200, 5)), fitted.state.model.without_data().train()
    for term in model.low_rank_terms.values():
        term.knots = data.x
    exact, sparse = ExactSolver(data), VecchiaSolver(data, model, 39)
    vector = model.as_vector().get()
    (value, gradient), (expected, slopes) = (Objective(model, solver)(vector) for solver in (sparse, exact))
    assert value == pytest.approx(expected, abs=1e-4) and gradient.allclose(slopes, atol=1e-3)
    with torch.no_grad():
        prior = model.prior_of(data)
        inverse = (prior.matrix() + prior.noise.diag()).inverse()
        precision, (whitened,) = sparse.precision(prior, 0), sparse.whitened(prior, lambda _: torch.eye(40).double())
    for matrix in precision.apply(torch.eye(40).double()), whitened.design[0].T @ whitened.design[0]:
        assert matrix.allclose(inverse, atol=1e-4)
    assert precision.diagonal.allclose(inverse.diagonal(), atol=1e-4)


def test_the_average_information(monthly):
    fitted = monthly[-1]
    data, model = fitted.data.take(torch.arange(0, 200, 5)), fitted.state.model.without_data().train()
    for term in model.low_rank_terms.values():
        term.knots = data.x
    parameters, found = model.as_vector(), low_rank_information(model, ExactSolver(data))

    @torch.no_grad()
    def matrix(vector):
        parameters.set(vector)
        prior = model.prior_of(data)
        return prior.matrix() + prior.noise.diag()

    mode, steps = parameters.get(), 1e-5 * torch.eye(parameters.size).double()[parameters.numbers]
    slopes = torch.stack([(matrix(mode + step) - matrix(mode - step)) / 2e-5 for step in steps])
    inverse = matrix(mode).inverse()
    moves = slopes @ inverse @ (data.y[0] - model.mean(data.x).detach())
    assert found.numbers.allclose(moves @ inverse @ moves.T / 2, rtol=1e-2, atol=1e-3)


def test_the_periodogram_of_a_right_model_is_exponential():
    t = np.sort(np.random.default_rng(1).choice(3000, 1500, replace=False)).astype(float)
    fitted = nsgp.fit(t, weather(3000, np.random.default_rng(2), 0.95)[t.astype(int)], stationary=True, cycles=None)
    with torch.no_grad():
        solver = VecchiaSolver(fitted.data, fitted.model, 30)
        powers = Periodogram.of(fitted.model, solver, Clock.of(fitted.data.x[:, 0]), []).powers
    for band in powers[100:1000], powers[1000:]:
        assert band.mean() == pytest.approx(1, abs=0.2) and (band > 3).double().mean() == pytest.approx(0.05, abs=0.03)


def test_periods_that_lie_close_together_at_irregular_times():
    rng, truth = np.random.default_rng(3), [12.0, 12.42, 25.8]
    t = np.sort(rng.uniform(0, 1500, 800))
    y = sum(size * wave(t, period) for size, period in zip([0.4, 1, 0.3], truth, strict=True))
    assert periods(nsgp.fit(t, y + 0.15 * rng.normal(size=800))) == pytest.approx(truth, rel=2e-3)


def test_a_phase_that_drifts_and_an_amplitude_that_grows():
    t, rng = np.arange(400.0), np.random.default_rng(4)
    cycle = (1 + t / 200) * np.sin(2 * np.pi * t / 10 + 1.5 * np.sin(t / 90))
    fitted = nsgp.fit(t, cycle + 0.3 * rng.normal(size=400))
    assert len(periods(fitted)) == 1
    assert (fitted.predict(t, term="cycle").mean.numpy() - cycle).std() < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_weather_alone_gets_no_term(seed):
    fitted = nsgp.fit(np.arange(300.0), weather(300, np.random.default_rng(seed), [0.0, 0.6, 0.9, 0.99][seed]))
    assert fitted.terms().keys() <= {"mean", "process", "scale 2", "noise"}


def test_named_periods_and_none(monthly):
    t, y, *_ = monthly
    assert periods(nsgp.fit(t[:100], y[:100], cycles=[12, 7.5], stationary=True)) == [7.5, 12]
    assert periods(nsgp.fit(t[:100], y[:100], cycles=None, stationary=True)) == []
    for cycles, message in ([-1], "positive periods"), ("yearly", "Choose from"), ({0: 1, 1: 2}, "one coordinate"):
        with pytest.raises(ValueError, match=message):
            nsgp.fit(t, y, cycles=cycles)
    with pytest.raises(ValueError, match="which coordinate is time"):
        nsgp.fit(torch.rand(50, 2), torch.randn(50), cycles=12)


def test_dates_suggest_the_calendar():
    """Two turns are too few for the search."""
    dates, rng = pd.date_range("2020-01-01", periods=104, freq="7D"), np.random.default_rng(5)
    table = pd.DataFrame({"date": dates, "v": 3 * wave(7 * np.arange(104), 365.25) + 0.1 * rng.normal(size=104)})
    table["v"] += 2 * (dates.month == 12)
    assert periods(nsgp.fit(table, value="v", coords="date", stationary=True))[-1] == 365.2422
    for cycles in {"date": "365.25D"}, "8766h", [365.25], pd.Timedelta(days=365.25):
        assert periods(nsgp.fit(table[:60], value="v", coords="date", stationary=True, cycles=cycles)) == [365.25]
    with pytest.raises(ValueError, match="a duration such as"):
        nsgp.fit(table, value="v", coords="date", cycles="1 moon")


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli", "student_t"])
def test_other_likelihoods(likelihood):
    t, rng = np.arange(450.0), np.random.default_rng(6)
    latent = 1.2 * wave(t, 7)
    y = {
        "poisson": rng.poisson(np.exp(1 + latent)),
        "bernoulli": latent + rng.normal(size=450) > 0,
        "student_t": latent + 0.3 * rng.standard_t(2.5, 450),
    }[likelihood]
    fitted = nsgp.fit(t[:400], y[:400], likelihood=likelihood)
    assert periods(fitted) == pytest.approx([7], rel=5e-3)
    assert np.corrcoef(fitted.predict(t[400:]).mean, latent[400:])[0, 1] > 0.93


def test_a_long_series_finds_its_cycles_in_an_overview():
    t, rng = np.arange(25_500.0), np.random.default_rng(7)
    known = wave(t, 24) + 0.5 * wave(t, 1000)
    fitted = nsgp.fit(t[:25_000], (known + 0.5 * weather(len(t), rng, 0.8))[:25_000], stationary=True)
    assert periods(fitted) == pytest.approx([24, 1000], rel=5e-3)
    assert (fitted.predict(t[25_050:]).mean.numpy() - known[25_050:]).std() < 0.1


def test_a_file_and_a_state_hold_the_terms(monthly, tmp_path):
    t, *_, fitted = monthly
    fitted.save(tmp_path / "model")
    loaded = nsgp.load(tmp_path / "model")
    assert loaded.terms() == fitted.terms()
    for method in "exact", "vecchia":
        assert loaded.predict(t, method=method).variance.equal(fitted.predict(t, method=method).variance)


def test_the_kernels_in_a_model_of_ones_own():
    """Against their formulas, and fused in a Vecchia likelihood."""
    sites, times, variables = torch.cartesian_prod(*(torch.arange(count).double() for count in (3, 6, 2))).T
    x, lags = torch.stack([sites, times, variables], 1), times[:, None] - times
    cycle, site = nsgp.CycleKernel(4.5, 2, uncertainty=0.1, active_dims=[1]), nsgp.SiteKernel(active_dims=[0])
    among = nsgp.VariableKernel(2, active_dims=[2])
    among.raw_loadings.data = torch.tensor([0.3, 0.4, 0.1])
    kernel = gpytorch.kernels.ScaleKernel(cycle * site * among).double()
    harmonics = ((2 * math.pi * lags / 4.5).cos() + 2**-2.5 * (4 * math.pi * lags / 4.5).cos()) / (1 + 2**-2.5)
    b = torch.tensor(scipy.linalg.expm(2 * np.array([[0.1, 0.4], [0.4, -0.1]])))[variables.long()][:, variables.long()]
    expected = kernel.outputscale * harmonics * (sites[:, None] == sites) * b
    assert kernel(x).to_dense().allclose(expected, atol=1e-6) and kernel(x, diag=True).allclose(expected.diagonal())

    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    model = Model(x, y := torch.randn(36).double(), gpytorch.likelihoods.GaussianLikelihood().double())
    model.kernel = kernel
    exact = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    with np.errstate(all="raise"):
        sparse = nsgp.VecchiaLogLikelihood(model.likelihood, model, num_neighbors=35)(model(x), y)
    parameters = [cycle.decay, cycle.raw_period, among.raw_loadings]
    assert sparse.allclose(exact)
    assert all(map(torch.allclose, torch.autograd.grad(sparse, parameters), torch.autograd.grad(exact, parameters)))
    with pytest.raises(ValueError, match="numbers 0 to 1"):
        among(x + 0.5).to_dense()


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.ConvergenceWarning")
@pytest.mark.parametrize(("slope", "noise"), [(0.0, 0.0), (0.01, 0.0), (0.0, 1e-4)])
def test_an_exact_wave_is_carried_on(slope, noise):
    t = np.arange(200.0)
    y = np.sin(2 * np.pi * t / 17.3 + 1) + slope * t + noise * np.random.default_rng(0).normal(size=200)
    forecast = nsgp.fit(t[:170], y[:170]).predict(t[170:])
    assert np.abs(forecast.mean.numpy() - y[170:]).max() < 0.01 and forecast.stddev.max() < 0.05


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.ConvergenceWarning")
def test_a_long_exact_wave_leaves_no_negative_precision():
    t = np.arange(700.0)
    y = np.sin(2 * np.pi * t / 50)
    assert np.abs(nsgp.fit(t[:600], y[:600]).predict(t[600:]).mean.numpy() - y[600:]).max() < 0.01


def test_an_exact_parabola_has_finite_variances():
    t = np.arange(200.0)
    assert nsgp.fit(t[:170], (t[:170] / 50) ** 2).predict(t[170:]).variance.isfinite().all()


def test_a_drift_gets_its_slope_though_a_long_process_imitates_it():
    t = np.arange(160.0)
    walks = [(np.random.default_rng(seed).normal(size=160) + 0.3).cumsum() for seed in range(100, 108)]
    assert sum("slope" in nsgp.fit(t, y).terms() for y in walks) >= 7
