"""Quadrature weights for labelled points."""

from collections.abc import Sequence

import numpy as np
import torch

from ...eigen.domains import cell_sizes
from ...eigen.grids import is_grid
from ...kernels.geometry import GEOMETRIES
from ...support.tensors import distinct_rows, equal_rows
from .axes import Axis
from .layouts import Layout


def area_weights(layout: Layout, axes: Sequence[Axis], observed: np.ndarray) -> np.ndarray:
    """In proportion to the length, area or volume that each of the ``observed`` points stands for."""
    points, kinds = torch.tensor(layout.points(axes)[observed], device="cpu"), [axis.kind for axis in axes]
    is_geographic = "longitude" in kinds and "latitude" in kinds
    if is_geographic and (areas := _areas_on_grid(layout, axes)) is not None:
        numbers = equal_rows(points)[1]
        return areas[observed] / numbers.bincount()[numbers].numpy()
    sizes = cell_sizes(points, ends_at_points=False)
    return (sizes * points[:, kinds.index("latitude")].deg2rad().cos().clamp(min=0) if is_geographic else sizes).numpy()


def _areas_on_grid(layout: Layout, axes: Sequence[Axis]) -> np.ndarray | None:
    """Of the cells of a longitude–latitude grid, if it is one."""
    points, kinds = layout.points(axes), [axis.kind for axis in axes]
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
        return None
    # On a curvilinear grid, the area spanned by one step in each of its two directions.
    positions = GEOMETRIES["sphere"].positions(torch.tensor(place, device="cpu")).numpy().reshape(*layout.shape, 3)
    areas = np.linalg.norm(np.cross(*np.gradient(positions, axis=directions)), axis=-1).ravel()
    return np.nan_to_num(areas, nan=np.nanmedian(areas))


def _edges(centers: np.ndarray) -> np.ndarray:
    middles = (centers[1:] + centers[:-1]) / 2
    return np.concatenate([[2 * centers[0] - middles[0]], middles, [2 * centers[-1] - middles[-1]]])
