"""What a model is a sum of."""

import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..data.observations import Points
from ..kernels.correlations import Correlation


class Basis(NamedTuple):
    """A covariance as ``columns @ columns.T``."""

    columns: Tensor
    unexplained: Tensor  # the share of its variance that they miss at each point


class Term(gpytorch.Module):
    """One summand of y. A kind of term is a subclass that overrides what it needs.

    Either each realization has its own draw of it, from a :meth:`covariance`, or all share it. A shared term has
    Gaussian :attr:`coefficients` on a :meth:`design`, or is a :class:`Surface`. It registers a ``CurvedPrior`` for
    each of its parameters, and those of a covariance are logs or logits.

    Attributes:
        kinds: All subclasses, by the names under which a ``state_dict`` holds their terms.
        name: What the summary and ``predict`` call it.
        title: What the progress bar calls it.
        is_asked_once: Whether it makes no more proposals once it has declined, or one has been turned down.
        comes_last: Whether it is proposed only at the mode, and fitted with all else held.
        is_drawn: Whether predictions can average over its parameters.
        is_low_rank: Whether its covariance has a :meth:`basis`.
        is_held: Whether it was fitted to an overview of large data, whose near neighbours are not to move it.
        among: With several variables, the factor of its covariance that links them.
        trouble: Why a fit of its own did not converge.
    """

    kinds: ClassVar[dict[str, type["Term"]]] = {}
    name: ClassVar[str] = "term"
    title: ClassVar[str] = "a further term"
    is_asked_once: ClassVar[bool] = False
    comes_last: ClassVar[bool] = False
    is_drawn: ClassVar[bool] = True
    is_held = False
    trouble: str | None = None
    among: Any
    coefficients: Any

    def __init_subclass__(cls) -> None:
        Term.kinds[cls.__name__] = cls

    @classmethod
    def first(cls, data: Any, options: Any, progress: bool | None) -> Self | None:
        """One that the first model is to have."""
        return None

    @classmethod
    def propose(cls, fit: Any) -> Any:
        """A ``Candidate`` with one more term of this kind, or None. It is asked again after each that is kept."""
        return None

    @classmethod
    def blank(cls, model: Any, state: dict[str, Tensor]) -> Self:
        """One for this model, that this ``state_dict`` can be loaded into."""
        return cls(model)

    def covariance(self, before: Kernel) -> Kernel | None:
        """A fusable kernel, to be added to the sum of those ``before`` it."""
        return None

    @property
    def is_low_rank(self) -> bool:
        return False

    def basis(self, x: Tensor) -> Basis:
        raise NotImplementedError

    def positions(self, x: Tensor) -> Tensor | None:
        """In a metric for neighbours, if it needs another than the process's."""
        return None

    def site_positions(self, x: Tensor) -> Tensor | None:
        """In a metric that takes together all the values at a site, if near neighbours are all that can tell it."""
        return None

    def design(self, x: Tensor, covariates: Tensor | None = None) -> Tensor | None:
        """``... × n × p``."""
        return None

    def update(self, model: Any, problem: Any) -> bool:
        """Between two optimisations, refit what those hold fixed. False if it was near enough to stay."""
        return False

    def finish(self, model: Any, problem: Any) -> None:
        """After the last optimisation, become what predictions are to use."""

    def held(self) -> list[Tensor]:
        """Affine functions of its parameters that an optimisation is to leave as they are."""
        return self.numbers() if self.is_held else []

    def numbers(self) -> list[Tensor]:
        """The parameters of its covariance, but for those of a ``Correlation``."""
        others = {p for module in self.modules() if isinstance(module, Correlation) for p in module.parameters()}
        return [p for p in learnable(self) if p not in others and p is not getattr(self, "coefficients", None)]

    def numbers_as_read(self) -> list[Tensor]:
        """The same, with whatever its covariance adds to them from the kernel's parameters. Only the slopes matter."""
        return self.numbers()

    def rescale(self, factor: float) -> None:
        """Become the term of y times this factor. Only one that the first model has is asked to."""
        raise NotImplementedError

    def facts(self) -> dict[str, str]:
        """Its lines in the summary."""
        return {}


class Surface(Term):
    """A shared term that has too many weights for the optimiser, and so is fitted by turns with the covariance.

    Attributes:
        inflation: Its error is in part like a realization, and so multiplies the covariance of one by this.
        shrinkage: How much smaller the residuals are for its having been fitted to them.
        root: If it has a :meth:`design`: of the joint covariance of the other shared coefficients and its own.
    """

    name, inflation = "mean", 1.0
    shrinkage: float
    root: Tensor | None = None

    def moments(self, points: Points) -> tuple[Tensor, Tensor]:
        """Its posterior mean, and the variance of its error beside the ``inflation``."""
        raise NotImplementedError

    def error_covariance(self, points: Points) -> Tensor:
        raise NotImplementedError

    def draws(self, points: Points, count: int, generator: torch.Generator) -> Tensor:
        """``count × m``."""
        raise NotImplementedError


@contextlib.contextmanager
def holding(parameters: list[Tensor]) -> Iterator[None]:
    """Meanwhile these learnable ones have no gradient."""
    try:
        for parameter in parameters:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_()


def learnable(*modules: nn.Module) -> list[Tensor]:
    return [parameter for module in modules for parameter in module.parameters() if parameter.requires_grad]
