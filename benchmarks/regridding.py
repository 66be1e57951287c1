"""Standardised grids, fitted on every second row and column and predicted at the cells between those.

The peer is bilinear interpolation. The data come with the package iris-sample-data.
"""

import time

import iris_sample_data
import xarray as xr
from common import ignore_fit_warnings, parser, start

import gpytorch_nsgp as nsgp


def grids() -> dict[str, xr.DataArray]:
    air, sea = (nsgp.read_data(f"{iris_sample_data.path}/{name}.nc") for name in ("E1_north_america", "ostia_monthly"))
    return {
        "air temperature": air.air_temperature[:20],
        "sea temperature": sea.surface_temperature[:24, :17, 180:281].sortby("latitude"),
    }


if __name__ == "__main__":
    start(parser(__doc__))
    ignore_fit_warnings()
    print(f"{'':<18}{'RMSE':>8}{'bilinear':>10}{'coverage':>10}{'seconds':>9}")
    for name, truth in grids().items():
        coarse, began = truth[:, ::2, ::2], time.perf_counter()
        fitted = nsgp.fit(coarse, realization="time", standardize=True, geometry="sphere")
        prediction = fitted.predict(truth, noise=True)
        seconds, (lower, upper) = time.perf_counter() - began, prediction.interval(0.95)
        bilinear = coarse.interp(latitude=truth.latitude, longitude=truth.longitude)
        is_scored = (bilinear + truth).notnull() & ~(
            truth.latitude.isin(coarse.latitude) & truth.longitude.isin(coarse.longitude)
        )
        ours, theirs = (
            float(((own - truth) ** 2).where(is_scored).mean()) ** 0.5 for own in (prediction.mean, bilinear)
        )
        coverage = float(((lower < truth) & (truth < upper)).where(is_scored).mean())
        print(f"{name:<18}{ours:>8.3f}{theirs:>10.3f}{coverage:>10.3f}{seconds:>9.1f}", flush=True)
