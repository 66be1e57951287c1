"""Starting values."""

import copy
import math

import torch

from ..inference.observations import Observations
from ..inference.solvers import Solver
from ..kernels.geometry import GEOMETRIES
from .means import RegressionMean
from .model import NOISE_FLOOR, Model, blank_model, starting_mean
from .options import Options


@torch.no_grad()
def initial_model(data: Observations, options: Options, mean: RegressionMean | None = None) -> Model:
    """A stationary model with the least-squares mean, the variance about it, and length scales like the domain."""
    mean = starting_mean(data, options) if mean is None else copy.deepcopy(mean)
    variance = float((data.y - mean(data.x)).square().nanmean())
    if not variance > 1e-26 * float(data.y.square().nanmean()):
        raise ValueError(f"y is exactly its {options.mean} mean, so there is no covariance to estimate.")
    model = blank_model(data, options, mean, NOISE_FLOOR * variance)
    _set(model, data, options, 1.0, variance, 0.02)
    return model


def _set(
    model: Model, data: Observations, options: Options, length: float, variance: float, noise_share: float
) -> None:
    extents = GEOMETRIES[options.geometry].extents(data.x[:, : options.num_dims])
    angles = extents.new_zeros(options.num_alphas - options.num_dims)
    model.covar_module.anisotropy.set_constant(torch.cat([-(length * extents).log(), angles]))
    model.covar_module.log_variance.set_constant([math.log(variance)])
    model.likelihood.raw_noise.fill_(math.log(noise_share * variance))


@torch.no_grad()
def search_scales(model: Model, solver: Solver, options: Options) -> None:
    """Try length scales from the spacing of the points to the size of the domain, with little and much noise.

    The likelihood is flat far from the right length scale, where no gradient would lead to it.
    """
    data = solver.data
    variance, mean = float(model.covar_module.variance(data.x[:1])), model.mean_module(data.x)
    spacing = math.sqrt(12) * len(data.x) ** (-1 / options.num_dims)
    candidates = []
    for length in torch.logspace(
        math.log10(min(spacing, 1.0)), math.log10(3), 4, dtype=torch.float64
    ).tolist():
        for noise_share in 0.01, 0.5:
            _set(model, data, options, length, variance, noise_share)
            log_determinant, quadratic, count = (
                float(t.sum()) for t in solver.terms(model.prior_at(data.x, mean))
            )
            scale = quadratic / count  # The best common factor of signal and noise has a closed form.
            candidates.append(
                (log_determinant + count * math.log(scale), length, scale * variance, noise_share)
            )
    _set(model, data, options, *min(candidates)[1:])
