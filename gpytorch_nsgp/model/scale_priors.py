"""The order of the scales, as a prior: each is longer than the one before."""

import math

import torch
from torch import Tensor

from .parameters import Parameters

_STRENGTH = 2.0  # The density rises from a gap of zero as this power of it, and levels off.


class Ordering:
    """The cost −2 Σ log(1 − exp(−gap)), over the gaps between the mean log radii of successive scales.

    Args:
        start: Where the scales' numbers begin among the levels, which open with the leading log radii.
    """

    def __init__(self, parameters: Parameters, start: int) -> None:
        self._num_dims, self._start = parameters.model.covar_module.num_dims, start
        self._scales = list(parameters.model.scales)

    def _gaps(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """With their derivatives by the levels."""
        count, start = self._num_dims, self._start
        slopes = levels.new_zeros(1 + len(self._scales), len(levels))
        slopes[0, :count], radii = 1 / count, [levels[:count].mean()]
        for row, scale in zip(slopes[1:], self._scales, strict=True):
            loading, excess = start + len(scale.level), radii[0] - scale.center[:count].mean()
            radii.append(levels[start : start + count].mean() + levels[loading] * excess)
            row[:count], row[start : start + count], row[loading] = levels[loading] / count, 1 / count, excess
            start += len(scale.numbers)
        return -torch.stack(radii).diff(), -slopes.diff(dim=0)

    def __call__(self, levels: Tensor) -> tuple[float, Tensor]:
        """The cost and its gradient."""
        gaps, slopes = self._gaps(levels)
        if (gaps <= 0).any():
            return math.inf, torch.zeros_like(levels)
        return -_STRENGTH * float((-(-gaps).expm1()).log().sum()), -_STRENGTH / gaps.expm1() @ slopes

    def curvature(self, levels: Tensor) -> Tensor:
        gaps, slopes = self._gaps(levels)
        return slopes.T * (_STRENGTH / (2 * (gaps / 2).sinh()) ** 2) @ slopes
