"""Conditioning and sampling, exactly or by the Vecchia approximation."""

import functools
from dataclasses import dataclass

import scipy.stats
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import settings
from ..backends import dispatch
from ..backends.composition import Formula
from ..kernels.members import kernel_at
from ..operators.chain import Chain, Conditional
from ..operators.graph import Sites
from ..support import linalg
from ..support.arguments import check_choice, check_count, check_level
from ..support.inputs import ArrayLike, as_kernel_inputs
from ..support.memory import require_memory
from .exact import require_exact_memory

EXACT_POINTS = 3_000  # Up to this many points, "auto" means the exact method.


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
        return (dispatch.pairs(new, new, profile) - reduction).clamp(min=0)

    def color(white: Tensor) -> Tensor:
        require_memory(32 * m * (m + n), new.device, f"Sampling {m:,} points exactly", 'Use method="vecchia".')
        whitened = explained(new)
        return white @ linalg.root(dispatch.covariance(new, new, profile) - whitened.T @ whitened).T

    mean = torch.cat([cross(chunk) @ weights for chunk in chunks]).T
    return Conditional(mean, variance, color, m)


def given_or_drawn(seed: int | None) -> int:
    """Without a seed, draws follow PyTorch's generator."""
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def seeded(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def white_noise(like: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


@torch.no_grad()
def sample_prior(
    kernel: Kernel,
    x: ArrayLike,
    num_samples: int = 1,
    method: str = "auto",
    num_neighbors: int = 30,
    seed: int | None = None,
) -> Tensor:
    """Draws ``num_samples × n`` from the centred Gaussian process with any unbatched kernel.

    Args:
        method: ``"exact"``, ``"vecchia"``, or ``"auto"`` for the exact one up to 3,000 points.
        seed: By default the draws follow PyTorch's generator.
    """
    check_choice(method, "method", ["auto", "exact", "vecchia"])
    check_count(num_samples, "num_samples")
    x = as_kernel_inputs(kernel, x)
    white = white_noise(x, (num_samples, len(x)), seeded(given_or_drawn(seed), x.device))
    if method == "exact" or (method == "auto" and len(x) <= EXACT_POINTS):
        require_exact_memory(len(x) ** 2, x, len(x), 'Use method="vecchia".')
        return white @ linalg.root(kernel(x).to_dense()).T
    own = kernel_at(kernel, x)
    chain, nothing = Chain.of(Sites.of(x[:0]), own.positions, num_neighbors), x.new_zeros(1, 0)
    return chain.condition(own.covariance, own.points, nothing[0], nothing).color(white)
