"""Between the cells of standardised data."""

import functools

import numpy as np
import pytest
import xarray as xr

import gpytorch_nsgp as nsgp
from tests.helpers import close, constant_kernel


@functools.cache
def regridded():
    """A rough mean, a smooth trend and spread, and a fit to every second row and column."""
    axis, rng = np.arange(21.0), np.random.default_rng(0)
    x = nsgp.grid_points([axis, axis])

    def draws(length, nu, count, seed):
        kernel = constant_kernel([[length**-2, 0], [0, length**-2]], nsgp.Matern(nu))
        return nsgp.sample_prior(kernel, x, count, seed=seed).numpy().reshape(count, 21, 21)

    level, slope, spread = 4 * draws(4.0, 1.5, 1, 1), 0.1 * draws(5.0, 1.5, 1, 2), np.exp(0.4 * draws(5.0, 1.5, 1, 3))
    values = (
        level
        + slope * np.arange(12)[:, None, None]
        + spread * (draws(8.0, 1.5, 12, 4) + 0.02 * rng.normal(size=(12, 21, 21)))
    )
    truth = xr.DataArray(values, {"year": np.arange(12), "y": axis, "x": axis}, name="v")
    options = {"coords": ["x", "y"], "realization": "year", "stationary": True, "num_scales": 1}
    return truth, nsgp.fit(truth[:, ::2, ::2], **options, detrend=True, standardize=True)


def test_intervals_hold_between_the_cells_and_beat_bilinear_interpolation():
    truth, fitted = regridded()
    prediction, between = fitted.predict(truth, noise=True), (truth.x % 2 == 1) | (truth.y % 2 == 1)
    lower, upper = prediction.interval(0.95)
    assert ((lower < truth) & (truth < upper)).where(between).mean() > 0.9
    assert ((prediction.mean - truth) ** 2 / prediction.variance).where(between).mean() > 1 / 3
    errors = (
        ((own - truth) ** 2).where(between).mean() for own in (prediction.mean, truth[:, ::2, ::2].interp_like(truth))
    )
    assert next(errors) < 0.9 * next(errors)


@pytest.mark.parametrize("kind", ["hills", "white"])
def test_detail_as_fine_as_the_grid_is_interpolated_no_worse_than_bilinearly(kind):
    axis, rng = np.arange(19.0), np.random.default_rng(1)
    detail = np.sin(1.15 * axis) * np.cos(1.1 * axis[:, None]) if kind == "hills" else 0.5 * rng.normal(size=(19, 19))
    values = (
        axis / 3 + detail + 0.2 * np.sin(axis / 9 + rng.uniform(0, 6, (8, 1, 1))) + 0.01 * rng.normal(size=(8, 19, 19))
    )
    truth = xr.DataArray(values, {"year": np.arange(8), "y": axis, "x": axis}, name="v")
    coarse, between = truth[:, ::2, ::2], (truth.x % 2 == 1) | (truth.y % 2 == 1)
    prediction = nsgp.fit(coarse, realization="year", stationary=True, standardize=True).predict(truth, noise=True)
    ours, bilinear = (((own - truth) ** 2).where(between) for own in (prediction.mean, coarse.interp_like(truth)))
    assert ours.mean() < bilinear.mean() and (ours < 1.96**2 * prediction.variance).where(between).mean() > 0.88


def test_draws_have_the_predicted_moments_and_rows_agree_with_grids():
    fitted, new = regridded()[1], {"x": [0.0, 7.3], "y": [0.0, 9.1]}
    prediction, draws = fitted.predict(new, noise=True), fitted.sample(new, 3000, noise=True)
    close((draws.mean("sample") - prediction.mean) / prediction.variance**0.5, 0.0, 0.08)
    close(draws.var("sample") / prediction.variance, 1.0, 0.12)
    rows = prediction.combined().to_dataframe().reset_index().iloc[::5]
    close(fitted.predict(rows, noise=True).variance.to_numpy(), rows.v_variance.to_numpy(), 1e-7)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_the_cells_themselves_need_no_further_fit(dtype, monkeypatch):
    coarse = regridded()[0][:, ::4, ::4]
    coarse = coarse.assign_coords(x=coarse.x + 0.1)
    fitted = nsgp.fit(coarse, coords=["x", "y"], realization="year", stationary=True, standardize=True)
    monkeypatch.delattr("gpytorch_nsgp.io.arrays.surfaces.fit_observations")
    close(fitted.predict(coarse.assign_coords(x=coarse.x.astype(dtype))).mean.mean("year"), coarse.mean("year"), 1e-5)
