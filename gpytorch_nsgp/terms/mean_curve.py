"""A mean curve or surface that all realizations share: a stationary Gaussian process, held at some knots.

Given the covariance of the realizations, it and the trend are one generalised least squares fit, so their errors are
exact and joint. Its variance, length scale and smoothness, and any effect of each site, are those of most evidence.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations, Points
from ..estimation.problem import Problem
from ..likelihoods.transforms import latent_noise
from ..model.choice import whitening_solver
from ..model.model import Model
from ..model.options import Options
from ..model.term import Surface
from ..operators import neighbors
from ..solvers.base import Whitened
from ..support import linalg
from ..support.random import white_noise
from ..support.tensors import eye
from .knots import Knots
from .trend import Trend

_NUS, _SITE_SHARES = (0.5, 1.5, 2.5), (0.0, 0.001, 0.01, 0.1, 0.5)
_LOG_LENGTH_SPREAD = 1.5  # of its prior, about a standard deviation of the coordinates
_SAME_SITE = 1e-7  # in those
_JITTER = 1e-12
_FIRST_KNOTS = 32  # for one coordinate, where the sites do not repeat
_MOST_FREEDOM = 0.5  # of the knots, before there are twice as many
_LEAST_MOVE = 0.25  # standard errors, in root mean square

Columns = Callable[[Tensor], Tensor]  # of a design, at some rows of the data
Whiten = Callable[[Columns], Iterable[Whitened]]


class Shape(NamedTuple):
    """A correlation, by its place in a lattice."""

    smoothness: int = 1
    octave: int = 0  # of the length scale
    sites: int = 0

    def neighbors(self, has_sites: bool) -> Iterator["Shape"]:
        limits = range(len(_NUS)), range(-12, 5), range(len(_SITE_SHARES) if has_sites else 1)
        for name, place, allowed in zip(self._fields, self, limits, strict=True):
            yield from (self._replace(**{name: other}) for other in (place - 1, place + 1) if other in allowed)

    def correlation(self, knots: Knots, x: Tensor, others: Tensor | None = None) -> Tensor:
        smooth = knots.correlation(x, _NUS[self.smoothness], 2.0**self.octave, others)
        if not self.sites:
            return smooth
        return smooth.lerp(knots.correlation(x, 2.5, _SAME_SITE, others), _SITE_SHARES[self.sites])

    def whitening(self, knots: Knots) -> Tensor:
        """It takes correlations with the knots to a design whose weights are independent."""
        factor = linalg.cholesky(self.correlation(knots, knots.x), _JITTER)
        return linalg.solve_upper(factor, eye(len(knots), factor))

    def root(self, knots: Knots) -> Tensor:
        """That design at the knots."""
        return self.correlation(knots, knots.x) @ self.whitening(knots)

    @property
    def log_prior(self) -> float:
        return -((self.octave * math.log(2) / _LOG_LENGTH_SPREAD) ** 2) / 2


def normal_equations(batches: Iterable[Whitened]) -> tuple[Tensor, Tensor]:
    """BᵀΨ⁻¹B and BᵀΨ⁻¹y, summed over the realizations."""
    gram = pull = torch.zeros(())
    for _, design, residuals, _ in batches:
        flat = design.flatten(0, 1)
        gram, pull = gram + residuals.shape[1] * flat.T @ flat, pull + residuals.sum(1).flatten() @ flat
    return gram, pull


def evidence_by_variance(information: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """A wide range of variances, and the log evidence of each.

    Args:
        information: In some independent directions, for a variance of one.
        squares: Of the standardised estimates in those.
    """
    variances = 10 ** torch.arange(-3, 16, 0.1).to(information) / information.max().clamp(min=1e-300)
    gains = variances[:, None] * information
    return variances, (squares * gains / (1 + gains) - gains.log1p()).sum(1) / 2


def cardinal_design(knots: Knots, trend: Trend, data: Observations) -> Columns:
    """The trend's, and then a function for each knot that is one there and zero at the others."""
    length = min(1.0, 32 / len(knots) ** (1 / len(knots.lengths)))  # some ten of their spacings
    weights = knots.interpolating(eye(len(knots), knots.x), 1.5, length)
    return _after_trend(trend, data, lambda x: knots.correlation(x, 1.5, length) @ weights)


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
    shape: Tensor
    freedom: Tensor

    def __init__(self, knots: Knots, shape: Shape, variance: float, has_sites: bool = False) -> None:
        super().__init__()
        self.knots, self._has_sites = knots, has_sites
        self.register_buffer("shape", torch.tensor(shape, device=knots.x.device))
        self.register_buffer("variance", knots.x.new_tensor(variance))
        self.register_buffer("weights", knots.x.new_zeros(len(knots)))
        self.register_buffer("freedom", knots.x.new_zeros(()))  # as a share of the values

    @classmethod
    def blank(cls, model: Model, state: dict[str, Tensor]) -> Self:
        return cls(Knots.blank(model.covar_module.geometry, state), Shape(*state["shape"].tolist()), 1.0)

    @classmethod
    def first(cls, data: Observations, options: Options, progress: bool | None) -> Self | None:
        """As if all the values were independent."""
        if options.mean != "field" or planner.has_many_sites(data):
            return None
        trend = Trend("constant", data.x, options.num_dims, options.geometry, data.covariates)
        trend.set_prior_from(data.y)
        curve, variance = cls.over(data, options), float(data.y[data.observed].var())
        for _ in range(2):
            curve.refit(trend, data, functools.partial(_independent, data, variance))
            fitted = trend(data.x, data.covariates) + curve.moments(data.points)[0]
            variance = max(float((data.y - fitted).square().nanmean()) / curve.shrinkage**2, 1e-12 * variance)
        return curve

    @classmethod
    def over(cls, data: Observations, options: Options) -> Self:
        """Zero. Sites that repeat are its knots, if they are few enough."""
        num_sites = len(Points(data.x[:, : options.num_dims]).distinct()[0].x)
        has_sites = planner.sites_repeat(data, num_sites) and num_sites <= planner.MOST_KNOTS
        count = num_sites if has_sites else min(_FIRST_KNOTS * options.num_dims**2, planner.MOST_KNOTS)
        return cls(Knots.among(data.x, count, options.geometry, options.num_dims), Shape(), 0.0, has_sites)

    @property
    def shrinkage(self) -> float:  # type: ignore[override]
        return math.sqrt(1 - float(self.freedom))

    @property
    def _shape(self) -> Shape:
        return Shape(*self.shape.tolist())

    def design(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        return self._designer()(x)

    def _designer(self) -> Callable[[Tensor], Tensor]:
        shape = self._shape
        whitening = shape.whitening(self.knots)
        return lambda x: shape.correlation(self.knots, x) @ whitening

    def moments(self, points: Points) -> tuple[Tensor, Tensor]:
        """The variance is that between the knots. The rest of its error is in its weights."""
        designs = map(self._designer(), points.x.split(planner.CHUNK))
        mean, held = map(
            torch.cat, zip(*((each @ self.weights, each.square().sum(1)) for each in designs), strict=True)
        )
        return mean, self.variance * (1 - held).clamp(min=0)

    def error_covariance(self, points: Points) -> Tensor:
        design = self.design(points.x)
        return self.variance * (self._shape.correlation(self.knots, points.x, points.x) - design @ design.T)

    def draws(self, points: Points, count: int, generator: torch.Generator) -> Tensor:
        """What lies between the knots is drawn jointly at up to 2,000 places. Others take the nearest one's draw."""
        mean, variance = self.moments(points)
        places = Knots.among(points.x, planner.START_POINTS, self.knots.geometry, len(self.knots.lengths)).x
        covariance = self.error_covariance(Points(places))
        root = linalg.root(covariance) * covariance.diagonal().clamp(min=1e-300).rsqrt()[:, None]
        root = torch.nn.functional.normalize(root.nan_to_num(0.0, 0.0, 0.0), dim=1)
        nearest = neighbors.nearest(self.knots.positions(points.x), self.knots.positions(places), 1)[:, 0]
        return mean + variance.sqrt() * (white_noise(mean, (count, len(root)), generator) @ root.T)[:, nearest]

    @torch.no_grad()
    def update(self, model: Model, problem: Problem) -> bool:
        data, trend, whiten = problem.latent, model.mean_module, _whitening(model, problem)
        solution, root = self._solved(trend, data, whiten)
        move = torch.linalg.solve_triangular(
            root, (solution - torch.cat([trend.coefficients, self.weights]))[:, None], upper=True
        )
        if has_moved := bool(move.square().sum() > _LEAST_MOVE**2 * (1 + self.freedom * data.num_values)):
            self.refit(trend, data, whiten)
        return has_moved

    @torch.no_grad()
    def finish(self, model: Model, problem: Problem) -> None:
        self.refit(model.mean_module, problem.latent, _whitening(model, problem))

    @torch.no_grad()
    def refit(self, trend: Trend, data: Observations, whiten: Whiten) -> None:
        """With its prior and the trend's coefficients, for the covariance that ``whiten`` stands for."""
        size = len(trend.coefficients)
        while True:
            gram, pull = trend.with_prior(*normal_equations(whiten(cardinal_design(self.knots, trend, data))))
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
        if not self._has_sites:
            count = min(2 * len(knots), planner.MOST_KNOTS)
            self.knots = Knots.among(data.x, count, knots.geometry, len(knots.lengths))
        return len(self.knots) > len(knots)

    def _solved(self, trend: Trend, data: Observations, whiten: Whiten) -> tuple[Tensor, Tensor]:
        """The posterior mean of the trend's coefficients and its weights, and an upper root of their covariance."""
        gram, pull = trend.with_prior(*normal_equations(whiten(_after_trend(trend, data, self._designer()))))
        gram.diagonal()[len(trend.coefficients) :] += 1 / self.variance
        root = linalg.solve_upper(linalg.cholesky(gram, 1e-14 * gram.diagonal()), eye(len(gram), gram))
        return root @ (pull @ root), root

    def _choose_prior(self, information: Tensor, scores: Tensor) -> float:
        """Uphill from the present shape, by what the data say of its values at the knots. It returns their freedom."""

        @functools.cache
        def trial(shape: Shape) -> tuple[float, float, float]:
            root = shape.root(self.knots)
            values, axes = torch.linalg.eigh(root.T @ information @ root)
            is_seen = values > 1e-14 * values[-1].abs()
            values, squares = values.clamp(min=0) * is_seen, ((scores @ root @ axes) ** 2 / values).where(is_seen, 0.0)
            variances, evidence = evidence_by_variance(values, squares)
            gains = variances[evidence.argmax()] * values
            best = float(evidence.max()) + shape.log_prior, variances[evidence.argmax()], (gains / (1 + gains)).sum()
            return best[0], float(best[1]), float(best[2])

        shape = self._shape
        while (best := max([shape, *shape.neighbors(self._has_sites)], key=lambda each: trial(each)[0])) != shape:
            shape = best
        self.shape, self.variance = self.shape.new_tensor(shape), self.variance.new_tensor(trial(shape)[1])
        return trial(shape)[2]

    def rescale(self, factor: float) -> None:
        self.weights, self.variance = factor * self.weights, factor**2 * self.variance

    def facts(self) -> dict[str, str]:
        return {"mean": f"shared by the realizations, on {len(self.knots):,} knots"}


def _whitening(model: Model, problem: Problem) -> Whiten:
    """Of the values themselves, under the model's covariance."""
    solver, prior = (
        whitening_solver(problem.solver, model, problem.options.num_neighbors),
        model.prior_of(problem.latent),
    )
    return functools.partial(solver.with_data(problem.latent).whitened, prior._replace(mean=0 * prior.mean))


def _independent(data: Observations, variance: float, columns: Columns) -> Iterator[Whitened]:
    """The average at each row, as one realization."""
    counts = data.observed.sum(0)
    weights = (counts / (variance + latent_noise(data, None)) + torch.zeros_like(data.y[0])).sqrt()
    averages = data.y.nansum(0) / counts.clamp(min=1)
    for rows in torch.arange(len(data.x), device=data.x.device).split(planner.CHUNK):
        design, residuals = weights[rows, None] * columns(rows), (weights * averages)[rows]
        yield Whitened(rows.new_zeros(1, 1), design[None], residuals[None, None], weights.new_zeros(1))
