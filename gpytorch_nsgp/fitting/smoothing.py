"""One smoothing weight for each field, chosen by the Laplace approximation of the marginal likelihood."""

import torch
from torch import Tensor

from ..inference import linalg
from .objective import Objective

_RIDGE = 1e-4  # Keeps directions without information, such as that of a vanishing noise, invertible.
_WIDEST_SPREAD, _NARROWEST_SPREAD = 10.0, 1e-4  # The range of a field's prior standard deviation.


class Smoothing:
    """The penalty ½ Σⱼ λⱼ cⱼᵀSⱼcⱼ on the fields that vary.

    Args:
        weights: λ, one or one for each such field. By default each field starts with a prior
            standard deviation of one, which is light: a field that starts stiff never shows its shape.
        automatic: Whether :meth:`update` may change them.
    """

    def __init__(self, objective: Objective, weights: list[float] | None, automatic: bool) -> None:
        self.objective, self.automatic = objective, automatic
        self.terms = [term for term in objective.terms if term.size > 1]
        self.matrices = [term.field.roughness_matrix() for term in self.terms]
        self._log_determinant, unit_weights = 0.0, []
        for term, matrix in zip(self.terms, self.matrices, strict=True):
            # A field's level has a flat prior of unit density, which is the same for every basis.
            constant = term.field.constant_coefficients()
            factor = torch.linalg.cholesky(matrix + constant[:, None] * constant / (constant @ constant) ** 2)
            self._log_determinant += float(linalg.log_determinant(factor))
            variance = torch.cholesky_inverse(factor).trace() - constant @ constant
            unit_weights.append(float(variance / (constant @ constant)) if constant.all() else 1.0)
        self._unit_weights = objective.data.x.new_tensor(unit_weights)
        if weights is not None and self.terms and len(weights) not in (1, len(self.terms)):
            names = ", ".join(term.name for term in self.terms)
            raise ValueError(f"smoothing has {len(weights)} weights: give one, or one for each of {names}.")
        self.weights = self._unit_weights.clone()
        if weights is not None and self.terms:
            self.weights.copy_(self.weights.new_tensor(weights))
        self._ranks = self.weights.new_tensor([len(matrix) - 1 for matrix in self.matrices])

    def matrix(self) -> Tensor:
        total = self.weights.new_zeros(self.objective.size, self.objective.size)
        for term, matrix, weight in zip(self.terms, self.matrices, self.weights, strict=True):
            total[term.span, term.span] = weight * matrix
        return total

    def factor(self, information: Tensor, ridge: Tensor | float = _RIDGE) -> Tensor:
        """The Cholesky factor of the posterior precision."""
        precision = information + self.matrix()
        # The mean's coefficients have the units of y, so no fixed ridge suits them.
        diagonal = precision.diagonal()[: self.objective.num_covariance]
        diagonal += ridge + 1e-9 * diagonal
        return linalg.cholesky(precision, 0.0)

    def degrees_of_freedom(self, factor: Tensor) -> Tensor:
        """The effective number of parameters of each field, beyond its level."""
        covariance = linalg.invert_in_place(factor.clone())
        traces = [
            (covariance[t.span, t.span] * matrix).sum() for t, matrix in zip(self.terms, self.matrices, strict=True)
        ]
        return self._ranks - self.weights * self.weights.new_tensor(traces)

    def update(self, vector: Tensor, gradient: Tensor, information: Tensor, tolerance: float) -> bool:
        """Take Fellner–Schall steps on the quadratic model of the likelihood. False if none was worth taking."""
        start = self.weights
        lowest = (start / 10).maximum(self._unit_weights / _WIDEST_SPREAD**2)
        highest = (start * 10).minimum(self._unit_weights / _NARROWEST_SPREAD**2)
        for _ in range(4):
            factor = self.factor(information)
            step = torch.cholesky_solve((gradient - self.matrix() @ vector)[:, None], factor)[:, 0]
            mode = vector + step
            roughness = torch.stack(
                [
                    _roughness(mode[t.span], t.field.constant_coefficients(), m)
                    for t, m in zip(self.terms, self.matrices, strict=True)
                ]
            )
            freedom = self.degrees_of_freedom(factor).clamp(min=1e-12)
            proposal = (freedom / roughness.clamp(min=1e-300)).clamp(lowest, highest)
            gain = ((freedom - self.weights * roughness) / 2 * (proposal / self.weights).log()).sum()
            if gain < tolerance:
                break
            self.weights = proposal
        return self.weights is not start

    def log_evidence(self, value: float, vector: Tensor, information: Tensor) -> float:
        """The log marginal likelihood at the mode, up to a constant that all bases share."""
        prior = (
            self._log_determinant + self._ranks @ self.weights.clamp(min=1e-12).log() - vector @ self.matrix() @ vector
        )
        return value + float(prior - linalg.log_determinant(self.factor(information))) / 2


def _roughness(coefficients: Tensor, constant: Tensor, matrix: Tensor) -> Tensor:
    # A large level, as from units of metres, would cancel badly in the quadratic form.
    centered = coefficients - constant * (coefficients @ constant) / (constant @ constant)
    return centered @ matrix @ centered
