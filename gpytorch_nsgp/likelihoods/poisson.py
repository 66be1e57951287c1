"""An observation model that GPyTorch lacks."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor


class PoissonLikelihood(_OneDimensionalLikelihood):
    """Counts with rate exp(f), for a Laplace or a variational approximation."""

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> torch.distributions.Poisson:
        return torch.distributions.Poisson(function_samples.exp())

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        mean = function_dist.mean
        return observations * mean - torch.exp(mean + function_dist.variance / 2) - torch.lgamma(observations + 1)
