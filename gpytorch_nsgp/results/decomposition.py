"""The terms of a fit by name, and how much of the variation each stands for."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import dispatch
from ..data.observations import Observations
from ..kernels.fusion import fuse
from ..model.model import Model
from ..support import linalg
from ..support.tensors import thinned

NOISE = "noise"
_NUM_POINTS = 1000


class Part(NamedTuple):
    """Attributes:
    share: Of the variance among the data's points.
    period: Of a cycle.
    """

    share: float
    period: float | None = None


@torch.no_grad()
def parts(model: Model, latent: Observations) -> dict[str, Part]:
    """With the noise. A constant mean has no share, and a long scale only as much as the data's extent shows of it."""
    data = latent.take(thinned(latent.observed_rows, _NUM_POINTS))
    variances = {"mean": float((model.mean(data.x, data.covariates) + model.surface_at(data.points)[0]).var())}
    periods, variance_of = {}, _given_values(model, data) if data.num_realizations == 1 else _mean_variance
    for name, key in model.names.items():
        features, formula = fuse(model.summands[key], data.x)
        variances[name] = max(0.0, variance_of(dispatch.covariance(features, features, formula)))
        periods[name] = getattr(model.terms[key], "period", None) if key in model.terms else None
    variances[NOISE] = float(model.noise_model.variance(data.x).mean())
    return {name: Part(variance / sum(variances.values()), periods.get(name)) for name, variance in variances.items()}


def _mean_variance(matrix: Tensor) -> float:
    return float(matrix.diagonal().mean())


def _given_values(model: Model, data: Observations) -> Callable[[Tensor], float]:
    """From a term's covariance, its posterior variance among the points. The prior's would credit an absent slope."""
    prior = model.prior_of(data)
    factor = linalg.cholesky(prior.matrix(), prior.noise)
    innovations = linalg.solve_lower(factor, (data.y - prior.mean).T)

    def variance(matrix: Tensor) -> float:
        centred = matrix - matrix.mean(1, keepdim=True)
        weights = linalg.solve_lower(factor, centred)
        change = (innovations.T @ weights).square().sum() - weights.square().sum()
        return float(centred.trace() + change) / len(matrix)

    return variance


@torch.no_grad()
def correlations(model: Model, data: Observations) -> Tensor:
    """Between the variables' values at one point, with their noise, as the model expects them among the data."""
    points, count = thinned(data.x, _NUM_POINTS // 4), data.num_variables
    x = points.repeat(count, 1)
    x[:, -1] = torch.arange(count).to(x).repeat_interleave(len(points))
    prior = model.prior_at(x, x[:, 0])
    matrix = (prior.matrix() + prior.noise.diag()).view(count, len(points), count, -1)
    covariance = matrix.diagonal(dim1=1, dim2=3).mean(-1) - matrix.mean((1, 3)) * (data.num_realizations == 1)
    deviations = covariance.diagonal().sqrt()
    return covariance / deviations / deviations[:, None]
