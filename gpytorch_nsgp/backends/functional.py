"""Inside the transforms of ``torch.func``, which have to see every operation and hide their tensors' values."""

import contextlib
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack


def is_active() -> bool:
    return torch._C._are_functorch_transforms_active()


def suspended() -> AbstractContextManager[Any]:
    """For work that needs values, and no derivatives."""
    return temporarily_clear_interpreter_stack() if is_active() else contextlib.nullcontext()


def members(tensor: Tensor) -> Tensor:
    """Its plain values, with all the members of any ``vmap`` along a new first dimension. Use it ``suspended``."""
    if not _functorch.is_functorch_wrapped_tensor(tensor):
        return tensor.detach()[None]
    inner = members(_functorch.get_unwrapped(tensor))
    if _functorch.is_batchedtensor(tensor):
        return inner.movedim(1 + _functorch.maybe_get_bdim(tensor), 1).flatten(0, 1)
    return inner
