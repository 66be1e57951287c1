"""The main jobs on a GPU, each in a process of its own and after a first run that compiles its kernels."""

import functools
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from common import (
    ignore_fit_warnings,
    once,
    own_process,
    parser,
    race,
    report,
    start,
    stock_kernel,
    training_step,
    varying_kernel,
)
from large_eigensurfaces import Ranges
from large_eigensurfaces import run as decompose
from large_fit import NOISE, field_error, true_kernel
from torch import Tensor

import gpytorch_nsgp as nsgp


def simulated(n: int, device: str) -> tuple[Tensor, Tensor]:
    x = torch.rand(n, 2).to(device)
    return x, nsgp.sample_prior(true_kernel(n).to(device), x)[0] + NOISE**0.5 * torch.randn(n).to(device)


def gigabytes() -> float:
    return torch.cuda.max_memory_allocated() / 1e9


def matrix_and_gradient(kernel: gpytorch.kernels.Kernel, x: Tensor, weights: Tensor) -> Callable[[], Any]:
    parameters = list(kernel.to(x).parameters())
    return lambda: torch.autograd.grad(kernel(x).to_dense(), parameters, weights)


def matrix(device: str) -> None:
    for dtype in torch.float32, torch.float64:
        x, weights = (torch.rand(20_000, width, dtype=dtype, device=device) for width in (2, 20_000))
        kernels = {f"ours, {dtype}": varying_kernel(x), "GPyTorch's Matérn": stock_kernel(x)}
        ours, theirs = race({name: matrix_and_gradient(k, x, weights) for name, k in kernels.items()}, 5).values()
        report("matrix and gradient of 20,000 points, times as quick", theirs / ours, least=3)


def iterative(device: str) -> None:
    x, y = (tensor.float() for tensor in simulated(200_000, device))
    torch.cuda.reset_peak_memory_stats()
    step = training_step(gpytorch.ExactMarginalLogLikelihood, x, y, varying_kernel(x).float())
    report("ExactGP step at 200,000 points in float32, seconds", race({"step": step}, 1)["step"], most=10)
    report("  GB on the device", gigabytes(), most=8)


def vecchia(device: str) -> None:
    x, y = simulated(1_000_000, device)
    step = training_step(nsgp.VecchiaLogLikelihood, x, y, varying_kernel(x))
    print(f"The first step, with its neighbours and any compiling: {once(step)[0]:.1f} s")
    report("Vecchia step on a million points, seconds", race({"step": step}, 5)["step"], most=0.1)


def fit(n: int, most_seconds: float, device: str) -> None:
    x, y = simulated(n, device)
    nsgp.fit(*simulated(250_000, device), progress=False)
    torch.cuda.reset_peak_memory_stats()
    seconds, fitted = once(lambda: nsgp.fit(x, y, progress=False))
    report(f"fit of {n:,} points, seconds", seconds, most=most_seconds)
    print(f"  {gigabytes():.1f} GB on the device, error {field_error(fitted, x):.3f}, converged {fitted.converged}")


def eigensurfaces(device: str) -> None:
    for _ in range(2):
        _, seconds, _, _, residual = decompose([1000, 1000], Ranges(0.002, 0.02, 0), 1.5, device, {})
    report("16 eigensurfaces of 1,000 × 1,000 points, seconds", seconds, most=3)
    report("  residual", residual, most=0.01)


JOBS: dict[str, Callable[[str], None]] = {
    "matrix": matrix,
    "iterative": iterative,
    "vecchia": vecchia,
    "eigensurfaces": eigensurfaces,
    "million": functools.partial(fit, 1_000_000, 10),
    "ten_million": functools.partial(fit, 10_000_000, 45),
}


def run(name: str, device: str, seed: int) -> None:
    ignore_fit_warnings()
    torch.manual_seed(seed)
    JOBS[name](device)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.set_defaults(device="cuda")
    arguments.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    options = start(arguments)
    print(torch.cuda.get_device_name(options.device), flush=True)
    for name in options.jobs:
        with own_process() as process:
            process.submit(run, name, options.device, options.seed).result()
