"""Which tensors the CPU's compiled loops and NumPy may read, and which are for Triton's kernels."""

import os

import numba
import torch
from torch import Tensor

from .. import settings
from ..support.tensors import holds_data


def on_cpu_path(tensor: Tensor) -> bool:
    """Whether compiled loops may read this tensor."""
    is_taken = settings.triton_backend.on() and can_run_triton(tensor)
    return tensor.is_cpu and not is_taken and not numba.config.DISABLE_JIT and _is_plain(tensor)


def wants_triton(tensor: Tensor) -> bool:
    setting = settings.triton_backend
    return (tensor.is_cuda if setting.is_default() else setting.on()) and _is_plain(tensor)


def can_run_triton(tensor: Tensor) -> bool:
    return tensor.is_cuda or is_interpreted()


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def is_asynchronous(tensor: Tensor) -> bool:
    """Whether reading it has to wait for a device. Triton's interpreter stands for one."""
    return (not tensor.is_cpu or (wants_triton(tensor) and can_run_triton(tensor))) and holds_data(tensor)


def _is_plain(tensor: Tensor) -> bool:
    return (
        settings.portable_backend.off()
        and tensor.dtype in (torch.float32, torch.float64)
        and tensor.numel() > 0
        and not is_traced()
        and holds_data(tensor)
    )


def is_traced() -> bool:
    """Whether a compiler or a transform has to see every operation."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )
