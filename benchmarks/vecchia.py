"""The Vecchia likelihood and its gradient: beside GPBoost, for composed kernels, and with missing values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from common import parser, race, race_apart, report, start, training_step, varying_kernel
from gpytorch import kernels

import gpytorch_nsgp as nsgp

NUM_POINTS = 105_569


def ours(device: str, num_realizations: int) -> Callable[[], None]:
    x = torch.rand(NUM_POINTS, 2).to(device)
    y = torch.randn(num_realizations, NUM_POINTS).to(device).squeeze(0)
    return training_step(nsgp.VecchiaLogLikelihood, x, y, varying_kernel(x, 0.5))


def gpboost_value() -> Callable[[], Any]:
    import gpboost

    x, y = torch.rand(NUM_POINTS, 2).numpy(), torch.randn(NUM_POINTS).numpy()
    model = gpboost.GPModel(gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=30)
    return lambda: model.neg_log_likelihood(cov_pars=np.array([0.1, 1.0, 0.1]), y=y)


if __name__ == "__main__":
    device = start(parser(__doc__)).device
    print(f"{NUM_POINTS:,} points, 30 neighbours, exponential")
    rivals = {"GPBoost, value": (gpboost_value,), "ours": (ours, device, 1), "30 realizations": (ours, device, 30)}
    times = race_apart(rivals, 5)
    report("speed-up over GPBoost", times["GPBoost, value"] / times["ours"], least=12)
    report("30 realizations over one", times["30 realizations"] / times["ours"], most=2)

    print("30,000 points, Matérn 3/2")
    x, y = torch.rand(30_000, 2).to(device), torch.randn(30, 30_000).to(device)
    composed = {
        "plus another of ours": varying_kernel(x) + varying_kernel(x, 0.5),
        "plus a scaled Matérn": varying_kernel(x) + kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2)),
        "plus a linear kernel": varying_kernel(x) + kernels.LinearKernel(),
        "times a periodic kernel": varying_kernel(x) * kernels.PeriodicKernel(),
        "times a rational quadratic": varying_kernel(x) * kernels.RQKernel(),
    }
    steps = {"alone": varying_kernel(x)} | composed
    times = race({name: training_step(nsgp.VecchiaLogLikelihood, x, y[0], own) for name, own in steps.items()}, 7)
    for name in composed:
        report(f"{name}, over alone", times[name] / times["alone"], most=2.5)

    print("The same with 30 realizations")
    gappy = {f"{share:.0%} missing": y.masked_fill(torch.rand_like(y) < share, torch.nan) for share in (0, 0.02, 0.1)}
    times = race(
        {name: training_step(nsgp.VecchiaLogLikelihood, x, own, steps["alone"]) for name, own in gappy.items()}, 5
    )
    report("2% missing over complete", times["2% missing"] / times["0% missing"], most=6)

    print("Predictions from those at 10,000 new points")
    smooth = nsgp.sample_prior(steps["alone"], x[:500], 30, seed=0) + 0.1 * y[:, :500]
    fitted, new = nsgp.fit(x[:500], smooth, stationary=True, num_scales=1), torch.rand_like(x[:10_000])
    given = {name: fitted.condition_on(x, own) for name, own in gappy.items()}
    times = race({name: partial(own.predict, new, method="vecchia", average=False) for name, own in given.items()}, 3)
    report("10% missing over complete", times["10% missing"] / times["0% missing"], most=3)
