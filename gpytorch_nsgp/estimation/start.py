"""Starting values."""

import math

import numpy as np
import torch
from torch import Tensor

from ..data.observations import Observations
from ..model.model import Model
from ..model.options import Options
from ..solvers.base import Solver
from ..support.tensors import thinned

_NO_NOISE = 1e-20  # of the variance


def set_levels(model: Model, log_radii: Tensor, variance: float, noise_share: float) -> None:
    angles = log_radii.new_zeros(model.covar_module.layout.num_alphas - len(log_radii))
    model.covar_module.anisotropy.set_constant(torch.cat([log_radii, angles]))
    model.covar_module.log_variance.set_constant([math.log(variance)])
    model.likelihood.raw_noise.fill_(math.log((noise_share if model.learns_noise else _NO_NOISE) * variance))


@torch.no_grad()
def search_lengths(model: Model, solver: Solver, is_scaled: bool) -> None:
    """Try length scales from the points' spacing to the domain's size, with little noise and with much.

    The likelihood is flat far from the right length scale, where no gradient would lead to it.

    Args:
        is_scaled: The sum of the variance and the noise stays, since the values are EP sites that were made for it.
    """
    num_points, solver = len(solver.data.x), solver.compact()
    data, num_dims = solver.data, model.covar_module.num_dims
    values, mean = model.covar_module.field_values(data.x[:1])[0], model.mean(data.x, data.covariates)
    variance = math.exp(values[-1])

    def attempt(log_radii: Tensor, noise_share: float) -> tuple[float, Tensor, float, float]:
        left = 1 - noise_share * is_scaled
        signal, ratio = variance * left, noise_share / left
        set_levels(model, log_radii, signal, ratio)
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
    set_levels(model, *best[1:])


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
    shape, ours = earlier.covar_module.correlation, model.covar_module.correlation
    if type(shape) is type(ours) and shape.state_dict().keys() == ours.state_dict().keys():
        ours.load_state_dict(shape.state_dict())
        room = 2 if isinstance(options.num_scales, str) else options.num_scales
        if (
            1 < len(earlier.scales) <= room
            and len(theirs.free_alphas) == len(layout.free_alphas)
            and not has_other_angles
        ):
            for term in (term for term in earlier.terms.values() if term.name == "scale"):
                model.add(copied := type(term).blank(model, term.state_dict()))
                copied.load_state_dict(term.state_dict())
            if (anchor := model.covar_module.prior.anchor) is not None:
                model.set_anchor(anchor.num_realizations)
    # Under the default amplitudes, the first step would flatten the fields of a start that has no components.
    spreads, known = dict(zip(layout.names, values.std(0).tolist(), strict=True)), earlier.field_components
    for name, component in model.field_components.items():
        if name in known:
            component.amplitude, component.length_scale = known[name].amplitude, known[name].length_scale
        elif not known and spreads.get(name, 0.0) > 0.1:
            component.amplitude = spreads[name]
    return model
