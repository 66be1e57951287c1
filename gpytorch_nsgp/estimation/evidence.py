"""The patterns' amplitudes and reaches, by the Laplace approximation of their marginal likelihood."""

import torch
from torch import Tensor

from ..model.priors import Priors
from .curvature import Curvature

_STEPS = 3  # The quadratic model of the likelihood cannot be trusted for more.
_LONGEST_STEP = 0.5  # in the log of a scale


class ScaleScoring:
    """Scoring for the log scales, on the quadratic model of the likelihood."""

    def __init__(self, priors: Priors) -> None:
        self.priors = priors
        self._patterns = [pattern for group in priors.groups for pattern in group.patterns]
        self.is_free = bool(self._patterns)
        # A step that overshoots shows more curvature than the information does. These factors make up for it.
        self._stiffness: Tensor | float = 1.0
        self._last_step: Tensor | float = 0.0

    def get(self) -> list[Tensor]:
        return [pattern.log_scales for pattern in self._patterns]

    def log_density(self) -> float:
        """The part of the log prior that only the scales change."""
        normalizers = sum(group.log_determinant for group in self.priors.groups) / 2
        return normalizers + sum(pattern.log_hyperprior() for pattern in self._patterns)

    def hold(self, log_scales: list[Tensor]) -> None:
        """Set the scales for good."""
        self._set(log_scales)
        self.is_free = False

    def _set(self, log_scales: list[Tensor]) -> None:
        for pattern, own in zip(self._patterns, log_scales, strict=True):
            pattern.set(own)
        for group in self.priors.groups:
            group.refresh()

    def improve(self, vector: Tensor, gradient: Tensor, posterior: Curvature, negligible: float) -> bool:
        """Take a few steps. False if the first already promised fewer nats than are ``negligible``."""
        for taken in range(_STEPS if self.is_free else 0):
            slope, curvature = self.derivatives(vector, gradient, posterior.covariance)
            self._stiffness = (self._stiffness * torch.where(slope * self._last_step < 0, 2.0, 0.8)).clamp(min=1)
            step = torch.linalg.solve(curvature + ((self._stiffness - 1) * curvature.diagonal()).diag(), slope)
            if slope @ step / 2 < negligible:
                return taken > 0
            self._last_step = step
            steps = [own * (_LONGEST_STEP / own.abs().max().clamp(min=_LONGEST_STEP)) for own in step.view(-1, 2)]
            self._set([now + own for now, own in zip(self.get(), steps, strict=True)])
            posterior.set_prior(self.priors.precision(vector))
        return self.is_free

    def derivatives(self, vector: Tensor, gradient: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log posterior of the log scales, and their average information.

        For fields of prior covariance K and precision Q, and posterior mean μ and covariance V, let W = Q − QVQ and
        r = Qμ. The evidence has the gradient (rᵀK′r − tr WK′)/2 and the average information rᵀK′WK′r/2.
        """
        priors = self.priors
        mean = priors.deviations(vector + covariance @ (gradient + priors(vector)[1]))
        slopes, curvatures, moves = [], [], []
        for group in priors.groups:
            span, precision = group.span, group.precision
            w, r = precision - precision @ covariance[span, span] @ precision, precision @ mean[span]
            for pattern in group.patterns:
                own_w, own_r = group.onto(pattern, group.onto(pattern, w).T), group.onto(pattern, r)
                (slope, curvature), move = pattern.hyperprior(), pattern.slopes @ own_r
                slopes.append(slope + (move @ own_r - (pattern.slopes * own_w).sum((1, 2))) / 2)
                curvatures.append(curvature)
                moves.append(vector.new_zeros(2, len(vector)))
                for term in pattern.terms:
                    moves[-1][:, term.span] = move
        moved = torch.cat(moves)
        pulled = torch.zeros_like(moved)
        for group in priors.groups:
            pulled[:, group.span] = moved[:, group.span] @ group.precision
        return torch.cat(slopes), pulled @ (moved.T - covariance @ pulled.T) / 2 + torch.cat(curvatures).diag()
