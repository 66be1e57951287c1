"""Files that are as their formats allow, or as people type them, give the values that they hold."""

import bz2
import datetime
import os
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyogrio.raw
import pytest
import rasterio.shutil
import shapely
import xarray as xr
import zarr

import gpytorch_nsgp as nsgp


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, *columns):
    Path("a.csv").write_text(text)
    return nsgp.read_data("a.csv", columns or None)


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_ditto_marks_swallow_no_row(place, count):
    rows = [["x", "v"], *([str(k), f"{k}.5"] for k in range(12))]
    for row, note in zip(rows, ["soil", "clay", *'"' * count, *["sand"] * 12], strict=False):
        row.insert(place, note)
    try:
        assert read("".join(",".join(row) + "\n" for row in rows), "v", "x").x.tolist() == list(range(12))
    except ValueError as error:  # An odd one in the first column leaves nothing to count the fields by.
        assert place < 2 and count % 2 and "ine " in str(error)


def test_a_last_row_of_totals_is_no_data():
    with pytest.warns(nsgp.DataWarning, match="line 4 is a total"):
        assert read("site,x,v\na,1,2\nb,3,4\nTotal,4,6\n").v.tolist() == [2, 4]
    assert len(read("fraction,x,v\ntotal,1,2\ndissolved,3,4\ntotal,4,6\n")) == 3


def test_a_note_may_have_several_lines():
    assert read('x,v,note\n1,2,"wet, cold\nand dark"\n3,4,dry\n').note.tolist() == ["wet, cold\nand dark", "dry"]


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.DataWarning")
def test_a_hash_begins_a_name_or_a_comment():
    rows = "".join(f"S{k},{k},0.5\n" for k in range(9))
    table = read(f'site,x,v\n{rows}#12,20,1\n"#B",21,1\n# S4,22,1\n#checked on Monday\n')
    assert table.site.tolist()[9:] == ["#12", "#B"]
    assert read("x,v\n1.5,2\n#2.5,3\n3.5,4\n4.5,5\n").x.tolist() == [1.5, 3.5, 4.5]
    with pytest.raises(ValueError, match=r"Line 11 .* a name or a row that was commented out"):
        read(f"site,x,v\n{rows}#S4,20,1\n")


@pytest.mark.parametrize(
    ("zone", "hour"), [("UTC+2", 8), ("GMT-03:30", 13.5), ("(UTC+0100)", 9), ("UTC", 10), ("+02:00", 8)]
)
def test_a_zone_is_east_of_greenwich_if_positive(zone, hour):
    found = read(f"time,v\n2020-01-05 10:00 {zone},1\n2020-01-06 10:00 {zone},2\n").time.iloc[0]
    assert found == pd.Timestamp("2020-01-05") + pd.Timedelta(hours=hour)


def test_the_typed_cells_of_a_workbook_are_not_guessed_again():
    book, days = openpyxl.Workbook(), [datetime.date(2020, 1, 2), datetime.date(2020, 3, 4), "13/05/2020"]
    for row in [["day", "zinc", "lead"], *zip(days, [1.234, 2.345, "<0,5"], [1.25, "2,5", 3], strict=True)]:
        book.active.append(row)
    book.save("a.xlsx")
    for options in {}, {"decimal": ",", "date_format": "%d/%m/%Y"}:
        table = nsgp.read_data("a.xlsx", **options)
        assert table.zinc.tolist() == [1.234, 2.345, "<0.5"] and table.lead.tolist() == [1.25, 2.5, 3]
        assert table.day.dt.month.tolist() == [1, 3, 5]


def test_bzip2_of_any_level_and_parquet_with_bytes():
    Path("a").write_bytes(bz2.compress(b"x,v\n1,2\n3,4\n", 1))
    pd.DataFrame({"x": [1, 3], "v": [2, 4], "photo": [b"\xff", b"\x00"]}).to_parquet("a.parquet")
    for name in "a", "a.parquet":
        assert nsgp.read_data(name).to_numpy().tolist() == [[1, 2], [3, 4]]


def test_a_geotiff_that_was_translated_from_four_dimensions():
    coords, values = {"time": [0, 1], "lev": [1, 2, 3]}, np.arange(120.0).reshape(2, 3, 4, 5)
    coords |= {
        name: (name, np.arange(n), {"units": f"degrees_{to}"})
        for name, n, to in [("lat", 4.0, "north"), ("lon", 5.0, "east")]
    }
    xr.Dataset({"t": (list(coords), values)}, coords).to_netcdf("a.nc")
    rasterio.shutil.copy("netcdf:a.nc:t", "a.tif", driver="GTiff")
    bands = nsgp.read_data("a.tif").band_data
    np.testing.assert_array_equal(bands[4, [2, 0], ::2], values[1, 1, [1, 3], ::2])


@pytest.mark.parametrize("name", ["p.gpkg", "p.shp", "p.geojson"])
@pytest.mark.parametrize("folder", ["a!b", "plot #2?"])
def test_points_in_any_folder(name, folder):
    os.mkdir("plain")
    places = shapely.to_wkb(shapely.points([[1.0, 2.0], [3.0, 5.0]]))
    pyogrio.raw.write(f"plain/{name}", places, [np.arange(2.0)], ["v"], geometry_type="Point", crs="EPSG:4326")
    os.rename("plain", folder)
    assert nsgp.read_data(f"{folder}/{name}").to_numpy().tolist() == [[1, 2, 0], [3, 5, 1]]


def test_a_ragged_variable_is_left_out_and_an_unreadable_store_is_named():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("v", "f4", ("x",))[:] = [1, 2, 4]
        file.createVariable("hits", file.createVLType("i4", "list"), ("x",))[0] = np.arange(2, dtype="i4")
    assert list(nsgp.read_data("a.nc")) == ["v"]
    group = zarr.open_group("a.zarr", mode="w", zarr_format=3)
    group.create_array("v", shape=(4,), dtype="f4", dimension_names=["x"], attributes={"_FillValue": -1.0})
    with pytest.raises(ValueError, match="fill_value"):
        nsgp.read_data("a.zarr")
