"""The Laplace approximation of the posterior: a normal distribution about the mode."""

import torch
from torch import Tensor

from ..inference.prediction import seeded, white_noise
from ..model.gp import Model
from ..model.parameters import Parameters
from ..priors.levels import Penalty
from ..support import linalg
from ..support.tensors import eye
from .joint_prior import JointPrior
from .scoring import Scoring
from .trend import Trend

# Averaging changes predictions in proportion to the effective parameters for each value. The antithetic pairs of
# draws number this many times that share. Below one in a hundred it changes no score, and there are none.
_PAIRS_PER_SHARE, _LEAST_SHARE = 400, 0.01
# Each draw costs a prediction. There are at most 16 pairs up to 250 points, and 2 from 2,000 on.
_POINT_BUDGET, _LEAST_BUDGET, _MOST_PAIRS = 4000, 2, 16


@torch.no_grad()
def draw_offsets(scoring: Scoring, seed: int) -> Tensor:
    """From the mode, in antithetic pairs."""
    mode, size = scoring.vector, scoring.parameters.mean.start
    data = scoring.objective.data
    share = float(scoring.freedom.sum()) / data.num_values
    needed = int(_PAIRS_PER_SHARE * share) if share > _LEAST_SHARE else 0
    offsets = mode.new_zeros(min(needed, max(_LEAST_BUDGET, _POINT_BUDGET // len(data.x)), _MOST_PAIRS), len(mode))
    if len(offsets):
        # Along the principal axes, each pointed by the mode, the draws do not depend on the order of the columns.
        variances, axes = torch.linalg.eigh(linalg.invert_in_place(scoring.curvature.factor[:size, :size].clone()))
        axes = axes.where(scoring.priors(mode)[1][:size] @ axes >= 0, -axes)
        white = white_noise(mode, (len(offsets), size), seeded(seed, mode.device))
        offsets[:, :size] = white * (variances.clamp(min=0) / white.square().mean(0)).sqrt() @ axes.T
    return torch.cat([offsets, -offsets])


def with_scale_held(offsets: Tensor, before: Parameters, after: Parameters) -> Tensor:
    """The same offsets for a model with one more scale, which they leave as it is."""
    added = offsets.new_zeros(len(offsets), after.size - before.size)
    of_shape = after.shape.stop - before.shape.stop
    head, scales, tail = offsets.tensor_split([before.shape.stop, before.scales.stop], 1)
    return torch.cat([head, added[:, :of_shape], scales, added[:, of_shape:], tail], 1)


@torch.no_grad()
def mean_root(scoring: Scoring, model: Model, trend: Trend | None) -> Tensor:
    """The log likelihood is quadratic in the mean's coefficients, so differences of its gradient are exact."""
    span, mode, prior = scoring.parameters.mean, scoring.vector, model.mean_module.prior
    directions = eye(span.stop - span.start, mode)  # in which the likelihood moves them
    covariance = 0 * directions
    if trend is not None and trend.is_held:
        _, by_covariates, covariance[: trend.size, : trend.size] = trend.fit(model)
        directions[: trend.size, trend.size :] = -by_covariates
        directions = directions[:, trend.size :]
    precision = directions.T @ directions / prior.spread**2
    steps = (directions.T @ scoring.information[span, span] @ directions + precision).diagonal().rsqrt()
    try:
        for row, direction, step in zip(precision, directions.T, steps, strict=True):
            moved = mode.clone()
            moved[span] += step * direction
            row += (scoring.gradient - scoring.objective(moved)[1])[span] @ directions / step
    finally:
        scoring.parameters.set(mode)
    return linalg.root(covariance + directions @ ((precision + precision.T) / 2).inverse() @ directions.T)


def prior_derivatives(model: Model) -> tuple[Tensor, Tensor]:
    """The gradient and the precision of a finished fit's log prior, at its parameters."""
    parameters, prior = Parameters.of(model), model.covar_module.prior
    vector = parameters.get()
    if prior.is_whole:
        priors = JointPrior.of(model, parameters)
        return priors(vector)[1], priors.precision(vector)
    precision = vector.new_zeros(parameters.size, parameters.size)
    for name, _, field, span in parameters.terms:
        precision[span, span] = field.penalty_matrix(*prior.penalties.get(name, Penalty(0.0)))
    gradient = -precision @ vector
    precision.diagonal()[: parameters.mean.start] += 1e-4
    return gradient, precision
