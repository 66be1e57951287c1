"""Weighted sums over disjoint groups of points."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_ENTRIES = 2**23  # of the weights that are held as a dense matrix


class Sums(NamedTuple):
    groups: Tensor  # the number of each point's
    weights: Tensor
    num_groups: int

    def __call__(self, values: Tensor) -> Tensor:
        """From ``... × points`` to ``... × groups``."""
        return values.new_zeros(*values.shape[:-1], self.num_groups).index_add_(-1, self.groups, values * self.weights)

    def take(self, rows: Tensor) -> "Sums":
        return Sums(self.groups[rows], self.weights[rows], self.num_groups)

    def members(self) -> Iterator[tuple[int, Tensor]]:
        """Each group that has points, and those."""
        present, counts = self.groups.unique(return_counts=True)
        return zip(present.tolist(), self.groups.argsort(stable=True).split(counts.tolist()), strict=True)

    def variances(self, color: Callable[[Tensor], Tensor], num_innovations: int) -> Tensor:
        """Of the sums of ``color(white noise)``. That is linear, so its gradient is its transpose."""
        total = self.weights.new_zeros(self.num_groups)
        for some in self.groups.unique().split(max(1, _ENTRIES // num_innovations)):
            rows = torch.isin(self.groups, some).nonzero()[:, 0]
            weights = self.weights.new_zeros(len(self.groups), len(some))
            weights[rows, torch.searchsorted(some, self.groups[rows])] = self.weights[rows]
            with torch.inference_mode(False), torch.enable_grad():
                white = self.weights.new_zeros(num_innovations, len(some), requires_grad=True)
                (loadings,) = torch.autograd.grad(color(white.T), white, weights.T)
            total[some] = loadings.square_().sum(0)
        return total
