"""Starting values."""

import copy
import math

import torch
from torch import Tensor

from ..checks import distinct_rows, eye
from ..inference.observations import Observations
from ..inference.solvers import Solver
from ..kernels.geometry import GEOMETRIES
from .bases import basis_sizes
from .means import RegressionMean
from .model import NOISE_FLOOR, Model, blank_model, make_fields, regress_fields, starting_mean, thinned
from .options import Options
from .state import State


def _resolution(coordinates: Tensor) -> Tensor:
    """About how many points lie along each direction.

    A direction that multiplies the number of distinct points, as on a grid or for time at fixed stations,
    has that many. The others share the remaining points equally.
    """
    total, dims = len(distinct_rows(coordinates)), range(coordinates.shape[1])
    others = [len(distinct_rows(coordinates[:, [p for p in dims if p != q]])) for q in dims]
    counts = total / coordinates.new_tensor(others)
    regular = counts > 1.5
    return counts.where(regular, (total / counts[regular].prod()).clamp(min=1) ** (1 / (~regular).sum().clamp(min=1)))


@torch.no_grad()
def initial_model(data: Observations, options: Options, mean: RegressionMean | None = None) -> Model:
    """A stationary model with the least-squares mean, the variance about it, and little noise.

    Its length scales are of the size of the domain, and in the proportions of the points' spacing.
    """
    mean = starting_mean(data, options) if mean is None else copy.deepcopy(mean)
    variance = float((data.y - mean(data.x)).square().nanmean())
    if not variance > 1e-26 * float(data.y.square().nanmean()):
        raise ValueError(f"y is exactly its {options.mean} mean, so there is no covariance to estimate.")
    coordinates = data.x[:, : options.num_dims]
    log_radii = -GEOMETRIES[options.geometry].extents(coordinates).log()
    if options.geometry == "euclidean":
        log_counts = _resolution(coordinates).log()
        log_radii += log_counts - log_counts.mean()
    model = blank_model(data, options, mean, NOISE_FLOOR * variance)
    _set(model, log_radii, variance, 0.02)
    return model


def _set(model: Model, log_radii: Tensor, variance: float, noise_share: float) -> None:
    angles = log_radii.new_zeros(math.comb(len(log_radii), 2))
    model.covar_module.anisotropy.set_constant(torch.cat([log_radii, angles]))
    model.covar_module.log_variance.set_constant([math.log(variance)])
    model.likelihood.raw_noise.fill_(math.log(noise_share * variance))


@torch.no_grad()
def search_scales(model: Model, solver: Solver, options: Options) -> None:
    """Try length scales from the points' spacing to the domain's size, together and then one at a time.

    The likelihood is flat far from the right length scale, where no gradient would lead to it.
    """
    data, num_dims = solver.data, options.num_dims
    values, mean = model.covar_module.field_values(data.x[:1])[0], model.mean_module(data.x)
    variance = math.exp(values[-1])

    def attempt(log_radii: Tensor, noise_share: float) -> tuple[float, Tensor, float, float]:
        _set(model, log_radii, variance, noise_share)
        log_determinant, quadratic, count = (float(t.sum()) for t in solver.terms(model.prior_at(data.x, mean)))
        scale = quadratic / count  # The best common factor of signal and noise has a closed form.
        return log_determinant + count * math.log(scale), log_radii, scale * variance, noise_share

    shortest = math.log(max(1.0, len(data.x) ** (1 / num_dims) / math.sqrt(12)))
    shifts = [shortest - k * (shortest + 1) / 3 for k in range(4)]
    best = min((attempt(values[:num_dims] + s, share) for s in shifts for share in (0.01, 0.5)), key=lambda a: a[0])
    for step in [sign * 1.2 * axis for axis in eye(num_dims, values) for sign in (1, -1)]:
        for _ in range(3):
            if (trial := attempt(best[1] + step, best[3]))[0] > best[0] - 2:
                break
            best = trial
    _set(model, *best[1:])


@torch.no_grad()
def warm_state(blank: Model, earlier: Model, data: Observations, options: Options) -> State:
    """The covariance of an earlier fit, carried over to a basis that these options allow."""
    kernel, x = earlier.covar_module, data.x
    if (kernel.num_dims, kernel.geometry) != (options.num_dims, options.geometry):
        raise ValueError("start has other coordinates or another geometry than this fit.")
    size = None
    if not options.stationary:
        sizes, wanted = list(basis_sizes(data, options)), math.prod(earlier.basis_size or [])
        size = max((s for s in sizes if math.prod(s) <= wanted), default=sizes[0])
    sample = thinned(x, 20_000)
    values = kernel.field_values(sample)
    values[:, len(options.free_alphas) : -1] = 0
    model = blank.with_fields(*regress_fields(make_fields(x, options, size), sample, values, options))
    model.likelihood.raw_noise.copy_(earlier.noise.maximum(blank.noise / 100).log())
    return State(model, stage="final" if size is None else "basis")
