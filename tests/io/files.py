"""One small data set, and what the command makes of a file that holds it."""

import shlex
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr

from gpytorch_nsgp.cli.arguments import parse
from gpytorch_nsgp.cli.inputs import read_for_fit
from gpytorch_nsgp.io.arrays.columns import Columns
from gpytorch_nsgp.io.arrays.preparation import Labelling
from tests.helpers import close

GRID = xr.Dataset(
    {"tas": (("time", "lat", "lon"), np.random.default_rng(0).normal(10, 2, (5, 4, 8)).round(2), {"units": "degC"})},
    {"time": np.arange(2001, 2006), "lat": [-30.0, -10, 10, 30], "lon": np.arange(0.0, 360, 45)},
)
PANEL = GRID.to_dataframe().reset_index()[["lon", "lat", "tas", "time"]]
POINTS = PANEL[PANEL.time == 2001].drop(columns="time")
PLACES, NAMES = "--value tas --coords lon lat", "--value tas --coords lon lat --realization time"


def taken(command):
    """The arrays that ``nsgp fit`` would fit, and its warnings."""
    own = parse(["fit", *shlex.split(command), "--out", "unused"])
    choices = {"transform": None, "mean": "constant", "likelihood": "gaussian", "geometry": "euclidean"} | vars(own)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read_for_fit(own)
        roles = *own.value, own.coords, own.realization, [], own.detrend, own.standardize
        sample = Labelling.of(data, *roles, Columns(), choices).sample
    return sample, "\n".join(str(one.message) for one in caught if issubclass(one.category, UserWarning))


def assert_holds(sample, expected=GRID, tolerance=1e-6):
    values = expected.tas.transpose(..., "lon", "lat").values.reshape(-1, expected.lon.size * expected.lat.size)
    x = np.stack(np.meshgrid(expected.lon, expected.lat, indexing="ij"), -1).reshape(-1, 2)
    seen = ~np.isnan(values).all(0)
    close(sample.x, x[seen], 1e-5)
    np.testing.assert_allclose(sample.y, values[:, seen], atol=tolerance)


def without(**place):
    expected = GRID.copy(deep=True)
    expected.tas.loc[place] = np.nan
    return expected


HILL = (np.sin(np.arange(7) / 2) + np.cos(np.arange(5)[:, None] / 1.5) + np.arange(7) / 9).round(3)
UTM = rasterio.Affine(100, 0, 500_000, 0, -100, 5_200_500)
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +ellps=WGS84"


def write_raster(path, driver="GTiff", crs="EPSG:32632", transform=UTM):
    layout = {"width": 7, "height": 5, "count": 1, "dtype": "float32", "crs": crs, "transform": transform}
    with rasterio.open(path, "w", driver, **layout) as file:
        file.descriptions = ["height"]
        file.write(HILL, 1)


def write_grib(path, edition, *grids):
    eccodes = pytest.importorskip("eccodes")
    with open(path, "wb") as file:
        for grid, year in [(own, year) for own in grids for year in own.time.values]:
            keys = {
                "Ni": 8, "Nj": 4, "latitudeOfFirstGridPointInDegrees": float(grid.lat[-1]),
                "latitudeOfLastGridPointInDegrees": float(grid.lat[0]), "longitudeOfFirstGridPointInDegrees": 0,
                "longitudeOfLastGridPointInDegrees": 315, "paramId": 167, "iDirectionIncrementInDegrees": 45,
                "jDirectionIncrementInDegrees": 20, "bitsPerValue": 24, "dataDate": int(10_000 * year + 101),
            }  # fmt: skip
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            eccodes.codes_set_key_vals(message, keys)
            eccodes.codes_set_values(message, grid.tas.sel(time=year).values[::-1].ravel())
            eccodes.codes_write(message, file)
