"""The priors of the white parameters, as GPyTorch's marginal log likelihoods take them.

The joint mode of a component's weights and its amplitude would overfit. So the amplitude pays an *Occam term*, which
stands for the determinant in the Laplace approximation of its evidence: ½ Σⱼ log(1 + amplitude² κ ‖modeⱼ‖²), where κ
is the information in one point. It needs no pass over the data, so the loss stays cheap and deterministic.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends import small
from ..backends.small import Array
from ..support.priors import PlainPrior
from .base import Normal
from .components import Component, amplitude_cost, kind_of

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
# So can the variance of a series: times a process that is nearly constant, it is a trend, which ends with the data.
_SERIES_FACTOR = {"log variance": 30.0, "scale": 30.0}
# Many data are nearly additive in their columns, so additive fields imitate them far more easily still.
_ADDITIVE_FACTOR = {
    "log radius": 30.0,
    "range": 30.0,
    "angle": 30.0,
    "log variance": 1000.0,
    "scale": 1000.0,
    "log noise": 1.0,
}
# A raw level of one is this share of its prior's spread. The data say far more of the levels than of all else, and
# L-BFGS takes steps in proportion to the root of that ratio.
LEVEL_STEP = 0.3
# A soft limit on log ν. The smoother the process, the further the information in one point exceeds κ.
_SMOOTHEST = Normal(1.0, 0.15)


def point_information(component: Component, is_additive: bool, is_series: bool) -> float:
    """κ."""
    kind = kind_of(component.name)
    count = len(component.fields) if kind == "range" else 1  # The scale leaves the ratio of signal to noise alone.
    factors = _ADDITIVE_FACTOR if is_additive else _SERIES_FACTOR if is_series else {}
    return count * _POINT_INFORMATION[kind] * factors.get(kind, 1.0)


class WhitePrior(PlainPrior):
    """Of a vector with the raw amplitudes of some ``WhiteFields``, their raw levels and weights, and raw shapes.

    Args:
        num_free: So many of the first levels have a prior of the user's instead.
        ends_in_nu: Whether the last shape is log ν.
    """

    support = torch.distributions.constraints.real_vector
    has_rsample = True
    centers: Tensor
    precisions: Tensor

    def __init__(self, fields: Any, shapes: Sequence[Normal], num_free: int, ends_in_nu: bool) -> None:
        normals = [Normal(0.0, 1 / LEVEL_STEP)] * len(fields.level_root)
        normals += [Normal(0.0, 1.0)] * fields.information.numel() + list(shapes)
        super().__init__((len(fields.mean_amplitudes) + len(normals),))
        self._source = (fields,)  # In a tuple, they are no part of the prior's state.
        self._log_density = functools.partial(_white_log_density, ends_in_nu)
        centers, spreads = fields.level_root.new_tensor(normals).T
        self.register_buffer("centers", centers.contiguous(), persistent=False)
        self.register_buffer("precisions", spreads**-2, persistent=False)
        self.precisions[:num_free] = 0

    def log_prob(self, vector: Tensor) -> Tensor:
        (fields,) = self._source
        constants = fields.mean_amplitudes, fields.information[:, fields.used], self.centers, self.precisions
        return small.evaluate(self._log_density, [vector], constants)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        amplitudes = self.centers.new_empty(*sample_shape, self.event_shape[0] - len(self.centers)).exponential_()
        white = self.centers.new_empty(*sample_shape, len(self.centers)).normal_()
        return torch.cat([amplitudes.log(), self.centers + self.precisions.rsqrt().nan_to_num(posinf=0) * white], -1)


def _white_log_density(
    ends_in_nu: bool, xp: Any, vector: Array, mean_amplitudes: Array, information: Array, centers: Array,
    precisions: Array,
) -> tuple[Array, small.PullBack]:  # fmt: skip
    count = len(mean_amplitudes)
    raw_amplitudes, moves = vector[..., :count], centers - vector[..., count:]
    amplitudes, pulls = mean_amplitudes * (shares := xp.exp(raw_amplitudes)), moves * precisions
    gains = amplitudes[..., None] ** 2 * information
    cost, slope = amplitude_cost(amplitudes, shares)
    excess = (vector[..., -1] - (_SMOOTHEST.mean if ends_in_nu else math.inf)).clip(0, None)
    wall = excess / _SMOOTHEST.spread**2

    def pull_back(cotangent: Array) -> list[Array]:
        slopes = xp.concatenate([1 - slope - (gains / (1 + gains)).sum(-1), pulls], axis=-1)
        of_shape = slopes[..., -1:]
        of_shape -= wall[..., None]
        return [cotangent[..., None] * slopes]

    squares = xp.log1p(gains).sum((-2, -1)) + (moves * pulls).sum(-1) + excess * wall
    return (raw_amplitudes - cost).sum(-1) - squares / 2, pull_back
