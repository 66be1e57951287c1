"""Points with geometry, the grids of GIS and geostatistics, and series of files."""

import decimal
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from tests.helpers import close
from tests.io.files import GRID, HILL, NAMES, POINTS, assert_holds, taken, write_raster

FIRST = GRID.isel(time=0)
WKB = shapely.to_wkb(shapely.points(POINTS.lon, POINTS.lat))


def write_points(path, geometries=WKB, crs="EPSG:4326", layer=None, **columns):
    columns = columns or {"tas": POINTS.tas}
    kind = shapely.from_wkb(geometries[0]).geom_type
    fields = [np.asarray(own) for own in columns.values()]
    pyogrio.raw.write(path, geometries, fields, list(columns), geometry_type=kind, crs=crs, layer=layer)


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.shp"])
def test_points(name):
    write_points(name, tas=POINTS.tas, Longitude=POINTS.lon + 1, name=["Sø"] * 32)
    sample, said = taken(f"{name} --value tas")
    assert_holds(sample, FIRST)
    assert not said and sample.layout.crs.to_epsg() == 4326 and nsgp.read_data(name)["name"][0] == "Sø"
    Path(name).write_bytes(Path(name).read_bytes()[:300])
    with pytest.raises(ValueError, match="truncated"):
        nsgp.read_data(name)


def test_a_feature_of_another_type_is_not_skipped():
    write_points("a.geojson")
    Path("a.geojson").write_text(Path("a.geojson").read_text().replace('"Feature"', '"feature"', 1))
    with pytest.raises(ValueError, match="Feature 1 of"):
        nsgp.read_data("a.geojson")


def test_projected_points_keep_their_system_and_a_column_that_differs():
    write_points("a.gpkg", crs="EPSG:32632", tas=POINTS.tas, x=POINTS.lon + 1, Y=POINTS.lat)
    with pytest.warns(nsgp.DataWarning, match="x_column"):
        table = nsgp.read_data("a.gpkg")
    assert list(table) == ["x", "y", "tas", "x_column"] and pyproj.CRS(table.attrs["crs"]).to_epsg() == 32632
    with pytest.raises(ValueError, match="says that it is in WGS 84 / UTM zone 32N"):
        taken("a.gpkg --value tas --crs EPSG:4326")


def test_layers_gaps_and_other_shapes():
    write_points("a.gpkg", shapely.to_wkb([shapely.box(0, 0, 1, 1)]), layer="border", area=[1.0])
    write_points("a.gpkg", np.append(WKB, None), layer="sites", tas=[*POINTS.tas, 1.0])
    sample, said = taken("a.gpkg")
    assert_holds(sample, FIRST)
    assert "1 value without a position" in said
    with pytest.raises(ValueError, match="is a Polygon"):
        taken("a.gpkg --layer border")


@pytest.mark.parametrize("encoding", ["WKB", "point"])
def test_geoparquet(encoding):
    points = (
        pa.array(WKB)
        if encoding == "WKB"
        else pa.StructArray.from_arrays([POINTS.lon.values, POINTS.lat.values], ["x", "y"])
    )
    about = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": {"encoding": encoding}}}
    pq.write_table(
        pa.table({"tas": POINTS.tas.values, "geometry": points}, metadata={"geo": json.dumps(about)}), "a.parquet"
    )
    sample = taken("a.parquet")[0]
    assert_holds(sample, FIRST)
    assert [axis.kind for axis in sample.axes] == ["longitude", "latitude"]


def test_parquet_with_decimals_and_lists():
    columns = {name: [decimal.Decimal(str(value)) for value in own] for name, own in POINTS.items()}
    pq.write_table(pa.table(columns | {"tags": [["a", "b"]] * 32, "about": [{"a": 1}] * 32}), "a.parquet")
    assert_holds(taken("a.parquet")[0], FIRST, 0)
    with pytest.raises(ValueError, match=r"'tags'.*holds list"):
        taken("a.parquet --value tags --coords lon lat")


