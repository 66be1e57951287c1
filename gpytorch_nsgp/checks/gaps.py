"""How the model predicts across gaps as wide as those that the data have themselves."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..likelihoods.process import StudentTProcess
from ..model.model import Model
from ..operators import neighbors
from ..operators.blocks import inverse_factor_rows
from ..solvers.vecchia import VecchiaSolver
from ..support.tensors import renumbered, standardized, thinned
from .diagnostics import Statistic

_NUM_TARGETS, _NUM_REGIONS = 256, 16
_MOST_POINTS, _THINNING = 16_384, 8
_NEIGHBORS = 64  # of a target, shared among the points at every thinning
_WIDEST_SHARE = 0.25  # of the hull, whose distances from the data the gaps take
_LEAST_POINTS = 64


@torch.no_grad()
def gap_scores(data: Observations, model: Model, ep_sites: Any = None) -> dict[str, Any]:
    """The regions' entries of :class:`Diagnostics`. Each of some values is predicted without a disc about it."""
    panel = data.largest_panel
    if len(panel.rows) < _LEAST_POINTS:
        return {}
    generator = torch.Generator().manual_seed(0)
    chosen = thinned(torch.arange(len(panel.rows), device=data.x.device), planner.LARGE_POINTS)
    chosen = chosen[torch.randperm(len(chosen), generator=generator, device="cpu")[:_MOST_POINTS].to(chosen.device)]
    sample, values = data.take(panel.rows[chosen]), panel.values[:, chosen]
    kernel = model.covar_module
    inside = _points_in_hull(sample.x, kernel.geometry == "sphere", generator)
    positions, inside = kernel.positions(torch.cat([sample.x, inside])).split([len(sample.x), len(inside)])
    used, blocks = renumbered(_blocks_across_gaps(positions, _gap_radii(positions, inside)), len(positions))
    features, covariance, noise, mean, _ = model.prior_of(sample.take(used))
    u = inverse_factor_rows(blocks, covariance, features, noise, are_few=True)
    innovations, is_known = (u * (values[:, used] - mean)[:, blocks]).sum(2), blocks[:, :-1] >= 0
    squares = innovations.square() / _variance_factors(sample, values, model)
    if ep_sites is not None:
        ends = blocks[:, -1]
        observed, variance = ep_sites.observed.take(panel.rows[chosen][used[ends]]), u[:, -1] ** -2
        center, variance = (
            (values[:, used[ends]] - innovations / u[:, -1])[0],
            (variance - noise[ends]).maximum(1e-12 * variance),
        )
        center = center + model.surface_at(observed.points)[0]
        law = ep_sites.family.law(center, variance, model.prior_at(observed.x, center).noise, observed)
        squares = law.normal_errors(observed.y).square()
    # What anyone would try in a gap: the average of the values around it, or of all if there are none.
    around = values[:, used][:, blocks[:, :-1]].where(is_known, math.nan).nanmean(2)
    plain = (values[:, used[blocks[:, -1]]] - around.where(is_known.any(1), values.mean(1, keepdim=True))).square()
    targets = positions[used[blocks[:, -1]]]
    regions = neighbors.partition(targets, math.ceil(len(targets) / _NUM_REGIONS))

    def average(scores: Tensor) -> Statistic:  # Errors nearby are alike, so its error comes from the regions.
        means = torch.stack([scores[:, region].mean() for region in regions])
        return Statistic(float(means.mean()), float(means.std()) / math.sqrt(len(means)))

    excess = ((innovations / u[:, -1]).square() - plain) / plain.mean().clamp(min=1e-300)
    return {
        "region_coverage": average((squares < 1.96**2).to(squares)),
        "region_squares": average(squares),
        "region_excess": average(excess) if ep_sites is None else None,  # EP sites have no average.
    }


def _points_in_hull(x: Tensor, on_sphere: bool, generator: torch.Generator) -> Tensor:
    """Each lies between two of some evenly spread points. On the sphere, it takes the shorter way in longitude."""
    size = 2, math.ceil(min(_NUM_TARGETS, len(x)) / _WIDEST_SHARE)
    spread = neighbors.spread_points(standardized(x), _NUM_TARGETS)
    starts, ends = x[spread[torch.randint(len(spread), size, generator=generator, device="cpu").to(x.device)]]
    if on_sphere:
        ends[:, 0] = starts[:, 0] + (ends[:, 0] - starts[:, 0] + 180) % 360 - 180
    return starts.lerp(ends, torch.rand(size[1], 1, generator=generator, dtype=x.dtype, device="cpu").to(x))


def _gap_radii(positions: Tensor, inside: Tensor) -> Tensor:
    """How far from the data the emptiest parts of their hull are."""
    distances = (inside - positions[neighbors.nearest(inside, positions, 1)[:, 0]]).norm(dim=1)
    return distances.topk(round(_WIDEST_SHARE * len(inside))).values


def _blocks_across_gaps(positions: Tensor, radii: Tensor) -> Tensor:
    """For the first points, which are in random order, the nearest beyond their gaps. Sparser ones surround a gap."""
    count = len(radii)
    distances = torch.cdist(positions[:count], positions, compute_mode="donot_use_mm_for_euclid_dist")
    distances[distances <= radii[:, None]] = math.inf
    sizes = [len(positions)]
    while sizes[-1] >= _THINNING * _NEIGHBORS // 2:
        sizes.append(sizes[-1] // _THINNING)
    columns = [torch.arange(count, device=positions.device)[:, None]]
    for size in sizes:
        found, nearest = distances[:, :size].topk(min(size, _NEIGHBORS // len(sizes)), largest=False)
        distances.scatter_(1, nearest, math.inf)
        columns.insert(0, nearest.where(found.isfinite(), -1))
    return torch.cat(columns, 1).int()


def _variance_factors(sample: Observations, values: Tensor, model: Model) -> Tensor | float:
    """Of each realization, under a Student-t process."""
    if not isinstance(model.process, StudentTProcess):
        return 1.0
    rows = thinned(torch.arange(len(sample.x), device=values.device), 4 * _NUM_TARGETS)
    few = sample.take(rows)
    solver = VecchiaSolver(Observations(few.x, values[:, rows]), model.covar_module, _NEIGHBORS // 2)
    return model.process.variance_factor(*solver.terms(model.prior_of(few))[1:])[:, None]
