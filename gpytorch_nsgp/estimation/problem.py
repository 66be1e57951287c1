"""The values that a covariance is estimated from, and their likelihood at several costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..inference.observations import Observations
from ..inference.solvers import Solver, VecchiaSolver, make_solver
from ..inference.transforms import BoxCox
from ..model.gp import Model
from ..model.options import Options
from ..support.tensors import thinned
from .estimate import Estimate
from .mean_field import MeanField, modelled

PILOT_POINTS, SMALL_PILOT_POINTS = 75_000, 10_000
BREAK_EVEN_POINTS = 512  # where an exact and a Vecchia pass take equally long
_MOST_DISTORTION = 1.5  # of the metric, before the neighbours are found anew


@dataclass(frozen=True)
class Problem:
    """A pilot is a cheaper likelihood with nearly the same mode. It only saves time: the last climb is on ``solver``.

    Attributes:
        observed: The data as they were given, without rows that have no value.
        method: ``"exact"`` or ``"vecchia"``.
        metric: The A in which Vecchia's neighbours were found.
    """

    observed: Observations
    options: Options
    method: str
    transform: BoxCox | None
    mean_field: MeanField | None
    solver: Solver
    pilot: Solver
    metric: Tensor

    @classmethod
    def of(cls, observed: Observations, options: Options, method: str, start: Estimate) -> "Problem":
        likelihoods = _likelihoods(start.modelled(observed), options, method, start.model)
        return cls(observed, options, method, start.transform, start.mean_field, *likelihoods)

    @property
    def data(self) -> Observations:
        return self.solver.data

    @cached_property
    def small_pilot(self) -> Solver:
        """Enough for a model's levels."""
        return self.pilot.thinned(SMALL_PILOT_POINTS, self.options.seed)

    @cached_property
    def log_jacobian(self) -> float:
        """What takes a log likelihood back to the units of y."""
        return 0.0 if self.transform is None else float(self.transform.log_jacobian(self.observed))

    def following(self, model: Model) -> "Problem":
        """With neighbours in the model's metric, if that has moved. Otherwise this very problem."""
        factor = torch.linalg.cholesky(self.metric).inverse()
        change = torch.linalg.eigvalsh(factor @ _typical_anisotropy(model, self.data.x) @ factor.T)
        if not isinstance(self.pilot, VecchiaSolver) or change[-1] / change[0] < _MOST_DISTORTION:
            return self
        solver, pilot, metric = _likelihoods(self.data, self.options, self.method, model)
        return replace(self, solver=solver, pilot=pilot, metric=metric)

    @torch.no_grad()
    def with_mean_field_under(self, model: Model) -> "Problem":
        """With any shared mean fitted under the model's covariance, and the residuals about that mean."""
        if self.mean_field is None:
            return self
        solver = self.solver
        if not isinstance(solver, VecchiaSolver):  # The exact precisions of many patterns of gaps would not fit.
            solver = VecchiaSolver(self.data, model.covar_module, self.options.num_neighbors)
        transformed = modelled(self.observed, self.transform, None)
        mean_field = self.mean_field.updated(transformed, solver, model.prior_of(self.data))
        data = modelled(transformed, None, mean_field)
        return replace(
            self, mean_field=mean_field, solver=self.solver.with_data(data), pilot=self.pilot.with_data(data)
        )


def _likelihoods(data: Observations, options: Options, method: str, model: Model) -> tuple[Solver, Solver, Tensor]:
    solver = pilot = make_solver(method, data, model.covar_module, options.num_neighbors)
    exact_cost, vecchia_cost = sum(n**3 for n in data.exact_sizes), sum(len(panel.rows) for panel in data.panels)
    if method == "exact" and exact_cost > BREAK_EVEN_POINTS**2 * vecchia_cost:
        pilot = VecchiaSolver(data, model.covar_module, options.num_neighbors)
    return solver, pilot.thinned(PILOT_POINTS, options.seed), _typical_anisotropy(model, data.x)


@torch.no_grad()
def _typical_anisotropy(model: Model, x: Tensor) -> Tensor:
    kernel = model.covar_module
    return kernel.space.matrix(kernel.field_values(thinned(x, 1000))[:, :-1].mean(0))
