"""The priors of the white parameters, as GPyTorch's marginal log likelihoods take them.

The joint mode of a component's weights and its amplitude would overfit. So the amplitude pays an *Occam term*, which
stands for the determinant in the Laplace approximation of its evidence: ½ Σⱼ log(1 + amplitude² κ ‖modeⱼ‖²), where κ
is the information in one point. It needs no pass over the data, so the loss stays cheap and deterministic.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends import small
from ..backends.small import Array
from ..support.priors import PlainPrior
from .base import Normal
from .components import Component, amplitude_cost, amplitude_slope, kind_of

# κ. The Fisher information in one point is about 0.5 for a log variance and 4 for an α, but only while the process is
# rough or noisy. Where it is smooth, a field can imitate it, and the information grows without bound. These allow for
# that. They were set on fifteen real data sets and on twelve of BoTorch's test functions.
_POINT_INFORMATION = {
    "log radius": 8.0,
    "range": 8.0,
    "angle": 8.0,
    "log variance": 8.0,
    "scale": 2.0,
    "log noise": 0.5,
}
# Many data are nearly additive in their columns, so additive fields imitate them far more easily still.
_ADDITIVE_FACTOR = {
    "log radius": 30.0,
    "range": 30.0,
    "angle": 30.0,
    "log variance": 1000.0,
    "scale": 1000.0,
    "log noise": 1.0,
}


def point_information(component: Component, is_additive: bool) -> float:
    """κ."""
    kind = kind_of(component.name)
    count = len(component.fields) if kind == "range" else 1  # The scale leaves the ratio of signal to noise alone.
    return count * _POINT_INFORMATION[kind] * (_ADDITIVE_FACTOR[kind] if is_additive else 1.0)


class WhitePrior(PlainPrior):
    """Of a vector with the raw amplitudes of some ``WhiteFields``, their raw levels and weights, and raw shapes."""

    support = torch.distributions.constraints.real_vector
    has_rsample = True
    centers: Tensor
    spreads: Tensor

    def __init__(self, fields: Any, shapes: Sequence[Normal]) -> None:
        normals = [Normal(0.0, 1.0)] * (len(fields.level_root) + fields.information.numel()) + list(shapes)
        super().__init__((len(fields.mean_amplitudes) + len(normals),))
        self._source = (fields,)  # In a tuple, they are no part of the prior's state.
        for name, buffer in zip(["centers", "spreads"], fields.level_root.new_tensor(normals).T, strict=True):
            self.register_buffer(name, buffer.contiguous(), persistent=False)

    def log_prob(self, vector: Tensor) -> Tensor:
        (fields,) = self._source
        constants = fields.mean_amplitudes, fields.information, self.centers, self.spreads
        return small.evaluate(_white_log_density, [vector], constants)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        amplitudes = self.centers.new_empty(*sample_shape, self.event_shape[0] - len(self.centers)).exponential_()
        white = self.centers.new_empty(*sample_shape, len(self.centers)).normal_()
        return torch.cat([amplitudes.log(), self.centers + self.spreads * white], -1)


def _white_log_density(
    xp: Any, vector: Array, mean_amplitudes: Array, information: Array, centers: Array, spreads: Array
) -> tuple[Array, small.PullBack]:
    count = len(mean_amplitudes)
    raw_amplitudes, white = vector[..., :count], (vector[..., count:] - centers) / spreads
    amplitudes = mean_amplitudes * xp.exp(raw_amplitudes)
    gains = amplitudes[..., None] ** 2 * information
    of_amplitudes = raw_amplitudes - amplitude_cost(amplitudes, mean_amplitudes)

    def pull_back(cotangent: Array) -> list[Array]:
        for_amplitudes = 1 - amplitude_slope(amplitudes, mean_amplitudes) - (gains / (1 + gains)).sum(-1)
        return [cotangent[..., None] * xp.concatenate([for_amplitudes, -white / spreads], axis=-1)]

    return of_amplitudes.sum(-1) - (xp.log1p(gains).sum((-2, -1)) + (white**2).sum(-1)) / 2, pull_back
