"""Under Vecchia, each value predicted from the other values of its realization, which may be very noisy."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.observations import Observations
from ..operators import neighbors
from ..operators.blocks import BlockCovariance, inverse_factor_rows
from ..operators.graph import Graph, anchored
from ..operators.sparse import SparseRows
from ..operators.vecchia import VecchiaCovariance, inducing_nugget
from ..support import linalg
from .base import Prior

NEIGHBORS = 40
_BESIDE_ANCHORS = 20  # neighbours, where inducing points bring what the farther values say
_CHUNK = 2**17  # points, whose neighbours are sought at a time


class _Panel(NamedTuple):
    rows: Tensor
    blocks: Tensor  # among the rows: the nearest others of each, and then itself
    graph: Graph | None  # with inducing points


class Cavity:
    """From the nearest values, and any inducing points. The neighbours are found at the first call.

    Args:
        data: With a row for each value.
        graphs: Those that have inducing points, by their realization.
    """

    def __init__(self, data: Observations, positions: Tensor, graphs: dict[int, Graph]) -> None:
        self._data, self._positions, self._graphs = data, positions, graphs

    @functools.cached_property
    def _panels(self) -> list[_Panel]:
        panels = [(rows, self._graphs.get(int(members[0]))) for rows, members, _ in self._data.panels if len(rows)]
        return [
            _Panel(rows, _blocks(self._positions[rows], NEIGHBORS if graph is None else _BESIDE_ANCHORS), graph)
            for rows, graph in panels
        ]

    def __call__(self, prior: Prior, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The errors, and their variances."""
        errors, variances = residuals.new_empty(2, len(residuals))
        for rows, blocks, graph in self._panels:
            given = prior.covariance, prior.features[rows], prior.noise[rows], residuals[rows, None]
            targets = rows[blocks[:, -1]]
            found = _by_neighbors(blocks, *given) if graph is None else _by_inducing_points(blocks, graph, *given)
            errors[targets], variances[targets] = found
        return errors, variances


def _blocks(positions: Tensor, count: int) -> Tensor:
    parts = []
    for targets in torch.cat(neighbors.partition(positions, 64)).split(_CHUNK):  # Points together read the same memory.
        found = neighbors.nearest(positions[targets], positions, count + 1)
        found = found.gather(1, (found == targets[:, None]).to(torch.int8).argsort(dim=1, stable=True))
        found[:, -1] = targets  # Among many repeats of a point, it may not have been found itself.
        parts.append(found.int())
    return torch.cat(parts)


def _by_neighbors(
    blocks: Tensor, covariance: BlockCovariance, points: Tensor, noise: Tensor, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """The error of each block's target, and its variance."""
    errors, variances = [], []
    for run in blocks.split(_CHUNK):
        u = inverse_factor_rows(run, covariance, points, noise)
        errors.append(SparseRows(u, run, len(points)).multiply(residuals)[:, 0] / u[:, -1])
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
    for run in blocks.split(_CHUNK):
        anchors = graph.anchors[graph.sites.owners[run[:, -1]]]
        u = inverse_factor_rows(run := anchored(run, anchors, len(inducing)), covariance, points, noise)
        leverages = SparseRows(u[:, : anchors.shape[1]].contiguous(), anchors, len(inducing)).quadratic_forms(spread)
        deviations = 1 / (u[:, -1] * (1 - leverages.clamp(max=0.99)))
        errors.append(SparseRows(u, run, len(points)).multiply(values)[:, 0] * deviations)
        variances.append(deviations / u[:, -1])
    return torch.cat(errors), torch.cat(variances)
