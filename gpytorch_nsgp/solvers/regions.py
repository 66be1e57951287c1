"""Large data of one realization, of which each rank holds a region."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import planner
from ..data.observations import BY_ROW, Observations
from ..operators import neighbors
from ..support.tensors import thinned

_NUM_WINDOWS = 32
# A margin reaches as far as most points are from their eighth neighbour, among one in 32 of all.
_THINNING, _MARGIN_NEIGHBORS, _MOST_POINTS = 32, 8, 0.9
_TURN = 360.0


class Box(NamedTuple):
    """About a region and its margin, in the coordinates as they were given."""

    low: Tensor
    size: Tensor
    on_sphere: bool

    @classmethod
    def around(cls, coordinates: Tensor, positions: Tensor, on_sphere: bool) -> "Box":
        """``positions`` are the same points in the metric of the neighbours."""
        sparse = thinned(torch.arange(len(positions), device=positions.device), math.ceil(len(positions) / _THINNING))
        some = sparse[: planner.START_POINTS]
        nearest = sparse[neighbors.nearest(positions[some], positions[sparse], 1 + _MARGIN_NEIGHBORS)]
        steps = coordinates[nearest] - coordinates[some, None]
        if on_sphere:
            steps[..., 0] = (steps[..., 0] + _TURN / 2) % _TURN - _TURN / 2
        margin, (low, high) = steps.abs().amax(1).quantile(_MOST_POINTS, 0), coordinates.aminmax(dim=0)
        return cls(low - margin, high - low + 2 * margin, on_sphere)

    def rows_within(self, x: Tensor, theirs: "Box") -> Tensor:
        """Of some points, given the box about them. Most boxes do not meet, and then no point is looked at."""
        columns = range(len(self.low))
        if not all(self._spans(k, theirs.low[k]) or theirs._spans(k, self.low[k]) for k in columns):
            x = x[:0]
        return functools.reduce(torch.logical_and, (self._spans(k, x[:, k]) for k in columns)).nonzero()[:, 0]

    def _spans(self, column: int, values: Tensor) -> Tensor:
        offsets = (values - self.low[column]) % _TURN if self.on_sphere and not column else values - self.low[column]
        return (offsets >= 0) & (offsets <= self.size[column])


def cut(coordinates: Tensor, count: int) -> list[Tensor]:
    """The rows of so many regions of nearly equal size. Each cut is across the widest in standard deviations."""
    spread = thinned(coordinates, planner.SAMPLE_POINTS).std(0).clamp(min=1e-300)

    def halve(rows: Tensor, count: int) -> list[Tensor]:
        if count == 1:
            return [rows]
        widest = int((coordinates[thinned(rows, planner.SAMPLE_POINTS)].std(0) / spread).argmax())
        middle, is_upper = len(rows) * (count // 2) // count, torch.ones_like(rows, dtype=torch.bool)
        lower = np.argpartition(coordinates[:, widest][rows].numpy(force=True), middle)[:middle]
        is_upper[torch.from_numpy(lower).to(rows.device)] = False
        return halve(rows[~is_upper], count // 2) + halve(rows[is_upper], count - count // 2)

    return halve(torch.arange(len(coordinates), device=coordinates.device), count)


def window_rows(positions: Tensor, share: float = 1.0) -> Tensor:
    """Compact parts of large data, or of such a share of them. They show what holds among near neighbours."""
    count = planner.LARGE_POINTS // 4
    cells = neighbors.partition(positions, math.ceil(count / _NUM_WINDOWS))
    numbers = thinned(torch.arange(len(cells), device="cpu"), max(1, int(share * count) // len(cells[0])))
    return torch.cat([cells[number] for number in numbers.tolist()]).sort().values


def joined(parts: Sequence[Observations]) -> Observations:
    """Of one realization."""
    names = [name for name in BY_ROW if getattr(parts[0], name) is not None]
    columns = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    return dataclasses.replace(parts[0].with_values(torch.cat([part.y for part in parts], 1)), **columns)  # type: ignore[arg-type]
