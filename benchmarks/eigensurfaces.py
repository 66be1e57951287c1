"""The held-out variance that eigensurfaces capture: of the whole covariance, of the kernel alone, and EOFs."""

import statistics

import iris_sample_data
import numpy as np
import scipy.signal
import torch
import xarray as xr
from common import ignore_fit_warnings, parser, report, start
from eofs.examples import example_data_path

import gpytorch_nsgp as nsgp

COUNTS = [1, 3, 10]

arguments = parser(__doc__)
arguments.add_argument("--also", nargs=2, metavar=("PATH", "VARIABLE"), help="a field over time, latitude, longitude")
options = start(arguments)
ignore_fit_warnings()
fields = {
    "Pacific winters": nsgp.read_data(example_data_path("sst_ndjfm_anom.nc")).sst,
    "North America": nsgp.read_data(f"{iris_sample_data.path}/E1_north_america.nc").air_temperature[:120, ::2, ::2],
}
if options.also:
    fields[options.also[1]] = nsgp.read_data(options.also[0])[options.also[1]][:, ::3, ::3]


def anomalies(field: xr.DataArray) -> tuple[torch.Tensor, torch.Tensor]:
    """Detrended, and in a random order."""
    values = field.values.reshape(len(field), -1).astype(np.float64)
    complete = ~np.isnan(values).any(0)
    x = nsgp.grid_points([field[dim].values for dim in field.dims[1:]]).flip(1)[complete]
    y = torch.tensor(scipy.signal.detrend(values[:, complete], axis=0))
    return x.to(options.device), y[torch.randperm(len(y))].to(options.device)


rows = []
for name, field in fields.items():
    x, y = anomalies(field)
    for count in 15, 30:
        train, held_out = y[:count] - y[:count].mean(0), nsgp.empirical_covariance(y[count:])
        fitted = nsgp.fit(x, train)
        bases = (
            nsgp.eigensurfaces(fitted.covariance, x, COUNTS[-1]),
            nsgp.eigensurfaces(nsgp.fit(x, train, num_patterns=0).covariance, x, COUNTS[-1]),
            nsgp.empirical_fpca(train, COUNTS[-1]),
        )
        shares = torch.stack([nsgp.cfve(basis.surfaces, held_out)[np.subtract(COUNTS, 1)] for basis in bases])
        rows += shares.T.tolist()
        columns = (" ".join(f"{share:.3f}" for share in own) for own in shares)
        print(f"{name}, {count}: {fitted.num_patterns} patterns; ours {{}}, kernel {{}}, EOFs {{}}".format(*columns))
ours, kernel, eofs = map(statistics.mean, zip(*rows, strict=True))
report("worst loss on the better of the two", max(max(others) - own for own, *others in rows), most=0.02)
report("mean gain on the kernel alone", ours - kernel, least=0)
report("mean gain on EOFs", ours - eofs, least=0)
