"""A fitted model beside stationary kriging and inverse-distance weighting, on held-out values."""

import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..api import refit
from ..checks.diagnostics import Statistic
from ..data.observations import Observations, Points
from ..kernels.geometry import GEOMETRIES
from ..operators.neighbors import nearest, partition
from ..results.fitted import FittedGP
from ..support.tensors import standardized, thinned
from .calibration import Calibration
from .scores import Scores, gaps_in, held_realizations, losses, mean_scores, part_of, predict_part, spatial_folds
from .withholding import can_withhold, stationary_estimate, withheld

KRIGING = "stationary kriging"
_MOST_SCORED, _MOST_PAIRS = 2_400, 2  # points, and antithetic draws of the parameters. Each costs a prediction.
_NUM_NEAREST = 8  # for inverse-distance weights
_NUM_REGIONS = 24  # Errors nearby are alike, so standard errors come from the spread between regions.


class Entry(NamedTuple):
    fitted: FittedGP  # without the held-out data
    scores: Scores
    sums: np.ndarray  # for each region: the CRPS, the values inside their intervals, and all values
    calibration: Calibration | None = None  # of values that are not Gaussian

    @property
    def coverage(self) -> Statistic:
        share = _ratio(self.sums[1], self.sums[2])
        return share._replace(error=max(share.error, math.sqrt(0.95 * 0.05 / self.sums[2].sum())))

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
    ours: str  # the entry that stands for the fit
    simple_rmse: float  # of inverse-distance weighting


def compare(fitted: FittedGP, progress: bool | None = None, checkpoints: Path | None = None) -> Comparison:
    """Estimate each model without the last quarter of the realizations or, of under four, a fifth of the domain."""
    data = fitted.posterior.data.without_blank_rows()
    numbers = data.counts.nonzero()[:, 0]
    r, by_realization = len(numbers), len(numbers) >= 4
    if by_realization:
        owners = torch.arange(len(data.y)).to(numbers)[:, None] if data.groups is None else data.groups[None]
        held = torch.isin(owners, numbers[r - r // 4 :]).expand_as(data.y)
        description = f"the last {r // 4} of {r} realizations"
    else:
        held = (spatial_folds(data.inputs, 5) == 0).expand_as(data.y)
        description = "spatial blocks that hold a fifth of the points"
    training, entries = part_of(data, ~held), {}
    tasks = list(gaps_in(held_realizations(data, held))) if by_realization else [(training, part_of(data, held))]
    tasks = [(known, gap.take(thinned(gap.observed_rows, _MOST_SCORED // len(tasks)))) for known, gap in tasks]
    regions = _regions([gap for _, gap in tasks]).cpu().numpy()
    for k, (name, options) in enumerate(_candidates(fitted, r - r // 4).items()):
        if (model := _without_refit(fitted, data, training, name, options)) is None:
            model = refit(training, **options, progress=progress, checkpoint=checkpoints and checkpoints / f"{k}.nsgp")
        if (draws := model.state.draws) is not None and (pairs := len(draws.offsets) // 2) > _MOST_PAIRS:
            offsets = draws.offsets.unflatten(0, (2, pairs))[:, :_MOST_PAIRS].flatten(0, 1)
            model.state = dataclasses.replace(model.state, draws=draws._replace(offsets=offsets))
        predictions = [
            predict_part(model.condition_on(known) if by_realization else model, gap) for known, gap in tasks
        ]
        table = np.concatenate([losses(*prediction) for prediction in predictions], 1)
        sums = np.stack([np.bincount(regions, weights) for weights in (table[1], table[4], None)])
        entries[name] = Entry(model, mean_scores(table), sums, Calibration.of(predictions))
    errors = torch.cat([_inverse_distance_errors(known, gap, fitted) for known, gap in tasks])
    return Comparison(description, entries, list(entries)[-1], float(errors.square().mean().sqrt()))


def _without_refit(
    fitted: FittedGP, data: Observations, training: Observations, name: str, choices: dict[str, Any]
) -> FittedGP | None:
    if fitted.has_other_data or not can_withhold(data, fitted.method, fitted.state):
        return None
    options, state = dataclasses.replace(fitted.options, num_patterns=choices["num_patterns"]), fitted.state
    found = (
        stationary_estimate(data, options, state)
        if name == KRIGING
        else withheld(training, options, fitted.method, state)
    )
    return None if found is None else FittedGP(training, options, fitted.method, found)


def _candidates(fitted: FittedGP, num_realizations: int) -> dict[str, dict[str, Any]]:
    """Kriging, and then the model itself unless it is that."""
    options: dict[str, Any] = dict(vars(fitted.options))
    if fitted.method in ("exact", "vecchia"):
        options |= {"method": fitted.method, "num_basis": fitted.num_basis or "auto"}
    kriging = options | {
        "stationary": True, "method": "auto" if fitted.method == "local" else options["method"], "smoothing": "auto",
        "vary_noise": False, "num_scales": 1, "num_patterns": 0, "diagonal": False, "cycles": None,
    }  # fmt: skip
    candidates = {KRIGING: kriging}
    if isinstance(options["num_patterns"], int):
        options["num_patterns"] = min(options["num_patterns"], num_realizations)
    if not fitted.options.stationary:
        candidates["nonstationary"] = options
    elif len(fitted.state.model.summands) > 1 or fitted.options.layout.vary_noise or fitted.options.diagonal:
        candidates["stationary, as fitted"] = options
    return candidates


def _inverse_distance_errors(known: Observations, gap: Observations, fitted: FittedGP) -> Tensor:
    """With weights of 1/d² on the nearest few. Beyond the two of a map, coordinates count by their spreads."""
    options, errors = fitted.options, []
    positions = GEOMETRIES[options.geometry].positions(torch.cat([known.x, gap.x])[:, : options.num_dims])
    spreads, on_map = positions.std(0), 3 if options.geometry == "sphere" else 2
    spreads[:on_map] = spreads[:on_map].square().mean().sqrt()
    positions = positions / spreads.clamp(min=1e-300)
    if known.variables:  # Each is guessed from its own values.
        positions = torch.cat([positions, 1e6 * torch.cat([known.x, gap.x])[:, -1:]], 1)
    sources, targets = positions.split([len(known.x), len(gap.x)])
    for rows, members, values in known.with_values(known.y / _exposure(known)).panels:
        wanted = gap.as_matrix(torch.arange(len(gap.x), device=rows.device), members)
        places = (~wanted.isnan()).any(0).nonzero()[:, 0]
        guesses = (known.y / _exposure(known)).nanmean()
        if len(rows) and len(places):
            found = nearest(targets[places], sources[rows], min(_NUM_NEAREST, len(rows)))
            weights = (targets[places, None] - sources[rows[found]]).square().sum(2).clamp(min=1e-200) ** -1
            guesses = (values[:, found] * weights).sum(2) / weights.sum(1)
        errors.append((wanted[:, places] - guesses * _exposure(gap)[places]).flatten())
    return (joined := torch.cat(errors))[~joined.isnan()]


def _exposure(data: Observations) -> Tensor:
    return torch.ones_like(data.y[0]) if data.exposure is None else data.exposure


def _regions(parts: list[Observations]) -> Tensor:
    """A number for each observed value of the parts."""
    sites, numbers = Points(torch.cat([subset.x[subset.observed.nonzero()[:, 1]] for subset in parts])).distinct()
    regions = torch.empty_like(numbers[: len(sites.x)])
    for k, rows in enumerate(partition(standardized(sites.x), math.ceil(len(sites.x) / _NUM_REGIONS))):
        regions[rows] = k
    return regions[numbers]
