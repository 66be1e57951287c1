"""How values that are not Gaussian depend on the process and its noise."""

import dataclasses
import math
from typing import Any, NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from ..data.observations import Observations
from ..support.random import white_noise
from ..support.tensors import thinned
from .counts import Counts, NegativeBinomialCounts
from .laws import Clipped, HeavyTails, Law, Presence
from .sites import Site
from .transforms import BoxCox, latent_noise

_DEGREES = 2.5, 3.0, 4.0, 6.0, 10.0, 30.0  # of freedom that Student's t may have. With two it would have no variance.
_SAMPLE = 2000  # values, for the few numbers that are estimated here
_LEAST_GAIN = 1.0  # nats, for other tails. With none, they could change back and forth.
_LEAST_DISPERSION = 0.02  # Below such a variance, a gamma factor is as good as a log-normal one.
# Nats for each unit of log-normal variance. Few counts cannot tell the two apart, and a wrong gamma biases no rate.
_NOISE_PRICE = 2.0
_WILD = 4.0  # robust standard deviations, beyond which a value is drawn in for a first fit
_LEAST_POWER = 0.05  # A limit of zero has no log.


class Family(NamedTuple):
    """The noise is part of the normal value that a count, a presence or a limit acts on.

    For Student's t it is the squared scale.

    Attributes:
        dispersion: The variance of a gamma factor in the mean of a count. With the noise it makes the overdispersion.
            The noise alone is log-normal, and could give many zeros only with a long tail that inflates the rate.
    """

    likelihood: str  # "gaussian" for censored values
    transform: BoxCox | None = None
    df: float = 4.0
    dispersion: float = 0.0

    def law(self, mean: Tensor, variance: Tensor, noise: Tensor, data: Observations) -> Law:
        """From the moments of the process and the model's noise, for values with the columns of ``data``."""
        variance = variance + latent_noise(data, self.transform)
        if self.likelihood == "student_t":
            return HeavyTails(mean, variance, noise, self.df)
        if self.likelihood == "bernoulli":
            return Presence(mean, variance + noise)
        if self.likelihood == "poisson":
            counts = mean, variance + noise, mean.new_ones(()) if data.exposure is None else data.exposure
            return NegativeBinomialCounts(*counts, 1 / self.dispersion) if self.dispersion else Counts(*counts)
        return Clipped(mean, variance + noise, *data.limits, self.transform)

    @property
    def adds_noise(self) -> bool:
        """Whether the normal value that an observation depends on has the noise in it."""
        return self.likelihood != "student_t"

    def reported(self, noise: Tensor) -> Tensor:
        """From the model's noise to the variance of the noise or, for counts, to φ in their variance μ + φμ²."""
        if self.likelihood == "poisson":
            return noise.expm1() + self.dispersion * noise.exp()
        return noise * {"student_t": self.df / (self.df - 2), "bernoulli": 0.0}.get(self.likelihood, 1.0)

    def as_gaussian(self, data: Observations, site: Site, noise: Tensor) -> Observations:
        """Data with a row for each value, as their EP sites under a model with this noise."""
        plain = dataclasses.replace(data, y=site.value[None], exposure=None, censored_below=None, censored_above=None)
        if not self.adds_noise:
            return dataclasses.replace(plain, noise_factors=site.variance / noise)
        return dataclasses.replace(plain, known_noise=site.variance + latent_noise(data, self.transform))

    def first_ep_sites(self, data: Observations) -> Observations:
        """As if the values were independent."""
        y, one = data.y[0], data.y.new_ones(())
        if self.likelihood == "student_t":
            center = y.median()
            reach = _WILD * 1.48 * (y - center).abs().median()
            value = y.clamp(center - reach, center + reach) if reach > 0 else y
            return self.as_gaussian(data, Site(value, torch.ones_like(y)), one)
        mean, variance = map(y.new_tensor, self._common_moments(data))
        law = self.law(mean.expand_as(y), variance, 0 * one, data)
        return self.as_gaussian(data, Site(*law.site(y)), one)

    def common_variance(self, data: Observations) -> float | None:
        """The one that the first EP sites are made for. Those of Student's t are the values themselves."""
        return self._common_moments(data)[1] if self.adds_noise else None

    def _common_moments(self, data: Observations) -> tuple[float, float]:
        """Of the normal values."""
        y = data.y[0]
        if self.likelihood == "bernoulli":  # Independent values say nothing of the variance.
            return math.sqrt(2) * float(torch.special.ndtri(y.mean())), 2.0
        if self.likelihood == "gaussian":
            return _censored_normal(data, self.transform)[:2]
        exposure = torch.ones_like(y) if data.exposure is None else data.exposure
        expected = exposure * y.sum() / exposure.sum()
        variance = math.log1p(
            max(float(((y - expected).square() - y).sum() / expected.square().sum()), 1 / len(y) ** 0.5)
        )
        return math.log(y.sum() / exposure.sum()) - variance / 2, variance

    def with_likeliest_tails(self, mean: Tensor, variance: Tensor, noise: Tensor, data: Observations) -> "Family":
        """Student's df or the dispersion of counts, from the prediction of each value from the others."""
        search = {"student_t": self._with_likeliest_df, "poisson": self._with_likeliest_dispersion}.get(self.likelihood)
        rows = thinned(torch.arange(len(mean), device=mean.device), _SAMPLE)
        return self if search is None else search(mean[rows], variance[rows], noise[rows], data.take(rows))

    def _with_likeliest_df(self, mean: Tensor, variance: Tensor, noise: Tensor, data: Observations) -> "Family":
        """Each is judged at about its best scale."""
        scaled = noise * torch.linspace(-0.6, 0.6, 5).to(mean).exp()[:, None]

        def fit(df: float) -> float:
            law = self._replace(df=df).law(mean, variance, scaled, data)
            return float(law.log_density(data.y).sum(1).max()) + _LEAST_GAIN * (df == self.df)

        return self._replace(df=max(_DEGREES, key=fit))

    def _with_likeliest_dispersion(self, mean: Tensor, variance: Tensor, noise: Tensor, data: Observations) -> "Family":
        """Each is judged with its best noise and mean, which the next optimisation will then find."""
        level = float(noise.mean())
        if level + self.dispersion < _LEAST_DISPERSION:
            return self

        def family(root: float) -> Family:
            return self._replace(dispersion=float(root) ** 2 * bool(root**2 > _LEAST_DISPERSION / 10))

        def cost(shift: float, deviation: float, root: float = self.dispersion**0.5) -> float:
            law = family(root).law(mean + shift, variance, noise * (deviation**2 / level), data)
            return (_NOISE_PRICE * deviation**2 - float(law.log_density(data.y[0]).sum())) / len(mean)

        search: dict[str, Any] = {"method": "SLSQP", "options": {"eps": 1e-4, "ftol": _LEAST_GAIN / len(mean) / 20}}
        held, free = (
            scipy.optimize.minimize(lambda point: cost(*point), start, bounds=[(-9, 9)] * len(start), **search)
            for start in ([0, level**0.5], [0, *2 * [((level + self.dispersion) / 2) ** 0.5]])
        )
        return family(free.x[2]) if (held.fun - free.fun) * len(mean) > _LEAST_GAIN else self

    def draw(self, values: Tensor, noise: Tensor, data: Observations, generator: torch.Generator) -> Tensor:
        """Observations, from draws of the process: with its noise, if ``adds_noise``."""
        if self.likelihood == "bernoulli":
            return (values > 0).to(values)
        if self.likelihood == "poisson":
            means = values.exp() * (1 if data.exposure is None else data.exposure)
            return torch.poisson(means * _gamma(values, self.dispersion, generator), generator)
        errors = white_noise(values, values.shape, generator)
        if self.likelihood == "student_t":
            precisions = _gamma(values, 2 / self.df, generator)
            return values + errors * (noise / precisions + latent_noise(data, self.transform)).sqrt()
        values = values + errors * latent_noise(data, self.transform) ** 0.5
        return (values if self.transform is None else self.transform.inverse(values)).clamp(*data.limits)


