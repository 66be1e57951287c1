"""Any GPyTorch kernel as a source of Vecchia blocks."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..backends.profile import Family
from ..kernels.composed import fuse, is_fusable, with_inputs
from ..kernels.nonstationary import NonstationaryKernel
from .vecchia import BlockCovariance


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
            parameters = [
                self._select(own, 1) if profile.family == Family.RATIONAL_QUADRATIC and own.ndim > 1 else own
                for _, _, profile in composition.parts()
                for own in profile.parameters
            ]  # GPyTorch's RQKernel has a shape for each member.
            return BlockCovariance.of(composition.with_parameters(*parameters)), self._select(features, 2)
        named = dict(self.named_parameters())

        def function(blocks: Tensor, *parameters: Tensor) -> Tensor:
            return torch.func.functional_call(self, dict(zip(named, parameters, strict=True)), (blocks,))

        return BlockCovariance(function, tuple(named.values())), x

    @torch.no_grad()
    def positions(self, x: Tensor) -> Tensor:
        """Points in the metric of the first nonstationary part or, failing that, of the length scales."""
        parts = list(with_inputs(self.kernel, x))
        for kernel, inputs in parts:
            if isinstance(kernel, NonstationaryKernel):
                return kernel.space.whitened(self._select(kernel.features(inputs), 2).double())
        scaled = [inputs / self._select(kernel.lengthscale, 2) for kernel, inputs in parts if kernel.has_lengthscale]
        return torch.cat(scaled, -1) if scaled else x / x.std(0).clamp(min=torch.finfo(x.dtype).tiny)
