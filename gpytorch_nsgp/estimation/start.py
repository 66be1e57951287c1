"""Starting values."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from ..inference.families import Family
from ..inference.observations import Observations
from ..inference.solvers import Solver
from ..inference.transforms import BoxCox
from ..kernels.geometry import GEOMETRIES
from ..model.gp import Model
from ..model.local_linear import LocalLinearMean
from ..model.means import RegressionMean
from ..model.options import Options
from ..model.parameters import Parameters
from ..support.tensors import distinct_rows, thinned
from .diagnostics import Diagnostics, shared_share
from .ep import EPSites
from .estimate import Estimate
from .mean_field import MeanField, modelled


def _resolution(coordinates: Tensor) -> Tensor:
    """About how many points lie along each direction.

    A direction that multiplies the number of distinct points, as on a grid or for time at fixed stations,
    has that many. The others share the remaining points equally.
    """
    total, dims = len(distinct_rows(coordinates)), range(coordinates.shape[1])
    others = [len(distinct_rows(coordinates[:, [p for p in dims if p != q]])) if len(dims) > 1 else 1 for q in dims]
    counts = total / coordinates.new_tensor(others)
    regular = counts > 1.5
    return counts.where(regular, (total / counts[regular].prod()).clamp(min=1) ** (1 / (~regular).sum().clamp(min=1)))


def _starting_mean(data: Observations, options: Options, common: float | None) -> tuple[RegressionMean, float]:
    """The least-squares mean, and the variance about it that is not known noise.

    Args:
        common: The variance that EP sites were made for. They say nothing reliable of any other.
    """
    x, covariates, known = data.x, data.covariates, data.known_noise
    if options.mean == "local_linear":
        y = data.y if data.groups is None else data.y[0]
        mean: RegressionMean = LocalLinearMean(x, y, data.groups, geometry=options.geometry)
    else:
        mean = RegressionMean(options.mean, x, options.num_dims, options.geometry, covariates)
        mean.regress(x, data.y, covariates, 1.0 if common is None or known is None else common / (common + known))
    if common is not None:
        return mean, common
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
    return mean, variance


@torch.no_grad()
def starting_estimate(
    data: Observations, options: Options, transform: BoxCox | None = None, mean_field: MeanField | None = None
) -> Estimate:
    """A stationary model with the least-squares mean, the variance about it, and little noise.

    Its length scales are of the size of the domain, and in the proportions of the points' spacing.
    """
    ep_sites = EPSites.first(Family(options.likelihood, transform), data) if options.is_indirect(data) else None
    data = modelled(data, transform, mean_field) if ep_sites is None else ep_sites.data
    mean, variance = _starting_mean(data, options, ep_sites and ep_sites.family.common_variance(ep_sites.observed))
    if not variance > 1e-26 * float(data.y.square().nanmean()):
        raise ValueError(f"y is exactly its {options.mean} mean, so there is no covariance to estimate.")
    coordinates = data.x[:, : options.num_dims]
    log_radii = -GEOMETRIES[options.geometry].extents(coordinates).log()
    log_counts = _resolution(coordinates).log()
    if options.geometry == "sphere":
        log_counts[:2] = log_counts[:2].mean()
    log_radii += log_counts - log_counts.mean()
    model = Model(data, options, mean, variance)
    model.learns_noise = True
    _set(model, log_radii, variance, 0.02)
    may_share = options.has_full_likelihood and mean_field is None and ep_sites is None
    diagnostics = Diagnostics(shared_share(data, mean(data.x, data.covariates)) if may_share else None)
    return Estimate(model, transform, mean_field, ep_sites, diagnostics=diagnostics)


def _set(model: Model, log_radii: Tensor, variance: float, noise_share: float) -> None:
    angles = log_radii.new_zeros(model.covar_module.layout.num_alphas - len(log_radii))
    model.covar_module.anisotropy.set_constant(torch.cat([log_radii, angles]))
    model.covar_module.log_variance.set_constant([math.log(variance)])
    model.likelihood.raw_noise.fill_(math.log(noise_share * variance))


@torch.no_grad()
def search_scales(model: Model, solver: Solver, is_scaled: bool) -> None:
    """Try length scales from the points' spacing to the domain's size, with little noise and with much.

    The likelihood is flat far from the right length scale, where no gradient would lead to it.

    Args:
        is_scaled: The sum of the variance and the noise stays, since the values are EP sites that were made for it.
    """
    num_points, solver = len(solver.data.x), solver.compact()
    data, num_dims = solver.data, model.covar_module.num_dims
    values, mean = model.covar_module.field_values(data.x[:1])[0], model.mean_module(data.x, data.covariates)
    variance = math.exp(values[-1])

    def attempt(log_radii: Tensor, noise_share: float) -> tuple[float, Tensor, float, float]:
        left = 1 - noise_share * is_scaled
        signal, ratio = variance * left, noise_share / left
        _set(model, log_radii, signal, ratio)
        log_determinant, quadratic, count = (float(t.sum()) for t in solver.terms(model.prior_of(data, mean)))
        if is_scaled:
            return log_determinant + quadratic, log_radii, signal, ratio
        scale = quadratic / count  # The best common factor of signal and noise has a closed form.
        return log_determinant + count * math.log(scale), log_radii, scale * variance, noise_share

    shortest = math.log(max(1.0, num_points ** (1 / num_dims) / math.sqrt(12)))
    shifts = [shortest - k * (shortest + 1) / 3 for k in range(4)]
    # EP sites hardly show a small noise, so it would never grow. And they cannot tell the shortest scale from noise.
    shifts, shares = (shifts[1:], (0.5, 0.95)) if is_scaled else (shifts, (0.01, 0.5))
    # The same again in steps from the size of the domain down to that of its clusters, if they are far smaller.
    crowding = values.new_tensor(model.covar_module.prior.log_crowding)
    sizes = [
        values[:num_dims] + share * crowding for share in np.linspace(0, 1, 1 + int(crowding.max() / (shortest + 1)))
    ]
    best = min((attempt(size + s, share) for size in sizes for s in shifts for share in shares), key=lambda a: a[0])
    _set(model, *best[1:])


@torch.no_grad()
def restart_angles(model: Model) -> None:
    """Flatten the angles, which imitate what the radii lacked on a coarser basis, often with the wrong sign."""
    for term in Parameters.of(model).terms:
        if term.is_angle and (component := model.field_components.get(term.name)) is not None:
            component.restart()
            term.field.coefficients[term.output] = term.field.levels()[term.output] * term.field.constant_coefficients()


@torch.no_grad()
def carried_over(earlier: Model, stationary: Model, data: Observations, options: Options) -> Model:
    """A copy of the stationary model with the covariance of an earlier fit, on a basis that these options allow."""
    x, layout, size = data.x, options.layout, None
    if layout.varying:
        sizes, wanted = options.basis_sizes(data), math.prod(earlier.basis_size or [])
        size = max((s for s in sizes if math.prod(s) <= wanted), default=sizes[0])
    sample = thinned(x, 20_000)
    values = earlier.field_values(sample.to(earlier.noise.device)).to(x)
    theirs = earlier.covar_module.layout
    has_other_angles = (theirs.is_rotated, theirs.num_alphas) != (layout.is_rotated, layout.num_alphas)
    kept = options.num_dims if has_other_angles else len(layout.free_alphas)
    values = torch.cat([values[:, :kept], values.new_zeros(len(values), layout.num_alphas - kept), values[:, -2:]], 1)
    level = values[:, -1].mean()
    values[:, -1] -= level
    model = stationary.with_fields(layout.regress(layout.fields(x, size), sample, values))
    if model.learns_noise and earlier.learns_noise:
        model.likelihood.raw_noise.fill_(level)
    shape, own = earlier.covar_module.correlation, model.covar_module.correlation
    if type(shape) is type(own) and shape.state_dict().keys() == own.state_dict().keys():
        own.load_state_dict(shape.state_dict())
        room = 2 if isinstance(options.num_scales, str) else options.num_scales
        fits = 0 < len(earlier.scales) < room and len(earlier.scales[0].level) == len(layout.free_alphas) + 1
        if fits and not has_other_angles:
            model.scales = copy.deepcopy(earlier.scales).to(x)
            model.move_anchor()
    # Under the default amplitudes, the first step would flatten the fields of a start that has no components.
    spreads, known = dict(zip(layout.names, values.std(0).tolist(), strict=True)), earlier.field_components
    for name, component in model.field_components.items():
        if name in known:
            component.amplitude, component.length_scale = known[name].amplitude, known[name].length_scale
        elif not known and spreads.get(name, 0.0) > 0.1:
            component.amplitude = spreads[name]
    return model
