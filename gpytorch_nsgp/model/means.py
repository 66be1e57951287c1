"""Parametric means."""

import gpytorch
import torch
from torch import Tensor, nn

from ..kernels.geometry import GEOMETRIES


class RegressionMean(gpytorch.means.Mean):
    """``design(x) @ coefficients``: zero, a constant, or linear in the standardised columns of x.

    On the sphere it is linear in the three Cartesian coordinates, which has no seam.
    """

    def __init__(self, kind: str, x: Tensor, num_dims: int, geometry: str) -> None:
        super().__init__()
        self.kind, self.num_dims, self.geometry = kind, num_dims, geometry
        regressors = self._regressors(x)
        self.register_buffer("center", regressors.mean(0))
        self.register_buffer("scale", (regressors - self.center).square().mean(0).sqrt())
        size = {"constant": 1, "linear": 1 + regressors.shape[1]}.get(kind, 0)
        self.coefficients = nn.Parameter(x.new_zeros(size))

    def _regressors(self, x: Tensor) -> Tensor:
        positions = GEOMETRIES[self.geometry].positions(x[..., : self.num_dims])
        return torch.cat([positions, x[..., self.num_dims :]], -1)

    def design(self, x: Tensor) -> Tensor:
        ones = x.new_ones(*x.shape[:-1], min(1, len(self.coefficients)))
        return (
            torch.cat([ones, (self._regressors(x) - self.center) / self.scale], -1) if self.kind == "linear" else ones
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.design(x) @ self.coefficients

    def regress(self, x: Tensor, y: Tensor) -> None:
        """Start from least squares. ``y`` is ``r × n``, with NaN where missing."""
        design, counts = self.design(x), (~y.isnan()).sum(0).to(x)
        gram = design.T * counts @ design
        if len(gram) and not (gram.isfinite().all() and torch.linalg.eigvalsh(gram)[0] > 1e-12 * counts.sum()):
            raise ValueError('mean="linear" needs columns of x that vary and are not collinear: use mean="constant".')
        self.coefficients.data = torch.linalg.solve(gram, design.T @ y.nansum(0))
