"""The satellite temperatures of Heaton et al. (2019): fit the training cells, and score under the cloud."""

from typing import Any

import torch
import xarray as xr
from common import once, parser, report, start

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.analysis.scores import Scores

EXPONENTIAL = nsgp.Matern(0.5)

arguments = parser(__doc__)
arguments.add_argument("path", help="NetCDF with the variables train and test on one grid")
arguments.add_argument("--flip", type=int, nargs="*", default=[], help="another cloud: mirrored along these axes")
options = start(arguments)
data = xr.open_dataset(options.path)
points = nsgp.grid_points([data[dim].values for dim in data.train.dims]).to(options.device)
values = torch.tensor(data.train.fillna(data.test).values).to(points).ravel()
cloud = torch.tensor(data.train.isnull().values, device=points.device).flip(options.flip).ravel()
train, test = ~values.isnan() & ~cloud, ~values.isnan() & cloud


def run(name: str, **choices: Any) -> tuple[float, Scores]:
    def predict() -> nsgp.Prediction:
        return nsgp.fit(points[train], values[train], mean="linear", **choices).predict(points[test], noise=True)

    seconds, prediction = once(predict)
    scores = nsgp.score(prediction, values[test])
    print(f"{name}: {scores}, {seconds:.1f} s", flush=True)
    return seconds, scores


nsgp.fit(points[train][::30], values[train][::30]).predict(points[:9])  # Compiles the loops.
seconds, scores = run("The default")
report("seconds", seconds, most=45)
report("RMSE", scores.rmse, most=1.37)
report("CRPS", scores.crps, most=0.80)
seconds, scores = run("Exponential", correlation=EXPONENTIAL)
report("seconds", seconds, most=40)
report("RMSE", scores.rmse, most=1.35)
report("CRPS", scores.crps, most=0.71)
report("coverage", scores.coverage, 0.93, 0.97)
run("Exponential and stationary", correlation=EXPONENTIAL, stationary=True)
