"""The exact solver."""

import copy
from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..likelihoods.process import DensityTerms
from ..support import linalg
from .base import Precision, Prior, Solver, Whitened
from .dense import exact_terms, require_exact_memory


class ExactSolver(Solver):
    """Groups of like size are padded and factorised as one batch. They are independent, so they can be sampled."""

    is_sparse, block_size = False, 256

    def __init__(self, data: Observations) -> None:
        sizes = data.exact_sizes
        require_exact_memory(sum(n * n for n in sizes), data.x, max(sizes), 'Use method="vecchia".')
        self.data = data
        self.batches: list[tuple[Tensor, Tensor]] = []  # of rows, and the numbers of their groups
        if data.groups is not None:
            buckets = (4 * data.counts.clamp(min=0.5).log2()).floor()
            for members in ((buckets == bucket).nonzero()[:, 0] for bucket in buckets.unique()):
                step = max(1, planner.CHUNK // max(1, int(data.counts[members].max())))
                self.batches += [(data.rows_of(some), some) for some in members.split(step)]

    @property
    def num_targets(self) -> int:
        """Few groups would make uneven samples."""
        is_divisible = self.data.groups is not None and max(self.data.panel_sizes) <= self.block_size
        return round(self.share * self.data.num_values) * is_divisible

    def sample(self, number: int, num_samples: int, seed: int) -> Self:
        order = torch.randperm(self.data.num_realizations, generator=torch.Generator().manual_seed(seed), device="cpu")
        return self._of(order[number::num_samples].sort().values.to(self.data.x.device))

    def _of(self, groups: Tensor) -> Self:
        solver, kept = copy.copy(self), [torch.isin(members, groups) for _, members in self.batches]
        solver.batches = [
            (rows[k], members[k]) for (rows, members), k in zip(self.batches, kept, strict=True) if k.any()
        ]
        solver.share = sum(int((rows >= 0).sum()) for rows, _ in solver.batches) / self.data.num_values
        return solver

    def compact(self) -> Self:
        if self.share == 1:
            return self
        return type(self)(self.data.of_realizations(torch.cat([members for _, members in self.batches]).sort().values))

    def _run(self, number: int, count: int) -> Self:
        return self._of(torch.cat([members for _, members in self.batches]).tensor_split(count)[number])

    def terms(self, prior: Prior, fuse: bool = True) -> DensityTerms:
        residuals = self.data.y - prior.mean
        if self.data.groups is None:
            rows = self.data.observed_rows
            return exact_terms(prior.matrix(rows), prior.noise[rows], residuals[:, rows])
        parts = [
            _padded_terms(prior.matrix(rows), prior.noise[rows], residuals[0, rows][:, None], rows >= 0)
            if rows.numel()
            else DensityTerms(*residuals.new_zeros(3, len(rows)))
            for rows, _ in self.batches
        ]
        members, stacked = (
            torch.cat([m for _, m in self.batches]),
            torch.cat([torch.stack(p).flatten(1) for p in parts], 1),
        )
        return DensityTerms(*residuals.new_zeros(3, self.data.num_realizations).index_copy(1, members, stacked))

    def precision(self, prior: Prior, panel: int) -> Precision:
        return _precision(linalg.cholesky(prior.matrix(rows := self.data.panel(panel).rows), prior.noise[rows]))

    def whitened(self, prior: Prior, columns: Callable[[Tensor], Tensor]) -> Iterator[Whitened]:
        if self.data.groups is None:
            design = columns(torch.arange(len(self.data.x), device=self.data.x.device))
            for rows, members, values in (panel for panel in self.data.panels if len(panel.rows)):
                factor = linalg.cholesky(prior.matrix(rows), prior.noise[rows])[None]
                yield _whitened(factor, members[None], design[rows], values - prior.mean[rows])
        for rows, members, real, factor in self._factors(prior):
            design = columns(rows.flatten()).unflatten(0, rows.shape) * real[..., None]
            yield _whitened(
                factor, members[:, None], design, (self.data.y[0, rows] - prior.mean[rows]).where(real, 0.0)[:, None]
            )

    def _factors(self, prior: Prior) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Each batch's rows, its groups, which of the rows are no padding, and the Cholesky factors."""
        for rows, members in (batch for batch in self.batches if batch[0].numel()):
            real = rows >= 0
            yield (
                rows,
                members,
                real,
                linalg.cholesky(silence(prior.matrix(rows), real), prior.noise[rows].where(real, 1.0)),
            )

    def errors(self, prior: Prior) -> Iterator[Tensor]:
        numbers = self.data.some_panels()
        if self.data.groups is None:
            for k in numbers:
                panel, precision = self.data.panel(k), self.precision(prior, k)
                yield precision.apply(panel.values - prior.mean[panel.rows]) * precision.diagonal.rsqrt()
            return
        sizes = self.data.counts[groups := torch.tensor(numbers, device=self.data.x.device)]
        for rows in (self.data.rows_of(groups[sizes == size]) for size in sizes.unique()):
            diagonal, apply = _precision(linalg.cholesky(prior.matrix(rows), prior.noise[rows]))
            yield apply((self.data.y[0, rows] - prior.mean[rows])[:, None])[:, 0] * diagonal.rsqrt()

    def cavity(self, prior: Prior, residuals: Tensor) -> tuple[Tensor, Tensor]:
        errors, variances = residuals.new_empty(2, len(residuals))
        if self.data.groups is None:
            diagonal, apply = self.precision(prior, 0)
            return apply(residuals[None])[0] / diagonal, 1 / diagonal
        for rows, _, real, factor in self._factors(prior):
            diagonal, apply = _precision(factor)
            pulls = apply(residuals[rows].where(real, 0.0)[:, None])[:, 0]
            errors[rows[real]], variances[rows[real]] = (pulls / diagonal)[real], 1 / diagonal[real]
        return errors, variances


def _precision(factor: Tensor) -> Precision:
    """Also for a batch. For exact values, rounding could leave the whole inverse with a negative diagonal."""
    root = linalg.invert_lower(factor)
    return Precision(root.norm(dim=-2).square(), lambda vectors: vectors @ root.mT @ root)


def _whitened(factor: Tensor, members: Tensor, design: Tensor, residuals: Tensor) -> Whitened:
    design, residuals = linalg.solve_lower(factor, design), linalg.solve_lower(factor, residuals.mT).mT
    return Whitened(members, design, residuals, linalg.log_determinant(factor))


def silence(matrices: Tensor, real: Tensor) -> Tensor:
    """Covariances whose padding has no variance."""
    return matrices if real.all() else matrices * (real[..., None] & real[..., None, :])


def _padded_terms(matrices: Tensor, noise: Tensor, residuals: Tensor, real: Tensor) -> DensityTerms:
    """Exact terms for a batch of point sets, of which only the ``real`` entries count."""
    terms = exact_terms(silence(matrices, real), noise.where(real, 1.0), residuals.where(real[:, None], 0.0))
    return terms._replace(num_values=real.sum(-1, keepdim=True).to(terms.quadratic).expand_as(terms.quadratic))
