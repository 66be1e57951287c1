"""The exact solver."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..data.observations import Observations
from ..likelihoods.process import DensityTerms
from ..operators import neighbors
from ..support import linalg
from .base import Precision, Prior, Solver
from .dense import exact_terms, require_exact_memory


class ExactSolver(Solver):
    is_sparse, block_size = False, 256

    def __init__(self, data: Observations) -> None:
        sizes = data.exact_sizes
        require_exact_memory(sum(n * n for n in sizes), data.x, max(sizes), 'Use method="vecchia".')
        self.data = data
        # Groups of like size are padded and factorised as one batch.
        buckets: dict[int, list[int]] = {}
        for k, size in enumerate(sizes if data.groups is not None else []):
            buckets.setdefault((size**4).bit_length(), []).append(k)
        self.batches = [
            (neighbors.padded([data.panels[k].rows for k in bucket]), torch.tensor(bucket, device=data.x.device))
            for bucket in buckets.values()
        ]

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
        return DensityTerms.gather(
            [DensityTerms(*(t.flatten() for t in batch)) for batch in parts], [m for _, m in self.batches]
        )

    def precision(self, prior: Prior, panel: int) -> Precision:
        rows = self.data.panels[panel].rows
        matrix = linalg.invert_in_place(linalg.cholesky(prior.matrix(rows), prior.noise[rows]))
        return Precision(matrix.diagonal(), lambda vectors: vectors @ matrix)

    def errors(self, prior: Prior) -> Iterator[Tensor]:
        for k in self.data.some_panels():
            panel, precision = self.data.panels[k], self.precision(prior, k)
            yield precision.apply(panel.values - prior.mean[panel.rows]) * precision.diagonal.rsqrt()

    def cavity(self, prior: Prior, residuals: Tensor) -> tuple[Tensor, Tensor]:
        errors, variances = residuals.new_empty(2, len(residuals))
        for k, rows in ((k, panel.rows) for k, panel in enumerate(self.data.panels) if len(panel.rows)):
            diagonal, apply = self.precision(prior, k)
            errors[rows], variances[rows] = apply(residuals[None, rows])[0] / diagonal, 1 / diagonal
        return errors, variances


def silence(matrices: Tensor, real: Tensor) -> Tensor:
    """Covariances whose padding has no variance."""
    return matrices if real.all() else matrices * (real[..., None] & real[..., None, :])


def _padded_terms(matrices: Tensor, noise: Tensor, residuals: Tensor, real: Tensor) -> DensityTerms:
    """Exact terms for a batch of point sets, of which only the ``real`` entries count."""
    terms = exact_terms(silence(matrices, real), noise.where(real, 1.0), residuals.where(real[:, None], 0.0))
    return terms._replace(num_values=real.sum(-1, keepdim=True).to(terms.quadratic).expand_as(terms.quadratic))
