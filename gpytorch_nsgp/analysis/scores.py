"""Scores of predictions, and cross-validation to compare models by them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import scipy.stats
import torch
from torch import Tensor

from ..api import refit
from ..checks import ArrayLike, as_float64, check_count, standardized
from ..inference.neighbors import partition
from ..inference.observations import Observations
from ..inference.prediction import Prediction
from ..results.fitted import FittedGP


class Scores(NamedTuple):
    """Means over the observed values. Lower is better, except that coverage should match the level."""

    rmse: float
    crps: float
    log_score: float  # the negative log density
    interval_score: float
    coverage: float


def score(prediction: Prediction, y: ArrayLike, level: float = 0.95) -> Scores:
    """Score a prediction, made with ``noise=True``, against values of the same shape. NaN values are skipped."""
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
    if not (scale > 0).all():
        raise ValueError("The prediction has a variance of zero: predict with noise=True.")
    if prediction.df is None:
        z, law = (truth - mean) / scale, scipy.stats.norm
        crps = z * (2 * law.cdf(z) - 1) + 2 * law.pdf(z) - 1 / math.sqrt(math.pi)
    else:
        df = observed(prediction.df)
        scale = scale * np.sqrt((df - 2) / df)
        z, law = (truth - mean) / scale, scipy.stats.t(df)
        spread = 2 * np.sqrt(df) * np.exp(scipy.special.betaln(0.5, df - 0.5) - 2 * scipy.special.betaln(0.5, df / 2))
        crps = z * (2 * law.cdf(z) - 1) + (2 * law.pdf(z) * (df + z**2) - spread) / (df - 1)
    outside = (lower - truth).clip(min=0) + (truth - upper).clip(min=0)
    parts = (
        (truth - mean) ** 2,
        scale * crps,
        np.log(scale) - law.logpdf(z),
        upper - lower + 2 / (1 - level) * outside,
        outside == 0,
    )
    squared, *others = (float(part.mean()) for part in parts)
    return Scores(math.sqrt(squared), *others)


def spatial_folds(x: Tensor, num_folds: int, seed: int = 0) -> Tensor:
    """A fold for each point. Each fold is about eight compact blocks, spread over the domain."""
    blocks = partition((standardized(x) * 2**20).round(), max(2, math.ceil(len(x) / (6 * num_folds))))
    rng, folds = np.random.default_rng(seed), torch.empty(len(x), dtype=torch.long, device=x.device)
    labels = np.concatenate([rng.permutation(num_folds) for _ in range(0, len(blocks), num_folds)])
    for block, label in zip(blocks, labels, strict=False):
        folds[block] = int(label)
    return folds


def split_arguments(data: Observations, keep: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """``x``, ``y`` and ``groups`` for the values marked in ``keep``."""
    y = data.y.where(keep, torch.nan)
    if data.groups is None:
        return data.x, y, None
    rows = keep.expand_as(y)[0]
    return data.x[rows], y[0, rows], data.groups[rows]


def held_realizations(data: Observations, held: Tensor) -> Observations:
    """``held`` is shaped like ``data.y``, and marks whole realizations."""
    return data.with_values(data.y[held[:, 0]]) if data.groups is None else data.take(held[0])


def fill_gaps(fitted: FittedGP, data: Observations, seed: int = 0) -> Prediction:
    """Predict each value of new realizations from the rest of its own, without the spatial fold that it lies in."""
    mean, variance, df = (torch.full_like(data.y, torch.nan) for _ in range(3))
    folds = spatial_folds(data.x, 4, seed)
    for fold in folds.unique():
        held = folds == fold
        given = fitted.condition_on(
            data.x, data.y.where(~held, torch.nan)[0 if data.groups is not None else slice(None)], data.groups
        )
        prediction = given.predict(data.x[held], noise=True, groups=None if data.groups is None else data.groups[held])
        mean[:, held], variance[:, held] = prediction.mean, prediction.variance
        df[:, held] = torch.nan if prediction.df is None else prediction.df
    return Prediction(mean, variance, None if fitted.df is None else df)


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
    data = Observations.of(x, y, groups)
    data, r = data.take(data.observed_rows), data.num_realizations
    if r == 1:
        folds = spatial_folds(data.x, num_folds, seed)[None]
    else:
        labels = torch.as_tensor(np.random.default_rng(seed).permutation(r) % num_folds, device=data.x.device)
        folds = labels[:, None].expand_as(data.y) if data.groups is None else labels[data.groups][None]
    results = {}
    for name, own in candidates.items():
        mean, variance, df = (torch.full_like(data.y, torch.nan) for _ in range(3))
        for fold in folds.unique():
            held = folds == fold
            choices: dict[str, Any] = {"seed": seed, **options, **own}
            fitted = refit(*split_arguments(data, ~held), **choices)
            if r == 1:
                prediction = fitted.predict(data.x[held[0]], noise=True)
            else:
                prediction = fill_gaps(fitted, held_realizations(data, held), seed)
            mean[held], variance[held] = prediction.mean.flatten(), prediction.variance.flatten()
            if prediction.df is not None:
                df[held] = prediction.df.expand_as(prediction.mean).flatten()
        results[name] = score(Prediction(mean, variance, None if df.isnan().all() else df), data.y, level)
    return results
