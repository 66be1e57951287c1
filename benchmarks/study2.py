"""Whole fits of the paper's Study 2 at n = 900: their time, and their error in the fields."""

import statistics

from common import ignore_fit_warnings, once, parser, report, start

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.studies.convergence import QUANTITIES, integrated_squared_errors, simulate

arguments = parser(__doc__)
arguments.add_argument("--repeats", type=int, default=30)
options = start(arguments)
ignore_fit_warnings()


def replicate(side: int, seed: int) -> list[float]:
    x, y = (tensor.to(options.device) for tensor in simulate(side, seed))
    seconds, fitted = once(lambda: nsgp.fit(x, y, correlation=nsgp.Matern(0.5), vary_variance=False))
    return [seconds, *integrated_squared_errors(fitted.kernel)]


replicate(24, options.seed)  # Compiles the loops.
rows = []
for seed in range(options.seed, options.seed + options.repeats):
    rows.append(replicate(30, seed))
    print(f"seed {seed}: {rows[-1][0]:.1f} s, ISE", *(f"{error:.3f}" for error in rows[-1][1:]), flush=True)
names = ["seconds", *(f"ISE of {quantity}" for quantity in QUANTITIES)]
for name, column, most in zip(names, zip(*rows, strict=True), [6, 0.08, 0.07, 0.01], strict=True):
    report(f"median {name}", statistics.median(column), most=most)
