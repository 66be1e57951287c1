import shlex

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
EAST, NORTH, UTM = 500_000, 5_200_000, "EPSG:32632"
RING = shapely.box(100, 100, 600, 600) - shapely.box(150, 150, 400, 400)
ISLANDS = shapely.MultiPolygon([shapely.box(700, 100, 750, 150), shapely.box(700, 800, 900, 900)])
STRIP = shapely.LineString([(50, 950), (950, 400)]).buffer(3)


def parcels(*shapes):
    shapes = [shape and shapely.affinity.translate(shape, EAST, NORTH) for shape in shapes or (RING, ISLANDS, STRIP)]
    return gpd.GeoDataFrame({"name": ["ring", "islands", "strip"], "owner": ["b", "a", "b"]}, geometry=shapes, crs=UTM)


def plane(east, north):
    return (east - EAST) / 1000 + 2 * (north - NORTH) / 1000


def expected(areas):
    """The average of a plane is its value at the centroid."""
    return plane(areas.centroid.x, areas.centroid.y).to_numpy()


@pytest.fixture(scope="module")
def wells():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": EAST + rng.uniform(0, 1000, 150), "y": NORTH + rng.uniform(0, 1000, 150)})
    table["lead"], table.attrs["crs"] = plane(table.x, table.y) + 0.01 * rng.normal(size=150), UTM
    return table, nsgp.fit(table, value="lead", coords=["x", "y"], stationary=True)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3857", None])
def test_polygons_in_any_system(wells, crs):
    areas = parcels().set_index("name")
    found = wells[1].average(areas.to_crs(crs) if crs else areas.set_crs(None, allow_override=True))
    assert found.mean.index.get_level_values("polygon").tolist() == ["ring", "islands", "strip"]
    assert found.mean.to_numpy() == pytest.approx(expected(areas), abs=0.005) and (found.stddev < 0.005).all()


def test_polygons_with_one_attribute_are_joined(wells):
    found = wells[1].average(parcels(), "owner")
    assert found.mean.to_numpy() == pytest.approx(expected(parcels().dissolve("owner")), abs=0.005)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (shapely.Polygon([(0, 0), (9, 9), (9, 0), (0, 9)]), r"is invalid \(Self-intersection"),
        (shapely.Polygon(), "is empty"),
        (None, "is empty"),
        (shapely.LineString([(0, 0), (5, 5)]), "is a LineString"),
    ],
)
def test_a_bad_polygon_is_named(wells, shape, message):
    with pytest.raises(ValueError, match=rf"Polygon 2 \('islands'\) {message}"):
        wells[1].average(parcels(RING, shape, STRIP))


def test_a_distant_polygon_is_named(wells):
    with pytest.warns(nsgp.DataWarning, match=r"Polygon 3 \('strip'\) lies far outside"):
        wells[1].average(parcels(RING, ISLANDS, shapely.box(5000, 0, 5100, 100)))
    with pytest.raises(ValueError, match="check the units"):
        wells[1].average(parcels().set_crs("EPSG:32633", allow_override=True))


@pytest.fixture(scope="module")
def globe():
    lon, lat, years = np.arange(150.0, 211, 10), np.arange(5.0, 86, 10), np.arange(2001, 2005)
    values = np.sin(np.radians(lat))[:, None] * (years - 2000)[:, None, None] + np.cos(np.radians(lon))
    values = values + 0.003 * np.random.default_rng(0).normal(size=values.shape)
    return xr.DataArray(values, {"year": years, "lat": lat, "lon": lon}, name="t")


