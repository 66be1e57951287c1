"""The directions of the fields that the data inform, in which a model is optimised.

All fields have the basis that the most detailed one needs. The others are left with only the leading principal
components of their prior, a few for each effective parameter. In the rest they would hardly leave zero, and the
algebra costs the cube of all that are kept.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..model.model import Model
from ..model.parameters import Parameters, Subspace
from ..priors.components import TYPICAL_LENGTH_SCALE, basis_distances, component_correlation

_LEAST_AXES = 32
_AXES_FOR_EACH = 5  # effective parameter. A field that comes to have half as many for each gets more.


@torch.no_grad()
def informed_parameters(model: Model) -> Parameters:
    """By the model's ``freedom``. A field loses what it has in other directions."""
    whole, prior = model.as_vector(), model.covar_module.prior
    counts = {name: max(_LEAST_AXES, round(_AXES_FOR_EACH * freedom)) for name, freedom in model.freedom.items()}
    fields = [
        each
        for each in whole.fields
        if each.name not in prior.penalties and counts.get(each.name, each.size) < each.size
    ]
    if not fields or (distances := basis_distances(fields[0].field, prior.spreads, prior.on_sphere)) is None:
        return whole
    variances, axes = _principal_axes(distances)
    # Of equal variances, as on a square, rounding would choose.
    kept = {each.name: axes[variances > (1 - 1e-6) * variances[counts[each.name] - 1]] for each in fields}
    return Subspace.along(whole, kept)


def is_outgrown(parameters: Parameters, freedom: Mapping[str, float]) -> bool:
    return any(
        each.axes is not None and _AXES_FOR_EACH * freedom[each.name] > 2 * each.size for each in parameters.fields
    )


def _principal_axes(distances: Tensor) -> tuple[Tensor, Tensor]:
    """Of a typical component about its level, as rows, by falling variance. The level comes first."""
    correlation = component_correlation(distances, TYPICAL_LENGTH_SCALE, distances)[0]
    centred = correlation - correlation.mean(0)
    variances, axes = torch.linalg.eigh(centred - centred.mean(1, keepdim=True) + 1)
    return variances.flip(0), axes.T.flip(0)
