"""The portable back end, plain and compiled, beside the CPU's loops: parity, time and memory for 2²⁰ pairs.

On a GPU, run it with ``--device cuda``. It exits with 1 if a result differs from the CPU's.
"""

import copy
import statistics
import sys
import warnings
from collections.abc import Callable

import torch
from common import Model, once, parser, report, start, varying_kernel
from torch import Tensor

import gpytorch_nsgp as nsgp

SIZE, NUM_BLOCKS = 1024, 2**20 // 31**2
Task = Callable[[], list[Tensor]]


def tasks(kernel: nsgp.NonstationaryKernel, x: Tensor, weights: Tensor) -> dict[str, Task]:
    rows, columns, points = x[:SIZE], x[SIZE : 2 * SIZE], x[:NUM_BLOCKS]
    model = Model(points, weights[:2].flatten()[:NUM_BLOCKS], kernel)
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model)

    @torch.no_grad()
    def product() -> list[Tensor]:
        with nsgp.settings.max_dense_size(SIZE - 1):
            return [kernel(rows, columns) @ weights[:, :16]]

    def gradient() -> list[Tensor]:
        return list(torch.autograd.grad(kernel(rows, columns).to_dense(), list(kernel.parameters()), weights))

    def vecchia() -> list[Tensor]:
        value = mll(model(points), model.train_targets)
        return [value.detach(), *torch.autograd.grad(value, list(model.parameters()))]

    return {"product": product, "gradient": gradient, "Vecchia": vecchia}


def seconds(task: Task) -> float:
    task()
    return statistics.median(once(task)[0] for _ in range(9))


def gigabytes(task: Task, device: torch.device) -> float:
    """The most that its tensors take at one time."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before, _ = torch.cuda.memory_allocated(device), task()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e9
    with torch.profiler.profile(profile_memory=True) as profile:
        task()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = torch.tensor([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())])
    return float(changes.cumsum(0).max()) / 1e9


def difference(found: list[Tensor], expected: list[Tensor]) -> float:
    return max(float((a.cpu() - b).abs().max() / b.abs().max()) for a, b in zip(found, expected, strict=True))


arguments = parser(__doc__)
arguments.add_argument("--num-dims", type=int, default=2)
arguments.add_argument("--nu", type=float, default=1.5)
options = start(arguments)
device, x, weights = torch.device(options.device), torch.rand(2 * SIZE, options.num_dims), torch.randn(SIZE, SIZE)
kernel, worst = varying_kernel(x, options.nu), 0.0
loops, moved = tasks(kernel, x, weights), tasks(copy.deepcopy(kernel).to(device), x.to(device), weights.to(device))
warnings.simplefilter("always", nsgp.SlowPathWarning)
for name, task in moved.items():
    expected, reference = loops[name](), seconds(loops[name])
    print(f"{name}: {1000 * reference:.1f} ms in the CPU's loops")
    for compiled in False, True:
        with nsgp.settings.portable_backend(), nsgp.settings.compile_tiles(compiled):
            error, own, memory = difference(task(), expected), seconds(task), gigabytes(task, device)
        label, worst = "compiled" if compiled else "plain", max(worst, error)
        print(f"  {label}: {1000 * own:.1f} ms, differing by {error:.0e}")
        report(f"  {label}: memory, GB", memory, most=0.5)
    report("  compiled: time over the CPU's loops", own / reference, most=4)
report("largest relative difference", worst, most=1e-8)
sys.exit(0 if worst <= 1e-8 else 1)
