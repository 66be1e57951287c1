"""The values that a covariance is estimated from, and their likelihood at several costs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.cavity import Cavity
from ..inference.leave_one_out import LeaveOneOut, hold_out, leave_one_out
from ..inference.observations import Observations
from ..inference.solvers import ExactSolver, Solver, VecchiaSolver
from ..inference.transforms import BoxCox
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.geometry import Rotated
from ..kernels.layout import MOST_FULL_DIMS
from ..kernels.scales import ScaleSum
from ..model.gp import Model
from ..model.options import Options
from ..operators import neighbors
from ..support.tensors import thinned
from .ep import EPSites
from .estimate import Estimate
from .mean_field import MeanField, modelled
from .outliers import Outliers, find_outliers
from .trend import Trend

BREAK_EVEN_POINTS = 512  # where an exact and a Vecchia pass take equally long
LARGE_POINTS = 200_000  # Beyond this, the metric and the diagnostics come from windows that hold a quarter as many.
SAMPLE_POINTS = 10_000  # enough for a model's levels
_POINTS_PER_PARAMETER = 48  # in a sample. A pass over it then takes about as long as the algebra of a round.
_LEAST_SAMPLES = 3  # With fewer, a pass over all the data is as quick as the steps that it saves.
_WEAK_INFORMATION = (
    0.4  # of the information of a clear value. It was set on simulated counts and presence, with means from 0.01 to 4.
)
_NUM_WINDOWS = 64
_MOST_DISTORTION = 1.5  # of the metric, before the neighbours are found anew


class Windows(NamedTuple):
    """Compact parts of large data. They show what holds among near neighbours."""

    rows: Tensor
    solver: Solver


class _AllScales(NamedTuple):
    """The sum of the scales' metrics, each with the same volume."""

    scales: ScaleSum

    @torch.no_grad()
    def positions(self, x: Tensor) -> Tensor:
        each = [own - own.mean(0) for own in (kernel.positions(x) for kernel in self.scales.kernels())]
        size = each[0].shape[1]
        joined = torch.cat([own / torch.linalg.svdvals(own).log().mean().exp() for own in each], 1)
        return joined @ torch.linalg.eigh(joined.T @ joined).eigenvectors[:, -size:]


class _TurnedAxes(NamedTuple):
    """The metric of a kernel with constant axes, in which rounding errors do not choose among equal neighbours."""

    kernel: AdaptiveKernel
    space: Rotated

    @torch.no_grad()
    def positions(self, x: Tensor) -> Tensor:
        return self.space.in_metric(x[:, : self.kernel.num_dims], self.kernel.field_values(x))


