"""The size and power of the two tests, and the coverage of the intervals, over seeded simulations at n = 400."""

import multiprocessing
import warnings

import numpy as np
import torch
from common import parser, report, start
from torch import Tensor

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.studies.common import unit_grid
from gpytorch_nsgp.studies.convergence import TrueAnisotropy, simulate

MODEL = {"correlation": nsgp.Matern(0.5), "vary_variance": False}


class Diagonal(TrueAnisotropy):
    """Study 2's decay parameters without its interaction."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) * x.new_tensor([1, 1, 0])


def replicate(task: tuple[int, str]) -> list[float]:
    seed, device = task
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)  # Such fits count like any other.
    constant = nsgp.ConstantField(3, torch.tensor([1.5, 1.0, -0.5], dtype=torch.float64))
    stationary, diagonal, varying = (
        [t.to(device) for t in simulate(20, seed, field)] for field in (constant, Diagonal(), None)
    )
    p_values = [
        nsgp.stationarity_test(*stationary, correlation=nsgp.Matern(0.5)).p_value,
        nsgp.stationarity_test(*varying, correlation=nsgp.Matern(0.5)).p_value,
        nsgp.interaction_test(*diagonal, **MODEL).p_value,
        nsgp.interaction_test(*varying, **MODEL).p_value,
    ]
    points = unit_grid(30, midpoints=True).to(device)
    truth = nsgp.describe_fields(nsgp.NonstationaryKernel(2, TrueAnisotropy()), points)
    intervals = nsgp.FieldUncertainty(nsgp.fit(*varying, **MODEL)).fields(points)
    inside = {
        name: (
            (intervals[name].lower <= getattr(truth, name)) & (getattr(truth, name) <= intervals[name].upper)
        )
        .double()
        .mean(0)
        for name in ("decay", "nonseparability")
    }
    return [
        *(float(p < 0.05) for p in p_values),
        *inside["decay"].tolist(),
        float(inside["nonseparability"][0, 1]),
    ]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--simulations", type=int, default=200)
    arguments.add_argument("--processes", type=int, default=torch.get_num_threads())
    options, rows = start(arguments), []
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for row in pool.imap(
            replicate, [(options.seed + k, options.device) for k in range(options.simulations)]
        ):
            rows.append(row)
            if len(rows) % 10 == 0:
                print(len(rows), np.mean(rows, 0).round(3), flush=True)
    means = np.mean(rows, 0)
    for k, name in enumerate(["stationarity", "interaction"]):
        report(f"{name} test: rejections under the null", means[2 * k], 0.02, 0.09)
        report(f"{name} test: rejections under Study 2", means[2 * k + 1], least=0.9)
    for name, coverage in zip(["A₁₁", "A₂₂", "ρ₁₂"], means[4:], strict=True):
        report(f"coverage of {name}", coverage, 0.90, 0.98)
