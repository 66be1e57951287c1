"""Bayesian optimisation by LogEI, with the adaptive kernel and with BoTorch's own: the median regret."""

import functools
import itertools
import math
import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import torch
from botorch import test_functions
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from common import parser, report, start
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import gpytorch_nsgp as nsgp


def usual(function: test_functions.SyntheticTestFunction, x: Tensor) -> Tensor:
    return function(function.bounds[0] + x * function.bounds.diff(dim=0)) - function.optimal_value


def gramacy(x: Tensor) -> Tensor:
    """Gramacy and Lee's (2008): flat, but for a peak and a trough in one corner."""
    z = 8 * x - 2
    return z[:, 0] * torch.exp(-z.square().sum(1)) + math.exp(-0.5) / math.sqrt(2)


def log_bowl(x: Tensor) -> Tensor:
    """Steep towards zero, as are the effects of a learning rate and of a penalty."""
    return 1 - torch.exp(-((x + 0.01) / x.new_tensor([0.06, 0.11, 0.21])).log().square().sum(1) / 4)


# Each has its number of inputs, and a least value of zero in the unit cube.
USUAL = {
    name: (function.dim, functools.partial(usual, function))
    for name, function in {
        "Branin": test_functions.Branin(),
        "Hartmann 3": test_functions.Hartmann(3),
        "Levy 4": test_functions.Levy(4),
        "Hartmann 6": test_functions.Hartmann(6),
    }.items()
}
FUNCTIONS: dict[str, tuple[int, Callable[[Tensor], Tensor]]] = USUAL | {
    "Gramacy": (2, gramacy),
    "log bowl": (3, log_bowl),
}


def regret(name: str, seed: int, is_ours: bool, iterations: int) -> float:
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    dims, function = FUNCTIONS[name]
    x, bounds = torch.rand(2 * dims + 2, dims), torch.tensor([[0.0], [1.0]]).expand(2, dims)
    for _ in range(iterations):
        y = -function(x)[:, None]
        model = SingleTaskGP(x, y, covar_module=nsgp.AdaptiveKernel(bounds=bounds) if is_ours else None)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        x = torch.cat([x, optimize_acqf(LogExpectedImprovement(model, y.max()), bounds, 1, 4, 256)[0]])
    return function(x).min().item()


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--functions", nargs="+", default=FUNCTIONS)
    arguments.add_argument("--runs", type=int, default=10)
    arguments.add_argument("--iterations", type=int, default=30)
    options = start(arguments)
    seeds = range(options.seed, options.seed + options.runs)
    with ProcessPoolExecutor(torch.get_num_threads(), multiprocessing.get_context("spawn")) as pool:
        for name in options.functions:
            runs = [pool.submit(regret, name, *run, options.iterations) for run in itertools.product(seeds, (0, 1))]
            theirs, ours = ([run.result() for run in runs[k::2]] for k in (0, 1))
            wins = sum(a < b for a, b in zip(ours, theirs, strict=True))
            medians = statistics.median(ours), statistics.median(theirs)
            print("{}: ours {:.3g}, BoTorch's {:.3g}; lower in {} runs".format(name, *medians, wins))
            report("  their ratio", medians[0] / medians[1], most=1)
