"""Faults of the values themselves that would spoil a Gaussian fit: gross errors, and a heap at one end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.observations import Observations
from ..operators import neighbors
from ..solvers.leave_one_out import HeldOut
from ..support.tensors import medians, thinned

_ROBUST = 1.48  # a normal's standard deviation, over its median absolute value
# In robust standard deviations of those near it, an outlier's error and its value are both odd, and one is wild. Its
# neighbours get large errors too, but their values are like the others.
_ODD, _WILD = 4.0, 7.0
_AROUND, _BESIDE = 30, 10  # neighbours, for each of those
_MOST_SUSPECTS, _MOST_NAMED = 5000, 10
_MOST_VALUES = 1_000_000


class Outliers(NamedTuple):
    total: int
    share: float  # of the squared errors of all values
    cells: list[list[int]]  # the wildest, each as its row of y and its column
    places: Sequence[str] = ()  # of those, with their values

    def named(self, data: Observations, name_of: Callable[[Tensor, float], str]) -> "Outliers":
        """``name_of`` tells, from a point and its value, where the user finds it in the data as they were given."""
        found = [(data.x[row], float(data.y[member, row])) for member, row in self.cells]
        return self._replace(places=[f"{name_of(point, value)} ({value:g})" for point, value in found])


class Heap(NamedTuple):
    """Of the values that equal the smallest or the largest."""

    is_below: bool
    value: float
    share: float
    excess: float  # over the most frequent of the next few values
    size: int


@torch.no_grad()
def find_outliers(data: Observations, held_out: list[HeldOut], positions: Tensor) -> Outliers:
    """From the errors of a stationary model. Fields would take an outlier for a rough place."""
    squares, cells = [], []
    for panel, errors, _ in held_out:
        sizes, overall = errors.abs(), _ROBUST * thinned(errors.flatten(), _MOST_VALUES).abs().median()
        largest, places = sizes.flatten().topk(min(sizes.numel(), _MOST_SUSPECTS))
        odd = places[largest > _ODD * overall]
        members, suspects = odd // sizes.shape[1], odd % sizes.shape[1]
        if len(suspects) and len(panel.rows) > _AROUND:
            around = neighbors.nearest(positions[panel.rows[suspects]], positions[panel.rows], _AROUND + 1)
            beside = panel.values[members[:, None], around[:, : _BESIDE + 1]]
            center = medians(beside, 1)
            spread = _ROBUST * medians((beside - center[:, None]).abs(), 1)
            usual = _ROBUST * medians(sizes[members[:, None], around], 1)
            by_error = sizes[members, suspects] / usual.clamp(min=overall)
            by_value = (panel.values[members, suspects] - center).abs() / spread
            # Among equal values, such as zeros, any other is infinitely far.
            is_wild = (by_error.minimum(by_value) > _ODD) & (by_error.maximum(by_value.nan_to_num(0.0, 0.0)) > _WILD)
            rows = panel.members[members] * (data.groups is None)
            squares.append(sizes[members, suspects][is_wild].square())
            cells.append(torch.stack([rows, panel.rows[suspects]], 1)[is_wild])
    if not squares:
        return Outliers(0, 0.0, [])
    found, total = torch.cat(squares), sum(float(panel.errors.square().sum()) for panel in held_out)
    wildest = torch.cat(cells)[found.argsort(descending=True)[:_MOST_NAMED]]
    return Outliers(len(found), float(found.sum()) / total, wildest.tolist())


def find_heap(data: Observations) -> Heap | None:
    """The larger of the two. Rounded values and counts have ties everywhere, so it is measured by those beside it."""
    values, counts = thinned(data.y[data.observed], _MOST_VALUES).unique(return_counts=True)
    if len(values) < 3:
        return None

    def heap(is_below: bool, value: Tensor, counts: Tensor) -> Heap:
        share = float(counts[0] / counts.sum())
        return Heap(is_below, float(value), share, float(counts[0] / counts[1:4].max()), round(share * data.num_values))

    return max(heap(True, values[0], counts), heap(False, values[-1], counts.flip(0)), key=lambda found: found.excess)
