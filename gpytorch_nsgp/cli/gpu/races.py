"""Whole tasks through the public interface, checked against the CPU's loops and timed beside GPyTorch's Matérn."""

import copy
import functools
import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import gpytorch
import torch
from torch import Tensor

from ... import settings
from ...kernels.correlations import Matern
from ...kernels.nonstationary import NonstationaryKernel
from ...training.mll import VecchiaLogLikelihood
from .worker import Check, Result

_COLUMNS, _REPEATS = 16, 3
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-9}  # A gradient sums the rounding of all its pairs.
Task = Callable[[], list[Tensor]]


class _Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


def _matrix(kernel: gpytorch.kernels.Kernel, x: Tensor, vectors: Tensor) -> Task:
    return torch.no_grad()(lambda: [kernel(x).to_dense()])


def _gradient(kernel: gpytorch.kernels.Kernel, x: Tensor, vectors: Tensor) -> Task:
    weights = vectors @ vectors.T
    return lambda: list(torch.autograd.grad(kernel(x).to_dense(), list(kernel.parameters()), weights))


def _product(kernel: gpytorch.kernels.Kernel, x: Tensor, vectors: Tensor) -> Task:
    @torch.no_grad()
    def task() -> list[Tensor]:
        with settings.max_dense_size(0):
            return [kernel(x) @ vectors]

    return task


def _vecchia_step(kernel: gpytorch.kernels.Kernel, x: Tensor, vectors: Tensor) -> Task:
    model = _Model(x, vectors[:, 0], kernel).to(x)
    mll = VecchiaLogLikelihood(model.likelihood, model)

    def task() -> list[Tensor]:
        with settings.max_inducing_points(0):  # The CPU might choose others.
            value = mll(model(x), model.train_targets)
        return [value.detach(), *torch.autograd.grad(value, list(model.parameters()))]

    return task


def _milliseconds(task: Task) -> str:
    def once() -> float:
        began = time.perf_counter()
        float(task()[-1].flatten()[0])  # Reading a result waits for the device.
        return time.perf_counter() - began

    once()
    return f"{1000 * statistics.median(once() for _ in range(_REPEATS)):,.1f} ms"


def _peer(kind: type[gpytorch.kernels.Kernel], prepare: Callable[..., Task], x: Tensor, vectors: Tensor) -> str:
    try:
        return _milliseconds(prepare(kind(1.5, ard_num_dims=2).to(x), x, vectors))
    except (RuntimeError, ValueError, OSError, ImportError) as error:  # Its failure is none of ours.
        return type(error).__name__


def checks(device: torch.device, num_points: int, dtypes: Sequence[torch.dtype]) -> Iterator[Check]:
    tasks = (
        ("Vecchia step", _vecchia_step, 25),
        ("matrix", _matrix, 1),
        ("gradient", _gradient, 1),
        ("product", _product, 4),
    )
    for name, prepare, factor in tasks:
        count = num_points * (factor if device.type == "cuda" else 1)
        for dtype in dtypes:
            yield Check(f"{name} of {count:,} points, {dtype}", functools.partial(_race, prepare, count, device, dtype))


def _race(prepare: Callable[..., Task], count: int, device: torch.device, dtype: torch.dtype) -> Result:
    """On a kernel whose ν is learned."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.rand(count, 2 + _COLUMNS, generator=generator, dtype=dtype).split([2, _COLUMNS], 1)
    kernel = NonstationaryKernel.from_data(inputs[0], correlation=Matern(1.2, learnable=True))
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator, dtype=dtype)
    moved = [tensor.to(device) for tensor in inputs]
    ours, on_cpu = prepare(copy.deepcopy(kernel).to(device), *moved), prepare(kernel, *inputs)
    expected = on_cpu()
    with settings.triton_backend():
        pairs, times = list(zip(ours(), expected, strict=True)), {"Triton": _milliseconds(ours)}
    difference = float(torch.stack([(a.cpu() - b).abs().max() / b.abs().max() for a, b in pairs]).max())
    with settings.portable_backend():
        times["tensor operations"] = _milliseconds(ours)
    times["the CPU's loops"] = _milliseconds(on_cpu)
    if prepare is not _vecchia_step:
        times["GPyTorch's Matérn"] = _peer(gpytorch.kernels.MaternKernel, prepare, *moved)
    if prepare is _product and importlib.util.find_spec("pykeops"):
        times["KeOps"] = _peer(gpytorch.kernels.keops.MaternKernel, prepare, *moved)
    listed = ", ".join(f"{name} {milliseconds}" for name, milliseconds in times.items())
    return Result.of(difference <= _TOLERANCES[dtype], f"differs by {difference:.0e}. {listed}")
