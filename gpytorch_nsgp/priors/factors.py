"""A prior as a density of some standardised statistics of a module's parameters."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

ANCHOR_BEND = 2.0  # in standard deviations: where an anchor's pull stops growing
_HELD_SPREAD = 1e-4


class Cost(NamedTuple):
    """For each statistic: minus its log density, the slope of that, and the curvature that scoring takes for it."""

    value: Tensor
    slope: Tensor
    curvature: Tensor


Density = Callable[[Tensor], Cost]


def normal(z: Tensor) -> Cost:
    return Cost(z * z / 2, z, torch.ones_like(z))


def soft_limit(z: Tensor) -> Cost:
    """Flat below zero and normal above. A hard wall would stall the steps along it."""
    excess = z.clamp(min=0)
    return Cost(excess * excess / 2, excess, (z > -1e-5).to(z))  # A fit can start on it: rounding must not decide.


def apart(z: Tensor, least: float) -> Cost:
    """A soft limit that keeps z at least so far from zero."""
    shortfall = (least - z.abs()).clamp(min=0)
    return Cost(shortfall * shortfall / 2, -z.sign() * shortfall, (shortfall > 0).to(z))


def anchored(z: Tensor) -> Cost:
    """Normal at first, with exponential tails that strong evidence overcomes."""
    weakening = (1 + (z / ANCHOR_BEND) ** 2).sqrt()
    return Cost(ANCHOR_BEND**2 * weakening, z / weakening, 1 / weakening)


def exponential_deviation(z: Tensor) -> Cost:
    """For a log variance whose standard deviation is exponential with mean one.

    As a noise vanishes, so do this curvature and its Fisher information. The posterior's own curvature is then a half,
    since the slope of the likelihood has to balance that of the prior.
    """
    deviation = (z / 2).exp()
    return Cost(deviation - z / 2, (deviation - 1) / 2, torch.full_like(z, 0.5))


class PriorFactor(NamedTuple):
    statistics: Tensor  # affine in the parameters, with autograd's graph back to them
    density: Density = normal


class Normal(NamedTuple):
    mean: float
    spread: float

    def about(self, values: Tensor) -> PriorFactor:
        return PriorFactor((values - self.mean) / self.spread)


def held(values: Tensor) -> PriorFactor:
    """That they stay as they are."""
    return PriorFactor((values - values.detach()) / _HELD_SPREAD)
