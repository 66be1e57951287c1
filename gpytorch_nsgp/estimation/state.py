"""Where an estimation stands."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from ..inference.leave_one_out import LeaveOneOut
from ..inference.observations import Observations
from ..inference.transforms import BoxCox
from ..model.field_priors import Scales
from ..model.gp import BasisSize, Model
from ..model.priors import Reference
from .diagnostics import Statistic
from .journal import Journal

if TYPE_CHECKING:
    from .mean_field import MeanField


class LocalEstimates(NamedTuple):
    """The neighbourhoods of a local fit."""

    centers: Tensor
    num_points: Tensor
    fitted: Tensor  # false where there were too few points
    values: Tensor  # α and log σ² at the centres that were fitted


class Draws(NamedTuple):
    """What stands for the posterior of the parameters in predictions."""

    offsets: Tensor  # draws × parameters, from the mode; the mean's coefficients stay
    mean_root: Tensor  # R, where RRᵀ is the covariance of the mean's coefficients


@dataclass
class State:
    model: Model
    reference: Reference | None = None  # Models of formats 1 and 2 have none.
    stage: str = "start"  # then "basis", "final", and "done"
    scales: dict[str, Scales] = field(default_factory=dict)
    dispersion: float = 1.0
    weights: dict[str, float] = field(default_factory=dict)  # of fixed roughness penalties
    shrinkage: dict[str, float] = field(default_factory=dict)  # The second penalty of format 2.
    degrees_of_freedom: dict[str, float] = field(default_factory=dict)
    log_likelihood: float | None = None
    stationary_score: float | None = None  # the leave-one-out log score of the stationary model
    leave_one_out: LeaveOneOut | None = None
    evaluations: int = 0
    seconds: float = 0.0
    problem: str | None = "it has not finished"  # None once it has converged
    interrupted: bool = False
    draws: Draws | None = None
    local: LocalEstimates | None = None
    transform: BoxCox | None = None
    mean_field: "MeanField | None" = None
    has_other_data: bool = False  # than those that it was fitted to
    transform_gain: float | None = None  # in nats for each value
    shared_share: Statistic | None = None
    region_coverage: Statistic | None = None
    column_names: list[str] | None = None  # if x was a table
    journal: Journal = field(default_factory=Journal)  # empty once it is done

    @property
    def size(self) -> BasisSize:
        return self.model.basis_size

    def modelled(self, data: Observations) -> Observations:
        """What the covariance is estimated from."""
        return modelled(data, self.transform, self.mean_field)


def modelled(data: Observations, transform: BoxCox | None, mean_field: "MeanField | None") -> Observations:
    """The transformed values, less any shared mean, and with the variance that fitting that mean took from them."""
    data = data if transform is None else transform.apply(data)
    if mean_field is None:
        return data
    return replace(data, y=(data.y - mean_field.at(data.points)[0]) / mean_field.shrinkage, covariates=None)
