"""The components' amplitudes and length scales, by the Laplace approximation of their marginal likelihood."""

import math

import torch
from torch import Tensor

from ..priors.components import ComponentGroup
from .curvature import Curvature
from .joint_prior import JointPrior

_STEPS = 3  # The quadratic model of the likelihood cannot be trusted for more.
_LONGEST_STEP = 0.5  # in either log
_DORMANT = 0.5  # of an amplitude's prior mean
_LEAST_EVIDENCE = 1.0  # nats


class ComponentScoring:
    """Scoring for the logs of the amplitudes and length scales, on the quadratic model of the likelihood."""

    def __init__(self, priors: JointPrior) -> None:
        self.priors = priors
        self._components = priors.components
        self.is_free = bool(self._components)
        # A step that overshoots shows more curvature than the information does. These factors make up for it.
        self.stiffness: Tensor | float = 1.0
        self._last_step: Tensor | float = 0.0
        self._woken: set[int] = set()

    @property
    def _groups(self) -> list[tuple[slice, ComponentGroup]]:
        return [(span, group) for span, group in self.priors.groups if isinstance(group, ComponentGroup)]

    def get(self) -> Tensor:
        """``components × 2``."""
        return torch.tensor(
            [[component.amplitude, component.length_scale] for component in self._components], dtype=torch.float64
        ).log()

    def set(self, logs: Tensor) -> None:
        for component, setting in zip(self._components, logs.exp().tolist(), strict=True):
            component.amplitude, component.length_scale = setting
        for _, group in self._groups:
            group.refresh()

    def improve(self, vector: Tensor, gradient: Tensor, posterior: Curvature, negligible: float) -> bool:
        """Take a few steps. False if the first already predicted fewer nats than are ``negligible``."""
        for taken in range(_STEPS if self.is_free else 0):
            slope, curvature = self.derivatives(vector, gradient, posterior.covariance)
            self.stiffness = (self.stiffness * torch.where(slope * self._last_step < 0, 2.0, 0.8)).clamp(min=1)
            step = torch.linalg.solve(curvature + ((self.stiffness - 1) * curvature.diagonal()).diag(), slope)
            if slope @ step / 2 < negligible:
                return taken > 0
            self._last_step, steps = step, step.view(-1, 2).cpu()
            self.set(self.get() + steps * _LONGEST_STEP / steps.abs().amax(1, keepdim=True).clamp(min=_LONGEST_STEP))
            posterior.set_prior(self.priors.precision(vector))
        return self.is_free

    def wake(self, vector: Tensor, gradient: Tensor, posterior: Curvature, negligible: float) -> bool:
        """Raise the small amplitudes that the data ask for. False if there are none.

        Near zero the evidence is flat in an amplitude's log, so steps in that would predict no gain. In its square it
        is not, and what a step there predicts is the score test for the component.
        """
        dormant = [
            k
            for k, component in enumerate(self._components)
            if component.amplitude < _DORMANT * component.mean_amplitude
        ]
        if not (dormant := [k for k in dormant if self.is_free and k not in self._woken]):
            return False
        slopes, curvature = self.derivatives(vector, gradient, posterior.covariance)
        logs, count = self.get(), len(self._woken)
        for k in dormant:
            (of_prior, _), (prior_curvature, _) = self._components[k].hyperprior()
            slope, information = float(slopes[2 * k]) - of_prior, float(curvature[2 * k, 2 * k]) - prior_curvature
            if slope > 0 and slope**2 / 2 > max(negligible, _LEAST_EVIDENCE) * information:
                logs[k, 0] = math.log(self._components[k].mean_amplitude)
                self._woken.add(k)
        if len(self._woken) > count:
            self.set(logs)
            posterior.set_prior(self.priors.precision(vector))
        return len(self._woken) > count

    def derivatives(self, vector: Tensor, gradient: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of their log posterior, and their average information.

        For fields of prior covariance K and precision Q, and posterior mean μ and covariance V, let W = Q − QVQ and
        r = Qμ. The evidence has the gradient (rᵀK′r − tr WK′)/2 and the average information rᵀK′WK′r/2.
        """
        priors = self.priors
        mean = priors.deviations(vector + covariance @ (gradient + priors(vector)[1]))
        slopes, moves = [], []
        for span, group in self._groups:
            precision = group.precision
            w, r = precision - precision @ covariance[span, span] @ precision, precision @ mean[span]
            for k, by_logs in enumerate(group.slopes):
                its_w, its_r = group.onto(k, group.onto(k, w).T), group.onto(k, r)
                move = by_logs @ its_r
                slopes.append((move @ its_r - (by_logs * its_w).sum((1, 2))) / 2)
                moves.append(torch.nn.functional.pad(group.out_of(k, move), (span.start, len(vector) - span.stop)))
        moved = torch.cat(moves)
        pulled = torch.zeros_like(moved)
        for span, group in self._groups:
            pulled[:, span] = moved[:, span] @ group.precision
        slope, curvature = (
            vector.new_tensor([component.hyperprior() for component in self._components]).transpose(0, 1).flatten(1)
        )
        return torch.cat(slopes) + slope, pulled @ (moved.T - covariance @ pulled.T) / 2 + curvature.diag()
