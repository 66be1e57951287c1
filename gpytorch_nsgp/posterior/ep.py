"""Gaussian EP sites for values that are not Gaussian, with which the rest of the package works as usual.

Laplace's approximation gives each value a site from the curvature of its likelihood at the mode. That is poor
where the likelihood is a step, as at a limit, or where the posterior is skewed, as for presence and small counts. So
here each EP site matches the moments that its value gives to the prediction from all the others: expectation
propagation. Once they agree, the Gaussian likelihood of the EP sites has the gradient of the approximate one.
"""

import dataclasses
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..likelihoods.families import Family
from ..likelihoods.laws import HeavyTails, Law
from ..likelihoods.sites import Site
from ..likelihoods.transforms import latent_noise
from ..model.model import Model
from ..solvers.base import Prior, Solver
from ..solvers.cavity import NEIGHBORS
from ..solvers.leave_one_out import LeaveOneOut
from ..solvers.vecchia import make_solver
from ..support.errors import ConvergenceWarning
from ..support.tensors import thinned

_MOST_SCORED = 5000
_MOST_SWEEPS = 50
_ORDERED_NEIGHBORS = 30  # of the likelihood that decides on inducing points for other values
# Nats for the information of a clear value, between a point's distributions under its EP site and under the next.
SETTLED = 1e-4
# A value is clear if it removes this share of its point's variance. A rare presence or count removes a hundredth.
_CLEAR_SHARE = 0.25
_PACE = 0.7  # All EP sites change at once, so whole steps can overshoot.
_BRAKE, _RECOVERY = 0.5, 1.2  # factors of an EP site's pace, after it turned back and after it went on


