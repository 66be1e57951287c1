"""The habits of NetCDF files, and the other formats of grids."""

import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.io.formats.decoding import decoded
from tests.io.files import GRID, NAMES, PLACES, assert_holds, taken, without, write_grib

I2, F4 = np.int16, np.float32


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.DataWarning")
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {"scale_factor": 0.01, "add_offset": 273.15}),
        ("i2", {"scale_factor": F4(-0.5), "valid_range": I2([-100, 100])}),
        ("i2", {"_FillValue": I2(5), "missing_value": I2([-8, 100]), "valid_max": I2(120)}),
        ("i2", {"_Unsigned": "true", "_FillValue": I2(-1), "scale_factor": 0.1, "valid_range": I2([5, -6])}),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_min": np.int8(5)}),
        ("i2", {"_Unsigned": "true", "_FillValue": I2(0), "missing_value": I2(-8)}),
        ("u2", {"scale_factor": 0.02}),
        ("i4", {"valid_min": np.int32(0)}),
        ("f4", {"scale_factor": F4(0.1), "valid_range": F4([-100, 100])}),
        ("f4", {"missing_value": F4(-8)}),
        ("f8", {"_FillValue": 5.0, "valid_min": -100.0}),
    ],
)
def test_decoding_equals_that_of_netcdf4(dtype, attributes):
    stored = np.array([-120, -101, -100, -8, -6, -5, -1, 0, 4, 5, 100, 101, 127]).astype(dtype)
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("x", len(stored) + 2)  # The last two are never written.
        variable = file.createVariable("v", dtype, "x", fill_value=attributes.get("_FillValue"))
        variable.setncatts({key: own for key, own in attributes.items() if key != "_FillValue"})
        variable.set_auto_maskandscale(False)
        variable[: len(stored)] = stored
    with netCDF4.Dataset("a.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    np.testing.assert_allclose(decoded(nsgp.read_data("a.nc").v), expected, rtol=1e-6)


def test_a_stale_range_is_named_and_can_be_ignored():
    GRID.assign(tas=GRID.tas.assign_attrs(valid_min=10.0)).to_netcdf("a.nc")
    assert f"Left out {int((GRID.tas < 10).sum())} values" in (said := taken(f"a.nc {NAMES}")[1])
    assert "valid_min" in said and "--ignore-valid-range" in said
    assert_holds(taken(f"a.nc {NAMES} --ignore-valid-range")[0])
    GRID.assign(tas=GRID.tas.assign_attrs(valid_range=[200.0, 330.0])).to_netcdf("b.nc")
    with pytest.raises(ValueError, match=r"All values.*valid_range"):
        taken(f"b.nc {NAMES}")


@pytest.mark.parametrize(
    ("fill", "encoding"),
    [(-8.0, {}), (-0.3, {"dtype": "f4"}), (-8.0, {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}), (-1e10, {})],
)
def test_a_named_missing_value(fill, encoding):
    (expected := without(lon=45, time=2002)).fillna(fill).to_netcdf("a.nc", encoding={"tas": encoding})
    assert_holds(taken(f"a.nc {NAMES} --missing {fill:g} 0")[0], expected, 1e-5)  # The meridian 0 stays.


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_every_kind_of_netcdf_whole_and_truncated(kind, unlimited):
    GRID.to_netcdf("a.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    assert_holds(taken(f"a.nc {NAMES}")[0])
    for length in -1, -300, 40:
        Path("b.nc").write_bytes(Path("a.nc").read_bytes()[:length])
        with pytest.raises(ValueError, match="truncated"):
            nsgp.read_data("b.nc")


def renamed(lon, lat, factor=1.0):
    return GRID.rename(lon="p", lat="q").assign_coords(
        p=("p", factor * GRID.lon.values, lon), q=("q", factor * GRID.lat.values, lat)
    )


def as_wrf():
    lon, lat = (own.transpose(*GRID.tas.dims).variable for own in xr.broadcast(GRID.lon, GRID.lat, GRID.time)[:2])
    return xr.Dataset({"tas": GRID.tas.variable, "XLONG": lon, "XLAT": lat}).rename_dims(lon="i", lat="j")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        *((renamed({"units": f"{a}E"}, {"units": f"{a}N"}), "") for a in ("degree_", "degrees_", "degree", "degrees")),
        (renamed({"units": "degrees_west"}, {"units": "degrees_south"}, -1.0), ""),
        (renamed(*({"units": "radian", "standard_name": own} for own in ("longitude", "latitude")), np.pi / 180), ""),
        (xr.concat([GRID, GRID.isel(lon=[0]).assign_coords(lon=[360.0])], "lon"), "20 values on a meridian"),
        (xr.concat([GRID, 1.001 * GRID.isel(lon=[0, 1]).assign_coords(lon=[359.9999, 405])], "lon"), "40 values"),
        (as_wrf(), ""),
    ],
)
def test_coordinates_are_found_and_become_degrees(data, message):
    data.to_netcdf("a.nc")
    sample, said = taken("a.nc --realization time --geometry sphere")
    assert_holds(sample)
    assert message in said and bool(said) == bool(message)


def test_what_is_not_in_degrees_does_not_go_on_the_sphere():
    for data, message in (GRID.drop_vars(["lon", "lat"]), "only indices"), (renamed({"units": "km"}, {}), "in 'km'"):
        data.to_netcdf(path := f"{len(message)}.nc")
        with pytest.raises(ValueError, match=message):
            taken(f"{path} --value tas --coords {' '.join(data.tas.dims[:0:-1])} --realization time --geometry sphere")
    GRID.assign_coords(lon=np.deg2rad(GRID.lon), lat=np.deg2rad(GRID.lat)).to_netcdf("a.nc")
    assert "look like radians" in taken(f"a.nc {NAMES} --geometry sphere")[1]


