"""The size and power of the two tests, and the coverage of the intervals, over seeded simulations at n = 400."""

import multiprocessing

import numpy as np
import torch
from common import ignore_fit_warnings, parser, report, start
from torch import Tensor

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.studies.common import unit_grid
from gpytorch_nsgp.studies.convergence import TrueAnisotropy, simulate

MODEL = {"correlation": nsgp.Matern(0.5), "vary_variance": False}


class Mild(torch.nn.Module):
    """Length scales that change about threefold across the domain, and an optional interaction."""

    def __init__(self, interaction: float) -> None:
        super().__init__()
        self.interaction = interaction

    def forward(self, x: Tensor) -> Tensor:
        s, t = x.unbind(-1)
        return torch.stack(
            [1.5 + 0.5 * torch.sin(4 * s + t), 1 + t * t - s / 2, self.interaction * torch.cos(3 * t - s)], -1
        )


def coverage(field: torch.nn.Module, fitted: nsgp.FittedGP) -> list[float]:
    """The share of the domain where the 95% intervals of A₁₁, A₂₂ and ρ₁₂ hold the truth."""
    points = unit_grid(30, midpoints=True)
    truth = nsgp.describe_fields(nsgp.NonstationaryKernel(2, field), points)
    intervals, shares = nsgp.FieldUncertainty(fitted).fields(points), []
    for name, index in ("decay", (..., 0)), ("decay", (..., 1)), ("nonseparability", (..., 0, 1)):
        _, _, lower, upper = (part[index].cpu() for part in intervals[name])
        value = getattr(truth, name)[index]
        shares.append(float(((lower <= value) & (value <= upper)).double().mean()))
    return shares


def replicate(task: tuple[int, str, bool]) -> list[float]:
    seed, device, fit_study_2 = task
    torch.set_num_threads(1)
    ignore_fit_warnings()
    constant = nsgp.ConstantField(3, torch.tensor([1.5, 1.0, -0.5], dtype=torch.float64))
    stationary, diagonal, mild, study_2 = (
        [tensor.to(device) for tensor in simulate(20, seed, field)] for field in (constant, Mild(0.0), Mild(0.8), None)
    )
    fitted = nsgp.fit(*study_2, **MODEL) if fit_study_2 else None
    tests = [
        nsgp.stationarity_test(*stationary, correlation=nsgp.Matern(0.5)),
        nsgp.stationarity_test(*study_2, correlation=nsgp.Matern(0.5)),
        nsgp.interaction_test(*diagonal, num_basis=6, **MODEL),
        nsgp.interaction_test(*study_2, num_basis=9, start=fitted, **MODEL) if fitted else None,
    ]
    return [
        *(np.nan if test is None else float(test.p_value < 0.05) for test in tests),
        *coverage(Mild(0.8), nsgp.fit(*mild, num_basis=6, **MODEL)),
        *(coverage(TrueAnisotropy(), fitted) if fitted else [np.nan] * 3),
    ]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--simulations", type=int, default=200)
    arguments.add_argument("--study-2-fits", type=int, default=200, help="how many have these, the slowest part")
    arguments.add_argument("--processes", type=int, default=torch.get_num_threads())
    options, rows = start(arguments), []
    tasks = [(options.seed + k, options.device, k < options.study_2_fits) for k in range(options.simulations)]
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for row in pool.imap(replicate, tasks):
            rows.append(row)
            if len(rows) % 10 == 0:
                print(len(rows), np.nanmean(rows, 0).round(3), flush=True)
    means = iter(np.nanmean(rows, 0))
    for name in "stationarity", "interaction":
        report(f"{name} test: rejections under the null", next(means), 0.02, 0.09)
        report(f"{name} test: rejections under Study 2", next(means), least=0.9)
    for fields in "mild fields", "Study 2":
        for name in "A₁₁", "A₂₂", "ρ₁₂":
            report(f"{fields}: coverage of {name}", next(means), 0.90, 0.98)
