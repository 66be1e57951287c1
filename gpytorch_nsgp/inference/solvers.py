"""The likelihood terms of a set of observations, by the exact or the Vecchia method."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import dispatch
from ..backends.profile import Profile
from . import neighbors
from .exact import exact_terms, require_exact_memory
from .observations import Observations
from .process import Terms
from .vecchia import BlockCovariance, vecchia_terms


class Prior(NamedTuple):
    """A model evaluated at the points of the observations."""

    features: Tensor
    profile: Profile
    noise: Tensor  # one number
    mean: Tensor


class ExactSolver:
    share = 1.0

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

    def terms(self, prior: Prior, fuse: bool = True) -> Terms:
        residuals = self.data.y - prior.mean
        if self.data.groups is None:
            rows = self.data.observed_rows
            features = prior.features[rows]
            return exact_terms(dispatch.covariance(features, features, prior.profile), prior.noise, residuals[:, rows])
        parts = [
            padded_terms(prior.features[rows], prior.profile, prior.noise, residuals[0, rows][:, None], rows >= 0)
            if rows.numel()
            else Terms(*residuals.new_zeros(3, len(rows)))
            for rows, _ in self.batches
        ]
        return Terms.gather([Terms(*(t.flatten() for t in part)) for part in parts], [m for _, m in self.batches])


def silence(features: Tensor, real: Tensor) -> Tensor:
    """Features whose padding has no variance."""
    return torch.cat([features[..., :-1], features[..., -1:] * real[..., None]], -1)


def padded_terms(features: Tensor, profile: Profile, noise: Tensor, residuals: Tensor, real: Tensor) -> Terms:
    """Exact terms for a batch of point sets, of which only the ``real`` entries count."""
    features = silence(features, real)
    covariance = dispatch.covariance(features, features, profile)
    terms = exact_terms(covariance, noise.where(real, 1.0), residuals.where(real[:, None], 0.0))
    return terms._replace(num_values=real.sum(-1, keepdim=True).to(terms.quadratic).expand_as(terms.quadratic))


class VecchiaSolver:
    def __init__(self, data: Observations, features: Tensor, num_neighbors: int) -> None:
        positions = neighbors.whitened_positions(features)
        self.data = data
        self.blocks = [
            neighbors.vecchia_blocks(positions[panel.rows], num_neighbors) if len(panel.rows) else None
            for panel in data.panels
        ]
        self.rows = torch.cat([panel.rows for panel in data.panels])
        self.share = 1.0  # of all the conditionals

    def thinned(self, share: float, seed: int) -> "VecchiaSolver":
        """The likelihood of an evenly spread share of the points, each still given its neighbours among all."""
        solver, generator = copy.copy(self), torch.Generator().manual_seed(seed)

        def sample(blocks: Tensor) -> Tensor:
            count = math.ceil(share * len(blocks))
            offsets = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
            places = (torch.arange(count, device="cpu") + offsets) / count
            return blocks[(places * len(blocks)).long().to(blocks.device)]

        solver.blocks, solver.share = [None if blocks is None else sample(blocks) for blocks in self.blocks], share
        return solver

    def terms(self, prior: Prior, fuse: bool = True) -> Terms:
        panels, covariance = self.data.panels, BlockCovariance.of(prior.profile)
        sizes = [len(panel.rows) for panel in panels]
        if sizes == [len(self.data.x)]:
            features, means = (prior.features,), (prior.mean,)
        else:
            features, means = (tensor[self.rows].split(sizes) for tensor in (prior.features, prior.mean))
        parts = [
            Terms(*mean.new_zeros(3, len(panel.members)))
            if blocks is None
            else vecchia_terms(blocks, covariance, points, prior.noise.expand(len(mean)), panel.values - mean, fuse)
            for panel, blocks, points, mean in zip(panels, self.blocks, features, means, strict=True)
        ]
        return Terms.gather(parts, [panel.members for panel in panels])


class PatchSolver:
    """The likelihood as if small patches were independent. It is cheap, and blind to all but local structure."""

    share = 1.0

    def __init__(self, data: Observations, features: Tensor, size: int) -> None:
        positions = neighbors.whitened_positions(features)
        self.data, self.size = data, size
        self.panels = [panel for panel in data.panels if len(panel.rows)]
        self.patches = [neighbors.padded(neighbors.partition(positions[p.rows], size)) for p in self.panels]

    def terms(self, prior: Prior, fuse: bool = True) -> Terms:
        parts = []
        for panel, patches in zip(self.panels, self.patches, strict=True):
            rows = panel.rows[patches]
            residuals = (panel.values[:, patches] - prior.mean[rows]).transpose(0, 1)
            terms = padded_terms(prior.features[rows], prior.profile, prior.noise, residuals, patches >= 0)
            parts.append(Terms(*(term.sum(0) for term in terms)))
        return Terms.gather(parts, [panel.members for panel in self.panels])


Solver = ExactSolver | VecchiaSolver | PatchSolver
