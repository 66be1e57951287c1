"""The Box–Cox transform of positive values, and predictions in the units from before it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import scipy.special
import torch
from torch import Tensor

from ..data.observations import Observations
from ..support.inputs import ArrayLike, as_limit
from ..support.quadrature import hermite_rule
from .prediction import Prediction

_NUM_NODES, _FAR = 48, 7.0  # of the rules for the moments, and the standard deviations that they reach
_HALVINGS = 30


class BoxCox(NamedTuple):
    """z = ((y/unit)^power − 1)/power, which at power zero is the log.

    The power is not negative, since a normal z would then give y no mean. A z below the range of y stands for zero.
    """

    power: float = 0.0
    unit: float = 1.0

    def __call__(self, y: Tensor) -> Tensor:
        logs = (y / self.unit).log()
        return (self.power * logs).expm1() / self.power if self.power else logs

    def inverse(self, z: Tensor) -> Tensor:
        return self.unit * ((self.power * z).clamp(min=-1).log1p() / self.power if self.power else z).exp()

    def slope(self, y: Tensor) -> Tensor:
        """dz/dy."""
        return (y / self.unit) ** (self.power - 1) / self.unit

    def log_jacobian(self, data: Observations) -> Tensor:
        return self.slope(data.y[data.observed]).log().sum()

    def apply(self, data: Observations) -> Observations:
        """Data with known noise need a row for each value."""
        known: Any = None if data.known_noise is None else latent_noise(data, self)
        return dataclasses.replace(data, y=self(data.y), known_noise=known)

    def expected(self, z: Tensor, variance: Tensor) -> Tensor:
        """The mean of y, where a normal error of this variance is added to z."""
        if not self.power:
            return self.inverse(z + variance / 2)
        # The rule starts where y leaves zero, since one across that kink would be off by some percent.
        deviation, total = variance.sqrt(), torch.zeros_like(z)
        start = ((-1 / self.power - z) / deviation).nan_to_num(0.0).clamp(-_FAR, _FAR)
        width = _FAR + deviation.clamp(max=self.power**-0.5) - start
        for node, weight in zip(*scipy.special.roots_sh_legendre(_NUM_NODES), strict=True):
            error = start + node * width
            total += weight * self.inverse(z + error * deviation) * (-error.square() / 2).exp()
        return total * width / math.sqrt(2 * math.pi)

    def restore(self, latent: Prediction, nugget: Tensor | None = None) -> "TransformedPrediction":
        """From a normal prediction of z. With the ``nugget`` that it lacks, that of y's mean given the process."""
        mean = self.expected(latent.mean, latent.variance if nugget is None else latent.variance + nugget)
        normal = latent if nugget is None else self._with_mean_of_noise(latent, nugget)
        if not self.power:
            variance = mean**2 * latent.variance.expm1()
        else:
            center, stddev = self.expected(normal.mean, normal.variance), normal.stddev
            rule = zip(*hermite_rule(_NUM_NODES, mean), strict=True)
            terms = (w * (self.inverse(normal.mean + node * stddev) - center) ** 2 for node, w in rule)
            variance = sum(terms, 0 * mean)
        return TransformedPrediction(mean, variance, latent=latent, normal=normal, transform=self, nugget=nugget)

    def _with_mean_of_noise(self, latent: Prediction, nugget: Tensor) -> Prediction:
        """The transform of y's mean, as a normal with the same central 68%. For the log that is exact."""
        if not self.power:
            return Prediction(latent.mean + nugget / 2, latent.variance)
        low, high = (self(self.expected(latent.mean + side * latent.stddev, nugget)) for side in (-1, 1))
        return Prediction((low + high) / 2, ((high - low) / 2).square())


@dataclass(frozen=True, kw_only=True)
class TransformedPrediction(Prediction):
    """A prediction in the units from before ``transform``.

    Attributes:
        latent: Of the transformed process or, if there is no ``nugget``, of the transformed observation.
        nugget: The variance of the noise that the values are averaged over.
        normal: Of the transform of the values.
    """

    latent: Prediction
    normal: Prediction
    transform: BoxCox
    nugget: Tensor | None = None

    def quantile(self, q: float) -> Tensor:
        z = self.latent.quantile(q)
        return self.transform.inverse(z) if self.nugget is None else self.transform.expected(z, self.nugget)

    def exceedance(self, limit: ArrayLike) -> Tensor:
        limits = as_limit(limit, self.mean)
        z = self.transform(limits.clamp(min=0))
        if self.nugget is not None and not self.transform.power:
            z = z - self.nugget / 2
        elif self.nugget is not None:  # The mean of y rises with z, so bisection finds where it meets the limit.
            z, step = self.latent.mean, _FAR * self.latent.stddev
            for _ in range(_HALVINGS):
                z, step = z + step * (limits - self.transform.expected(z, self.nugget)).sign(), step / 2
        return self.latent.exceedance(z).where(limits >= 0, 1.0)


def latent_noise(data: Observations, transform: BoxCox | None) -> Tensor | float:
    """The known noise of data with a row for each value, carried over by the slope of any transform."""
    if data.known_noise is None or transform is None:
        return 0.0 if data.known_noise is None else data.known_noise
    return data.known_noise * transform.slope(data.y[0].clamp(*data.limits)).nan_to_num(0.0, 0.0) ** 2


def admit(data: Observations, name: str) -> Observations:
    """Data that the transform of this name can take, laid out as :meth:`BoxCox.apply` needs them."""
    if (lower := data.censored_below) is not None and (
        lower.isfinite() & (lower <= 0 if name == "log" else lower < 0)
    ).any():
        raise ValueError(
            f"transform={name!r} cannot take the limit censored_below={float(lower[lower.isfinite()].min()):g}: "
            'give a positive one or, with transform="box_cox", zero.'
        )
    if (bad := (data.y <= 0) & (data.y > data.limits[0])).any():
        realization, row = bad.nonzero()[0].tolist()
        place = f"row {row}" + f" of realization {realization}" * (len(data.y) > 1)
        raise ValueError(
            f"transform={name!r} needs positive values, but {int(bad.sum()):,} of y are zero or negative, first "
            f"{float(data.y[realization, row]):g} in {place}: add a constant to y, mark them as missing, or "
            "give censored_below."
        )
    return data if data.known_noise is None else data.as_rows()
