"""The Vecchia likelihood beside GPBoost, and its growth to a million points."""

import torch
from common import gpboost_call, once, parser, peak_gigabytes, race, report, start, training_step, varying_kernel

import gpytorch_nsgp as nsgp

device = start(parser(__doc__)).device


def first_step(n: int) -> float:
    """Ordering, neighbours, value and gradient."""
    x = torch.rand(n, 2, device=device)
    return once(training_step(nsgp.VecchiaLogLikelihood, x, torch.randn(n, device=device), varying_kernel(x, 0.5)))[0]


first_step(2000)
rounds = torch.tensor([[first_step(100_000), first_step(1_000_000)] for _ in range(3)])
small, large = rounds.median(0).values.tolist()
print(f"First step: {small:.2f} s at 100,000 points, {large:.2f} s at 1,000,000")
report("growth in time", large / small, most=13)
report("peak memory, GB", peak_gigabytes(), most=4)

x = torch.rand(105_569, 2, device=device)
y, kernel = torch.randn(30, len(x), device=device), varying_kernel(x, 0.5)
print("105,569 points, 30 neighbours, exponential")
rivals = {
    "GPBoost, value": gpboost_call(x, y[0]),
    "value and gradient": training_step(nsgp.VecchiaLogLikelihood, x, y[0], kernel),
    "30 realizations": training_step(nsgp.VecchiaLogLikelihood, x, y, kernel),
}
times = race(rivals, 5)
report("speed-up over GPBoost", times["GPBoost, value"] / times["value and gradient"], least=6)
report("30 realizations over one", times["30 realizations"] / times["value and gradient"], most=2)

nsgp.sample_prior(kernel, x[:5000])
seconds, _ = once(lambda: nsgp.sample_prior(kernel, torch.rand(1_000_000, 2, device=device)))
print(f"One prior sample at 1,000,000 points: {seconds:.1f} s")
