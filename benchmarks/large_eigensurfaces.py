"""Sixteen eigensurfaces of large grids, each in a process of its own, with residuals that are measured anew."""

import math
from typing import Any

import torch
from common import once, own_process, parser, peak_gigabytes, report, start
from torch import Tensor

import gpytorch_nsgp as nsgp


class Ranges(torch.nn.Module):
    """Isotropic length scales that swell and shrink between two bounds."""

    def __init__(self, shortest: float, longest: float, phase: float) -> None:
        super().__init__()
        self.shortest, self.longest, self.phase = shortest, longest, phase

    def forward(self, x: Tensor) -> Tensor:
        share = (1 + torch.sin(7 * x[..., :1] + self.phase) * torch.cos(5 * x[..., -1:])) / 2
        radii = -(math.log(self.shortest) + share * math.log(self.longest / self.shortest)).expand_as(x)
        return torch.nn.functional.pad(radii, (0, math.comb(x.shape[-1], 2)))


@torch.no_grad()
def run(shape: list[int], ranges: Ranges, nu: float, device: str, options: dict[str, Any]) -> tuple[Any, ...]:
    x = nsgp.grid_points([torch.linspace(0, 1, side) for side in shape]).to(device)
    kernel = nsgp.NonstationaryKernel(len(shape), ranges, correlation=nsgp.Matern(nu))
    nsgp.eigensurfaces(kernel, x[:: len(x) // 1000], 2, method="vecchia")
    seconds, result = once(lambda: nsgp.eigensurfaces(kernel, x, 16, **options))
    memory, rows = peak_gigabytes(), torch.randperm(len(x), device=device)[:2000]
    errors = kernel(x[rows], x) @ result.surfaces.T / len(x) - result.surfaces.T[rows] * result.eigenvalues
    measured = float((errors.square().mean(0).sqrt() / result.eigenvalues).max())
    return result.method, seconds, memory, float(result.residuals.max()), measured


if __name__ == "__main__":
    options = start(parser(__doc__))
    # The grid, the ranges, ν and the options; then the targets for the seconds and the residual.
    tasks = [
        ([200, 200], (0.03, 0.3), 1.5, {}, 25, 1e-6),
        ([200, 200], (0.03, 0.3), 1.5, {"method": "vecchia"}, 4, 0.01),
        *(([1000, 1000], (0.002, 0.02), nu, {}, 45, 0.01) for nu in (0.5, 1.5, 2.5)),
        ([1_000_000], (0.0002, 0.002), 1.5, {}, 45, 0.01),
        ([100, 100, 100], (0.02, 0.1), 1.5, {}, 45, 0.01),
    ]
    for shape, bounds, nu, keywords, most_seconds, most_residual in tasks:
        with own_process() as process:
            task = process.submit(run, shape, Ranges(*bounds, options.seed), nu, options.device, keywords)
            method, seconds, memory, reported, measured = task.result()
        print(f"{' × '.join(map(str, shape))}, ν = {nu}: {method}, which reports a residual of {reported:.1e}")
        report("  seconds", seconds, most=most_seconds)
        report("  residual", measured, most=most_residual)
        report("  peak memory, GB", memory, most=4)