def assert_is_the_hill(sample):
    x = np.stack(np.meshgrid(500050 + 100 * np.arange(7), 5200050 + 100 * np.arange(5), indexing="ij"), -1)
    close(sample.x, x.reshape(-1, 2))
    close(sample.y[-1], HILL[::-1].T.ravel(), 1e-6)


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.asc", "AAIGrid"),
        ("a.txt", "AAIGrid"),
        ("a.bil", "EHdr"),
        ("a.grd", "GSAG"),
        ("a.grd", "GSBG"),
        ("a.grd", "GS7BG"),
        ("a.tif", "GTiff"),
    ],
)
def test_rasters_whole_and_truncated(name, driver):
    write_raster(name, driver)
    assert_is_the_hill(taken(name)[0])
    Path(name).write_bytes(Path(name).read_bytes()[:-60])
    with pytest.raises(ValueError, match="truncated"):
        taken(name)


def test_one_named_band_is_one_variable_under_both_its_names():
    write_raster("a.tif")
    assert nsgp.fit(nsgp.read_data("a.tif"), stationary=True, num_scales=1).value == "height"
    assert_is_the_hill(taken("a.tif --value band_data")[0])


@pytest.mark.parametrize("count", [1, 3])
def test_a_gslib_grid(count):
    lines = [
        "Title",
        "1 7 5 1 500050.0 5200050.0 0.5 100.0 100.0 1.0",
        "height",
        *map(str, [*HILL[::-1].ravel()] * count),
    ]
    Path("a.out").write_text("\n".join(lines))
    assert_is_the_hill(taken("a.out" + " --realization realization" * (count > 1))[0])
    Path("a.out").write_text("\n".join(lines[:-2]))
    with pytest.raises(ValueError, match="35 cells"):
        taken("a.out")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("folders", [("a.zarr", "."), (".", "a.zarr")])
def test_zipped_zarr(version, folders):
    GRID.to_zarr("a.zarr", zarr_format=version, consolidated=False)
    assert_holds(taken(f"{shutil.make_archive('a.zarr', 'zip', *folders)} {NAMES}")[0])


DAYS = GRID.assign_coords(time=pd.date_range("2020-02-27", periods=5))


@pytest.mark.parametrize("kind", ["dimension", "scalar", "table", "name"])
def test_a_series_of_files_with_one_time_each(kind):
    for k, day in enumerate(DAYS.indexes["time"]):
        part, name = DAYS.isel(time=[k] if kind in ("dimension", "table") else k), f"tas_{day:%Y%m%d}"
        if kind == "table":
            part.to_dataframe().to_csv(name)
        else:
            part.drop_vars(["time"] * (kind == "name")).to_netcdf(name)
    assert_holds(taken("tas_* --realization time")[0])
    assert_holds(taken("tas_* --realization time --select time=2020-03")[0], GRID.isel(time=[3, 4]))
    sample = taken("tas_*")[0]
    assert [axis.name for axis in sample.axes] == ["lon", "lat", "time"] and np.ptp(sample.x[:, 2]) == 4


def test_files_in_two_systems_are_not_joined():
    write_raster("a.tif"), write_raster("b.tif", crs="EPSG:32633")
    with pytest.raises(ValueError, match=r"zone 32N.*zone 33N"):
        taken("a.tif b.tif --realization file")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("Xlocation Ylocation Primary", "--value Primary --coords Xlocation Ylocation"),
        ("grade POINT_X POINT_Y", "--value grade --coords POINT_X POINT_Y"),
        ("ID UTM_N UTM_E Zlocation Au", "--value Au --coords UTM_E UTM_N Zlocation"),
        ("xcoord ycoord z", "--value z --coords xcoord ycoord"),
        ("x1 x2 y", "--value y --coords x1 x2"),
        ("u v w", "--value w --coords u v"),
        ("start_lon start_lat end_lon end_lat catch", "--value catch --coords start_lon start_lat"),
    ],
)
def test_info_proposes_no_coordinate_as_the_value(names, expected, capsys):
    values = np.random.default_rng(0).uniform(10, 50, (30, len(names.split())))
    values[:, -1] = values[:, -1].round()
    pd.DataFrame(values, columns=names.split()).to_csv("a.csv", index=False)
    assert main(["info", "a.csv"]) == 0
    assert f"a.csv {expected} --" in capsys.readouterr().out
