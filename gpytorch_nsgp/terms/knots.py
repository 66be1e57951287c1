"""Points at which a function is held, and the stationary correlation that carries it to others."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from .. import planner
from ..backends import dispatch
from ..backends.composition import Composition
from ..backends.formula import Stationary
from ..data.observations import Observations
from ..kernels.correlations import Matern
from ..kernels.geometry import GEOMETRIES
from ..operators import neighbors
from ..support import linalg
from ..support.tensors import equal_rows, eye

_NUS, _OCTAVES, _SITE_SHARES = (0.5, 1.5, 2.5), range(-12, 5), (0.0, 0.001, 0.01, 0.1, 0.5)
_LOG_LENGTH_SPREAD = 1.5  # of its prior, about a standard deviation of the coordinates
_SAME_SITE = 1e-7  # in those
_JITTER = 1e-12


class Shape(NamedTuple):
    """A Matérn plus an effect of each site, by its place in a lattice."""

    smoothness: int = 1
    octave: int = 0  # of the length scale, in standard deviations of the coordinates
    sites: int = 0

    def neighbors(self, has_sites: bool) -> Iterator["Shape"]:
        limits = range(len(_NUS)), _OCTAVES, range(len(_SITE_SHARES) if has_sites else 1)
        for name, place, allowed in zip(self._fields, self, limits, strict=True):
            yield from (self._replace(**{name: other}) for other in (place - 1, place + 1) if other in allowed)


class Knots(nn.Module):
    """Args:
    x: ``c × d``, with the coordinates first.
    extents: Of the data along each coordinate.
    are_sites: Whether they are all of the data's places, and those repeat.
    """

    x: Tensor
    extents: Tensor
    shape: Tensor

    def __init__(self, geometry: str, x: Tensor, extents: Tensor, shape: Shape, are_sites: bool = False) -> None:
        super().__init__()
        self.geometry, self.are_sites = geometry, are_sites
        for name, tensor in {"x": x, "extents": extents, "shape": torch.tensor(shape, device=x.device)}.items():
            self.register_buffer(name, tensor.clone())

    def __len__(self) -> int:
        return len(self.x)

    @classmethod
    def among(cls, data: Observations, geometry: str, num_dims: int, count: int, most_sites: int) -> Self:
        """The sites, if they repeat and are few enough. Otherwise ``count`` of the points, spread evenly."""
        extents = GEOMETRIES[geometry].extents(data.x[:, :num_dims])
        knots = cls(geometry, data.x[:0], extents.where(extents > 0, 1.0), Shape())
        sites = data.x[equal_rows(data.x[:, :num_dims])[0]]
        knots.are_sites = len(sites) <= most_sites and planner.sites_repeat(data, len(sites))
        knots.x = sites if knots.are_sites else knots.spread(sites, count)
        return knots

    @classmethod
    def blank(cls, geometry: str, state: dict[str, Tensor]) -> Self:
        """From the state of a term that has them as its ``knots``."""
        return cls(geometry, state["knots.x"], state["knots.extents"], Shape(*state["knots.shape"].tolist()))

    def with_shape(self, shape: Shape) -> Self:
        return type(self)(self.geometry, self.x, self.extents, shape, self.are_sites)

    def likeliest(self, log_likelihood: Callable[[Self], float]) -> Self:
        """With the shape of most evidence, uphill from the present one."""

        @functools.cache
        def evidence(shape: Shape) -> float:
            return log_likelihood(self.with_shape(shape)) - (shape.octave * math.log(2) / _LOG_LENGTH_SPREAD) ** 2 / 2

        shape = Shape(*self.shape.tolist())
        while (best := max([shape, *shape.neighbors(self.are_sites)], key=evidence)) != shape:
            shape = best
        return self.with_shape(shape)

    def for_interpolation(self) -> Self:
        """With a shape that can take any values at the knots: about a cubic spline's, over some ten spacings."""
        return self.with_shape(Shape(1, min(0, round(math.log2(10 * self.spacing)))))

    @property
    def spacing(self) -> float:
        """If they were a grid, in the units of their positions."""
        return math.sqrt(12) / len(self) ** (1 / len(self.extents))

    def positions(self, x: Tensor) -> Tensor:
        positions = GEOMETRIES[self.geometry].positions(x[..., : len(self.extents)])
        further = positions.shape[-1] - len(self.extents)  # The sphere has three for longitude and latitude.
        return positions / torch.cat([self.extents[:further], self.extents])

    def spread(self, x: Tensor, count: int) -> Tensor:
        """At most so many of these distinct points, each as far as can be from those before it."""
        return x[neighbors.spread_points(self.positions(x), count)]

    def correlation(self, x: Tensor, others: Tensor | None = None) -> Tensor:
        """Between these points and the knots, or some ``others``."""
        (smoothness, octave, sites), pair = self.shape.tolist(), (x, self.x if others is None else others)

        def matern(nu: float, length: float) -> Tensor:
            first, second = (nn.functional.pad(self.positions(each) / length, (0, 1), value=1.0) for each in pair)
            formula = Composition.single(Stationary, first.shape[-1], Matern(nu).profile(x))
            return dispatch.covariance(first, second, formula)

        smooth = matern(_NUS[smoothness], 2.0**octave)
        return smooth.lerp(matern(2.5, _SAME_SITE), _SITE_SHARES[sites]) if sites else smooth

    def factor(self) -> Tensor:
        """The lower one of the correlations among the knots."""
        return linalg.cholesky(self.correlation(self.x), _JITTER)

    def whitening(self) -> Tensor:
        """It takes correlations with the knots to a design whose weights are independent."""
        return linalg.solve_upper(self.factor(), eye(len(self), self.x))

    def root(self) -> Tensor:
        """That design at the knots."""
        return self.correlation(self.x) @ self.whitening()

    def weights(self, values: Tensor) -> Tensor:
        """Of the correlations with the knots, that give each column of these values there."""
        return torch.cholesky_solve(values, self.factor())

    def interpolate(self, x: Tensor, weights: Tensor) -> Tensor:
        runs = x.flatten(0, -2).split(planner.CHUNK // 8)
        return torch.cat([self.correlation(run) @ weights for run in runs]).unflatten(0, x.shape[:-1])

    def unexplained(self, x: Tensor, num_nearest: int = 8) -> Tensor:
        """The share of the variance at each point that the nearest knots leave."""
        among, shares = self.correlation(self.x) + _JITTER * eye(len(self), x), []
        for run in x.flatten(0, -2).split(planner.CHUNK // 8):
            correlations, near = self.correlation(run).topk(min(num_nearest, len(self)))
            factor = torch.linalg.cholesky(among[near[..., None], near[:, None]])
            shares.append(1 - _JITTER * 2 - linalg.solve_lower(factor, correlations[..., None]).square().sum((1, 2)))
        return torch.cat(shares).clamp(min=0).view(x.shape[:-1])
