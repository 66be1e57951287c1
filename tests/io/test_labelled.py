import functools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.io.arrays.samples import extract
from gpytorch_nsgp.io.results.writing import write_data
from tests.helpers import close, constant_kernel, noisy_draws

NAMES = {"coords": ["lon", "lat"], "realization": "time"}


@functools.cache
def grid():
    lon, lat = np.arange(-15.0, 20, 5), np.arange(30.0, 75, 8)
    y = noisy_draws(constant_kernel([[0.01, 0.002], [0.002, 0.005]]), nsgp.grid_points([lon, lat]), 12).numpy().round(3)
    y[:, 8] = np.nan
    coords = {"time": pd.date_range("2000", periods=12, freq="YS"), "lon": lon, "lat": lat}
    return xr.DataArray(y.reshape(12, 7, 6), coords, name="t").transpose("time", "lat", "lon")


def fit(data, **options):
    return nsgp.fit(data, **{"value": "t", "stationary": True} | NAMES | options)


def test_netcdf_csv_and_arrays_give_the_same_fit(tmp_path):
    grid().to_netcdf(tmp_path / "a.nc")
    grid().to_dataframe().sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv")
    x = nsgp.grid_points([grid().lon.values, grid().lat.values])
    expected = (
        nsgp.fit(x, grid().transpose("time", "lon", "lat").values.reshape(12, -1), num_basis=3).kernel(x).to_dense()
    )
    for name in "a.nc", "a.csv":
        close(fit(nsgp.read_data(tmp_path / name), stationary=False, num_basis=3).kernel(x).to_dense(), expected, 1e-6)


def with_time(array, **attributes):
    return array.assign_coords(time=("time", np.arange(12), attributes))


FORMS = {
    "packed": (lambda a: a, {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32767}),
    "fill value": (lambda a: a, {"_FillValue": 1e20}),
    "undeclared fill": (lambda a: a.fillna(-9999.0), {}),
    "valid range": (lambda a: a.fillna(77.0).assign_attrs(valid_range=[-50.0, 50.0]), {}),
    "descending": (lambda a: a.isel(lat=slice(None, None, -1)), {}),
    "0 to 360": (lambda a: a.assign_coords(lon=a.lon % 360).sortby("lon"), {}),
    "length one": (lambda a: a.expand_dims(level=[500]), {}),
    "2-D coordinates": (
        lambda a: (
            a.drop_vars(["lon", "lat"])
            .rename(lon="i", lat="j")
            .assign_coords(
                {k: (("j", "i"), v.values) for k, v in zip(("lat", "lon"), xr.broadcast(a.lat, a.lon), strict=True)}
            )
        ),
        {},
    ),
    "360 days": (lambda a: with_time(a, units="days since 0001-01-01", calendar="360_day"), {}),
    "undecodable": (lambda a: with_time(a, units="months since 0000-00-00"), {}),
}


@pytest.mark.filterwarnings("ignore:.*taken as missing")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_grid(form, tmp_path):
    change, encoding = FORMS[form]
    change(grid()).to_netcdf(tmp_path / "a.nc", encoding={"t": encoding})
    data = nsgp.read_data(tmp_path / "a.nc")
    found, expected = (extract(source, "t", ["lon", "lat"], "time") for source in (data, grid()))
    close(found.x, expected.x)
    close(found.y, expected.y)
    fitted = fit(data, detrend=True)
    fitted.save(tmp_path / "model")
    prediction = nsgp.load(tmp_path / "model").predict()
    xr.testing.assert_identical(prediction.mean, fitted.predict().mean)
    assert prediction.mean.dims == data.t.squeeze().dims and prediction.mean.notnull().all()
    assert abs(prediction.mean - data.t.where(abs(data.t) < 50)).mean() < 0.1
    for name in "out.nc", "out.csv":
        write_data(prediction.combined(), tmp_path / name)
    close(nsgp.read_data(tmp_path / "out.nc").t_mean.values, prediction.mean.values)


def test_a_file_opened_without_decoding_and_a_truncated_one(tmp_path):
    grid().to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC", encoding={"t": FORMS["packed"][1]})
    close(
        *(extract(data, "t", None, "time").y for data in (xr.open_dataset(tmp_path / "a.nc", decode_cf=False), grid()))
    )
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        nsgp.read_data(tmp_path / "b.nc")


