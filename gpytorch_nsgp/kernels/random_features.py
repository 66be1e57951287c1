"""Random Fourier features of a nonstationary kernel, so that a draw is a differentiable function.

A correlation is a mixture of Gaussians, g(r) = E exp(−τr²/2), and the kernel of a Gaussian is a convolution. So

    k(t, t′) = E_τ ∫ a(t, z) a(t′, z) cos(√τ zᵀ(t − t′)) dz,   where a(t, z)² = σ(t)² N(z; 0, Σ(t)⁻¹).

The integral is taken by importance sampling, with weights that are normalised to give each point its exact variance.
"""

import math

import torch
from torch import Tensor, nn

from ..support.linalg import log_determinant, solve_upper
from .nonstationary import NonstationaryKernel

_WIDENING = 0.5  # the spread of log Σ about that of the first points, for later ones that lie elsewhere


class RandomFeatures(nn.Module):
    """``... × n × num_features``, whose products estimate the kernel.

    The frequencies are drawn at the first call, from the spectra at its points.
    """

    frequencies: Tensor | None
    stretches: Tensor  # √τ
    log_density: Tensor  # of the frequencies, under the mixture that they were drawn from

    def __init__(self, kernel: NonstationaryKernel, num_features: int) -> None:
        super().__init__()
        if num_features < 16 or num_features % 2:
            raise ValueError(f"num_features must be an even number of at least 16, not {num_features}.")
        self.kernel, self._num_broad = kernel, 0 if kernel.broad is None else num_features // 16
        self._count = num_features // 2 - self._num_broad
        for name in "frequencies", "stretches", "log_density", "broad_frequencies":
            self.register_buffer(name, None)

    def forward(self, x: Tensor) -> Tensor:
        kernel, x = self.kernel, self.kernel.active_inputs(x)
        values = kernel.field_values(x)
        positions, ellipses = kernel.space.ellipses(kernel.features(x, values))
        if self.frequencies is None:
            self._draw(ellipses.detach())
        z = self.frequencies
        assert z is not None
        amplitudes = ((self._exponents(ellipses) - self.log_density).log_softmax(-1) + values[..., -1:]).div(2).exp()
        phases = positions @ (self.stretches * z).mT
        if kernel.broad is not None:
            scaled, deviation = kernel.broad(x).split(1, -1)
            phases = torch.cat([phases, scaled * self.broad_frequencies], -1)
            of_broad = (deviation / math.sqrt(self._num_broad)).expand(*amplitudes.shape[:-1], self._num_broad)
            amplitudes = torch.cat([amplitudes, of_broad], -1)
        return torch.cat([amplitudes * phases.cos(), amplitudes * phases.sin()], -1)

    def _exponents(self, ellipses: Tensor) -> Tensor:
        """−zᵀΣz/2, with a row for each Σ and a column for each frequency."""
        z = self.frequencies
        assert z is not None
        return -ellipses.flatten(-2) @ (z[..., None] * z[..., None, :]).flatten(-2).mT / 2

    @torch.no_grad()
    def _draw(self, ellipses: Tensor) -> None:
        """Each frequency comes from the spectrum at one of the points."""
        kernel, (*_, size) = self.kernel, ellipses.shape
        shape = (*kernel.batch_shape, self._count, 1)
        pooled = ellipses.reshape(-1, *ellipses.shape[-3 - len(kernel.batch_shape) :]).movedim(0, -4).flatten(-4, -3)
        chosen = pooled[..., torch.randint(pooled.shape[-3], (self._count,), device=pooled.device), :, :]
        chosen = chosen * (_WIDENING / math.sqrt(size) * chosen.new_empty(*shape, 1).normal_()).exp()
        factors = torch.linalg.cholesky(chosen)
        self.frequencies = solve_upper(factors, torch.randn_like(factors[..., :1]))[..., 0]
        self.log_density = (self._exponents(chosen) + log_determinant(factors)[..., None] / 2).logsumexp(-2, True)
        self.stretches = kernel.correlation.draw_precisions(chosen.new_empty(shape[:-1]))[..., None].sqrt()
        if kernel.broad is not None:
            white = chosen.new_empty(*shape[:-2], 1, self._num_broad).normal_()
            self.broad_frequencies = white * kernel.broad.correlation.draw_precisions(white).sqrt()
