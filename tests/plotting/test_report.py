import html
import re

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.analysis.comparison import _inverse_distance_errors, compare
from gpytorch_nsgp.analysis.withholding import stationary_estimate, withheld
from gpytorch_nsgp.data.observations import Observations
from gpytorch_nsgp.plotting.canvas import panels
from gpytorch_nsgp.plotting.report import markup
from tests.helpers import Function, close, example, noisy_draws, points

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Gives the page's text, and its figures."""

    def report(fitted, **options):
        figures, embed = [], markup.figure
        monkeypatch.setattr(markup, "figure", lambda own, *text, **k: figures.extend(own) or embed(own, *text, **k))
        nsgp.write_report(fitted, tmp_path / "report.html", **options)
        page = (tmp_path / "report.html").read_text()
        assert page.count("<figcaption>") == page.count("<figure>") and page.count("<img") == len(figures)
        return html.unescape(re.sub("<[^>]*>", "", page)), figures

    return report


def test_the_verdict_finds_the_truth_and_maps_have_units_and_coasts(report):
    lon, lat = np.linspace(-10, 20, 12), np.linspace(40, 60, 10)
    shorter_in_the_east = Function(lambda x: torch.stack([x[..., 0] / 12 - 2, 0 * x[..., 0] - 2, 0 * x[..., 0]], -1))
    y = noisy_draws(nsgp.NonstationaryKernel(2, shorter_in_the_east), nsgp.grid_points([lon, lat]), 24, 1e-4)
    coords = {"year": range(24), "lon": lon, "lat": lat}
    rain = xr.DataArray(1e-6 * y.view(24, 12, 10).numpy(), coords, name="pr", attrs={"units": "kg m-2 s-1"})
    text, figures = report(nsgp.fit(rain, realization="year", num_basis=3, vary_variance=False, vary_noise=False))
    assert "nonstationary model predicts better than stationary kriging" in text and "intervals hold." in text
    assert re.search(r"along lon runs from \S+ degrees near 20\.0°E.* to \S+ degrees near 10\.0°W", text)
    assert re.search(r"RMSE\) is \d\.\d\de-07 kg m-2 s-1", text) and "standard deviation is constant" in text
    own, kriging, simple = map(float, re.findall(r"\d\.\d\de-07", text)[:3])
    assert own < kriging < simple and "for inverse-distance weighting" in text and "Variograms" in text
    assert text.index("Verdict") < text.index("Data, prediction") < text.index("Fields:") < text.index("Eigensurfaces:")
    data_map = figures[0]
    assert (data_map.get_xlabel(), data_map.collections[0].colorbar.ax.get_ylabel()) == ("lon (°E)", "kg m-2 s-1")
    coast = np.concatenate(data_map.collections[1].get_segments())
    assert np.abs(coast - [-5.7, 50.05]).max(1).min() < 0.1  # Land's End


def test_a_velocity_and_a_failed_check_are_reported(report):
    frame = pd.DataFrame(points(150, 3).numpy() * [8, 6, 3], columns=["lon", "lat", "time"])
    frame["v"] = np.exp(3 * np.sin(frame.lon - 2 * frame.time) + np.cos(frame.lat))
    frame["time"] = pd.Timestamp("2020") + pd.to_timedelta(frame.time, "D")
    fitted = nsgp.fit(frame, "v", coords=["lon", "lat", "time"], geometry="sphere", stationary=True, num_scales=1)
    text = report(fitted)[0]
    assert float(re.search(r"east \(km a day\)(\d+\.\d)", text)[1]) == pytest.approx(2 * 111, rel=0.1)
    assert "The transform check failed" in text and "--transform box_cox" in text


@pytest.mark.parametrize(
    "options",
    [
        {"num_dims": 1, "num_basis": 2},
        {"mean_covariates": points(40, 1, 7), "stationary": True},
        {"likelihood": "bernoulli", "stationary": True, "num_inducing": 8},
    ],
)
def test_other_kinds_of_fit(options, report):
    x, y = example()[0][:40], example()[1][:2, :40]
    fitted = nsgp.fit(x, (y > 3).double() if "likelihood" in options else y, **options)
    text, figures = report(fitted)
    assert "realization 1" in text and len(figures) >= 3 and not re.search(r"\bnan\b", text)


