"""Study 1: a nonseparable covariance made of Chebyshev polynomials of s₁ + s₂."""

from pathlib import Path

import torch
from torch import Tensor

from ..analysis.baselines import cfve, marginal_fpca, product_fpca, separable_covariance
from ..analysis.nelson_aalen import expected_nelson_aalen
from ..api import fit
from ..eigen.eigensurfaces import eigensurfaces
from ..kernels.correlations import Matern, SquaredExponential
from ..plotting.canvas import panels
from ..plotting.curves import plot_cfve, plot_nelson_aalen
from .common import KERNEL_ALONE, draw, save_eigensurfaces, save_figure, save_table, unit_axis, unit_grid

NOISE = 0.01
CORRELATIONS = {
    "exponential": Matern(0.5),
    "Matérn 3/2": Matern(1.5),
    "Matérn 5/2": Matern(2.5),
    "Gaussian": SquaredExponential(),
}


def true_covariance(x: Tensor) -> Tensor:
    """Σⱼ 10 j^(−3/2) Tⱼ(s₁ + s₂) Tⱼ(s₁′ + s₂′) for j from 1 to 20, with each s in [−½, ½]."""
    j = torch.arange(1, 21).to(x)
    polynomials = torch.cos(j * x.sum(1, keepdim=True).clamp(-1, 1).acos())
    return polynomials * 10 * j**-1.5 @ polynomials.T


def run(
    out: Path,
    seed: int = 0,
    side: int = 20,
    realizations: int = 100,
    num_basis: int = 5,
    components: int = 10,
    correlations: tuple[str, ...] = tuple(CORRELATIONS),
) -> None:
    x, axes = unit_grid(side) - 0.5, [unit_axis(side) - 0.5] * 2
    truth = true_covariance(x)
    y = draw(truth, NOISE, realizations, seed)
    grids = y.view(-1, side, side)
    fits = {
        name: fit(x, y, correlation=CORRELATIONS[name], num_basis=num_basis, mean="zero", **KERNEL_ALONE)
        for name in dict.fromkeys(["Matérn 3/2", *correlations])
    }

    surfaces = {
        "true": torch.linalg.eigh(truth).eigenvectors.flip(1)[:, :components].T * side,
        "Matérn 3/2": eigensurfaces(fits["Matérn 3/2"].kernel, x, components).surfaces,
        "Product FPCA": product_fpca(grids, components, 6).surfaces,
        "Marginal FPCA": marginal_fpca(grids, components, 6).surfaces,
    }
    explained = {name: cfve(surface, truth) for name, surface in surfaces.items()}
    save_table(
        [{"components": j + 1} | {name: float(c[j]) for name, c in explained.items()} for j in range(components)],
        out / "cfve.csv",
    )

    levels = truth.diagonal().mean().sqrt() * torch.linspace(-2.5, 1.5, 33, dtype=torch.float64)
    curves = {
        "true": expected_nelson_aalen(truth, axes, levels, noise=NOISE),
        "separable": expected_nelson_aalen(separable_covariance(grids), axes, levels),
    }
    curves |= {name: expected_nelson_aalen(fit.kernel, axes, levels, noise=fit.noise) for name, fit in fits.items()}
    distances = {name: float((curve - curves["true"]).square().mean().sqrt()) for name, curve in curves.items()}
    save_table(
        [{"model": name, "RMS distance from the true curve": d} for name, d in distances.items() if name != "true"],
        out / "nelson_aalen.csv",
    )

    figure, (row,) = panels(1, 2, 5, 4)
    plot_nelson_aalen(levels, None, curves, row[0])
    plot_cfve(explained, row[1])
    save_figure(figure, out / "curves.png", 110)
    save_eigensurfaces(x, surfaces, out / "eigensurfaces.png")
