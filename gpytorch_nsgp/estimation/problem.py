"""The Gaussian values that a covariance is estimated from, and their solver."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..model.choice import WEAK_INFORMATION, final_solver, quick_solver
from ..model.model import Model
from ..model.options import Options
from ..model.term import Term
from ..posterior.ep import SETTLED, EPSites
from ..posterior.estimate import Estimate
from ..solvers.base import Solver
from ..solvers.exact import ExactSolver
from ..support.tensors import equal_rows, thinned

_MOST_DISTORTION = 1.5  # of the metric, before the neighbours are found anew
LEAST_FOR_MODES = 4  # realizations
_PROVISIONAL = 4.0  # An optimisation that another will follow may stop so many times further from its end.


class Windows(NamedTuple):
    """Of large data."""

    rows: Tensor
    solver: Solver


class Metrics(NamedTuple):
    """What Vecchia's neighbours were found for."""

    anisotropy: Tensor  # the process's typical A
    num_scales: int
    follows_process: bool

    @classmethod
    @torch.no_grad()
    def of(cls, model: Model, x: Tensor) -> "Metrics":
        kernel = model.covar_module
        typical = kernel.space.matrix(kernel.field_values(thinned(x, 1000))[:, :-1].mean(0))
        return cls(typical, len(model.scales), model.follows_process(x))

    def distortion(self, other: "Metrics") -> float:
        factor = torch.linalg.cholesky(self.anisotropy).inverse()
        change = torch.linalg.eigvalsh(factor @ other.anisotropy @ factor.T)
        return float(change[-1] / change[0])


@dataclass(frozen=True)
class Problem:
    """What one optimisation holds fixed. :meth:`following` brings it up to date for the next.

    Attributes:
        solver: Has the latent values, less any surfaces.
        latent: The data after any transform or, if they are not Gaussian, their EP sites.
        options: The fit's. A problem that is final from the start needs none.
        method: ``"exact"`` or ``"vecchia"``.
        metrics: None if the neighbours are to stay, which makes it final.
    """

    solver: Solver
    latent: Observations
    options: Any
    method: str
    metrics: Metrics | None = None
    ep_sites: EPSites | None = None
    windows: Windows | None = None

    @classmethod
    def of(cls, observed: Observations, options: Options, method: str, start: Estimate) -> "Problem":
        """With the quick solver."""
        model, ep_sites = start.model, start.ep_sites
        if ep_sites is not None and ep_sites.observed.num_values != observed.num_values:
            ep_sites = EPSites.first(ep_sites.family, observed)
        latent = start.latent(observed) if ep_sites is None else ep_sites.data
        solver = quick_solver(model.residuals(latent), options, method, model)
        return cls(solver, latent, options, method, Metrics.of(model, latent.x), ep_sites)

    @property
    def data(self) -> Observations:
        return self.solver.data

    @property
    def compact_data(self) -> Observations:
        """All of them or, if they are many, their windows."""
        return self.data if self.windows is None else self.data.take(self.windows.rows)

    @property
    def is_final(self) -> bool:
        return self.metrics is None

    @property
    def slack(self) -> float:
        """A factor of the tolerances."""
        return 1.0 if self.is_final else _PROVISIONAL

    @property
    def has_weak_data(self) -> bool:
        return self.data.relative_information < WEAK_INFORMATION and self.solver.is_sparse

    @cached_property
    def sample(self) -> Solver:
        """For comparing models by their levels."""
        return self.solver.thinned(planner.SAMPLE_POINTS, self.options.seed)

    @property
    def chooses_effects(self) -> bool:
        """Those of time and of stations, and a slope. Many realizations have a shared mean and modes in their place."""
        options = self.options
        return options.chooses_scales and options.time is not None and self.data.num_realizations < LEAST_FOR_MODES

    def overview(self, model: Model) -> Solver:
        """One that sees what reaches across all the data: this one or, if they are many, that of a thin sample.

        Near neighbours miss levels of stations that have no basis, and any cycle would gain by that. Those take the
        exact one.
        """
        data = self.data.some_realizations(planner.FEW_REALIZATIONS)
        if self.solver.is_sparse and model.site_positions(data.x[:1]) is not None:
            return ExactSolver(data.take(_at_few_places(data.observed_rows, data.x[:, model.place])))
        if planner.affords_low_rank(self.data):
            return self.solver
        few = data.take(thinned(data.observed_rows, planner.SPARSE_POINTS * len(data.x) // sum(data.panel_sizes)))
        return quick_solver(few, self.options, planner.method_for(few), model)

    def final(self, model: Model) -> "Problem":
        if self.is_final:
            return self
        return replace(
            self, solver=final_solver(self.data, self.options, self.method, model, self.solver), metrics=None
        )

    @torch.no_grad()
    def following(self, model: Model) -> tuple["Problem", bool]:
        """With the neighbours, the EP sites and the model's shared terms fitted under its present covariance.

        Returns:
            That, and whether any has moved enough to call for another optimisation.
        """
        # Among weak data, near neighbours alone would spoil the sites that the stationary fit has left.
        if self.ep_sites is None or (self.has_weak_data and not self.is_final and model.basis_size is not None):
            problem = self._with_neighbors(model)
            has_moved = problem.solver is not self.solver
        else:  # New neighbours unsettle the sites, and among weak data those then move the metric again, without end.
            problem = self.with_sites(ep_sites := self.ep_sites.under(model, self.solver), model)
            has_moved = ep_sites.change >= SETTLED * self.slack
            problem = problem if has_moved else problem._with_neighbors(model)
        moved = [term for term in model.of_kind(Term) if term.update(model, problem)]
        if any(term is not model.mean_module for term in moved):  # The likelihood is now another.
            problem = replace(problem, solver=problem.solver.with_data(model.residuals(problem.latent)))
        return problem, has_moved or bool(moved)

    def _with_neighbors(self, model: Model) -> "Problem":
        """Fields leave the levels near their anchor: only a stationary fit or a change of scales moves the metric."""
        if self.metrics is None or not self.solver.is_sparse or self.solver.has_inducing_points:
            return self
        now, rows = Metrics.of(model, self.data.x), self.windows and self.windows.rows
        has_other_scales = now.num_scales != self.metrics.num_scales
        may_move = has_other_scales or (model.basis_size is None and rows is None)  # Windows have settled it.
        is_distorted = may_move and now.follows_process and self.metrics.distortion(now) > _MOST_DISTORTION
        is_distorted |= now.follows_process != self.metrics.follows_process
        if is_distorted or (has_other_scales and rows is not None):  # Large data may take the metric of all scales.
            return replace(self, solver=quick_solver(self.data, self.options, self.method, model, rows), metrics=now)
        return replace(self, metrics=self.metrics._replace(num_scales=now.num_scales))

    def with_sites(self, ep_sites: EPSites, model: Model) -> "Problem":
        solver = self.solver.with_data(model.residuals(ep_sites.data))
        return replace(self, solver=solver, latent=ep_sites.data, ep_sites=ep_sites)


def _at_few_places(rows: Tensor, places: Tensor) -> Tensor:
    """A sample of the rows, at no more places than it takes. The effect of a place that is seen once is noise."""
    (first, numbers), count = equal_rows(places[rows]), planner.START_POINTS
    kept = thinned(numbers[first], max(math.isqrt(count), math.ceil(count * len(first) / len(rows))))
    return thinned(rows[torch.isin(numbers, kept)], count)
