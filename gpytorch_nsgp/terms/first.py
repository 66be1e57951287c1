"""The first model, which an estimation starts from."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..estimation.start import set_levels
from ..kernels.coefficients import CoefficientKernel
from ..kernels.geometry import GEOMETRIES
from ..kernels.layout import MOST_FULL_DIMS
from ..likelihoods.families import Family
from ..likelihoods.process import GaussianProcess, StudentTProcess
from ..likelihoods.transforms import BoxCox
from ..model.choice import WEAK_INFORMATION
from ..model.model import Model
from ..model.options import Options
from ..model.term import Surface, Term
from ..posterior.ep import EPSites
from ..posterior.estimate import Estimate
from ..priors.components import Penalty, components_for
from ..support.tensors import resolution
from .cells import num_cells
from .local_linear import LocalLinearMean
from .trend import Trend


def blank_model(data: Observations, options: Options, trend: Trend, variance: float = 1.0) -> Model:
    """A stationary one, whose covariance is yet to be set, for y of this variance about the mean."""
    kernel = CoefficientKernel(data.x, options.layout, copy.deepcopy(options.correlation)).to(data.x)
    kernel.prior.variance = variance
    if weights := options.weights_by_field():  # A fixed smoothing takes the place of the kernel's components.
        kernel.prior.penalties = {name: Penalty(weight) for name, weight in weights.items()}
        kernel.prior.components = components_for(["log noise"] * options.layout.vary_noise)
    trend.set_prior_from(data.y)
    process = StudentTProcess() if options.process == "student_t" else GaussianProcess()
    model = Model(trend, kernel, process, data.x, options.time)
    # A variational fit keeps GPyTorch's form of its likelihood, which has no overdispersion.
    model.learns_noise = options.nugget and (options.has_full_likelihood or options.likelihood != "poisson")
    if data.variables:
        model.set_variables(data.num_variables, data.x.shape[1] - 1)
    return model


@torch.no_grad()
def first_estimate(
    data: Observations,
    options: Options,
    transform: BoxCox | None = None,
    kinds: Sequence[type[Term]] = (),
    progress: bool | None = False,
) -> Estimate:
    """A stationary model with the least-squares mean, the variance about it, and little noise.

    Its length scales are of the size of the domain, and in the proportions of the points' spacing.
    """
    ep_sites = EPSites.first(Family(options.likelihood, transform), data) if options.is_indirect(data) else None
    data = ep_sites.data if ep_sites is not None else data if transform is None else transform.apply(data)
    terms = [term for kind in kinds if (term := kind.first(data, options, progress)) is not None]
    for surface in (surfaces := [term for term in terms if isinstance(term, Surface)]):
        data = data.with_values(data.y - surface.moments(data.points)[0])
    trend = blank_trend(data, options, planner.has_many_sites(data) if surfaces else False)
    variance = _start_trend(trend, data, ep_sites and ep_sites.family.common_variance(ep_sites.observed))
    variance /= math.prod(surface.shrinkage for surface in surfaces) ** 2
    if not variance > 1e-26 * float(data.y.square().nanmean()):
        raise ValueError(f"y is exactly its {options.mean} mean, so there is no covariance to estimate.")
    # Few points, or those of many coordinates, are all distant. Rare events could not make up for a trend that is off.
    has_neighbors = data.counts.max() > 4 * num_cells(trend.trend_size) and options.num_dims <= MOST_FULL_DIMS
    is_clear = data.relative_information >= WEAK_INFORMATION
    trend.follows_cells = bool(trend.trend_size and has_neighbors and is_clear and not surfaces)
    model = blank_model(data, options, trend, variance)
    model.set_terms(terms)
    set_levels(model, _log_radii(data.x[:, : options.num_dims], options.geometry), variance, 0.02)
    return Estimate(model, transform, ep_sites)


def _log_radii(coordinates: Tensor, geometry: str) -> Tensor:
    log_counts = resolution(coordinates).log()
    if geometry == "sphere":
        log_counts[:2] = log_counts[:2].mean()
    return -GEOMETRIES[geometry].extents(coordinates).log() + (log_counts - log_counts.mean())


def blank_trend(data: Observations, options: Options, is_in_surface: bool) -> Trend:
    """Args:
    is_in_surface: Whether a shared mean at many sites has the constant and the covariates.
    """
    if options.mean == "local_linear":
        y = data.y if data.groups is None else data.y[0]
        return LocalLinearMean(data.x, y, data.groups, geometry=options.geometry)
    kind = "constant" if options.mean == "field" and not is_in_surface else options.mean
    return Trend(
        kind, data.x, options.num_dims, options.geometry, None if is_in_surface else data.covariates, data.variables
    )


def _start_trend(mean: Trend, data: Observations, common: float | None) -> float:
    """By least squares. It returns the variance about it that is not known noise.

    Args:
        common: The variance that EP sites were made for. They say nothing reliable of any other.
    """
    x, covariates, known = data.x, data.covariates, data.known_noise
    if not isinstance(mean, LocalLinearMean):
        mean.regress(x, data.y, covariates, 1.0 if common is None or known is None else common / (common + known))
    if common is not None:
        return common
    squares, counts = (data.y - mean(x, covariates)).square(), data.observed.sum(0)
    variance = float(squares.nanmean())
    for _ in range(0 if known is None or not variance else 20):  # Scoring, so that a few wild values cannot decide.
        assert known is not None
        weights = variance / (variance + known)
        if len(mean.coefficients):
            mean.regress(x, data.y, covariates, weights)
            squares = (data.y - mean(x, covariates)).square()
        excess = (weights**2 * (squares - known)).nansum() / (weights**2 * counts).sum()
        variance = max(float(excess), variance / 4, 1e-2 * float(known.min()), 1e-4 * float(known.median()))
    return variance
