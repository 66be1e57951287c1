"""A fitted model beside its stationary baselines, on data that none of them has seen."""

from typing import Any, NamedTuple

import torch

from ..api import refit
from ..results.fitted import FittedGP
from .scores import Scores, fill_gaps, held_realizations, part_of, pooled_score, predict_part, spatial_folds


class Entry(NamedTuple):
    fitted: FittedGP  # without the held-out data
    log_likelihood: float  # of the held-out data, per value
    scores: Scores


class Comparison(NamedTuple):
    held_out: str
    entries: dict[str, Entry]


def compare(fitted: FittedGP, progress: bool | None = None) -> Comparison:
    """Refit each model without the last quarter of the realizations or, of under four, a fifth of the domain."""
    data, r = fitted.data.take(fitted.data.observed_rows), fitted.data.num_realizations
    if r >= 4:
        realizations = torch.arange(r, device=data.x.device)[:, None] if data.groups is None else data.groups[None]
        held, description = ((realizations >= r - r // 4).expand_as(data.y), f"the last {r // 4} of {r} realizations")
    else:
        held, description = (
            (spatial_folds(data.x, 5) == 0).expand_as(data.y),
            "spatial blocks that hold a fifth of the points",
        )
    options: dict[str, Any] = vars(fitted.options) | {"progress": progress}
    if fitted.method in ("exact", "vecchia"):
        options |= {"method": fitted.method, "num_basis": fitted.num_basis or "auto"}
    baseline = options | {
        "stationary": True,
        "method": "auto" if fitted.method == "local" else options["method"],
        "smoothing": "auto",
        "vary_noise": False,
        "num_scales": 1,
        "num_patterns": 0,
    }
    candidates: dict[str, dict[str, Any]] = {
        "stationary, diagonal": baseline | {"diagonal": True},
        "stationary": baseline | {"diagonal": False},
    }
    if isinstance(options["num_patterns"], int):
        options["num_patterns"] = min(options["num_patterns"], r - r // 4)
    if not fitted.options.stationary:
        candidates["nonstationary"] = options
    elif fitted.num_scales > 1 or fitted.num_patterns:
        candidates["stationary, as fitted"] = options

    entries, training = {}, part_of(data, ~held)
    for name, own in candidates.items():
        model = refit(training, **own)
        if r >= 4:
            part = held_realizations(data, held)
            density, scores = model.log_likelihood(part), pooled_score(fill_gaps(model, part))
        else:
            # The posterior has seen the training values, so their density cannot be averaged over it.
            density = model.log_likelihood(data, average=False) - model.log_likelihood(training, average=False)
            scores = pooled_score([predict_part(model, part_of(data, held))])
        entries[name] = Entry(model, float(density / (held & data.observed).sum()), scores)
    return Comparison(description, entries)
