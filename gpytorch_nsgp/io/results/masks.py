"""Where the data have values, so that a map of the sea can leave out the land."""

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree

from ...eigen.grids import as_grid, grid_points, is_grid
from ...kernels.geometry import GEOMETRIES
from .labels import Labels

# A point belongs to the nearest cell within this share of the way to that cell's fourth neighbour. That takes in the
# corners of a square cell, and closes most of the holes among scattered points.
_REACH, _SCATTERED_REACH = 0.75, 1.5


def within_data(model: Labels, points: np.ndarray) -> np.ndarray:
    """Whether each point lies in a cell that has a value at any time, in any realization."""
    if not model.layout.pair:
        raise ValueError("A mask needs two coordinates of a map: leave out --mask.")
    columns, data = [model.names.index(name) for name in model.layout.pair], model.arrays.data
    seen = np.unique(data.x[data.observed_rows].cpu().numpy()[:, columns], axis=0)
    cells, reach = seen, _SCATTERED_REACH
    if not model.layout.is_table and len(model.layout.dims) > 1:
        cells, reach = model.layout.points([model.axes[k] for k in columns]), _REACH
        cells = np.unique(cells[np.isfinite(cells).all(1)], axis=0)
    elif is_grid(places := torch.tensor(seen, device="cpu")):
        cells, reach = grid_points(as_grid(places, places[:, 0])[0]).numpy(), _REACH
    geometry = GEOMETRIES[model.arrays.options.geometry]
    positions, wanted = (
        geometry.positions(torch.tensor(array, device="cpu")).numpy() for array in (cells, points[:, columns])
    )
    tree, has_value = KDTree(positions), pd.MultiIndex.from_arrays(cells.T).isin(pd.MultiIndex.from_arrays(seen.T))
    # Towards a pole the cells are far narrower than high, so neighbours are found in their own coordinates.
    neighbors = KDTree(cells).query(cells, min(5, len(cells)))[1][:, 1:]
    sizes = np.linalg.norm(positions[neighbors] - positions[:, None], axis=2).max(1)
    distances, nearest = tree.query(wanted)
    return has_value[nearest] & (distances <= reach * sizes[nearest])
