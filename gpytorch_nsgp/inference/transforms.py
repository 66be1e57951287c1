"""The Box–Cox transform of positive values, and predictions in the units from before it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .observations import Observations
from .prediction import Prediction

_NUM_NODES = 48  # of the Gauss–Hermite rule for the moments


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

    def restore(self, latent: Prediction) -> "TransformedPrediction":
        """From a normal prediction of z."""
        median = self.inverse(latent.mean)
        if not self.power:
            mean = median * (latent.variance / 2).exp()
            return TransformedPrediction(mean, mean**2 * latent.variance.expm1(), latent=latent, transform=self)
        shift, square, stddev = torch.zeros_like(median), torch.zeros_like(median), latent.stddev
        for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NUM_NODES), strict=True):
            offset = self.inverse(latent.mean + node * stddev) - median
            shift.add_(offset, alpha=weight / math.sqrt(2 * math.pi))
            square.addcmul_(offset, offset, value=weight / math.sqrt(2 * math.pi))
        return TransformedPrediction(median + shift, (square - shift**2).clamp(min=0), latent=latent, transform=self)


@dataclass(frozen=True, kw_only=True)
class TransformedPrediction(Prediction):
    """A prediction whose values are normal after ``transform``, as ``latent`` describes them."""

    latent: Prediction
    transform: BoxCox

    def quantile(self, q: float) -> Tensor:
        return self.transform.inverse(self.latent.quantile(q))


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
