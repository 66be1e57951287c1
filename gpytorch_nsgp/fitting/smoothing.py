"""The weights of each field's penalties, chosen by the Laplace approximation of the marginal likelihood."""

import torch
from torch import Tensor

from ..checks import eye
from ..inference import linalg
from .objective import Objective
from .state import State

_RIDGE = 1e-4  # Keeps directions without information, such as that of a vanishing noise, invertible.
_WIDEST_SPREAD, _NARROWEST_SPREAD = 10.0, 1e-4  # The range of a field's prior standard deviation.
_WORTHWHILE_SHRINKAGE = 3.0  # in nats of evidence, for each field


class Smoothing:
    """The penalty ½ Σⱼ λⱼ cⱼᵀSⱼcⱼ + κⱼ |cⱼ − c̄ⱼ|² on the fields that vary.

    λ weighs roughness. The shrinkage κ, zero until :meth:`consider_shrinkage` finds it worthwhile, draws a
    field back to its mean level. It suits fields with detail finer than the basis, for which λ has to be
    so light that the spline would overshoot in every gap of the data.

    Args:
        weights: λ, one or one for each such field. By default each field starts with a prior
            standard deviation of one, which is light: a field that starts stiff never shows its shape.
        automatic: Whether :meth:`update` may change them.

    Attributes:
        weights: A row (λ, κ) for each field.
    """

    def __init__(self, objective: Objective, weights: list[float] | None, automatic: bool) -> None:
        self.objective, self.automatic = objective, automatic
        self.terms = [term for term in objective.terms if term.size > 1]
        self._levels = [term.field.constant_coefficients() for term in self.terms]
        self._matrices, self._spectra, unit_weights = [], [], []
        for term, level in zip(self.terms, self._levels, strict=True):
            roughness = term.field.roughness_matrix()
            self._matrices.append(torch.stack([roughness, eye(term.size, level) - level.outer(level) / level.sum()]))
            spectrum = torch.linalg.eigvalsh(roughness)[1:]
            self._spectra.append(torch.stack([spectrum, torch.ones_like(spectrum)]))
            unit_weights.append(float((1 / spectrum).sum()) / term.size if level.all() else 1.0)
        self._unit_weights = objective.data.x.new_tensor([[weight, 1.0] for weight in unit_weights]).view(-1, 2)
        if weights is not None and self.terms and len(weights) not in (1, len(self.terms)):
            names = ", ".join(term.name for term in self.terms)
            raise ValueError(f"smoothing has {len(weights)} weights: give one, or one for each of {names}.")
        self.weights = self._unit_weights * self._unit_weights.new_tensor([1.0, 0.0])
        if weights is not None and self.terms:
            self.weights[:, 0] = self.weights.new_tensor(weights)

    def take(self, weights: dict[str, float], shrinkage: dict[str, float]) -> "Smoothing":
        """Set the weights of the fields that are named."""
        for row, term in zip(self.weights, self.terms, strict=True):
            row[0], row[1] = weights.get(term.name, row[0]), shrinkage.get(term.name, row[1])
        return self

    def record(self, state: State) -> None:
        rows = dict(zip((term.name for term in self.terms), self.weights.tolist(), strict=True))
        state.weights = {name: weight for name, (weight, _) in rows.items()}
        state.shrinkage = {name: shrinkage for name, (_, shrinkage) in rows.items() if shrinkage}

    def matrix(self) -> Tensor:
        total = self.weights.new_zeros(self.objective.size, self.objective.size)
        for term, matrices, weights in zip(self.terms, self._matrices, self.weights, strict=True):
            total[term.span, term.span] = torch.tensordot(weights, matrices, 1)
        return total

    def factor(self, information: Tensor, ridge: Tensor | float = _RIDGE) -> Tensor:
        """The Cholesky factor of the posterior precision."""
        precision = self.matrix().add_(information)
        # The mean's coefficients have the units of y, so no fixed ridge suits them.
        diagonal = precision.diagonal()[: self.objective.num_covariance]
        diagonal += ridge + 1e-9 * diagonal
        return linalg.cholesky(precision, 0.0)

    def degrees_of_freedom(self, factor: Tensor) -> Tensor:
        """The effective number of parameters of each field, beyond its level, split between its two penalties."""
        covariance, freedom = linalg.invert_in_place(factor.clone()), torch.zeros_like(self.weights)
        for k, (term, weights) in enumerate(zip(self.terms, self.weights, strict=True)):
            shares = weights[:, None] * self._spectra[k]
            ranks = (shares / shares.sum(0)).sum(1) if weights.any() else weights.new_tensor([term.size - 1, 0])
            freedom[k] = ranks - weights * (covariance[term.span, term.span] * self._matrices[k]).sum((1, 2))
        return freedom

    def update(self, vector: Tensor, gradient: Tensor, information: Tensor, tolerance: float) -> bool:
        """Take Fellner–Schall steps on the quadratic model of the likelihood. False if none was worth taking."""
        start = self.weights
        lowest = (start / 10).maximum(self._unit_weights / _WIDEST_SPREAD**2).where(start > 0, 0.0)
        highest = (start * 10).minimum(self._unit_weights / _NARROWEST_SPREAD**2)
        for _ in range(4):
            factor = self.factor(information)
            sizes = self._sizes(vector + self._step(vector, gradient, factor))
            freedom = self.degrees_of_freedom(factor).clamp(min=1e-12)
            proposal = (freedom / sizes.clamp(min=1e-300)).clamp(lowest, highest)
            if ((freedom - self.weights * sizes) / 2 * (proposal / self.weights).log()).nansum() < tolerance:
                break
            self.weights = proposal
        return self.weights is not start

    def consider_shrinkage(self, vector: Tensor, gradient: Tensor, information: Tensor) -> None:
        """Add the second penalty to splines if, on the quadratic model of the likelihood, the evidence grows."""
        if self.weights[:, 1].any() or not all(level.all() for level in self._levels):
            return

        def evidence() -> float:
            for _ in range(3):
                if not self.update(vector, gradient, information, _WORTHWHILE_SHRINKAGE / 3):
                    break
            step = self._step(vector, gradient, self.factor(information))
            return self.log_evidence(float(step @ (gradient - information @ step / 2)), vector + step, information)

        before, without = evidence(), self.weights
        # Fellner–Schall steps are factors, so κ starts where it matters as much as λ for the smoother modes.
        balance = torch.stack([spectra[0].quantile(0.25) for spectra in self._spectra])
        self.weights = torch.stack([without[:, 0], without[:, 0] * balance], 1) / 2
        if evidence() < before + _WORTHWHILE_SHRINKAGE * len(self.terms):
            self.weights = without

    def log_evidence(self, value: float, vector: Tensor, information: Tensor) -> float:
        """The log marginal likelihood at the mode, up to a constant that all bases share."""
        prior = -float((self.weights * self._sizes(vector)).sum())
        for weights, spectra, level in zip(self.weights, self._spectra, self._levels, strict=True):
            # A field's level has a flat prior of unit density, which is the same for every basis.
            prior += float((weights @ spectra).clamp(min=1e-12).log().sum() - level.sum().log())
        return value + (prior - float(linalg.log_determinant(self.factor(information)))) / 2

    def _step(self, vector: Tensor, gradient: Tensor, factor: Tensor) -> Tensor:
        return torch.cholesky_solve((gradient - self.matrix() @ vector)[:, None], factor)[:, 0]

    def _sizes(self, vector: Tensor) -> Tensor:
        """The two quadratic forms of each field."""
        sizes = torch.zeros_like(self.weights)
        for k, (term, level) in enumerate(zip(self.terms, self._levels, strict=True)):
            # A large level, as from units of metres, would cancel badly in the quadratic form.
            centered = vector[term.span] - level * (vector[term.span] @ level) / level.sum()
            sizes[k] = self._matrices[k] @ centered @ centered
        return sizes
