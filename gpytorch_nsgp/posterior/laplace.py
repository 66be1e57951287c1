"""Laplace's sites, which expand each value's law at the mode of the process. ``ep.py`` has those of ``fit``.

With f = m + Kα, the mode has α = ∇ log p(y | f). With W = −∇² log p there, the sites have the noise 1/W, and the
marginal log likelihood is about log p(y | f) − αᵀKα/2 − log|I + KW|/2.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..likelihoods.laws import Law
from ..likelihoods.sites import Site
from ..operators.latent import LatentProcess, Solve
from ..support.errors import ConvergenceWarning
from ..support.tensors import all_finite

_AT_MODE, _NEAR_MODE = 1e-11, 1e-3  # nats a value that Newton's step predicts
_MOST_STEPS, _MOST_HALVINGS = 200, 40
_GRADIENT_TOLERANCE = 1e-4
_BRISK = 0.03  # While each step predicts under this share of the last, an earlier curvature's factor serves on.


class Point(NamedTuple):
    """On the way to the mode."""

    alpha: Tensor
    f: Tensor
    value: Tensor  # of the log posterior density
    slope: Tensor  # of the log likelihood
    curvature: Tensor


class Mode(NamedTuple):
    point: Point
    sites: Site
    noise: Tensor  # of some recent sites
    solve: Solve  # with K plus that


class Laplace(NamedTuple):
    """For values y of a process with this prior.

    Attributes:
        law: Of the values, given the process.
        has_heavy_tails: Whether that is Student's t, whose log density is not concave.
    """

    process: LatentProcess
    mean: Tensor
    law: Callable[[Tensor], Law]
    y: Tensor
    has_heavy_tails: bool

    def _at(self, alpha: Tensor, shift: Tensor) -> Point:
        log_likelihood, *derivatives = self.law(f := self.mean + shift).derivatives(self.y)
        return Point(alpha, f, (log_likelihood - alpha @ shift / 2).nan_to_num(-torch.inf), *derivatives)

    def _sites(self, point: Point) -> Site:
        return Site.of(point.f, 0.0, point.slope, point.curvature, self.process.variances.detach())

    @torch.no_grad()
    def mode(self, start: Site | None = None) -> Mode:
        """By Newton's steps with a line search. Each goes to the posterior mean under the sites of the last."""
        process, mean, y = self.process, self.mean, self.y
        point, improvement, last_improvement = self._at(torch.zeros_like(y), torch.zeros_like(y)), torch.inf, torch.inf
        if start is not None:
            solve = process.solver(noise := start.variance)
            alpha = solve(start.value - mean)
            if (warm := self._at(alpha, process.multiply(alpha))).value > point.value:
                point, improvement = warm, 0.0
        for _ in range(_MOST_STEPS):
            is_cautious = self.has_heavy_tails and improvement > _NEAR_MODE
            if improvement < min(_NEAR_MODE, _BRISK * last_improvement):
                last_improvement = improvement or torch.inf
            else:
                curvature = point.curvature
                if is_cautious:  # A parabola through the value itself lies below Student's t, so each step gains.
                    curvature = curvature.maximum((point.slope / (y - point.f)).nan_to_num(0.0, 0.0, 0.0))
                noise = self._sites(point._replace(curvature=curvature)).variance
                solve, last_improvement = process.solver(noise), torch.inf
            pull = point.slope - point.alpha
            move = process.multiply(step := solve(noise * pull))
            if (improvement := float(pull @ move) / len(y)) < _AT_MODE and not is_cautious:
                break
            alpha, shift = point.alpha, point.f - mean
            trials = (self._at(alpha + step / 2**k, shift + move / 2**k) for k in range(_MOST_HALVINGS))
            better = next((trial for trial in trials if trial.value > point.value), None)
            if better is None and not is_cautious:
                break  # What remains is the rounding error.
            point, improvement = (point, 0.0) if better is None else (better, improvement)
        else:
            warnings.warn(f"The mode of the process was not reached in {_MOST_STEPS} steps.", ConvergenceWarning, 2)
        if not all_finite(point.slope) or not point.value > -torch.finfo(torch.float64).max:
            raise FloatingPointError("The likelihood is not finite: check y and the model's mean.")
        return Mode(point, self._sites(point), noise, solve)

    def log_likelihood(self, mode: Mode) -> Tensor:
        """In its gradient the mode moves with the parameters, so that α stays equal to the slope."""
        alpha = mode.point.alpha
        if torch.is_grad_enabled():
            imbalance = self._at(alpha, self.process.multiply(alpha)).slope
            if imbalance.requires_grad:
                imbalance.register_hook(functools.partial(self._through, mode))
            alpha = alpha + (imbalance - imbalance.detach())
        noise = self._sites(point := self._at(alpha, self.process.multiply(alpha))).variance
        return point.value - (self.process.log_determinant(noise) - noise.log().sum()) / 2

    @torch.no_grad()
    def _through(self, mode: Mode, cotangent: Tensor) -> Tensor:
        """(I + KW)⁻¹ times the cotangent, by refinement: the solver has an earlier W, and none of it negative."""
        result = mode.noise * mode.solve(cotangent)
        for _ in range(_MOST_STEPS):
            residual = cotangent - result - self.process.multiply(mode.point.curvature * result)
            result = result + (step := mode.noise * mode.solve(residual))
            if step.norm() <= _GRADIENT_TOLERANCE * result.norm():
                return result
        warnings.warn("The gradient did not settle: the mode of the process is nearly flat.", ConvergenceWarning, 2)
        return result
