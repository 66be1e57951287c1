"""The satellite temperatures of Heaton et al. (2019): fit the training cells, and score under the cloud."""

import torch
import xarray as xr
from common import gpboost_call, once, parser, race, report, start

import gpytorch_nsgp as nsgp

arguments = parser(__doc__)
arguments.add_argument("path", help="NetCDF with the variables train and test on one grid")
options = start(arguments)
data = xr.open_dataset(options.path)
points = nsgp.grid_points([data[dim].values for dim in data.train.dims]).to(options.device)
train, test = (torch.tensor(data[name].values.ravel()).to(points) for name in ("train", "test"))
x, y, x_new, y_new = points[~train.isnan()], train[~train.isnan()], points[~test.isnan()], test[~test.isnan()]


def run(step: int, **choices: bool) -> nsgp.Prediction:
    fitted = nsgp.fit(x[::step], y[::step], correlation=nsgp.Matern(0.5), mean="linear", **choices)
    if step == 1:
        print(fitted)
    return fitted.predict(x_new[::step], noise=True)


run(30)  # Compiles the loops.
seconds, prediction = once(lambda: run(1))
scores = nsgp.score(prediction, y_new)
print(f"Nonstationary: {scores}, {seconds:.1f} s", flush=True)
report("RMSE", scores.rmse, most=1.40)
report("CRPS", scores.crps, most=0.73)
report("coverage", scores.coverage, 0.93, 0.97)
report("time in GPBoost calls", seconds / race({"GPBoost": gpboost_call(x, y)}, 3)["GPBoost"], most=25)
seconds, prediction = once(lambda: run(1, stationary=True))
print(f"Stationary: {nsgp.score(prediction, y_new)}, {seconds:.1f} s")
