"""Formulas on small arrays, where PyTorch's overhead for each operation would be nearly all of the time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .autograd import recompute_gradients
from .eligibility import on_cpu_path

Array = Any
PullBack = Callable[[Array], Sequence[Array]]
# ``formula(xp, *arrays)`` uses only what NumPy and PyTorch, as ``xp``, have in common. It returns its value, and the
# map from the cotangent of that to the gradients of its leading arguments.
SmallFormula = Callable[..., tuple[Array, PullBack]]


def evaluate(formula: SmallFormula, variables: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
    """On the CPU as one step of autograd, in NumPy. Elsewhere, and for higher derivatives, autograd follows it."""
    if on_cpu_path(variables[0]):
        return _InNumpy.apply(formula, constants, *variables)
    return formula(torch, *variables, *constants)[0]


class _InNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: SmallFormula, constants: Sequence[Tensor], *variables: Tensor) -> Tensor:
        ctx.formula, ctx.constants = formula, constants
        ctx.save_for_backward(*variables)
        with np.errstate(all="ignore"):  # As in PyTorch, an overflow shows in the result.
            value, ctx.pull_back = formula(np, *(own.numpy(force=True) for own in (*variables, *constants)))
        return torch.from_numpy(np.asarray(value))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        variables = ctx.saved_tensors
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):

            def value(*variables: Tensor) -> Tensor:
                return ctx.formula(torch, *variables, *ctx.constants)[0]

            return None, None, *recompute_gradients(value, variables, ctx.needs_input_grad[2:], cotangent)
        with np.errstate(all="ignore"):
            gradients = ctx.pull_back(cotangent.numpy(force=True))
        return None, None, *(torch.from_numpy(np.asarray(own)) for own in gradients)