def _gamma(like: Tensor, variance: float, generator: torch.Generator) -> Tensor | float:
    """Draws with a mean of one."""
    return torch._standard_gamma(torch.full_like(like, 1 / variance), generator) * variance if variance else 1.0


def _censored_normal(data: Observations, transform: BoxCox | None) -> tuple[float, float, float]:
    """The mean and the variance of independent values with limits, and their log likelihood."""
    data = data.take(thinned(data.observed_rows, 10 * _SAMPLE))
    y = data.y[0].clamp(*data.limits)
    normal = y if transform is None else transform(y)
    center, unit = float(normal.mean()), float(normal.std())

    def moments(point: tuple[float, float]) -> tuple[float, float]:
        return center + unit * point[0], (unit * math.exp(point[1])) ** 2

    def cost(point: tuple[float, float]) -> float:
        mean, variance = map(y.new_tensor, moments(point))
        return -float(Clipped(mean, variance, *data.limits, transform).log_density(y).sum())

    simplex = {"initial_simplex": [[0, 0], [0.5, 0], [0, 0.5]], "xatol": 1e-2, "fatol": 1e-2}
    best = scipy.optimize.minimize(cost, [0, 0], method="Nelder-Mead", bounds=[(-30, 30), (-3, 3)], options=simplex)
    return *moments(best.x), -best.fun


def censored_transform(data: Observations, powers: tuple[float, float]) -> BoxCox:
    """The one under which the values, taken as independent, are likeliest. Data have a row for each value."""
    y = data.y[0].clamp(*data.limits)
    unit, least = math.exp(y[y > 0].log().mean()), _LEAST_POWER if (y == 0).any() else powers[0]
    best = scipy.optimize.minimize_scalar(
        lambda power: -_censored_normal(data, BoxCox(power, unit))[2],
        bounds=(least, powers[1]),
        options={"xatol": 5e-3},
    )
    return BoxCox(0.0 if best.x < 1e-2 else float(best.x), unit)
