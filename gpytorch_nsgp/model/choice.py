"""Which solver serves a model: a quick one to optimise on, and a final one whose mode is nearly the same."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..kernels.coefficients import CoefficientKernel
from ..kernels.geometry import Rotated
from ..kernels.layout import MOST_FULL_DIMS
from ..solvers.base import Metric, Solver
from ..solvers.exact import ExactSolver
from ..solvers.regional import RegionalSolver
from ..solvers.regions import window_rows
from ..solvers.vecchia import VecchiaSolver, as_vecchia
from .model import Model
from .options import Options

# Of the information of a clear value. With less, near neighbours miss most of what is known of a point.
WEAK_INFORMATION = 0.4


class _AllScales(NamedTuple):
    """The sum of the scales' metrics, each with the same volume."""

    model: Model

    @torch.no_grad()
    def positions(self, x: Tensor) -> Tensor:
        each = [positions - positions.mean(0) for positions in (kernel.positions(x) for kernel in self.model.scales)]
        joined = torch.cat([positions / torch.linalg.svdvals(positions).log().mean().exp() for positions in each], 1)
        return joined @ torch.linalg.eigh(joined.T @ joined).eigenvectors[:, -each[0].shape[1] :]


class _TurnedAxes(NamedTuple):
    """The metric of a kernel with constant axes, in which rounding errors do not choose among equal neighbours."""

    kernel: CoefficientKernel
    space: Rotated

    @torch.no_grad()
    def positions(self, x: Tensor) -> Tensor:
        return self.space.in_metric(x[:, : self.kernel.num_dims], self.kernel.field_values(x))


@torch.no_grad()
def windows_of(data: Observations, model: Model) -> Tensor | None:
    """Their rows. None if all the data can be taken."""
    if data.regions is not None:
        return data.regions.windows
    return window_rows(model.positions(data.x)) if len(data.x) > planner.LARGE_POINTS else None


@torch.no_grad()
def quick_solver(
    data: Observations, options: Options, method: str, model: Model, windows: Tensor | None = None
) -> Solver:
    """Vecchia's in groups or, for few points, the exact one.

    Args:
        windows: Rows on which to try the sum of the scales' metrics. In smooth space-time data, a further scale can be
            far shorter in time than the leading one.
    """
    grouped = options.num_dims <= MOST_FULL_DIMS  # In more dimensions, nearby points have few neighbours in common.
    if method == "exact" and planner.exact_is_quicker(data, grouped):
        return ExactSolver(data)
    kernel = model.covar_module
    metrics: list[Metric] = [_TurnedAxes(kernel, kernel.space) if isinstance(kernel.space, Rotated) else model]
    if windows is not None and grouped and len(model.scales) > 1:
        few = data.take(windows)
        metrics.append(_AllScales(model))
        metrics.sort(
            key=lambda metric: -model.log_likelihood(VecchiaSolver(few, metric, options.num_neighbors, True)).sum()
        )
    if data.regions is not None:
        return RegionalSolver(data, data.regions, metrics[0], options.num_neighbors)
    return VecchiaSolver(data, metrics[0], options.num_neighbors, grouped)


@torch.no_grad()
def solver_with_inducing_points(data: Observations, options: Options, model: Model) -> Solver | None:
    """None unless they gain. Large data need none, if each value is clear."""
    if len(data.x) > planner.LARGE_POINTS and data.relative_information >= WEAK_INFORMATION:
        return None
    plain = VecchiaSolver(data, model, options.num_neighbors)
    return None if (refined := plain.refined(model.prior_of(data))) is plain else refined


def whitening_solver(solver: Solver, model: Model, num_neighbors: int) -> Solver:
    """For the same data. It may be this one."""
    if planner.whitens_exactly(solver.data):
        return ExactSolver(solver.data) if solver.is_sparse else solver
    return as_vecchia(solver, model, num_neighbors)


def final_solver(
    data: Observations, options: Options, method: str, model: Model, quick: Solver | None = None
) -> Solver:
    """The one that a fit ends on, which may be its ``quick`` one."""
    if method == "exact":
        return ExactSolver(data) if quick is None or quick.is_sparse else quick
    found = solver_with_inducing_points(data, options, model) or quick
    return found or quick_solver(data, options, method, model, windows_of(data, model))
