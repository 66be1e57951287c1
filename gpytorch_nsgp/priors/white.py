"""The priors of the white parameters, as GPyTorch's marginal log likelihoods take them.

The joint mode of a pattern's weights and its amplitude would overfit. So the amplitude pays an *Occam term*, which
stands for the determinant in the Laplace approximation of its evidence: ½ Σⱼ log(1 + amplitude² κ ‖modeⱼ‖²), where κ
is the information in one point. It needs no pass over the data, so the loss stays cheap and deterministic.
"""

import math
import os
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from gpytorch.priors import Prior
from torch import Tensor, nn

from ..backends import small
from ..backends.small import Array
from .levels import LOG_RADIUS, NOISE_DEVIATION
from .patterns import Pattern, amplitude_cost, amplitude_slope, kind_of

C = dict(reach=1.0, ka=8.0, kv=1.0, kn=0.5, ks=0.5, wall=0.5, wall0=0.0, ceil=0.5, kr=1.0) | eval(
    f"dict({os.environ.get('C', '')})"
)


def point_information(pattern: Pattern) -> float:
    """κ."""
    per_point = {
        "log radius": C["ka"],
        "angle": C["ka"],
        "range": C["kr"] * C["ka"] * len(pattern.fields),
        "log variance": C["kv"],
        "log noise": C["kn"],
        "scale": C["ks"],
    }
    return per_point[kind_of(pattern.name)]


class _PlainPrior(Prior):
    """One that GPyTorch, BoTorch and Pyro can draw from, and that checks no arguments in a training step."""

    arg_constraints: ClassVar[dict[str, object]] = {}
    has_rsample = True

    def __init__(self, event_shape: tuple[int, ...]) -> None:
        nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, event_shape=torch.Size(event_shape), validate_args=False)
        self._transform = None

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_PlainPrior":
        """GPyTorch asks for the shape of the parameter, which a draw has already."""
        return self


class WhitePrior(_PlainPrior):
    """Of a vector with the raw amplitudes of some ``WhiteFields``, their raw levels, their weights, and raw shapes.

    A user's loop has no stationary fit to anchor the levels at. Soft limits take the anchor's place: on the mean length
    scale, at the typical distance between two points, and on the variance, at that of y.
    """

    support = torch.distributions.constraints.real_vector
    limits: Tensor
    centers: Tensor
    spreads: Tensor

    def __init__(self, fields: Any, num_dims: int, shapes: list[tuple[float, float]]) -> None:
        root, count = fields.level_root, len(fields.level_root) + fields.information.numel()
        super().__init__((len(fields.reaches) + count + len(shapes),))
        self._source = (fields,)  # In a tuple, they are no part of the prior's state.
        longest = LOG_RADIUS.mean + math.log(num_dims) / 2 + C["wall0"]
        slopes = torch.stack([-root[:, :num_dims].mean(1), root[:, -2]], 1)
        limits = torch.cat([slopes, root.new_tensor([[-longest, 0.0]])]) / root.new_tensor([C["wall"], C["ceil"]])
        centers, spreads = root.new_tensor([(0.0, 1.0)] * count + shapes).T
        for name, buffer in {"limits": limits, "centers": centers, "spreads": spreads}.items():
            self.register_buffer(name, buffer.clone(), persistent=False)

    def log_prob(self, vector: Tensor) -> Tensor:
        (fields,) = self._source
        constants = fields.mean_amplitudes, fields.information, self.limits, self.centers, self.spreads
        return small.evaluate(_white_log_density, [vector], constants)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        amplitudes = self.centers.new_empty(*sample_shape, self.event_shape[0] - len(self.centers)).exponential_()
        white = self.centers.new_empty(*sample_shape, len(self.centers)).normal_()
        return torch.cat([amplitudes.log(), self.centers + self.spreads * white], -1)


def _white_log_density(
    xp: Any, vector: Array, mean_amplitudes: Array, information: Array, limits: Array, centers: Array, spreads: Array
) -> tuple[Array, Callable[[Array], list[Array]]]:
    count, num_levels = len(mean_amplitudes), len(limits) - 1
    raw_amplitudes, white = vector[..., :count], (vector[..., count:] - centers) / spreads
    amplitudes, excess = (
        mean_amplitudes * xp.exp(raw_amplitudes),
        (white[..., :num_levels] @ limits[:-1] + limits[-1]).clip(0),
    )
    gains = amplitudes[..., None] ** 2 * information
    of_amplitudes = raw_amplitudes - amplitude_cost(amplitudes, mean_amplitudes) - xp.log1p(gains).sum(-1) / 2

    def pull_back(cotangent: Array) -> list[Array]:
        for_white = -white / spreads
        for_white[..., :num_levels] -= excess @ limits[:-1].T
        for_amplitudes = 1 - amplitude_slope(amplitudes, mean_amplitudes) - (gains / (1 + gains)).sum(-1)
        return [cotangent[..., None] * xp.concatenate([for_amplitudes, for_white], axis=-1)]

    return of_amplitudes.sum(-1) - ((white**2).sum(-1) + (excess**2).sum(-1)) / 2, pull_back


class NoisePrior(_PlainPrior):
    """Of the log noise variance, whose standard deviation is exponential with the mean ``deviation``."""

    support = torch.distributions.constraints.real
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__(())
        self.register_buffer("deviation", torch.tensor(NOISE_DEVIATION))

    def log_prob(self, level: Tensor) -> Tensor:
        return small.evaluate(_noise_log_density, [level], [self.deviation])

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return 2 * (self.deviation * self.deviation.new_empty(sample_shape).exponential_()).log()


def _noise_log_density(xp: Any, level: Array, deviation: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
    ratio = xp.exp(level / 2) / deviation
    return level / 2 - ratio, lambda cotangent: [cotangent * (1 - ratio) / 2]
