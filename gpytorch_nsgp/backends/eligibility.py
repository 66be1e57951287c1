"""Which tensors the CPU's compiled loops, and NumPy, may read."""

import numba
import torch
from torch import Tensor

from .. import settings
from ..support.tensors import holds_data


def on_cpu_path(tensor: Tensor) -> bool:
    """Whether compiled loops may read this tensor."""
    return (
        settings.portable_backend.off()
        and not numba.config.DISABLE_JIT
        and tensor.device.type == "cpu"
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
