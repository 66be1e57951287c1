"""A prior that keeps the scales apart, so that they cannot merge or swap."""

import torch
from torch import Tensor

# Of the gaps between the scales' mean log radii. A hard wall would stall the steps along it.
LEAST_GAP, SHORTFALL_SPREAD = 0.4, 0.05


class Ordering:
    """A half-normal prior on what each gap falls short by.

    Args:
        radii: A row for each scale, which takes its mean log radius from the levels.
    """

    def __init__(self, radii: Tensor) -> None:
        self._radii = radii

    def _shortfalls(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised, with their derivatives by the levels."""
        gaps = self._radii[(self._radii @ levels).argsort()].diff(dim=0)
        shortfalls = (LEAST_GAP - gaps @ levels).clamp(min=0) / SHORTFALL_SPREAD
        return shortfalls, -gaps * (shortfalls[:, None] > 0) / SHORTFALL_SPREAD

    def __call__(self, levels: Tensor) -> tuple[float, Tensor]:
        """The cost and its gradient."""
        shortfalls, slopes = self._shortfalls(levels)
        return float(shortfalls.square().sum()) / 2, shortfalls @ slopes

    def curvature(self, levels: Tensor) -> Tensor:
        slopes = self._shortfalls(levels)[1]
        return slopes.T @ slopes
