"""Study 2: how the estimate of a quickly varying anisotropy matrix improves with the number of points."""

import math
import statistics
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..analysis.anisotropy import describe_fields
from ..analysis.baselines import cfve
from ..analysis.nelson_aalen import expected_nelson_aalen
from ..api import refit
from ..eigen.eigensurfaces import eigensurfaces
from ..kernels.correlations import Matern
from ..kernels.nonstationary import NonstationaryKernel
from ..plotting.canvas import panels
from ..plotting.curves import plot_cfve, plot_nelson_aalen
from ..plotting.maps import plot_field
from ..support.errors import ConvergenceWarning
from .common import KERNEL_ALONE, draw, save_eigensurfaces, save_figure, save_table, unit_axis, unit_grid

NOISE = 0.01
QUANTITIES = ("log A11", "log A22", "rho12")
MODELS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "6 × 6, unpenalised": {"num_basis": 6, "smoothing": 0.0, "max_evaluations": 400},
}


class TrueAnisotropy(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        s, t = x.unbind(-1)
        angle = torch.tanh((s**2 + t**2) / 2).acos()
        log_decay = [6 * torch.cos(10 * s - 5 * t), torch.sin(6 * s**3) + torch.cos(6 * t**4)]
        return torch.stack([log_decay[0] / 2, log_decay[1] / 2, torch.logit(angle / math.pi)], -1)


def true_kernel(anisotropy: nn.Module | None = None) -> NonstationaryKernel:
    return NonstationaryKernel(2, anisotropy or TrueAnisotropy(), correlation=Matern(0.5))


def simulate(side: int, seed: int, anisotropy: nn.Module | None = None) -> tuple[Tensor, Tensor]:
    """Ten realizations on a grid of ``side × side`` points."""
    x = unit_grid(side)
    return x, draw(true_kernel(anisotropy)(x).to_dense(), NOISE, 10, seed)


def _quantities(kernel: NonstationaryKernel, x: Tensor) -> Tensor:
    fields = describe_fields(kernel, x)
    return torch.stack([*fields.decay.log().T, fields.nonseparability[:, 0, 1]]).cpu()


def integrated_squared_errors(kernel: NonstationaryKernel) -> list[float]:
    x = unit_grid(100, midpoints=True)
    return (_quantities(kernel, x) - _quantities(true_kernel(), x)).square().mean(1).tolist()


def run(
    out: Path,
    seed: int = 0,
    sides: tuple[int, ...] = (10, 15, 20, 30),
    repeats: int = 5,
    models: tuple[str, ...] = tuple(MODELS),
) -> None:
    rows, shown = [], {"true": true_kernel()}
    for name in models:
        for side in sides:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # The table counts these.
                fits = [
                    refit(
                        *simulate(side, seed + k),
                        correlation=Matern(0.5),
                        vary_variance=False,
                        **KERNEL_ALONE,
                        **MODELS[name],
                    )
                    for k in range(repeats)
                ]
            errors = zip(*(integrated_squared_errors(fit.kernel) for fit in fits), strict=True)
            rows.append(
                {"model": name, "n": side**2}
                | {f"ISE {quantity}": statistics.median(e) for quantity, e in zip(QUANTITIES, errors, strict=True)}
                | {
                    "seconds": statistics.median(fit.state.seconds for fit in fits),
                    "converged": sum(fit.converged for fit in fits),
                }
            )
            if name == models[0]:
                shown[f"n = {side**2}"] = fits[0].kernel
    save_table(rows, out / "ise.csv")

    x = unit_grid(30)
    figure, axes = panels(3, len(shown), 3.2, 2.5)
    for column, (name, kernel) in zip(axes.T, shown.items(), strict=True):
        for ax, quantity, values, reach in zip(column, QUANTITIES, _quantities(kernel, x), (7, 2.5, 1), strict=True):
            plot_field(x, values, ax, f"{quantity}, {name}", signed=True, vmin=-reach, vmax=reach)
    save_figure(figure, out / "fields.png", 90)

    surfaces = {name: eigensurfaces(kernel, x, 16).surfaces for name, kernel in shown.items()}
    levels, truth = torch.linspace(-3, 1.5, 28, dtype=torch.float64), true_kernel()(x).to_dense()
    figure, (row,) = panels(1, 2, 5, 4)
    plot_nelson_aalen(
        levels, None, {name: expected_nelson_aalen(k, [unit_axis(30)] * 2, levels) for name, k in shown.items()}, row[0]
    )
    plot_cfve({name: cfve(surface, truth) for name, surface in surfaces.items()}, row[1])
    save_figure(figure, out / "curves.png", 110)
    save_eigensurfaces(x, surfaces, out / "eigensurfaces.png")