@dataclass(frozen=True)
class Problem:
    """The optimisations are on the ``quick`` likelihood, whose mode is nearly that of the ``final`` one.

    Attributes:
        observed: The data as they were given, without rows that have no value.
        method: ``"exact"`` or ``"vecchia"``.
        trend: None for events so rare that they say little even without neighbours. Their process could not make up
            for a trend that is held a little off, so the noise would.
        quick: Vecchia's in groups or, for few points, the exact one.
        metric: The A in which Vecchia's neighbours were found.
        ep_sites: For values that are not Gaussian. The likelihoods are then theirs.
        cavity: What those were last matched with.
    """

    observed: Observations
    options: Options
    method: str
    transform: BoxCox | None
    mean_field: MeanField | None
    trend: Trend | None
    quick: Solver
    metric: Tensor
    windows: Windows | None = None
    ep_sites: EPSites | None = None
    cavity: Cavity | None = None

    @classmethod
    def of(cls, observed: Observations, options: Options, method: str, start: Estimate) -> "Problem":
        model, ep_sites = start.model, start.ep_sites
        if ep_sites is not None and ep_sites.observed.num_values != observed.num_values:
            ep_sites = EPSites.first(ep_sites.family, observed)
        data = start.modelled(observed) if ep_sites is None else ep_sites.data
        with torch.no_grad():
            trend = (
                Trend.of(data, model, model.covar_module.positions(data.x))
                if data.relative_information >= _WEAK_INFORMATION
                else None
            )
        likelihood = quick_likelihood(data, options, method, model)
        return cls(observed, options, method, start.transform, start.mean_field, trend, *likelihood, ep_sites=ep_sites)

    @property
    def data(self) -> Observations:
        return self.quick.data

    @property
    def has_weak_data(self) -> bool:
        """Whether each value says so little that near neighbours miss most of what is known of a point."""
        return self.data.relative_information < _WEAK_INFORMATION and isinstance(self.quick, VecchiaSolver)

    @cached_property
    def whole(self) -> Solver:
        """The method's own likelihood, without the refinements of the final one."""
        is_other = self.method == "exact" and isinstance(self.quick, VecchiaSolver)
        return ExactSolver(self.data) if is_other else self.quick

    @cached_property
    def sample(self) -> Solver:
        """For comparing models by their levels."""
        return self.quick.thinned(SAMPLE_POINTS, self.options.seed)

    @torch.no_grad()
    def final(self, model: Model) -> Solver:
        """The exact likelihood, or Vecchia's with inducing points where they gain. Large, clear data need none."""
        if self.method == "exact" or (self.windows is not None and not self.has_weak_data):
            return self.whole
        return self.with_inducing_points(model)

    @torch.no_grad()
    def with_inducing_points(self, model: Model) -> Solver:
        """The quick likelihood, unless they gain."""
        plain = VecchiaSolver(self.data, model.covar_module, self.options.num_neighbors)
        refined = plain.refined(model.prior_of(self.data))
        return self.quick if refined is plain else refined

    @cached_property
    def log_jacobian(self) -> float:
        """What takes a log likelihood back to y and its units."""
        if self.ep_sites is not None:
            return self.ep_sites.log_ratio
        return 0.0 if self.transform is None else float(self.transform.log_jacobian(self.observed))

    def num_samples(self, solver: Solver, num_parameters: int) -> int:
        """Into which the solver's patches are dealt, for an optimisation with so many parameters."""
        if not isinstance(solver, VecchiaSolver) or solver.conditioning.inducing_graphs:  # Patches would lack those.
            return 1
        count = solver.num_targets // max(SAMPLE_POINTS, _POINTS_PER_PARAMETER * num_parameters)
        return count if count >= _LEAST_SAMPLES else 1

    @torch.no_grad()
    def leave_one_out(self, model: Model, seeks_outliers: bool = False) -> tuple[LeaveOneOut, Outliers | None]:
        """EP sites have their scores already, under the model that they were last matched to."""
        if self.ep_sites is not None and self.ep_sites.leave_one_out is not None:
            return self.ep_sites.leave_one_out, None
        rows = None if self.windows is None else self.windows.rows
        solver = (
            self.whole if self.windows is None else self.windows.solver.with_data(self.data.take(self.windows.rows))
        )
        held_out, outliers = hold_out(solver, model.prior_of(solver.data), model.process), None
        if seeks_outliers and self.options.has_full_likelihood:
            outliers = find_outliers(solver.data, held_out, model.covar_module.positions(solver.data.x))
            if rows is not None:
                outliers = outliers._replace(cells=[[member, int(rows[row])] for member, row in outliers.cells])
        return leave_one_out(held_out, self.data.num_values), outliers

    @torch.no_grad()
    def matched(self, model: Model, solver: Solver | None = None) -> "Problem":
        """With any EP sites matched to the model, as far as this likelihood or the quick one sees."""
        if self.ep_sites is None:
            return self
        solver = solver or self.quick
        cavity = self.cavity if self.cavity and self.cavity.serves(solver) else Cavity(solver)
        ep_sites, trend = self.ep_sites.under(model, cavity), None
        if self.trend is not None:
            trend = Trend(ep_sites.data, model, model.covar_module.positions(self.data.x))
            trend.is_held = self.trend.is_held
        return replace(self, ep_sites=ep_sites, cavity=cavity, trend=trend, quick=self.quick.with_data(ep_sites.data))

    def following(self, model: Model) -> "Problem":
        """With neighbours in the model's metric, if that has moved. Otherwise this very problem."""
        if self.windows is not None and (by_all := _by_all_scales(self.data, self.windows.rows, self.options, model)):
            return replace(self, quick=by_all, metric=_typical_anisotropy(model, self.data.x), cavity=None)
        factor = torch.linalg.cholesky(self.metric).inverse()
        change = torch.linalg.eigvalsh(factor @ _typical_anisotropy(model, self.data.x) @ factor.T)
        if not isinstance(self.quick, VecchiaSolver) or change[-1] / change[0] < _MOST_DISTORTION:
            return self
        quick, metric = quick_likelihood(self.data, self.options, self.method, model)
        return replace(self, quick=quick, metric=metric, cavity=None)

    @torch.no_grad()
    def with_mean_field_under(self, model: Model) -> "Problem":
        """With any shared mean fitted under the model's covariance, and the residuals about that mean."""
        if self.mean_field is None:
            return self
        solver = self.quick
        if not isinstance(solver, VecchiaSolver):  # The exact precisions of many patterns of gaps would not fit.
            solver = VecchiaSolver(self.data, model.covar_module, self.options.num_neighbors)
        transformed = modelled(self.observed, self.transform, None)
        mean_field = self.mean_field.updated(transformed, solver, model.prior_of(self.data))
        return replace(self, mean_field=mean_field, quick=self.quick.with_data(modelled(transformed, None, mean_field)))


