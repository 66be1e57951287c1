"""A fitted model beside its stationary baselines, on data that none of them has seen."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..api import refit
from ..estimation.diagnostics import Statistic
from ..inference.observations import Observations, Points
from ..operators.neighbors import partition
from ..results.fitted import FittedGP
from ..support.tensors import standardized
from .scores import Scores, gaps_in, held_realizations, losses, mean_scores, part_of, predict_part, spatial_folds

BASELINES = "stationary, diagonal", "stationary"
_NUM_REGIONS = 24  # Errors nearby are alike, so standard errors come from the spread between regions.


class Entry(NamedTuple):
    fitted: FittedGP  # without the held-out data
    log_likelihood: float  # of the held-out data, per value
    scores: Scores
    sums: np.ndarray  # for each region: the CRPS, the values inside their intervals, and all values

    @property
    def coverage(self) -> Statistic:
        own = _ratio(self.sums[1], self.sums[2])
        return own._replace(error=max(own.error, math.sqrt(0.95 * 0.05 / self.sums[2].sum())))

    def gain_on(self, other: "Entry") -> Statistic:
        """The share of the other's CRPS that this one saves."""
        return _ratio(other.sums[0] - self.sums[0], other.sums[0])


def _ratio(parts: np.ndarray, wholes: np.ndarray) -> Statistic:
    ratio, count = parts.sum() / wholes.sum(), len(parts)
    spread = math.sqrt(np.square(parts - ratio * wholes).sum() * count / (count - 1)) if count > 1 else math.inf
    return Statistic(float(ratio), spread / float(wholes.sum()))


class Comparison(NamedTuple):
    held_out: str
    entries: dict[str, Entry]
    own: str  # the entry that stands for the fit

    @property
    def best_baseline(self) -> Entry:
        return min((self.entries[name] for name in BASELINES), key=lambda entry: entry.scores.crps)


def compare(fitted: FittedGP, progress: bool | None = None, checkpoints: Path | None = None) -> Comparison:
    """Refit each model without the last quarter of the realizations or, of under four, a fifth of the domain."""
    data = fitted.data.take(fitted.data.observed_rows)
    numbers = data.counts.nonzero()[:, 0]
    r, by_realization = len(numbers), len(numbers) >= 4
    if by_realization:
        owners = torch.arange(len(data.y)).to(numbers)[:, None] if data.groups is None else data.groups[None]
        held = torch.isin(owners, numbers[r - r // 4 :]).expand_as(data.y)
        description = f"the last {r // 4} of {r} realizations"
    else:
        held = (spatial_folds(data.x, 5) == 0).expand_as(data.y)
        description = "spatial blocks that hold a fifth of the points"
    candidates, entries, training = _candidates(fitted, r - r // 4), {}, part_of(data, ~held)
    for k, (name, options) in enumerate(candidates.items()):
        model = refit(training, **options, progress=progress, checkpoint=checkpoints and checkpoints / f"{k}.nsgp")
        if by_realization:
            part = held_realizations(data, held)
            density, tasks = (
                model.log_likelihood(part),
                [(model.condition_on(rest), gap) for rest, gap in gaps_in(part)],
            )
        else:
            # The posterior has seen the training values, so their density cannot be averaged over it.
            density = model.log_likelihood(data, average=False) - model.log_likelihood(training, average=False)
            tasks = [(model, part_of(data, held))]
        table = np.concatenate([losses(*predict_part(*task)) for task in tasks], 1)
        regions = _regions([gap for _, gap in tasks]).cpu().numpy()
        sums = np.stack([np.bincount(regions, weights) for weights in (table[1], table[4], None)])
        entries[name] = Entry(model, float(density) / table.shape[1], mean_scores(table), sums)
    return Comparison(
        description, entries, list(candidates)[-1] if len(candidates) > 2 else BASELINES[not fitted.options.diagonal]
    )


def _candidates(fitted: FittedGP, num_realizations: int) -> dict[str, dict[str, Any]]:
    options: dict[str, Any] = dict(vars(fitted.options))
    if fitted.method in ("exact", "vecchia"):
        options |= {"method": fitted.method, "num_basis": fitted.num_basis or "auto"}
    baseline = options | {
        "stationary": True, "method": "auto" if fitted.method == "local" else options["method"], "smoothing": "auto",
        "vary_noise": False, "num_scales": 1, "num_patterns": 0,
    }  # fmt: skip
    candidates = {name: baseline | {"diagonal": own} for name, own in zip(BASELINES, (True, False), strict=True)}
    if isinstance(options["num_patterns"], int):
        options["num_patterns"] = min(options["num_patterns"], num_realizations)
    if not fitted.options.stationary:
        candidates["nonstationary"] = options
    elif fitted.num_scales > 1 or fitted.num_patterns or fitted.options.layout.vary_noise:
        candidates["stationary, as fitted"] = options
    return candidates


def _regions(parts: list[Observations]) -> Tensor:
    """A number for each observed value of the parts."""
    sites, numbers = Points(torch.cat([part.x[part.observed.nonzero()[:, 1]] for part in parts])).distinct()
    regions = torch.empty_like(numbers[: len(sites.x)])
    for k, rows in enumerate(partition(standardized(sites.x), math.ceil(len(sites.x) / _NUM_REGIONS))):
        regions[rows] = k
    return regions[numbers]
