"""Global fields, as in the paper's wind study: 30 standardised realizations are fitted and the rest held out."""

import argparse
import functools
import operator
from pathlib import Path

import gpytorch
import numpy as np
import scipy.signal
import torch
from torch import Tensor

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import plotting
from gpytorch_nsgp.plotting.canvas import panels

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": None}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "path", nargs="?", help="NetCDF over time, latitude and longitude; by default OSTIA sea temperatures"
)
parser.add_argument("--value", default="surface_temperature")
parser.add_argument("--out", type=Path, default=Path("output/global_fields"))
parser.add_argument("--stride", type=int, default=1, help="use every so-many-th cell in each direction")
parser.add_argument("--num-basis", type=int, default=9, help="spline functions in each direction")
parser.add_argument("--correlations", nargs="+", choices=SMOOTHNESS, default=list(SMOOTHNESS))
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)
if arguments.path is None:
    import iris_sample_data

    arguments.path = Path(iris_sample_data.path) / "ostia_monthly.nc"

field = nsgp.read_data(arguments.path)[arguments.value][:, :: arguments.stride, :: arguments.stride]
field = field.transpose(field.dims[0], field.dims[2], field.dims[1])
axes = [field[dim].values for dim in field.dims[1:]]
mask = field.isnull().any(field.dims[0]).values
x = nsgp.grid_points(axes)[~mask.ravel()]
y = scipy.signal.detrend(field.values[:, ~mask].astype(np.float64), axis=0)
y = torch.tensor((y - y[:30].mean(0)) / y[:30].std(0))
train, held_out = y[:30], y[30:]


class Separable(gpytorch.models.ExactGP):
    """The paper's baseline: a product of one stationary kernel for each direction."""

    def __init__(self, nu: float | None) -> None:
        super().__init__(x, train, gpytorch.likelihoods.GaussianLikelihood())
        kind = gpytorch.kernels.RBFKernel if nu is None else functools.partial(gpytorch.kernels.MaternKernel, nu)
        factors = [
            kind(active_dims=[q]).initialize(lengthscale=3 * abs(float(axes[q][1] - axes[q][0]))) for q in (0, 1)
        ]
        self.kernel = gpytorch.kernels.ScaleKernel(operator.mul(*factors))
        self.likelihood.noise = 0.02
        self.double()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def fit_separable(nu: float | None) -> tuple[gpytorch.kernels.Kernel, float, float]:
    model = Separable(nu)
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=60, tolerance_change=1e-6, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = -mll(model(x), train).mean()
        value.backward()
        return value.detach()

    optimizer.step(loss)
    with torch.no_grad():
        return model.kernel, model.likelihood.noise.item(), mll(model(x), held_out).mean().item()


def fit_nonstationary(nu: float | None, **options: object) -> tuple[gpytorch.kernels.Kernel, float, float]:
    correlation = nsgp.SquaredExponential() if nu is None else nsgp.Matern(nu)
    shared = {"mean": "zero", "method": "vecchia", "vary_variance": False, "num_basis": arguments.num_basis}
    fitted = nsgp.fit(x, train, correlation=correlation, num_patterns=0, **shared, **options)
    return fitted.kernel, fitted.noise.item(), fitted.log_likelihood(x, held_out).item() / held_out.numel()


MODELS = {
    "separable": fit_separable,
    "stationary sphere": functools.partial(fit_nonstationary, geometry="sphere", stationary=True),
    "cyclic splines": functools.partial(fit_nonstationary, periods={0: 360.0}),
    "sphere": functools.partial(fit_nonstationary, geometry="sphere"),
}
print(f"Log likelihood per value of {len(held_out)} held-out fields on {len(x):,} cells")
print(" " * 12, *(f"{name:>18}" for name in MODELS))
levels, grids = torch.linspace(-2.5, 1.5, 33), nsgp.as_grid(x, train)[1]
observed = torch.stack([nsgp.nelson_aalen(grid, levels) for grid in grids])
figure, (row,) = panels(1, len(arguments.correlations), 3.8, 3.6)
results = {}
for ax, correlation in zip(row, arguments.correlations, strict=True):
    results[correlation] = fits = {name: fit(SMOOTHNESS[correlation]) for name, fit in MODELS.items()}
    print(f"{correlation:<12}", *(f"{score:18.3f}" for _, _, score in fits.values()), flush=True)
    curves = {
        name: nsgp.expected_nelson_aalen(k, axes, levels, noise=noise, mask=mask)
        for name, (k, noise, _) in fits.items()
    }
    plotting.plot_nelson_aalen(levels, observed, curves, ax).set_title(correlation)
figure.savefig(arguments.out / "nelson_aalen.png", dpi=100)

kernel = max((fits["sphere"] for fits in results.values()), key=lambda result: result[2])[0]
fields = nsgp.describe_fields(kernel, x)
figure, column = panels(3, 1, 8, 3)
plotting.plot_field(x, fields.length_scales[:, 0], column[0, 0], "east–west length scale (km)", log=True)
plotting.plot_field(x, fields.length_scales[:, 1], column[1, 0], "north–south length scale (km)", log=True)
plotting.plot_field(x, fields.nonseparability[:, 0, 1], column[2, 0], "ρ₁₂", signed=True)
figure.savefig(arguments.out / "fields.png", dpi=100)