class EPSites(NamedTuple):
    """``observed`` has a row for each value, and ``data`` has their EP sites.

    Attributes:
        change: In nats for the information of a clear value, from the EP sites that these were made from.
        log_ratio: What takes the Gaussian log likelihood of ``data`` to that of the values.
        pace: The share of its step that each takes. Where many say the same, as far beyond a limit, they swing.
        widened: For Student's t, what predictions are conditioned on. Those of ``data`` give the right means and the
            right gradient, but are too sure. These give the same means, with the spread that the doubt leaves.
    """

    family: Family
    observed: Observations
    data: Observations
    change: float = math.inf
    log_ratio: float = 0.0
    leave_one_out: LeaveOneOut | None = None
    pace: Tensor | None = None
    widened: Observations | None = None

    @classmethod
    def first(cls, family: Family, data: Observations) -> "EPSites":
        """Before there is a model."""
        observed = data.by_value()
        sites, variance = family.first_ep_sites(observed), family.common_variance(observed)
        if variance is not None:
            sites.relative_information = _relative_information(sites.y.new_tensor(variance), latent_noise(sites, None))
        return cls(family, observed, sites)

    def rescaled(self, factor: float) -> "EPSites":
        """For a model whose normal values are so many times as large."""
        y, noise = self.data.y, self.data.known_noise
        assert noise is not None
        return self._replace(data=dataclasses.replace(self.data, y=y * factor, known_noise=noise * factor**2))

    @torch.no_grad()
    def for_other(self, data: Observations, model: Model) -> "EPSites":
        """For any values under a finished model."""
        if (observed := data.by_value()).equals(self.observed):
            return self
        start = self.first_for(observed, model)
        solver = make_solver(planner.method_for(observed), start.data, model, _ORDERED_NEIGHBORS)
        return start.under(model, solver.refined(model.prior_of(start.data)), is_fitting=False)

    @torch.no_grad()
    def first_for(self, data: Observations, model: Model) -> "EPSites":
        """Those of other values, each matched to the model's prior alone."""
        observed, family = data.by_value(), self.family
        prior = _prior_without_sites(model, observed)
        law = family.law(prior.mean, prior.covariance.variances(prior.features), prior.noise, observed)
        sites = family.as_gaussian(observed, Site(*law.site(observed.y[0])), prior.noise)
        sites.relative_information = self.data.relative_information
        return EPSites(family, observed, sites)

    @torch.no_grad()
    def under(self, model: Model, solver: Solver, is_fitting: bool = True) -> "EPSites":
        """Matched to this model, as far as the solver sees. While it is being fitted, so are the law's tails."""
        (family, observed, data, *_), y, first = self, self.observed.y[0], None
        prior = _prior_without_sites(model, observed)
        noise, values, known = prior.noise, data.y[0], latent_noise(observed, family.transform)
        beside = noise + known if family.adds_noise else known  # a site's noise is added to it
        total = noise * (1 if data.noise_factors is None else data.noise_factors) + latent_noise(data, None)
        pace, last = torch.full_like(y, _PACE) if self.pace is None else self.pace, torch.zeros_like(y)
        for sweep in range(_MOST_SWEEPS):
            errors, variance = solver.cavity(prior._replace(noise=total), values - prior.mean)
            mean, variance = values - errors, (variance - total).maximum(1e-12 * variance)
            if is_fitting and not sweep:
                family = family.with_likeliest_tails(mean, variance, noise, observed)
            law = family.law(mean, variance, noise, observed)
            value, of_site = law.site(y)
            shift, change = _difference(mean, variance, Site(values, total), Site(value, of_site + beside))
            relative_information = _relative_information(variance, total)
            change /= relative_information
            if sweep:
                pace = (_BRAKE * pace).where(shift * last < 0, _RECOVERY * pace).clamp(_PACE / NEIGHBORS, _PACE)
            precision, last = (1 / total).lerp(1 / (of_site + beside), pace), shift
            values, total = (values / total).lerp(value / (of_site + beside), pace) / precision, 1 / precision
            first = change if first is None else first
            if change < max(SETTLED / 4, is_fitting * first / 100):
                break
        else:
            if not is_fitting:  # A fit goes on by turns, and says so if they do not end.
                message = f"The approximation of the likelihood still changed after {_MOST_SWEEPS} sweeps."
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
        errors, spread = (values - mean).square() / (variance + total), 2 * math.pi * (variance + total)
        log_density = law.log_density(y)
        log_ratio = float((log_density + (errors + spread.log()) / 2).sum())
        data = family.as_gaussian(observed, Site(values, (total - beside).clamp(min=0)), noise)
        rows = thinned(torch.arange(len(y), device=y.device), _MOST_SCORED)
        sample = family.law(mean[rows], variance[rows], noise[rows], observed.take(rows))
        squares = sample.normal_errors(y[rows]).square()
        data.kurtosis, data.relative_information = (
            float(squares.square().mean() / squares.mean() ** 2),
            relative_information,
        )
        scores = _scores(sample, y[rows], log_density, variance + noise, variance / (variance + total))
        widened = None
        if isinstance(law, HeavyTails):
            wider = beside + (total - beside).clamp(min=0) * law.widening(y)
            pulled = values + (wider - total) * (values - mean) / (variance + total)
            widened = family.as_gaussian(observed, Site(pulled, wider - beside), noise)
        return EPSites(family, observed, data, first or 0.0, log_ratio, scores, pace, widened)


def _prior_without_sites(model: Model, observed: Observations) -> Prior:
    prior = model.prior_of(dataclasses.replace(observed, known_noise=None))
    return prior._replace(mean=prior.mean + model.surface_at(observed.points)[0])


def _relative_information(variance: Tensor, noise: Tensor | float) -> float:
    return min(1.0, float((variance / (variance + noise)).mean()) / _CLEAR_SHARE)


def _difference(mean: Tensor, variance: Tensor, before: Site, after: Site) -> tuple[Tensor, float]:
    """Between the normal distributions that two EP sites give: the shift of each mean, and the mean divergence."""
    gains = [variance / (variance + site.variance) for site in (before, after)]
    shift = gains[1] * (after.value - mean) - gains[0] * (before.value - mean)
    spreads = [gain * site.variance for gain, site in zip(gains, (before, after), strict=True)]
    divergences = shift.square() / (spreads[0] + spreads[1]) + (spreads[1] / spreads[0]).log().square() / 4
    return shift, float(divergences.mean())


def _scores(sample: Law, y: Tensor, log_density: Tensor, variances: Tensor, weights: Tensor) -> LeaveOneOut:
    """The typical variance is that of the points whose values say something, unlike those far beyond a limit."""
    outer, central = (float(sample.share_within(y, tail, 1 - tail).mean()) for tail in (0.025, 0.25))
    typical = float((variances.log() @ weights / weights.sum()).exp())
    return LeaveOneOut(-float(log_density.mean()), outer, typical, len(y), len(log_density), central)
