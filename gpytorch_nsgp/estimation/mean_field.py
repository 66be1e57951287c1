"""A mean that all realizations share: a Gaussian process m, plus an independent effect of each site.

Given the covariance of the realizations, with precisions Pᵢ, the posterior mean of m solves

    K⁻¹m + ΣPᵢ m = ΣPᵢ yᵢ.

It is kept as the kriging of working values z at the sites, with the known noise 1/diag(ΣPᵢ). That same kriging
gives the posterior variance, but for the smooth error which r realizations leave in their average. So the error
of m is taken as independent between sites, plus 1/r of the covariance of a realization.
"""

import dataclasses
import functools
import math
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..inference.observations import Observations, Points
from ..inference.prediction import white_noise
from ..inference.solvers import Precision, Prior, VecchiaSolver, automatic_method, make_solver
from ..inference.transforms import BoxCox
from ..kernels.geometry import GEOMETRIES
from ..model.gp import Model
from ..model.options import Options
from ..support.errors import ConvergenceWarning
from .predictive import Draws, Ensemble, Kriging

_TOLERANCE = 0.02  # of the equation, in root mean square standard errors of the sites' means
_MOST_ITERATIONS = 200
_SAME_SITE = 1e-9  # in standard deviations of each coordinate


@dataclass
class MeanField:
    """``model`` is a fit of one realization to ``sites``, whose noise is the sites' own effects."""

    sites: Observations
    options: Options
    model: Model
    draws: Draws | None
    problem: str | None  # of that fit
    counts: Tensor  # of the values at each site
    num_realizations: int

    @property
    def inflation(self) -> float:
        """What the smooth part of its error multiplies the covariance of a realization by."""
        return 1 + 1 / self.num_realizations

    @property
    def _noise(self) -> Tensor:
        assert self.sites.known_noise is not None
        return self.sites.known_noise

    @functools.cached_property
    @torch.no_grad()
    def _precision(self) -> tuple[Tensor, Precision]:
        """The prior mean and the precision of the working values."""
        sites, model = self.sites, self.model
        prior = model.prior_of(sites)
        solver = make_solver(automatic_method(sites), sites, model.covar_module, self.options.num_neighbors)
        return prior.mean, solver.precision(prior, 0)

    @functools.cached_property
    def _pulls(self) -> Tensor:
        """K⁻¹m, for m about its prior mean."""
        mean, precision = self._precision
        return precision.apply(self.sites.y - mean)[0]

    @property
    def _leverages(self) -> Tensor:
        return (1 - self._noise * self._precision[1].diagonal).clamp(0, 1)

    @property
    def shrinkage(self) -> float:
        """How much smaller the residuals of its own data are for the mean having been fitted to them."""
        return math.sqrt(1 - float(self._leverages.sum() / self.counts.sum()))

    def _site_numbers(self, points: Points) -> Tensor:
        """−1 for a point that is not a site."""

        def places(own: Points | Observations) -> np.ndarray:
            count = self.options.num_dims
            parts = [GEOMETRIES[self.options.geometry].positions(own.x[:, :count]), own.x[:, count:], own.covariates]
            return torch.cat([part for part in parts if part is not None], 1).cpu().numpy()

        known = places(self.sites)
        spread = np.where(known.std(0) > 0, known.std(0), 1.0)
        numbers = KDTree(known / spread).query(places(points) / spread, distance_upper_bound=_SAME_SITE)[1]
        return torch.as_tensor(np.where(numbers < len(known), numbers, -1), device=points.x.device)

    def _at_sites(self, numbers: Tensor) -> tuple[Tensor, Tensor]:
        unseen = (1 - self.counts / self.num_realizations).clamp(min=0)  # The rest is in ``inflation``.
        return (self.sites.y[0] - self._noise * self._pulls)[numbers], (self._noise * self._leverages * unseen)[numbers]

    def _kriging(self, points: Points, joint: bool) -> Kriging:
        ensemble = Ensemble(self.model, self.options, self.draws)
        return Kriging(
            ensemble, self.sites, points, automatic_method(self.sites), 2 * self.options.num_neighbors, joint
        )

    @torch.no_grad()
    def at(self, points: Points) -> tuple[Tensor, Tensor]:
        """The posterior mean, and the variance of its error beside :attr:`inflation`."""
        numbers = self._site_numbers(points)
        mean, variance = self._at_sites(numbers)
        if (new := numbers < 0).any():
            places, inverse = points.take(new).distinct()
            mean[new], variance[new] = (own[0, inverse] for own in self._kriging(places, False).moments(noise=True))
        return mean, variance

    @torch.no_grad()
    def draw(self, points: Points, count: int, generator: torch.Generator) -> Tensor:
        """``count × m``, with the errors of :meth:`at`. A point that is given twice is one site."""
        places, inverse = points.distinct()
        numbers = self._site_numbers(places)
        mean, variance = self._at_sites(numbers)
        draws = mean + variance.sqrt() * white_noise(mean, (count, len(mean)), generator)
        if (new := numbers < 0).any():
            draws[:, new] = self._kriging(places.take(new), True).draws(count, True, generator)[:, 0]
        return draws[:, inverse]

    @torch.no_grad()
    def updated(self, data: Observations, solver: VecchiaSolver, prior: Prior) -> "MeanField":
        """For its own data, under another covariance of the realizations."""
        numbers, level = self._site_numbers(data.points), self._precision[0]
        factors, pull = [], np.zeros(len(level))
        for k, (rows, members, values) in enumerate(data.panels):
            if len(rows):
                entries, places = (part.cpu().numpy() for part in solver.inverse_factor(prior, k))
                starts = np.arange(0, entries.size + 1, entries.shape[1])
                factor = scipy.sparse.csr_array((entries.ravel(), places.ravel(), starts), (len(rows), len(rows)))
                own = numbers[rows].cpu().numpy()
                to_sites = scipy.sparse.csr_array(
                    (np.ones(len(own)), own, np.arange(len(own) + 1)), (len(own), len(pull))
                )
                factors.append(math.sqrt(len(members)) * factor @ to_sites)
                innovations = factor @ (values - level[numbers[rows]]).sum(0).cpu().numpy()
                pull += factors[-1].T @ innovations / math.sqrt(len(members))
        root = scipy.sparse.vstack(factors, format="csr")  # of ΣPᵢ
        noise = level.new_tensor(1 / root.multiply(root).sum(0))
        start = self.sites.y[0] + (noise - self._noise) * self._pulls - level  # Its kriging is the present mean.
        trial = dataclasses.replace(self, sites=dataclasses.replace(self.sites, known_noise=noise))
        z = level + _solve(root, pull, noise, trial._precision[1], start)
        result = dataclasses.replace(trial, sites=trial.sites.with_values(z[None]))
        result._precision = trial._precision
        return result


def modelled(data: Observations, transform: BoxCox | None, mean_field: MeanField | None) -> Observations:
    """The transformed values, less any shared mean, and with the variance that fitting that mean took from them."""
    data = data if transform is None else transform.apply(data)
    if mean_field is None:
        return data
    return dataclasses.replace(data, y=(data.y - mean_field.at(data.points)[0]) / mean_field.shrinkage, covariates=None)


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
