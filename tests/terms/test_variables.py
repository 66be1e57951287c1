import shlex

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.solvers.exact import ExactSolver

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")


def survey(count=200, seed=0):
    """Zinc in other units than cadmium, and salt that falls as both rise."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 5, (2, count))
    common = np.sin(2 * x) * np.cos(y) + 0.5 * rng.normal(size=count)
    noise = rng.normal(size=(3, count))
    values = {"Cd": 1e-3 * (1 + 0.5 * common + 0.1 * noise[0]), "Zn": 700 + 200 * common + 30 * noise[1]}
    return pd.DataFrame({"x": x, "y": y, "common": common, **values, "salt": -common + 0.7 * noise[2]})


def with_gaps(table, known=50):
    return table.assign(Cd=table.Cd.where(table.index < known))


@pytest.fixture(scope="module")
def metals():
    table = survey()
    return table, nsgp.fit(with_gaps(table), value=["Zn", "Cd", "salt"], coords=["x", "y"])


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_a_cheap_variable_predicts_a_costly_one(metals, method):
    table, fitted = metals
    found = fitted.predict(table[50:], variable="Cd", noise=True, method=method)
    errors = found.mean.to_numpy() - table.Cd[50:].to_numpy()
    assert errors.std() < 1.5e-4 and np.mean(abs(errors) < 1.96 * found.stddev.to_numpy()) > 0.88  # 2.7e-4 without zinc
    assert found.mean.name == "Cd_mean" and found.stddev.mean() < 2e-4


def test_the_summary_has_correlations_means_and_shares(metals):
    table, fitted = metals
    names = ["Zn", "Cd", "salt"]
    assert fitted.variables == names and np.allclose(fitted.correlations(), table[names].corr(), atol=0.1)
    estimate, error = fitted.coefficients["constant of Zn"]
    assert abs(estimate - 700) < 3 * error < 600
    for name, share in ("salt", 0.75), ("Zn", 0.5):
        assert sum(fitted.terms(name)[term].share for term in ("nugget", "noise")) == pytest.approx(share, abs=0.15)
    assert "Correlation" in fitted.summary() and "Share of variance" in fitted.summary()
    with pytest.raises(ValueError, match="name one as variable"):
        fitted.predict(table)
    with pytest.raises(ValueError, match="Did you mean 'Cd'"):
        fitted.predict(table, variable="cd")


def test_cokriging_and_the_likelihood_are_the_dense_algebra(metals):
    table, fitted = metals
    model, data, arrays = fitted.model, fitted.data, fitted.arrays
    number, (_, center, spread, *_) = 1, data.variables[1]
    new = torch.tensor(table[["x", "y"]][:7].to_numpy() + 0.01)
    x = torch.cat([data.x, torch.nn.functional.pad(new, (0, 1), value=number)])
    with torch.no_grad():
        matrix, mean, n = model.covariance(x).to_dense(), model.mean(x), len(data.x)
        whole = matrix[:n, :n] + model.likelihood.noise_variance(data.x).diag()
        weights = torch.linalg.solve(whole, matrix[:n, n:])
        density = torch.distributions.MultivariateNormal(mean[:n], whole).log_prob(data.y[0])
    found = arrays.predict(new, variable="Zn", average=False)
    assert found.mean.allclose(center + spread * (mean[n:] + weights.T @ (data.y[0] - mean[:n])))
    assert found.variance.allclose(spread**2 * (matrix[n:, n:] - matrix[n:, :n] @ weights).diagonal())
    jacobian = sum(
        np.log(variable.spread) * (data.x[:, -1] == k).sum().item() for k, variable in enumerate(data.variables)
    )
    assert fitted.log_likelihood(with_gaps(table), average=False).item() == pytest.approx(
        float(density - jacobian), abs=1e-4
    )
    draws = arrays.sample(new, 4000, variable="Zn", noise=True, seed=0)
    covariance = arrays.posterior_covariance(new, noise=True, variable="Zn")
    assert (draws.T.cov() - covariance).abs().max() < 0.1 * covariance.max()


def test_the_information_about_loadings_and_noises(metals):
    fitted = metals[1].arrays
    data, model = fitted.data.take(torch.arange(120)), fitted.state.model.without_data()
    objective = Objective(model, ExactSolver(data))
    parameters, span = objective.parameters, objective.parameters.numbers

    @torch.no_grad()
    def matrix(vector):
        parameters.set(vector)
        prior = model.prior_of(data)
        return prior.matrix() + prior.noise.diag()

    mode, steps = parameters.get(), 1e-5 * torch.eye(parameters.size).double()[span]
    slopes = torch.stack([(matrix(mode + step) - matrix(mode - step)) / 2e-5 for step in steps])
    products = torch.linalg.solve(matrix(mode), slopes)
    expected = torch.einsum("aij,bji->ab", products, products) / 2
    assert objective.information(120)[span, span].allclose(expected, rtol=1e-3, atol=1e-3)


def test_arrays_at_different_places_by_vecchia_in_any_units():
    rng = np.random.default_rng(1)
    x, labels = rng.uniform(0, 1, (700, 2)), np.where(np.arange(700) < 40, "rare", "dense")
    field = np.sin(9 * x[:, 0]) * np.cos(8 * x[:, 1])
    y = np.where(labels == "rare", -2, 1) * field + 0.05 * rng.normal(size=700)
    fits = [
        nsgp.fit(x, np.where(labels == "rare", unit * y, y), variable=labels, method="vecchia", stationary=True)
        for unit in (1.0, 1e6)
    ]
    plain, scaled = (fitted.predict(x[40:], variable="rare").mean for fitted in fits)
    assert (plain.numpy() + 2 * field[40:]).std() < 0.12 and scaled.allclose(1e6 * plain, atol=1e4)


def test_each_has_its_own_transform_limit_and_covariates(tmp_path):
    table = survey(seed=2).assign(depth=np.random.default_rng(0).uniform(size=200))
    truth = np.exp(table.common + 2 * table.depth)
    table = table.assign(Cd=truth.clip(lower=1.0).where(table.index < 120), Zn=table.Zn - 300 * table.depth)
    table["Cd"] = table.Cd.astype(object).where(table.Cd != 1.0, "<1")
    options = {"transform": {"Cd": "log"}, "mean_covariates": ["depth"], "stationary": True}
    nsgp.fit(table, value=["Cd", "Zn"], coords=["x", "y"], **options).save(tmp_path / "model")
    fitted = nsgp.load(tmp_path / "model")
    assert fitted.of_variable("Cd").power == 0 and fitted.of_variable("Zn").power is None
    for name, slope in ("Cd", 2), ("Zn", -300):
        estimate, error = fitted.coefficients[f"depth of {name}"]
        assert abs(estimate - slope) < 3 * error < abs(slope)
    found = fitted.predict(table[120:], variable="Cd", noise=True)
    assert np.log(found.quantile(0.5).to_numpy() / truth[120:]).std() < 0.25
    assert np.allclose(fitted.of_variable("Zn").data.y.sort().values, np.sort(table.Zn))
    with pytest.raises(ValueError, match="'salt'"):
        nsgp.fit(table, value=["salt", "Zn"], coords=["x", "y"], transform="log")


def test_counts_of_two_species():
    table, rng = survey(300, seed=3), np.random.default_rng(0)
    rates = {"rare": np.exp(table.common), "usual": np.exp(4 + table.common)}
    counts = table.assign(**{name: rng.poisson(rate) for name, rate in rates.items()})
    fitted = nsgp.fit(counts, value=[*rates], coords=["x", "y"], likelihood="poisson", stationary=True)
    found = fitted.predict(table, variable="rare", noise=True).mean.to_numpy()
    assert np.log(found / rates["rare"]).std() < 0.25


def test_a_dataset_with_realizations():
    rng, axis = np.random.default_rng(4), np.linspace(0, 1, 8)
    field = np.stack([np.sin(4 * axis[:, None] + a) * np.cos(3 * axis + b) for a, b in rng.uniform(0, 6, (3, 2))])
    dims, noisy = ("year", "y", "x"), field + 0.03 * rng.normal(size=(2, 3, 8, 8))
    data = xr.Dataset(
        {"t": (dims, 280 + noisy[0], {"units": "K"}), "q": (dims, noisy[1])}, {"year": [1, 2, 3], "x": axis, "y": axis}
    )
    gappy = data.assign(t=data.t.where((data.year != 2) | (data.x < 0.3)))
    fitted = nsgp.fit(gappy, value=["t", "q"], realization="year", stationary=True)
    assert abs(fitted.predict(variable="t").mean - data.t).sel(year=2).max() < 0.2
    assert abs(fitted.condition_on(data[["q"]]).predict(variable="t").mean - data.t).max() < 0.25


def test_what_several_variables_refuse():
    table = survey(30)
    for options, message in (
        ({"value": ["Cd", "Cd"]}, "twice"),
        ({"value": ["Cd", "Zn"], "method": "variational"}, "exact"),
        ({"value": ["Cd", "Zn"], "transform": {"Pb": "log"}}, "'Pb' is not known"),
    ):
        with pytest.raises(ValueError, match=message):
            nsgp.fit(table, coords=["x", "y"], **options)
    with pytest.raises(ValueError, match="In the variable 'b'"):
        nsgp.fit(table[["x", "y"]].to_numpy(), table.Cd.to_numpy(), variable=["a"] * 29 + ["b"])


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_gaps(table := survey(100), 40).to_csv("soil.csv", index=False)
    assert not main(shlex.split("fit soil.csv --value Cd Zn --coords x y --out result"))
    page = (tmp_path / "result/report.html").read_text()
    assert "How the variables go together" in page and "The terms of Zn" in page
    assert not main(shlex.split("predict result --out both.csv"))
    both = pd.read_csv("both.csv")
    assert (both.Cd_mean - table.Cd).std() < 1.7e-4 and (both.Zn_mean - table.Zn).std() < 40
    assert not main(shlex.split("predict result --grid 5 --variable Zn --samples 2 --out zinc.nc"))
    assert {*nsgp.read_data("zinc.nc").data_vars} == {"Zn_mean", "Zn_variance", "Zn_sample"}
    assert not main(shlex.split("fields result --grid 5 --level 0.9 --out fields.nc"))


def test_variables_that_go_opposite_ways_have_effects_of_stations():
    rng, (site, day) = np.random.default_rng(2), np.divmod(np.arange(6 * 36), 36)
    places, levels = rng.uniform(0, 10, (6, 2))[site], 2 * rng.normal(size=6)[site]
    common = levels + 2 * np.sin(2 * np.pi * day / 7) + 0.5 * rng.normal(size=36)[day]
    values = {"a": common + 0.3 * rng.normal(size=len(day)), "b": 50 - 5 * common + 2 * rng.normal(size=len(day))}
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "t": day, **values})
    fitted = nsgp.fit(table, value=["a", "b"], coords=["x", "y", "t"], stationary=True)
    found = fitted.predict(table.assign(t=36 + day % 7), variable="a").mean
    assert {"place", "time", "cycle"} <= fitted.terms("a").keys()
    assert np.sqrt(np.mean((found - levels - 2 * np.sin(2 * np.pi * (36 + day % 7) / 7)) ** 2)) < 0.4
