import html
import re

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.analysis.comparison import compare
from gpytorch_nsgp.plotting.canvas import panels
from gpytorch_nsgp.plotting.report import markup
from tests.helpers import Function, close, example, noisy_draws, points

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Gives the page's text, and its figures."""

    def report(fitted):
        figures, embed = [], markup.figure
        monkeypatch.setattr(markup, "figure", lambda own, *text: figures.append(own) or embed(own, *text))
        nsgp.write_report(fitted, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert page.count("<figcaption>") == page.count("<img") == len(figures)
        return html.unescape(re.sub("<[^>]*>", "", page)), figures

    return report


def test_the_verdict_finds_the_truth_and_maps_have_units_and_coasts(report):
    lon, lat = np.linspace(-10, 20, 12), np.linspace(40, 60, 10)
    shorter_in_the_east = Function(lambda x: torch.stack([x[..., 0] / 12 - 2, 0 * x[..., 0] - 2, 0 * x[..., 0]], -1))
    y = noisy_draws(nsgp.NonstationaryKernel(2, shorter_in_the_east), nsgp.grid_points([lon, lat]), 24, 1e-4)
    coords = {"year": range(24), "lon": lon, "lat": lat}
    rain = xr.DataArray(1e-6 * y.view(24, 12, 10).numpy(), coords, name="pr", attrs={"units": "kg m-2 s-1"})
    text, figures = report(nsgp.fit(rain, realization="year", num_basis=3, vary_variance=False, vary_noise=False))
    assert "nonstationary model predicts better than the stationary one" in text and "intervals hold." in text
    assert re.search(r"along lon runs from \S+ degrees near 20\.0°E.* to \S+ degrees near 10\.0°W", text)
    assert re.search(r"RMSE\) is \d\.\d\de-07 kg m-2 s-1", text) and "standard deviation is constant" in text
    assert text.index("Verdict") < text.index("Data, prediction") < text.index("Fields:") < text.index("Eigensurfaces:")
    data_map = figures[0].axes[0]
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
    comparison = compare(nsgp.fit(*example()[:2], stationary=True, num_scales=1))
    first, second = comparison.entries.values()
    close(second.gain_on(first).value, 1 - second.scores.crps / first.scores.crps)
    close(second.coverage.value, second.scores.coverage)


def test_rounding_is_not_drawn_as_a_pattern():
    ax = nsgp.plotting.plot_field(points(50), 2 + 1e-15 * torch.randn(50).double(), panels(1, 1)[1][0, 0], "σ")
    assert ax.get_title() == "σ: constant, 2" and np.ptp(ax.collections[0].get_array()) == 0


@pytest.mark.parametrize(
    ("value", "text"), [(1.234e-7, "1.23e-07"), (0.01234, "0.0123"), (12345.0, "12,300"), (0.0, "0")]
)
def test_numbers_keep_their_digits(value, text):
    assert markup.number(value) == text
