"""The process at each value, predicted from the other values of its realization, which may be very noisy."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import neighbors
from ..operators.blocks import BlockCovariance, inverse_factor_rows
from ..operators.graph import Graph, anchored
from ..operators.sparse import SparseRows
from ..operators.vecchia import VecchiaCovariance, inducing_nugget
from ..support import linalg
from .observations import Observations
from .solvers import ExactSolver, Prior, Solver

NEIGHBORS = 40
_BESIDE_ANCHORS = 20  # neighbours, where inducing points bring what the farther values say
_CHUNK = 2**17  # points, whose neighbours are sought at a time


class _Panel(NamedTuple):
    rows: Tensor
    blocks: Tensor  # among the rows: the nearest others of each, and then itself
    graph: Graph | None  # with inducing points


class Cavity:
    """As far as a solver's likelihood sees: from all values, or from the nearest and any inducing points.

    The data have a row for each value.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self._panels = solver, list[_Panel]()
        if isinstance(solver, ExactSolver):
            return
        graphs = solver.conditioning.inducing_graphs
        for rows, members, _ in (panel for panel in solver.data.panels if len(panel.rows)):
            graph = graphs.get(int(members[0]))
            blocks = _blocks(solver.positions[rows], NEIGHBORS if graph is None else _BESIDE_ANCHORS)
            self._panels.append(_Panel(rows, blocks, graph))

    def serves(self, solver: Solver) -> bool:
        """Whether that is the same likelihood, perhaps of other values."""
        return getattr(solver, "conditioning", None) is getattr(self.solver, "conditioning", None)

    def __call__(self, data: Observations, prior: Prior) -> tuple[Tensor, Tensor]:
        """The means and the variances."""
        residuals, errors, variances = data.y[0] - prior.mean, *data.y.new_empty(2, len(data.x))
        if isinstance(self.solver, ExactSolver):
            for k, rows in ((k, panel.rows) for k, panel in enumerate(self.solver.data.panels) if len(panel.rows)):
                diagonal, apply = self.solver.precision(prior, k)
                errors[rows], variances[rows] = apply(residuals[None, rows])[0] / diagonal, 1 / diagonal
        for rows, blocks, graph in self._panels:
            given = BlockCovariance.of(prior.profile), prior.features[rows], prior.noise[rows], residuals[rows, None]
            targets = rows[blocks[:, -1]]
            found = _by_neighbors(blocks, *given) if graph is None else _by_inducing_points(blocks, graph, *given)
            errors[targets], variances[targets] = found
        return data.y[0] - errors, (variances - prior.noise).maximum(1e-12 * variances)


def _blocks(positions: Tensor, count: int) -> Tensor:
    parts = []
    for own in torch.cat(neighbors.partition(positions, 64)).split(_CHUNK):  # Points together read the same memory.
        found = neighbors.nearest(positions[own], positions, count + 1)
        found = found.gather(1, (found == own[:, None]).to(torch.int8).argsort(dim=1, stable=True))
        found[:, -1] = own  # Among many repeats of a point, it may not have been found itself.
        parts.append(found.int())
    return torch.cat(parts)


def _by_neighbors(
    blocks: Tensor, covariance: BlockCovariance, points: Tensor, noise: Tensor, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """The error of each block's target, and its variance."""
    errors, variances = [], []
    for own in blocks.split(_CHUNK):
        u = inverse_factor_rows(own, covariance, points, noise)
        errors.append(SparseRows(u, own, len(points)).multiply(residuals)[:, 0] / u[:, -1])
        variances.append(u[:, -1] ** -2)
    return torch.cat(errors), torch.cat(variances)


def _by_inducing_points(
    blocks: Tensor, graph: Graph, covariance: BlockCovariance, points: Tensor, noise: Tensor, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """Likewise, with the inducing values as coefficients of a regression, from which each target is then left out."""
    known, inducing = VecchiaCovariance.of(graph, covariance, points, noise), graph.inducing_points(points)
    center = known.inducing_mean(known.factor.multiply(known.pool.average(residuals)))
    spread, values = linalg.invert_in_place(known.inducing_factor.clone()), torch.cat([center, residuals])
    points, noise = torch.cat([inducing, points]), torch.cat([inducing_nugget(covariance.variances(inducing)), noise])
    errors, variances = [], []
    for own in blocks.split(_CHUNK):
        anchors = graph.anchors[graph.sites.owners[own[:, -1]]]
        u = inverse_factor_rows(own := anchored(own, anchors, len(inducing)), covariance, points, noise)
        leverages = SparseRows(u[:, : anchors.shape[1]].contiguous(), anchors, len(inducing)).quadratic_forms(spread)
        deviations = 1 / (u[:, -1] * (1 - leverages.clamp(max=0.99)))
        errors.append(SparseRows(u, own, len(points)).multiply(values)[:, 0] * deviations)
        variances.append(deviations / u[:, -1])
    return torch.cat(errors), torch.cat(variances)
