"""Nelson–Aalen curves: the cumulative rate at which components are born as a rising level floods a field.

A component is born at a cell that lies strictly below all cells sharing an edge with it. A cell is
at risk at level v while it is at or above v and those neighbours are above v.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..eigen.grids import as_axes, grid_points
from ..kernels.members import KernelMember
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_float64, as_kernel_inputs
from ..support.tensors import all_finite, running_sum

_SPAN, _STEP = (
    5.5,
    0.25,
)  # The hazard is integrated from this far below the mean, in these steps, in standard deviations.


def _stencils(present: Tensor, cyclic: Sequence[int]) -> Tensor:
    """For each present cell: its flat index, then those of its neighbours, or −1 where there is none."""
    if not all(isinstance(d, int) and -present.ndim <= d < present.ndim for d in cyclic):
        raise ValueError(f"cyclic={cyclic!r} must list directions of the grid, from 0 to {present.ndim - 1}.")
    indices = torch.arange(present.numel(), device=present.device).view(present.shape).where(present, -1)
    columns = [indices]
    for direction, size in enumerate(present.shape):
        for shift, edge in (1, 0), (-1, -1):
            columns.append(indices.roll(shift, direction))
            if size < 3 or direction not in [d % present.ndim for d in cyclic]:
                columns[-1].select(direction, edge).fill_(-1)
    return torch.stack(columns, -1)[present]


def _as_levels(levels: ArrayLike, device: torch.device) -> Tensor:
    levels = as_float64(levels, "levels", device)
    if levels.isnan().any() or not levels.numel():
        raise ValueError("levels is empty or contains NaN.")
    return levels


def nelson_aalen(field: ArrayLike, levels: ArrayLike, cyclic: Sequence[int] = ()) -> Tensor:
    """The estimate Σ births/at risk up to each level, for one observed field.

    Args:
        field: An array shaped like the grid. NaN or masked cells are absent, like those beyond an edge.
        cyclic: The directions that wrap around.

    Births at one level share one risk set. Two neighbours that tie are not below each other, so a flat
    minimum is no birth.
    """
    values = as_float64(field, "field")
    if values.ndim == 0 or values.isnan().all() or values.isinf().any():
        raise ValueError("field must be an array shaped like the grid, with some finite values and no infinite ones.")
    stencils = _stencils(~values.isnan(), cyclic)
    local = values.flatten()[stencils].where(stencils >= 0, torch.inf)
    born = local[:, 0] < local[:, 1:].amin(1)
    events, births = local[born, 0].unique(return_counts=True)
    at_risk = births + len(local) - torch.searchsorted(local.amin(1).sort().values, events, right=True)
    curve = torch.cat([values.new_zeros(1), running_sum(births.double() / at_risk)])
    return curve[torch.searchsorted(events, _as_levels(levels, values.device), right=True)]


@torch.no_grad()
def expected_nelson_aalen(
    kernel: Kernel | ArrayLike,
    axes: Sequence[ArrayLike],
    levels: ArrayLike,
    *,
    noise: Tensor | float = 0.0,
    mask: ArrayLike = None,
    cyclic: Sequence[int] = (),
    num_points: int = 2**16,
    seed: int = 0,
) -> Tensor:
    """The curve of a centred Gaussian process, with s the cells and (s) their neighbours:

        H(v) = ∫ᵛ Σ_s P(x_(s) > u | x_s = u) f_s(u) / Σ_s P(x_s > u, x_(s) > u) du.

    Observed curves level off once no cell is at risk, so compare them at central levels.

    Args:
        kernel: Any GPyTorch kernel, or the covariance matrix of the flattened grid.
        axes: One coordinate vector for each direction.
        noise: A noise variance to add.
        mask: True where a cell is absent, shaped like the grid.
        cyclic: The directions that wrap around.
        num_points: Quasi-random points for the orthant probabilities, shared among the cells.
    """
    check_count(num_points, "num_points")
    shape = tuple(len(axis) for axis in as_axes(axes))
    present = torch.ones(shape, dtype=torch.bool) if mask is None else as_float64(mask, "mask").cpu() == 0
    if present.shape != shape or not present.any():
        raise ValueError(f"mask must have the grid's shape {shape}, and leave some cell present.")
    covariances, real = _local_covariances(kernel, axes, _stencils(present, cyclic))
    variances = covariances.diagonal(dim1=1, dim2=2) + noise
    if not all_finite(covariances) or (variances[real] <= 0).any():
        raise ValueError("The covariance must be finite with positive variances: mask the cells where it is not.")
    covariances.diagonal(dim1=1, dim2=2).copy_((variances * (1 + 1e-10)).where(real, 1.0))
    factors, failed = torch.linalg.cholesky_ex(covariances)
    if failed.any():
        raise ValueError("The covariance is not positive semi-definite: check it, or add noise.")

    # Nodes are spaced for the typical cell near zero, and for the most variable one far below it.
    typical, largest = float(factors[:, 0, 0].median()), float(factors[:, 0, 0].max())
    levels = _as_levels(levels, factors.device)
    if levels.max() > 8 * largest:
        raise ValueError(
            f"levels reaches {levels.max():.3g}, where no cell is at risk: "
            f"the largest standard deviation is {largest:.3g}."
        )
    stretch = 3 * typical
    low, high = (math.asinh(u / stretch) for u in (-_SPAN * largest, max(float(levels.max()), 0.0)))
    nodes = stretch * np.sinh(np.linspace(low, high, math.ceil(3 * (high - low) / _STEP) + 1))
    uniforms = _quasi_random(len(factors), factors.shape[1], num_points, seed).to(factors)
    hazards = [_hazard(factors, real, float(level), uniforms) for level in nodes]
    curve = CubicSpline(nodes, hazards).antiderivative()(levels.cpu().numpy().clip(min=nodes[0]))
    return levels.new_tensor(curve).clamp(min=0)


def _local_covariances(
    kernel: Kernel | ArrayLike, axes: Sequence[ArrayLike], stencils: Tensor
) -> tuple[Tensor, Tensor]:
    """The covariance of each stencil, with zeros for absent neighbours, and which entries are real."""
    points, indices = grid_points(axes), stencils.where(stencils >= 0, stencils[:, :1])
    if isinstance(kernel, Kernel):
        points = as_kernel_inputs(kernel, points)
        covariance, points = KernelMember(kernel).block_covariance(
            points if kernel.active_dims is None else points[:, kernel.active_dims]
        )
        matrices = torch.cat(
            [covariance.function(points[chunk], *covariance.parameters) for chunk in indices.split(16_384)]
        )
    else:
        matrix = as_float64(kernel, "kernel")
        if matrix.shape != (len(points), len(points)):
            raise ValueError(
                f"The covariance matrix has shape {tuple(matrix.shape)}, but the grid has {len(points)} cells."
            )
        matrices = matrix[indices[:, :, None], indices[:, None]]
    real = (stencils >= 0).to(matrices.device)
    return matrices.double().where(real[:, :, None] & real[:, None], 0.0), real


def _quasi_random(num_cells: int, size: int, num_points: int, seed: int) -> Tensor:
    """``size × cells × points``. Each cell has its own run of a Sobol sequence, so that their errors cancel."""
    per_cell = 2 ** max(1, math.ceil(math.log2(num_points / num_cells)))
    points = scipy.stats.qmc.Sobol(size, rng=seed).random_base2(math.ceil(math.log2(per_cell * num_cells)))
    return torch.from_numpy(points[: per_cell * num_cells]).T.reshape(size, num_cells, per_cell)


def _hazard(factors: Tensor, real: Tensor, level: float, uniforms: Tensor) -> float:
    """The integrand at one level, by Genz's separation of variables: each is drawn above its own bound."""
    scale = factors[:, 0, :1]
    bound = level / scale
    above = torch.special.erfc(bound / math.sqrt(2)) / 2
    density = torch.exp(-(bound**2) / 2) / (math.sqrt(2 * math.pi) * scale)
    # The first of the two rows holds the centre at the level, the second above it.
    weights = torch.stack([density, above]).expand(-1, -1, uniforms.shape[2])
    draws = [torch.stack([bound.expand_as(uniforms[0]), _draw_above(above, uniforms[0])])]
    for i in range(1, factors.shape[1]):
        bound = (level - sum(factors[:, i, k, None] * draw for k, draw in enumerate(draws))) / factors[:, i, i, None]
        above = (torch.special.erfc(bound / math.sqrt(2)) / 2).where(real[:, i, None], 1.0)
        weights = weights * above
        if i + 1 < factors.shape[1]:
            draws.append(_draw_above(above, uniforms[i]))
    return float(weights[0].sum() / weights[1].sum())


def _draw_above(tail: Tensor, uniform: Tensor) -> Tensor:
    return -torch.special.ndtri((tail * uniform).clamp(1e-300, 1 - 1e-16))
