"""Fields that blend values given at centres."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .base import LinearField
from .embedding import Embedding


class MixtureField(LinearField):
    """A weighted mean of values at centres, with weights proportional to exp(−distance²/2·bandwidth²).

    Args:
        num_outputs: k.
        centers: One column for each of ``columns``.
        bandwidth: In the space of ``embedding``.
    """

    def __init__(
        self, num_outputs: int, centers: Tensor, bandwidth: float, columns: Sequence[int], embedding: Embedding
    ) -> None:
        super().__init__(num_outputs, len(centers), columns)
        self.embedding = embedding
        self.register_buffer("centers", centers.double().clone())
        self.register_buffer("bandwidth", torch.tensor(bandwidth, dtype=torch.float64, device=centers.device))

    def design(self, x: Tensor) -> Tensor:
        points, centers = (self.embedding(p) / self.bandwidth for p in (self.select_columns(x), self.centers))
        # The point's own squared length is common to all centres, so the softmax does not need it.
        return (points @ centers.T - centers.square().sum(1) / 2).softmax(-1)
