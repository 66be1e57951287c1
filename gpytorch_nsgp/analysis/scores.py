"""Scores of predictions, and cross-validation to compare models by them."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.special
import torch
from torch import Tensor

from ..api import refit
from ..data.columns import COLUMNS, check_values
from ..data.observations import Observations, Points
from ..likelihoods.counts import Counts
from ..likelihoods.laws import Clipped, Law, ObservedPrediction, Presence
from ..likelihoods.prediction import Prediction
from ..likelihoods.transforms import TransformedPrediction
from ..operators.neighbors import partition
from ..results.fitted import FittedGP
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_float64
from ..support.tensors import standardized


class Scores(NamedTuple):
    """Means over the observed values. Lower is better, except that coverage should match the level.

    For presence, the CRPS is the Brier score. A count or a censored value that straddles an end of its interval is
    covered by its share, so that the coverage of a right model is still the level.
    """

    rmse: float
    crps: float
    log_score: float  # the negative log density
    interval_score: float
    coverage: float


def score(prediction: Prediction, y: ArrayLike, level: float = 0.95) -> Scores:
    """Score a prediction, made with ``noise=True``, against values of the same shape. NaN values are skipped."""
    return pooled_score([(prediction, y)], level)


def pooled_score(pairs: Iterable[tuple[Prediction, ArrayLike]], level: float = 0.95) -> Scores:
    """Over the values of several predictions."""
    return mean_scores(np.concatenate([losses(*pair, level) for pair in pairs], 1))


def mean_scores(table: np.ndarray) -> Scores:
    squared, *others = table.mean(1).tolist()
    return Scores(math.sqrt(squared), *others)


def losses(prediction: Prediction, y: ArrayLike, level: float = 0.95) -> np.ndarray:
    """A row for each score, and a column for each observed value."""
    values = as_float64(y, "y", prediction.mean.device)
    if values.shape != prediction.mean.shape or values.isnan().all():
        raise ValueError(
            f"y must have the prediction's shape {tuple(prediction.mean.shape)} and some value, "
            f"not {tuple(values.shape)}."
        )

    def observed(tensor: Tensor) -> np.ndarray:
        return tensor.detach().expand_as(values)[~values.isnan()].cpu().numpy()

    truth, mean, scale, lower, upper = map(
        observed, (values, prediction.mean, prediction.stddev, *prediction.interval(level))
    )
    outside = (lower - truth).clip(min=0) + (truth - upper).clip(min=0)
    is_covered = outside == 0
    if (law := _law_of(prediction, values)) is not None:
        filled = values.where(~values.isnan(), prediction.quantile(0.5))
        shares = law.share_within(filled, (1 - level) / 2, (1 + level) / 2)
        crps, log_score, is_covered = map(observed, (law.crps(filled), -law.log_density(filled), shares))
    elif not (scale > 0).all():
        raise ValueError("The prediction has a variance of zero: predict with noise=True.")
    elif prediction.df is None:
        crps, log_score = _normal_scores((truth - mean) / scale, scale)
    else:
        crps, log_score = _student_scores(truth - mean, scale, observed(prediction.df))
    return np.stack([(truth - mean) ** 2, crps, log_score, upper - lower + 2 / (1 - level) * outside, is_covered])


def _law_of(prediction: Prediction, y: Tensor) -> Law | None:
    """Unless it is normal or Student's t. It raises for values that it cannot give."""
    if isinstance(prediction, ObservedPrediction):
        law = prediction.law
        kind = "poisson" if isinstance(law, Counts) else "bernoulli" if isinstance(law, Presence) else ""
        check_values(y.reshape(-1, y.shape[-1]), kind)
    elif isinstance(prediction, TransformedPrediction):
        latent, far = prediction.normal, y.new_tensor(math.inf)
        if not (latent.variance > 0).all():
            raise ValueError("The prediction has a variance of zero: predict with noise=True.")
        law = Clipped(latent.mean, latent.variance, -far, far, prediction.transform)
    else:
        return None
    if isinstance(law, Clipped) and law.transform is not None and (bad := (y <= 0) & (y > law.lower)).any():
        raise ValueError(
            f"y has the value {float(y[bad].min()):g}, but a transformed model predicts only positive ones."
        )
    return law