def test_regions_add_up_to_the_scores():
    comparison = compare(example()[2])
    first, second = comparison.entries.values()
    close(second.gain_on(first).value, 1 - second.scores.crps / first.scores.crps)
    close(second.coverage.value, second.scores.coverage)


def test_the_kriging_that_a_fit_began_with_is_that_of_a_fit_of_its_own():
    x, y, fitted = example()
    first = nsgp.FittedGP(
        fitted.data, fitted.options, "exact", stationary_estimate(fitted.data, fitted.options, fitted.state)
    )
    own = nsgp.fit(x, y, stationary=True, num_scales=1).predict(x / 2, noise=True, average=False)
    close(first.predict(x / 2, noise=True).mean, own.mean, 0.01)
    close(first.predict(x / 2, noise=True).variance / own.variance, 1.0, 0.03)


def test_inverse_distance_weighting_equals_brute_force():
    x, y = points(60), torch.randn(2, 60).double()
    y[0, :7] = torch.nan
    errors = _inverse_distance_errors(
        Observations.of(x[:50], y[:, :50]), Observations.of(x[50:], y[:, 50:]), example()[2]
    )
    expected = []
    for own in y:
        known = (~own[:50].isnan()).nonzero()[:, 0]
        distances, rows = torch.cdist(x[50:], x[known]).topk(8, largest=False)
        expected.append(own[50:] - (own[known[rows]] / distances**2).sum(1) / distances.pow(-2).sum(1))
    close(errors.sort().values, torch.cat(expected).sort().values)


def test_the_held_out_values_are_forgotten():
    """A quiet corner makes the fit's noise field low there. Without the corner, it is as a new fit would have it."""
    x = points(500)
    corner = (x > 0.7).all(1)
    y = torch.sin(4 * x.sum(1)) + torch.randn(500) * torch.where(corner, 0.02, 0.1 + 0.4 * x[:, 0])
    fitted = nsgp.fit(x, y, num_scales=1)
    kept = Observations.of(x[~corner], y[~corner])
    state = withheld(kept, fitted.options, fitted.method, fitted.state)
    models = fitted, nsgp.FittedGP(kept, fitted.options, "exact", state), nsgp.fit(kept.x, kept.y[0], num_scales=1)
    before, without, anew = (float(own.noise_variance([[0.9, 0.9]]).log()) for own in models)
    assert anew - before > 2.5 and abs(without - anew) < (anew - before) / 2


@pytest.mark.parametrize(("mask", "blank"), [(None, True), (False, False)])
def test_the_map_of_several_realizations_keeps_their_mask(mask, blank, report):
    sea = xr.DataArray(np.random.default_rng(0).normal(size=(4, 8, 9)), dims=["t", "y", "x"], name="v")
    sea[:, 2:5, 3:6] = np.nan
    fitted = nsgp.fit(sea, coords=["x", "y"], realization="t", stationary=True, num_scales=1)
    data, prediction = (np.ma.getmaskarray(ax.collections[0].get_array()) for ax in report(fitted, mask=mask)[1][:2])
    assert data.sum() == 9 and np.array_equal(prediction, data & blank)


def test_rounding_is_not_drawn_as_a_pattern():
    ax = nsgp.plotting.plot_field(points(50), 2 + 1e-15 * torch.randn(50).double(), panels(1, 1)[1][0, 0], "σ")
    assert ax.get_title() == "σ: constant, 2" and np.ptp(ax.collections[0].get_array()) == 0


@pytest.mark.parametrize(
    ("value", "text"), [(1.234e-7, "1.23e-07"), (0.01234, "0.0123"), (12345.0, "12,300"), (0.0, "0")]
)
def test_numbers_keep_their_digits(value, text):
    assert markup.number(value) == text
