"""Soft limits that keep the scales apart, so that they cannot merge or swap, and keep each from collapsing."""

import torch
from torch import Tensor

LEAST_GAP = 0.4  # between the scales' mean log radii
# |α| of a further scale's angles, where |ρ| = 0.996. Stripes in the data, as from a scanner, draw it to a line.
WIDEST_ANGLE = 3.5
SHORTFALL_SPREAD = 0.05  # A hard wall would stall the steps along it.


class ScaleLimits:
    """A half-normal prior on what each limit is passed by.

    Args:
        radii: A row for each scale that is kept in order, which takes its mean log radius from the levels.
        angles: Likewise, for each angle that is limited.
    """

    def __init__(self, radii: Tensor, angles: Tensor) -> None:
        self._radii, self._angles = radii, angles

    def _shortfalls(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised, with their derivatives by the levels."""
        gaps = self._radii[(self._radii @ levels).argsort()].diff(dim=0)
        rows = torch.cat([gaps, self._angles, -self._angles])
        bounds = levels.new_tensor([LEAST_GAP] * len(gaps) + [-WIDEST_ANGLE] * 2 * len(self._angles))
        shortfalls = (bounds - rows @ levels).clamp(min=0) / SHORTFALL_SPREAD
        return shortfalls, -rows * (shortfalls[:, None] > 0) / SHORTFALL_SPREAD

    def __call__(self, levels: Tensor) -> tuple[float, Tensor]:
        """The cost and its gradient."""
        shortfalls, slopes = self._shortfalls(levels)
        return float(shortfalls.square().sum()) / 2, shortfalls @ slopes

    def curvature(self, levels: Tensor) -> Tensor:
        slopes = self._shortfalls(levels)[1]
        return slopes.T @ slopes