def _normal_scores(z: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    law = scipy.stats.norm
    return scale * (z * (2 * law.cdf(z) - 1) + 2 * law.pdf(z) - 1 / math.sqrt(math.pi)), np.log(scale) - law.logpdf(z)


def _student_scores(errors: np.ndarray, stddev: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale, law = stddev * np.sqrt((df - 2) / df), scipy.stats.t(df)
    z = errors / scale
    spread = 2 * np.sqrt(df) * np.exp(scipy.special.betaln(0.5, df - 0.5) - 2 * scipy.special.betaln(0.5, df / 2))
    crps = z * (2 * law.cdf(z) - 1) + (2 * law.pdf(z) * (df + z**2) - spread) / (df - 1)
    return scale * crps, np.log(scale) - law.logpdf(z)


def spatial_folds(x: Tensor, num_folds: int, seed: int = 0) -> Tensor:
    """A fold for each point. Each fold is about eight compact blocks, spread over the domain."""
    blocks = partition(standardized(x), max(2, math.ceil(len(x) / (6 * num_folds))))
    rng, folds = np.random.default_rng(seed), torch.empty(len(x), dtype=torch.long, device=x.device)
    labels = np.concatenate([rng.permutation(num_folds) for _ in range(0, len(blocks), num_folds)])
    for block, label in zip(blocks, labels, strict=False):
        folds[block] = int(label)
    return folds


def part_of(data: Observations, keep: Tensor) -> Observations:
    """The values marked in ``keep``, which is shaped like ``data.y``. The realizations keep their numbers."""
    subset = data.with_values(data.y.where(keep, torch.nan))
    return subset.without_blank_rows()


def held_realizations(data: Observations, held: Tensor) -> Observations:
    """``held`` is shaped like ``data.y``, and marks whole realizations."""
    if data.groups is None:
        return data.with_values(data.y[held[:, 0]])
    numbers, groups = data.groups[held[0]].unique(return_inverse=True)
    return dataclasses.replace(data.take(held[0]), groups=groups, labels=numbers.tolist())


def predict_part(fitted: FittedGP, held_out: Observations) -> tuple[Prediction, Tensor]:
    """The prediction of other values of the fitted realizations, and those values."""
    prediction = fitted.predict(held_out, noise=True)
    return prediction, held_out.y.view_as(prediction.mean)


def gaps_in(data: Observations, seed: int = 0) -> Iterator[tuple[Observations, Observations]]:
    """For each of four spatial folds, the values outside it and those inside."""
    sites, numbers = Points(data.x).distinct()
    folds = spatial_folds(sites.x, 4, seed)[numbers]
    for fold in folds[data.observed_rows].unique():
        yield part_of(data, folds != fold), part_of(data, folds == fold)


def fill_gaps(fitted: FittedGP, data: Observations, seed: int = 0) -> Iterator[tuple[Prediction, Tensor]]:
    """Predict each value of new realizations from the rest of its own, without the spatial fold that it lies in."""
    return (predict_part(fitted.condition_on(known), gap) for known, gap in gaps_in(data, seed))


def cross_validate(
    x: ArrayLike,
    y: ArrayLike,
    candidates: Mapping[str, Mapping[str, Any]],
    groups: ArrayLike = None,
    num_folds: int = 5,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> dict[str, Scores]:
    """Score each candidate on values that it was not fitted to.

    Several realizations are split into folds, and each held-out one is predicted in spatial blocks from
    its own other blocks. A single realization is split into folds of spatial blocks.

    Args:
        candidates: Arguments of :func:`fit` by name, as in ``{"coarse": {"num_basis": 4}}``.
        options: Arguments of :func:`fit` that all share.
    """
    check_count(num_folds, "num_folds", least=2)
    plain = Observations.of(x, y, groups)
    r, folds = plain.num_realizations, torch.full_like(plain.y, -1, dtype=torch.long)
    if r == 1:
        folds[:, plain.observed_rows] = spatial_folds(plain.x[plain.observed_rows], num_folds, seed)
    else:
        labels = torch.as_tensor(np.random.default_rng(seed).permutation(r) % num_folds, device=plain.x.device)
        folds[:] = labels[:, None] if plain.groups is None else labels[plain.groups]

    def predictions(choices: dict[str, Any]) -> Iterator[tuple[Prediction, Tensor]]:
        data = plain.with_columns(**{name: choices.pop(name, None) for name in ("mean_covariates", *COLUMNS)})
        own_folds = folds if len(data.y) == len(plain.y) else folds[plain.observed][None]
        for fold in own_folds[data.observed].unique():
            held = own_folds == fold
            fitted = refit(part_of(data, ~held), **choices)
            if r == 1:
                yield predict_part(fitted, part_of(data, held))
            else:
                yield from fill_gaps(fitted, held_realizations(data, held), seed)

    return {
        name: pooled_score(predictions({"seed": seed} | options | dict(candidate)), level)
        for name, candidate in candidates.items()
    }
