"""The likelihood terms of a set of observations, by the exact or the Vecchia method."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from ..backends import dispatch
from ..backends.composition import Formula
from ..operators import neighbors
from ..operators.blocks import BlockCovariance, KernelPoints, inverse_factor_rows
from ..operators.graph import Sites
from ..support import linalg
from .conditioning import Batch, Conditioning
from .exact import exact_terms, require_exact_memory
from .observations import Observations
from .prediction import EXACT_POINTS
from .process import Terms

_PATCH = 32  # targets. Smaller patches stand better for all the data, and larger ones read fewer points for each.
_PART = 2**18  # targets that are evaluated together, which bounds the memory of a pass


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

    @property
    def num_values(self) -> int:
        """In the likelihood."""
        return round(self.share * self.data.num_values)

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

    def parts(self, least: int) -> list["ExactSolver"]:
        return [self]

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
    """With ``grouped``, nearby points share their neighbours. That is quicker, but cannot be ``refined``."""

    def __init__(self, data: Observations, kernel: Metric, num_neighbors: int, grouped: bool = False) -> None:
        patterns = [(panel.rows, panel.members) for panel in data.panels]
        self.data, self.positions = data, kernel.positions(data.x)
        grouped = grouped and not Sites.of(data.x).has_many_repeats
        conditioning = Conditioning(self.positions, patterns, num_neighbors, grouped)
        self.conditioning = conditioning if grouped else conditioning.pooled(data.x, self.positions)

    def refined(self, prior: Prior) -> "VecchiaSolver":
        """With inducing points in ``terms``, if they gain under this prior. Otherwise this very solver."""
        kernel = KernelPoints(BlockCovariance.of(prior.profile), prior.features, self.data.x, self.positions)
        solver = copy.copy(self)
        solver.conditioning = self.conditioning.with_inducing(kernel, prior.noise, self.data.relative_information)
        return self if solver.conditioning is self.conditioning else solver

    @property
    def num_targets(self) -> int:
        """What a pass costs. Realizations at the same points share theirs."""
        return sum(len(batch.blocks) * batch.num_targets for batch in self.conditioning.batches)

    def sample(self, number: int, num_samples: int, seed: int) -> "VecchiaSolver":
        """One of so many disjoint samples of compact patches, each spread evenly over all the points.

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

    def thinned(self, count: int, seed: int) -> "VecchiaSolver":
        """A sample of at least ``count`` targets, and fewer than twice as many."""
        num_samples = self.num_targets // count
        return self.sample(0, num_samples, seed) if num_samples > 1 else self

    def _with(self, conditioning: Conditioning) -> "VecchiaSolver":
        solver = copy.copy(self)
        solver.conditioning = conditioning
        solver.share = sum(batch.num_values for batch in conditioning.batches) / self.data.num_values
        return solver

    def compact(self) -> "VecchiaSolver":
        """For ``terms`` alone, with only the data that a part of the likelihood uses."""
        if self.share == 1:
            return self
        solver, (conditioning, rows) = copy.copy(self), self.conditioning.compact()
        solver.conditioning, solver.data, solver.positions = (
            conditioning,
            self.data.take(rows),
            self.positions[rows[:0]],
        )
        return solver

    def parts(self, least: int) -> list["VecchiaSolver"]:
        """Compact ones whose terms add up to these: a multiple of ``least`` in number, if they can be split at all."""
        count = least * math.ceil(self.num_targets / _PART / least)
        if count <= 1 or not self.conditioning.is_additive:
            return [self.compact()]

        def run(number: int, batch: Batch) -> Batch:
            return batch.take(slice(*(len(batch.blocks) * k // count for k in (number, number + 1))))

        parts = (self._with(self.conditioning.map(functools.partial(run, number))) for number in range(count))
        return [part.compact() for part in parts if part.share]

    def terms(self, prior: Prior, fuse: bool = True) -> Terms:
        covariance = BlockCovariance.of(prior.profile)
        return self.conditioning.terms(covariance, prior.features, prior.noise, self.data.y - prior.mean, fuse)

    def inverse_factor(self, prior: Prior, panel: int) -> tuple[Tensor, Tensor]:
        """The sparse U, with a row for each block, such that UᵀU = Ψ⁻¹: its entries and their columns."""
        rows, blocks = self.data.panels[panel].rows, self.conditioning.blocks_of(panel, self.positions)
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


Solver = ExactSolver | VecchiaSolver


def make_solver(method: str, data: Observations, kernel: Metric, num_neighbors: int) -> Solver:
    return ExactSolver(data) if method == "exact" else VecchiaSolver(data, kernel, num_neighbors)


def automatic_method(data: Observations, most: int = EXACT_POINTS) -> str:
    """The exact method while it costs no more than one factorisation of ``most`` points."""
    return "exact" if sum(n**3 for n in data.exact_sizes) <= most**3 else "vecchia"
