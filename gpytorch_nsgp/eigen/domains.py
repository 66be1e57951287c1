"""The region that some points cover: an even grid over it, and the share of it that each point stands for."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..support.tensors import distinct_rows, equal_rows, thinned
from .grids import grid_points, is_grid

_MOST_DIMS = 3  # Beyond, no grid is fine enough, and the points stand for their region.
_GRID_POINTS = 201, 40**2, 14**3  # by the number of coordinates
_PROBES, _MOST_PROBES = 2**14, 2**21  # that measure the cells of scattered points


def even_points(x: Tensor) -> Tensor:
    """A grid over their region. In several coordinates, a grid with or without a mask stays as it is."""
    sites = distinct_rows(x)
    if x.shape[1] > _MOST_DIMS:
        return thinned(sites, _GRID_POINTS[-1])
    return sites if x.shape[1] > 1 and is_grid(sites) else _lattice(sites, _GRID_POINTS[x.shape[1] - 1])[0]


def cell_sizes(x: Tensor, ends_at_points: bool = True) -> Tensor:
    """The length, area or volume that is nearer to each point than to the others. Equal points share theirs.

    Args:
        ends_at_points: As in the trapezoidal rule. Otherwise a grid's outer cells are as wide as their neighbours.
    """
    first, numbers = equal_rows(x)
    sites = x[first][:, x.amax(0) > x.amin(0)]
    if sites.shape[1] == 1 or (sites.shape[1] and is_grid(sites)):
        sizes = math.prod(_widths(column, ends_at_points) for column in sites.T)
    elif 1 < sites.shape[1] <= _MOST_DIMS:
        probes, size = _lattice(sites, min(max(_PROBES, 16 * len(sites)), _MOST_PROBES))
        extents = sites.amax(0) - sites.amin(0)
        nearest = KDTree((sites / extents).cpu()).query((probes / extents).cpu())[1]
        sizes = size * (x.new_tensor(np.bincount(nearest, minlength=len(sites))) + 0.01)
    else:
        sizes = torch.ones_like(x[first, 0])
    return (sizes / numbers.bincount())[numbers]


def _widths(column: Tensor, ends_at_points: bool) -> Tensor:
    axis, places = column.unique(return_inverse=True)
    steps = axis.diff()
    outer = steps[[0, -1]] * (not ends_at_points)
    return (torch.cat([outer[:1], steps]) + torch.cat([steps, outer[1:]]))[places] / 2


def _lattice(sites: Tensor, count: int) -> tuple[Tensor, float]:
    """About so many over their bounds, less those in holes far wider than the sites' spacing; and a cell's size."""
    (low, high), dims = sites.aminmax(dim=0), sites.shape[1]
    side = round(count ** (1 / dims))
    unit = grid_points([torch.linspace(0, 1, side, dtype=torch.float64, device="cpu")] * dims)
    if dims > 1 and len(sites) > 1:
        tree = KDTree(((sites - low) / (high - low)).nan_to_num(0.0).cpu())
        spacing = np.quantile(tree.query(tree.data, [min(len(sites), 2 * dims + 1)])[0], 0.95)
        unit = unit[torch.from_numpy(tree.query(unit)[0] <= max(spacing, 1 / side))]
    return low.lerp(high, unit.to(sites)), float((high - low).prod()) / side**dims
