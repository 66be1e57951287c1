"""One small data set, and what the command makes of a file that holds it."""

import shlex
import warnings

import numpy as np
import xarray as xr

from gpytorch_nsgp.cli.arguments import parse
from gpytorch_nsgp.cli.inputs import read_for_fit
from gpytorch_nsgp.io.columns import Columns
from gpytorch_nsgp.io.preparation import Labelling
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
        roles = own.value, own.coords, own.realization, [], own.detrend, own.standardize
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
