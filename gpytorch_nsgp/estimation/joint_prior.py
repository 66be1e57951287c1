"""A model's priors as one density over the vector of its parameters."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..model.model import Model
from ..model.parameters import Parameters
from ..priors.base import Cost, CurvedPrior, NormalPrior
from ..priors.components import Component

_HELD_SPREAD = 1e-4


class JointPrior:
    """The model's registered priors. It is made while the parameters hold values at which those can be evaluated.

    Args:
        held: Affine functions of the parameters that are to stay as they are.

    Attributes:
        groups: The fields' priors about their levels, with their place in the vector.
    """

    def __init__(self, model: Model, parameters: Parameters, held: Callable[[], list[Tensor]]) -> None:
        varying = {field.name: field for field in parameters.fields if field.size > 1}
        axes = {name: each.axes for name, each in varying.items() if each.axes is not None}
        self.groups = [
            (slice(varying[group.names[0]].span.start, varying[group.names[-1]].span.stop), group)
            for group in parameters.kernel.prior.groups({name: each.field for name, each in varying.items()}, axes)
        ]
        self._constants = parameters.constants()
        self._levels = self._constants / self._constants.square().sum(1, keepdim=True)
        with torch.enable_grad():
            stated = [
                (prior, closure(module))
                for _, module, prior, closure, _ in model.named_priors()
                if isinstance(prior, CurvedPrior)
            ]
            if fixed := [statistic.flatten() for statistic in held()]:
                stated.append((NormalPrior(0.0, _HELD_SPREAD), torch.cat(fixed) - torch.cat(fixed).detach()))
            stated = [(prior, statistics.flatten()) for prior, statistics in stated if statistics.numel()]
            joined = torch.cat([statistics for _, statistics in stated])
            self._rows = parameters.jacobian([statistics for _, statistics in stated])
        self._priors, self._sizes = [prior for prior, _ in stated], [len(statistics) for _, statistics in stated]
        self._origin, self._at_origin = parameters.get(), joined.detach()
        self._costs = functools.lru_cache(1)(self._find_costs)  # A tensor is known by its identity.

    @property
    def components(self) -> list[Component]:
        return [component for _, group in self.groups for component in group.components]

    def deviations(self, vector: Tensor) -> Tensor:
        """The fields less their levels. A large level, as from units of metres, would cancel badly in a product."""
        return vector - self._levels @ vector @ self._constants

    def _find_costs(self, vector: Tensor) -> Cost:
        statistics = (self._at_origin + self._rows @ (vector - self._origin)).split(self._sizes)
        costs = [prior.cost(statistic) for prior, statistic in zip(self._priors, statistics, strict=True)]
        return Cost(*map(torch.cat, zip(*costs, strict=True)))

    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log density, up to what only the components' amplitudes and length scales change, and its gradient."""
        deviations, pull, costs = self.deviations(vector), torch.zeros_like(vector), self._costs(vector)
        for span, group in self.groups:
            pull[span] = group.precision @ deviations[span]
        return -float(deviations @ pull / 2 + costs.value.sum()), -pull - costs.slope @ self._rows

    def precision(self, vector: Tensor) -> Tensor:
        """The curvature that stands for the prior in Fisher scoring and in the Laplace approximation."""
        total = self._rows.T * self._costs(vector).curvature @ self._rows
        for span, group in self.groups:
            total[span, span] += group.precision
        return total
