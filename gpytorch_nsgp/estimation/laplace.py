"""The Laplace approximation of the parameters' posterior: a normal distribution about the mode."""

import torch
from torch import Tensor

from .. import planner
from ..model.model import Model
from ..model.parameters import Subspace
from ..support import linalg
from ..support.random import seeded, white_noise
from ..support.tensors import eye
from .joint_prior import JointPrior
from .objective import Objective
from .scoring import Scoring


@torch.no_grad()
def draw_offsets(scoring: Scoring, seed: int) -> Tensor:
    """From the mode, in antithetic pairs.

    Effects and variables trade their variances along curved ridges, which a normal draw would leave. So beside those
    only the fields and the shapes are drawn.
    """
    model, parameters, mode = scoring.objective.model, scoring.parameters, scoring.vector
    is_plain = model.among is None and all(term.is_drawn for term in model.terms.values())
    size = parameters.mean.start if is_plain else parameters.numbers.start
    offsets = mode.new_zeros(planner.num_pairs(scoring.objective.data, float(scoring.freedom.sum())), len(mode))
    if len(offsets):
        # Along the principal axes, each pointed by the mode, the draws do not depend on the order of the columns.
        variances, axes = torch.linalg.eigh(linalg.invert_in_place(scoring.curvature.factor[:size, :size].clone()))
        axes = axes.where(scoring.priors(mode)[1][:size] @ axes >= 0, -axes)
        white = white_noise(mode, (len(offsets), size), seeded(seed, mode.device))
        offsets[:, :size] = white * (variances.clamp(min=0) / white.square().mean(0)).sqrt() @ axes.T
    return parameters.to_whole(torch.cat([offsets, -offsets]))


@torch.no_grad()
def mean_root(objective: Objective, information: Tensor, gradient: Tensor) -> Tensor:
    """Of the covariance of the shared terms' coefficients, given all other parameters.

    The log likelihood is quadratic in them, so differences of its gradient are exact.

    Args:
        information: About them, roughly.
        gradient: By them, at the present parameters.
    """
    model, parameters = objective.model, objective.parameters
    span, mode = parameters.mean, parameters.get()
    free, of_held = model.mean_module.freedom()
    further = eye(span.stop - span.start - len(free), mode)
    directions, covariance = torch.block_diag(free, further), torch.block_diag(of_held, 0 * further)
    levels = Subspace.of_levels(parameters)
    precision = (
        directions.T @ JointPrior(model, levels, list).precision(levels.get())[levels.mean, levels.mean] @ directions
    )
    steps = (directions.T @ information @ directions + precision).diagonal().rsqrt()
    try:
        for row, direction, step in zip(precision, directions.T, steps, strict=True):
            moved = mode.clone()
            moved[span] += step * direction
            row += (gradient - objective.by_mean(moved)[1]) @ directions / step
    finally:
        parameters.set(mode)
    return linalg.root(covariance + directions @ ((precision + precision.T) / 2).inverse() @ directions.T)


def prior_derivatives(model: Model) -> tuple[Tensor, Tensor]:
    """The gradient and the precision of a finished fit's log prior, at its parameters."""
    parameters = model.as_vector()
    priors, vector = JointPrior(model, parameters, model.held), parameters.get()
    if model.covar_module.prior.covers_levels:
        return priors(vector)[1], priors.precision(vector)
    precision = vector.new_zeros(parameters.size, parameters.size)
    for span, group in priors.groups:
        precision[span, span] = group.precision
    return -precision @ vector, precision + 1e-4 * eye(len(vector), vector)
