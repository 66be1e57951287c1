"""A mean curve or surface that all realizations share: a stationary Gaussian process, held at some knots.

Given the covariance of the realizations, it and the trend are one generalised least squares fit, so their errors are
exact and joint. Its variance, length scale and smoothness, and any effect of each site, are those of most evidence.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations, Points
from ..estimation.problem import Problem
from ..estimation.scoring import negligible_gain
from ..likelihoods.transforms import latent_noise
from ..model.choice import whitening_solver
from ..model.model import Model
from ..model.options import Options
from ..model.term import Surface
from ..operators import neighbors
from ..solvers.base import Solver, Whitened
from ..support import linalg
from ..support.random import white_noise
from ..support.tensors import distinct_rows, eye
from .knots import Knots
from .trend import Trend

_FIRST_KNOTS = 32  # for one coordinate, where the sites do not repeat
_MOST_FREEDOM = 0.5  # of the knots, before there are twice as many
_LEAST_MOVE = 0.25  # standard errors, in root mean square

Columns = Callable[[Tensor], Tensor]  # of a design, at some rows of the data
Whiten = Callable[[Columns], Iterable[Whitened]]


def normal_equations(batches: Iterable[Whitened], trend: Trend) -> tuple[Tensor, Tensor]:
    """BᵀΨ⁻¹B and BᵀΨ⁻¹y over all realizations, with the prior of the trend, whose design B begins with."""
    gram = pull = torch.zeros(())
    for _, design, residuals, _ in batches:
        flat = design.flatten(0, 1)
        gram, pull = gram + residuals.shape[1] * (flat.T @ flat), pull + residuals.sum(1).flatten() @ flat
    gram.diagonal()[: len(trend.coefficients)] += trend.prior.spread**-2
    return gram, pull


def evidence_by_variance(information: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """A wide range of variances, and the log evidence of each.

    Args:
        information: In some independent directions, for a variance of one.
        squares: Of the standardised estimates in those. Any leading dimensions stay in front of the evidence's.
    """
    variances = 10 ** torch.arange(-3, 16, 0.1).to(information) / information.max().clamp(min=1e-300)
    gains = variances[:, None] * information
    return variances, (squares @ (gains / (1 + gains)).T - gains.log1p().sum(1)) / 2


def first_knots(data: Observations, options: Options) -> Knots:
    count = min(_FIRST_KNOTS * options.num_dims**2, planner.MOST_KNOTS)
    return Knots.among(data, options.geometry, options.num_dims, count, planner.MOST_KNOTS)


def cardinal_design(knots: Knots, trend: Trend, data: Observations) -> Columns:
    """The trend's, and then a function for each knot that is one there and zero at the others."""
    knots = knots.for_interpolation()
    weights = knots.weights(eye(len(knots), knots.x))
    return _after_trend(trend, data, lambda x: knots.interpolate(x, weights))


def _after_trend(trend: Trend, data: Observations, design: Callable[[Tensor], Tensor]) -> Columns:
    def columns(rows: Tensor) -> Tensor:
        points = data.points.take(rows)
        return torch.cat([trend.design(points.x, points.covariates), design(points.x)], -1)

    return columns


