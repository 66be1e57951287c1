"""Annual temperatures over North America, from a climate model: stationary against nonstationary."""

import argparse
from pathlib import Path

import iris_sample_data
import numpy as np
import scipy.signal

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import plotting
from gpytorch_nsgp.plotting.canvas import panels

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/demo"))
parser.add_argument("--stride", type=int, default=1, help="use every so-many-th cell in each direction")
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)

dataset = nsgp.read_data(Path(iris_sample_data.path) / "E1_north_america.nc")
temperature = dataset.air_temperature[:120, :: arguments.stride, :: arguments.stride].transpose(
    "time", "longitude", "latitude"
)
x = nsgp.grid_points([temperature.longitude.values - 360, temperature.latitude.values])
y = scipy.signal.detrend(temperature.values.reshape(120, -1).astype(np.float64), axis=0)
y = (y - y[:90].mean(0)) / y[:90].std(0)
train, held_out = y[:90], y[90:]

print(f"Fitting 90 years on {len(x):,} cells. The first run also compiles the kernel.")
print("Log likelihood per value of 30 held-out years:")
kriging = {"stationary": True, "num_scales": 1}
models = {
    "diagonal stationary": kriging | {"diagonal": True},
    "stationary, ν = 3/2": kriging | {"correlation": nsgp.Matern(1.5)},
    "full stationary": kriging,
    "the default": {},
}
for name, options in models.items():
    fitted = nsgp.fit(x, train, **options)
    print(f"  {name:<22}{fitted.log_likelihood(x, held_out) / held_out.size:7.3f}", flush=True)
print(f"\n{fitted}\n")

fields = nsgp.describe_fields(fitted.kernel, x)
figure, (row,) = panels(1, 3, 4.6, 3.5)
plotting.plot_field(x, fields.length_scales[:, 0], row[0], "east–west length scale (degrees)", log=True)
plotting.plot_field(x, fields.length_scales[:, 1], row[1], "north–south length scale (degrees)", log=True)
plotting.plot_field(x, fields.nonseparability[:, 0, 1], row[2], "ρ₁₂, and ellipses of equal correlation", signed=True)
plotting.plot_ellipses(fitted.kernel, x, row[2], count=144)
figure.supxlabel("longitude", fontsize="medium")
figure.supylabel("latitude", fontsize="medium")
figure.savefig(arguments.out / "fields.png", dpi=100)

modes = nsgp.eigensurfaces(fitted.covariance, x, 16, weights=x[:, 1].deg2rad().cos() / x[:, 1].deg2rad().cos().sum())
figure, axes = panels(2, 3)
for index, ax in enumerate(axes.flat[:5]):
    plotting.plot_eigensurface(modes, index, ax)
plotting.plot_cfve(modes.cfve, axes[1, 2])
figure.savefig(arguments.out / "eigensurfaces.png", dpi=100)
print(f"Wrote fields.png and eigensurfaces.png to {arguments.out}")
