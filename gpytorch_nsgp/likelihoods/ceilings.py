"""Expected counts that the far tail of a log-normal rate cannot inflate.

The mean of a log-normal rate grows as exp(v/2) with the variance v of its log. Where that is large, as among mostly
empty sites or in a gap, nearly all of the mean comes from rates far beyond any that were seen, about which the data say
nothing. So the log rate of an observation is lowered until its mean is what it would be under a ceiling.
"""

import math
from collections.abc import Callable

import scipy.optimize
import torch
from torch import Tensor
from torch.special import log_ndtr

from ..operators import neighbors
from ..support.tensors import distinct_rows

_NUM_POINTS, _NEIGHBORS = 2048, 12
_SHORTFALL, _MOST_LIFT = math.log(0.75), 3.0
_HEADROOM = math.log(2)  # A ceiling is at least twice the median, so a rate that the data determine stays as it is.


def lowering(mean: Tensor, variance: Tensor, ceiling: float) -> Tensor:
    """log E[exp min(z, ceiling)] − log E[exp z], for a normal log rate z."""
    room, deviation = (ceiling - mean).clamp(min=_HEADROOM), variance.sqrt()
    return torch.logaddexp(log_ndtr((room - variance) / deviation), room - variance / 2 + log_ndtr(-room / deviation))


def points_among(x: Tensor, positions: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Rows from all over x, and a new point for each: halfway to the middle of two others nearby."""
    places, generator = distinct_rows(x), torch.Generator().manual_seed(0)

    def drawn(count: int, *shape: int) -> Tensor:
        return torch.randint(count, (_NUM_POINTS, *shape), generator=generator, device="cpu").to(x.device)

    rows = (torch.arange(_NUM_POINTS, device=x.device) * len(x) + drawn(len(x))) // _NUM_POINTS
    of_rows, of_places = positions(torch.cat([x[rows], places])).split([len(rows), len(places)])
    around = neighbors.nearest(of_rows, of_places, 1 + _NEIGHBORS)
    return rows, x[rows].lerp(places[around.gather(1, drawn(around.shape[1], 2))].mean(1), 0.5)


def find_ceiling(counts: Tensor, exposure: Tensor, rows: Tensor, mean: Tensor, variance: Tensor) -> float:
    """The log of the highest rate that was seen, moved as far as the predictions would then miss the counts' average.

    They may not exceed it. They may fall short by a quarter, since a chance shortfall must not lift the ceiling far.
    Nor is it ever lifted over twentyfold, since a few places that the new points miss would then decide the average.

    Args:
        mean, variance: Of the log rates that are predicted near these rows.
    """
    low = math.log(counts.sum().clamp(min=0.5) / exposure.sum())
    high = math.log(((counts + 1) / exposure).max())
    log_weights = (exposure[rows] / exposure[rows].sum()).log()

    def excess(ceiling: float) -> float:
        return float((log_weights + mean + variance / 2 + lowering(mean, variance, ceiling)).logsumexp(0)) - low

    at_high = excess(high)
    target = min(0.0, max(at_high, _SHORTFALL))
    if target == at_high:
        return high
    if excess(low) >= target:
        return low
    if not target < excess(high + _MOST_LIFT):
        return high + _MOST_LIFT
    return scipy.optimize.brentq(lambda ceiling: excess(ceiling) - target, low, high + _MOST_LIFT, xtol=1e-9)