@torch.no_grad()
def window_rows(data: Observations, model: Model) -> Tensor | None:
    """Spread over the data, unless those are few enough to be taken whole."""
    if len(data.x) <= LARGE_POINTS:
        return None
    count = LARGE_POINTS // 4
    cells = neighbors.partition(model.covar_module.positions(data.x), math.ceil(2 * count / _NUM_WINDOWS))
    numbers = thinned(torch.arange(len(cells), device="cpu"), count // len(cells[0]))
    return torch.cat([cells[number] for number in numbers.tolist()]).sort().values


@torch.no_grad()
def _by_all_scales(data: Observations, rows: Tensor, options: Options, model: Model) -> Solver | None:
    """With neighbours in the sum of the scales' metrics, if those serve these rows better than the leading scale's.

    In smooth space-time data, a further scale can be far shorter in time than the leading one.
    """
    if not model.scales or options.num_dims > MOST_FULL_DIMS:
        return None
    windows = data.take(rows)
    prior, metrics = model.prior_of(windows), (model.covar_module, _AllScales(model.scale_sum))
    solvers = (VecchiaSolver(windows, metric, options.num_neighbors, grouped=True) for metric in metrics)
    by_leader, by_all = (model.process(solver.terms(prior)).sum() for solver in solvers)
    return VecchiaSolver(data, metrics[1], options.num_neighbors, grouped=True) if by_all > by_leader else None


@torch.no_grad()
def final_likelihood(data: Observations, options: Options, method: str, model: Model) -> Solver:
    """The one that a fit of these data would end on, with this model."""
    if method == "exact":
        return ExactSolver(data)
    rows = window_rows(data, model)
    if rows is None or data.relative_information < _WEAK_INFORMATION:
        plain = VecchiaSolver(data, model.covar_module, options.num_neighbors)
        if (refined := plain.refined(model.prior_of(data))) is not plain:
            return refined
    by_all = None if rows is None else _by_all_scales(data, rows, options, model)
    return by_all or quick_likelihood(data, options, method, model)[0]


def quick_likelihood(data: Observations, options: Options, method: str, model: Model) -> tuple[Solver, Tensor]:
    """And the metric of its neighbours."""
    exact_cost, vecchia_cost = sum(n**3 for n in data.exact_sizes), sum(len(panel.rows) for panel in data.panels)
    metric = _typical_anisotropy(model, data.x)
    if method == "exact" and exact_cost <= BREAK_EVEN_POINTS**2 * vecchia_cost:
        return ExactSolver(data), metric
    grouped = options.num_dims <= MOST_FULL_DIMS  # In more dimensions, nearby points have few neighbours in common.
    kernel = model.covar_module
    by = _TurnedAxes(kernel, kernel.space) if isinstance(kernel.space, Rotated) else kernel
    return VecchiaSolver(data, by, options.num_neighbors, grouped), metric


@torch.no_grad()
def _typical_anisotropy(model: Model, x: Tensor) -> Tensor:
    kernel = model.covar_module
    return kernel.space.matrix(kernel.field_values(thinned(x, 1000))[:, :-1].mean(0))
