"""The stationary part of an adaptive kernel of one coordinate.

A series is asked for forecasts and across long gaps. With one scale, a kernel that follows its quick changes forgets
its level within a few of them, and one that follows the level takes those changes for noise.
"""

import math
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from ..backends.composition import Composition
from ..backends.formula import Stationary
from ..priors.base import Normal
from ..support.priors import closures_of
from ..support.tensors import take_members
from .correlations import Matern

# The priors of its logs: of the length scale over the standard deviation of x, and of the variance over that of y.
LOG_LENGTH, LOG_VARIANCE = Normal(1.0, 0.7), Normal(-0.5, 1.5)


class BroadPart(gpytorch.Module):
    """A Matérn 5/2 whose log length scale and log variance are ``center + raw_moves``.

    Args:
        extents: ``... × 1``: the standard deviation of each member's coordinate.
    """

    center: Tensor

    def __init__(self, extents: Tensor) -> None:
        super().__init__()
        center = torch.cat([extents.log() + LOG_LENGTH.mean, torch.full_like(extents, LOG_VARIANCE.mean)], -1)
        self.register_buffer("center", center)
        self.raw_moves, self.correlation = nn.Parameter(torch.zeros_like(center)), Matern(2.5)
        spreads = center.new_tensor([LOG_LENGTH.spread, LOG_VARIANCE.spread])
        self.register_prior("moves_prior", gpytorch.priors.NormalPrior(0 * spreads, spreads), *closures_of("raw_moves"))

    @property
    def variance(self) -> Tensor:
        return (self.center + self.raw_moves)[..., 1].exp()

    def forward(self, x: Tensor) -> Tensor:
        """Its features: the coordinate in length scales, and the standard deviation."""
        log_length, log_variance = (self.center + self.raw_moves)[..., None, :].split(1, -1)
        return torch.cat(torch.broadcast_tensors(x[..., :1] / log_length.exp(), (log_variance / 2).exp()), -1)

    def formula(self, like: Tensor) -> Composition:
        return Composition.single(Stationary, 2, self.correlation.profile(like))

    @torch.no_grad()
    def restart(self, variance: float) -> None:
        """For y of this variance."""
        self.center[..., 1] = LOG_VARIANCE.mean + math.log(variance)
        self.raw_moves.zero_()

    def take_members(self, batch_shape: torch.Size, index: Any) -> Self:
        self.center = take_members(self.center, 1, batch_shape, index)
        self.raw_moves.data = take_members(self.raw_moves, 1, batch_shape, index)
        return self
