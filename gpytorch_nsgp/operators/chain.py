"""The Vecchia approximation of the process at new points, given values at known ones."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..support import linalg
from ..support.tensors import eye
from . import neighbors
from .blocks import BlockCovariance, inverse_factor_rows, latent_nugget
from .graph import Graph, Pool, Sites, anchored
from .sparse import SparseRows
from .sums import Sums
from .vecchia import VecchiaCovariance, inducing_nugget


class Conditional(NamedTuple):
    """A centred Gaussian process at m new points, given r realizations at common points."""

    mean: Tensor  # r × m
    variance: Callable[[], Tensor]  # m
    color: Callable[[Tensor], Tensor]  # maps white noise s × num_innovations to centred draws s × m
    num_innovations: int
    of_sums: Callable[[Sums], Tensor] | None = None  # their variances, if there is a quicker way than through color

    def variance_of_sums(self, sums: Sums) -> Tensor:
        return sums.variances(self.color, self.num_innovations) if self.of_sums is None else self.of_sums(sums)


class Chain(NamedTuple):
    """New points in max-min order, each with its nearest among the known sites and the earlier new points.

    Across a wide gap the nearest known points all lie on one side, so the chain of new points is what
    carries information over it. Inducing points do that better, since some of them lie in the gap.
    """

    sites: Sites
    order: Tensor
    blocks: Tensor
    graph: Graph | None = None  # of the known sites, if there are inducing points
    anchors: Tensor | None = None  # of the ordered new points
    nugget: float = 0.0  # a white noise that the new points take along the chain, and that their variances lose again

    @classmethod
    def of(cls, sites: Sites, positions: Tensor, num_neighbors: int) -> "Chain":
        """``positions`` lists the known points and then the new."""
        known, new = positions[sites.first], positions[len(sites.owners) :]
        order = neighbors.max_min_order(new, given=known)
        return cls(sites, order, neighbors.sequential_blocks(torch.cat([known, new[order]]), len(known), num_neighbors))

    @classmethod
    def through(cls, graph: Graph, positions: Tensor, num_neighbors: int) -> "Chain":
        """With the inducing points of the known sites' graph."""
        chain = cls.of(graph.sites, positions, num_neighbors)
        if not len(graph.inducing):
            return chain
        new = positions[len(graph.sites.owners) + chain.order]
        anchors = neighbors.nearest(new, positions[graph.inducing], graph.anchors.shape[1])
        return chain._replace(graph=graph, anchors=anchors)

    def with_nearest_in(self, positions: Tensor) -> "Chain":
        """The known sites that are nearest in another metric take the place of the farthest third of the neighbours."""
        known, new = positions[self.sites.first], positions[len(self.sites.owners) + self.order]
        if not (count := min(self.blocks.shape[1] // 3, len(known))):
            return self
        others, kept = neighbors.nearest(new, known, count), self.blocks[:, count:]
        for column in kept.T:
            others.masked_fill_(others == column[:, None], -1)
        return self._replace(blocks=torch.cat([others, kept], 1))

    def rows(self, covariance: BlockCovariance, points: Tensor, noise: Tensor) -> Tensor:
        """Of the sparse factor, for any anchors and then the blocks. ``noise`` is that of the known points."""
        new, blocks = points[len(noise) + self.order], self.blocks
        parts = [points[self.sites.first], new]
        diagonal = [Pool.of(self.sites, noise).pooled_noise, latent_nugget(covariance, new) + self.nugget]
        if self.graph is not None and self.anchors is not None:
            parts.insert(0, self.graph.inducing_points(points))
            diagonal.insert(0, inducing_nugget(covariance.variances(parts[0])))
            blocks = anchored(blocks, self.anchors, len(parts[0]))
        return inverse_factor_rows(blocks, covariance, torch.cat(parts), torch.cat(diagonal))

    def condition(self, covariance: BlockCovariance, points: Tensor, noise: Tensor, residuals: Tensor) -> Conditional:
        """``points`` lists the n known points and then the new, and ``residuals`` are ``r × n``."""
        given = self.conditioner(covariance, points, noise.expand(residuals.shape[1]))(residuals)
        if not self.nugget:
            return given
        return given._replace(
            variance=lambda: (given.variance() - self.nugget).clamp(min=0),
            of_sums=lambda sums: (given.variance_of_sums(sums) - self.nugget * sums(sums.weights)).clamp(min=0),
        )

    @torch.no_grad()
    def conditioner(
        self, covariance: BlockCovariance, points: Tensor, noise: Tensor
    ) -> Callable[[Tensor], Conditional]:
        """For any residuals, with the work done that does not depend on them."""
        rows, undo = self.rows(covariance, points, noise), self.order.argsort()
        if self.graph is None or self.anchors is None:
            pool = Pool.of(self.sites, noise)
            return torch.no_grad()(lambda values: condition_along(self.blocks, rows, undo, pool.average(values.T).T))
        known = VecchiaCovariance.of(self.graph, covariance, points, noise)
        for_anchors, rows = rows.double().split([self.anchors.shape[1], self.blocks.shape[1]], 1)
        factor = SparseRows(rows := rows.contiguous(), self.blocks - len(self.sites.first), len(rows))
        loadings = SparseRows(for_anchors.contiguous(), self.anchors, count := len(known.inducing))

        def effect(inducing_values: Tensor) -> Tensor:
            return -factor.solve(loadings.multiply(inducing_values)).index_select(0, undo).T

        @functools.cache
        def variance() -> Tensor:
            root = linalg.solve_upper(known.inducing_factor, eye(count, rows))
            return factor.variances(factor.spread(loadings, root))[undo].to(points)

        def color(white: Tensor) -> Tensor:
            for_chain, for_inducing = white.double().split([len(rows), count], 1)
            along = factor.solve(for_chain.T).index_select(0, undo).T
            return (along + effect(linalg.solve_upper(known.inducing_factor, for_inducing.T))).to(white)

        @torch.no_grad()
        def given(residuals: Tensor) -> Conditional:
            averages = known.pool.average(residuals.T.double())
            mean = condition_along(self.blocks, rows, undo, averages.T).mean
            mean = mean + effect(known.inducing_mean(known.factor.multiply(averages)))
            return Conditional(mean.to(residuals), variance, color, len(rows) + count)

        return given


def condition_along(blocks: Tensor, rows: Tensor, wanted: Tensor, residuals: Tensor) -> Conditional:
    """At the targets of the ``wanted`` blocks. The targets are numbered in order, after the residuals' points."""
    (count, n), rows = residuals.shape, rows.contiguous()
    factor, on_known = SparseRows(rows, blocks - n, len(rows)), SparseRows(rows, blocks.where(blocks < n, -1), n)

    def color(white: Tensor) -> Tensor:
        return factor.solve(white.T).index_select(0, wanted).T

    mean = -color(on_known.multiply(residuals.T).T) if n else residuals.new_zeros(count, len(wanted))
    return Conditional(mean, functools.cache(lambda: factor.variances()[wanted]), color, len(blocks))
