"""The supplement's study: a Student-t process in (τ, s₁, s₂), whose interaction and variance grow with τ."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from ..analysis.anisotropy import describe_fields
from ..analysis.baselines import cfve, empirical_fpca, product_fpca
from ..analysis.uncertainty import FieldUncertainty, Interval
from ..api import fit
from ..eigen.eigensurfaces import eigensurfaces
from ..kernels.correlations import PoweredExponential
from ..kernels.nonstationary import NonstationaryKernel
from ..likelihoods.process import StudentTProcess
from ..plotting.canvas import panels
from ..plotting.curves import plot_cfve, plot_interval
from ..results.fitted import FittedGP
from .common import KERNEL_ALONE, draw, save_eigensurfaces, save_figure, save_table, unit_axis, unit_grid

NOISE, DF, SLOPE = 0.1, 6.0, -0.95


class _Anisotropy(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        last_angle = torch.logit((SLOPE * x[..., :1]).acos() / math.pi)
        return nn.functional.pad(last_angle, (5, 0))


class _LogVariance(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x[..., :1]


def run(
    out: Path,
    seed: int = 0,
    side: int = 9,
    realizations: int = 100,
    num_basis: int = 5,
    components: int = 16,
    repeats: int = 1,
) -> None:
    x, gaussian = unit_grid(side, 3), PoweredExponential(2.0)
    kernel = NonstationaryKernel(3, _Anisotropy(), _LogVariance(), gaussian)
    truth = kernel(x).to_dense()
    y, times = draw(truth, NOISE, realizations, seed, StudentTProcess(DF)), unit_axis(101)
    line = nn.functional.pad(times[:, None], (0, 2), value=0.5)
    fits: dict[str, FittedGP] = {}
    rows = []
    for process, k in [("student_t", 0), ("gaussian", 0), *(("student_t", k) for k in range(1, repeats))]:
        values = draw(truth, NOISE, realizations, seed + k, StudentTProcess(DF)) if k else y
        fitted = fit(
            x,
            values,
            correlation=gaussian,
            num_basis=num_basis,
            vary_along=[0],
            mean="zero",
            process=process,
            **KERNEL_ALONE,
        )
        fits.setdefault(process, fitted)
        error = describe_fields(fitted.kernel, line).nonseparability[:, 1, 2] - SLOPE * times
        rmse, df = float(error.square().mean().sqrt()), fitted.df or math.inf
        rows.append(
            {"process": process, "RMSE of rho23": rmse, "df": df, "noise": float(fitted.noise), "seed": seed + k}
        )
    save_table(rows, out / "recovery.csv")

    surfaces = {
        "true": eigensurfaces(kernel, x, components).surfaces,
        "nonstationary": eigensurfaces(fits["student_t"].kernel, x, components).surfaces,
        "Product FPCA": product_fpca(y, components, 4, x).surfaces,
        "empirical": empirical_fpca(y, components).surfaces,
    }
    explained = {name: cfve(surface, truth) for name, surface in surfaces.items()}
    save_table(
        [{"components": j + 1} | {name: float(c[j]) for name, c in explained.items()} for j in range(components)],
        out / "cfve.csv",
    )

    figure, (row,) = panels(1, 2, 5, 4)
    for name, fitted in fits.items():
        rho = FieldUncertainty(fitted).fields(line)["nonseparability"]
        plot_interval(times, Interval(*(array[:, 1, 2] for array in rho)), row[0], name)
    row[0].plot(times, SLOPE * times, "k--", label="true")
    row[0].set(xlabel="τ", ylabel="ρ₂₃")
    row[0].legend(frameon=False)
    plot_cfve(explained, row[1])
    save_figure(figure, out / "curves.png", 110)
    for tau, file in (0.125, "eigensurfaces_early.png"), (0.5, "eigensurfaces_middle.png"), (1.0, "eigensurfaces.png"):
        shown = x[:, 0] == x[(x[:, 0] - tau).abs().argmin(), 0]
        save_eigensurfaces(x[shown, 1:], {name: surface[:, shown] for name, surface in surfaces.items()}, out / file)
