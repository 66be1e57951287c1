"""Gaussian and Student-t processes: two densities made from the same three terms."""

import math
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor, nn


class DensityTerms(NamedTuple):
    """For each realization: log|Ψ|, yᵀΨ⁻¹y and the number of values, over its observed points."""

    log_determinant: Tensor
    quadratic: Tensor
    num_values: Tensor


class GaussianProcess(gpytorch.Module):
    """Each realization is multivariate normal."""

    def forward(self, terms: DensityTerms) -> Tensor:
        """The log density of each realization."""
        return -0.5 * (terms.log_determinant + terms.quadratic).add(terms.num_values, alpha=math.log(2 * math.pi))

    def variance_factor(self, quadratic: Tensor, num_values: Tensor) -> Tensor:
        """What the data of each realization multiply its Gaussian predictive variance by."""
        return torch.ones_like(quadratic)

    def sample_scale(self, num_values: Tensor, num_samples: int, generator: torch.Generator) -> Tensor:
        """Factors ``num_samples × r``, of unit mean square, that turn Gaussian draws into this process."""
        return num_values.new_ones(num_samples, len(num_values))


class StudentTProcess(GaussianProcess):
    """Each realization, with its noise, is multivariate t with covariance (not scale) matrix Ψ.

    It is a Gaussian process times one random factor for each realization.

    Args:
        df: The degrees of freedom, above 2.
        learnable: Estimate them, starting from this value.
    """

    def __init__(self, df: float = 8.0, learnable: bool = True) -> None:
        super().__init__()
        if not 2 < df < math.inf:
            raise ValueError(f"df must be finite and above 2, so that the covariance exists, not {df!r}.")
        raw_df = torch.tensor(math.log(df - 2), dtype=torch.float64)
        self.raw_df = nn.Parameter(raw_df, requires_grad=learnable)

    @property
    def df(self) -> Tensor:
        return 2 + self.raw_df.exp()

    def forward(self, terms: DensityTerms) -> Tensor:
        df, n = self.df, terms.num_values
        constant = torch.lgamma((df + n) / 2) - torch.lgamma(df / 2) - n / 2 * torch.log(math.pi * (df - 2))
        return constant - terms.log_determinant / 2 - (df + n) / 2 * torch.log1p(terms.quadratic / (df - 2))

    def variance_factor(self, quadratic: Tensor, num_values: Tensor) -> Tensor:
        return (self.df - 2 + quadratic) / (self.df - 2 + num_values)

    def sample_scale(self, num_values: Tensor, num_samples: int, generator: torch.Generator) -> Tensor:
        df = (self.df.detach() + num_values).expand(num_samples, -1)
        return ((df - 2) / (2 * torch._standard_gamma(df / 2, generator))).sqrt()
