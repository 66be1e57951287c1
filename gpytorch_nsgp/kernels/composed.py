"""GPyTorch's sums, products and scalings, and any other kernel, once they hold one of this package's kernels."""

import functools
import weakref
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import LinearOperator, to_dense
from torch import Tensor, nn

from ..operators.blocks import KernelPoints
from ..operators.matrix_free import MatrixFreeCovariance
from .fusion import fuse, is_fusable, warn_once_unless_fusable
from .lazy import Preconditioned, has_structure
from .members import KernelMember
from .nonstationary import NonstationaryKernel, exceeds_dense_size, same_points


def _matrix_free(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool, params: dict[str, Any]) -> LinearOperator | None:
    """The matrix of a sum or a product, if it is large and need not be formed."""
    if diag or not exceeds_dense_size(x1, x2) or params.get("last_dim_is_batch"):
        return None
    warn_once_unless_fusable(kernel, "its matrix is formed, and so is any product with it")
    if not is_fusable(kernel):
        return None
    first, composition = fuse(kernel, x1)
    return MatrixFreeCovariance.of(first, first if same_points(x1, x2) else fuse(kernel, x2)[0], composition)


def _takes_blocks(kernel: Kernel, x: Tensor) -> bool:
    """Whether a kernel of unknown formula gives a batch of blocks what it gives each alone."""
    blocks = x.detach().reshape(-1, x.shape[-1])[torch.arange(6) % x.shape[-2]].view(2, 3, -1)
    member = KernelMember(kernel, kernel.batch_shape)
    try:
        with torch.no_grad():
            alone = [to_dense(kernel.forward(block, block)).reshape(-1, 3, 3)[0] for block in blocks]
            return member(blocks).allclose(torch.stack(alone), rtol=1e-3, atol=1e-5)
    except (RuntimeError, IndexError, ValueError, AssertionError):
        return False


class _Composed(Preconditioned):
    plain_class: type[Kernel]  # what it was before

    def has_blocks(self, x: Tensor) -> bool:
        return is_fusable(self) or (not any(map(has_structure, self.modules())) and _takes_blocks(self, x))

    def members(self, x: Tensor, batch_shape: torch.Size) -> list[KernelPoints]:
        x = x.expand(*batch_shape, -1, -1).reshape(-1, *x.shape[-2:])
        return [KernelMember(self, batch_shape, k).at(inputs) for k, inputs in enumerate(x)]


class FusedScale(_Composed, ScaleKernel):
    """A ``ScaleKernel`` around one of this package's kernels."""

    plain_class = ScaleKernel
    prediction_strategy = ScaleKernel.prediction_strategy  # that of its base


class FusedSum(_Composed, AdditiveKernel):
    """A sum with one of this package's kernels in it. Its large matrices are matrix-free."""

    plain_class = AdditiveKernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        operator = _matrix_free(self, x1, x2, diag, params)
        return super().forward(x1, x2, diag=diag, **params) if operator is None else operator


class FusedProduct(_Composed, ProductKernel):
    """Likewise for a product."""

    plain_class = ProductKernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        operator = _matrix_free(self, x1, x2, diag, params)
        return super().forward(x1, x2, diag=diag, **params) if operator is None else operator


class _Wrapper(_Composed):
    """Any other kernel around one of this package's."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _new_wrapper, (self.plain_class,), self.__getstate__()  # Its class has no name to be pickled by.


def _new_wrapper(kind: Any) -> Kernel:
    return object.__new__(_subclass_of(kind))


FusedScale.__name__ = ScaleKernel.__name__  # It has nothing to add to a printed model. Pickles go by __qualname__.
_FUSED = {kind.plain_class: kind for kind in (FusedScale, FusedSum, FusedProduct)}
_holders: "weakref.WeakKeyDictionary[nn.Module, weakref.ref[nn.Module]]" = weakref.WeakKeyDictionary()


@functools.cache
def _subclass_of(kind: Any) -> Any:
    names = {"plain_class": kind, "__module__": kind.__module__}
    if issubclass(kind, ScaleKernel):
        names["prediction_strategy"] = kind.prediction_strategy
    return _FUSED.get(kind) or type(kind)(kind.__name__, (_Wrapper, kind), names)


def _holds_ours(module: nn.Module) -> bool:
    return any(isinstance(child, NonstationaryKernel) for child in module.modules())


def _adopt_composites(module: nn.Module, name: str, child: nn.Module | None) -> None:
    """GPyTorch's compositions form their parts' matrices, and in ``ScaleKernel(a) + b`` nothing of a is asked.

    So PyTorch reports each new part, and every kernel around one of this package's becomes a subclass. All others stay
    as they are, and a pickle of the subclass brings this module with it.
    """
    if not isinstance(child, Kernel | nn.ModuleList | nn.ModuleDict):
        return
    if isinstance(module, Kernel) or not isinstance(child, nn.ModuleList | nn.ModuleDict):
        _holders[child] = weakref.ref(module)  # for a part that is appended later
    if not _holds_ours(child):
        return
    around: list[Any] = [module]
    while (holder := _holders.get(around[-1], lambda: None)()) is not None and holder not in around:
        around.append(holder)
    for kernel in *filter(_holds_ours, child.modules()), *around:
        if isinstance(kernel, Kernel) and not (isinstance(kernel, Preconditioned) or has_structure(kernel)):
            kernel.__class__ = _subclass_of(kernel.__class__)


nn.modules.module.register_module_module_registration_hook(_adopt_composites)
