"""What every solver takes and gives."""

import copy
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Protocol, Self

from torch import Tensor

from ..backends.kept import Kept
from ..data.observations import Observations
from ..likelihoods.process import DensityTerms
from ..operators.blocks import BlockCovariance

_PART = 2**17  # targets that are evaluated together, which bounds the memory of a pass


class Prior(NamedTuple):
    """A model evaluated at some points.

    Attributes:
        split: If some terms are of low rank: gives the prior of the others, and a basis with standard normal weights.
    """

    features: Tensor
    covariance: BlockCovariance
    noise: Tensor
    mean: Tensor
    split: Callable[[], tuple["Prior", Tensor]] | None = None

    def matrix(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """The covariance of the process among some of the points, or among each of a batch of sets."""
        features = self.features[rows]
        return self.covariance.between(features, features)


class Metric(Protocol):
    """A kernel, as far as it decides which points are neighbours."""

    def positions(self, x: Tensor) -> Tensor: ...


class Precision(NamedTuple):
    """Ψ⁻¹ at the points of one panel."""

    diagonal: Tensor
    apply: Callable[[Tensor], Tensor]  # to each row


class Whitened(NamedTuple):
    """Some panels' residuals and a design at their points, each times a root of Ψ⁻¹. Padding is zero."""

    members: Tensor  # panels × members
    design: Tensor  # panels × points × columns
    residuals: Tensor  # panels × members × points
    log_determinant: Tensor  # of each panel's Ψ


class NoiseFloor(NamedTuple):
    """The part of the noise variance that is not estimated."""

    constant: Tensor  # one number, or one for each point
    nugget: float  # a share of σ²

    def total(self, values: Tensor) -> Tensor:
        """The noise variance, from field values that end in log σ² and the log of the noise above this floor."""
        return self.constant + self.nugget * values[..., -2].exp() + values[..., -1].exp()

    def at(self, rows: Tensor) -> "NoiseFloor":
        return self._replace(constant=self.constant[rows]) if self.constant.ndim else self


class Solver(ABC):
    """The Gaussian likelihood of some observations, and what else takes the inverse of their covariance.

    The methods that have a body here are those of a likelihood that is no sum over points.

    Attributes:
        share: Of all the conditionals.
        is_sparse: Whether it conditions on neighbours, which depend on the kernel's metric.
        block_size: The least number of points in a block of the Fisher information.
    """

    data: Observations
    share = 1.0
    is_sparse: ClassVar[bool]
    block_size: ClassVar[int]

    @abstractmethod
    def terms(self, prior: Prior, fuse: bool = True) -> DensityTerms:
        """Of each realization. With ``fuse``, the gradient of the Gaussian log density comes with its value."""

    @abstractmethod
    def precision(self, prior: Prior, panel: int) -> Precision: ...

    @abstractmethod
    def whitened(self, prior: Prior, columns: Callable[[Tensor], Tensor]) -> Iterator[Whitened]:
        """For every panel that has values. ``columns`` gives the design at a vector of rows."""

    @abstractmethod
    def errors(self, prior: Prior) -> Iterator[Tensor]:
        """For some panels, the standardised errors of predicting each value from others."""

    @abstractmethod
    def cavity(self, prior: Prior, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """For data with a row for each value: the error of predicting each from the others, and its variance."""

    @functools.cached_property
    def total(self) -> int:
        """The number of values that it is a ``share`` of. Its ``data`` may have only those that it reads."""
        return self.data.num_values

    @property
    def num_values(self) -> int:
        """In the likelihood."""
        return round(self.share * self.total)

    @property
    def has_inducing_points(self) -> bool:
        """Samples of its conditionals would lack them."""
        return False

    @property
    def num_targets(self) -> int:
        """The conditionals that samples can be taken of."""
        return 0

    @property
    def is_additive(self) -> bool:
        """Whether its terms are a sum over those conditionals."""
        return self.num_targets > 0

    def with_data(self, data: Observations) -> Self:
        """For other values at the same points, with the same gaps."""
        other = copy.copy(self)
        other.data = data
        return other

    def sample(self, number: int, num_samples: int, seed: int) -> "Solver":
        """One of so many disjoint samples of its conditionals."""
        return self

    def thinned(self, count: int, seed: int) -> "Solver":
        """A sample of at least ``count`` targets, and fewer than twice as many."""
        num_samples = self.num_targets // count
        return self.sample(0, num_samples, seed) if num_samples > 1 else self

    def refined(self, prior: Prior) -> Self:
        """With inducing points, if they gain under this prior. Otherwise this very solver."""
        return self

    def compact(self) -> Self:
        """For ``terms`` alone, with only the data that its conditionals use."""
        return self

    def parts(self, num_ranks: int) -> "Kept[list[Solver]] | None":
        """Compact ones whose terms add up to these, dealt out to so many ranks. None if it is to stay whole."""
        if not self.is_additive or (num_ranks == 1 and self.num_targets <= _PART):
            return None
        runs = self.runs(num_ranks)
        ends = [len(runs) * rank // num_ranks for rank in range(num_ranks + 1)]
        return Kept.dealt([runs[start:stop] for start, stop in itertools.pairwise(ends)])

    def runs(self, least: int = 1) -> "list[Solver]":
        """The same in one list, a multiple of ``least`` in number but for those that would be empty."""
        count = least * math.ceil(self.num_targets / _PART / least)
        return [run.compact() for number in range(count) if (run := self._run(number, count)).share]

    def _run(self, number: int, count: int) -> "Solver":
        """One of so many runs of consecutive conditionals."""
        raise NotImplementedError
