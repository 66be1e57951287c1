"""Files that were once read wrongly in silence. Each gives the right data, or a message that names the cause."""

import shlex
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from tests.helpers import close
from tests.io.files import GRID, NAMES, PANEL, PLACES, POINTS, assert_holds, taken, write_grib

QUICK = "--stationary --correlation matern:1.5 --no-report --out out"


def with_a_missing_time(dataset, calendar):
    dataset.to_netcdf("a.nc", encoding={"time": {"_FillValue": -1, "dtype": "i4"}})
    with netCDF4.Dataset("a.nc", "a") as file:
        file["time"].setncatts({"units": "days since 1990-01-01", "calendar": calendar})
        file["time"][0] = np.ma.masked


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_a_missing_time_is_no_date(calendar):
    with_a_missing_time(GRID, calendar)
    sample, said = taken(f"a.nc {NAMES}")
    assert_holds(sample, GRID.isel(time=slice(1, None)))
    assert "1 step of 'time'" in said
    with_a_missing_time(PANEL.to_xarray(), calendar)
    sample, said = taken("a.nc --value tas --coords lon lat time")
    assert len(sample.x) == len(PANEL) - 1 and np.ptp(sample.x[:, 2]) == 4 and "'time' is missing" in said
    assert main(shlex.split(f"fit a.nc --value tas --coords lon lat time {QUICK}")) == 0
    assert main(["predict", "out", "--out", "p.nc"]) == 0
    result = nsgp.read_data("p.nc")
    assert pd.isna(result.time.values).tolist() == result.tas_mean.isnull().values.tolist() == [True] + [False] * 159


def test_zarrs_default_fill_value_does_not_take_the_zeros():
    zarr, dry = pytest.importorskip("zarr"), GRID.where(GRID.tas > 10, 0)
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    for name, own in dry.variables.items():
        array = group.create_array(name, shape=own.shape, dtype=own.dtype, fill_value=0)
        array[...], array.attrs["_ARRAY_DIMENSIONS"] = own.values, own.dims
    sample, said = taken(f"a.zarr {NAMES}")
    assert_holds(sample, dry)
    assert "--missing 0" in said
    sample, said = taken(f"a.zarr {NAMES} --missing 0")
    assert_holds(sample, GRID.where(GRID.tas > 10))
    assert not said


def test_grib_messages_on_two_grids_are_not_stacked():
    shifted = GRID.assign_coords(lat=GRID.lat + 5, time=GRID.time + 5)
    write_grib("a.grib", 2, GRID, shifted)
    with pytest.raises(ValueError, match="'part1/t2m', 'part2/t2m'"):
        taken("a.grib --value t2m --realization time")
    for name, expected in ("part1", GRID), ("part2", shifted):
        assert_holds(taken(f"a.grib --value {name}/t2m --realization time")[0], expected, 1e-5)


@pytest.mark.parametrize(("name", "wild"), [("lon", -790.2), ("lon", 512.0), ("lat", 95.5)])
@pytest.mark.parametrize("geometry", ["sphere", "euclidean"])
def test_a_place_that_is_not_on_the_globe_is_left_out(name, wild, geometry):
    pd.concat([POINTS, POINTS[:1].assign(**{name: wild})]).to_csv("a.csv", index=False)
    sample, said = taken(f"a.csv {PLACES} --geometry {geometry}")
    assert_holds(sample, GRID.isel(time=0))
    assert f"{wild:g}" in said and "Line 34" in said


def test_longitudes_may_run_on_past_a_turn_but_not_anywhere():
    POINTS.assign(lon=POINTS.lon + 74).to_csv("a.csv", index=False)
    assert len(taken(f"a.csv {PLACES} --geometry sphere")[0].x) == 32
    POINTS.assign(lon=POINTS.lon + 1000).to_csv("b.csv", index=False)
    with pytest.raises(ValueError, match="reaches 1315"):
        taken(f"b.csv {PLACES} --geometry sphere")
    with pytest.raises(ValueError, match="-790, which is no longitude"):
        nsgp.fit(POINTS, "tas", coords=["lon", "lat"], stationary=True).predict({"lon": [-790.0], "lat": [0]})


def test_usgss_widths_are_no_units():
    header, *rows = POINTS.to_csv(sep="\t", index=False).splitlines()
    Path("a.rdb").write_text("\n".join(["# Sites", header, "16s\t16N\t8s", *rows]))
    sample = taken(f"a.rdb {PLACES}")[0]
    assert_holds(sample, GRID.isel(time=0))
    assert sample.attributes == {} and [axis.units for axis in sample.axes] == ["", ""]


def test_cells_outside_the_selection_are_not_counted_as_missing(capsys):
    lon, lat = np.meshgrid(np.arange(8.0), np.arange(8.0))
    tas, inside = np.sin(lon) + np.cos(lat), (abs(lat + lon / 2 - 5) <= 3) & (lon + lat / 2 <= 8)
    tas[3, 3] = tas[7, 7] = np.nan
    coords = {"lon": (("j", "i"), lon + lat / 2), "lat": (("j", "i"), lat + lon / 2)}
    xr.Dataset({"tas": (("j", "i"), tas)}, coords).to_netcdf("a.nc")
    assert main(shlex.split(f"fit a.nc --select lat=2:8 lon=0:8 {QUICK}")) == 0
    assert f"Left out 1 value of 'tas', out of {inside.sum()}:" in capsys.readouterr().err
    close(nsgp.load("out/model.nsgp").data.y.nansum(), np.nansum(tas[inside]))


def test_lists_and_strides_run_over_all_the_files():
    for year in GRID.time.values:
        GRID.sel(time=[year]).to_netcdf(f"{year}.nc")
    for text, years in ("2001:2005:2", [2001, 2003, 2005]), ("2002,2005", [2002, 2005]):
        assert_holds(taken(f"*.nc {NAMES} --select time={text}")[0], GRID.sel(time=years))
    with pytest.raises(ValueError, match="no value '2009'"):
        taken(f"*.nc {NAMES} --select time=2002,2009")


def test_a_list_of_labels_and_a_label_with_a_comma():
    POINTS.assign(site=["a", "b", "a,b", "c"] * 8).to_csv("a.csv", index=False)
    assert [len(taken(f"a.csv {PLACES} --select site={text}")[0].x) for text in ("a,b", "a,c")] == [8, 16]
