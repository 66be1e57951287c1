"""The priors that a model's parts state, as one density over the vector of its parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..model.gp import Model
from ..model.parameters import Parameters
from ..priors.factors import Cost, Density, PriorFactor

_UNPENALISED_SPREAD = 30.0  # keeps the prior of ``smoothing=0`` proper


class JointPrior:
    """Made while the parameters hold the values that ``prior_factors`` is to see.

    Attributes:
        groups: The fields that have components, with their place in the vector.
    """

    def __init__(self, parameters: Parameters, prior_factors: Callable[[], list[PriorFactor]]) -> None:
        prior, varying = parameters.kernel.prior, {term.name: term for term in parameters.terms if term.size > 1}
        self.groups = [
            (slice(varying[group.names[0]].span.start, varying[group.names[-1]].span.stop), group)
            for group in prior.groups({name: term.field for name, term in varying.items()})
        ]
        self._penalties = [
            (term.span, term.field.penalty_matrix(prior.penalties[name].weight, _UNPENALISED_SPREAD**-2))
            for name, term in varying.items()
            if name in prior.penalties
        ]
        self._constants = parameters.constants()
        self._levels = self._constants / self._constants.sum(1, keepdim=True)

        by_density: dict[Density, list[Tensor]] = {}
        with torch.enable_grad():
            for statistics, density in prior_factors():
                by_density.setdefault(density, []).append(statistics.flatten())
            parts = [torch.cat(own) for own in by_density.values()]
            self._rows = parameters.jacobian(torch.cat(parts))
        self._densities, self._sizes = list(by_density), [len(part) for part in parts]
        self._origin, self._at_origin = parameters.get(), torch.cat(parts).detach()

    @classmethod
    def of(cls, model: Model, parameters: Parameters) -> "JointPrior":
        return cls(parameters, lambda: model.prior_factors() + model.restraints())

    def deviations(self, vector: Tensor) -> Tensor:
        """The fields less their levels. A large level, as from units of metres, would cancel badly in a product."""
        return vector - self._levels @ vector @ self._constants

    def _field_precisions(self) -> list[tuple[slice, Tensor]]:
        return [*self._penalties, *((span, group.precision) for span, group in self.groups)]

    def _costs(self, vector: Tensor) -> Cost:
        statistics = (self._at_origin + self._rows @ (vector - self._origin)).split(self._sizes)
        costs = [density(statistic) for density, statistic in zip(self._densities, statistics, strict=True)]
        return Cost(*map(torch.cat, zip(*costs, strict=True)))

    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log density, up to what only the components' amplitudes and length scales change, and its gradient."""
        deviations, pull, costs = self.deviations(vector), torch.zeros_like(vector), self._costs(vector)
        for span, precision in self._field_precisions():
            pull[span] = precision @ deviations[span]
        return -float(deviations @ pull / 2 + costs.value.sum()), -pull - costs.slope @ self._rows

    def precision(self, vector: Tensor) -> Tensor:
        """The curvature that stands for the prior in Fisher scoring and in the Laplace approximation."""
        total = self._rows.T * self._costs(vector).curvature @ self._rows
        for span, precision in self._field_precisions():
            total[span, span] += precision
        return total
