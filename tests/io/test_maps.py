"""What the command writes, as rasterio and xarray read it back."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from gpytorch_nsgp.io.results.writing import write_data
from tests.helpers import close
from tests.io.files import GRID, HILL, NAMES, ROTATED, UTM, write_raster

QUICK = "--stationary --correlation matern:1.5 --no-report --out out"


def run(command):
    assert main(shlex.split(command)) == 0


def refusal(command, capsys):
    assert main(shlex.split(command)) == 2
    return capsys.readouterr().err.splitlines()[-1]


def opened(path, name="height_mean"):
    return rasterio.open(f"netcdf:{path}:{name}" if path.endswith(".nc") else path)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32632", UTM),
        ("EPSG:2263", UTM),  # in feet
        ("EPSG:4258", rasterio.Affine(0.1, 0, 7, 0, -0.1, 50)),
        ("EPSG:4807", rasterio.Affine(0.1, 0, 1, 0, -0.1, 52)),  # in grads, from Paris
        (ROTATED, rasterio.Affine(0.1, 0, -3, 0, -0.1, 2)),
    ],
)
@pytest.mark.parametrize("out", ["p.nc", "p.tif"])
def test_a_raster_comes_back_in_its_place(crs, transform, out):
    write_raster("a.tif", crs=crs, transform=transform)
    run(f"fit a.tif {QUICK}")
    run(f"predict out --out {out}")
    with opened(out) as result:
        close(result.read(1), HILL, 0.05)
        close(result.transform[:6], transform[:6], 1e-7)
        to_ours = pyproj.Transformer.from_crs(result.crs.to_wkt(), crs, always_xy=True)
        close(to_ours.transform(*result.xy(2, 3)), transform * (3.5, 2.5), 1e-7)
    if crs in ("EPSG:4807", ROTATED):
        places = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*transform * (0.5, 0.5))
        close((nsgp.load("out/model.nsgp").data.x - np.array(places)).norm(dim=1).min(), 0.0, 1e-6)


def test_a_tilted_raster_comes_back_tilted():
    write_raster("a.tif", transform=(tilted := UTM * rasterio.Affine.rotation(20)))
    run(f"fit a.tif {QUICK}")
    run("predict out --out p.tif")
    with opened("p.tif") as result:
        close(result.transform[:6], tilted[:6], 1e-7)
        close(result.read(1), HILL, 0.05)


def test_a_geotiff_has_north_up_and_a_band_for_each_result():
    GRID.assign_coords(lon=200 + GRID.lon / 45).to_netcdf("a.nc")
    run(f"fit a.nc {NAMES} {QUICK}")
    for out in "p.nc", "p.tif":
        run(f"predict out --quantiles 0.1 --samples 2 --seed 1 --out {out}")
    expected = xr.load_dataset("p.nc")
    with opened("p.tif") as result:
        assert (result.count, result.crs.to_epsg(), tuple(result.bounds)) == (25, 4326, (-160.5, -40, -152.5, 40))
        bands = dict(zip(result.descriptions, result.read()[:, ::-1], strict=True))
        assert result.units[0] == "degC"
    close(bands["tas_variance time=2003"], expected.tas_variance.sel(time=2003))
    close(bands["tas_sample sample=2 time=2001"], expected.tas_sample.sel(time=2001, sample=2))


def test_a_fit_of_arrays_gives_a_geotiff():
    x = nsgp.grid_points([np.arange(7.0), np.arange(5.0)])
    nsgp.fit(x, HILL[::-1].T.flatten(), stationary=True, num_scales=1).save("model")
    run("predict model --grid 7 5 --out p.tif")
    with opened("p.tif") as result:
        close(result.read(1), HILL, 0.05)


def test_what_is_no_even_grid_is_refused_before_it_is_predicted(capsys, monkeypatch):
    GRID.assign_coords(lat=[0.0, 1, 3, 7]).to_netcdf("a.nc")
    Path("points.csv").write_text("lon,lat\n1,2\n3,4\n")
    run(f"fit a.nc {NAMES} {QUICK}")
    monkeypatch.delattr(nsgp.FittedGP, "predict")
    assert "evenly spaced" in refusal("predict out --out p.tif", capsys)
    assert "--grid" in refusal("predict out points.csv --out p.tif", capsys)


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "lat", "time"), ("lat", "time", "lon")])
def test_the_order_of_the_dimensions_is_kept(order):
    GRID.transpose(*order).to_netcdf("a.nc")
    xr.Dataset(coords={"lon": [1.0, 2], "lat": [3.0, 4, 5]}).to_netcdf("bare.nc")
    run(f"fit a.nc {NAMES} {QUICK}")
    for k, (points, dims) in enumerate(
        [("", order), ("a.nc", order), ("bare.nc", GRID.tas.dims), ("--grid 3", GRID.tas.dims)]
    ):
        run(f"predict out {points} --samples 2 --out {k}.nc")
        result = xr.load_dataset(f"{k}.nc")
        assert result.tas_mean.dims == dims and result.tas_sample.dims == ("sample", *dims)


def test_a_new_grid_has_cfs_order_whatever_that_of_the_coordinates():
    GRID.to_netcdf("a.nc")
    run(f"fit a.nc --coords lat time lon {QUICK}")
    run("predict out --grid 3 --out p.nc")
    assert xr.load_dataset("p.nc").tas_mean.dims == ("time", "lat", "lon")


@pytest.mark.parametrize(("shift", "choice", "lon"), [(0, "-50:50", [-45, 0, 45]), (180, "130:-130", [135, 180, 225])])
def test_longitudes_across_the_seam_come_back_evenly_spaced(shift, choice, lon):
    (whole := GRID.assign_coords(lon=GRID.lon - shift)).to_netcdf("a.nc")
    whole.isel(lon=[0, 1, 7]).to_netcdf("cut.nc")
    run(f"fit a.nc {NAMES} --select lon={choice} {QUICK}")
    for k, points in enumerate(["", "cut.nc"]):
        run(f"predict out {points} --out {k}.nc")
        assert xr.load_dataset(f"{k}.nc").lon.values.tolist() == lon
    close(*(xr.load_dataset(f"{k}.nc").tas_mean for k in (0, 1)))


LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0], "earth_radius": 6371229.0,
    "longitude_of_central_meridian": -97.0, "latitude_of_projection_origin": 40.0,
}  # fmt: skip
TO_DEGREES = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(LAMBERT), 4326, always_xy=True).transform


@pytest.fixture
def _projected():
    x, y = np.arange(7.0) * 10 + 500, np.arange(5.0) * 10 + 300
    lon, lat = TO_DEGREES(*np.meshgrid(1000 * x, 1000 * y))
    attributes = {"grid_mapping": "lcc", "standard_name": "sea_water_temperature", "units": "K"}
    xr.Dataset(
        {"height": (("depth", "y", "x"), [HILL, HILL[::-1]], attributes), "lcc": ((), 0, LAMBERT)},
        {
            "depth": ("depth", [5.0, 50], {"positive": "down", "axis": "Z", "units": "m", "standard_name": "depth"}),
            "x": ("x", x, {"units": "km", "standard_name": "projection_x_coordinate"}),
            "y": ("y", y, {"units": "km", "standard_name": "projection_y_coordinate"}),
            "lon": (("y", "x"), lon, {"units": "degrees_east"}),
            "lat": (("y", "x"), lat, {"units": "degrees_north"}),
        },
    ).to_netcdf("a.nc")


@pytest.mark.usefixtures("_projected")
@pytest.mark.parametrize(
    ("roles", "points"),
    [
        ("x y --realization depth", ""),
        ("x y --realization depth", "--grid 4"),
        ("x y depth", "--grid 4"),
        ("lon lat depth", ""),
    ],
)
def test_the_mapping_and_the_attributes_pass_through_the_model_file(roles, points):
    run(f"fit a.nc --coords {roles} {QUICK}")
    run(f"predict out {points} --out p.nc")
    result = xr.load_dataset("p.nc")
    assert result.height_mean.grid_mapping == "lcc" and result.lcc.earth_radius == 6371229
    assert (
        result.height_mean.standard_name == "sea_water_temperature"
        and "standard_name" not in result.height_variance.attrs
    )
    assert (result.depth.positive, result.depth.axis, result.x.standard_name) == (
        "down",
        "Z",
        "projection_x_coordinate",
    )
    close(
        np.stack([result.height_mean.lon, result.lat]),
        np.stack(TO_DEGREES(*np.meshgrid(1000 * result.x, 1000 * result.y))),
    )
    run(f"predict out {points} --out p.tif")
    with opened("p.tif") as raster:
        close(raster.xy(0, 0), [500_000, 340_000])


@pytest.mark.usefixtures("_projected")
def test_a_new_grid_of_longitudes_does_not_claim_the_projection():
    run(f"fit a.nc --realization depth {QUICK}")
    run("predict out --grid 4 --out p.nc")
    with opened("p.nc") as result:
        assert result.crs.is_geographic and -92 < result.bounds.left < -90


def test_new_points_in_other_units_or_systems_are_converted_or_refused(capsys):
    write_raster("a.tif")
    run(f"fit a.tif {QUICK}")
    x, y = np.array([500150.0, 500420]), np.array([5200130.0, 5200360])
    expected = nsgp.load("out/model.nsgp").arrays.predict(np.stack([x, y], 1)).mean
    lon, lat = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    east, north = pyproj.Transformer.from_crs(32632, 32633, always_xy=True).transform(x, y)
    pd.DataFrame({"lon": lon, "lat": lat}).to_csv("degrees.csv", index=False)
    pd.DataFrame({"x": lon, "y": lat}).to_csv("bare_degrees.csv", index=False)
    pd.DataFrame({"x": east, "y": north}).to_csv("zone.csv", index=False)
    pd.DataFrame({"x": x / 1000, "y": y / 1000}).to_csv("bare_km.csv", index=False)
    pd.DataFrame({"x (km)": x / 1000, "y (km)": y / 1000}).to_csv("km.csv", index=False)
    xr.Dataset(coords={k: ("n", v / 1000, {"units": "km"}) for k, v in {"x": x, "y": y}.items()}).to_netcdf("km.nc")
    for points in "degrees.csv", "zone.csv --crs EPSG:32633", "km.nc", "km.csv --crs EPSG:32632":
        run(f"predict out {points} --out p.csv --overwrite")
        close(pd.read_csv("p.csv").height_mean, expected, 1e-6)
    assert "kilometres" in refusal("predict out bare_km.csv --out q.csv", capsys)
    assert "degrees" in refusal("predict out bare_degrees.csv --out q.csv", capsys)
    run("predict out zone.csv --out q.csv")
    assert "far from the data" in capsys.readouterr().err


def test_a_raster_in_another_system_is_predicted_on_its_own_cells():
    write_raster("a.tif")
    corner = pyproj.Transformer.from_crs(32632, 3857, always_xy=True).transform(500200, 5200400)
    write_raster("b.tif", crs="EPSG:3857", transform=rasterio.Affine(50, 0, corner[0], 0, -50, corner[1]))
    run(f"fit a.tif {QUICK}")
    run("predict out b.tif --out p.tif")
    with opened("p.tif") as result:
        place = pyproj.Transformer.from_crs(3857, 32632, always_xy=True).transform(*result.xy(3, 4))
        assert result.crs.to_epsg() == 3857
        close(result.read(1)[3, 4], nsgp.load("out/model.nsgp").arrays.predict([place]).mean[0], 1e-7)


def test_without_a_system_other_coordinates_are_refused(capsys):
    write_raster("a.tif", crs=None)
    Path("degrees.csv").write_text("lon,lat\n9.004,46.956\n")
    run(f"fit a.tif {QUICK}")
    assert "coordinate system of the fitted data" in refusal("predict out degrees.csv --out p.csv", capsys)
    run(f"fit a.tif --crs EPSG:32632 {QUICK} --overwrite")
    run("predict out degrees.csv --out p.csv")
    assert pd.read_csv("p.csv").height_variance[0] < 0.1


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_a_grid_can_keep_the_mask(name):
    sea = xr.DataArray(HILL.copy(), {"lat": np.arange(5.0), "lon": np.arange(7.0)}, name="sst")
    sea[1:3, 2:5] = sea[4, 0] = np.nan
    sea.to_netcdf("a.nc"), sea.to_dataframe().dropna().to_csv("a.csv")
    run(f"fit {name} {QUICK}")
    run("predict out --grid lon=-0.4:9:0.25 lat=-0.4:4.4:0.25 --mask --out p.nc")
    result = xr.load_dataset("p.nc").sst_mean
    inside = result.sel(lon=slice(None, 6.4))
    assert np.array_equal(inside.isnull(), sea.sel(lon=inside.lon, lat=inside.lat, method="nearest").isnull())
    assert result.sel(lon=slice(7.6, None)).isnull().all()


def test_the_fields_command():
    x = nsgp.grid_points([np.arange(12.0) * 100 + 500050, np.arange(12.0) * 100 + 5200050])
    waves = np.random.default_rng(0).normal(size=(2, 40)) * [[1 / 1500], [1 / 250]]
    along = x.numpy() @ np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    values = np.cos(along @ waves + np.arange(40)).sum(1) + 0.1 * np.random.default_rng(1).normal(size=144)
    pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "v (K)": values}).to_csv("a.csv", index=False)
    run(f"fit a.csv --crs EPSG:32632 {QUICK}")
    run("fields out --grid 5 --level 0.9 --out f.nc")
    result, fitted = xr.load_dataset("f.nc"), nsgp.load("out/model.nsgp")
    close(result.length_scale_x, nsgp.describe_fields(fitted.kernel, x[:1]).length_scales[0, 0])
    close(result.noise_variance, fitted.noise)
    close(result.angle, np.degrees(0.5), 0.2)
    assert (result.longest_length_scale > 2 * result.shortest_length_scale).all() and result.angle.dims == ("y", "x")
    assert (result.variance_lower < result.variance).all() and (result.variance.units, result.length_scale_y.units) == (
        "K^2",
        "metre",
    )
    run("fields out --grid 5 --out f.tif")
    with opened("f.tif") as raster:
        assert raster.crs.to_epsg() == 32632 and "angle" in raster.descriptions


@pytest.mark.parametrize("text", ["ok\r=1+1", "ok\n=1+1", "ok;=1+1", "ok\t=1+1", "\r=1+1", 'a",=1+1'])
def test_text_stays_one_cell(text):
    write_data(pd.DataFrame({"x": [1.5], "note": [text]}), "a.csv")
    with open("a.csv", newline="") as file:
        _, (number, cell) = csv.reader(file)
    assert (number, cell) == ("1.5", "'" * text.strip().startswith("=") + text)
    assert Path("a.csv").read_bytes().rstrip(b"\n").endswith(b'"')
