"""The penalised complexity prior of the noise."""

from typing import Any

import torch
from torch import Tensor

from ..backends import small
from ..backends.small import Array
from .base import Cost, CurvedPrior

NOISE_DEVIATION = 0.5  # as a share of the standard deviation of y


class NoisePrior(CurvedPrior):
    """Of the log noise variance, whose standard deviation is exponential with the mean ``deviation``.

    Args:
        persistent: Whether that mean is part of the ``state_dict``.
    """

    support = torch.distributions.constraints.real
    has_rsample = True
    deviation: Tensor

    def __init__(self, persistent: bool) -> None:
        super().__init__()
        self.register_buffer("deviation", torch.tensor(NOISE_DEVIATION), persistent)

    def cost(self, statistics: Tensor) -> Cost:
        """As a noise vanishes, so does the true curvature. The posterior's is then a half, which this takes always."""
        value, pull_back = _log_density(torch, statistics, self.deviation)
        return Cost(self.deviation.log() - 1 - value, pull_back(-1.0)[0], torch.full_like(statistics, 0.5))

    def log_prob(self, statistics: Tensor) -> Tensor:
        density = small.evaluate(_log_density, [statistics], [self.deviation])
        return density if self.share == 1 else self.share * density

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return 2 * (self.deviation * self.deviation.new_empty(sample_shape).exponential_()).log()


def _log_density(xp: Any, level: Array, deviation: Array) -> tuple[Array, small.PullBack]:
    log_deviation = level / 2
    ratio = xp.exp(log_deviation) / deviation
    return log_deviation - ratio, lambda cotangent: [cotangent * (1 - ratio) / 2]
