"""A mean that realizations share at many sites: a Gaussian process m, plus an independent effect of each site.

Given the covariance of the realizations, with precisions Pᵢ, the posterior mean of m solves

    K⁻¹m + ΣPᵢ m = ΣPᵢ yᵢ.

It is kept as the kriging of working values z at the sites, with the known noise 1/diag(ΣPᵢ). That same kriging
gives the posterior variance, but for the smooth error which r realizations leave in their average. So the error
of m is taken as independent between sites, plus 1/r of the covariance of a realization.
"""

import copy
import functools
import math
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .. import planner
from ..data.observations import Observations, Points
from ..estimation.problem import Problem
from ..estimation.procedure import estimate_aside
from ..kernels.geometry import GEOMETRIES
from ..likelihoods.transforms import latent_noise
from ..model.model import Model
from ..model.options import Options
from ..model.term import Surface
from ..posterior.estimate import Estimate
from ..posterior.posterior import Posterior, Task
from ..posterior.predictive import Predictive
from ..solvers.base import Precision, Prior
from ..solvers.vecchia import VecchiaSolver, as_vecchia, make_solver
from ..support.errors import ConvergenceWarning
from ..support.random import white_noise
from .first import first_estimate
from .process import Process
from .scale import BroadScale, Scale

_TOLERANCE = 0.02  # of the equation, in root mean square standard errors of the sites' means
_MOST_ITERATIONS = 200
_LEAST_MOVE = 0.25  # in the same standard errors
_SAME_SITE = 1e-9  # in standard deviations of each coordinate


