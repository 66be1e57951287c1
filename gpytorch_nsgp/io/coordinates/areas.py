"""Quadrature weights on longitude–latitude grids."""

from collections.abc import Sequence

import numpy as np
import torch

from ...analysis.grids import is_grid
from ...kernels.geometry import GEOMETRIES
from ...support.tensors import distinct_rows
from .axes import Axis
from .layouts import Layout


def area_weights(layout: Layout, axes: Sequence[Axis]) -> np.ndarray:
    """Proportional to each cell's area on a longitude–latitude grid, and equal for any other points."""
    points, kinds = layout.points(axes), [axis.kind for axis in axes]
    if "longitude" not in kinds or "latitude" not in kinds:
        return np.ones(len(points))
    place = points[:, [kinds.index("longitude"), kinds.index("latitude")]]
    (lon, columns), (lat, rows) = (np.unique(values, return_inverse=True) for values in place.T)
    if (
        np.isfinite(place).all()
        and min(len(lon), len(lat)) > 1
        and is_grid(distinct_rows(torch.tensor(place, device="cpu")))
    ):
        bands = np.diff(np.sin(np.deg2rad(_edges(lat).clip(-90, 90))))
        return np.diff(_edges(lon))[columns] * bands[rows]
    variables = [layout.coordinates[axes[kinds.index(kind)].name] for kind in ("longitude", "latitude")]
    directions = [
        k for k, dim in enumerate(layout.dims) if any(dim in v.dims for v in variables) and layout.shape[k] > 1
    ]
    if len(directions) != 2:
        return np.ones(len(points))
    # On a curvilinear grid, the area spanned by one step in each of its two directions.
    positions = GEOMETRIES["sphere"].positions(torch.tensor(place, device="cpu")).numpy().reshape(*layout.shape, 3)
    areas = np.linalg.norm(np.cross(*np.gradient(positions, axis=directions)), axis=-1).ravel()
    return np.nan_to_num(areas, nan=np.nanmedian(areas))


def _edges(centers: np.ndarray) -> np.ndarray:
    middles = (centers[1:] + centers[:-1]) / 2
    return np.concatenate([[2 * centers[0] - middles[0]], middles, [2 * centers[-1] - middles[-1]]])
