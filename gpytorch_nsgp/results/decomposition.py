"""The terms of a fit by name, and how much of the variation each stands for."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import dispatch
from ..data.observations import Observations
from ..kernels.fusion import fuse
from ..model.model import Model
from ..support.tensors import thinned

NOISE = "noise"
_NUM_POINTS = 1000


class Part(NamedTuple):
    """Attributes:
    share: Of the variance among the data's points that the model expects.
    period: Of a cycle.
    """

    share: float
    period: float | None = None


@torch.no_grad()
def parts(model: Model, data: Observations) -> dict[str, Part]:
    """With the noise. A constant mean has no share, and a long scale only as much as the data's extent shows of it."""
    data = data.take(thinned(data.observed_rows, _NUM_POINTS))
    variances = {"mean": float((model.mean(data.x, data.covariates) + model.surface_at(data.points)[0]).var())}
    periods = {}
    for name, key in model.names.items():
        features, formula = fuse(model.summands[key], data.x)
        matrix = dispatch.covariance(features, features, formula)
        of_level = matrix.mean() if data.num_realizations == 1 else 0.0
        variances[name] = max(0.0, float(matrix.diagonal().mean() - of_level))
        periods[name] = getattr(model.terms[key], "period", None) if key in model.terms else None
    variances[NOISE] = float(model.noise_model.variance(data.x).mean())
    return {name: Part(variance / sum(variances.values()), periods.get(name)) for name, variance in variances.items()}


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
