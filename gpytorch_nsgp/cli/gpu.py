"""``nsgp check-gpu``: each kernel against the CPU, and times beside GPyTorch's Matérn, in tables for a bug report."""

import argparse
import copy
import importlib.metadata
import importlib.util
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterator

import gpytorch
import torch
from torch import Tensor

from .. import settings
from ..backends.eligibility import can_run_triton
from ..backends.gpu import gate
from ..inference.mll import VecchiaLogLikelihood
from ..kernels import catalogue
from ..kernels.correlations import Matern
from ..kernels.nonstationary import NonstationaryKernel
from ..support.errors import SlowPathWarning
from ..support.extras import import_extra
from ..support.inputs import as_device

_DTYPES = torch.float32, torch.float64
_COLUMNS, _REPEATS = 16, 3
_WHOLE_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-8}  # A gradient sums the rounding of all its pairs.
Task = Callable[[], list[Tensor]]


def run_check(arguments: argparse.Namespace) -> None:
    device = as_device(arguments.device)
    if not can_run_triton(torch.empty(0, device=device)):
        raise ValueError(f"Triton's kernels cannot run on {device}: they need CUDA, or TRITON_INTERPRET=1.")
    if arguments.points < 100:
        raise ValueError(f"--points must be at least 100, not {arguments.points}.")
    import_extra("triton", "gpu")
    print(_describe(device), end="\n\n", flush=True)
    failures = [*_check_kernels(device, arguments.quick), *_race(device, arguments.points)]
    if failures:
        print("", *(f"- {failure}" for failure in failures), sep="\n")
        raise ValueError(f"{len(failures)} of the checks failed. Please send all that was printed with a bug report.")
    print("\nEvery check passed.")


def _describe(device: torch.device) -> str:
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("gpytorch-nsgp", "gpytorch", "torch", "triton")
    )
    hardware = "Triton's interpreter, whose times mean nothing"
    if device.type == "cuda":
        own = torch.cuda.get_device_properties(device)
        hardware = f"{own.name}, sm_{own.major}{own.minor}, {own.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"
    return f"{hardware}. {versions}, Python {platform.python_version()} on {platform.system()}."


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _check_kernels(device: torch.device, is_quick: bool) -> Iterator[str]:
    """Print how far each is from the CPU, and yield the failures."""
    from ..backends.gpu import trials

    _print_row("Kernels", *(f"Difference in {dtype}" for dtype in _DTYPES))
    _print_row(*["---"] * 3)
    for label, task, variant in catalogue.usual(2) if is_quick else catalogue.everything():
        cells = []
        for dtype in _DTYPES:
            try:
                difference = trials.difference(task, device, dtype, *variant)
                failure = None if difference <= gate.TOLERANCES[dtype] else f"differs by {difference:.1e}"
            except Exception as error:  # Whatever it is, it belongs in the report.
                failure = gate.describe(error)
            cells.append("FAILED" if failure else f"{difference:.0e}")
            if failure:
                yield f"{label}, {dtype}: {failure}"
        _print_row(label, *cells)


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
    return f"{1000 * statistics.median(once() for _ in range(_REPEATS)):,.1f}"


def _peer(kind: type[gpytorch.kernels.Kernel], prepare: Callable[..., Task], x: Tensor, vectors: Tensor) -> str:
    try:
        return _milliseconds(prepare(kind(1.5, ard_num_dims=2).to(x), x, vectors))
    except (RuntimeError, ValueError, OSError, ImportError) as error:  # Its failure is none of ours.
        return type(error).__name__


def _race(device: torch.device, num_points: int) -> Iterator[str]:
    """Whole tasks through the public interface, on a kernel whose ν is learned. Yield the failures."""
    has_keops, generator = importlib.util.find_spec("pykeops") is not None, torch.Generator().manual_seed(0)
    print()
    _print_row("Task", "Points", "Difference", "Triton, ms", "Portable", "CPU's loops", "GPyTorch's Matérn", "KeOps")
    _print_row(*["---"] * 8)
    tasks = (
        ("matrix", _matrix, 1),
        ("its gradient", _gradient, 1),
        ("product", _product, 4),
        ("Vecchia step", _vecchia_step, 25),
    )
    for (name, prepare, factor), dtype in ((task, dtype) for task in tasks for dtype in _DTYPES):
        count = num_points * (factor if device.type == "cuda" else 1)
        inputs = torch.rand(count, 2 + _COLUMNS, generator=generator, dtype=dtype).split([2, _COLUMNS], 1)
        kernel = NonstationaryKernel.from_data(inputs[0], correlation=Matern(1.2, learnable=True))
        for parameter in kernel.parameters():
            parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator, dtype=dtype)
        moved = [own.to(device) for own in inputs]
        ours, on_cpu = prepare(copy.deepcopy(kernel).to(device), *moved), prepare(kernel, *inputs)
        expected = on_cpu()
        with settings.triton_backend(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SlowPathWarning)
            pairs, cells = list(zip(ours(), expected, strict=True)), [_milliseconds(ours)]
        yield from (str(own.message) for own in caught if own.category is SlowPathWarning)
        difference = float(torch.stack([(a.cpu() - b).abs().max() / b.abs().max() for a, b in pairs]).max())
        if not difference <= _WHOLE_TOLERANCES[dtype]:
            yield f"{name}, {dtype}: differs from the CPU's loops by {difference:.1e}"
        with settings.portable_backend():
            cells.append(_milliseconds(ours))
        cells.append(_milliseconds(on_cpu))
        cells.append("" if prepare is _vecchia_step else _peer(gpytorch.kernels.MaternKernel, prepare, *moved))
        with_keops = has_keops and prepare is _product
        cells.append(_peer(gpytorch.kernels.keops.MaternKernel, prepare, *moved) if with_keops else "")
        _print_row(f"{name}, {dtype}", f"{count:,}", f"{difference:.0e}", *cells)