class SharedMean(Surface):
    """It is a fit of one realization of working values at the sites, whose noise is the sites' own effects.

    Args:
        counts: Of the values at each site.
    """

    def __init__(self, posterior: Posterior, counts: Tensor, num_realizations: int) -> None:
        super().__init__()
        self.posterior, self.counts, self.num_realizations = posterior, counts, num_realizations
        self.inflation = 1 + 1 / num_realizations

    def __deepcopy__(self, _: Any) -> Self:
        """Its posterior is large, and is only ever replaced."""
        return copy.copy(self)

    @classmethod
    def first(cls, data: Observations, options: Options, progress: bool | None) -> Self | None:
        """Fit the averages at the sites. Each has the known error of the realizations that it lacks."""
        if options.mean != "field" or not planner.has_many_sites(data):
            return None
        (sites, numbers), r = data.points.distinct(), data.num_realizations

        def sums(values: Tensor) -> Tensor:
            return data.x.new_zeros(len(sites.x)).index_add_(0, numbers, values.nansum(0))

        variance = data.y[data.observed].var()
        weights = data.observed * (variance / (variance + latent_noise(data, None)))
        counts, totals = sums(data.observed.to(weights)), sums(weights)
        averages = sums(weights * data.y) / totals
        if averages.var() < 1e-12 * variance:
            raise ValueError(
                'Every point has the same average, as anomalies do, so mean="field" has nothing to estimate.'
            )
        within = (weights * (data.y - averages[numbers]).square()).nansum() / (counts - 1).sum()
        errors = within * (1 / totals - 1 / r).clamp(min=0)
        fitted = Observations(
            sites.x, averages[None], covariates=sites.covariates, encoding=data.encoding, known_noise=errors
        )
        plain = options.plain(mean="constant")
        result = estimate_aside(fitted, plain, first_estimate(fitted, plain), [Process, Scale, BroadScale], progress)
        return cls(
            Posterior(Estimate(result.model, draws=result.draws, problem=result.problem), fitted, plain), counts, r
        )

    @property
    def sites(self) -> Observations:
        return self.posterior.data

    @property
    def _noise(self) -> Tensor:
        assert self.sites.known_noise is not None
        return self.sites.known_noise

    @functools.cached_property
    @torch.no_grad()
    def _precision(self) -> tuple[Tensor, Precision]:
        """The prior mean and the precision of the working values."""
        sites, model = self.sites, self.posterior.model
        prior = model.prior_of(sites)
        solver = make_solver(planner.method_for(sites), sites, model, self.posterior.options.num_neighbors)
        return prior.mean, solver.precision(prior, 0)

    @property
    def _pulls(self) -> Tensor:
        """K⁻¹m, for m about its prior mean."""
        mean, precision = self._precision
        return precision.apply(self.sites.y - mean)[0]

    @property
    def _leverages(self) -> Tensor:
        return (1 - self._noise * self._precision[1].diagonal).clamp(0, 1)

    @property
    def shrinkage(self) -> float:  # type: ignore[override]
        return math.sqrt(1 - float(self._leverages.sum() / self.counts.sum()))

    def _site_numbers(self, points: Points) -> Tensor:
        """−1 for a point that is not a site."""

        def places(given: Points | Observations) -> np.ndarray:
            count, geometry = self.posterior.options.num_dims, GEOMETRIES[self.posterior.options.geometry]
            columns = [geometry.positions(given.x[:, :count]), given.x[:, count:], given.covariates]
            return torch.cat([column for column in columns if column is not None], 1).cpu().numpy()

        known = places(self.sites)
        spread = np.where(known.std(0) > 0, known.std(0), 1.0)
        numbers = KDTree(known / spread).query(places(points) / spread, distance_upper_bound=_SAME_SITE)[1]
        return torch.as_tensor(np.where(numbers < len(known), numbers, -1), device=points.x.device)

    def _at_sites(self, numbers: Tensor) -> tuple[Tensor, Tensor]:
        unseen = (1 - self.counts / self.num_realizations).clamp(min=0)  # The rest is in ``inflation``.
        return (self.sites.y[0] - self._noise * self._pulls)[numbers], (self._noise * self._leverages * unseen)[numbers]

    def _between_sites(self, points: Points, num_draws: int = 0) -> Predictive:
        return self.posterior.predictive(Task(points, (), method=planner.method_for(self.sites)), num_draws)

    @torch.no_grad()
    def moments(self, points: Points) -> tuple[Tensor, Tensor]:
        numbers = self._site_numbers(points)
        mean, variance = self._at_sites(numbers)
        if (new := numbers < 0).any():
            places, inverse = points.take(new).distinct()
            mean[new], variance[new] = (found[0, inverse] for found in self._between_sites(places).moments(noise=True))
        return mean, variance

    @torch.no_grad()
    def error_covariance(self, points: Points) -> Tensor:
        places, inverse = points.distinct()
        numbers = self._site_numbers(places)
        matrix, new = self._at_sites(numbers)[1].diag(), (numbers < 0).nonzero()[:, 0]
        if len(new):
            matrix[new[:, None], new] = self._between_sites(places.take(new), 1).covariance(noise=True)[0]
        return matrix[inverse[:, None], inverse]

    @torch.no_grad()
    def draws(self, points: Points, count: int, generator: torch.Generator) -> Tensor:
        places, inverse = points.distinct()  # A point that is given twice is one site.
        numbers = self._site_numbers(places)
        mean, variance = self._at_sites(numbers)
        draws = mean + variance.sqrt() * white_noise(mean, (count, len(mean)), generator)
        if (new := numbers < 0).any():
            draws[:, new] = self._between_sites(places.take(new), count).draws(count, True, generator)[:, 0]
        return draws[:, inverse]

    @torch.no_grad()
    def update(self, model: Model, problem: Problem) -> bool:
        if problem.data.num_values < self.counts.sum():  # They are only windows of the data.
            return False
        # The exact precisions of many patterns of gaps would not fit.
        solver = as_vecchia(problem.solver, model, problem.options.num_neighbors)
        level, numbers = self._precision[0], self._site_numbers(problem.latent.points)
        prior = model.prior_of(problem.data)
        root, pull = _precision_at_sites(problem.latent, level[numbers] + prior.mean, solver, prior, numbers)
        noise = level.new_tensor(1 / root.multiply(root).sum(0))
        start = self.sites.y[0] + (noise - self._noise) * self._pulls - level  # Its kriging is the present mean.
        trial = self._at(replace(self.sites, known_noise=noise))
        working = level + _solve(root, pull, noise, trial._precision[1], start)
        trial.posterior = self._at(trial.sites.with_values(working[None])).posterior
        (before, _), (after, _) = (term._at_sites(torch.arange(len(level)).to(numbers)) for term in (self, trial))
        change = ((after - before).square() / noise + (1 - self._noise / noise).square() / 2).mean()
        if has_moved := bool(change > _LEAST_MOVE**2):
            self.posterior, self._precision = trial.posterior, trial._precision
        return has_moved

    def _at(self, sites: Observations, estimate: Estimate | None = None) -> "SharedMean":
        posterior = Posterior(estimate or self.posterior.estimate, sites, self.posterior.options)
        return SharedMean(posterior, self.counts, self.num_realizations)

    def rescale(self, factor: float) -> None:
        estimate = self.posterior.estimate
        model, draws = estimate.model.without_data(), estimate.draws
        model.rescale(factor)
        estimate = replace(estimate, model=model, draws=draws and draws._replace(mean_root=factor * draws.mean_root))
        scaled = self._at(replace(self.sites, y=factor * self.sites.y, known_noise=factor**2 * self._noise), estimate)
        self.posterior, self._precision = scaled.posterior, scaled._precision

    def facts(self) -> dict[str, str]:
        return {"mean": f"field at {len(self.counts):,} sites"}

    @property
    def trouble(self) -> str | None:  # type: ignore[override]
        problem = self.posterior.estimate.problem
        return problem and f"for the shared mean, {problem}"


