"""What a fitted model can tell about its own trustworthiness."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import thinned
from ..estimation.state import State
from ..inference.leave_one_out import LeaveOneOut
from ..inference.observations import Observations
from ..kernels.geometry import GEOMETRIES
from ..kernels.nonstationary import NonstationaryKernel
from ..model.options import Options

_COVERAGE = 0.90, 0.985  # of 95% intervals, before the allowance for sampling error
_SCORE_MARGIN = 0.01  # nats for each value, likewise
_VARIANCE_FACTOR = 2.0
_THINNEST_ELLIPSE = 1e-3  # the least eigenvalue of A's correlation matrix: 1 − |ρ| with two coordinates
_LONGEST_SCALE = 1000.0  # in standard deviations of the coordinate
_WIDEST_VARIANCES = 1e6  # the ratio of the largest to the smallest


class Check(NamedTuple):
    name: str
    passed: bool
    message: str  # what was found and, after a failure, what to try


def _verdict(name: str, passed: bool, finding: str, remedy: str) -> Check:
    return Check(name, passed, f"{finding}." if passed else f"{finding}. {remedy}")


@torch.no_grad()
def run_checks(data: Observations, options: Options, state: State) -> list[Check]:
    """Those that the fit has the means for: leave-one-out needs a finished exact or Vecchia fit."""
    checks, x = [], thinned(data.x[data.observed_rows], 20_000)
    if state.leave_one_out is not None:
        checks.append(_coverage(state.leave_one_out))
        if state.stationary_score is not None:
            checks.append(_score(state.leave_one_out, state.stationary_score, state))
    if options.likelihood == "gaussian":
        checks.append(_variance(data, state, x))
    return [*checks, _limits(state.model.covar_module, x, options)]


def _coverage(loo: LeaveOneOut) -> Check:
    bound = _COVERAGE[loo.coverage > 0.95]
    slack = 2 * math.sqrt(bound * (1 - bound) / loo.num_scored)
    if loo.coverage < 0.95:
        remedy = 'They are too narrow: if y is skewed fit its log, and for outliers try likelihood="student_t".'
    else:
        remedy = "They are too wide, as when a few values are extreme or many are equal: try a transform of y."
    finding = f"95% intervals hold {loo.coverage:.1%} of the values, each left out in turn"
    return _verdict("coverage", _COVERAGE[0] - slack <= loo.coverage <= _COVERAGE[1] + slack, finding, remedy)


def _score(loo: LeaveOneOut, stationary_score: float, state: State) -> Check:
    # The fields have seen the value that is left out, which is worth about a nat for each effective parameter.
    freedom = sum(max(0.0, own - 1) for own in state.degrees_of_freedom.values())
    gain = stationary_score - loo.log_score - freedom / loo.num_values
    slack = _SCORE_MARGIN + 2 * math.sqrt(1 + 2 * freedom) / loo.num_values
    change = f"{'gains' if gain >= 0 else 'loses'} {abs(gain):.3f} nats a value"
    finding = f"the leave-one-out log score {change} on the stationary model"
    return _verdict("score", gain > -slack, finding, "The fields do not pay: try stationary=True, or fewer vary_along.")


def _variance(data: Observations, state: State, x: Tensor) -> Check:
    model = state.model
    if state.reference is None:
        observed = float((data.y - model.mean_module(data.x)).square().nanmean())
    else:
        observed = state.reference.variance
    ratio = float((model.covar_module.variance(x) + model.noise_model.variance(x)).mean()) / observed
    if ratio > 1:
        remedy = (
            "Predictions among the data can still be good, but not the variance, the eigensurfaces or predictions "
            'far from the data. A trend or several scales cause this: try mean="linear", or a rougher correlation.'
        )
    else:
        remedy = "It misses large-scale variation: remove each point's mean and trend, or try a rougher correlation."
    finding = f"the model's mean variance is {ratio:.3g} times the data's"
    return _verdict("variance", 1 / _VARIANCE_FACTOR <= ratio <= _VARIANCE_FACTOR, finding, remedy)


def _limits(kernel: NonstationaryKernel, x: Tensor, options: Options) -> Check:
    matrix, variance = kernel.anisotropy_matrix(x), kernel.variance(x)
    lengths = matrix.diagonal(dim1=1, dim2=2).rsqrt()
    extents = GEOMETRIES[options.geometry].extents(x[:, : options.num_dims])
    problems = []
    if torch.linalg.eigvalsh(matrix * lengths[:, None] * lengths[..., None]).min() < _THINNEST_ELLIPSE:
        remedy = "Look for an outlier, rotate the coordinates, or try diagonal=True."
        problems.append(("an ellipse has collapsed to a line", remedy))
    for column in ((lengths.amax(0) > _LONGEST_SCALE * extents) & (extents > 0)).nonzero()[:, 0].tolist():
        problems.append((f"length scale {column} is far beyond the data", "Drop that coordinate if y ignores it."))
    if (spread := float(variance.max() / variance.min())) > _WIDEST_VARIANCES:
        remedy = "Leave out regions where y is constant, transform y, or try vary_variance=False."
        problems.append((f"the variance changes by a factor of {spread:.1g}", remedy))
    findings, remedies = [finding for finding, _ in problems], [remedy for _, remedy in problems]
    return _verdict("fields", not problems, "; ".join(findings) or "none has run to a limit", " ".join(remedies))
