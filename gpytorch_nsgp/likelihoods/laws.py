"""The distribution of an observation that is not Gaussian, given a normal distribution of what it depends on.

Each law predicts, scores, and gives a Gaussian :class:`Site` for a value, which moves that normal distribution to the
mean and the variance that the value itself would.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import scipy.special
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from ..support.arguments import check_level
from ..support.inputs import ArrayLike, as_limit
from .prediction import Prediction
from .sites import Site
from .transforms import BoxCox

Method = TypeVar("Method", bound=Callable[..., Any])

_CHUNK = 2**14  # values, for each of which a rule's nodes are held at once
_FAR = 7.0  # standard deviations, beyond which a normal distribution is taken to have nothing
_FARTHEST = 300.0  # of its scales, beyond which Student's t is a power of the distance
_MOST_WIDENING = 8.0  # of an EP site's noise. It keeps the EP site within so many times the value's own error.
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def in_chunks(method: Method) -> Method:
    """For a method of flat vectors. Its tensors and those of the law may then have any shapes that broadcast."""

    @functools.wraps(method)
    def whole(law: "Law", *arguments: Any) -> Any:
        named = {name: attribute for name, attribute in vars(law).items() if isinstance(attribute, Tensor)}
        tensors = torch.broadcast_tensors(
            *named.values(), *(argument for argument in arguments if isinstance(argument, Tensor))
        )
        results = []
        for parts in zip(*(tensor.flatten().split(_CHUNK) for tensor in tensors), strict=True):
            chunk, given = dataclasses.replace(law, **dict(zip(named, parts, strict=False))), iter(parts[len(named) :])
            results.append(
                method(chunk, *(next(given) if isinstance(argument, Tensor) else argument for argument in arguments))
            )
        if isinstance(results[0], Tensor):
            return torch.cat(results).view(tensors[0].shape)
        return tuple(torch.cat(column).view(tensors[0].shape) for column in zip(*results, strict=True))

    return whole  # type: ignore[return-value]


def _log_normal(z: Tensor) -> Tensor:
    return -z * z / 2 - _LOG_ROOT_2PI


@dataclass(frozen=True)
class Law:
    """``mean`` and ``variance`` are those of the normal distribution."""

    mean: Tensor
    variance: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def quantile(self, q: float) -> Tensor:
        raise NotImplementedError

    def ranks(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The probabilities of a value below y, and of one that is at most y."""
        raise NotImplementedError

    def above(self, limit: Tensor) -> Tensor:
        """The probability of a value above any number."""
        return (1 - self.ranks(limit)[1]).clamp(0, 1)

    def log_density(self, y: Tensor) -> Tensor:
        """Or the log probability, where y has one."""
        raise NotImplementedError

    def crps(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def site(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """As a :class:`Site`."""
        raise NotImplementedError

    def derivatives(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sum of the log densities, and the slope and the curvature of each in its mean, by autograd."""
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            mean = self.mean if keeps_graph and self.mean.requires_grad else self.mean.detach().requires_grad_()
            value = dataclasses.replace(self, mean=mean).log_density(y).sum()
            (slope,) = torch.autograd.grad(value, mean, create_graph=True)
            (second,) = torch.autograd.grad(slope.sum(), mean, create_graph=keeps_graph)
        return (value, slope, -second) if keeps_graph else (value.detach(), slope.detach(), -second)

    def prediction(self) -> "ObservedPrediction":
        return ObservedPrediction(*self.moments(), law=self)

    def share_within(self, y: Tensor, low: float, high: float) -> Tensor:
        """Whether y lies between two quantiles. One that straddles either counts by its share."""
        below, upto = self.ranks(y)
        is_inside = ((low <= upto) & (upto <= high)).to(upto)
        return ((upto.clamp(low, high) - below.clamp(low, high)) / (upto - below)).where(
            upto - below > 1e-12, is_inside
        )

    def normal_errors(self, y: Tensor) -> Tensor:
        """Standard normal if y has this law. Ties are drawn, in the same way each time."""
        below, upto = self.ranks(y)
        uniform = torch.rand(below.shape, generator=torch.Generator().manual_seed(0), dtype=below.dtype, device="cpu")
        return ndtri(below.lerp(upto, uniform.to(below.device))).clamp(-_FAR, _FAR)


@dataclass(frozen=True, kw_only=True)
class ObservedPrediction(Prediction):
    """Of counts, presence, values with heavy tails, or values with limits. ``law`` has the whole distribution."""

    law: Law

    def quantile(self, q: float) -> Tensor:
        check_level(q, "q")
        return self.law.quantile(q)

    def exceedance(self, limit: ArrayLike) -> Tensor:
        return self.law.above(as_limit(limit, self.mean))


def _beyond(mean: Tensor, variance: Tensor, limit: Tensor | float, side: Tensor) -> Site:
    """For the news that a normal value lies above a limit, with a ``side`` of 1, or below it, with −1."""
    deviation = variance.sqrt()
    depth = (side * (mean - limit) / deviation).clamp(-1e3, _FAR)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-depth / math.sqrt(2))
    share = (hazard * (depth + hazard)).clamp(max=1)  # of the variance that the news takes away
    return Site.of(mean, variance, side * hazard / deviation, share / variance, variance)


@dataclass(frozen=True)
class OfLikelihood(Law):
    """That of a GPyTorch likelihood, at a point: there is no variance."""

    likelihood: Any

    def log_density(self, y: Tensor) -> Tensor:
        return self.likelihood.forward(self.mean).log_prob(y)


@dataclass(frozen=True)
class Presence(Law):
    """One if the normal value is positive, and otherwise zero."""

    @property
    def _probit(self) -> Tensor:
        return self.mean / self.variance.sqrt()

    def moments(self) -> tuple[Tensor, Tensor]:
        return ndtr(self._probit), ndtr(self._probit) * ndtr(-self._probit)

    def quantile(self, q: float) -> Tensor:
        return (ndtr(-self._probit) < q).to(self.mean)

    def ranks(self, y: Tensor) -> tuple[Tensor, Tensor]:
        absence = ndtr(-self._probit)
        return absence * y, absence.maximum(y)

    def above(self, limit: Tensor) -> Tensor:
        return ndtr(self._probit).where(limit >= 0, 1.0).where(limit < 1, 0.0)

    def log_density(self, y: Tensor) -> Tensor:
        return log_ndtr((2 * y - 1) * self._probit)

    def crps(self, y: Tensor) -> Tensor:
        """It is the Brier score."""
        return (ndtr(self._probit) - y).square()

    def site(self, y: Tensor) -> Site:
        return _beyond(self.mean, self.variance, 0.0, 2 * y - 1)


@dataclass(frozen=True)
class Probability(Law):
    """Φ of the normal value itself, for a map. It is no law of an observation."""

    def moments(self) -> tuple[Tensor, Tensor]:
        probit, slope = self.mean / (1 + self.variance).sqrt(), (1 + 2 * self.variance).rsqrt()
        owen = self.mean.new_tensor(scipy.special.owens_t(probit.numpy(force=True), slope.numpy(force=True)))
        return ndtr(probit), (ndtr(probit) * ndtr(-probit) - 2 * owen).clamp(min=0)

    def quantile(self, q: float) -> Tensor:
        return ndtr(self.mean + self.variance.sqrt() * scipy.special.ndtri(q))


@dataclass(frozen=True)
class Clipped(Law):
    """The normal value through the inverse of any transform, held between two limits, which may be infinite."""

    lower: Tensor
    upper: Tensor
    transform: BoxCox | None = None

    _NODES = 48

    def _normal(self, y: Tensor) -> Tensor:
        """A value or a limit, on the scale of the normal distribution."""
        return y if self.transform is None else self.transform(y).where(y.isfinite(), y)

    def _standard(self, y: Tensor) -> Tensor:
        return (self._normal(y) - self.mean) / self.variance.sqrt()

    def _value(self, z: Tensor) -> Tensor:
        normal = self.mean + self.variance.sqrt() * z
        return (normal if self.transform is None else self.transform.inverse(normal)).clamp(self.lower, self.upper)

    def _integral(self, function: Callable[[Tensor, Tensor], Tensor], *kinks: Tensor) -> Tensor:
        """The mean of a function of z and its value. Each stretch between its kinks and the limits has its own rule."""
        top = (
            _FAR + (0 if self.transform is None else 2) * self.variance.sqrt()
        )  # A log-normal's squares lie so far up.
        inner = [
            edge.clamp(min=-_FAR).minimum(top) for edge in (*map(self._standard, (self.lower, self.upper)), *kinks)
        ]
        edges, total = torch.stack([torch.full_like(top, -_FAR), *inner, top]).sort(0).values, torch.zeros_like(top)
        nodes, weights = (top.new_tensor(array) for array in scipy.special.roots_sh_legendre(self._NODES))
        for start, width in zip(edges, edges.diff(dim=0), strict=False):
            if width.any():
                z = start + width * nodes[:, None]
                total += width * (weights @ (function(z, self._value(z)) * _log_normal(z).exp()))
        return total

    @in_chunks
    def moments(self) -> tuple[Tensor, Tensor]:
        median = self._value(torch.zeros_like(self.mean))
        shift = self._integral(lambda _, value: value - median)
        return median + shift, self._integral(lambda _, value: (value - median - shift).square())

    def quantile(self, q: float) -> Tensor:
        return self._value(self.mean.new_tensor(scipy.special.ndtri(q)))

    def ranks(self, y: Tensor) -> tuple[Tensor, Tensor]:
        rank = ndtr(self._standard(y.clamp(self.lower, self.upper)))
        return rank.where(y > self.lower, 0.0), rank.where(y < self.upper, 1.0)

    def above(self, limit: Tensor) -> Tensor:
        least = self.lower if self.transform is None else self.lower.clamp(min=0)
        return super().above(limit.maximum(least)).where(limit >= least, 1.0)

    def log_density(self, y: Tensor) -> Tensor:
        z = self._standard(y.clamp(self.lower, self.upper))
        density = _log_normal(z) - self.variance.log() / 2
        density = density if self.transform is None else density + self.transform.slope(y).log()
        return density.where(y > self.lower, log_ndtr(z)).where(y < self.upper, log_ndtr(-z))

    @in_chunks
    def crps(self, y: Tensor) -> Tensor:
        """Twice the mean pinball loss of the quantiles."""
        y = y.clamp(self.lower, self.upper)
        return 2 * self._integral(lambda z, value: ((value > y).to(z) - ndtr(z)) * (value - y), self._standard(y))

    def site(self, y: Tensor) -> Site:
        side, normal = (y >= self.upper).to(y) - (y <= self.lower).to(y), self._normal(y.clamp(self.lower, self.upper))
        value, variance = _beyond(self.mean, self.variance, normal, side)
        return Site(value.where(side != 0, normal), variance.where(side != 0, 0.0))


@dataclass(frozen=True)
class HeavyTails(Law):
    """The normal value plus Student's t: a normal noise whose precision has a gamma distribution."""

    squared_scale: Tensor
    df: float

    def _mixture(self) -> tuple[Tensor, Tensor]:
        """The variances of some normal distributions, and their log weights, by the trapezoidal rule."""
        logs = torch.arange(-24, 3.1, 0.3, dtype=self.mean.dtype, device=self.mean.device)
        variances = self.variance[:, None] + self.squared_scale[:, None] * (-logs).exp()
        return variances, (self.df / 2 * (logs - logs.exp())).log_softmax(0)

    def _near(self, y: Tensor) -> Tensor:
        """Drawn in to where the rule still holds. From there a value has next to no pull, even a fill value of 10³⁶."""
        reach = _FARTHEST * (self.variance + self.squared_scale).sqrt()
        return y.clamp(self.mean - reach, self.mean + reach)

    def _given(self, y: Tensor) -> tuple[Tensor, Tensor]:
        variances, log_weights = self._mixture()
        return variances, log_weights - ((y - self.mean)[:, None].square() / variances + variances.log()) / 2

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance + self.squared_scale * self.df / (self.df - 2)

    @in_chunks
    def quantile(self, q: float) -> Tensor:
        """Above the median the distribution function is concave, so Newton's steps rise to it."""
        (variances, log_weights), offset = self._mixture(), torch.zeros_like(self.mean)
        deviations, weights = variances.sqrt(), log_weights.exp()
        for _ in range(100):
            z = offset[:, None] / deviations
            step = (max(q, 1 - q) - ndtr(z) @ weights) / (_log_normal(z).exp() / deviations @ weights)
            offset += step
            if (step <= 1e-9 * offset).all():
                break
        return self.mean + math.copysign(1, q - 0.5) * offset

    @in_chunks
    def ranks(self, y: Tensor) -> tuple[Tensor, Tensor]:
        variances, log_weights = self._mixture()
        return (rank := ndtr((y - self.mean)[:, None] * variances.rsqrt()) @ log_weights.exp()), rank

    @in_chunks
    def log_density(self, y: Tensor) -> Tensor:
        beyond = ((y - self.mean) / ((near := self._near(y)) - self.mean)).log().where(near != y, 0.0)
        return self._given(near)[1].logsumexp(1) - _LOG_ROOT_2PI - (self.df + 1) * beyond

    @in_chunks
    def crps(self, y: Tensor) -> Tensor:
        """E|Y − y| − E|Y − Y′|/2."""
        variances, log_weights = self._mixture()
        weights, z = log_weights.exp(), (y - self.mean)[:, None] * variances.rsqrt()
        distance = variances.sqrt() * (z * (2 * ndtr(z) - 1) + 2 * _log_normal(z).exp()) @ weights
        spreads = torch.stack([(variances + variance[:, None]).sqrt() @ weights for variance in variances.T], 1)
        return distance - spreads @ weights / math.sqrt(2 * math.pi)

    @in_chunks
    def site(self, y: Tensor) -> Site:
        """It matches the mean alone. A doubtful value widens the distribution, which would take a negative noise."""
        variances, log_weights = self._given(y := self._near(y))
        shares = log_weights.softmax(1) / variances
        return Site(y, (shares * (variances - self.variance[:, None])).sum(1) / shares.sum(1))

    @in_chunks
    def widening(self, y: Tensor) -> Tensor:
        """The factor of that EP site's noise with which it would match the variance too, as far as any does."""
        variances, log_weights = self._given(y := self._near(y))
        weights = log_weights.softmax(1)
        precision = (weights / variances).sum(1)
        curvature = precision - (y - self.mean).square() * (weights * (1 / variances - precision[:, None]) ** 2).sum(1)
        factors = (1 / curvature - self.variance) / (1 / precision - self.variance)
        return factors.where(curvature > 0, math.inf).nan_to_num(1.0).clamp(1, _MOST_WIDENING)
