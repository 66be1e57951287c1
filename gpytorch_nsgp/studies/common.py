"""What the studies share."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..eigen.grids import grid_points
from ..likelihoods.process import GaussianProcess
from ..plotting.canvas import panels
from ..plotting.maps import plot_field
from ..support import linalg
from ..support.files import replacing
from ..support.random import seeded, white_noise

# The studies are about the paper's model.
KERNEL_ALONE: dict[str, Any] = {"num_scales": 1, "num_patterns": 0}


def unit_axis(size: int, midpoints: bool = False) -> Tensor:
    steps = torch.arange(size, dtype=torch.float64)
    return (steps + 0.5) / size if midpoints else steps / (size - 1)


def unit_grid(size: int, num_dims: int = 2, midpoints: bool = False) -> Tensor:
    return grid_points([unit_axis(size, midpoints)] * num_dims)


@torch.no_grad()
def draw(covariance: Tensor, noise: float, count: int, seed: int, process: GaussianProcess | None = None) -> Tensor:
    """Realizations of the process, plus Gaussian noise."""
    generator, shape = seeded(seed, covariance.device), (count, len(covariance))
    signal = white_noise(covariance, shape, generator) @ linalg.root(covariance).T
    scale = (process or GaussianProcess()).sample_scale(covariance.new_zeros(1), count, generator)
    return scale * signal + noise**0.5 * white_noise(covariance, shape, generator)


def save_table(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    """Write CSV, and print the same."""
    cells = [list(rows[0]), *([f"{v:.4g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows)]
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(cells)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(*("  ".join(map(str.rjust, row, widths)) for row in cells), "", sep="\n")


def save_figure(figure: Any, path: Path, dpi: int) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=dpi)


def save_eigensurfaces(x: Tensor, surfaces: Mapping[str, Tensor], path: Path, count: int = 4) -> None:
    """A column for each method, with signs matched to the first."""
    figure, axes = panels(count, len(surfaces), 3.2, 2.5)
    reference = next(iter(surfaces.values()))
    for column, (name, surface) in zip(axes.T, surfaces.items(), strict=True):
        for j, ax in enumerate(column):
            plot_field(
                x, surface[j] * (-1 if surface[j] @ reference[j] < 0 else 1), ax, f"{name}, {j + 1}", signed=True
            )
    save_figure(figure, path, 90)
