"""Input columns as points in a Euclidean space, for fields that work with distances."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..support.arguments import check_varying
from .base import Geometric


class Embedding(Geometric):
    """Standardises columns, and bends the cyclic ones into circles of the same spread.

    Args:
        x: Points that give the centre and scale.
        columns: The columns of ``x`` that the inputs will consist of.
        periods: The period of each cyclic column.
    """

    def __init__(self, x: Tensor, columns: Sequence[int], periods: Mapping[int, float]) -> None:
        super().__init__()
        check_varying(x, columns)
        selected = x[:, list(columns)].double()
        self.periods = [periods.get(column) for column in columns]
        self.register_buffer("center", selected.mean(0))
        self.register_buffer("scale", selected.std(0))

    def forward(self, x: Tensor) -> Tensor:
        parts = []
        for values, scale, period in zip((x - self.center).unbind(-1), self.scale, self.periods, strict=True):
            if period is None:
                parts.append(values / scale)
            else:
                angle, radius = 2 * math.pi * values / period, period / (2 * math.pi * scale)
                parts += [radius * angle.cos(), radius * angle.sin()]
        return torch.stack(parts, -1)


def spread_out(points: Tensor, count: int) -> tuple[Tensor, float]:
    """Indices of at most ``count`` distinct points, each the farthest from the rest, and the last such distance."""
    points = (points * 2**20).round() / 2**20  # Ties on a grid are then settled alike in all units.
    chosen = [int((points - points.mean(0)).square().sum(1).argmin())]
    gaps, spacing = (points - points[chosen[0]]).square().sum(1), 1.0
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        spacing = float(gaps.max().sqrt())
        gaps = gaps.minimum((points - points[chosen[-1]]).square().sum(1))
    return torch.tensor(chosen, device=points.device), spacing
