"""What a Vecchia step would launch on a GPU, and how often it would wait for the host, counted on a simulated device.

A launch is a Triton kernel, or a PyTorch operation that does work. A library's factorisation counts as one. A wait is
a number that is read, a copy to or from the host, or an operation that needs one of those on CUDA.

Triton's interpreter would take hours for a million points. So on many rows a kernel is only counted, and its namesake
among the CPU's loops gives the result.
"""

import contextlib
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

os.environ["TRITON_INTERPRET"] = "1"
sys.path.append(str(Path(__file__).parents[1]))

import gpytorch
import torch
from common import Model, parser, report, start, varying_kernel
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map

import gpytorch_nsgp as nsgp
from tests.interpreter import watch
from tests.simulated_device import DEVICE, Simulation, leave, on_device, on_host

_MOST_INTERPRETED = 1000  # rows, which is enough for the kernels' trials
_WITH_LOOPS = {
    "vecchia": ["log_density_terms", "inverse_factor_rows", "row_gradients"],
    "sparse": ["apply", "sample", "gram", "sample_product"],
    "splines": ["apply"],
}
simulation, is_skipping = Simulation(), False


def count_launch(name: str, arguments: tuple[Any, ...], run: Callable[..., None]) -> None:
    simulation.note(simulation.launches, f"Triton: {name}")
    if not is_skipping:
        with _disable_current_modes():
            run(*map(on_host, arguments))


def by_the_loops(fused: Callable[..., Any], loops: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        global is_skipping
        is_skipping = any(torch.is_tensor(own) and len(own) > _MOST_INTERPRETED for own in arguments)
        result = fused(*arguments, **options)
        if is_skipping:
            with _disable_current_modes():
                result = tree_map(on_device, loops(*tree_map(on_host, arguments)))
        is_skipping = False
        return result

    return function


@contextlib.contextmanager
def counting(label: str, is_verbose: bool) -> Iterator[None]:
    simulation.launches.clear()
    simulation.waits.clear()
    yield
    print(f"{label:<64}{simulation.launches.total():6} launches{simulation.waits.total():4} waits", flush=True)
    for kind, counter in ("launch", simulation.launches), ("wait", simulation.waits):
        print("".join(f"    {count:4} {kind} {place}\n" for place, count in counter.items() if is_verbose), end="")


def models(x: torch.Tensor, y: torch.Tensor) -> Iterator[tuple[str, Model]]:
    noisy, adaptive = y + torch.randn_like(y), nsgp.AdaptiveKernel(x)
    yield "from_data", Model(x, y, varying_kernel(x))
    yield "from_data, noisy", Model(x, noisy, varying_kernel(x))
    yield "adaptive", Model(x, y, adaptive, nsgp.AdaptiveLikelihood(adaptive))
    yield "adaptive, noisy", Model(x, noisy, adaptive, nsgp.AdaptiveLikelihood(adaptive))
    yield (
        "from_data plus RBF, 3 realizations",
        Model(x, y.repeat(3, 1), varying_kernel(x) + gpytorch.kernels.RBFKernel()),
    )


watch(setattr, count_launch)
for module, names in _WITH_LOOPS.items():
    fused, loops = (importlib.import_module(f"gpytorch_nsgp.backends.{kind}.{module}") for kind in ("gpu", "cpu"))
    for name in names:
        setattr(fused, name, by_the_loops(getattr(fused, name), getattr(loops, name)))
arguments = parser(__doc__)
arguments.add_argument("--points", type=int, default=1_000_000)
arguments.add_argument("--dtype", choices=["float32", "float64"], default="float64")
arguments.add_argument("--verbose", action="store_true", help="list the lines that they come from")
options, launches, waits = start(arguments), [], []
torch.set_default_dtype(getattr(torch, options.dtype))
x = torch.rand(options.points, 2)
for name, model in models(x, torch.sin(9 * x[:, 0] ** 2 + 3 * x[:, 1]) + 0.01 * torch.randn(len(x))):
    with simulation, nsgp.settings.triton_backend():
        mll = nsgp.VecchiaLogLikelihood(model.likelihood, model.to(DEVICE))
        (-mll(model(*model.train_inputs), model.train_targets).sum()).backward()  # finds the neighbours
        has_inducing = not mll._conditionings[0].is_additive
        for label in "", name + ", with inducing points" * has_inducing:  # The first step fills some caches.
            model.zero_grad()
            with counting(label, options.verbose) if label else contextlib.nullcontext():
                (-mll(model(*model.train_inputs), model.train_targets).sum()).backward()
        launches.append(simulation.launches.total())
        waits.append(simulation.waits.total())
report("most launches", max(launches), most=299)
report("most waits", max(waits), most=3)
leave(int(max(launches) >= 300 or max(waits) > 3))
