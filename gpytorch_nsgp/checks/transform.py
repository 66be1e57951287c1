"""The power of the Box–Cox transform."""

import math

import scipy.optimize
import torch
from torch import nn

from ..data.observations import Observations
from ..likelihoods.transforms import BoxCox
from ..model.model import Model
from ..solvers.base import Solver

POWERS = 0.0, 2.0


def geometric_mean(data: Observations) -> float:
    """With this unit, the Jacobian is the same for every power."""
    return math.exp(data.y[data.observed].log().mean())


@torch.no_grad()
def _deviance(model: Model, solver: Solver, data: Observations) -> tuple[float, float]:
    """Of other values at the solver's points, at their best mean and scale; and their count."""
    design, counts = nn.functional.pad(model.design(data.x, data.covariates), (1, 0), value=1.0), data.observed.sum(0)
    mean = design @ (torch.linalg.pinv(design.T * counts @ design, hermitian=True) @ (data.y.nansum(0) @ design))
    terms = solver.with_data(data).terms(model.prior_of(data, mean))
    log_determinant, quadratic, count = (float(term.sum()) for term in terms)
    return log_determinant + count * math.log(quadratic / count), count


def best_power(model: Model, solver: Solver, data: Observations, unit: float) -> float:
    """The one of the highest likelihood, given the correlations of a model of the transformed ``data``."""
    result = scipy.optimize.minimize_scalar(
        lambda power: _deviance(model, solver, BoxCox(power, unit).apply(data))[0],
        bounds=POWERS,
        options={"xatol": 2e-3},
    )
    return 0.0 if result.x < 5e-3 else float(result.x)  # The search never tries its bound.


def gain_of_transform(model: Model, solver: Solver) -> float | None:
    """The nats for each value that a log or a square root would gain, with a stationary model's correlations."""
    if solver.data.known_noise is not None or (solver.data.y <= 0).any():
        return None
    solver = solver.compact()
    data, unit = solver.data, geometric_mean(solver.data)
    (plain, count), *others = (_deviance(model, solver, BoxCox(power, unit).apply(data)) for power in (1.0, 0.5, 0.0))
    return (plain - min(deviance for deviance, _ in others)) / (2 * count)
