"""The one place that chooses a back end."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from . import portable
from .autograd import recompute_gradients
from .composition import Composition, Formula
from .cpu import dense, sparse, splines, vecchia
from .cpu import features as of_points
from .eligibility import is_traced, on_cpu_path
from .features import Columns
from .gpu import gate
from .gpu.variants import block_size
from .splines import Direction


def for_blocks(features: Tensor, composition: Composition, width: int, num_targets: int | None) -> ModuleType | None:
    """The fused code for Vecchia blocks, if any applies: for their terms or, without targets, for their rows.

    On a GPU, the widest blocks are left to its library's batched factorisation.
    """
    if width <= gate.WIDEST_BLOCK:
        task, targets = ("rows", ()) if num_targets is None else ("terms", (num_targets,))
        if kernels := gate.for_pairs(task, features, composition, block_size(width), *targets):
            return kernels
    return vecchia if composition.is_built_in and on_cpu_path(features) else None


def for_spline(x: Tensor, table: Tensor, directions: Sequence[Direction]) -> ModuleType | None:
    if is_traced():
        return None
    if x.numel() and x.device == table.device and (kernels := gate.for_spline(table, directions)):
        return kernels
    return splines if on_cpu_path(x) and on_cpu_path(table) else None


def for_features(function: Columns, coordinates: Tensor, values: Tensor) -> ModuleType | None:
    """Tracing takes the cube of the number of coordinates, so many are left to batched algebra."""
    widths = coordinates.shape[-1], values.shape[-1]
    if sum(widths) > gate.MOST_FEATURES or coordinates.device != values.device:
        return None
    if coordinates.dtype == values.dtype and (kernels := gate.checked("features", values, function, *widths)):
        return kernels
    return of_points if on_cpu_path(coordinates) and on_cpu_path(values) else None


def for_sparse(entries: Tensor) -> ModuleType | None:
    return gate.checked("sparse", entries) or (sparse if on_cpu_path(entries) else None)


def for_pairs(task: str, composition: Composition, *arrays: Tensor) -> ModuleType | None:
    """Triton's kernels for a matrix or a product. They would misread arrays of another dtype or device."""
    first = arrays[0]
    are_alike = all(array.numel() and (array.dtype, array.device) == (first.dtype, first.device) for array in arrays)
    return gate.for_pairs(task, first, composition) if are_alike else None


def pairs(first: Tensor, second: Tensor, formula: Formula) -> Tensor:
    """The covariance of corresponding rows. On a GPU, matrices of one entry take one launch, not seventy."""
    if (composition := Composition.of(formula, first)).batch_shape:
        shape, members = composition.split(first, second)
        return torch.stack([pairs(*member) for member in members], -2).unflatten(-2, shape)
    if for_pairs("matrix", composition, first, second):
        return covariance(first[..., None, :], second[..., None, :], formula)[..., 0, 0]
    return portable.pairs(first, second, formula)


def covariance(first: Tensor, second: Tensor, formula: Formula) -> Tensor:
    """The ``... × n × m`` covariance matrix. Passing one tensor twice halves the work on the CPU."""
    symmetric, composition = first is second, Composition.of(formula, first)
    if composition.batch_shape:
        shape, members = composition.split(first, second)
        return torch.stack([covariance(*member) for member in members], -3).unflatten(-3, shape)
    if is_traced():
        return portable.differentiable_covariance(first, second, formula)
    on_cpu = composition.is_built_in and on_cpu_path(first) and on_cpu_path(second)
    backend = for_pairs("matrix", composition, first, second) or (dense if on_cpu else portable)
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
