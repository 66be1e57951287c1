"""The laws of counts, given a normal distribution of their log rate."""

import dataclasses
import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import ndtr

from ..support.quadrature import hermite_rule
from .laws import Law, in_chunks
from .sites import Site

_NUM_NODES = 24
_MOST_TERMS = 96  # of the sum in the CRPS
_HALVINGS = 14  # of the interval that holds a mode, on which a rule is only centred


@dataclass(frozen=True)
class Counts(Law):
    """Poisson, with the exposure times the exponential of the normal value for its mean."""

    exposure: Tensor

    @property
    def _center(self) -> Tensor:
        return self.mean + self.exposure.log()

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = (self._center + self.variance / 2).exp()
        return mean, mean + mean**2 * self.variance.expm1()

    def _log_probability(self, y: Tensor, log_means: Tensor) -> Tensor:
        return y * log_means - log_means.exp() - (y + 1).lgamma()

    def _peak(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The likeliest log mean given y, and the curvature of the log probability there."""
        reach = self._center + self.variance * y
        omega = y.new_tensor(scipy.special.wrightomega((self.variance.log() + reach).numpy(force=True)))
        return reach - omega, omega / self.variance

    def _given(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes for the log mean given y, about its mode and as wide as Laplace's, and their log weights."""
        (nodes, weights), (mode, curvature) = hermite_rule(_NUM_NODES, y), self._peak(y)
        narrowing = (1 + self.variance * curvature).rsqrt()[:, None]
        points = mode[:, None] + self.variance.sqrt()[:, None] * narrowing * nodes
        prior = (nodes**2 - (points - self._center[:, None]).square() / self.variance[:, None]) / 2 + narrowing.log()
        return points, weights.log() + prior + self._log_probability(y[:, None], points)

    @in_chunks
    def log_density(self, y: Tensor) -> Tensor:
        return self._given(y)[1].logsumexp(1)

    @in_chunks
    def site(self, y: Tensor) -> Site:
        points, log_weights = self._given(y)
        weights = log_weights.softmax(1)
        mean = (weights * points).sum(1)
        spread = (weights * (points - mean[:, None]).square()).sum(1)
        slope, curvature = (mean - self._center) / self.variance, (1 - spread / self.variance) / self.variance
        return Site.of(self.mean, self.variance, slope, curvature, self.variance)

    def _has_fewer(self, events: Tensor, log_means: Tensor) -> Tensor:
        """The probability of a count below ``events``, given its mean."""
        return torch.special.gammaincc(events, log_means.exp())

    def _wait(self, events: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the log of the mean count at which so many events have come."""
        return events.digamma(), events.polygamma(1)

    @in_chunks
    def _at_most(self, count: Tensor) -> Tensor:
        """That is, event number count + 1 comes after the mean. The rule runs over the narrower of their two logs."""
        center, deviation, (nodes, weights) = self._center, self.variance.sqrt(), hermite_rule(_NUM_NODES, count)
        events, result = (count + 1).clamp(min=1), torch.empty_like(count)
        wait, spread = self._wait(events)
        by_mean = 2 * self.variance < spread + 1 / events
        log_means = center[by_mean, None] + deviation[by_mean, None] * nodes
        result[by_mean] = self._has_fewer(events[by_mean, None], log_means) @ weights
        logs = wait[~by_mean, None] + spread[~by_mean, None].sqrt() * nodes
        density = (weights.log() + nodes**2 / 2 + self._log_probability(events[~by_mean, None], logs)).softmax(1)
        result[~by_mean] = (density * ndtr((logs - center[~by_mean, None]) / deviation[~by_mean, None])).sum(1)
        return result.where(count >= 0, 0.0)

    def ranks(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._at_most(y - 1), self._at_most(y)

    def above(self, limit: Tensor) -> Tensor:
        return (1 - self._at_most(limit.floor().clamp(-1, 2.0**52))).clamp(0, 1)

    def _mean_at(self, q: float) -> Tensor:
        """The Poisson's mean, with all that is random in it at this quantile."""
        return (self._center + scipy.special.ndtri(q) * self.variance.sqrt()).exp()

    @in_chunks
    def quantile(self, q: float) -> Tensor:
        """By bisection, between bounds from the quantiles of the mean and the Poisson's tails."""
        least, most, reach = self._mean_at(q / 3), self._mean_at((2 + q) / 3), (-2 * math.log(min(q, 1 - q) / 3)) ** 0.5
        low = (least - reach * least.sqrt()).floor().clamp(0, 2.0**52) - 1
        high = (most + reach * most.sqrt() + reach**2).ceil().clamp(max=2.0**52)
        while (is_open := high - low > 1).any():
            middle = ((low + high) / 2).floor()[is_open]
            tensors = {name: tensor[is_open] for name, tensor in vars(self).items() if isinstance(tensor, Tensor)}
            is_enough = dataclasses.replace(self, **tensors)._at_most(middle) >= q
            low[is_open], high[is_open] = low[is_open].where(is_enough, middle), middle.where(is_enough, high[is_open])
        return high

    @in_chunks
    def crps(self, y: Tensor) -> Tensor:
        """A sum over the counts on each side of y. Where they are many, it takes runs of them by their middles."""
        (low, high), total = (self.quantile(q) for q in (1e-4, 1 - 1e-4)), torch.zeros_like(y)
        kink, steps = y.clamp(low, high + 1), torch.linspace(0, 1, _MOST_TERMS // 2 + 1).to(y)[:, None]
        for start, stop, is_above in (low, kink, 0), (kink, high + 1, 1):
            edges = (start + 1).log().lerp((stop + 1).log(), steps).exp().round() - 1
            is_short = stop - start < len(steps)
            edges = edges.where(~is_short, (start + (steps * (len(steps) - 1)).round()).minimum(stop))
            edges = edges[: int((edges < stop).sum(0).max()) + 1]
            if len(edges) > 1:
                total += (edges.diff(dim=0) * (self._at_most((edges[1:] + edges[:-1] - 1) / 2) - is_above) ** 2).sum(0)
        return total + (y - kink).abs()


@dataclass(frozen=True)
class NegativeBinomialCounts(Counts):
    """Negative binomial: the mean has a further gamma factor, with a mean of one and a variance of 1 / ``size``."""

    size: float

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = super().moments()
        return mean, variance + mean**2 * self.variance.exp() / self.size

    def _log_probability(self, y: Tensor, log_means: Tensor) -> Tensor:
        log_odds, ways = log_means - math.log(self.size), (y + self.size).lgamma() - (y + 1).lgamma()
        return y * log_odds - (y + self.size) * softplus(log_odds, threshold=40) + (ways - math.lgamma(self.size))

    def _peak(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """It lies between the centre and the Poisson's peak."""
        center = self._center
        reach = super()._peak(y)[0] - center
        shift = reach / 2
        for k in range(_HALVINGS):
            share = (center + shift - math.log(self.size)).sigmoid()
            shift = shift + (y - (y + self.size) * share - shift / self.variance).sign() * reach.abs() / 2 ** (k + 2)
        return center + shift, (y + self.size) * share * (1 - share)

    def _has_fewer(self, events: Tensor, log_means: Tensor) -> Tensor:
        shares = (math.log(self.size) - log_means).sigmoid()
        return events.new_tensor(scipy.special.betainc(self.size, events.numpy(force=True), shares.numpy(force=True)))

    def _wait(self, events: Tensor) -> tuple[Tensor, Tensor]:
        (mean, variance), size = super()._wait(events), events.new_tensor(self.size)
        return mean + size.log() - size.digamma(), variance + size.polygamma(1)

    def _mean_at(self, q: float) -> Tensor:
        return super()._mean_at(q) * scipy.special.gammaincinv(self.size, q) / self.size
