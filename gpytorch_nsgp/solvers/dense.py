"""The terms of the exact density, for any covariance matrix and any pattern of missing values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..backends import functional
from ..data.observations import missing_patterns
from ..likelihoods.process import DensityTerms
from ..operators.dense import cholesky_terms, precision_terms
from ..operators.neighbors import padded
from ..support import linalg
from ..support.memory import require_memory
from ..support.tensors import holds_data


def require_exact_memory(num_entries: int, like: Tensor, num_points: int, remedy: str, has_gaps: bool = False) -> None:
    size = (5.5 if has_gaps else 3) * num_entries * like.element_size()  # in n × n arrays, as measured
    require_memory(size, like.device, f"The exact method on {num_points:,} points", remedy)


def exact_terms(covariance: Tensor, noise: Tensor, residuals: Tensor) -> DensityTerms:
    """Terms ``... × r`` for Ψ = ``covariance + diag(noise)`` and residuals ``... × r × n``, NaN where missing."""
    missing = residuals.isnan()
    if functional.is_active():
        return _traced_terms(covariance, noise, residuals)
    if not holds_data(residuals) or not missing.any():
        log_determinant, quadratic = cholesky_terms(covariance, noise.expand(covariance.shape[:-1]), residuals.mT)
        num_values = torch.full_like(quadratic, residuals.shape[-1])
        return DensityTerms(log_determinant[..., None].expand_as(quadratic), quadratic, num_values)
    noise = noise.expand(covariance.shape[:-1])
    if residuals.ndim > 2:
        members = [exact_terms(*member) for member in zip(covariance, noise, residuals, strict=True)]
        return DensityTerms(*map(torch.stack, zip(*members, strict=True)))

    patterns = missing_patterns(~missing)
    n = residuals.shape[-1]
    # Either invert for all n points and factorise each pattern's gaps, or factorise each pattern's points.
    if 4 * n**3 + sum((n - len(points)) ** 3 - len(points) ** 3 for points, _ in patterns) < 0:
        return _terms_from_precision(covariance, noise, residuals, patterns)
    matrix, log_determinants, quadratics = covariance + noise.diag(), [], []
    batches = _Subsets.batches(patterns, n)
    for subsets in batches:
        found = cholesky_terms(subsets.matrices(matrix), subsets.padding.to(matrix), subsets.columns(residuals))
        log_determinants.append(found[0][:, None].expand_as(found[1]))
        quadratics.append(found[1])
    counts = (~missing).sum(-1).to(matrix)
    return DensityTerms(_Subsets.collect(batches, log_determinants), _Subsets.collect(batches, quadratics), counts)


def _traced_terms(covariance: Tensor, noise: Tensor, residuals: Tensor) -> DensityTerms:
    """By plain operations. With gaps, each realization has a matrix of its own, in which they are unit noise."""
    with functional.suspended():
        has_gaps = bool(functional.members(residuals).isnan().any())
    seen = ~residuals.isnan()
    if has_gaps:
        matrices = covariance[..., None, :, :].where(seen[..., None] & seen[..., None, :], 0.0)
        found = cholesky_terms(matrices, noise[..., None, :].where(seen, 1.0), residuals.where(seen, 0.0)[..., None])
        return DensityTerms(found[0], found[1][..., 0], seen.sum(-1).to(residuals))
    log_determinant, quadratic = cholesky_terms(covariance, noise, residuals.mT)
    return DensityTerms(log_determinant[..., None].expand_as(quadratic), quadratic, seen.sum(-1).to(residuals))


class _Subsets(NamedTuple):
    """Sets of points of like size, and the realizations that each belongs to. Both are padded with −1."""

    points: Tensor
    members: Tensor

    @classmethod
    def batches(cls, sets: list[tuple[Tensor, Tensor]], n: int) -> list["_Subsets"]:
        batches: list[list[tuple[Tensor, Tensor]]] = []
        for subset in sorted(sets, key=lambda pair: -len(pair[0])):
            entries = len(batches[-1][0][0]) * n * (len(batches[-1]) + 1) if batches else math.inf
            if entries > settings.tile_size.value() ** 2:
                batches.append([])
            batches[-1].append(subset if len(subset[0]) else (subset[0].new_full((1,), -1), subset[1]))
        return [cls(*(padded(list(column)) for column in zip(*batch, strict=True))) for batch in batches]

    @property
    def padding(self) -> Tensor:
        return self.points < 0

    def matrices(self, matrix: Tensor) -> Tensor:
        """The submatrices, with zeros for padding. Taking whole rows first is quicker, and so is its gradient."""
        index = self.points.where(~self.padding, len(matrix))
        rows = torch.nn.functional.pad(matrix, (0, 1, 0, 1)).index_select(0, index.flatten()).unflatten(0, index.shape)
        return rows.gather(2, index[:, None].expand(-1, index.shape[1], -1))

    def columns(self, values: Tensor) -> Tensor:
        """``sets × points × members``, from values ``r × n``."""
        real = ~self.padding[..., None] & (self.members[:, None] >= 0)
        return values[self.members[:, None], self.points[..., None]].where(real, 0.0)

    @staticmethod
    def collect(batches: list["_Subsets"], parts: list[Tensor]) -> Tensor:
        """One number for each realization, from ``sets × members`` for each batch."""
        members = torch.cat([subsets.members.flatten() for subsets in batches])
        return torch.cat([batch.flatten() for batch in parts])[members.argsort()[int((members < 0).sum()) :]]


def _terms_from_precision(
    covariance: Tensor, noise: Tensor, residuals: Tensor, patterns: list[tuple[Tensor, Tensor]]
) -> DensityTerms:
    """One factorisation for many patterns.

    With P = Ψ⁻¹ and m the missing points, the observed ones have log determinant log|Ψ| + log|P_mm|. However y is
    filled in, their quadratic form is yᵀPy − (Py)_mᵀ P_mm⁻¹ (Py)_m. With its conditional means, nothing cancels.
    """
    log_determinant, precision = precision_terms(covariance, noise)
    missing, filled, log_determinants, corrections = residuals.isnan(), residuals.nan_to_num(0.0), [], []
    batches = _Subsets.batches([(missing[members[0]].nonzero()[:, 0], members) for _, members in patterns], len(noise))
    blocks = [subsets.matrices(precision) for subsets in batches]
    with torch.no_grad():
        pulls, means = filled @ precision, torch.zeros_like(filled)
        factors = [
            linalg.cholesky(block, batch.padding.to(block)) for batch, block in zip(batches, blocks, strict=True)
        ]
        for subsets, factor in zip(batches, factors, strict=True):
            solved = linalg.solve_upper(factor, linalg.solve_lower(factor, subsets.columns(pulls)))
            means.index_put_((subsets.members[:, None], subsets.points[..., None]), -solved, accumulate=True)
    filled = filled + means
    pulls = filled @ precision
    for subsets, block, factor in zip(batches, blocks, factors, strict=True):
        of_gaps, correction = cholesky_terms(block, subsets.padding.to(block), subsets.columns(pulls), factor)
        log_determinants.append(of_gaps[:, None].expand_as(correction))
        corrections.append(correction)
    quadratic = (pulls * filled).sum(-1) - _Subsets.collect(batches, corrections)
    counts = (~missing).sum(-1).to(quadratic)
    return DensityTerms(log_determinant + _Subsets.collect(batches, log_determinants), quadratic, counts)
