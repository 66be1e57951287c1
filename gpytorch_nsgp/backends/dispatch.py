"""The one place that chooses a back end."""

from typing import Any

import torch
from torch import Tensor

from .. import settings
from ..checks import holds_data
from . import portable
from .autograd import recompute_gradients
from .cpu import dense
from .profile import Profile, num_coordinates


def on_cpu_path(tensor: Tensor) -> bool:
    """Whether compiled loops may read this tensor."""
    return (
        settings.portable_backend.off()
        and tensor.device.type == "cpu"
        and tensor.dtype in (torch.float32, torch.float64)
        and tensor.numel() > 0
        and not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and holds_data(tensor)
    )


def is_compiled(features: Tensor, profile: Profile) -> bool:
    """Whether the Numba back end serves these features and this correlation."""
    return profile.family is not None and num_coordinates(features) <= 3 and on_cpu_path(features)


def covariance(first: Tensor, second: Tensor, profile: Profile) -> Tensor:
    """The ``... × n × m`` covariance matrix. Passing one tensor twice halves the work."""
    if not (is_compiled(first, profile) and on_cpu_path(second)):
        return portable.covariance(first, second, profile)
    symmetric = first is second
    batch_shape = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    first, second = (features.expand(*batch_shape, -1, -1) for features in (first, second))
    return _CompiledCovariance.apply(profile, symmetric, first, second, *profile.parameters)


class _CompiledCovariance(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, profile: Profile, symmetric: bool, first: Tensor, second: Tensor, *parameters: Tensor
    ) -> Tensor:
        ctx.profile, ctx.symmetric = profile, symmetric
        ctx.save_for_backward(first, second, *parameters)
        return dense.covariance(first, second, profile, symmetric)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            # The loops give first derivatives only, for one cotangent at a time.
            def matrix(first: Tensor, second: Tensor, *parameters: Tensor) -> Tensor:
                return portable.covariance(first, second, ctx.profile.with_parameters(*parameters))

            return None, None, *recompute_gradients(matrix, inputs, needed, cotangent)
        first, second = inputs[:2]
        return (None, None, *dense.gradient(first, second, ctx.profile, ctx.symmetric, cotangent, any(needed[2:])))
