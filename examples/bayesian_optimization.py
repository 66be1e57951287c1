"""Bayesian optimisation in BoTorch, with this kernel and with BoTorch's own: evaluations to reach the optimum."""

import argparse
import statistics
from collections.abc import Callable

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import gpytorch_nsgp as nsgp

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
NUM_INITIAL, CLOSE_ENOUGH = 10, 0.99


def log_peak(x: Tensor) -> Tensor:
    """A peak of 1 at (0.1, 0.15), on log scales: it is steep towards zero, as is the effect of a learning rate."""
    distances = ((x + 0.01) / x.new_tensor([0.11, 0.16])).log()
    return torch.exp(-distances.square().sum(-1, keepdim=True) / 2)


def waves(x: Tensor) -> Tensor:
    """As smooth everywhere, with a peak of 1 at (0.7, 0.3)."""
    offsets = x - x.new_tensor([0.7, 0.3])
    return (torch.cos(9 * offsets) / 2 - offsets**2).sum(-1, keepdim=True)


def evaluations(objective: Callable[[Tensor], Tensor], seed: int, nonstationary: bool, budget: int) -> int:
    """Until a value is close enough to the peak. One more than the budget means never."""
    torch.manual_seed(seed)
    x = torch.rand(NUM_INITIAL, 2, dtype=torch.float64)
    while (y := objective(x)).max() < CLOSE_ENOUGH:
        if len(x) == budget:
            return budget + 1
        model = SingleTaskGP(x, y, covar_module=nsgp.AdaptiveKernel(x) if nonstationary else None)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition = LogExpectedImprovement(model, y.max())
        candidate, _ = optimize_acqf(acquisition, BOUNDS, q=1, num_restarts=4, raw_samples=256)
        x = torch.cat([x, candidate])
    return len(x)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 110))
parser.add_argument("--budget", type=int, default=40)
options = parser.parse_args()
for objective in log_peak, waves:
    for name, nonstationary in ("BoTorch's default", False), ("nonstationary", True):
        counts = [evaluations(objective, seed, nonstationary, options.budget) for seed in options.seeds]
        print(f"{objective.__name__:<9} {name:<18} median {statistics.median(counts):g} of {counts}", flush=True)
