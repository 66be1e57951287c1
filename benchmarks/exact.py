"""The dense kernel, the exact likelihood and eigensurfaces, beside GPyTorch and LAPACK."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from common import (
    once,
    own_process,
    parser,
    peak_gigabytes,
    race,
    race_apart,
    report,
    start,
    stock_kernel,
    training_step,
    varying_kernel,
)
from scipy.linalg import lapack
from torch import Tensor

import gpytorch_nsgp as nsgp

GRID = 51, 96


def grid(device: str) -> Tensor:
    return nsgp.grid_points([torch.linspace(0, 1, size) for size in GRID]).to(device)


def make_kernel(x: Tensor, nu: float | None) -> gpytorch.kernels.Kernel:
    """Ours, with fields over at most three coordinates or, without ν, GPyTorch's stationary Matérn 3/2."""
    if nu is None:
        return stock_kernel(x).to(x.device)
    return varying_kernel(x, nu, vary_along=range(min(3, x.shape[1])))


def matrix_and_gradient(device: str, n: int, num_dims: int, nu: float | None) -> Callable[[], None]:
    x, cotangent = torch.rand(n, num_dims).to(device), torch.randn(n, n).to(device)
    kernel = make_kernel(x, nu)
    return lambda: kernel(x).to_dense().backward(cotangent)


def likelihood(device: str, x: Tensor | None = None) -> Callable[[], None]:
    x = grid(device) if x is None else x
    return training_step(nsgp.ExactLogLikelihood, x, torch.randn(30, len(x)).to(device), varying_kernel(x))


def gpytorch_likelihood(device: str) -> Callable[[], None]:
    """One realization only: given 30, GPyTorch would solve with 30 copies of the factor."""
    x = grid(device)
    step = training_step(gpytorch.mlls.ExactMarginalLogLikelihood, x, torch.randn_like(x[:, 0]), make_kernel(x, None))

    def run() -> None:
        with gpytorch.settings.max_cholesky_size(len(x)), gpytorch.settings.fast_computations(False, False, False):
            step()

    return run


def lapack_inverse() -> Callable[[], Any]:
    x = grid("cpu")
    noisy = (make_kernel(x, None)(x).to_dense().detach() + torch.eye(len(x))).numpy().T
    return lambda: lapack.dpotri(lapack.dpotrf(noisy, lower=1, clean=0)[0], lower=1, overwrite_c=1)


def dense_eigenvalues(matrix: Tensor) -> tuple[float, Tensor]:
    seconds, (values, _) = once(lambda: torch.linalg.eigh(matrix))
    return seconds, values.flip(0)[:16]


if __name__ == "__main__":
    device = start(parser(__doc__)).device
    x = grid(device)
    n = len(x)
    likelihood(device, x[::9])()
    before = peak_gigabytes()
    likelihood(device)()
    report("likelihood: peak memory in n × n arrays", (peak_gigabytes() - before) / (8e-9 * n * n), most=3)

    for size, num_dims, least in (n, 2, 12), (900, 2, 3), (800, 4, 1), (800, 6, 1 / 1.5):
        print(f"Matrix and gradient, n = {size}, Q = {num_dims}")
        kinds = {"GPyTorch, stationary": None, "ν = 3/2": 1.5} | ({"ν = 1": 1.0} if size == n else {})
        rivals = {name: (matrix_and_gradient, device, size, num_dims, nu) for name, nu in kinds.items()}
        times = race_apart(rivals, 3, 1 if size == n else 7)
        report("speed-up over GPyTorch", times["GPyTorch, stationary"] / times["ν = 3/2"], least=least)
        if size == n:
            report("ν = 1 over ν = 3/2", times["ν = 1"] / times["ν = 3/2"], most=3)

    print("Likelihood and gradient, 30 realizations")
    times = race_apart({"ours": (likelihood, device), "dpotrf + dpotri": (lapack_inverse,)}, 3)
    times |= race_apart({"GPyTorch": (gpytorch_likelihood, device)}, 1)
    report("time over LAPACK's", times["ours"] / times["dpotrf + dpotri"], most=1.25)
    report("speed-up over GPyTorch", times["GPyTorch"] / times["ours"], least=6)

    print("16 eigensurfaces")
    kernel = varying_kernel(x)
    times = race({"ours": lambda: nsgp.eigensurfaces(kernel, x, 16)}, 3)
    with torch.no_grad(), own_process() as peer:
        seconds, values = peer.submit(dense_eigenvalues, kernel(x).to_dense() / n).result()
    print(f"  {'dense eigh':<52}{seconds:9.4f} s")
    report("speed-up over eigh", seconds / times["ours"], least=10)
    errors = nsgp.eigensurfaces(kernel, x, 16).eigenvalues / values - 1
    report("relative error of the eigenvalues", float(errors.abs().max()), most=1e-8)
