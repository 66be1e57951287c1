"""The habits of tables, and their other formats."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpytorch_nsgp as nsgp
from tests.io.files import GRID, NAMES, PANEL, PLACES, POINTS, assert_holds, taken, without

SPACED, COMMAS = (POINTS.to_csv(sep=sep, index=False, header=False) for sep in " ,")
FIRST = GRID.isel(time=0)


@pytest.mark.parametrize("names", [PLACES, "--value tas"])
@pytest.mark.parametrize(
    "text",
    [
        "# lon lat tas\n" + SPACED,
        "#lon\tlat  tas\n" + SPACED.replace(" ", " \t"),
        "# lon lat tas height\n" + SPACED.replace("\n", " 120 \n"),
        "#\tlon\tlat\ttas\theight\n" + SPACED.replace("\n", " 120 \n").replace(" ", "\t"),
        "% columns: lon lat tas\n" + SPACED,
        "# lon lat tas\n" + COMMAS,
        "# the tas by lon and lat\nlon lat tas\n" + SPACED + "# end of data\n",
        "# lon,lat,tas\n" + COMMAS,
        "#" + POINTS.to_csv(),
        POINTS.set_axis(POINTS.index + 1).to_csv(sep=" ", index_label=False, quoting=2),
        POINTS.set_axis(POINTS.index.map("s{}".format)).to_csv(index_label=False, quoting=2),
        "Soil survey, 2001\n3\nlon\nlat\ntas\n" + SPACED,
        "lon,lat,tas\ndegrees_east,degrees_north,degree_C\n" + COMMAS,
        "lon,lat,tas\n[deg],[deg],\n" + COMMAS,
    ],
)
def test_headers(text, names):
    Path("a.txt").write_text(text)
    assert_holds(taken(f"a.txt {names}")[0], FIRST)


def test_a_decimal_comma_is_not_taken_for_a_row_name():
    Path("a.csv").write_text("id,tas\n1,3,25\n2,4,5\n")
    with pytest.raises(ValueError, match="3 fields"):
        nsgp.read_data("a.csv", ["id", "tas"])


@pytest.mark.parametrize("spelling", ["0", "0.0", "0e0", "-0.00"])
def test_missing_numbers_are_compared_as_numbers_and_spare_the_coordinates(spelling):
    expected = without(lat=10, time=2003)
    expected.to_dataframe().to_csv("a.csv", na_rep=spelling)
    assert_holds(taken(f"a.csv {NAMES} --missing 0")[0], expected)


@pytest.mark.parametrize(("cell", "message"), [(-999, "is -999"), (np.nan, "is missing"), (-99, "is -99")])
def test_a_row_without_a_position(cell, message):
    POINTS.assign(lat=POINTS.lat.mask(POINTS.index == 0, cell)).to_csv("a.csv", index=False)
    sample, said = taken(f"a.csv {PLACES}")
    assert_holds(sample, without(lon=0, lat=-30).isel(time=0))
    assert "Left out 1 value" in said and message in said and "Line 2" in said


def test_copies_and_sparse_stations_are_left_out_but_replicates_stay():
    lone = PANEL[:1].assign(lon=7.0)
    pd.concat([PANEL, PANEL[5:7], lone]).to_csv("a.csv", index=False)
    sample, said = taken(f"a.csv {NAMES} --standardize")
    assert_holds(sample)
    assert "2 values given twice" in said and "1 value in 1 cell" in said
    pd.concat([PANEL, PANEL[5:7], PANEL[:1].assign(tas=0.0)]).to_csv("a.csv", index=False)
    assert taken(f"a.csv {NAMES}")[0].y.size == len(PANEL) + 3
    with pytest.raises(ValueError, match=f"Line {len(PANEL) + 2}"):
        taken(f"a.csv {NAMES} --standardize")


def test_large_integers_are_selected_exactly():
    PANEL.assign(time=2020010100 + PANEL.time - 2001).to_csv("a.csv", index=False)
    assert_holds(taken(f"a.csv {PLACES} --select time=2020010100")[0], FIRST)
    with pytest.raises(ValueError, match="no value"):
        taken(f"a.csv {PLACES} --select time=2020010105")


@pytest.mark.parametrize("date_format", ["%Y%m", "%Y%j", "%d%m%Y", "%Y", "%Y%m%d%H"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_dates_that_look_like_integers(date_format, suffix):
    dates = pd.to_datetime(PANEL.time, format="%Y")
    getattr(PANEL.assign(time=dates.dt.strftime(date_format).astype(int)), f"to_{suffix}")(f"a.{suffix}", index=False)
    assert (taken(f"a.{suffix} {NAMES} --date-format {date_format}")[0].labels == dates.unique()).all()


def test_a_date_format_that_fits_nothing_is_refused():
    POINTS.to_csv("a.csv")
    with pytest.raises(ValueError, match="No column"):
        taken(f"a.csv {PLACES} --date-format %Y%m")


def test_a_calendar_of_360_days():
    days = dict(zip(range(2001, 2006), ["02-28", "02-29", "02-30", "03-01", "03-02"], strict=True))
    PANEL.assign(time="2001-" + PANEL.time.map(days)).to_csv("a.csv", index=False)
    sample, said = taken("a.csv --value tas")
    assert np.diff(np.unique(sample.x[:, 2])).tolist() == [1] * 4 and "360-day" in said


def test_names_that_differ_in_case_alone():
    PANEL.rename(columns={"tas": "T", "time": "t"}).to_csv("a.csv", index=False)
    assert_holds(taken("a.csv --value T --coords lon lat --realization t")[0])


def test_workbooks_parquet_compression_and_several_files():
    dated = PANEL.assign(time=pd.to_datetime(PANEL.time, format="%Y"))
    with pd.ExcelWriter("a.xlsx") as workbook:
        pd.DataFrame({"about": ["a survey"]}).to_excel(workbook, sheet_name="notes")
        dated.to_excel(workbook, sheet_name="data", startrow=3, startcol=1, index=False)
    dated.set_index(["time", "lon"]).to_parquet("a.parquet")
    Path("a.csv.gz").write_bytes(gzip.compress(dated.to_csv().encode()))
    for year, part in dated.groupby(PANEL.time):
        part.to_csv(f"{year}.csv")
    for files in "a.xlsx", "a.parquet", "a.csv.gz", "20*.csv":
        assert_holds(taken(f"{files} {NAMES}")[0])
    assert_holds(taken(f"20*.csv {PLACES} --realization file")[0])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_long_table_is_refused_with_the_limit(suffix, monkeypatch):
    monkeypatch.setattr("gpytorch_nsgp.cli.inputs.MOST_VALUES", 1500)
    getattr(pd.concat([PANEL] * 20), f"to_{suffix}")(f"a.{suffix}")
    with pytest.raises(ValueError, match="over 1,500 rows"):
        taken(f"a.{suffix} {NAMES}")
