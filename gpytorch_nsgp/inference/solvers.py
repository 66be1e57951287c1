"""The likelihood terms of a set of observations, by the exact or the Vecchia method."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from ..backends import dispatch
from ..backends.composition import Formula
from ..operators import neighbors
from ..operators.blocks import BlockCovariance, KernelPoints, inverse_factor_rows
from ..support import linalg
from .conditioning import Batch, Conditioning
from .exact import exact_terms, require_exact_memory
from .observations import Observations
from .prediction import EXACT_POINTS
from .process import Terms


class Prior(NamedTuple):
    """A model evaluated at the points of the observations."""

    features: Tensor
    profile: Formula
    noise: Tensor
    mean: Tensor


class Metric(Protocol):
    """A kernel, as far as it decides which points are neighbours."""

    def positions(self, x: Tensor) -> Tensor: ...


class Precision(NamedTuple):
    """Ψ⁻¹ at the points of one panel."""

    diagonal: Tensor
    apply: Callable[[Tensor], Tensor]  # to each row


class NoiseFloor(NamedTuple):
    """The part of the noise variance that is not estimated."""

    constant: Tensor  # one number, or one for each point
    nugget: float  # a share of σ²

    def total(self, values: Tensor) -> Tensor:
        """The noise variance, from field values that end in log σ² and the log of the noise above this floor."""
        return self.constant + self.nugget * values[..., -2].exp() + values[..., -1].exp()

    def at(self, rows: Tensor) -> "NoiseFloor":
        return self._replace(constant=self.constant[rows]) if self.constant.ndim else self


class _Solver:
    data: Observations
    share = 1.0  # of all the conditionals

    def with_data(self, data: Observations) -> Self:
        """For other values at the same points, with the same gaps."""
        other = copy.copy(self)
        other.data = data
        return other


class ExactSolver(_Solver):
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

    def thinned(self, count: int, seed: int) -> "ExactSolver":
        """It has no conditionals to choose from."""
        return self

    def refined(self, prior: Prior) -> "ExactSolver":
        return self

    def compact(self) -> "ExactSolver":
        return self

    def terms(self, prior: Prior, fuse: bool = True) -> Terms:
        residuals = self.data.y - prior.mean
        if self.data.groups is None:
            rows = self.data.observed_rows
            features = prior.features[rows]
            covariance = dispatch.covariance(features, features, prior.profile)
            return exact_terms(covariance, prior.noise[rows], residuals[:, rows])
        parts = [
            padded_terms(prior.features[rows], prior.profile, prior.noise[rows], residuals[0, rows][:, None], rows >= 0)
            if rows.numel()
            else Terms(*residuals.new_zeros(3, len(rows)))
            for rows, _ in self.batches
        ]
        return Terms.gather([Terms(*(t.flatten() for t in part)) for part in parts], [m for _, m in self.batches])

    def precision(self, prior: Prior, panel: int) -> Precision:
        rows = self.data.panels[panel].rows
        features = prior.features[rows]
        factor = linalg.cholesky(dispatch.covariance(features, features, prior.profile), prior.noise[rows])
        matrix = linalg.invert_in_place(factor)
        return Precision(matrix.diagonal(), lambda vectors: vectors @ matrix)

    def errors(self, prior: Prior) -> Iterator[Tensor]:
        """For some panels, the standardised errors of predicting each value from all others."""
        for k in self.data.some_panels():
            panel, precision = self.data.panels[k], self.precision(prior, k)
            yield precision.apply(panel.values - prior.mean[panel.rows]) * precision.diagonal.rsqrt()


def silence(matrices: Tensor, real: Tensor) -> Tensor:
    """Covariances whose padding has no variance."""
    return matrices if real.all() else matrices * (real[..., None] & real[..., None, :])


def padded_terms(features: Tensor, profile: Formula, noise: Tensor, residuals: Tensor, real: Tensor) -> Terms:
    """Exact terms for a batch of point sets, of which only the ``real`` entries count."""
    covariance = silence(dispatch.covariance(features, features, profile), real)
    terms = exact_terms(covariance, noise.where(real, 1.0), residuals.where(real[:, None], 0.0))
    return terms._replace(num_values=real.sum(-1, keepdim=True).to(terms.quadratic).expand_as(terms.quadratic))


class VecchiaSolver(_Solver):
    def __init__(self, data: Observations, kernel: Metric, num_neighbors: int) -> None:
        patterns = [(panel.rows, panel.members) for panel in data.panels]
        self.data, self.positions = data, kernel.positions(data.x)
        self.conditioning = Conditioning(self.positions, patterns, num_neighbors).pooled(data.x, self.positions)

    def refined(self, prior: Prior) -> "VecchiaSolver":
        """With inducing points in ``terms``, if they gain under this prior. Otherwise this very solver."""
        kernel = KernelPoints(BlockCovariance.of(prior.profile), prior.features, self.data.x, self.positions)
        solver = copy.copy(self)
        solver.conditioning = self.conditioning.with_inducing(kernel, prior.noise)
        return self if solver.conditioning is self.conditioning else solver

    def thinned(self, count: int, seed: int) -> "VecchiaSolver":
        """The likelihood of about ``count`` evenly spread points, each still given its neighbours among all."""
        share = count / (self.share * len(self.data.x))
        if share > 0.5:  # Too little would be saved.
            return self
        solver, generator = copy.copy(self), torch.Generator().manual_seed(seed)

        def sample(batch: Batch) -> Batch:
            return batch.take(
                systematic_sample(batch.rows.new_full((len(batch.blocks),), share, dtype=torch.float64), generator)
            )

        solver.conditioning, solver.share = self.conditioning.map(sample), share * self.share
        return solver

    def compact(self) -> "VecchiaSolver":
        """For ``terms`` alone, with only the data that a thinned likelihood uses."""
        if self.share == 1:
            return self
        solver, (conditioning, rows) = copy.copy(self), self.conditioning.compact()
        solver.conditioning, solver.data = conditioning, self.data.take(rows)
        return solver

    def terms(self, prior: Prior, fuse: bool = True) -> Terms:
        covariance = BlockCovariance.of(prior.profile)
        return self.conditioning.terms(covariance, prior.features, prior.noise, self.data.y - prior.mean, fuse)

    def inverse_factor(self, prior: Prior, panel: int) -> tuple[Tensor, Tensor]:
        """The sparse U, with a row for each block, such that UᵀU = Ψ⁻¹: its entries and their columns."""
        rows, blocks = self.data.panels[panel].rows, self.conditioning.blocks_of(panel)
        with torch.no_grad():
            u = inverse_factor_rows(blocks, BlockCovariance.of(prior.profile), prior.features[rows], prior.noise[rows])
        return u, blocks.clamp(min=0)

    def errors(self, prior: Prior) -> Iterator[Tensor]:
        """For some panels, the standardised errors of predicting each value from its neighbours."""
        for k in self.data.some_panels():
            panel, (u, places) = self.data.panels[k], self.inverse_factor(prior, k)
            residuals = (panel.values - prior.mean[panel.rows]).T.contiguous()
            yield torch.nn.functional.embedding_bag(places, residuals, mode="sum", per_sample_weights=u).T

    def precision(self, prior: Prior, panel: int) -> Precision:
        assert self.share == 1
        rows, (u, places) = self.data.panels[panel].rows, self.inverse_factor(prior, panel)

        def scatter(entries: Tensor) -> Tensor:
            return u.new_zeros(len(rows)).index_add_(0, places.flatten(), entries.flatten())

        def apply(vectors: Tensor) -> Tensor:
            return torch.stack([scatter(u * (u * vector[places]).sum(1, keepdim=True)) for vector in vectors])

        return Precision(scatter(u.square()), apply)


def systematic_sample(expected: Tensor, generator: torch.Generator) -> Tensor:
    """Indices, each drawn about its expected number of times.

    Every unit of the running sum has a random point of its own. One for all could fall in step with a grid.
    """
    ends = expected.cumsum(0)
    offsets = torch.rand(math.ceil(ends[-1]), generator=generator, dtype=ends.dtype, device="cpu").to(ends.device)
    picks = torch.searchsorted(ends, torch.arange(len(offsets), device=ends.device) + offsets)
    return picks[picks < len(ends)] if len(picks) > 1 else picks.clamp(max=len(ends) - 1)


Solver = ExactSolver | VecchiaSolver


def make_solver(method: str, data: Observations, kernel: Metric, num_neighbors: int) -> Solver:
    return ExactSolver(data) if method == "exact" else VecchiaSolver(data, kernel, num_neighbors)


def automatic_method(data: Observations, most: int = EXACT_POINTS) -> str:
    """The exact method while it costs no more than one factorisation of ``most`` points."""
    return "exact" if sum(n**3 for n in data.exact_sizes) <= most**3 else "vecchia"
