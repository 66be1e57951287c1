"""GPyTorch constraints whose raw parameter is a log, away from the bounds."""

from collections.abc import Iterator

import torch
from gpytorch.constraints import GreaterThan, Interval
from torch import Tensor


class LogInterval(Interval):
    """The bounds of any other constraint, in float64. Either may be far off or absent."""

    def __init__(self, like: Interval) -> None:
        super().__init__(like.lower_bound.clamp(min=0), like.upper_bound)
        self.lower_bound, self.upper_bound = like.lower_bound.clamp(min=0).double(), like.upper_bound.double().clone()

    def transform(self, raw: Tensor) -> Tensor:
        return self.lower_bound + 1 / ((-raw).exp() + 1 / (self.upper_bound - self.lower_bound))

    def inverse_transform(self, value: Tensor) -> Tensor:
        return -(1 / (value - self.lower_bound) - 1 / (self.upper_bound - self.lower_bound)).log()


def initial_value(constraint: Interval) -> Tensor | None:
    """The one that it was given, which it keeps in its raw form."""
    return None if constraint.initial_value is None else constraint.transform(constraint.initial_value)


class CoshFloor(GreaterThan):
    """floor · cosh(raw). The floor is then an ordinary minimum, where a log of the excess would run on without end."""

    def __init__(self, floor: Tensor) -> None:
        super().__init__(floor)
        self.lower_bound, self.upper_bound = floor.clone(), torch.full_like(floor, torch.inf)
        self.register_buffer("is_cosh", floor.new_ones(()))  # It tells a ``state_dict`` from one with another form.

    def transform(self, raw: Tensor) -> Tensor:
        return self.lower_bound * raw.cosh()

    def inverse_transform(self, value: Tensor) -> Tensor:
        """GPyTorch's log-normal prior draws on the CPU, wherever its model has been moved."""
        return (value.to(self.lower_bound.device) / self.lower_bound).acosh()

    def __iter__(self) -> Iterator[None]:
        """BoTorch would bound the raw parameter at zero, where it has no slope to come back on."""
        return iter((None, None))
