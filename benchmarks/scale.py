"""The first Vecchia step on ever more random points: ordering, neighbours, value and gradient."""

import torch
from common import once, parser, peak_gigabytes, report, start, training_step, varying_kernel

import gpytorch_nsgp as nsgp

arguments = parser(__doc__)
arguments.add_argument("--largest", type=int, default=10_000_000)
options = start(arguments)


def first_step(n: int) -> float:
    x, y = torch.rand(n, 2, device=options.device), torch.randn(n, device=options.device)
    return once(training_step(nsgp.VecchiaLogLikelihood, x, y, varying_kernel(x[:100_000], 0.5)))[0]


first_step(2000)  # Compiles the loops.
for n in sorted({min(size, options.largest) for size in (100_000, 1_000_000, options.largest)}):
    seconds = first_step(n)
    print(f"{n:>12,} points{seconds:8.1f} s{peak_gigabytes():6.1f} GB", flush=True)
report("minutes for the largest", seconds / 60, most=4)
report("peak memory, GB", peak_gigabytes(), most=10)

x = torch.rand(1_000_000, 2, device=options.device)
kernel = varying_kernel(x[:100_000], 0.5)
nsgp.sample_prior(kernel, x[:5000], seed=0)
print(f"One prior sample at 1,000,000 points: {once(lambda: nsgp.sample_prior(kernel, x, seed=0))[0]:.1f} s")
