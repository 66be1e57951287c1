"""The satellite temperatures of Heaton et al. (2019): fit the training cells, and score under the cloud."""

import torch
import xarray as xr
from common import once, parser, report, start

import gpytorch_nsgp as nsgp

EXPONENTIAL = nsgp.Matern(0.5)

arguments = parser(__doc__)
arguments.add_argument("path", help="NetCDF with the variables train and test on one grid")
options = start(arguments)
data = xr.open_dataset(options.path)
points = nsgp.grid_points([data[dim].values for dim in data.train.dims]).to(options.device)
train, test = (torch.tensor(data[name].values.ravel()).to(points) for name in ("train", "test"))
x, y, x_new, y_new = points[~train.isnan()], train[~train.isnan()], points[~test.isnan()], test[~test.isnan()]


def run(step: int, correlation: nsgp.Correlation | None = EXPONENTIAL, **choices: bool) -> nsgp.Prediction:
    fitted = nsgp.fit(x[::step], y[::step], correlation=correlation, mean="linear", **choices)
    if step == 1:
        print(fitted)
    return fitted.predict(x_new[::step], noise=True)


run(30)  # Compiles the loops.
seconds, prediction = once(lambda: run(1))
scores = nsgp.score(prediction, y_new)
print(f"Nonstationary: {scores}, {seconds:.1f} s", flush=True)
report("seconds", seconds, most=40)
report("RMSE", scores.rmse, most=1.35)
report("CRPS", scores.crps, most=0.71)
report("coverage", scores.coverage, 0.93, 0.97)
seconds, prediction = once(lambda: run(1, stationary=True))
print(f"Stationary: {nsgp.score(prediction, y_new)}, {seconds:.1f} s")
seconds, prediction = once(lambda: run(1, None))
print(f"With ν estimated: {nsgp.score(prediction, y_new)}, {seconds:.1f} s")
