"""A whole fit on one thread for each rank: torchrun --standalone --nproc-per-node 2 benchmarks/ranks.py FILE"""

import torch
import xarray as xr
from common import ignore_fit_warnings, once, parser, start

import gpytorch_nsgp as nsgp

arguments = parser(__doc__)
arguments.add_argument("path", help="the NetCDF file of modis.py")
torch.set_num_threads(1)
grid = xr.open_dataset(start(arguments).path).train
x, y = nsgp.grid_points([grid[dim].values for dim in grid.dims]), torch.tensor(grid.values).ravel()
ignore_fit_warnings()
torch.distributed.init_process_group("gloo")
nsgp.fit(x[::29], y[::29], method="vecchia")  # Compiles the loops.
with nsgp.settings.distributed():
    seconds, fitted = once(lambda: nsgp.fit(x, y, mean="linear", correlation=nsgp.Matern(0.5)))
if torch.distributed.get_rank() == 0:
    print(
        f"{torch.distributed.get_world_size()} ranks: {seconds:.1f} s, log likelihood {fitted.state.log_likelihood:.2f}"
    )
torch.distributed.destroy_process_group()