def test_a_fill_among_the_coordinates_of_a_swath():
    swath = as_wrf().isel(time=0).copy(deep=True)
    swath.XLAT[1, 2] = -999
    swath.to_netcdf("a.nc")
    sample, said = taken("a.nc")
    assert_holds(sample, without(lat=-10, lon=90).isel(time=0))
    assert "1 value without a position" in said and "-999" in said


def test_groups():
    other = 2 * GRID.assign_coords(lat=GRID.lat + 1)
    xr.DataTree.from_dict(
        {"A": other, "B": GRID.drop_vars("tas"), "B/data": GRID[["tas"]].drop_vars(GRID.coords)}
    ).to_netcdf("a.nc")
    assert_holds(taken("a.nc --value /B/data/tas --coords lon lat --realization time")[0])
    assert_holds(taken("a.nc --value A/tas --realization time")[0], other)
    with pytest.raises(ValueError, match="'A/tas', 'B/data/tas'"):
        taken(f"a.nc {NAMES}")


@pytest.mark.parametrize("parts", [[[3, 4], [0, 1, 2]], [4, 3, 2, 1, 0]])
def test_several_files_each_with_its_own_packing(parts):
    for k, part in enumerate(parts):
        packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": float(k), "_FillValue": -32768}
        GRID.isel(time=part).to_netcdf(f"tas_{k}.nc", encoding={"tas": packing})
    assert_holds(taken(f"tas_*.nc {NAMES}")[0])
    assert_holds(taken(f"tas_*.nc {NAMES} --select time=2004:")[0], GRID.sel(time=[2004, 2005]))
    for change, message in (
        (lambda own: own, "overlap"),
        (lambda own: own.assign_coords(time=own.time + 9, lat=own.lat + 1), "'lat' differs"),
        (lambda own: own.assign(tas=own.tas.assign_attrs(units="K")), "degC.*K"),
    ):
        change(GRID.isel(time=parts[0])).to_netcdf(path := f"{len(message)}.nc")
        with pytest.raises(ValueError, match=message):
            taken(f"tas_*.nc {path} {NAMES}")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(version):
    without(lon=45).to_zarr("a.zarr", zarr_format=version, consolidated=False)
    assert_holds(taken(f"a.zarr {NAMES}")[0], without(lon=45))


def test_geotiff(monkeypatch):
    rasterio = pytest.importorskip("rasterio")
    layout = {
        "width": 8,
        "height": 4,
        "count": 5,
        "crs": "EPSG:4326",
        "transform": rasterio.Affine(45, 0, -22.5, 0, -20, 40),
    }
    with rasterio.open("a.tif", "w", "GTiff", dtype="int16", nodata=-5, **layout) as file:
        file.write((100 * without(lon=45).tas[:, ::-1]).round().fillna(-5).values.astype(I2))
        file.scales = [0.01] * 5
    assert_holds(taken("a.tif --realization band --geometry sphere")[0], without(lon=45))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r'pip install "gpytorch-nsgp\[geotiff\]"'):
        nsgp.read_data("a.tif")


@pytest.mark.parametrize("edition", [1, 2])
def test_grib(edition):
    write_grib("a.grib", edition, GRID)
    assert_holds(taken("a.grib --realization time")[0], tolerance=1e-5)
    assert [path.name for path in Path().iterdir()] == ["a.grib"]
    Path("b.grib").write_bytes(Path("a.grib").read_bytes()[:-30])
    with pytest.raises(ValueError, match="truncated"):
        nsgp.read_data("b.grib")


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("time=2002", {"time": [2002]}),
        ("time=2002-03:2004", {"time": [2002, 2003, 2004]}),
        ("time=2002-03-01T06:01..2004-03-01T06:00", {"time": [2003, 2004]}),
        ("time=2001-03-01:2005-03-31:2", {"time": [2001, 2003, 2005]}),
        ("time=2001..2004-03-01T06:00:00:3", {"time": [2001, 2004]}),
        ("time=2001-03-01:2004-03-01T06:02", {"time": [2001, 2002, 2003, 2004]}),
        ("time=20020301,2004: lat=-30,10 lon=0:315:4", {"time": [2002, 2004, 2005], "lat": [-30, 10], "lon": [0, 180]}),
        ("time=:2002 lat=-10:30", {"time": [2001, 2002], "lat": [-10, 10, 30]}),
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_selected_dates_and_ranges(text, kept, calendar):
    dates = xr.date_range("2001-03-01 06:00", periods=5, freq="YS-MAR", calendar=calendar)
    GRID.assign_coords(time=dates).to_netcdf("a.nc")
    assert_holds(taken(f"a.nc {NAMES} --select {text}")[0], GRID.sel(kept))


def test_a_selected_region_may_cross_the_seam_or_be_curvilinear():
    GRID.expand_dims(level=F4([0.1, 0.1001])).to_netcdf("a.nc")
    assert pd.unique(taken(f"a.nc {PLACES} --select time=2001 level=0.1 lon=-50:50")[0].x[:, 0]).tolist() == [
        -45,
        0,
        45,
    ]
    skewed = as_wrf().isel(time=0)
    skewed.assign(XLAT=skewed.XLAT + skewed.XLONG / 20).to_netcdf("b.nc")
    assert taken("b.nc --select XLAT=0:")[0].x.shape[0] == ((skewed.XLAT + skewed.XLONG / 20) >= 0).sum()
