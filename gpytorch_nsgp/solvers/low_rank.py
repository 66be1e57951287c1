"""Terms of low rank beside a sparse factor. Their weights are integrated out by Woodbury's identity.

Near neighbours cannot show a cycle or the level of a station, which all the data inform.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.observations import Panel
from ..likelihoods.process import DensityTerms
from ..operators.chain import Conditional
from ..operators.sparse import SparseRows
from ..support import linalg
from ..support.tensors import eye
from .base import Precision, Prior, Solver, Whitened


@dataclass
class Factor:
    """Ψ = (UᵀU)⁻¹ + ZZᵀ, for the points of one panel. With W = UZ, its inverse is Uᵀ(I + WWᵀ)⁻¹U. Vectors are columns.

    Attributes:
        basis: Z, which may have no columns.
    """

    sparse: SparseRows
    basis: Tensor

    @functools.cached_property
    def _whitened(self) -> Tensor:
        return self.sparse.multiply(self.basis) if self.basis.shape[1] else self.basis

    @functools.cached_property
    def _factor(self) -> Tensor:
        """Of the weights' posterior precision, I + WᵀW."""
        whitened = self._whitened.detach()
        return linalg.cholesky(linalg.gram(whitened), 1.0) if whitened.shape[1] else whitened[:0]

    @property
    def log_determinant(self) -> Tensor:
        return linalg.log_determinant(self._factor) - 2 * self.sparse.entries[:, -1].log().sum()

    def _weights(self, innovations: Tensor) -> Tensor:
        """Their posterior mean."""
        return torch.cholesky_solve(self._whitened.detach().T @ innovations.detach(), self._factor)

    def terms(self, residuals: Tensor) -> DensityTerms:
        """The weights minimise the quadratic form, so its gradient may take them as fixed."""
        weights, log_determinant = self._weights(self.sparse.multiply(residuals)), self.log_determinant
        quadratic = self.sparse.multiply(residuals - self.basis @ weights).square().sum(0) + weights.square().sum(0)
        if self._whitened.requires_grad:
            slope = self._whitened.detach() @ (2 * linalg.invert_in_place(self._factor.clone()))
            linear = slope.flatten() @ self._whitened.flatten()
            log_determinant = log_determinant + (linear - linear.detach())
        return DensityTerms(log_determinant.expand_as(quadratic), quadratic, torch.full_like(quadratic, len(residuals)))

    def whiten(self, vectors: Tensor) -> Tensor:
        """Times a root of Ψ⁻¹. With LLᵀ = I + WᵀW, one of (I + WWᵀ)⁻¹ is I − W (L + I)⁻ᵀL⁻¹Wᵀ."""
        innovations, factor = self.sparse.multiply(vectors), self._factor
        if not len(factor):
            return innovations
        projected = linalg.solve_lower(factor, self._whitened.T @ innovations)
        return innovations - self._whitened @ linalg.solve_upper(factor + eye(len(factor), factor), projected)

    def precision(self) -> Precision:
        sparse = self.sparse
        explained = (
            sparse.multiply(linalg.solve_lower(self._factor, self._whitened.T).T, True)
            if len(self._factor)
            else self.basis
        )
        diagonal = sparse._replace(entries=sparse.entries.square()).multiply(
            torch.ones_like(sparse.entries[:, :1]), True
        )

        def apply(vectors: Tensor) -> Tensor:
            return sparse.multiply(sparse.multiply(vectors.T), True).T - vectors @ explained @ explained.T

        return Precision(diagonal[:, 0] - explained.square().sum(1), apply)

    def condition(self, local: Callable[[Tensor], Conditional], new_basis: Tensor, residuals: Tensor) -> Conditional:
        """As in universal kriging, the weights matter as far as the ``local`` terms do not interpolate them away."""
        count, given = len(residuals), local(torch.cat([residuals, self.basis.T]))
        effect = new_basis.T - given.mean[count:]
        mean = given.mean[:count] + self._weights(self.sparse.multiply(residuals.T)).T @ effect
        spread = linalg.solve_lower(self._factor, effect)

        def color(white: Tensor) -> Tensor:
            return given.color(white[:, len(spread) :]) + white[:, : len(spread)] @ spread

        return Conditional(
            mean,
            lambda: given.variance() + spread.square().sum(0),
            color,
            len(spread) + given.num_innovations,
            lambda sums: given.variance_of_sums(sums) + sums(spread).square().sum(0),
        )


class FactorSolver(Solver):
    """One that has a :class:`Factor` for each panel."""

    @abstractmethod
    def _factors(self, prior: Prior, numbers: Iterable[int]) -> Iterator[tuple[Panel, Factor]]:
        """Of those of these panels that have values."""

    @torch.no_grad()
    def whitened(self, prior: Prior, columns: Callable[[Tensor], Tensor]) -> Iterator[Whitened]:
        for (rows, members, values), factor in self._factors(prior, range(len(self.data.panels))):
            both = factor.whiten(torch.cat([(values - prior.mean[rows]).T, columns(rows)], 1))
            residuals, design = both[None].tensor_split([len(members)], -1)
            yield Whitened(members[None], design, residuals.mT, factor.log_determinant[None])

    @torch.no_grad()
    def errors(self, prior: Prior) -> Iterator[Tensor]:
        for (rows, _, values), factor in self._factors(prior, self.data.some_panels()):
            yield factor.whiten((values - prior.mean[rows]).T).T

    @torch.no_grad()
    def precision(self, prior: Prior, panel: int) -> Precision:
        assert self.share == 1
        ((_, factor),) = self._factors(prior, [panel])
        return factor.precision()
