"""A multivariate normal whose density takes a short way while it is small."""

import math
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from torch import Tensor

from ..backends.autograd import recompute_gradients
from ..backends.eligibility import is_traced
from ..support.tensors import holds_data


class NoisyNormal(MultivariateNormal):
    """A process plus independent noise.

    Where GPyTorch would take the Cholesky factor of one matrix, this takes it directly, with a gradient in closed form.
    Passing the sum through its operators would be a quarter of a training step on a hundred points.
    """

    _parts: tuple[LinearOperator, LinearOperator] | None = None  # None in the copies that GPyTorch's methods make

    @classmethod
    def of(cls, process: MultivariateNormal, noise: LinearOperator) -> "NoisyNormal":
        result = cls(process.mean, process.lazy_covariance_matrix + noise)
        result._parts = process.lazy_covariance_matrix, noise
        return result

    def log_prob(self, value: Tensor) -> Tensor:
        settings, is_single = gpytorch.settings, value.shape == self.event_shape and not self.batch_shape
        is_factorized = (
            self.event_shape[0] <= settings.max_cholesky_size.value() or settings.fast_computations.log_prob.off()
        )
        if self._parts is not None and is_single and is_factorized and holds_data(value) and not is_traced():
            covariance, noise = self._parts[0].to_dense(), self._parts[1]._diagonal()
            if covariance.dtype == noise.dtype == value.dtype:
                density = _LogDensity.apply(covariance, noise, value - self.loc)
                if math.isfinite(density.item()):
                    return density
        return super().log_prob(value)  # It also adds jitter, and names what is wrong with the values.


class _LogDensity(torch.autograd.Function):
    """NaN if the matrix is not positive definite."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor, residuals: Tensor) -> Tensor:
        matrix = covariance.clone()
        matrix.diagonal().add_(noise)
        factor, failure = torch.linalg.cholesky_ex(matrix)
        pulls = torch.cholesky_solve(residuals[:, None], factor)[:, 0]
        ctx.save_for_backward(covariance, noise, residuals, factor, pulls)
        constant = math.nan if failure.item() else -len(noise) / 2 * math.log(2 * math.pi)
        return constant - factor.diagonal().log().addcmul_(pulls, residuals, value=0.5).sum()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, factor, pulls = ctx.saved_tensors
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            return tuple(recompute_gradients(_by_autograd, inputs, ctx.needs_input_grad, cotangent))
        weight = cotangent.item()
        gradient = torch.cholesky_inverse(factor).mT.addr_(pulls, pulls, beta=-weight / 2, alpha=weight / 2)
        return gradient, gradient.diagonal().clone(), -weight * pulls


def _by_autograd(covariance: Tensor, noise: Tensor, residuals: Tensor) -> Tensor:
    return torch.distributions.MultivariateNormal(
        torch.zeros_like(noise), covariance + noise.diag(), validate_args=False
    ).log_prob(residuals)
