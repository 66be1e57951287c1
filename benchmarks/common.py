"""What the benchmarks share: arguments, timing, peak memory, and a plain GPyTorch model."""

import argparse
import contextlib
import functools
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gpytorch
import pandas as pd
import torch
from torch import Tensor

import gpytorch_nsgp as nsgp


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", default="cpu", help="such as cuda; the peers from other packages stay on the CPU")
    result.add_argument("--seed", type=int, default=0)
    return result


def start(arguments: argparse.ArgumentParser) -> argparse.Namespace:
    options = arguments.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(options.seed)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {options.device}", flush=True)
    return options


def ignore_fit_warnings() -> None:
    """Fits that warn count like any other."""
    for category in nsgp.ConvergenceWarning, nsgp.SelfCheckWarning:
        warnings.simplefilter("ignore", category)


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds, and the result."""
    began, result = time.perf_counter(), function()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - began, result


def _medians(timers: dict[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    rounds = [[timer() for timer in timers.values()] for _ in range(repeats + 1)]
    medians = dict(zip(timers, map(statistics.median, zip(*rounds[1:], strict=True)), strict=True))
    for name, seconds in medians.items():
        print(f"  {name:<52}{seconds:9.4f} s", flush=True)
    return medians


def race(functions: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds after one warm-up. The rivals take turns, so that a slow spell hits them alike."""
    return _medians({name: lambda own=own: once(own)[0] for name, own in functions.items()}, repeats)


def own_process() -> ProcessPoolExecutor:
    """In one process, a rival's thread pools and settings could slow another."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_default_dtype, (torch.float64,))


@functools.cache
def _prepared(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Callable[[], Any]:
    torch.manual_seed(0)
    return prepare(*arguments)


def _time_prepared(calls: int, *recipe: Any) -> float:
    function = _prepared(*recipe)
    seconds = statistics.median(once(function)[0] for _ in range(calls))
    time.sleep(0.1)  # Idle threads spin for a while, which would slow the next process.
    return seconds


def race_apart(recipes: dict[str, tuple[Any, ...]], repeats: int, calls: int = 1) -> dict[str, float]:
    """Like :func:`race`, with each rival in a process of its own, where ``recipe[0](*recipe[1:])`` makes it.

    Args:
        calls: In each turn.
    """
    with contextlib.ExitStack() as stack:
        turns = {
            name: functools.partial(stack.enter_context(own_process()).submit, _time_prepared, calls, *recipe)
            for name, recipe in recipes.items()
        }
        return _medians({name: lambda turn=turn: turn().result() for name, turn in turns.items()}, repeats)


def report(name: str, value: float, least: float = -float("inf"), most: float = float("inf")) -> None:
    target = " and ".join([f"≥ {least:g}"] * (least > -float("inf")) + [f"≤ {most:g}"] * (most < float("inf")))
    print(f"{name:<54}{value:9.4g}   target {target}: {'met' if least <= value <= most else 'MISSED'}", flush=True)


def peak_gigabytes() -> float:
    """Of the whole process so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def read_case(path: Path, num_known: int, num_new: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From a file as for ``prediction.py``: the known x and y nearest a random place, and held-out ones among them."""
    table = pd.read_csv(path)
    is_new, y = torch.tensor(table.pop("fold").values == 1), torch.tensor(table.pop("value").values).double()
    x = torch.tensor(table.values).double()
    distances = ((x - x[is_new][torch.randint(int(is_new.sum()), ())]) / x.std(0)).norm(dim=1)
    known = (~is_new).nonzero()[distances[~is_new].argsort()[:num_known], 0]
    new = (is_new & (distances <= distances[known].max())).nonzero()[:, 0]
    new = new[torch.randperm(len(new))[:num_new]]
    return x[known], y[known], x[new], y[new]


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: gpytorch.kernels.Kernel, likelihood: Any = None) -> None:
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.to(x)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def training_step(kind: Any, x: Tensor, y: Tensor, kernel: gpytorch.kernels.Kernel) -> Callable[[], None]:
    """The value and gradient of a marginal log likelihood, as in a user's loop."""
    model = Model(x, y, kernel)
    mll = kind(model.likelihood, model)
    return lambda: mll(model(x), y).sum().backward()


def stock_kernel(x: Tensor) -> gpytorch.kernels.Kernel:
    return gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=x.shape[1]))


def varying_kernel(x: Tensor, nu: float = 1.5, **options: Any) -> nsgp.NonstationaryKernel:
    kernel = nsgp.NonstationaryKernel.from_data(x, correlation=nsgp.Matern(nu), **options)
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return kernel
