"""What an estimation gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..checks.diagnostics import Diagnostics
from ..data.observations import Observations
from ..likelihoods.families import Family
from ..likelihoods.transforms import BoxCox
from ..model.model import Model
from ..model.variational import VariationalModel
from .ep import EPSites

UNFINISHED, INTERRUPTED = "it has not finished", "it was interrupted, and holds the best parameters so far"


class LocalEstimates(NamedTuple):
    """The neighbourhoods of a local fit."""

    centers: Tensor
    num_points: Tensor
    fitted: Tensor  # false where there were too few points
    values: Tensor  # α and log σ² at the centres that were fitted


class Draws(NamedTuple):
    """What stands for the posterior of the parameters in predictions."""

    offsets: Tensor  # draws × parameters, from the mode; the shared terms' coefficients stay
    mean_root: Tensor  # R, where RRᵀ is the covariance of those coefficients


class Variational(NamedTuple):
    """What takes the place of kriging and of EP sites."""

    model: VariationalModel
    family: Family | None

    @classmethod
    def of(cls, trained: VariationalModel, model: Model, likelihood: str) -> "Variational":
        return cls(trained.eval(), trained.hand_noise_to(model, likelihood))


@dataclass(frozen=True)
class Estimate:
    """A model of the data after any ``transform``.

    One that is unfinished can predict too. Its ``journal`` lets the same fit resume.
    """

    model: Model
    transform: BoxCox | None = None
    ep_sites: EPSites | None = None  # if the values are not Gaussian
    variational: Variational | None = None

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
        approximation = self.ep_sites or self.variational
        return None if approximation is None else approximation.family

    def reported(self, noise: Tensor) -> Tensor:
        """The model's noise, as users are told it."""
        return noise if self.family is None else self.family.reported(noise)

    def latent(self, data: Observations) -> Observations:
        """Gaussian values in the place of these: their EP sites, or their transform."""
        if self.ep_sites is not None:
            return self.ep_sites.for_other(data, self.model).data
        return data if self.transform is None else self.transform.apply(data)

    def modelled(self, data: Observations) -> Observations:
        """What the covariance is estimated from."""
        return self.model.residuals(self.latent(data))