class MeanCurve(Surface):
    """Attributes:
    weights: Of its :meth:`design`, with a prior of N(0, ``variance``).
    root: Of the covariance of the trend's coefficients and those weights, when they were last fitted.
    """

    weights: Tensor
    variance: Tensor
    freedom: Tensor

    def __init__(self, knots: Knots) -> None:
        super().__init__()
        self.knots = knots
        self.register_buffer("variance", knots.x.new_zeros(()))
        self.register_buffer("weights", knots.x.new_zeros(len(knots)))
        self.register_buffer("freedom", knots.x.new_zeros(()))  # as a share of the values

    @classmethod
    def blank(cls, model: Model, state: dict[str, Tensor]) -> Self:
        return cls(Knots.blank(model.covar_module.geometry, state))

    @classmethod
    def first(cls, data: Observations, options: Options, progress: bool | None) -> Self | None:
        """As if all the values were independent."""
        if options.mean != "field" or planner.has_many_sites(data):
            return None
        trend = Trend("constant", data.x, options.num_dims, options.geometry, data.covariates)
        trend.set_prior_from(data.y)
        curve, variance = cls(first_knots(data, options)), float(data.y[data.observed].var())
        for _ in range(2):
            curve.refit(
                trend, data, functools.partial(_independent, data.with_values(data.y - trend.prior.mean), variance)
            )
            fitted = trend(data.x, data.covariates) + curve.moments(data.points)[0]
            variance = max(float((data.y - fitted).square().nanmean()) / curve.shrinkage**2, 1e-12 * variance)
        return curve

    @property
    def shrinkage(self) -> float:  # type: ignore[override]
        return math.sqrt(1 - float(self.freedom))

    def design(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        return self.knots.interpolate(x, self.knots.whitening())

    def moments(self, points: Points) -> tuple[Tensor, Tensor]:
        """The variance is that between the knots. The rest of its error is in its weights."""
        whitening = self.knots.whitening()
        held = [self.knots.interpolate(x, whitening).square().sum(1) for x in points.x.split(planner.CHUNK)]
        mean = self.knots.interpolate(points.x, whitening @ self.weights)
        return mean, self.variance * (1 - torch.cat(held)).clamp(min=0)

    def error_covariance(self, points: Points) -> Tensor:
        design = self.design(points.x)
        return self.variance * (self.knots.correlation(points.x, points.x) - design @ design.T)

    def draws(self, points: Points, count: int, generator: torch.Generator) -> Tensor:
        """What lies between the knots is drawn jointly at up to 2,000 places. Others take the nearest one's draw."""
        mean, variance = self.moments(points)
        places = self.knots.spread(distinct_rows(points.x), planner.START_POINTS)
        root = torch.nn.functional.normalize(linalg.root(self.error_covariance(Points(places))), dim=1, eps=1e-300)
        nearest = neighbors.nearest(self.knots.positions(points.x), self.knots.positions(places), 1)[:, 0]
        return mean + variance.sqrt() * (white_noise(mean, (count, len(root)), generator) @ root.T)[:, nearest]

    @torch.no_grad()
    def update(self, model: Model, problem: Problem) -> bool:
        data, trend, whiten = (
            problem.latent,
            model.mean_module,
            whitening(model, problem.solver, problem.latent, problem.options.num_neighbors),
        )
        solution, root = self._solved(trend, data, whiten)
        move = torch.linalg.solve_triangular(
            root, (solution - torch.cat([trend.coefficients, self.weights]))[:, None], upper=True
        )
        within_errors = _LEAST_MOVE**2 * (1 + float(self.freedom) * data.num_values) / 2
        negligible = max(within_errors, negligible_gain(data.num_values, data.relative_information))
        if has_moved := bool(move.square().sum() / 2 > negligible):
            self.refit(trend, data, whiten)
        return has_moved

    @torch.no_grad()
    def finish(self, model: Model, problem: Problem) -> None:
        self.refit(
            model.mean_module,
            problem.latent,
            whitening(model, problem.solver, problem.latent, problem.options.num_neighbors),
        )

    @torch.no_grad()
    def refit(self, trend: Trend, data: Observations, whiten: Whiten) -> None:
        """With its prior and the trend's coefficients, for the covariance that ``whiten`` stands for."""
        size = len(trend.coefficients)
        while True:
            gram, pull = normal_equations(whiten(cardinal_design(self.knots, trend, data)), trend)
            through = torch.linalg.solve(gram[:size, :size], gram[:size, size:])
            freedom = self._choose_prior(
                gram[size:, size:] - gram[size:, :size] @ through, pull[size:] - pull[:size] @ through
            )
            if freedom < _MOST_FREEDOM * len(self.knots) or not self._refine(data):
                break
        solution, self.root = self._solved(trend, data, whiten)
        trend.coefficients.data, self.weights = solution[:size].clone(), solution[size:]
        self.freedom = self.weights.new_tensor(min(freedom + size, data.num_values - 1) / data.num_values)

    def _refine(self, data: Observations) -> bool:
        """Take twice as many knots, if there can be more."""
        knots = self.knots
        if not knots.are_sites:
            count = min(2 * len(knots), planner.MOST_KNOTS)
            self.knots = Knots.among(data, knots.geometry, len(knots.extents), count, 0)
        return len(self.knots) > len(knots)

    def _solved(self, trend: Trend, data: Observations, whiten: Whiten) -> tuple[Tensor, Tensor]:
        """The posterior mean of the trend's coefficients and its weights, and an upper root of their covariance."""
        gram, pull = normal_equations(whiten(_after_trend(trend, data, self.design)), trend)
        gram.diagonal()[len(trend.coefficients) :] += 1 / self.variance
        root = linalg.solve_upper(linalg.cholesky(gram, 1e-14 * gram.diagonal()), eye(len(gram), gram))
        solution = root @ (pull @ root)
        solution[0] += trend.prior.mean
        return solution, root

    def _choose_prior(self, information: Tensor, scores: Tensor) -> float:
        """Uphill from the present shape, by what the data say of its values at the knots. It returns their freedom."""

        def trial(knots: Knots) -> tuple[Tensor, Tensor, Tensor]:
            root = knots.root()
            values, axes = torch.linalg.eigh(root.T @ information @ root)
            is_seen = values > 1e-14 * values[-1].abs()
            values, squares = values.where(is_seen, 0.0), ((scores @ root @ axes) ** 2 / values).where(is_seen, 0.0)
            return values, *evidence_by_variance(values, squares)

        self.knots = self.knots.likeliest(lambda knots: float(trial(knots)[2].max()))
        values, variances, evidence = trial(self.knots)
        self.variance = variances[evidence.argmax()]
        return float((1 - 1 / (1 + self.variance * values)).sum())

    def rescale(self, factor: float) -> None:
        self.weights, self.variance = factor * self.weights, factor**2 * self.variance

    def facts(self) -> dict[str, str]:
        return {"mean": f"shared by the realizations, on {len(self.knots):,} knots"}


def whitening(model: Model, solver: Solver, data: Observations, num_neighbors: int) -> Whiten:
    """Of these values at the solver's points, less the trend's prior mean, under the model's covariance."""
    prior = model.prior_of(data, torch.full_like(data.y[0], model.mean_module.prior.mean))
    return functools.partial(whitening_solver(solver, model, num_neighbors).with_data(data).whitened, prior)


def _independent(data: Observations, variance: float, columns: Columns) -> Iterator[Whitened]:
    """The average at each row, as one realization."""
    counts = data.observed.sum(0)
    weights = (counts / (variance + latent_noise(data, None)) + torch.zeros_like(data.y[0])).sqrt()
    averages = data.y.nansum(0) / counts.clamp(min=1)
    for rows in torch.arange(len(data.x), device=data.x.device).split(planner.CHUNK):
        design, residuals = weights[rows, None] * columns(rows), (weights * averages)[rows]
        yield Whitened(rows.new_zeros(1, 1), design[None], residuals[None, None], weights.new_zeros(1))
