"""Conditioning and sampling, exactly or by the Vecchia approximation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import scipy.stats
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import settings
from ..backends import dispatch, portable
from ..backends.composition import Formula
from ..backends.cpu import recursion
from ..backends.cpu.jit import as_array
from ..support import linalg
from ..support.arguments import check_choice, check_count, check_level
from ..support.inputs import ArrayLike, as_kernel_inputs
from ..support.memory import require_memory
from . import neighbors
from .exact import require_exact_memory
from .members import KernelMember
from .vecchia import BlockCovariance, inverse_factor_rows

EXACT_POINTS = 3_000  # Up to this many points, "auto" means the exact method.

# Noise-free neighbours of a smooth process are nearly collinear. This share of the variance keeps them apart.
_LATENT_NUGGET = {torch.float64: 1e-12, torch.float32: 1e-5}


@dataclass(frozen=True)
class Prediction:
    """A mean and variance for each value. They are Gaussian, or Student-t with ``df`` degrees of freedom."""

    mean: Tensor
    variance: Tensor
    df: Tensor | None = None

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    def quantile(self, q: float) -> Tensor:
        """The value that each one lies below with probability ``q``."""
        check_level(q, "q")
        if self.df is None:
            return self.mean + self.stddev * float(scipy.stats.norm.ppf(q))
        standard = self.mean.new_tensor(scipy.stats.t.ppf(q, self.df.cpu().numpy()))
        return self.mean + standard * (self.variance * (self.df - 2) / self.df).sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval."""
        check_level(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)


class Conditional(NamedTuple):
    """A centred Gaussian process at m new points, given r realizations at common points."""

    mean: Tensor  # r × m
    variance: Callable[[], Tensor]  # m
    color: Callable[[Tensor], Tensor]  # maps white noise s × num_innovations to centred draws s × m
    num_innovations: int


def condition_exactly(known: Tensor, new: Tensor, profile: Formula, noise: Tensor, residuals: Tensor) -> Conditional:
    """Condition features ``new`` on residuals ``r × n`` at features ``known``, in chunks of new points."""
    n, m = len(known), len(new)
    require_exact_memory(n * n, known, n, 'Use method="vecchia".')
    factor = linalg.cholesky(dispatch.covariance(known, known, profile), noise) if n else known.new_empty(0, 0)
    weights = linalg.solve_upper(factor, linalg.solve_lower(factor, residuals.T))
    chunks = new.split(max(256, 4 * settings.tile_size.value() ** 2 // max(n, 1)))

    @functools.lru_cache(maxsize=1)  # A single chunk serves both the mean and the variance.
    def cross(points: Tensor) -> Tensor:
        return dispatch.covariance(points, known, profile)

    def explained(points: Tensor) -> Tensor:
        return linalg.solve_lower(factor, cross(points).T)

    def variance() -> Tensor:
        reduction = torch.cat([explained(chunk).square().sum(0) for chunk in chunks])
        return (portable.pairs(new, new, profile) - reduction).clamp(min=0)

    def color(white: Tensor) -> Tensor:
        require_memory(32 * m * (m + n), new.device, f"Sampling {m:,} points exactly", 'Use method="vecchia".')
        whitened = explained(new)
        return white @ linalg.root(dispatch.covariance(new, new, profile) - whitened.T @ whitened).T

    mean = torch.cat([cross(chunk) @ weights for chunk in chunks]).T
    return Conditional(mean, variance, color, m)


class Chain(NamedTuple):
    """New points in max-min order, each with its nearest among the known points and the earlier new ones.

    Across a wide gap the nearest known points all lie on one side, so the chain of new points is what
    carries information over it.
    """

    order: Tensor
    blocks: Tensor

    @classmethod
    def of(cls, positions: Tensor, num_known: int, num_neighbors: int) -> "Chain":
        """``positions`` lists the known points and then the new."""
        known, new = positions[:num_known], positions[num_known:]
        order = neighbors.max_min_order(new, given=known)
        return cls(order, neighbors.sequential_blocks(torch.cat([known, new[order]]), num_known, num_neighbors))


def condition_by_vecchia(
    covariance: BlockCovariance, points: Tensor, chain: Chain, noise: Tensor, residuals: Tensor
) -> Conditional:
    """Condition along the chain. ``points`` lists the n known points and then the new."""
    rows = chain_factor(covariance, points, chain, noise.expand(residuals.shape[1]))
    return condition_along(chain.blocks, rows, chain.order.argsort(), residuals)


def chain_factor(covariance: BlockCovariance, points: Tensor, chain: Chain, noise: Tensor) -> Tensor:
    """The rows of the sparse inverse factor for the chain's blocks. ``noise`` is that of the known points."""
    known, new = points[: len(noise)], points[len(noise) :][chain.order]
    nugget = _LATENT_NUGGET[points.dtype] * covariance.variances(new)
    return inverse_factor_rows(chain.blocks, covariance, torch.cat([known, new]), torch.cat([noise, nugget]))


def condition_along(blocks: Tensor, rows: Tensor, wanted: Tensor, residuals: Tensor) -> Conditional:
    """At the targets of the ``wanted`` blocks. The targets are numbered in order, after the residuals' points."""
    graph, n = (blocks.cpu().numpy(), as_array(rows)), residuals.shape[1]

    def propagate(given: Tensor, innovations: Tensor) -> Tensor:
        values = as_array(torch.cat([given, innovations], 1).T)
        recursion.substitute(*graph, values)
        return torch.from_numpy(values[n:]).to(rows)[wanted].T

    return Conditional(
        propagate(residuals, residuals.new_zeros(len(residuals), len(blocks))),
        lambda: torch.from_numpy(recursion.variances(*graph, n)).to(rows)[wanted],
        lambda white: propagate(white.new_zeros(len(white), n), white),
        len(blocks),
    )


def seeded(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def white_noise(like: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


@torch.no_grad()
def sample_prior(
    kernel: Kernel, x: ArrayLike, num_samples: int = 1, method: str = "auto", num_neighbors: int = 30, seed: int = 0
) -> Tensor:
    """Draws ``num_samples × n`` from the centred Gaussian process with any unbatched kernel.

    Args:
        method: ``"exact"``, ``"vecchia"``, or ``"auto"`` for the exact one up to 3,000 points.
    """
    check_choice(method, "method", ["auto", "exact", "vecchia"])
    check_count(num_samples, "num_samples")
    x = as_kernel_inputs(kernel, x)
    white = white_noise(x, (num_samples, len(x)), seeded(seed, x.device))
    if method == "exact" or (method == "auto" and len(x) <= EXACT_POINTS):
        require_exact_memory(len(x) ** 2, x, len(x), 'Use method="vecchia".')
        return white @ linalg.root(kernel(x).to_dense()).T
    member, x = KernelMember(kernel), x if kernel.active_dims is None else x[:, kernel.active_dims]
    nothing = x.new_zeros(1, 0)
    chain = Chain.of(member.positions(x), 0, num_neighbors)
    return condition_by_vecchia(*member.block_covariance(x), chain, nothing[0], nothing).color(white)
