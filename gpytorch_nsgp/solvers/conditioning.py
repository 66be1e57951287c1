"""Which neighbours each value is conditioned on, for realizations with any pattern of missing values."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..likelihoods.process import DensityTerms
from ..operators import neighbors
from ..operators.blocks import BlockCovariance, KernelPoints
from ..operators.graph import Graph, Sites
from ..operators.groups import GROUP_SIZE, group_width, grouped_blocks, in_order_of_use, single_blocks
from ..operators.planning import likelihood_graph
from ..support.tensors import renumbered, thinned
from .sparse import graph_terms, vecchia_terms

# A shared block serves a realization that has this share of ``num_neighbors`` in it. Other values get their own.
LEAST_NEIGHBORS = 0.8
# In a shared block, the time of a value and of each gap beside it, as a share of the time of a block of its own.
_VALUE_COST, _GAP_COST = 0.1, 0.03
_NOISE_SAMPLE = 2000  # pairs of neighbours
_MEDIAN_SQUARE = 0.455  # of a standard normal

Pattern = tuple[Tensor, Tensor]  # the observed points, and the realizations that have them


class Batch(NamedTuple):
    """Blocks that are computed together."""

    blocks: Tensor  # positions in rows
    rows: Tensor  # of x
    members: Tensor  # the realizations' numbers
    served: Tensor | None = None  # blocks × members, if those have gaps
    graph: Graph | None = None  # of the same rows, to take the place of the blocks
    num_targets: int = 1  # in each block

    @property
    def num_values(self) -> int:
        if self.served is not None:
            return int(self.served.sum())
        return int((self.blocks[:, -self.num_targets :] >= 0).sum()) * len(self.members)

    def take(self, chosen: Tensor | slice) -> "Batch":
        return self._replace(blocks=self.blocks[chosen], served=None if self.served is None else self.served[chosen])

    def compact(self) -> "Batch":
        """Over only the points that its blocks use."""
        used, blocks = in_order_of_use(self.blocks) if self.blocks.is_cpu else renumbered(self.blocks, len(self.rows))
        return self._replace(blocks=blocks, rows=self.rows[used])


class Conditioning:
    """Each pattern has its own order and neighbours or, where that is quicker, all share those of all points.

    A realization then leaves its gaps out of each block, which is as much wider as keeps the mean number of
    neighbours. So each value is still conditioned on its nearest observed predecessors in one order.

    Args:
        grouped: Let the targets of a pattern that has its own order share their neighbours, in groups.
    """

    def __init__(
        self, positions: Tensor, patterns: Sequence[Pattern], num_neighbors: int, grouped: bool = False
    ) -> None:
        self.patterns, self.num_points, self.num_neighbors = patterns, len(positions), num_neighbors
        self._refined: list[Batch] | None = None
        self._shared: Batch | None = None
        self._by_pattern: dict[int, Batch] = {}
        self._singles: dict[int, Tensor] = {}  # of grouped patterns, while they are small
        seen = {k: pattern for k, pattern in enumerate(patterns) if len(pattern[0])}
        if len(seen) > 1 and (width := _shared_width(list(seen.values()), num_neighbors)):
            self._share(positions, seen, num_neighbors, width)
        else:
            for k, (rows, members) in seen.items():
                of_pattern = positions if len(rows) == len(positions) else positions[rows]
                if grouped and len(rows) > group_width(num_neighbors) + GROUP_SIZE:
                    self._by_pattern[k] = Batch(
                        grouped_blocks(of_pattern, num_neighbors), rows, members, num_targets=GROUP_SIZE
                    )
                else:
                    self._by_pattern[k] = Batch(neighbors.vecchia_blocks(of_pattern, num_neighbors), rows, members)

    @classmethod
    def of_batch(cls, batch: Batch, num_neighbors: int) -> "Conditioning":
        conditioning = cls(batch.rows, [], num_neighbors)
        conditioning.patterns, conditioning._by_pattern = [(batch.rows, batch.members)], {0: batch}
        return conditioning

    def _share(self, positions: Tensor, patterns: dict[int, Pattern], num_neighbors: int, width: int) -> None:
        observed = torch.zeros(len(positions), len(patterns), dtype=torch.bool, device=positions.device)
        for column, (rows, _) in zip(observed.T, patterns.values(), strict=True):
            column[rows] = True
        union = observed.any(1).nonzero()[:, 0]
        observed, ordering = observed[union], neighbors.Ordering.of(positions[union])
        blocks = ordering.blocks(width)
        real = (blocks[:, :-1] >= 0).float()
        found = torch.nn.functional.embedding_bag(
            blocks[:, :-1].clamp(min=0), observed.float(), mode="sum", per_sample_weights=real
        )
        has_all = real.sum(1, keepdim=True) < width  # of the target's predecessors
        wanted = observed[blocks[:, -1]]
        served = wanted & (has_all | (found >= LEAST_NEIGHBORS * num_neighbors))
        for column, (k, (_, members)) in enumerate(patterns.items()):
            if len(unserved := blocks[wanted[:, column] & ~served[:, column], -1]):
                apart = ordering.blocks_among(observed[:, column], unserved, num_neighbors)
                self._by_pattern[k] = Batch(apart, union, members).compact()
        sets = [members for _, members in patterns.values()]
        by_member = served.repeat_interleave(union.new_tensor([len(members) for members in sets]), dim=1)
        self._shared = Batch(blocks, union, torch.cat(sets), by_member).take(served.any(1))

    @property
    def batches(self) -> list[Batch]:
        return [
            batch for batch in (self._shared, *self._by_pattern.values()) if batch is not None and len(batch.blocks)
        ]

    @property
    def is_additive(self) -> bool:
        """Whether ``terms`` is a sum over the blocks. With pooled sites or inducing points it is not."""
        return self._refined is None

    @property
    def inducing_graphs(self) -> dict[int, Graph]:
        """The graphs that have inducing points, by the first of their realizations."""
        return {
            int(batch.members[0]): batch.graph
            for batch in self._refined or []
            if batch.graph and len(batch.graph.inducing)
        }

    def pooled(self, x: Tensor, positions: Tensor) -> "Conditioning":
        """With the values at each repeated site taken together in ``terms``."""

        def graph(batch: Batch) -> Graph | None:
            sites = Sites.of(x[batch.rows])
            return Graph.of(sites, positions[batch.rows], self.num_neighbors) if sites.has_repeats else None

        sites = Sites.of(x)
        is_worth_it = sites.has_repeats if self._shared is None else sites.has_many_repeats
        return self._with_graphs(self._apart(), graph) if is_worth_it else self

    def noise_share(self, residuals: Tensor) -> float:
        """The semivariance between nearest neighbours over the variance, which bounds the share of the noise."""
        if not self.batches:
            return 1.0
        batch = max(self.batches, key=lambda each: len(each.blocks))
        values = residuals[batch.members][:, batch.rows]
        near, target = values[:, thinned(batch.blocks, _NOISE_SAMPLE)[:, -2:]].unbind(-1)
        variance = (target - target.nanmean(1, keepdim=True)).square().nanmean()
        # The first points in max-min order have far neighbours, and would decide a mean.
        semivariance = (near - target).square().nanmedian() / (2 * _MEDIAN_SQUARE)
        return float((semivariance / variance).nan_to_num(1.0))

    def with_inducing(self, kernel: KernelPoints, noise: Tensor, relative_information: float = 1.0) -> "Conditioning":
        """With inducing points in ``terms``, where they gain. Patterns that share their blocks would lose that."""
        if self._shared is not None and self._refined is None:
            return self

        def graph(batch: Batch) -> Graph | None:
            rows = slice(None) if len(batch.rows) == self.num_points else batch.rows
            return likelihood_graph(kernel.take(rows), noise[rows], batch.graph or batch.blocks, relative_information)

        return self._with_graphs(self._refined or self.batches, graph)

    def _apart(self) -> list[Batch]:
        return [Batch(self.blocks_of(k), *pattern) for k, pattern in enumerate(self.patterns) if len(pattern[0])]

    def _with_graphs(self, batches: list[Batch], find: Callable[[Batch], Graph | None]) -> "Conditioning":
        """This very one, if no graph is found. Blocks that hold all their predecessors are exact already."""
        graphs = [find(batch) if len(batch.rows) > self.num_neighbors + 1 else None for batch in batches]
        if not any(graphs):
            return self
        other = copy.copy(self)
        other._refined = [
            batch._replace(graph=graph or batch.graph) for batch, graph in zip(batches, graphs, strict=True)
        ]
        return other

    def map(self, change: Callable[[Batch], Batch]) -> "Conditioning":
        """A change of the plain conditionals. Pooled sites and inducing points are no sum over points, so they go."""
        other = copy.copy(self)
        other._refined, other._singles = None, {}
        other._shared = None if self._shared is None else change(self._shared)
        other._by_pattern = {k: change(batch) for k, batch in self._by_pattern.items()}
        return other

    def of_targets(self, targets: Tensor) -> tuple["Conditioning", Tensor]:
        """The conditionals of these points alone, renumbered over the rows of x that they use, and those rows."""

        def select(batch: Batch) -> Batch:
            block_of = batch.rows.new_full((self.num_points,), -1)
            block_of[batch.rows[batch.blocks[:, -1]]] = torch.arange(len(batch.blocks), device=block_of.device)
            chosen = block_of[targets]
            return batch.take(chosen[chosen >= 0])

        return self.map(select).compact()

    def compact(self) -> tuple["Conditioning", Tensor]:
        """Renumbered over the rows of x that its blocks use, and those rows. It then serves only for ``terms``."""
        selected = self.map(Batch.compact)
        rows = torch.cat([batch.rows for batch in selected.batches] or [self.patterns[0][0].new_zeros(1)])
        selected.patterns = [(rows.new_empty(0), members) for _, members in self.patterns]
        if len(selected.batches) == 1:
            return selected.map(lambda batch: batch._replace(rows=torch.arange(len(batch.rows)).to(rows))), rows
        used = rows.unique()
        return selected.map(lambda batch: batch._replace(rows=torch.searchsorted(used, batch.rows))), used

    def blocks_of(self, pattern: int, positions: Tensor | None = None) -> Tensor:
        """One for each target, numbered among the points of a pattern that has some, and padded on the left.

        Args:
            positions: Of all the points. A target in a group takes the nearest of its neighbours by these.
        """
        if self._shared is None:
            if (batch := self._by_pattern[pattern]).num_targets == 1:
                return batch.blocks
            assert positions is not None
            kept = self._singles if len(batch.blocks) <= planner.SAMPLE_POINTS else {}
            if pattern not in kept:
                own = positions if len(batch.rows) == len(positions) else positions[batch.rows]
                kept[pattern] = single_blocks(batch.blocks, own, self.num_neighbors)
            return kept[pattern]
        (rows, members), shared = self.patterns[pattern], self._shared
        assert shared.served is not None
        position = shared.blocks.new_full((self.num_points,), -1)
        position[rows] = torch.arange(len(rows), dtype=position.dtype, device=rows.device)
        batches = [shared.take(shared.served[:, shared.members == members[0]][:, 0]), self._by_pattern.get(pattern)]
        parts = [
            position[batch.rows][batch.blocks].where(batch.blocks >= 0, -1) for batch in batches if batch is not None
        ]
        width = shared.blocks.shape[1]
        blocks = torch.cat([torch.nn.functional.pad(piece, (width - piece.shape[1], 0), value=-1) for piece in parts])
        return blocks.gather(1, (blocks >= 0).to(torch.int8).argsort(dim=1, stable=True))

    def terms(
        self, covariance: BlockCovariance, points: Tensor, noise: Tensor, residuals: Tensor, fuse: bool
    ) -> DensityTerms:
        """For residuals ``r × n`` with NaN in the gaps or, if each point has one realization, ``1 × n``."""
        batches, count = self._refined or self.batches, sum(len(members) for _, members in self.patterns)
        if len(batches) == 1 and (len(batches[0].members), len(batches[0].rows)) == residuals.shape:
            inputs = [(points, noise, residuals if len(self.patterns) == 1 else residuals[batches[0].members])]
        elif batches:  # Indexing once for all batches also sums their gradients in one array.
            rows, sizes = torch.cat([batch.rows for batch in batches]), [len(batch.rows) for batch in batches]
            places = [batch.members[:, None] % len(residuals) * len(points) + batch.rows for batch in batches]
            flat = residuals.flatten()[torch.cat([place.flatten() for place in places])].split(
                [p.numel() for p in places]
            )
            values = [piece.view(place.shape) for piece, place in zip(flat, places, strict=True)]
            inputs = list(zip(points[rows].split(sizes), noise[rows].split(sizes), values, strict=True))
        else:
            return DensityTerms(*residuals.new_zeros(3, count))
        parts = [
            vecchia_terms(batch.blocks, covariance, *tensor, fuse, batch.served, batch.num_targets)
            if batch.graph is None
            else graph_terms(batch.graph, covariance, *tensor, fuse)
            for batch, tensor in zip(batches, inputs, strict=True)
        ]
        if len(parts) == len(self.patterns) == 1:
            return parts[0]
        members, stacked = torch.cat([batch.members for batch in batches]), torch.cat(list(map(torch.stack, parts)), 1)
        return DensityTerms(*residuals.new_zeros(3, count).index_add(1, members, stacked))


def _shared_width(patterns: list[Pattern], num_neighbors: int) -> int | None:
    """The number of neighbours in shared blocks, unless the patterns are quicker apart."""
    n = int((torch.cat([rows for rows, _ in patterns]).bincount() > 0).sum())
    num_values = sum(len(rows) * len(members) for rows, members in patterns)
    width = math.floor(num_neighbors * n * sum(len(members) for _, members in patterns) / num_values + 0.5)
    together = (width / num_neighbors) ** 2 * (n + num_values * (_VALUE_COST + _GAP_COST * (width - num_neighbors)))
    return width if together < sum(len(rows) for rows, _ in patterns) else None
