"""Kriging: exactly, and for many patterns of missing values that share the work on all the known points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..operators import neighbors
from ..operators.blocks import BlockCovariance, inverse_factor_rows
from ..operators.chain import Chain, Conditional, condition_along
from ..operators.graph import Sites
from ..operators.sums import Sums
from ..support import linalg
from ..support.memory import require_memory
from .dense import require_exact_memory

_MOST_AMONG_GAPS = 0.1  # of their neighbours. It is reached where about a fifth of the values is missing at random.


def condition_exactly(
    known: Tensor, new: Tensor, covariance: BlockCovariance, noise: Tensor, residuals: Tensor
) -> Conditional:
    """Condition features ``new`` on residuals ``r × n`` at features ``known``, in chunks of new points."""
    n, m = len(known), len(new)
    require_exact_memory(n * n, known, n, 'Use method="vecchia".')
    factor = linalg.cholesky(covariance.between(known, known), noise) if n else known.new_empty(0, 0)
    weights = linalg.solve_upper(factor, linalg.solve_lower(factor, residuals.T))
    chunks = new.split(max(256, 4 * settings.tile_size.value() ** 2 // max(n, 1)))

    @functools.lru_cache(maxsize=1)  # A single chunk serves both the mean and the variance.
    def cross(points: Tensor) -> Tensor:
        return covariance.between(points, known)

    def explained(points: Tensor) -> Tensor:
        return linalg.solve_lower(factor, cross(points).T)

    def variance() -> Tensor:
        reduction = torch.cat([explained(chunk).square().sum(0) for chunk in chunks])
        return (covariance.variances(new) - reduction).clamp(min=0)

    def color(white: Tensor) -> Tensor:
        require_memory(32 * m * (m + n), new.device, f"Sampling {m:,} points exactly", 'Use method="vecchia".')
        whitened = explained(new)
        return white @ linalg.root(covariance.between(new, new) - whitened.T @ whitened).T

    def of_sums(sums: Sums) -> Tensor:
        priors, crosses = new.new_zeros(sums.num_groups), new.new_zeros(n, sums.num_groups)
        for rows, chunk in zip(torch.arange(m, device=new.device).split(len(chunks[0])), chunks, strict=True):
            crosses += sums.take(rows)(cross(chunk).T)
        for group, rows in sums.members():
            for some in rows.split(max(1, 4 * settings.tile_size.value() ** 2 // len(rows))):
                priors[group] += sums.weights[some] @ covariance.between(new[some], new[rows]) @ sums.weights[rows]
        return (priors - linalg.solve_lower(factor, crosses).square().sum(0)).clamp(min=0)

    mean = torch.cat([cross(chunk) @ weights for chunk in chunks]).T
    return Conditional(mean, variance, color, m, of_sums)


class ExactWithGaps:
    """Conditions many patterns of missing values exactly, with one factorisation of all the known points.

    With P = Ψ⁻¹, the gaps m are normal with precision P_mm given the rest. Kriging from all points is linear in them.
    """

    def __init__(self, known: Tensor, new: Tensor, covariance: BlockCovariance, noise: Tensor) -> None:
        self.new, self.covariance = new, covariance
        factor = linalg.cholesky(covariance.between(known, known), noise)
        self.whitened = linalg.solve_lower(factor, covariance.between(new, known).T)
        self.weights = linalg.solve_upper(factor, self.whitened).contiguous()
        self.least_variance = (covariance.variances(new) - self.whitened.square().sum(0)).clamp(min=0)
        self.precision = linalg.invert_in_place(factor).T

    def given(self, rows: Tensor, residuals: Tensor) -> Conditional:
        """For residuals at some rows of the known points."""
        filled = residuals.new_zeros(len(residuals), len(self.precision)).index_copy_(1, rows, residuals)
        gaps = (rows.bincount(minlength=len(self.precision)) == 0).nonzero()[:, 0]
        of_gaps = self.precision[gaps]
        factor = linalg.cholesky(of_gaps[:, gaps], 0.0) if len(gaps) else of_gaps[:, gaps]
        spread = linalg.solve_lower(factor, self.weights[gaps])

        def color(white: Tensor) -> Tensor:
            prior = self.covariance.between(self.new, self.new)
            return white @ linalg.root(prior - self.whitened.T @ self.whitened + spread.T @ spread).T

        mean = filled @ self.weights - linalg.solve_lower(factor, of_gaps @ filled.T).T @ spread
        return Conditional(mean, lambda: self.least_variance + spread.square().sum(0), color, len(self.new))


class ChainsWithGaps(NamedTuple):
    """One chain of new points, given all the known ones, and for each pattern a short one through its gaps."""

    shared: Chain
    gaps: list[Tensor]  # blocks of known points, in the order of their targets

    @classmethod
    def of(cls, positions: Tensor, observed: Tensor, num_neighbors: int) -> "ChainsWithGaps":
        """``positions`` lists the n known points and then the new, and ``observed`` is ``patterns × n``."""
        shared = Chain.of(Sites.apart(positions[: observed.shape[1]]), positions, num_neighbors)
        ordering = neighbors.Ordering.of(positions[: observed.shape[1]])
        return cls(shared, [ordering.blocks_after(mask, num_neighbors) for mask in observed])

    @property
    def are_scattered(self) -> bool:
        """Whether the gaps have mostly values around them, so that near neighbours fill them well."""
        return all(
            torch.isin(gaps[:, :-1], gaps[:, -1]).sum() <= _MOST_AMONG_GAPS * gaps[:, :-1].numel() for gaps in self.gaps
        )


class VecchiaWithGaps:
    """Takes a pattern's gaps as unknowns that come before the new points, whose blocks are then the same for all."""

    def __init__(self, covariance: BlockCovariance, points: Tensor, chain: Chain, noise: Tensor) -> None:
        self.covariance, self.known, self.chain, self.noise = covariance, points[: len(noise)], chain, noise
        self.rows, self.undo = chain.rows(covariance, points, noise), chain.order.argsort()

    def given(self, gaps: Tensor, residuals: Tensor) -> Conditional:
        """For the blocks of a pattern's gaps, and its residuals at the other known points."""
        blocks, rows = self._joined(gaps)
        return condition_along(blocks, rows, len(gaps) + self.undo, residuals)

    def through(
        self, complete: Callable[[Tensor], Conditional], observed: Tensor, gaps: Tensor, residuals: Tensor
    ) -> Conditional:
        """Fills the gaps for a better way to condition on ``complete`` values. Its variance grows in proportion."""
        blocks, rows = self._joined(gaps)
        count, places = len(gaps), gaps[:, -1].long()
        fillings = condition_along(blocks[:count], rows[:count], torch.arange(count, device=gaps.device), residuals)

        def at_gaps(values: Tensor) -> Tensor:
            return values.new_zeros(len(values), len(self.known)).index_copy_(1, places, values)

        def variance() -> Tensor:
            with_gaps = condition_along(blocks, rows, count + self.undo, residuals[:0]).variance()
            return filled.variance() * (with_gaps / self._least_variance).clamp(min=1)

        def color(white: Tensor) -> Tensor:
            return filled.color(white[:, count:]) + complete(at_gaps(fillings.color(white[:, :count]))).mean

        filled = complete(at_gaps(fillings.mean).index_copy_(1, observed, residuals))
        return Conditional(filled.mean, variance, color, count + filled.num_innovations) if count else filled

    @functools.cached_property
    def _least_variance(self) -> Tensor:
        return condition_along(self.chain.blocks, self.rows, self.undo, self.noise[None]).variance()

    def _joined(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """The blocks and the rows of the gaps, and then of the new points."""
        # The observed points come first. The last entry keeps the padding at −1.
        count = len(self.known) + len(self.undo)
        numbers, is_observed = gaps.new_full((count + 1,), -1), gaps.new_ones(count + 1, dtype=torch.bool)
        is_observed[gaps[:, -1]] = is_observed[len(self.known) :] = False
        order = torch.cat([is_observed.nonzero()[:, 0], gaps[:, -1], self.chain.blocks[:, -1]])
        numbers[order] = torch.arange(count, dtype=gaps.dtype, device=gaps.device)
        blocks, rows = self.chain.blocks, self.rows
        if len(gaps):
            padding = blocks.shape[1] - gaps.shape[1], 0
            of_gaps = inverse_factor_rows(gaps, self.covariance, self.known, self.noise)
            blocks = torch.cat([torch.nn.functional.pad(gaps, padding, value=-1), blocks])
            rows = torch.cat([torch.nn.functional.pad(of_gaps, padding), rows])
        return numbers[blocks], rows
