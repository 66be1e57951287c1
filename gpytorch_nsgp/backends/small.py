"""Formulas on small arrays, where PyTorch's overhead for each operation would be nearly all of the time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .autograd import recompute_gradients
from .eligibility import is_asynchronous, is_traced, on_cpu_path

Array = Any
PullBack = Callable[[Array], Sequence[Array]]
# ``formula(xp, *arrays)`` uses only what NumPy and PyTorch, as ``xp``, have in common. It returns its value, and the
# map from the cotangent of that to the gradients of its leading arguments.
SmallFormula = Callable[..., tuple[Array, PullBack]]


def evaluate(formula: SmallFormula, variables: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
    """As one step of autograd, on the CPU in NumPy. Autograd follows it for transforms and higher derivatives."""
    if on_cpu_path(variables[0]):
        return _OneStep.apply(formula, np, constants, *variables)
    if is_asynchronous(variables[0]) and not is_traced():
        return _OneStep.apply(formula, torch, constants, *variables)
    return formula(torch, *variables, *constants)[0]


def _as_array(xp: Any, tensor: Tensor) -> Array:
    return tensor.numpy(force=True) if xp is np else tensor.detach()


def _as_tensor(array: Array) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))


class _OneStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: SmallFormula, xp: Any, constants: Sequence[Tensor], *variables: Tensor) -> Tensor:
        ctx.formula, ctx.xp, ctx.constants = formula, xp, constants
        ctx.save_for_backward(*variables)
        with np.errstate(all="ignore"):  # As in PyTorch, an overflow shows in the result.
            value, ctx.pull_back = formula(xp, *(_as_array(xp, tensor) for tensor in (*variables, *constants)))
        return _as_tensor(value)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        variables = ctx.saved_tensors
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):

            def value(*variables: Tensor) -> Tensor:
                return ctx.formula(torch, *variables, *ctx.constants)[0]

            return None, None, None, *recompute_gradients(value, variables, ctx.needs_input_grad[3:], cotangent)
        with np.errstate(all="ignore"):
            gradients = ctx.pull_back(_as_array(ctx.xp, cotangent))
        return None, None, None, *map(_as_tensor, gradients)
