"""Fields with a Gaussian-process prior."""

from collections.abc import Sequence

import gpytorch
import torch
from torch import Tensor, nn

from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_points
from ..support.tensors import eye
from .base import LinearField
from .embedding import Embedding, spread_out
from .penalty import QuadraticPenalty
from .spline import Periods, resolve_columns, resolve_periods

# Part of the model's definition: it keeps the whitening smooth in the kernel's parameters.
_INDUCING_NUGGET = 1e-6


class GPField(LinearField):
    """Each output is a level plus a Gaussian process, given by whitened values at inducing points.

        f(x) = c₀ + k(x, Z) L⁻ᵀ v,   LLᵀ = k(Z, Z),   v ~ N(0, I).

    The coefficients are c₀ and then v, and the prior on v is registered. Their number does not
    grow with the number of directions, as that of a tensor-product spline does.

    Args:
        num_outputs: k.
        inducing_points: Z, with one column for each of ``columns``.
        kernel: Any GPyTorch kernel; by default Matérn 5/2. Its parameters train with the rest.
        columns: The input columns that the field reads; by default the first ones.
        batch_shape: Gives each member of a batch its own coefficients.
        embedding: Applied to the inputs and to Z before the kernel sees them.
    """

    def __init__(
        self,
        num_outputs: int,
        inducing_points: ArrayLike,
        kernel: gpytorch.kernels.Kernel | None = None,
        columns: Sequence[int] | None = None,
        batch_shape: Sequence[int] = (),
        embedding: nn.Module | None = None,
    ) -> None:
        points = as_points(inducing_points, "inducing_points", None if columns is None else len(columns))
        super().__init__(
            num_outputs, 1 + len(points), range(points.shape[1]) if columns is None else columns, batch_shape
        )
        self.kernel = gpytorch.kernels.MaternKernel(2.5) if kernel is None else kernel
        self.embedding = nn.Identity() if embedding is None else embedding
        self.register_buffer("inducing_points", points.clone())
        self.set_prior(QuadraticPenalty(self.roughness_matrix()))
        if isinstance(inducing_points, Tensor) and inducing_points.is_floating_point():
            self.to(inducing_points)

    @classmethod
    def from_data(
        cls,
        x: ArrayLike,
        num_outputs: int,
        num_inducing: int = 32,
        vary_along: Sequence[int] | None = None,
        periods: Periods = None,
        kernel: gpytorch.kernels.Kernel | None = None,
    ) -> "GPField":
        """A zero field with inducing points spread over ``x``. The kernel sees standardised columns.

        The default kernel's length scale is twice the spacing of the inducing points.
        """
        check_count(num_inducing, "num_inducing")
        points = as_points(x)
        columns = resolve_columns(vary_along, points.shape[1])
        embedding = Embedding(points, columns, resolve_periods(periods, columns, points.shape[1]))
        chosen, spacing = spread_out(embedding(points[:, columns]), num_inducing)
        if kernel is None:
            kernel = gpytorch.kernels.MaternKernel(2.5).double()
            kernel.lengthscale = torch.tensor(2 * spacing, dtype=torch.float64)
        field = cls(num_outputs, points[chosen][:, columns], kernel, columns, embedding=embedding)
        return field.to(x.dtype if isinstance(x, Tensor) and x.is_floating_point() else torch.get_default_dtype())

    def _covariances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """k(x, Z) and L."""
        dtype = self.coefficients.dtype
        inducing = self.embedding(self.inducing_points).to(dtype)
        inner = self.kernel(inducing).to_dense().double()
        nugget = torch.diag_embed(inner.diagonal(dim1=-2, dim2=-1) * _INDUCING_NUGGET)
        cross = self.kernel(self.embedding(self.select_columns(x)).to(dtype), inducing).to_dense()
        return cross.double(), torch.linalg.cholesky(inner + nugget)

    def design(self, x: Tensor) -> Tensor:
        cross, factor = self._covariances(x)
        whitened = torch.linalg.solve_triangular(factor.mT, cross, upper=True, left=False)
        return torch.cat([torch.ones_like(whitened[..., :1]), whitened], -1)

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        (cross, factor), table = self._covariances(x), coefficients.mT.double()
        weights = torch.linalg.solve_triangular(factor.mT, table[..., 1:, :], upper=True)
        return (table[..., :1, :] + cross @ weights).to(torch.promote_types(x.dtype, coefficients.dtype))

    def constant_coefficients(self) -> Tensor:
        return eye(self.coefficients.shape[-1], self.coefficients)[0]

    def roughness_matrix(self) -> Tensor:
        return torch.diag(1 - self.constant_coefficients()).double()
