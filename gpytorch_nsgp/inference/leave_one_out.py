"""How well each value is predicted from all the others of its realization."""

import math
from typing import NamedTuple

import scipy.stats
import torch

from .process import GaussianProcess
from .solvers import Prior, Solver


class LeaveOneOut(NamedTuple):
    log_score: float  # the mean negative log density
    coverage: float  # of 95% intervals
    variance: float  # the geometric mean of the predictive variances
    num_scored: int  # the values that these figures come from
    num_values: int  # in all
    central_coverage: float | None = None  # of 50% intervals. Files before format 7 lack it.


@torch.no_grad()
def leave_one_out(solver: Solver, prior: Prior, process: GaussianProcess) -> LeaveOneOut:
    """With P = Ψ⁻¹, value i has the error (Py)ᵢ/Pᵢᵢ and the variance 1/Pᵢᵢ."""
    squared_errors, log_variances = [], []
    for k in solver.data.some_panels():
        panel = solver.data.panels[k]
        precision, residuals = solver.precision(prior, k), panel.values - prior.mean[panel.rows]
        pulls = precision.apply(residuals)
        squares, quadratic = pulls.square() / precision.diagonal, (pulls * residuals).sum(1, keepdim=True)
        factors = process.variance_factor(quadratic - squares, torch.full_like(squares, len(panel.rows) - 1))
        squared_errors.append((squares / factors).flatten())
        log_variances.append((factors / precision.diagonal).log().flatten())
    squares, logs = torch.cat(squared_errors), torch.cat(log_variances)
    score = (float((squares + logs).mean()) + math.log(2 * math.pi)) / 2
    outer, central = (int((squares < scipy.stats.chi2.ppf(level, 1)).sum()) / len(squares) for level in (0.95, 0.5))
    return LeaveOneOut(score, outer, float(logs.mean().exp()), len(squares), solver.data.num_values, central)
