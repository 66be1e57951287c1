"""Priors that serve GPyTorch's marginal log likelihoods and Fisher scoring alike."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..support.priors import PlainPrior

_ANCHOR_BEND = 2.0  # in standard deviations: where an anchor's pull stops growing


class Cost(NamedTuple):
    """For each statistic: how far its log density is below the peak, the slope of that, and its curvature."""

    value: Tensor
    slope: Tensor
    curvature: Tensor


class CurvedPrior(PlainPrior):
    """Of independent statistics. Its closure must give them as affine functions of the parameters."""

    def cost(self, statistics: Tensor) -> Cost:
        raise NotImplementedError

    def log_prob(self, statistics: Tensor) -> Tensor:
        return -self.share * self.cost(statistics).value.sum()


class NormalPrior(CurvedPrior):
    def __init__(self, center: float = 0.0, spread: float = 1.0) -> None:
        super().__init__()
        self.center, self.spread = center, spread

    def cost(self, statistics: Tensor) -> Cost:
        z = (statistics - self.center) / self.spread
        return Cost(z * z / 2, z / self.spread, torch.full_like(z, self.spread**-2))


class SoftLimit(CurvedPrior):
    """Flat below zero and standard normal above. A hard wall would stall the steps along it."""

    def cost(self, statistics: Tensor) -> Cost:
        excess, is_near = statistics.clamp(min=0), statistics > -1e-5  # A fit can start on it, where rounding decides.
        return Cost(excess * excess / 2, excess, is_near.to(excess))


class AnchorPrior(CurvedPrior):
    """Standard normal at first, with exponential tails that strong evidence overcomes."""

    def cost(self, statistics: Tensor) -> Cost:
        weakening = (1 + (statistics / _ANCHOR_BEND) ** 2).sqrt()
        return Cost(_ANCHOR_BEND**2 * (weakening - 1), statistics / weakening, 1 / weakening)


class Normal(NamedTuple):
    mean: float
    spread: float

    def standardized(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.spread
