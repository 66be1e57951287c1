"""GPyTorch's sums, products and scalings, once they hold one of this package's kernels."""

from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import LinearOperator, to_dense
from torch import Tensor

from ..operators.blocks import KernelPoints
from ..operators.matrix_free import MatrixFreeCovariance
from .fusion import SUBCLASSES, fuse, is_fusable, leaves, warn_once_unless_fusable
from .lazy import Preconditioned
from .members import KernelMember
from .nonstationary import NonstationaryKernel, exceeds_dense_size, same_points


def _matrix_free(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool, params: dict[str, Any]) -> LinearOperator | None:
    """The matrix of a sum or a product, if it is large and need not be formed."""
    if diag or not exceeds_dense_size(x1, x2) or params.get("last_dim_is_batch"):
        return None
    warn_once_unless_fusable(kernel, "its matrix is formed, and so is any product with it")
    # The members of a batch share the back ends' shape parameters.
    shapes = [leaf.alpha.numel() for leaf in leaves(kernel) if isinstance(leaf, kernels.RQKernel)]
    if not is_fusable(kernel) or max(shapes, default=1) > 1:
        return None
    first, composition = fuse(kernel, x1)
    return MatrixFreeCovariance.of(first, first if same_points(x1, x2) else fuse(kernel, x2)[0], composition)


def _takes_blocks(kernel: Kernel, x: Tensor) -> bool:
    """Whether a kernel of unknown formula gives a batch of blocks what it gives each alone."""
    blocks = x.detach().reshape(-1, x.shape[-1])[torch.arange(6) % x.shape[-2]].view(2, 3, -1)
    member = KernelMember(kernel, kernel.batch_shape)
    try:
        with torch.no_grad():
            alone = [to_dense(kernel.forward(own, own)).reshape(-1, 3, 3)[0] for own in blocks]
            return member(blocks).allclose(torch.stack(alone), rtol=1e-3, atol=1e-5)
    except (RuntimeError, IndexError, ValueError, AssertionError):
        return False


class _Composed(Preconditioned):
    def has_blocks(self, x: Tensor) -> bool:
        """Not beside a kernel with a structure of its own, such as inducing points, which GPyTorch makes use of."""
        parts = list(leaves(self))
        is_ours = [isinstance(part, NonstationaryKernel) for part in parts]
        strategies = {type(part).prediction_strategy for part, own in zip(parts, is_ours, strict=True) if not own}
        if not any(is_ours) or strategies - {Kernel.prediction_strategy}:
            return False
        if is_fusable(self) or _takes_blocks(self, x):
            return True
        warn_once_unless_fusable(self, "it takes no batch of inputs, so GPyTorch's own, loose CG and LOVE are used")
        return False

    def members(self, x: Tensor, batch_shape: torch.Size) -> list[KernelPoints]:
        x = x.expand(*batch_shape, -1, -1).reshape(-1, *x.shape[-2:])
        return [KernelMember(self, batch_shape, k).at(own) for k, own in enumerate(x)]


class FusedScale(_Composed, ScaleKernel):
    """A ``ScaleKernel`` around one of this package's kernels."""

    prediction_strategy = ScaleKernel.prediction_strategy  # that of its base


class FusedSum(_Composed, AdditiveKernel):
    """A sum with one of this package's kernels in it. Its large matrices are matrix-free."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        operator = _matrix_free(self, x1, x2, diag, params)
        return super().forward(x1, x2, diag=diag, **params) if operator is None else operator


class FusedProduct(_Composed, ProductKernel):
    """Likewise for a product."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        operator = _matrix_free(self, x1, x2, diag, params)
        return super().forward(x1, x2, diag=diag, **params) if operator is None else operator


SUBCLASSES.update({ScaleKernel: FusedScale, AdditiveKernel: FusedSum, ProductKernel: FusedProduct})
FusedScale.__name__ = ScaleKernel.__name__  # It has nothing to add to a printed model. Pickles go by __qualname__.


def _adopt_composite(module: torch.nn.Module, name: str, parts: torch.nn.Module | None) -> None:
    """GPyTorch's compositions form their parts' matrices, and in ``ScaleKernel(a) + b`` nothing of a is asked.

    So PyTorch reports each new one, and one that holds a kernel of this package becomes a subclass. All others stay
    as they are, and a pickle names the subclass, which brings this module with it.
    """
    if type(module) in SUBCLASSES and name in ("kernels", "base_kernel") and parts is not None:  # noqa: SIM102
        if any(isinstance(part, NonstationaryKernel) for part in parts.modules()):
            module.__class__ = SUBCLASSES[type(module)]


torch.nn.modules.module.register_module_module_registration_hook(_adopt_composite)
