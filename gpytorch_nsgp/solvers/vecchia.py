"""The Vecchia solver."""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Self

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations, Panel
from ..likelihoods.process import DensityTerms
from ..operators.blocks import KernelPoints, inverse_factor_rows
from ..operators.graph import Sites
from ..operators.groups import GROUP_SIZE
from ..operators.sparse import SparseRows
from .base import Metric, Prior, Solver
from .cavity import Cavity
from .conditioning import Batch, Conditioning
from .exact import ExactSolver
from .low_rank import Factor, FactorSolver

_PATCH = 32  # targets. Smaller patches stand better for all the data, and larger ones read fewer points for each.


class VecchiaSolver(FactorSolver):
    """With ``grouped``, nearby points share their neighbours. That is quicker, but cannot be ``refined``."""

    is_sparse, block_size = True, 128

    def __init__(self, data: Observations, kernel: Metric, num_neighbors: int, grouped: bool = False) -> None:
        patterns = [(panel.rows, panel.members) for panel in data.panels]
        self.data, self.total, self.positions = data, data.num_values, kernel.positions(data.x)
        grouped = grouped and not Sites.of(data.x).has_many_repeats
        conditioning = Conditioning(self.positions, patterns, num_neighbors, grouped)
        self.conditioning = conditioning if grouped else conditioning.pooled(data.x, self.positions)
        self._cavity = Cavity(data, self.positions, {})

    @classmethod
    def of_groups(cls, data: Observations, positions: Tensor, blocks: Tensor, num_neighbors: int, total: int) -> Self:
        """From some of the grouped blocks of one realization, which has so many values in all."""
        solver, ((rows, members, _),) = cls.__new__(cls), data.panels
        solver.data, solver.total, solver.positions = data, total, positions
        solver._cavity, batch = Cavity(data, positions, {}), Batch(blocks, rows, members, num_targets=GROUP_SIZE)
        return solver._with(Conditioning.of_batch(batch, num_neighbors))

    def refined(self, prior: Prior) -> Self:
        if self._takes_low_rank(prior):
            return self
        kernel = KernelPoints(prior.covariance, prior.features, self.data.x, self.positions)
        solver = copy.copy(self)
        solver.conditioning = self.conditioning.with_inducing(kernel, prior.noise, self.data.relative_information)
        solver._cavity = Cavity(self.data, self.positions, solver.conditioning.inducing_graphs)
        return self if solver.conditioning is self.conditioning else solver

    @property
    def has_inducing_points(self) -> bool:
        return bool(self.conditioning.inducing_graphs)

    @property
    def num_targets(self) -> int:
        """Realizations at the same points share theirs."""
        return sum(len(batch.blocks) * batch.num_targets for batch in self.conditioning.batches)

    def sample(self, number: int, num_samples: int, seed: int) -> Self:
        """It has compact patches, spread evenly over all the points.

        The targets of a patch are still given their neighbours among all.
        """
        generator = torch.Generator().manual_seed(seed)

        def patches(batch: Batch) -> Batch:
            length = max(1, min(_PATCH // batch.num_targets, len(batch.blocks) // num_samples))
            count = math.ceil(len(batch.blocks) / length / num_samples)
            # Each run of patches deals one to every sample, from a random start. A fixed one could follow a grid.
            turns = torch.randint(num_samples, (count,), generator=generator, device="cpu").to(batch.rows.device)
            starts = (torch.arange(count).to(turns) * num_samples + (turns + number) % num_samples) * length
            chosen = (starts[:, None] + torch.arange(length).to(turns)).flatten()
            return batch.take(chosen[chosen < len(batch.blocks)])

        return self._with(self.conditioning.map(patches))

    def _with(self, conditioning: Conditioning) -> Self:
        solver = copy.copy(self)
        solver.conditioning = conditioning
        solver.share = sum(batch.num_values for batch in conditioning.batches) / self.total
        return solver

    def compact(self) -> Self:
        if self.share == 1:
            return self
        solver, (conditioning, rows) = copy.copy(self), self.conditioning.compact()
        solver.conditioning, solver.data, solver.positions = (
            conditioning,
            self.data.take(rows),
            self.positions[rows[:0]],
        )
        solver._cavity = Cavity(solver.data, solver.positions, {})  # Another rank is not to be sent all the points.
        return solver

    @property
    def is_additive(self) -> bool:
        return self.conditioning.is_additive

    def _run(self, number: int, count: int) -> Self:
        def run(batch: Batch) -> Batch:
            return batch.take(slice(*(len(batch.blocks) * k // count for k in (number, number + 1))))

        return self._with(self.conditioning.map(run))

    def terms(self, prior: Prior, fuse: bool = True) -> DensityTerms:
        residuals = self.data.y - prior.mean
        if not self._takes_low_rank(prior):
            return self.conditioning.terms(prior.covariance, prior.features, prior.noise, residuals, fuse)
        total = residuals.new_zeros(3, self.data.num_realizations)
        for (rows, members, values), factor in self._factors(prior, range(len(self.data.panels))):
            total = total.index_copy(1, members, torch.stack(factor.terms((values - prior.mean[rows]).T)))
        return DensityTerms(*total)

    def _takes_low_rank(self, prior: Prior) -> bool:
        """Otherwise such terms are among the others in each conditional, which is unbiased but says little of them."""
        return prior.split is not None and self.share == 1 and planner.affords_low_rank(self.data)

    def inverse_factor(self, prior: Prior, panel: int) -> SparseRows:
        """U, with a row for each block, such that UᵀU = Ψ⁻¹."""
        rows, blocks = self.data.panels[panel].rows, self.conditioning.blocks_of(panel, self.positions)
        entries = inverse_factor_rows(blocks, prior.covariance, prior.features[rows], prior.noise[rows])
        return SparseRows(entries, blocks, len(rows))

    def _factors(self, prior: Prior, numbers: Iterable[int]) -> Iterator[tuple[Panel, Factor]]:
        local, basis = prior.split() if prior.split and self._takes_low_rank(prior) else (prior, prior.features[:, :0])
        for k in numbers:
            if len(rows := self.data.panels[k].rows):
                yield (
                    self.data.panels[k],
                    Factor(self.inverse_factor(local, k), basis if len(rows) == len(basis) else basis[rows]),
                )

    def cavity(self, prior: Prior, residuals: Tensor) -> tuple[Tensor, Tensor]:
        return self._cavity(prior, residuals)


def make_solver(method: str, data: Observations, kernel: Metric, num_neighbors: int) -> Solver:
    return ExactSolver(data) if method == "exact" else VecchiaSolver(data, kernel, num_neighbors)


def as_vecchia(solver: Solver, kernel: Metric, num_neighbors: int) -> VecchiaSolver:
    """For what needs conditionals, whatever the method."""
    return solver if isinstance(solver, VecchiaSolver) else VecchiaSolver(solver.data, kernel, num_neighbors)
