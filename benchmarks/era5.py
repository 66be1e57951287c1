"""A space-time fit of a month of hourly temperatures over the British Isles."""

import torch
from common import once, parser, peak_gigabytes, report, start

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.io.arrays.samples import extract

arguments = parser(__doc__)
arguments.add_argument("path", help="NetCDF with one variable over time, latitude and longitude")
arguments.add_argument("--vary-along", type=int, nargs="+", help="of longitude, latitude and time; by default all")
arguments.add_argument("--num-basis", type=int, help="by default chosen by the fit")
arguments.add_argument("--scales", type=int, nargs=2, metavar="HOUR", help="one scale against two, between these hours")
options = start(arguments)
fields = {"vary_along": options.vary_along, "num_basis": options.num_basis or "auto", "progress": True}
data = nsgp.read_data(options.path)
sample = extract(data.isel(time=slice(*options.scales or [None])), None, None, None)
x, y = (torch.tensor(array, device=options.device) for array in (sample.x, sample.y[0]))
print([axis.name for axis in sample.axes])

if options.scales:
    held_out, log_scores = torch.rand_like(y) < 0.1, []
    for count in 1, 2:
        fitted = nsgp.fit(x[~held_out], y[~held_out], num_scales=count, **fields)
        scores = nsgp.score(fitted.predict(x[held_out], noise=True), y[held_out])
        log_scores.append(scores.log_score)
        print(fitted, scores, sep="\n", flush=True)
    report("nats that a second scale gains on a held-out value", log_scores[0] - log_scores[1], least=0.2)
    report("self-checks that it fails", sum(not check.passed for check in fitted.checks()), most=0)
else:
    seconds, fitted = once(lambda: nsgp.fit(x, y, **fields))
    print(fitted, f"Peak memory {peak_gigabytes():.1f} GB", sep="\n")
    report("minutes", seconds / 60, most=5)
    report("converged", fitted.converged, least=1)
    report("log likelihood of a value", fitted.state.log_likelihood / len(y), least=1.12)
