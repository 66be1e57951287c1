"""How the ranks come by their regions: rank 0 deals them out, or each has its own and rank 0 only a sketch."""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..backends import messages, ranks
from ..backends.kept import Kept
from ..data.observations import BY_ROW, Observations, Regions
from ..kernels.layout import MOST_FULL_DIMS
from ..model.admission import check_exact, without_pole_copies
from ..model.model import Model
from ..operators.graph import Sites
from ..solvers.regions import Box, cut, joined, window_rows
from ..support.errors import RankError
from ..support.tensors import resolution, standardized, thinned

_ADDITIVE: dict[str, list[str | None]] = {
    "likelihood": ["gaussian"],
    "process": ["gaussian"],
    "method": ["auto", "vecchia"],
    "transform": [None],
    "mean": ["auto", "constant", "zero", "linear"],
}


def obstacle(data: Observations, choices: dict[str, Any]) -> str | None:
    """What keeps the likelihood from being a sum over regions, of values that stay as they are."""
    found = {f"{name}={choices[name]!r}": choices[name] not in allowed for name, allowed in _ADDITIVE.items()} | {
        "several realizations": data.num_realizations > 1 or data.groups is not None,
        "censored values": data.has_limits,
        f"more than {MOST_FULL_DIMS} coordinates": _num_dims(data, choices) > MOST_FULL_DIMS,
        "a class that cannot be pickled": not messages.can_send(choices),
    }
    return next((name for name, is_met in found.items() if is_met), None)


def _num_dims(data: Observations, choices: dict[str, Any]) -> int:
    return choices["num_dims"] or data.x.shape[1]


def _windows(data: Observations, num_dims: int, total: int) -> Tensor:
    """With about as many points along each direction."""
    coordinates = data.x[:, :num_dims]
    return window_rows(standardized(coordinates) * resolution(coordinates), len(data.x) / total)


def dealt_out(data: Observations, choices: dict[str, Any]) -> Regions | None:
    """By the rank that leads. None unless the data are large, and can be held apart."""
    if ranks.num_led() == 1 or len(data.x) <= planner.LARGE_POINTS or data.variables or obstacle(data, choices):
        return None
    num_dims = _num_dims(data, choices)
    cells = cut(data.x[:, :num_dims], ranks.num_led())
    kept = Kept.dealt([data.take(rows) for rows in cells])
    found = kept.collect(_windows, num_dims, len(data.x))
    windows = torch.cat([rows[own] for rows, own in zip(cells, found, strict=True)])
    if Sites.of(data.x[windows]).has_many_repeats:  # They are better pooled.
        return None
    return Regions(kept, windows, len(data.x), num_dims, choices["geometry"] == "sphere")


class OwnRegion(NamedTuple):
    """Of one of the ranks, which all make these calls.

    Attributes:
        sketch: On rank 0: windows, and then an even sample of all the other points. Elsewhere, this rank's part of it.
        regions: None if the data are so few that the sketch has them all.
        is_sketched: For each row of ``data``.
    """

    data: Observations
    sketch: Observations
    regions: Regions | None
    is_sketched: Tensor

    @classmethod
    def of(cls, data: Observations, choices: dict[str, Any]) -> "OwnRegion":
        num_dims, on_sphere = _num_dims(data, choices), choices["geometry"] == "sphere"
        with ranks.failing_together():
            if cause := obstacle(data, choices):
                raise ValueError(f"by_region cannot take {cause}: leave it out, and give rank 0 all the data.")
        data = _own_part(data, num_dims)
        with ranks.failing_together():
            data = (without_pole_copies(data) if on_sphere else data).without_blank_rows()
            if not choices["nugget"]:
                check_exact(data)
        total, is_sketched = sum(messages.gather(len(data.x))), torch.zeros_like(data.observed[0])
        if total <= 2 * planner.LARGE_POINTS:
            return cls(data, joined(messages.collect([data]) or [data]), None, ~is_sketched)
        is_sketched[windows := _windows(data, num_dims, total)] = True
        others = thinned((~is_sketched).nonzero()[:, 0], math.ceil(planner.LARGE_POINTS * len(data.x) / total))
        ends = torch.cat([data.x.argmin(0), data.x.argmax(0)])  # The fields are to span all the points.
        others = torch.cat([others, ends[~is_sketched[ends]]]).unique()
        is_sketched[others] = True
        own = [data.take(windows), data.take(others)]
        parts = messages.collect(own) or own
        windows = torch.arange(sum(len(part.x) for part in parts[::2]), device=data.x.device)
        regions = Regions(Kept.of_peers(data), windows, total, num_dims, on_sphere)
        return cls(data, joined(parts[::2] + parts[1::2]), regions, is_sketched)

    @torch.no_grad()
    def with_surroundings(self, sketch: Observations, model: Model) -> Observations:
        """What this rank predicts from: the sketch, and all that it lacks of the region and its margin."""
        if self.regions is None:
            return sketch
        x, rest = self.data.x, self.data.take((~self.is_sketched).nonzero()[:, 0])
        box = Box.around(x[:, : self.regions.num_dims], model.positions(x), self.regions.on_sphere)
        margins = messages.exchange(lambda other: rest.take(other.rows_within(rest.x, box)), messages.gather(box))
        return dataclasses.replace(joined([sketch, rest, *margins]), is_region=True)


def _own_part(data: Observations, num_dims: int) -> Observations:
    """Ranks that were all given the same points each take a region of them."""
    layout = {name: getattr(data, name) is not None and getattr(data, name).shape[1:] for name in BY_ROW}
    ranks.require_same(layout | {"mean_covariates": data.encoding and data.encoding.titles})
    some = data.take(thinned(torch.arange(len(data.x), device=data.x.device), planner.START_POINTS))
    are_other = [bool(names) for names in ranks.differences({"x": some.x, "count": len(data.x)})[1:]]
    if all(are_other):
        return data
    if any(are_other):
        raise RankError("Some ranks were given the same points. With by_region, give each its own, or all the same.")
    ranks.require_same({"y": some.y[0]})
    share, rows = ranks.Share.of_this_rank(), data.observed_rows
    cells = None if share.rank else [rows[cell] for cell in cut(data.x[rows, :num_dims], share.size)]
    return data.take(messages.scatter(cells))
