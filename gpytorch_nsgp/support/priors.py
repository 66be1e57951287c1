"""What all the package's priors have in common."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from gpytorch.priors import Prior
from torch import Tensor, nn


class PlainPrior(Prior):
    """One that checks no arguments in a training step.

    Attributes:
        share: Of the log density that is counted. GPyTorch adds a prior once for each realization.
    """

    arg_constraints: ClassVar[dict[str, object]] = {}
    share = 1.0
    mean = mode = variance = stddev = property()  # ``torch.jit`` reads every attribute, and these would raise.

    def __init__(self, event_shape: tuple[int, ...] = ()) -> None:
        nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, event_shape=torch.Size(event_shape), validate_args=False)
        self._transform = None

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """GPyTorch asks for the shape of the parameter, which a draw has already."""
        return self


def closures_of(parameter: str) -> tuple[Callable[..., Tensor], Callable[..., None]]:
    """For ``register_prior``. Those that it makes for a name cannot be pickled, and so sent to other ranks."""
    return functools.partial(_get, parameter), functools.partial(_set, parameter)


def _get(parameter: str, module: nn.Module) -> Tensor:
    return getattr(module, parameter)


def _set(parameter: str, module: Any, value: Tensor) -> None:
    module.initialize(**{parameter: value})
