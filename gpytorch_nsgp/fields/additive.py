"""Fields over many columns."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..support.arguments import check_varying
from .base import LinearField


class AdditiveField(LinearField):
    """Each output is a level plus a smooth function of each column, so its size grows only with their number.

    A column is standardised and squashed into (0, 1), and its function is a short cosine series in that. A cyclic
    column has a Fourier series. The terms are weighted as in a Matérn 5/2 process, so that white coefficients give a
    field of about unit variance. The level is the first coefficient.

    Args:
        x: Points that give each column's centre and scale.
        num_terms: For each column.
        periods: The period of each cyclic column.
        num_varying: Outputs beyond so many are their level alone.
    """

    center: Tensor
    rate: Tensor
    frequencies: Tensor
    phases: Tensor
    weights: Tensor
    is_cyclic: Tensor

    def __init__(
        self,
        x: Tensor,
        num_outputs: int,
        num_terms: int,
        columns: Sequence[int],
        periods: Mapping[int, float],
        num_varying: int | None = None,
    ) -> None:
        check_varying(x, columns)
        super().__init__(num_outputs, 1 + num_terms * len(columns), columns)
        self.num_varying, selected = num_varying, x[:, list(columns)].double()
        cycles = selected.new_tensor([periods.get(column, math.nan) for column in columns])
        is_cyclic, orders = ~cycles.isnan(), torch.arange(1, num_terms + 1).to(selected)
        frequencies = math.pi * torch.where(is_cyclic[:, None], 2 * (orders / 2).ceil(), orders)
        weights = (1 + (frequencies / (2 * math.pi)) ** 2) ** -1.5
        buffers = {
            "center": selected.mean(0),
            "rate": torch.where(is_cyclic, 1 / cycles, 1.5 / selected.std(0)),  # makes most columns about uniform
            "frequencies": frequencies,
            "phases": math.pi / 2 * is_cyclic[:, None] * (orders % 2),
            "weights": math.sqrt(2) * weights / weights.norm(),
            "is_cyclic": is_cyclic,
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        self.to(x)

    @property
    def num_terms(self) -> int:
        return self.frequencies.shape[1]

    def design(self, x: Tensor) -> Tensor:
        positions = (self.select_columns(x) - self.center) * self.rate
        positions = positions.where(self.is_cyclic, positions.sigmoid())
        terms = torch.addcmul(self.phases, positions[..., None], self.frequencies).cos() * self.weights
        return torch.nn.functional.pad(terms.flatten(-2), (1, 0), value=1.0)

    def forward(self, x: Tensor) -> Tensor:
        if self.num_varying is None:
            return super().forward(x)
        varying, constant = self.coefficients.tensor_split([self.num_varying], -2)
        return self.evaluate(x, torch.cat([varying, constant * self.constant_coefficients()], -2))

    def has_basis_of(self, other: torch.nn.Module | None) -> bool:
        if not isinstance(other, AdditiveField) or (other.columns, other.num_terms) != (self.columns, self.num_terms):
            return False
        return other.center.equal(self.center) and other.rate.equal(self.rate)

    def constant_coefficients(self) -> Tensor:
        return torch.nn.functional.pad(self.coefficients.new_ones(1), (0, self.coefficients.shape[-1] - 1))

    def roughness_matrix(self) -> Tensor:
        return torch.diag(1 - self.constant_coefficients()).double()
