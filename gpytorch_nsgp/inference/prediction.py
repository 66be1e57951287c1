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
from ..checks import ArrayLike, as_kernel_inputs, check_choice, check_count, check_level, require_memory
from . import linalg, neighbors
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
    color: Callable[[Tensor], Tensor]  # maps white noise s × m to centred draws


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
    return Conditional(mean, variance, color)


class ExactWithGaps:
    """Conditions many patterns of missing values exactly, with one factorisation of all the known points.

    With P = Ψ⁻¹, the gaps m are normal with precision P_mm given the rest. Kriging from all points is linear in them.
    """

    def __init__(self, known: Tensor, new: Tensor, profile: Formula, noise: Tensor) -> None:
        self.new, self.profile = new, profile
        factor = linalg.cholesky(dispatch.covariance(known, known, profile), noise)
        self.whitened = linalg.solve_lower(factor, dispatch.covariance(new, known, profile).T)
        self.weights = linalg.solve_upper(factor, self.whitened).contiguous()
        self.least_variance = (portable.pairs(new, new, profile) - self.whitened.square().sum(0)).clamp(min=0)
        self.precision = linalg.invert_in_place(factor).T

    def given(self, rows: Tensor, residuals: Tensor) -> Conditional:
        """For residuals at some rows of the known points."""
        filled = residuals.new_zeros(len(residuals), len(self.precision)).index_copy_(1, rows, residuals)
        gaps = (rows.bincount(minlength=len(self.precision)) == 0).nonzero()[:, 0]
        of_gaps = self.precision[gaps]
        factor = linalg.cholesky(of_gaps[:, gaps], 0.0) if len(gaps) else of_gaps[:, gaps]
        spread = linalg.solve_lower(factor, self.weights[gaps])

        def color(white: Tensor) -> Tensor:
            prior = dispatch.covariance(self.new, self.new, self.profile)
            return white @ linalg.root(prior - self.whitened.T @ self.whitened + spread.T @ spread).T

        mean = filled @ self.weights - linalg.solve_lower(factor, of_gaps @ filled.T).T @ spread
        return Conditional(mean, lambda: self.least_variance + spread.square().sum(0), color)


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
    (order, blocks), n = chain, residuals.shape[1]
    undo, points = order.argsort(), torch.cat([points[:n], points[n:][order]])
    nugget = _LATENT_NUGGET[points.dtype] * covariance.variances(points[n:])
    rows = inverse_factor_rows(blocks, covariance, points, torch.cat([noise.expand(n), nugget]))
    graph = blocks.cpu().numpy(), as_array(rows)

    def propagate(given: Tensor, innovations: Tensor) -> Tensor:
        values = as_array(torch.cat([given, innovations], 1).T)
        recursion.substitute(*graph, values)
        return torch.from_numpy(values[n:]).to(points)[undo].T

    return Conditional(
        propagate(residuals, residuals.new_zeros(len(residuals), len(order))),
        lambda: torch.from_numpy(recursion.variances(*graph, n)).to(points)[undo],
        lambda white: propagate(white.new_zeros(len(white), n), white),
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
