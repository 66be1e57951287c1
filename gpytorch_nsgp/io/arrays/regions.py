"""Labelled data of which each rank reads only its region."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...backends import messages, ranks
from ..conventions import INDEX
from ..coordinates.axes import Axis
from .preparation import Labelling
from .samples import select_variable

_LONGITUDES = np.linspace(0, 1, 1001)  # the quantiles that stand for a rank's


def own_box(data: Any, value: str | None) -> Any:
    """Of a grid that all ranks have opened, still unread. A table, or a grid of this rank's own, stays as it is."""
    with ranks.failing_together():
        probe = None if isinstance(data, pd.DataFrame) else _probe(data)
    first, *others = messages.gather(probe)
    if first is None or not all(other and other[0] == first[0] and other[1].equals(first[1]) for other in others):
        return data
    sizes = (select_variable(data, value) if isinstance(data, xr.Dataset) else data).sizes
    box, (rank, count) = {dim: range(size) for dim, size in sizes.items()}, ranks.Share.of_this_rank()
    while count > 1:
        longest, half = max(box, key=lambda dim: len(box[dim])), count // 2
        run, middle = box[longest], len(box[longest]) * half // count
        box[longest], rank, count = (
            (run[:middle], rank, half) if rank < half else (run[middle:], rank - half, count - half)
        )
    indices = {dim: (dim, np.arange(size), INDEX) for dim, size in sizes.items() if dim not in data.coords}
    return data.assign_coords(indices).isel({dim: slice(run.start, run.stop) for dim, run in box.items()})


def _probe(grid: Any) -> tuple[dict[Any, int], Any]:
    """Its sizes, and all its variables at the ends and the middle of each dimension."""
    places = {dim: sorted({0, size // 2, size - 1}) for dim, size in grid.sizes.items() if size}
    return dict(grid.sizes), grid.isel(places).compute()


def with_common_axes(labelling: Labelling) -> Labelling:
    """Longitudes become one unbroken range over all the regions."""
    sample, axes = labelling.sample, [*labelling.sample.axes]
    ranks.require_same({"the coordinates": [dataclasses.replace(axis, west=None) for axis in axes]})
    for k in (k for k, axis in enumerate(sample.axes) if axis.kind == "longitude"):
        own = np.quantile(np.unique(sample.x[:, k]), _LONGITUDES, method="nearest")
        found = np.concatenate(messages.gather(own))
        common = Axis.of(axes[k].name, found % 360 if np.ptp(found) > 360 else found, {"units": "degrees_east"})
        axes[k], sample.x[:, k] = dataclasses.replace(axes[k], west=common.west), common.encode(sample.x[:, k])
    return labelling._replace(sample=sample._replace(axes=axes))
