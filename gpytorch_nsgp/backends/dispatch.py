"""The one place that chooses a back end."""

from typing import Any

import torch
from torch import Tensor

from . import portable
from .autograd import recompute_gradients
from .composition import Composition, Formula
from .cpu import dense
from .eligibility import is_traced, on_cpu_path


def is_compiled(features: Tensor, formula: Formula) -> bool:
    """Whether the CPU's loops serve these features and these correlations."""
    return Composition.of(formula, features).is_built_in and on_cpu_path(features)


def covariance(first: Tensor, second: Tensor, formula: Formula) -> Tensor:
    """The ``... × n × m`` covariance matrix. Passing one tensor twice halves the work on the CPU."""
    if is_traced():
        return portable.differentiable_covariance(first, second, formula)
    backend = dense if is_compiled(first, formula) and on_cpu_path(second) else portable
    symmetric, composition = first is second, Composition.of(formula, first)
    if first.shape[:-2] != second.shape[:-2]:
        batch_shape = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
        first, second = (features.expand(*batch_shape, -1, -1) for features in (first, second))
    return _Covariance.apply(backend, composition, symmetric, first, second, *composition.parameters)


class _Covariance(torch.autograd.Function):
    """Keeps only the features for the backward pass."""

    @staticmethod
    def forward(ctx: Any, backend: Any, composition: Composition, symmetric: bool, *inputs: Tensor) -> Tensor:
        ctx.backend, ctx.composition, ctx.symmetric = backend, composition, symmetric
        ctx.save_for_backward(*inputs)
        return backend.covariance(*inputs[:2], composition, symmetric).detach()  # A view could not be changed in place.

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed, composition = ctx.saved_tensors, ctx.needs_input_grad[3:], ctx.composition
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            # The back ends give first derivatives only, for one cotangent at a time.
            def matrix(first: Tensor, second: Tensor, *parameters: Tensor) -> Tensor:
                return portable.differentiable_covariance(first, second, composition.with_parameters(*parameters))

            return None, None, None, *recompute_gradients(matrix, inputs, needed, cotangent)
        gradients = ctx.backend.gradient(*inputs[:2], composition, ctx.symmetric, cotangent, any(needed[2:]))
        return None, None, None, *gradients
