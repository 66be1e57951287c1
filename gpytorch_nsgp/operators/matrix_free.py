"""A kernel matrix that is never formed."""

from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import CatLinearOperator, DenseLinearOperator
from torch import Tensor

from ..backends import dispatch, portable, products
from ..backends.composition import Composition, Formula
from ..support.memory import require_memory


class MatrixFreeCovariance(LinearOperator):
    """Holds the features of its rows and columns, and recomputes tiles of the matrix as it multiplies.

    Build one with :meth:`of`.

    Args:
        first: The rows' features, ``... × n × F``.
        others: Unless ``symmetric``, the columns' features, of the same batch shape. Then the
            correlation's tensors, which gradients reach too.
        profile: The correlation, without those.
    """

    def __init__(self, first: Tensor, *others: Tensor, profile: Formula, symmetric: bool) -> None:
        super().__init__(first, *others, profile=profile, symmetric=symmetric)
        self.first, self.symmetric = first, symmetric
        self.second, *parameters = (first, *others) if symmetric else others
        self.profile = profile.with_parameters(*parameters)

    @classmethod
    def of(cls, first: Tensor, second: Tensor, profile: Formula) -> LinearOperator:
        """Passing one tensor twice makes it symmetric, which halves the work."""
        if (composition := Composition.of(profile, first)).batch_shape:
            shape, members = composition.split(first, second)
            parts, dim = [cls.of(*member) for member in members], members[0][0].ndim - 2
            for size in reversed(shape):
                runs = [[part.unsqueeze(dim) for part in parts[k : k + size]] for k in range(0, len(parts), size)]
                parts = [CatLinearOperator(*run, dim=dim) if size > 1 else run[0] for run in runs]
            return parts[0]
        features = [first] if first is second else [first, second]
        if first.shape[:-2] != second.shape[:-2]:
            batch_shape = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
            features = [tensor.expand(*batch_shape, -1, -1) for tensor in features]
        return cls(*features, *profile.parameters, profile=profile.with_parameters(), symmetric=first is second)

    def _map_features(self, function: Any) -> "MatrixFreeCovariance":
        first = function(self.first)
        return self.of(first, first if self.symmetric else function(self.second), self.profile)

    def _size(self) -> torch.Size:
        return torch.Size([*self.first.shape[:-1], self.second.shape[-2]])

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.ndim == 1:
            return self._matmul(rhs[:, None])[..., 0]
        return products.matmul(self.first, self.second, self.profile, self.symmetric, rhs)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        if left_vecs.ndim == 1:
            left_vecs, right_vecs = left_vecs[:, None], right_vecs[:, None]
        return products.bilinear_gradient(self.first, self.second, self.profile, self.symmetric, left_vecs, right_vecs)

    def _transpose_nonbatch(self) -> "MatrixFreeCovariance":
        return self if self.symmetric else self.of(self.second, self.first, self.profile)

    def _diagonal(self) -> Tensor:
        size = min(self.shape[-2:])
        return portable.pairs(self.first[..., :size, :], self.second[..., :size, :], self.profile)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return portable.pairs(
            self.first[*batch_indices, row_index], self.second[*batch_indices, col_index], self.profile
        )

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> "MatrixFreeCovariance":
        first = self.first[*batch_indices, row_index, :]
        same = (
            self.symmetric and isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index
        )
        return self.of(first, first if same else self.second[*batch_indices, col_index, :], self.profile)

    def _expand_batch(self, batch_shape: torch.Size) -> "MatrixFreeCovariance":
        return self._map_features(lambda features: features.expand(*batch_shape, -1, -1))

    def _permute_batch(self, *dims: int) -> "MatrixFreeCovariance":
        return self._map_features(lambda features: features.permute(*dims, -2, -1))

    def _unsqueeze_batch(self, dim: int) -> "MatrixFreeCovariance":
        return self._map_features(lambda features: features.unsqueeze(dim))

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        # The default would multiply low-rank approximations of both factors without saying so.
        return DenseLinearOperator(self.to_dense() * other.to_dense())

    def to_dense(self) -> Tensor:
        task = f"A dense {self.shape[-2]:,} × {self.shape[-1]:,} covariance matrix"
        remedy = "Use products with it, or VecchiaLogLikelihood."
        require_memory(self.shape.numel() * self.first.element_size(), self.device, task, remedy)
        return dispatch.covariance(self.first, self.second, self.profile)
