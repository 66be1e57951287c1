"""What a fitted model can tell about its own trustworthiness."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks.diagnostics import Diagnostics, Statistic
from ..checks.outliers import Heap, Outliers
from ..data.observations import Observations
from ..kernels.geometry import GEOMETRIES
from ..kernels.nonstationary import NonstationaryKernel
from ..model.options import Options
from ..posterior.estimate import Estimate
from ..solvers.leave_one_out import LeaveOneOut
from ..support.errors import SelfCheckWarning, counted
from ..support.linalg import eigh_each
from ..support.tensors import thinned
from ..terms.modes import Modes

COVERAGE = 0.90, 0.985  # of 95% intervals, before the allowance for sampling error
_CENTRAL_COVERAGE = 0.82  # of 50% intervals that are twice as wide as they should be
_GAP_EXCESS = 0.1  # of a moving average's squared error
_SCORE_MARGIN = 0.01  # nats for each value, likewise
_LOG_FACTOR = math.log(2)  # between the model's variance and the data's, up to which they agree
_MANY_REALIZATIONS = 10  # So many measure the variance itself, which eigensurfaces and prior samples then need.
_WIDE_SQUARES, _NARROW_SQUARES = 0.5, 2.0  # mean squared standardised errors: a width that is off by √2
_THINNEST_ELLIPSE = 1e-3  # the least eigenvalue of A's correlation matrix: 1 − |ρ| with two coordinates
_LONGEST_SCALE = 1000.0  # in standard deviations of the coordinate
_WIDEST_VARIANCES = 1e6  # the ratio of the largest to the smallest
_TRANSFORM_GAIN, _TRANSFORM_EVIDENCE = 0.1, 10.0  # nats for each value, and in all
_OUTLIERS_SHARE = 0.25  # of the squared leave-one-out error. Less widens the intervals by under a sixth.
_HEAP_SHARE, _HEAP_SIZE, _HEAP_EXCESS = 0.05, 8, 4.0  # of all values; in number; times the ties beside it

# A warning filter would be shared by all threads.
failures_are_expected = ContextVar("failures_are_expected", default=False)


class Check(NamedTuple):
    name: str
    passed: bool
    message: str  # what was found and, after a failure, what to try


def _verdict(name: str, passed: bool, finding: str, remedy: str) -> Check:
    return Check(name, passed, f"{finding}." if passed else f"{finding}. {remedy}")


def warn_of_failures(checks: Iterable[Check]) -> None:
    for name, passed, message in checks:
        if not passed and not failures_are_expected.get():
            warnings.warn(f"The {name} check failed: {message}", SelfCheckWarning, stacklevel=3)


def early_checks(found: Diagnostics) -> list[Check]:
    """Those that need only the data."""
    return [] if found.heap is None else [_heap(found.heap)]


@torch.no_grad()
def run_checks(data: Observations, options: Options, state: Estimate) -> list[Check]:
    """Those that the fit has the means for: leave-one-out needs a finished exact or Vecchia fit."""
    checks, found, x = [], state.diagnostics, thinned(data.x[data.observed_rows], 20_000)
    if found.leave_one_out is not None:
        checks.append(_coverage(found.leave_one_out, options.likelihood))
        if found.stationary_score is not None:
            checks.append(_score(found.leave_one_out, found.stationary_score, state))
    if options.likelihood == "gaussian" and state.ep_sites is None:  # Other values do not show their variance.
        checks.append(_variance(data, state, x))
    checks.append(_limits(state.model.scales, x, options))
    if found.region_coverage is not None:
        checks.append(_regions(found.region_coverage, found.region_excess))
    if found.transform_gain is not None:
        checks.append(_transform(found.transform_gain, data.num_values))
    # Beside a heap, every other value looks wild.
    if found.outliers is not None and (found.heap is None or _heap(found.heap).passed):
        checks.append(_outliers(found.outliers))
    return checks + early_checks(found)


def _regions(coverage: Statistic, excess: Statistic | None) -> Check:
    finding = f"95% intervals hold {coverage.value:.1%} of the values when regions like the data's gaps are left out"
    are_narrow = coverage.value + 2 * coverage.error < COVERAGE[0]
    is_beaten = excess is not None and excess.value - 2 * excess.error > _GAP_EXCESS
    if excess is not None:
        finding += f", where the error is {math.sqrt(max(0.0, 1 + excess.value)):.2f} times a moving average's"
    fault = "The intervals are too narrow" if are_narrow else "The predictions are poor"
    remedy = f"{fault} in large gaps: try one more of num_scales, a rougher correlation, or mean_covariates."
    return _verdict("regions", not (are_narrow or is_beaten), finding, remedy)


def _transform(gain: float, num_values: int) -> Check:
    finding = f"a log or a root of y {'gains' if gain >= 0 else 'loses'} {abs(gain):.2f} nats a value"
    passed = gain < max(_TRANSFORM_GAIN, _TRANSFORM_EVIDENCE / num_values)
    return _verdict("transform", passed, finding, 'y is skewed: try transform="box_cox" (--transform box_cox).')


def _outliers(found: Outliers) -> Check:
    if not found.total:
        return _verdict("outliers", True, "no value lies far from those around it", "")
    named = "; ".join(found.places) + f"; and {found.total - len(found.places):,} more" * (
        found.total > len(found.places)
    )
    finding = (
        f"{counted(found.total, 'outlier')}, far from the values nearby, with {found.share:.0%} of the squared error"
    )
    passed = found.share < _OUTLIERS_SHARE
    remedy = 'Correct or remove what is wrong, or use likelihood="student_t" (--likelihood student_t).'
    return _verdict("outliers", passed, finding + f": {named}" * bool(found.places and not passed), remedy)


def _heap(heap: Heap) -> Check:
    end, side = ("smallest", "below") if heap.is_below else ("largest", "above")
    if heap.share < _HEAP_SHARE or heap.size < _HEAP_SIZE or heap.excess < _HEAP_EXCESS:
        return _verdict("heap", True, "the values do not pile up at either end", "")
    remedy = (
        f"If that is a limit, such as no rain or the range of an instrument, use censored_{side}={heap.value:.15g} "
        f'(--censored-{side}). For counts, use likelihood="poisson".'
    )
    return _verdict("heap", False, f"{heap.share:.0%} of the values equal the {end}, {heap.value:g}", remedy)


def _coverage(loo: LeaveOneOut, likelihood: str = "gaussian") -> Check:
    def slack(bound: float) -> float:
        return 2 * math.sqrt(bound * (1 - bound) / loo.num_scored)

    finding = f"95% intervals hold {loo.coverage:.1%} of the values, each left out in turn"
    are_wide = loo.coverage > COVERAGE[1] + slack(COVERAGE[1])
    if loo.central_coverage is not None:  # Few values lie in the tails, so excess width shows far better here.
        finding += f", and 50% intervals {loo.central_coverage:.0%}"
        are_wide |= loo.central_coverage > _CENTRAL_COVERAGE + slack(_CENTRAL_COVERAGE)
    if loo.coverage < COVERAGE[0] - slack(COVERAGE[0]):
        remedy = 'try transform="box_cox" for skewed y, or for outliers likelihood="student_t".'
        remedy = remedy if likelihood == "gaussian" else "look for a second kind of values, and try mean_covariates."
        return _verdict("coverage", False, finding, f"They are too narrow: {remedy}")
    remedy = "Most are too wide, as when a few values are extreme or many are equal: look for those, or transform y."
    return _verdict("coverage", not are_wide, finding, remedy)


def _score(loo: LeaveOneOut, stationary_score: float, state: Estimate) -> Check:
    # The fields have seen the value that is left out, which is worth about a nat for each effective parameter.
    freedom = sum(max(0.0, edf - 1) for edf in state.degrees_of_freedom.values())
    gain = stationary_score - loo.log_score - freedom / loo.num_values
    slack = _SCORE_MARGIN + 2 * math.sqrt(1 + 2 * freedom) / loo.num_values
    change = f"{'gains' if gain >= 0 else 'loses'} {abs(gain):.3f} nats a value"
    finding = f"the leave-one-out log score {change} on the stationary model"
    return _verdict("score", gain > -slack, finding, "The fields do not pay: try stationary=True, or fewer vary_along.")


def _variance(data: Observations, state: Estimate, x: Tensor) -> Check:
    model = state.model
    of_modes = sum(float(modes.features(x).square().sum(1).mean()) for modes in model.of_kind(Modes))
    observed = model.covar_module.prior.variance + of_modes  # The priors are for what modes leave.
    # The level of an effect or a slope adds to the mean of the data, and not to their variance.
    of_levels = sum(model.basis(term, x).columns.mean(0).square().sum() for term in model.low_rank_terms.values())
    ratio = float((model.covariance(x, diag=True) + model.noise_model.variance(x)).mean() - of_levels) / observed
    finding, is_off = f"the model's mean variance is {ratio:.3g} times the data's", abs(math.log(ratio)) > _LOG_FACTOR
    # One realization of a smooth process varies far less than the process does, so only its gaps can show harm.
    harms = is_off and data.num_realizations >= _MANY_REALIZATIONS and abs(math.log(ratio)) > 2 * _LOG_FACTOR
    if is_off and (squares := state.diagnostics.region_squares) is not None:
        finding += (
            f", and its intervals in gaps are {max(squares.value, 1e-12) ** -0.5:.2g} times as wide as they should be"
        )
        if ratio > 1:
            harms = harms or squares.value + 2 * squares.error < _WIDE_SQUARES
        else:
            harms = harms or squares.value - 2 * squares.error > _NARROW_SQUARES
    if ratio > 1:
        remedy = (
            "Predictions among the data can still be good, but not the variance, the eigensurfaces or predictions "
            'far from the data. A trend or several scales cause this: try mean="linear", num_scales, or a rougher '
            "correlation."
        )
    else:
        remedy = "It misses large-scale variation: remove each point's mean and trend, or try a rougher correlation."
    return _verdict("variance", not harms, finding, remedy)


def _limits(kernels: list[NonstationaryKernel], x: Tensor, options: Options) -> Check:
    problems = dict(problem for kernel in kernels for problem in _problems(kernel, x, options))
    return _verdict(
        "fields", not problems, "; ".join(problems) or "none has run to a limit", " ".join(problems.values())
    )


def _problems(kernel: NonstationaryKernel, x: Tensor, options: Options) -> Iterator[tuple[str, str]]:
    """Findings, with their remedies."""
    matrix, variance = kernel.anisotropy_matrix(x), kernel.variance(x)
    lengths = matrix.diagonal(dim1=1, dim2=2).rsqrt()
    extents = GEOMETRIES[options.geometry].extents(x[:, : options.num_dims])
    if eigh_each(matrix * lengths[:, None] * lengths[..., None])[0].min() < _THINNEST_ELLIPSE:
        yield "an ellipse has collapsed to a line", "Look for an outlier, rotate the coordinates, or try diagonal=True."
    for column in ((lengths.amax(0) > _LONGEST_SCALE * extents) & (extents > 0)).nonzero()[:, 0].tolist():
        yield f"length scale {column} is far beyond the data", "Drop that coordinate if y ignores it."
    if (spread := float(variance.max() / variance.min())) > _WIDEST_VARIANCES:
        remedy = "Leave out regions where y is constant, transform y, or try vary_variance=False."
        yield f"the variance changes by a factor of {spread:.1g}", remedy
