"""A space-time fit of a month of hourly temperatures over the British Isles."""

import torch
from common import once, parser, peak_gigabytes, report, start

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.io.samples import extract

arguments = parser(__doc__)
arguments.add_argument("path", help="NetCDF with one variable over time, latitude and longitude")
arguments.add_argument("--vary-along", type=int, nargs="+", help="of longitude, latitude and time; by default all")
arguments.add_argument("--num-basis", type=int, help="by default chosen by the fit")
options = start(arguments)
fields = {"vary_along": options.vary_along, "num_basis": options.num_basis or "auto", "progress": True}
sample = extract(nsgp.read_data(options.path), None, None, None)
seconds, fitted = once(lambda: nsgp.fit(torch.tensor(sample.x, device=options.device), sample.y[0], **fields))
print([axis.name for axis in sample.axes], fitted, sep="\n")
print(f"Peak memory {peak_gigabytes():.1f} GB")
report("minutes", seconds / 60, most=5)
