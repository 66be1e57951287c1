"""Further scales beside a leading kernel, whose fields they follow."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor, nn

from ..backends.composition import Composition
from ..priors.factors import Normal, PriorFactor, apart, held, soft_limit
from ..priors.levels import KernelPrior
from .correlations import Correlation
from .geometry import Rotated
from .nonstationary import NonstationaryKernel

LOADING = Normal(0.5, 0.5)
# |α| of the angles' levels, where |ρ| = 0.996. Stripes in the data, as from a scanner, draw an ellipse to a line, along
# a ridge that has no end.
WIDEST_ANGLE, _ANGLE_SPREAD = 3.5, 0.01
LEAST_GAP = 0.4  # between the scales' mean log radii
LIMIT_SPREAD = 0.05  # of the half-normal prior on what that is missed by


class Scale(gpytorch.Module):
    """A kernel whose field values are ``level + loading · (the leading kernel's − their level)``.

    The α's have one loading and log σ² another. With both at zero the scale is stationary, and with both at one it
    is deformed as the leading kernel is. The data say too little about it for fields of its own.

    Args:
        level: The α's that are free, and then log σ². The other α's are zero.
    """

    def __init__(self, level: Tensor, correlation: Correlation) -> None:
        super().__init__()
        self.level, self.loadings = nn.Parameter(level.clone()), nn.Parameter(level.new_full((2,), LOADING.mean))
        self.correlation = correlation

    @property
    def numbers(self) -> Tensor:
        return torch.cat([self.level, self.loadings])

    def prior_factors(self, prior: KernelPrior, only_level: bool = False) -> list[PriorFactor]:
        """Its levels have the leading kernel's prior."""
        of_level, *of_shapes = prior.about_scale(self.level, self.correlation.raw_shapes(prior.shapes, self.level))
        limits = _angle_limits(self.level[len(prior.log_extents) : -1])
        return [of_level, limits] if only_level else [of_level, *of_shapes, LOADING.about(self.loadings), limits]

    def follow(self, deviations: Tensor, numbers: Tensor | None = None) -> Tensor:
        """Its field values from the leading kernel's deviations. ``numbers`` may be others, even for each point."""
        numbers, free = self.numbers if numbers is None else numbers, len(self.level) - 1
        alpha = numbers[..., :free] + numbers[..., -2:-1] * deviations[..., :free]
        log_variance = numbers[..., -3:-2] + numbers[..., -1:] * deviations[..., -1:]
        fixed = alpha.new_zeros(*alpha.shape[:-1], deviations.shape[-1] - 1 - free)
        return torch.cat([alpha, fixed, log_variance], -1)


def _angle_limits(angles: Tensor) -> PriorFactor:
    return PriorFactor((torch.cat([angles, -angles]) - WIDEST_ANGLE) / _ANGLE_SPREAD, soft_limit)


def level_of(kernel: NonstationaryKernel) -> Tensor:
    """The mean coefficient of each field of a fitted kernel."""
    return torch.cat([kernel.anisotropy.levels(), kernel.log_variance.levels()])


class _Following(nn.Module):
    """Some of a scale's field values, as a field."""

    def __init__(self, leading: NonstationaryKernel, scale: Scale, outputs: slice) -> None:
        super().__init__()
        self.leading, self.scale, self.outputs = leading, scale, outputs

    def forward(self, x: Tensor) -> Tensor:
        return self.scale.follow(self.leading.evaluate_fields(x) - level_of(self.leading))[..., self.outputs]


class ScaleSum(NamedTuple):
    """The sum of all scales, as a function of the leading kernel's field values."""

    leading: NonstationaryKernel
    further: Sequence[Scale] = ()

    @property
    def correlations(self) -> list[Correlation]:
        return [self.leading.correlation, *(scale.correlation for scale in self.further)]

    def separation(self) -> list[PriorFactor]:
        """What keeps the scales from merging, swapping or collapsing, and their loadings from moving."""
        levels = level_of(self.leading), *(scale.level for scale in self.further)
        radii = [level[: self.leading.num_dims].mean() for level in levels]
        density = functools.partial(apart, least=LEAST_GAP / LIMIT_SPREAD)
        gaps = [PriorFactor((one - other) / LIMIT_SPREAD, density) for one, other in itertools.combinations(radii, 2)]
        angles = levels[0][self.leading.num_dims : -1]
        limits = [] if isinstance(self.leading.space, Rotated) else [_angle_limits(angles)]
        return gaps + limits + [held(scale.loadings) for scale in self.further]

    def field_inputs(self, x: Tensor) -> Tensor:
        return self.leading.space.field_inputs(x)

    def positions(self, x: Tensor) -> Tensor:
        return self.leading.positions(x)

    @property
    def is_single(self) -> bool:
        return not self.further

    def numbers(self, like: Tensor) -> Tensor:
        """The levels and loadings of the further scales."""
        return torch.cat([like.new_zeros(0), *(scale.numbers for scale in self.further)])

    def values(self, values: Tensor, numbers: Tensor | None = None) -> list[Tensor]:
        """Each scale's field values."""
        if not self.further:
            return [values]
        parts = (self.numbers(values) if numbers is None else numbers).chunk(len(self.further), -1)
        deviations = values - level_of(self.leading)
        return [values, *(scale.follow(deviations, part) for scale, part in zip(self.further, parts, strict=True))]

    def features(self, x: Tensor, values: Tensor, numbers: Tensor | None = None) -> Tensor:
        parts = [self.leading.features(x, own) for own in self.values(values, numbers)]
        return torch.cat(parts, -1) if self.further else parts[0]

    def formula(self, features: Tensor) -> Composition:
        one = features[..., : features.shape[-1] // len(self.correlations)]
        parts = [self.leading.formula(one, correlation) for correlation in self.correlations]
        return functools.reduce(lambda left, right: left.joined(right, product=False), parts)

    def kernels(self) -> list[NonstationaryKernel]:
        """Each scale as a kernel that shares its parameters with this sum, from the shortest to the longest."""
        leading = self.leading

        def kernel(scale: Scale) -> NonstationaryKernel:
            fields = (_Following(leading, scale, outputs) for outputs in (slice(-1), slice(-1, None)))
            own = NonstationaryKernel(leading.num_dims, next(fields), next(fields), scale.correlation, leading.geometry)
            if isinstance(leading.space, Rotated):
                own.space = leading.space
            return own

        if not self.further:
            return [leading]
        levels = level_of(leading), *(scale.level for scale in self.further)
        radii = [level[: leading.num_dims].mean().item() for level in levels]
        kernels = [leading, *map(kernel, self.further)]
        return [kernels[k] for k in sorted(range(len(kernels)), key=lambda k: -radii[k])]
