"""The priors of a kernel and its noise. Lengths are in standard deviations of x, and variances are shares of y's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fields.base import LinearField
from ..support.priors import PlainPrior
from .base import Normal
from .components import Component, FieldGroup, PenalisedField, Penalty, groups_of

LOG_RADIUS = Normal(math.log(2), 1.5)  # what the directions have in common
LOG_RADIUS_SPREAD = 1.0  # of each direction about that
LOG_VARIANCE = Normal(0.0, 1.5)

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
# |α| of the angles' levels, where |ρ| = 0.996. Stripes in the data draw an ellipse to a line, along an endless ridge.
WIDEST_ANGLE, _ANGLE_SPREAD = 3.5, 0.01


class Anchor(NamedTuple):
    """What decides the kriging weights of the stationary fit, and its variance."""

    alphas: list[float]
    shapes: list[float]  # the correlation's raw parameters
    log_noise_ratio: float
    log_variance: float
    num_realizations: float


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
        covers_levels: Whether the levels and the shapes had their priors when they were estimated.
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
    covers_levels: bool = True

    @property
    def of_shapes(self) -> list[Normal]:
        return [prior for entries in self.shapes.values() for prior in entries]

    def level_distribution(self, num_angles: int) -> tuple[Tensor, Tensor]:
        """The mean of the log radii, the angles and log σ², and R such that ``white @ R`` has their covariance."""
        num_dims = len(self.log_extents)
        means = [LOG_RADIUS.mean - log_extent for log_extent in self.log_extents]
        means += [0.0] * num_angles + [LOG_VARIANCE.mean + math.log(self.variance)]
        spreads = [LOG_RADIUS_SPREAD] * num_dims + [self.angle_spread] * num_angles + [LOG_VARIANCE.spread]
        common = [math.hypot(LOG_RADIUS.spread, crowding / 2) for crowding in self.log_crowding]
        common += [0.0] * (num_angles + 1)
        mean, each, shared = torch.tensor([means, spreads, common], dtype=torch.float64, device="cpu")
        return mean, torch.cat([each.diag(), shared[None]])

    def standardized(self, levels: Tensor, shapes: Tensor) -> Tensor:
        """Standard normal, from the free α's and log σ² of one scale and the raw parameters of its correlation."""
        mean, root = self.level_distribution(len(levels) - len(self.log_extents) - 1)
        whitening = torch.linalg.cholesky(root.T @ root).inverse()
        of_shapes = [prior.standardized(shape[None]) for prior, shape in zip(self.of_shapes, shapes, strict=True)]
        return torch.cat([whitening.to(levels) @ (levels - mean.to(levels)), *of_shapes])

    def beyond_widest(self, levels: Tensor) -> Tensor:
        """For a soft limit on the angles among these levels."""
        angles = levels[len(self.log_extents) : -1]
        return (torch.cat([angles, -angles]) - WIDEST_ANGLE) / _ANGLE_SPREAD

    def above_ceiling(self, levels: Tensor) -> Tensor:
        """For a soft limit on their log σ². There is none without an anchor."""
        if self.anchor is None:
            return levels[:0]
        height = max(0.0, self.anchor.log_variance - math.log(self.variance)) / self.anchor.num_realizations
        return (levels[-1:] - math.log(self.variance) - height) / CEILING_SPREAD

    def from_anchor(self, levels: Tensor, shapes: Tensor, log_noise: Tensor | None) -> Tensor:
        """The standardised distances. The overall scale is left free."""
        if (anchor := self.anchor) is None:
            return levels[:0]
        moves = (torch.cat([levels[:-1], shapes]) - levels.new_tensor(anchor.alphas + anchor.shapes)) / ANCHOR_SPREAD
        if log_noise is not None:
            moves = torch.cat([moves, (log_noise - levels[-1:] - anchor.log_noise_ratio) / NOISE_ANCHOR_SPREAD])
        return moves / math.sqrt(anchor.num_realizations)

    def groups(self, fields: dict[str, LinearField], axes: Mapping[str, Tensor] | None = None) -> list[FieldGroup]:
        """The prior of these named fields about their levels: by their penalties, or else by their components."""
        penalised = [
            PenalisedField(name, field, self.penalties[name])
            for name, field in fields.items()
            if name in self.penalties
        ]
        return [*penalised, *groups_of(fields, self.components, self.spreads, self.on_sphere, axes or {})]


class FieldPrior(PlainPrior):
    """Of the coefficients of a kernel's fields about their levels, in the order of its ``varying_fields``.

    Fisher scoring takes its curvature from the same :meth:`KernelPrior.groups`.
    """

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self._source, self._groups, self._made_for = (kernel,), list[FieldGroup](), ""

    def log_prob(self, deviations: Tensor) -> Tensor:
        (kernel,) = self._source
        fields = kernel.varying_fields()
        if (key := f"{kernel.prior.components} {len(deviations)} {deviations.device}") != self._made_for:
            self._groups, self._made_for = kernel.prior.groups(fields), key
        sizes = [field.coefficients.shape[-1] for field in fields.values()]
        by_name = dict(zip(fields, deviations.split(sizes), strict=True)) if fields else {}
        total = deviations.new_zeros(())
        for group in self._groups:
            joined = torch.cat([by_name[name] for name in group.names])
            total = total - joined @ group.precision.to(joined) @ joined / 2
        return self.share * total