def test_trend_and_scale_are_undone():
    days = (grid().time - grid().time[0]).dt.days
    scale, trend = 1 + grid().lat / 10, 280 + 0.001 * days * grid().lon
    plain, changed = (
        fit(data.rename("t"), detrend=True, standardize=True) for data in (grid(), grid() * scale + trend)
    )
    seen = grid().notnull()
    close((changed.predict().mean - (plain.predict().mean * scale + trend)).where(seen, 0), 0.0, 1e-6)
    close((changed.predict().variance / plain.predict().variance / scale**2).where(seen, 1), 1.0, 1e-6)
    close(
        changed.log_likelihood(grid() * scale + trend),
        plain.log_likelihood(grid()) - float(np.log(scale).where(seen).sum()),
        1e-6,
    )
    assert scipy.stats.linregress(days, changed.data.y[:, 0]).slope == pytest.approx(0, abs=1e-12)


def test_results_are_labelled_and_weighted_by_area():
    fitted = fit(grid(), geometry="sphere")
    surfaces = fitted.eigensurfaces(3).surfaces
    assert surfaces.dims == ("component", "lat", "lon") and surfaces.isnull().sum() == 3
    close((surfaces**2).weighted(np.cos(np.deg2rad(surfaces.lat))).mean(["lat", "lon"]), 1.0)
    fields = fitted.fields({"lon": [0, 5, 350], "lat": [40]}, level=0.9)
    assert fields.length_scale_lon.shape == (3, 1) and (fields.length_scale_lon_lower < fields.length_scale_lon).all()
    assert fitted.sample(num_samples=2).dims == ("sample", "time", "lat", "lon")


def test_a_labelled_fit_has_all_that_one_of_arrays_has():
    fitted = fit(grid())
    names = [name for name in dir(fitted.arrays) if not name.startswith("_")]
    assert [name for name in names if not hasattr(type(fitted), name)] == []
    assert fitted.kernel is fitted.arrays.kernel and fitted.checks() == fitted.arrays.checks()


def test_either_longitude_convention_predicts_alike():
    fitted = fit(grid())
    close(*(fitted.predict({"lon": [lon], "lat": [40]}).mean.values for lon in (-10, 350)))


def test_dates_as_a_coordinate():
    fitted = nsgp.fit(grid(), stationary=True)
    assert fitted.names == ["lon", "lat", "time"]
    close(fitted.data.x[:2, 2], [10957, 11323])
    assert abs(fitted.predict(grid()[:2]).mean - grid()).mean() < 0.1


def test_a_table_of_sparse_realizations():
    frame = grid().to_dataframe().dropna().reset_index()
    frame["lon"] += np.random.default_rng(0).normal(0, 0.01, len(frame))
    fitted = fit(frame)
    assert fitted.data.groups is not None
    rows = frame.sample(20, random_state=0)
    mean = fitted.predict(rows).mean
    assert mean.index.names == ["time", "lon", "lat"] and np.abs(mean.to_numpy() - rows.t).mean() < 0.1
    assert fitted.predict(rows[["lon", "lat"]]).combined().shape == (240, 5)
    assert len(fitted.fields(rows)) == 20


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (grid().expand_dims(level=[1, 2]), {}, "dimension 'level'"),
        (grid(), {"coords": ["long", "lat"]}, "Did you mean 'lon'"),
        (grid(), {"coords": ["lat", "lon"], "geometry": "sphere"}, "longitude and then latitude"),
        (grid()[:2], {"detrend": True}, "too few"),
        (grid().to_dataframe().reset_index().assign(lat=np.nan), {}, "No value has a position"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **options)


@pytest.mark.slow
def test_the_core_needs_no_extras():
    code = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "xarray", "matplotlib", "netCDF4"]))
import numpy as np, gpytorch_nsgp as nsgp
x = np.linspace(0, 5, 30)
print(nsgp.fit(x, np.sin(x) + 0.1 * np.cos(40 * x), stationary=True).converged)
for attempt in lambda: nsgp.read_data("a.nc"), lambda: nsgp.plotting.plot_cfve([1]):
    try:
        attempt()
    except ImportError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert all(
        part in output for part in ("True", 'pip install "gpytorch-nsgp[io]"', 'pip install "gpytorch-nsgp[plot]"')
    )
