"""The priors of a kernel and its noise. Lengths are in standard deviations of x, and variances are shares of y's."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..fields.base import LinearField
from .components import Component, FieldGroup, groups_of
from .factors import Normal, PriorFactor, anchored, exponential_deviation, soft_limit

LOG_RADIUS = Normal(math.log(2), 1.5)  # what the directions have in common
LOG_RADIUS_SPREAD = 1.0  # of each direction about that
LOG_VARIANCE = Normal(0.0, 1.5)
NOISE_DEVIATION = 0.5  # the mean of the exponential prior of the noise's standard deviation

# Beside fields, the levels are held near those of the stationary fit. Free, they run to long ranges and no noise,
# where a slight ripple in a field imitates the data. A field cannot imitate several realizations at once, so the
# spreads grow with the root of their number.
ANCHOR_SPREAD, NOISE_ANCHOR_SPREAD = 0.2, 0.4
# Many realizations pay for fine fields, and those draw the variance up without end, since the larger it is the
# slighter they can be. So its level has a soft limit at the larger of the data's variance and the stationary fit's.
# The more realizations there are, the better the former measures it, and the nearer to that the limit comes.
CEILING_SPREAD = 0.1
# A region of equal values, such as zeros, would draw both variances to nothing. So beside fields the noise
# variance is at least this share of the stationary fit's typical leave-one-out variance.
NOISE_FLOOR = 1e-3


class Anchor(NamedTuple):
    """What decides the kriging weights of the stationary fit. The overall scale is left free."""

    alphas: list[float]
    shapes: list[float]  # the correlation's raw parameters
    log_noise_ratio: float
    log_variances: list[float]  # of each scale, the leading one first
    num_realizations: int

    @classmethod
    def at(cls, scales: list[Tensor], shapes: Tensor, log_noise: Tensor, num_realizations: int) -> "Anchor":
        """From the levels of each scale, and the leading one's shape."""
        *alphas, log_variance = scales[0].tolist()
        log_variances = [levels[-1].item() for levels in scales]
        return cls(alphas, shapes.tolist(), log_noise.item() - log_variance, log_variances, num_realizations)


class Penalty(NamedTuple):
    """The weights on a field's roughness and on its spread, in the place of its components."""

    weight: float
    shrinkage: float = 0.0


@dataclass
class KernelPrior:
    """Each field is a level plus smooth components. Without the components, the model is stationary.

    Attributes:
        log_extents: Of the points along each direction of A.
        log_crowding: Along each. The lengths may as well be those within a cluster, so it widens their prior.
        spreads: Of all the columns of x, which the components' length scales are measured in.
        shapes: For the entries of the correlation's raw parameters, by their names.
        variance: Of y about its mean.
        penalties: By the name of the field.
        is_whole: False in model files of formats 1 and 2, which have the penalties and a ridge alone.
    """

    log_extents: list[float]
    log_crowding: list[float]
    spreads: list[float]
    angle_spread: float
    shapes: dict[str, list[Normal]]
    components: list[Component]
    on_sphere: bool
    variance: float = 1.0
    penalties: dict[str, Penalty] = field(default_factory=dict)
    anchor: Anchor | None = None
    is_whole: bool = True

    @property
    def of_shapes(self) -> list[Normal]:
        return [prior for entries in self.shapes.values() for prior in entries]

    def level_distribution(self, num_angles: int) -> tuple[Tensor, Tensor]:
        """The mean of the log radii, the angles and log σ², and R such that ``white @ R`` has their covariance."""
        num_dims = len(self.log_extents)
        means = [LOG_RADIUS.mean - log_extent for log_extent in self.log_extents]
        means += [0.0] * num_angles + [LOG_VARIANCE.mean + math.log(self.variance)]
        spreads = [LOG_RADIUS_SPREAD] * num_dims + [self.angle_spread] * num_angles + [LOG_VARIANCE.spread]
        common = [math.hypot(LOG_RADIUS.spread, own / 2) for own in self.log_crowding] + [0.0] * (num_angles + 1)
        mean, each, shared = torch.tensor([means, spreads, common], dtype=torch.float64, device="cpu")
        return mean, torch.cat([each.diag(), shared[None]])

    def about_scale(self, levels: Tensor, shapes: Tensor) -> list[PriorFactor]:
        """For the free α's and log σ² of one scale, and the raw parameters of its correlation."""
        mean, root = self.level_distribution(len(levels) - len(self.log_extents) - 1)
        whitening = torch.linalg.cholesky(root.T @ root).inverse()
        of_shapes = [prior.about(shape) for prior, shape in zip(self.of_shapes, shapes, strict=True)]
        return [PriorFactor(whitening.to(levels) @ (levels - mean.to(levels))), *of_shapes]

    def about_noise(self, log_noise: Tensor) -> PriorFactor:
        return PriorFactor(log_noise - math.log(NOISE_DEVIATION**2 * self.variance), exponential_deviation)

    def anchoring(self, scales: list[Tensor], shapes: Tensor, log_noise: Tensor | None) -> list[PriorFactor]:
        """For the levels of each scale, the leading one's shape and any noise. Empty without an anchor."""
        if (anchor := self.anchor) is None:
            return []
        leading = scales[0]
        moves = [
            (torch.cat([leading[:-1], shapes]) - leading.new_tensor(anchor.alphas + anchor.shapes)) / ANCHOR_SPREAD
        ]
        if log_noise is not None:
            moves.append((log_noise - leading[-1:] - anchor.log_noise_ratio) / NOISE_ANCHOR_SPREAD)
        above = (leading.new_tensor(anchor.log_variances) - math.log(self.variance)).clamp(min=0)
        ceilings = math.log(self.variance) + above / anchor.num_realizations
        excess = (torch.stack([levels[-1] for levels in scales]) - ceilings) / CEILING_SPREAD
        return [
            PriorFactor(torch.cat(moves) / math.sqrt(anchor.num_realizations), anchored),
            PriorFactor(excess, soft_limit),
        ]

    def groups(self, fields: dict[str, LinearField]) -> list[FieldGroup]:
        """The prior of these named fields about their levels, as far as they have components."""
        return groups_of(fields, self.components, self.spreads, self.on_sphere)
