"""How well each value is predicted from all the others of its realization."""

import math
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor

from ..data.observations import Panel
from ..likelihoods.process import GaussianProcess
from .base import Prior, Solver


class LeaveOneOut(NamedTuple):
    log_score: float  # the mean negative log density
    coverage: float  # of 95% intervals
    variance: float  # the geometric mean of the predictive variances
    num_scored: int  # the values that these figures come from
    num_values: int  # in all
    central_coverage: float | None = None  # of 50% intervals. Files before format 7 lack it.


class HeldOut(NamedTuple):
    """Each value of a panel, predicted from all the others."""

    panel: Panel
    errors: Tensor  # standardised
    log_variances: Tensor


@torch.no_grad()
def hold_out(solver: Solver, prior: Prior, process: GaussianProcess) -> list[HeldOut]:
    """For some panels. With P = Ψ⁻¹, value i has the error (Py)ᵢ/Pᵢᵢ and the variance 1/Pᵢᵢ."""
    found = []
    for k in solver.data.some_panels():
        panel = solver.data.panel(k)
        precision, residuals = solver.precision(prior, k), panel.values - prior.mean[panel.rows]
        pulls = precision.apply(residuals)
        errors, quadratic = pulls * precision.diagonal.rsqrt(), (pulls * residuals).sum(1, keepdim=True)
        factors = process.variance_factor(quadratic - errors**2, torch.full_like(errors, len(panel.rows) - 1))
        found.append(HeldOut(panel, errors * factors.rsqrt(), (factors / precision.diagonal).log()))
    return found


def leave_one_out(held_out: list[HeldOut], num_values: int) -> LeaveOneOut:
    squares = torch.cat([panel.errors.flatten() for panel in held_out]).square()
    logs = torch.cat([panel.log_variances.flatten() for panel in held_out])
    score = (float((squares + logs).mean()) + math.log(2 * math.pi)) / 2
    outer, central = (int((squares < scipy.special.chdtri(1, 1 - level)).sum()) / len(squares) for level in (0.95, 0.5))
    return LeaveOneOut(score, outer, float(logs.mean().exp()), len(squares), num_values, central)