def _precision_at_sites(
    data: Observations, mean: Tensor, solver: VecchiaSolver, prior: Prior, numbers: Tensor
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A root of ΣPᵢ, and ΣPᵢ(yᵢ − mean). ``numbers`` gives the site of each row."""
    factors, pull = [], np.zeros(int(numbers.max()) + 1)
    for k, (rows, members, values) in enumerate(data.panels):
        if len(rows):
            factor = solver.inverse_factor(prior, k)
            entries, places = factor.entries.numpy(force=True), factor.columns.clamp(min=0).cpu().numpy()
            starts, sites = np.arange(0, entries.size + 1, entries.shape[1]), numbers[rows].cpu().numpy()
            factor = scipy.sparse.csr_array((entries.ravel(), places.ravel(), starts), (len(rows), len(rows)))
            to_sites = scipy.sparse.csr_array(
                (np.ones(len(rows)), sites, np.arange(len(rows) + 1)), (len(rows), len(pull))
            )
            factors.append(math.sqrt(len(members)) * factor @ to_sites)
            innovations = factor @ (values - mean[rows]).sum(0).cpu().numpy()
            pull += factors[-1].T @ innovations / math.sqrt(len(members))
    return scipy.sparse.vstack(factors, format="csr"), pull


def _solve(
    root: scipy.sparse.csr_array, pull: np.ndarray, noise: Tensor, precision: Precision, start: Tensor
) -> Tensor:
    """The working values, about their prior mean. The residual is scaled to count in standard errors."""
    errors = noise.sqrt().cpu().numpy()

    def apply(scaled: np.ndarray) -> np.ndarray:
        z = errors * scaled
        pulls = precision.apply(noise.new_tensor(z)[None])[0].cpu().numpy()
        return errors * (pulls + root.T @ (root @ (z - errors**2 * pulls)))

    solution, failed = scipy.sparse.linalg.gmres(
        scipy.sparse.linalg.LinearOperator((len(pull), len(pull)), apply, dtype=float),
        errors * pull,
        start.cpu().numpy() / errors,
        rtol=0.0,
        atol=_TOLERANCE * math.sqrt(len(pull)),
        restart=_MOST_ITERATIONS // 4,
        maxiter=4,
    )
    if failed:
        message = f"The shared mean had not settled after {_MOST_ITERATIONS} iterations: leave out the sparsest sites."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return noise.new_tensor(errors * solution)
