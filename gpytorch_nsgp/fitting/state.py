"""Where an estimation stands."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from .model import BasisSize, Model


class LocalEstimates(NamedTuple):
    """The neighbourhoods of a local fit."""

    centers: Tensor
    num_points: Tensor
    fitted: Tensor  # false where there were too few points
    values: Tensor  # α and log σ² at the centres that were fitted


@dataclass
class State:
    model: Model
    stage: str = "start"  # then "basis", "final", and "done"
    weights: dict[str, float] = field(default_factory=dict)
    shrinkage: dict[str, float] = field(default_factory=dict)
    degrees_of_freedom: dict[str, float] = field(default_factory=dict)
    log_likelihood: float | None = None
    evaluations: int = 0
    seconds: float = 0.0
    problem: str | None = "it has not finished"  # None once it has converged
    interrupted: bool = False
    local: LocalEstimates | None = None

    @property
    def size(self) -> BasisSize:
        return self.model.basis_size
