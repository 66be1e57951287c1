"""A correlation as the back ends see it: a pure function of r² and of explicit tensors."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import matern_table
from .formula import count_coordinates


class Family(enum.IntEnum):
    """The correlations that the compiled loops know."""

    EXPONENTIAL = 0
    MATERN_32 = 1
    MATERN_52 = 2
    SQUARED_EXPONENTIAL = 3
    POWERED_EXPONENTIAL = 4
    RATIONAL_QUADRATIC = 5
    MATERN_TABLE = 6


class Profile(NamedTuple):
    """``function(r², *parameters)``, and the family if the compiled loops can stand in for it."""

    function: Callable[..., Tensor]
    parameters: tuple[Tensor, ...] = ()
    family: Family | None = None

    @classmethod
    def of(cls, family: Family, *parameters: Tensor) -> "Profile":
        return cls(_FUNCTIONS[family], parameters, family)

    def with_parameters(self, *parameters: Tensor) -> "Profile":
        return Profile(self.function, parameters, self.family)


def of_distance(function: Callable[[Tensor], Tensor], squared: Tensor, slope: float = 0.0) -> Tensor:
    """``function(√squared)``, continued at zero by ``1 + slope · squared``.

    The square root has no derivative at zero. The slope gives smooth correlations their true
    second derivative there.
    """
    apart = squared > 0
    return torch.where(apart, function(torch.where(apart, squared, 1.0).sqrt()), 1 + slope * squared)


def _exponential(squared: Tensor) -> Tensor:
    return of_distance(lambda r: torch.exp(-r), squared)


def _matern_32(squared: Tensor) -> Tensor:
    return of_distance(lambda z: (1 + z) * torch.exp(-z), 3 * squared, -1 / 2)


def _matern_52(squared: Tensor) -> Tensor:
    return of_distance(lambda z: (1 + z + z * z / 3) * torch.exp(-z), 5 * squared, -1 / 6)


def _squared_exponential(squared: Tensor) -> Tensor:
    return torch.exp(-squared / 2)


def _powered_exponential(squared: Tensor, gamma: Tensor) -> Tensor:
    at_zero = torch.where((squared > 0) | (gamma < 2), 0.0, squared)
    return of_distance(lambda r: torch.exp(-(r**gamma)), squared) - at_zero


def _rational_quadratic(squared: Tensor, alpha: Tensor) -> Tensor:
    return torch.exp(-alpha * torch.log1p(squared / (2 * alpha)))


_FUNCTIONS: dict[Family, Callable[..., Tensor]] = {
    Family.EXPONENTIAL: _exponential,
    Family.MATERN_32: _matern_32,
    Family.MATERN_52: _matern_52,
    Family.SQUARED_EXPONENTIAL: _squared_exponential,
    Family.POWERED_EXPONENTIAL: _powered_exponential,
    Family.RATIONAL_QUADRATIC: _rational_quadratic,
    Family.MATERN_TABLE: matern_table.evaluate,
}


def num_coordinates(features: Tensor) -> int:
    """Q, for the features of a nonstationary kernel."""
    return count_coordinates(features.shape[-1])
