"""The exact and Vecchia methods on features: likelihood terms, and conditioning on one panel."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..backends import dispatch, portable
from ..backends.cpu import recursion
from ..backends.cpu.jit import as_array
from ..backends.profile import Profile
from ..checks import require_memory
from . import linalg, neighbors
from .exact import exact_terms, require_exact_memory
from .observations import Observations
from .process import Terms
from .vecchia import BlockCovariance, inverse_factor_rows, vecchia_terms

# Noise-free neighbours of a smooth process are nearly collinear. This share of the variance keeps them apart.
_LATENT_NUGGET = 1e-10


class Prior(NamedTuple):
    """A model evaluated at the points of the observations."""

    features: Tensor
    profile: Profile
    noise: Tensor  # one number
    mean: Tensor


class Conditional(NamedTuple):
    """A centred Gaussian process at m new points, given r realizations at common points."""

    mean: Tensor  # r × m
    variance: Callable[[], Tensor]  # m
    color: Callable[[Tensor], Tensor]  # maps white noise s × m to centred draws


class ExactSolver:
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


Solver = ExactSolver | VecchiaSolver


def condition_exactly(known: Tensor, residuals: Tensor, new: Tensor, profile: Profile, noise: Tensor) -> Conditional:
    """Condition features ``new`` on residuals ``r × n`` at features ``known``, in chunks of new points."""
    n, m = len(known), len(new)
    require_exact_memory(n * n, known, n, 'Use method="vecchia".')
    factor = linalg.cholesky(dispatch.covariance(known, known, profile), noise) if n else known.new_empty(0, 0)
    weights = linalg.solve_upper(factor, linalg.solve_lower(factor, residuals.T))
    chunks = new.split(max(256, 4 * settings.tile_size.value() ** 2 // max(n, 1)))

    def explained(points: Tensor) -> Tensor:
        return linalg.solve_lower(factor, dispatch.covariance(points, known, profile).T)

    def variance() -> Tensor:
        reduction = torch.cat([explained(chunk).square().sum(0) for chunk in chunks])
        return (portable.pairs(new, new, profile) - reduction).clamp(min=0)

    def color(white: Tensor) -> Tensor:
        require_memory(32 * m * (m + n), new.device, f"Sampling {m:,} points exactly", 'Use method="vecchia".')
        whitened = explained(new)
        return white @ linalg.root(dispatch.covariance(new, new, profile) - whitened.T @ whitened).T

    mean = torch.cat([dispatch.covariance(chunk, known, profile) @ weights for chunk in chunks]).T
    return Conditional(mean, variance, color)


def condition_by_vecchia(
    known: Tensor, residuals: Tensor, new: Tensor, profile: Profile, noise: Tensor, num_neighbors: int
) -> Conditional:
    """Condition jointly: each new point on its nearest among the known points and the earlier new ones.

    Across a wide gap the nearest known points all lie on one side, so the chain of new points is what
    carries information over it.
    """
    n = len(known)
    positions = neighbors.whitened_positions(torch.cat([known, new]))
    order = neighbors.max_min_order(positions[n:], given=positions[:n])
    undo, features = order.argsort(), torch.cat([known, new[order]])
    blocks = neighbors.sequential_blocks(torch.cat([positions[:n], positions[n:][order]]), n, num_neighbors)
    nugget = _LATENT_NUGGET * portable.pairs(features[n:], features[n:], profile)
    rows = inverse_factor_rows(blocks, BlockCovariance.of(profile), features, torch.cat([noise.expand(n), nugget]))
    graph = blocks.cpu().numpy(), as_array(rows)

    def propagate(given: Tensor, innovations: Tensor) -> Tensor:
        values = as_array(torch.cat([given, innovations], 1).T)
        recursion.substitute(*graph, values)
        return torch.from_numpy(values[n:]).to(new)[undo].T

    return Conditional(
        propagate(residuals, residuals.new_zeros(len(residuals), len(new))),
        lambda: torch.from_numpy(recursion.variances(*graph, n)).to(new)[undo],
        lambda white: propagate(white.new_zeros(len(white), n), white),
    )
