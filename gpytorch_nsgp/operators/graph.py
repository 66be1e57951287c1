"""What each value is conditioned on: repeated sites are pooled, and each site has neighbours and inducing points.

Noisy neighbours say little about the process, and clustered ones show it from one side only. So the process itself, at
inducing points that are evenly spread, can stand beside them. A site is given only its nearest, its *anchors*. The
inducing values have their exact prior, and are integrated out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..backends.composition import Composition
from ..backends.cpu import sparse
from ..support.tensors import count_distinct, equal_rows
from . import neighbors
from .blocks import KernelPoints

_LEAST_CORRELATION = 0.5  # between neighbouring inducing points, of a scale that they hold


class Sites(NamedTuple):
    """The distinct ones among some points."""

    first: Tensor  # a point of each site
    owners: Tensor  # the site of each point

    @classmethod
    def of(cls, x: Tensor) -> "Sites":
        return cls(*equal_rows(x)) if count_distinct(x) < len(x) else cls.apart(x)

    @classmethod
    def apart(cls, x: Tensor) -> "Sites":
        return cls(*[torch.arange(len(x), device=x.device)] * 2)

    @property
    def has_repeats(self) -> bool:
        return len(self.first) < len(self.owners)

    @property
    def has_many_repeats(self) -> bool:
        """Enough to be worth pooling where patterns of gaps would then no longer share their work."""
        return len(self.first) < 0.9 * len(self.owners)

    def reordered(self, order: Tensor) -> "Sites":
        return Sites(self.first[order], order.argsort()[self.owners])

    def at_first(self, values: Tensor) -> Tensor:
        """The rows of each site's first point. On a GPU, the gradient of plain indexing would sort them."""
        return values.index_select(0, self.first)

    def total(self, values: Tensor) -> Tensor:
        """Sums of the rows at each site."""
        if not self.has_repeats:
            return self.at_first(values)
        return values.new_zeros(len(self.first), *values.shape[1:]).index_add(0, self.owners, values)


class Pool(NamedTuple):
    """The values at a site tell about the process only through their weighted average.

    Their deviations from it are noise, and independent of it. So pooling them is exact. Values are columns.
    """

    sites: Sites
    noise: Tensor  # of each value
    pooled_noise: Tensor  # of each average

    @classmethod
    def of(cls, sites: Sites, noise: Tensor) -> "Pool":
        if not sites.has_repeats:
            return cls(sites, noise, sites.at_first(noise))
        noise = noise.clamp(min=torch.finfo(noise.dtype).tiny ** 0.5)
        return cls(sites, noise, 1 / sites.total(1 / noise))

    @property
    def weights(self) -> Tensor:
        return (self.pooled_noise[self.sites.owners] / self.noise)[:, None]

    def average(self, values: Tensor) -> Tensor:
        first = self.sites.at_first(values)  # Taken out first, so that equal values deviate by exactly zero.
        if not self.sites.has_repeats:
            return first
        return first + self.sites.total(self.weights * (values - first[self.sites.owners]))

    def deviations(self, values: Tensor) -> Tensor:
        return values - self.average(values)[self.sites.owners]

    def terms(self, values: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """What the deviations add to the log determinant, and to the quadratic form of each column."""
        if not self.sites.has_repeats:
            return 0.0, 0.0
        squares = self.deviations(values).square() / self.noise[:, None]
        return self.noise.log().sum() - self.pooled_noise.log().sum(), squares.sum(0)


class Graph(NamedTuple):
    """Each site comes after its neighbours, and near them."""

    sites: Sites
    blocks: Tensor  # for each site, its neighbours from the farthest on and then itself, padded on the left with −1
    inducing: Tensor  # among the points, which may go on beyond those of the sites
    anchors: Tensor  # for each site, among the inducing points
    mask: Tensor | None = None  # multiplies the features of those, to leave out scales that they cannot resolve

    @classmethod
    def of(cls, sites: Sites, positions: Tensor, num_neighbors: int) -> "Graph":
        """Each site is given its nearest predecessors in max-min order."""
        return cls.from_blocks(sites, neighbors.vecchia_blocks(positions[sites.first], num_neighbors))

    @classmethod
    def from_blocks(cls, sites: Sites, blocks: Tensor) -> "Graph":
        """For blocks of sites, one for each, in any order."""
        blocks = blocks[torch.from_numpy(sparse.topological_order(blocks.cpu().numpy())).to(blocks.device)]
        order = blocks[:, -1].long()
        numbers = torch.nn.functional.pad(order.argsort().to(blocks), (0, 1), value=-1)  # The last is for padding.
        return cls(sites.reordered(order), numbers[blocks], order[:0], blocks[:, :0])

    def with_inducing(self, kernel: KernelPoints, count: int, num_anchors: int) -> "Graph":
        """With up to ``count`` inducing points, among the sites and any further points of the kernel."""
        first, positions, count = self.sites.first, kernel.positions, min(count, settings.max_inducing_points.value())
        if count < 2:
            return self
        candidates = torch.cat([first, torch.arange(len(self.sites.owners), len(positions), device=first.device)])
        inducing = candidates[neighbors.spread_points(positions[candidates], count)]
        anchors = neighbors.nearest(positions[first], positions[inducing], num_anchors)
        return self._replace(inducing=inducing, anchors=anchors, mask=_long_scales(kernel.take(inducing)))

    def inducing_points(self, points: Tensor) -> Tensor:
        chosen = points.index_select(0, self.inducing)
        return chosen if self.mask is None else chosen * self.mask


def _long_scales(inducing: KernelPoints) -> Tensor | None:
    """A mask that takes the weight from the short terms of a sum. To inducing points, those would only be noise."""
    composition = inducing.covariance.formula
    if not isinstance(composition, Composition) or len(composition.terms) == 1:
        return None
    beside = inducing.points[neighbors.nearest(inducing.positions, inducing.positions, 2)[:, 1]]
    mask, short = torch.ones_like(inducing.points[0]), set()
    for number, (form, columns, profile) in enumerate(composition.parts()):
        squared = form.geometry(inducing.points[:, columns].unbind(1), beside[:, columns].unbind(1)).s
        if profile.function(squared, *profile.parameters).mean() < _LEAST_CORRELATION:
            mask[columns.stop - 1] = 0
            short.add(number)
    return mask if any(short.isdisjoint(term) for term in composition.terms) else None


def anchored(blocks: Tensor, anchors: Tensor, num_inducing: int) -> Tensor:
    """Blocks that begin with their anchors, for points that begin with the inducing ones."""
    return torch.cat([anchors, blocks.add(blocks >= 0, alpha=num_inducing)], 1) if num_inducing else blocks


def affordable_inducing(num_points: int, effort: float) -> int:
    """Their dense algebra costs the cube of their number, so this keeps it a fixed share of a pass."""
    return min(round(effort * num_points ** (1 / 3)), num_points // 2)
