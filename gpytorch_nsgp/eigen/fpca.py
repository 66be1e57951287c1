"""Functional principal components of a fit: its mean, the eigenfunctions of its covariance, and the scores."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Points
from ..model.term import Surface
from ..posterior.posterior import Posterior
from ..solvers.vecchia import make_solver
from ..support.arguments import check_count
from ..terms.shared_mean import SharedMean
from .domains import cell_sizes, even_points
from .eigensurfaces import Eigensurfaces, eigensurfaces, warn_unless_centered


class PrincipalComponents(NamedTuple):
    """A realization is ``mean + scores @ surfaces``, and what the further components hold.

    Attributes:
        points: ``m × d``.
        mean, mean_errors: At those, with any covariates at their averages; and its standard errors.
        eigenvalues: The variances of the scores.
        cfve: The cumulative fraction of the variance explained, without the noise.
        surfaces: ``num × m``, of unit L² norm over the domain.
        scores, score_errors: ``r × num``: each realization's posterior means and standard deviations.
    """

    points: Any
    mean: Any
    mean_errors: Any
    eigenvalues: Tensor
    cfve: Tensor
    surfaces: Any
    scores: Any
    score_errors: Any

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.1%}" for share in self.cfve.diff(prepend=self.cfve.new_zeros(1)).tolist())
        return f"PrincipalComponents({shares} of the variance; {len(self.scores):,} realizations)"


@torch.no_grad()
def principal_components(posterior: Posterior, num: int, points: Tensor, is_flat: bool = True) -> PrincipalComponents:
    """Over the region that these points cover.

    Args:
        is_flat: Otherwise the second coordinate is a latitude, and areas shrink with its cosine.
    """
    check_count(num, "num")
    if not (points.amax(0) > points.amin(0)).any():
        raise ValueError("points must span the domain that the components are to be found on, but all are equal.")
    nodes = even_points(points) if points.shape[1] == 1 else points
    weights = cell_sizes(nodes[:, : posterior.options.num_dims])
    weights = weights if is_flat else weights * nodes[:, 1].deg2rad().cos().clamp(min=0)
    found = eigensurfaces(posterior.model.covariance, nodes, num, weights)
    scores, errors = _scores(posterior, found)
    if not posterior.is_new:
        warn_unless_centered(scores, found.eigenvalues, 'Fit with mean="field".')
    surfaces = found.surfaces if nodes is points else found(points)
    mean = _mean(posterior, points)
    return PrincipalComponents(points, *mean, found.eigenvalues, found.cfve, surfaces, scores, errors)


def _mean(posterior: Posterior, x: Tensor) -> tuple[Tensor, Tensor]:
    model, draws = posterior.model, posterior.estimate.draws
    trend = next((shared.posterior.model for shared in model.of_kind(SharedMean)), model).mean_module
    points = Points(x, trend.center[-trend.num_covariates :].expand(len(x), -1) if trend.num_covariates else None)
    mean, variance = model.surface_at(points)
    inflation = math.prod(surface.inflation for surface in model.of_kind(Surface))
    variance = variance + (inflation - 1) * model.covariance(x, diag=True)
    if draws is not None:
        variance = variance + model.mean_errors(points, draws.mean_root).square().sum(1)
    return mean + model.mean(points.x, points.covariates), variance.sqrt()


def _scores(posterior: Posterior, found: Eigensurfaces) -> tuple[Tensor, Tensor]:
    """A score's covariance with a value at t is λφ(t). So they are kriged, under the whole covariance."""
    model, data = posterior.model, planner.in_quickest_layout(posterior.latent)
    data = data.without_blank_rows()
    solver = make_solver(
        "exact" if planner.whitens_exactly(data) else "vecchia", data, model, posterior.options.num_neighbors
    )
    scores, prior = data.x.new_zeros(data.num_realizations, len(found.eigenvalues)), model.prior_of(data)
    explained, squares = torch.zeros_like(scores), torch.zeros_like(scores[:, 0])

    def covariances(rows: Tensor) -> Tensor:
        return found(data.x[rows]).T * found.eigenvalues

    for members, design, residuals, _ in solver.whitened(prior, covariances):
        scores[members], explained[members] = residuals @ design, design.square().sum(1, keepdim=True)
        squares[members] = residuals.square().sum(2)
    factors = model.process.variance_factor(squares, data.counts)[:, None]
    return scores, (factors * (found.eigenvalues - explained).clamp(min=0)).sqrt()