@pytest.mark.parametrize(
    "options",
    [{"realization": "year"}, {"realization": "year", "standardize": True}, {"coords": ["lon", "lat", "year"]}],
    ids=str,
)
def test_a_yearly_index_on_the_sphere(globe, options):
    """The box lies across the date line, and weighting by degrees would be 0.07 off in the first year."""
    halves = [shapely.box(170, 10, 180, 80), shapely.box(-180, 10, -170, 80)]
    box = gpd.GeoSeries([shapely.MultiPolygon(halves)], crs="EPSG:4326")
    fitted = nsgp.fit(globe, geometry="sphere", stationary=True, **options)
    found, (south, north) = fitted.average(box), np.sin(np.radians([10, 80]))
    truth = (south + north) / 2 * np.arange(1, 5) - np.sin(np.radians(10)) / np.radians(10)
    assert found.mean.index.get_level_values("year").tolist() == [2001, 2002, 2003, 2004]
    assert found.mean.to_numpy() == pytest.approx(truth, abs=0.015)
    assert found.exceedance(0.3).to_numpy().round().tolist() == [0, 0, 1, 1]
    if "coords" in options:
        assert fitted.average(box, at={"year": 2002.5}).mean.item() == pytest.approx(truth[1:3].mean(), abs=0.05)


def test_groups_of_labelled_points_and_their_limits(globe, wells):
    fitted = nsgp.fit(globe, realization="year", stationary=True)
    zones, weights = xr.where(globe.lat > 40, 1, np.nan).where(globe.lat < 70, 2), np.cos(np.radians(globe.lat))
    prediction = fitted.predict()
    expected = prediction.mean.sel(lat=slice(70, None)).weighted(weights).mean(["lat", "lon"])
    assert np.allclose(fitted.average(None, zones, weights).mean.xs(2, level="group"), expected)
    limits = prediction.quantile(0.25).transpose("lon", "year", "lat")
    assert np.allclose(prediction.exceedance(limits), 0.75)
    table, fitted = wells
    table = table.assign(side=np.where(table.x > EAST + 500, "east", "west"))
    means = fitted.predict(table).mean.groupby(table.side.to_numpy()).mean()
    assert np.allclose(fitted.average(table, "side").mean, means)


@pytest.mark.parametrize(("source", "target"), [("gpkg", "gpkg"), ("shp", "geojson"), ("geojson", "csv")])
def test_the_command(wells, tmp_path, monkeypatch, source, target):
    monkeypatch.chdir(tmp_path)
    wells[1].save("model")
    areas = parcels().to_crs("EPSG:4326").assign(lead_mean=[1, 2, 3])
    areas.to_file(f"parcels.{source}")
    assert not main(shlex.split(f"predict model --areas parcels.{source} --above 1.5 --out means.{target}"))
    found = pd.read_csv("means.csv") if target == "csv" else gpd.read_file(f"means.{target}")
    assert found.lead_mean.to_numpy() == pytest.approx(expected(parcels()), abs=0.005)
    assert found.name.tolist() == [*areas.name] and found.lead_mean_column.tolist() == [1, 2, 3]
    assert np.allclose(found.lead_upper - found.lead_lower, 2 * 1.96 * found.lead_stddev, 1e-3)
    assert found.lead_exceedance.round().tolist() == [0, 1, 1]
    if target != "csv":
        assert found.crs == areas.crs and (shapely.hausdorff_distance(found.geometry, areas.geometry) < 1e-9).all()


def test_the_command_maps_a_chance_and_protects_its_input(wells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wells[1].save("model")
    assert not main(shlex.split("predict model --grid 9 --above 1.5 --out map.nc"))
    found = nsgp.read_data("map.nc")
    is_clear = abs(plane(found.x, found.y) - 1.5) > 0.02
    assert (found.lead_exceedance.round() == (plane(found.x, found.y) > 1.5)).where(is_clear, True).all()
    parcels().to_file("parcels.gpkg")
    for words, message in (
        ("parcels.gpkg --overwrite", "never replaced"),
        ("a.tif", ".gpkg"),
        ("a.gpkg --grid", "--grid"),
    ):
        assert main(shlex.split(f"predict model --areas parcels.gpkg --out {words}"))
        assert message in capsys.readouterr().err
