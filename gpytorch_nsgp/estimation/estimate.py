"""What an estimation gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..inference.families import Family
from ..inference.observations import Observations
from ..inference.transforms import BoxCox
from ..model.gp import Model
from .diagnostics import Diagnostics
from .ep import EPSites
from .mean_field import MeanField, modelled
from .predictive import Draws

UNFINISHED, INTERRUPTED = "it has not finished", "it was interrupted, and holds the best parameters so far"


class LocalEstimates(NamedTuple):
    """The neighbourhoods of a local fit."""

    centers: Tensor
    num_points: Tensor
    fitted: Tensor  # false where there were too few points
    values: Tensor  # α and log σ² at the centres that were fitted


@dataclass(frozen=True)
class Estimate:
    """A model of the data after any ``transform``, and less any shared ``mean_field``.

    One that is unfinished can predict too. Its ``journal`` lets the same fit resume.
    """

    model: Model
    transform: BoxCox | None = None
    mean_field: MeanField | None = None
    ep_sites: EPSites | None = None  # if the values are not Gaussian

    log_likelihood: float | None = None
    dispersion: float = 1.0
    degrees_of_freedom: dict[str, float] = field(default_factory=dict)
    draws: Draws | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    local: LocalEstimates | None = None

    problem: str | None = UNFINISHED  # None once it has converged
    interrupted: bool = False
    evaluations: int = 0
    seconds: float = 0.0
    journal: tuple[Tensor, ...] = ()

    @property
    def is_unfinished(self) -> bool:
        return self.problem in (UNFINISHED, INTERRUPTED)

    @property
    def family(self) -> Family | None:
        return None if self.ep_sites is None else self.ep_sites.family

    def reported(self, noise: Tensor) -> Tensor:
        """The model's noise, as users are told it."""
        return noise if self.family is None else self.family.reported(noise)

    def modelled(self, data: Observations) -> Observations:
        """What the covariance is estimated from."""
        if self.ep_sites is not None:
            return self.ep_sites.for_other(data, self.model).data
        return modelled(data, self.transform, self.mean_field)
