"""Any GPyTorch kernel as a source of Vecchia blocks."""

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor, nn

from ..operators.blocks import BlockCovariance, KernelPoints
from ..support.tensors import thinned
from .fusion import fuse, is_fusable, with_columns
from .nonstationary import NonstationaryKernel


class KernelMember(nn.Module):
    """One member of a kernel's batch, evaluated on inputs whose active columns are already selected."""

    def __init__(self, kernel: Kernel, batch_shape: tuple[int, ...] = (), index: int = 0) -> None:
        super().__init__()
        self.kernel, self.batch_shape, self.index = kernel, batch_shape, index

    def _select(self, tensor: Tensor, num_dims: int) -> Tensor:
        tail = tensor.shape[tensor.ndim - num_dims :]
        flat = tensor.expand((*self.batch_shape, *tail)).reshape(-1, *tail)
        return flat.squeeze(0) if len(flat) == 1 else flat[self.index]

    def forward(self, blocks: Tensor) -> Tensor:
        blocks = blocks.view(len(blocks), *[1] * len(self.batch_shape), *blocks.shape[1:])
        matrices = self.kernel.forward(blocks, blocks).to_dense()
        return self._select(matrices.movedim(0, -3), 3)

    def block_covariance(self, x: Tensor) -> tuple[BlockCovariance, Tensor]:
        if is_fusable(self.kernel):
            features, composition = fuse(self.kernel, x)
            return BlockCovariance.of(composition.members(self.batch_shape)[self.index]), self._select(features, 2)
        named = dict(self.named_parameters())

        def function(blocks: Tensor, *parameters: Tensor) -> Tensor:
            return torch.func.functional_call(self, dict(zip(named, parameters, strict=True)), (blocks,))

        return BlockCovariance(function, tuple(named.values())), x

    def at(self, x: Tensor) -> KernelPoints:
        return KernelPoints(*self.block_covariance(x), x.detach(), self.positions(x))

    @torch.no_grad()
    def positions(self, x: Tensor) -> Tensor:
        """Each column is measured by the first part that sees it and has a length scale, nonstationary ones first."""
        parts, measured, seen = with_columns(self.kernel, x.shape[-1]), [], set[int]()
        for kernel, columns in sorted(parts, key=lambda entry: not isinstance(entry[0], NonstationaryKernel)):
            inputs, unseen = x[..., columns], [k for k, column in enumerate(columns) if column not in seen]
            if unseen and isinstance(kernel, NonstationaryKernel):
                measured.append(_in_length_scales(kernel, self._select(kernel.features(inputs), 2).double()))
            elif unseen and kernel.has_lengthscale:
                measured.append((inputs / self._select(kernel.lengthscale, 2))[:, unseen].double())
            else:
                continue
            seen.update(columns)
        return torch.cat(measured, -1) if measured else x / x.std(0).clamp(min=torch.finfo(x.dtype).tiny)


def kernel_at(kernel: Kernel, x: Tensor) -> KernelPoints:
    """An unbatched kernel at inputs with all their columns."""
    return KernelMember(kernel).at(x if kernel.active_dims is None else x[:, kernel.active_dims])


def _in_length_scales(kernel: NonstationaryKernel, features: Tensor) -> Tensor:
    """The kernel's own positions, in about the unit that other parts use. A power of two leaves their ties alone."""
    positions, rows = kernel.space.whitened(features), thinned(torch.arange(len(features), device=features.device), 256)
    squared = kernel.space.form.geometry(features[rows].unbind(1), features[rows.roll(1)].unbind(1)).s
    ratio = (squared / (positions[rows] - positions[rows.roll(1)]).square().sum(1)).nanmedian()
    return positions * (ratio.log2() / 2).round().nan_to_num(0.0, 0.0, 0.0).exp2()


@torch.no_grad()
def kernel_points(output: MultivariateNormal) -> KernelPoints:
    """A model's unbatched covariance. One that is no kernel's matrix is looked up, and has no metric."""
    lazy = output.lazy_covariance_matrix
    if isinstance(lazy, LazyEvaluatedKernelTensor):
        kernel = KernelMember(lazy.kernel).at(lazy.x1)
        return KernelPoints(*in_float64(*kernel[:2]), *kernel[2:])
    matrix = lazy.to_dense().double()
    rows = torch.arange(len(matrix)).to(matrix)[:, None]
    return KernelPoints(BlockCovariance(lambda blocks: matrix[blocks.long(), blocks.long().mT], ()), rows, rows, rows)


def in_float64(covariance: BlockCovariance, points: Tensor) -> tuple[BlockCovariance, Tensor]:
    """Neighbours without noise are nearly collinear. A kernel that is not fused takes only its own dtype."""
    if covariance.formula is None:
        return covariance, points
    parameters = (parameter.double() for parameter in covariance.parameters)
    return BlockCovariance.of(covariance.formula.with_parameters(*parameters)), points.double()
