import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import constant_kernel

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
COORDS = ["x", "y", "date"]


def network(num_sites, num_months, seed=0, by_place=0.0):
    rng, dates = np.random.default_rng(seed), pd.date_range("2010-01-01", periods=num_months, freq="MS")
    sites = pd.DataFrame(
        {"site": range(num_sites), "x": rng.uniform(0, 90, num_sites), "y": rng.uniform(0, 60, num_sites)}
    )
    sites["level"] = 2 * rng.normal(size=num_sites)
    table = sites.merge(pd.DataFrame({"date": dates, "weather": rng.normal(size=num_months)}), how="cross")
    table["season"] = (3 + by_place * (table.x / 45 - 1)) * np.sin(2 * np.pi * table.date.dt.month / 12)
    return table.assign(v=10 + table.level + table.season + table.weather + 0.3 * rng.normal(size=len(table)))


@pytest.fixture(scope="module")
def monitored():
    table = network(30, 60, by_place=2.0)
    past = table[(table.date < "2014") & (table.site < 18)]
    return table, past, nsgp.fit(past, value="v", coords=COORDS)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_a_forecast_knows_each_station_and_its_own_season(monitored, method):
    table, _, fitted = monitored
    future = table[(table.date >= "2014") & (table.site < 18)]
    found = fitted.predict(future[COORDS], noise=True, method=method)
    error = found.mean.to_numpy() - (10 + future.level + future.season).to_numpy()
    assert error.std() < 0.5 and 0.8 < found.stddev.mean() < 1.5
    assert pd.Series(error).groupby(future.date.to_numpy()).std().max() < 0.3  # The rest is common to all stations.


def test_a_new_station_has_the_variance_of_the_sites_effects(monitored):
    table, past, fitted = monitored
    new = table[(table.date < "2014") & (table.site >= 18)]
    found = fitted.predict(new[COORDS], noise=True)
    assert 1.3 < found.stddev.mean() < 2.8 and fitted.predict(past[COORDS], noise=True).stddev.mean() < 0.45
    errors = pd.Series(found.mean.to_numpy() - new.v.to_numpy()).groupby(new.site.to_numpy())
    assert errors.std().mean() < 0.5  # Its course is known, but not its level,
    for method in "exact", "vecchia":  # and that is one number in each draw.
        draws = fitted.sample(new[new.site == 20][COORDS], 200, method=method, seed=0).to_numpy().reshape(200, -1)
        assert np.corrcoef(draws[:, 0], draws[:, -1])[0, 1] > 0.9


def test_the_effects_are_recovered(monitored):
    _, past, fitted = monitored
    for term, truth in ("place", past.level), ("time", past.weather), ("cycle", past.season):
        assert np.corrcoef(fitted.predict(past[COORDS], term=term).mean, truth)[0, 1] > 0.93
    assert fitted.terms()["cycle"].period == 365.2422


def test_time_is_found_in_any_column_and_on_the_sphere():
    table = network(10, 30, seed=1)
    months = (table.date.dt.year * 12 + table.date.dt.month).to_numpy(float)
    for x, options, time in (
        (np.c_[months, table.x, table.y], {}, 0),
        (np.c_[table.x / 9, table.y / 9, months], {"geometry": "sphere", "num_dims": 3}, 2),
    ):
        fitted = nsgp.fit(x, table.v, stationary=True, **options)
        assert fitted.options.time == time and {"place", "time"} <= fitted.terms().keys()
        assert np.corrcoef(fitted.predict(x, term="place").mean, table.level)[0, 1] > 0.99


@pytest.mark.parametrize("seed", range(2))
def test_one_smooth_process_gets_no_effects(seed):
    torch.manual_seed(seed)
    x = torch.cat([torch.rand(15, 2).repeat(25, 1), torch.arange(25.0).repeat_interleave(15)[:, None]], 1).double()
    y = nsgp.sample_prior(nsgp.NonstationaryKernel.from_data(x), x)[0] + 0.1 * torch.randn(len(x))
    assert nsgp.fit(x, y).terms().keys() <= {"mean", "process", "scale 2", "noise"}


def test_counts_at_stations(tmp_path):
    table = network(12, 48, seed=2)
    rate = np.exp(1.5 + (table.level + table.season + table.weather) / 3)
    fitted = nsgp.fit(
        table.assign(v=np.random.default_rng(0).poisson(rate)), value="v", coords=COORDS, likelihood="poisson"
    )
    assert {"place", "cycle"} <= fitted.terms().keys()
    fitted.save(tmp_path / "model")
    found = nsgp.load(tmp_path / "model").predict(table[COORDS], noise=True).mean
    assert np.log(found.to_numpy() / rate).std() < 0.2


def test_many_new_points_are_predicted_in_runs(monitored, monkeypatch):
    table, _, fitted = monitored
    whole = fitted.predict(table[COORDS], method="exact", average=False)
    monkeypatch.setattr("gpytorch_nsgp.planner.run_of_new_points", lambda *_: 500)
    assert np.allclose(fitted.predict(table[COORDS], method="exact", average=False), whole)


def test_a_network_that_is_too_large_for_a_basis():
    """At first a smooth process imitates the levels, with a variance that is a billion times the data's."""
    table = network(260, 140)
    past, future = table[table.date < "2017"], table[(table.date >= "2017") & (table.site < 30)]
    fitted = nsgp.fit(past, value="v", coords=COORDS)
    assert not fitted.state.model.terms["PlaceEffect_0"].is_low_rank
    errors = pd.Series(fitted.predict(future[COORDS]).mean.to_numpy() - future.level.to_numpy())
    assert errors.groupby(future.date.to_numpy()).std().max() < 0.5  # With near neighbours alone it grows to one.
    for term, truth in ("place", past.level), ("time", past.weather), ("cycle", past.season):
        assert fitted.terms()[term].share == pytest.approx(truth.var() / past.v.var(), abs=0.05)


def test_a_faint_cycle_is_not_charged_for_the_effects_before_it():
    table = network(10, 60, seed=1)
    assert "cycle" in nsgp.fit(table.assign(v=table.v - 0.7 * table.season), value="v", coords=COORDS).terms()


def test_a_cycle_of_one_turn_forces_no_slope():
    table = network(12, 15, seed=1)
    table["v"] += 3 * np.sin(np.arange(len(table)) % 15 / 1.2) - table.weather
    assert "slope" not in nsgp.fit(table, value="v", coords=COORDS, cycles={"date": "365.25D"}).terms()


@pytest.mark.slow
def test_a_smooth_field_of_two_scales_on_a_grid_gets_no_effects():
    x = nsgp.grid_points([torch.arange(14.0), torch.arange(14.0), torch.arange(40.0)])
    short, long = (
        constant_kernel(np.diag(np.array(lengths) ** -2.0).tolist(), nsgp.Matern(2.5))
        for lengths in ((2, 2, 30), (40, 40, 2))
    )
    y = nsgp.sample_prior(short + long, x, seed=0)[0] + 0.02 * torch.randn(len(x))
    assert not {"place", "time", "site series"} & set(nsgp.fit(x, y, cycles=None).terms())
