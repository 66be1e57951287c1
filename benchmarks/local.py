"""Local likelihood beside the exact fit, on the fields of Study 2 and a 70 × 70 grid."""

from common import once, parser, report, start

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.studies.convergence import integrated_squared_errors, simulate

options = start(parser(__doc__))
x, y = (tensor.to(options.device) for tensor in simulate(70, options.seed))
model = {"correlation": nsgp.Matern(0.5), "vary_variance": False}
nsgp.fit(x[::4], y[:, ::4], method="local", **model)  # Compiles the loops.
times = {}
for name, choice in {"local": {}, "local, mixture": {"join": "mixture"}, "vecchia": {}, "exact": {}}.items():
    times[name], fitted = once(lambda n=name, c=choice: nsgp.fit(x, y, method=n.split(",")[0], **model, **c))
    print(
        f"{name:<16}{times[name]:6.1f} s, ISE",
        *(f"{e:.3f}" for e in integrated_squared_errors(fitted.kernel)),
        flush=True,
    )
report("speed-up of local over exact", times["exact"] / times["local"], least=5)
