"""Whole fits of ever more simulated nonstationary points: time, memory, and how well the fields are recovered.

Under torchrun it is one fit that the ranks share, on a thread each:
torchrun --standalone --nproc-per-node 2 benchmarks/large_fit.py --sizes 2000000 --keep FOLDER [--by-region]
"""

import math
import os
import tempfile
from pathlib import Path

import torch
from common import ignore_fit_warnings, once, own_process, parser, peak_gigabytes, report, start
from torch import Tensor

import gpytorch_nsgp as nsgp

NOISE = 0.01


class Anisotropy(torch.nn.Module):
    """Length scales of about ten spacings of the points, which change sevenfold, in ellipses that turn."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.level = math.log(math.sqrt(n) / 10)

    def forward(self, x: Tensor) -> Tensor:
        s, t = x.unbind(-1)
        radii = [self.level + torch.sin(5 * s + 2 * t), self.level + 0.7 * torch.cos(4 * t - 3 * s)]
        return torch.stack([*radii, torch.sin(3 * s * t + 2 * s)], -1)


class LogVariance(torch.nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.cos(4 * x[..., :1] - 6 * x[..., 1:])


def true_kernel(n: int) -> nsgp.NonstationaryKernel:
    return nsgp.NonstationaryKernel(2, Anisotropy(n), LogVariance(), nsgp.Matern(1.5))


def simulate(n: int, seed: int, path: Path) -> None:
    torch.manual_seed(seed)
    x = torch.rand(n, 2)
    torch.save((x, nsgp.sample_prior(true_kernel(n), x, seed=seed)[0] + NOISE**0.5 * torch.randn(n)), path)


def field_error(fitted: nsgp.FittedGP, x: Tensor, n: int) -> float:
    """The largest RMS error among the log length scales, ρ and the log standard deviation."""
    found, true = (nsgp.describe_fields(kernel, x[:5000]) for kernel in (fitted.kernel, true_kernel(n)))
    errors = [
        (found.length_scales / true.length_scales).log(),
        (found.nonseparability - true.nonseparability)[:, :1, 1],
        (found.variance / true.variance).log()[:, None] / 2,
    ]
    return float(torch.cat(errors, 1).square().mean(0).max().sqrt())


def measure(path: Path, device: str, by_region: bool = False) -> tuple[float, float, float, float, bool]:
    """Seconds, gigabytes in all and before the fit, the error in the fields, and whether it converged."""
    ignore_fit_warnings()
    x, y = torch.load(path, device)
    some, n = (x[:6000].clone(), y[:6000].clone()), len(x)
    nsgp.fit(*some)  # Compiles the loops.
    if by_region:
        is_own = (x[:, 0] * torch.distributed.get_world_size()).long() == torch.distributed.get_rank()
        x, y = x[is_own], y[is_own]
    before, (seconds, fitted) = peak_gigabytes(), once(lambda: nsgp.fit(x, y, by_region=by_region))
    return seconds, peak_gigabytes(), before, field_error(fitted, some[0], n), fitted.converged


def measure_on_ranks(path: Path, device: str, by_region: bool) -> tuple[float, float, float, float, bool]:
    torch.set_num_threads(1)
    with nsgp.settings.distributed():
        return measure(path, device, by_region)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000, 10_000_000])
    arguments.add_argument("--keep", type=Path, help="a folder in which the simulated data are kept for further runs")
    arguments.add_argument("--by-region", action="store_true", help="give each rank only a strip of the points")
    options, has_ranks = start(arguments), "RANK" in os.environ
    if has_ranks:
        torch.distributed.init_process_group("gloo")
    with tempfile.TemporaryDirectory() as scratch:
        for n in options.sizes:
            path = (options.keep or Path(scratch)) / f"{n}-{options.seed}.pt"
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                with own_process() as process:
                    process.submit(simulate, n, options.seed, path).result()
            with own_process() as process:  # Its peak memory is then that of this fit.
                result = (
                    measure_on_ranks(path, options.device, options.by_region)
                    if has_ranks
                    else process.submit(measure, path, options.device).result()
                )
            seconds, gigabytes, before, error, converged = result
            memory = f"{gigabytes:6.2f} GB ({before:.2f} before)"
            print(f"{n:>12,} points{seconds:8.1f} s{memory}, error {error:.3f}, {converged=}", flush=True)
    if has_ranks:
        torch.distributed.destroy_process_group()
    else:
        report("minutes for the largest", seconds / 60, most=30)
        report("its peak memory, GB", gigabytes, most=12)
        report("its error in the fields", error, most=0.1)
