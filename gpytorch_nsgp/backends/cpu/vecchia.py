"""Vecchia blocks, one in each lane: covariance, Cholesky factor, value and gradient in one visit.

A block lists a target's neighbours and then the target, or several targets.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..composition import Composition
from .conditionals import Group, add_complete, add_together, add_with_gaps, find_row, pull_back_rows
from .jit import Array, aligned_zeros, as_array, compiled, helper, inlined, scratch, spaced
from .lanes import VECTOR, WIDTH, add_transposed, address, copy_transposed, load, store
from .patches import Program, differentiate, evaluate, workspace
from .threads import count_workers, in_parallel, share_of
from .triangles import SPARE_ROWS, at, clear, factorize

_GRADIENT_BYTES = 2**31  # The workers' private gradients together take no more than this.
_BLOCKS_PER_WORKER = 32
_NONE, _NO_GAPS = np.zeros((0, 0)), np.zeros((0, 0), bool)


class _Results(NamedTuple):
    """What one worker adds up or writes. An empty array is one that was not asked for."""

    values: Array  # lanes of Σ z², and then of Σ log(conditional variance), for each realization
    points: Array
    parameters: Array
    rows: Array  # of the inverse factor or, if gradients are asked for, their cotangents


def log_density_terms(
    blocks: Tensor, num_targets: int, served: Tensor | None, features: Tensor, noise: Tensor, residuals: Tensor,
    composition: Composition, cotangent: Tensor | None, needed: tuple[bool, ...],
) -> list[Tensor]:  # fmt: skip
    """The r quadratic forms followed by the r log determinants and, given their cotangent, gradients.

    The gradients are for features (n × F), noise (n), residuals (n × r) and the composition's parameters. Those
    that are not ``needed`` may be wrong. With ``served`` (blocks × r), the residuals have NaN in their gaps.
    """
    r, weights = residuals.shape[1], None if cotangent is None else as_array(cotangent)
    mask = _NO_GAPS if served is None else served.contiguous().numpy()
    sums, *gradients = _run(blocks, mask, features, noise, residuals, composition, weights, needed, _NONE, num_targets)
    if served is None:
        sums[r + 1 :] = sums[r]
    return [sums, *gradients]


def inverse_factor_rows(blocks: Tensor, features: Tensor, noise: Tensor, composition: Composition) -> Tensor:
    """For each block, the last row of the inverse of its Cholesky factor."""
    rows = np.empty(blocks.shape)
    _run(blocks, _NO_GAPS, features, noise, features[:, :0], composition, None, (), rows)
    return torch.from_numpy(rows).to(features.dtype)


def row_gradients(
    blocks: Tensor, features: Tensor, noise: Tensor, composition: Composition, cotangent: Tensor, learn_shape: bool
) -> list[Tensor]:
    """For the features, the noise and the composition's parameters, from a cotangent of those rows."""
    nothing, rows, needed = features[:, :0], as_array(cotangent), (True, True, False, learn_shape)
    results = _run(blocks, _NO_GAPS, features, noise, nothing, composition, np.zeros(0), needed, rows)
    return results[1:3] + results[4:]


def _run(
    blocks: Tensor, served: Array, features: Tensor, noise: Tensor, residuals: Tensor, composition: Composition,
    weights: Array | None, needed: tuple[bool, ...], rows: Array, num_targets: int = 1,
) -> list[Tensor]:  # fmt: skip
    """The sums of the terms and, unless ``weights`` is None, the gradients."""
    points, (n, size), r = _pack(features, noise, residuals), features.shape, residuals.shape[1]
    wanted, indices = weights is not None, blocks.contiguous().numpy()
    learn_shape = wanted and any(needed[3:])
    program, most = (
        Program.of(composition, learn_shape or (wanted and needed[0]), learn_shape),
        len(blocks) // _BLOCKS_PER_WORKER,
    )
    count = count_workers(min(most, _GRADIENT_BYTES // points.nbytes) if wanted else most)
    sums, point_sums = np.zeros((count, 2 * r * WIDTH)), aligned_zeros(count, len(points) * wanted, points.shape[1])
    shape_sums, given = program.blank_gradients(count, learn_shape), weights if wanted else np.zeros(0)

    def task(worker: int) -> None:
        assigned = share_of(worker, count, len(blocks))
        out = _Results(sums[worker], point_sums[worker], shape_sums[worker], rows[assigned])
        _visit(indices[assigned], num_targets, served[assigned], points, size, given, program, out)

    in_parallel(count, task)
    values = torch.from_numpy(sums.reshape(count, 2 * r, WIDTH).sum((0, 2))).to(features.dtype)
    if not wanted:
        return [values]
    total, *others = torch.from_numpy(point_sums)[:, 1 : n + 1]
    for other in others:
        total += other
    total = total.to(features.dtype)
    for_points = total[:, :size], total[:, size], total[:, size + 1 : size + 1 + r]
    return [values, *for_points, *program.gradients(composition, shape_sums)]


def _pack(features: Tensor, noise: Tensor, residuals: Tensor) -> Array:
    """All that a point has, in whole cache lines. Before the points comes one for padding, with no residual."""
    size, end = features.shape[1], features.shape[1] + 1 + residuals.shape[1]
    points = aligned_zeros(len(features) + 1, end + -end % VECTOR)
    view = torch.from_numpy(points)[1:]
    view[:, :size], view[:, size], view[:, size + 1 : end] = features.detach(), noise.detach(), residuals.detach()
    points[0, : size + 1] = points[1, : size + 1]
    return points


@inlined
def _rows(starts: Array, i: int, lane: int, column: int) -> tuple[int, ...]:
    lane_starts = starts[i, lane:]
    return (
        lane_starts[0] + column, lane_starts[1] + column, lane_starts[2] + column, lane_starts[3] + column,
        lane_starts[4] + column, lane_starts[5] + column, lane_starts[6] + column, lane_starts[7] + column,
    )  # fmt: skip


@helper
def _move(starts: Array, points: Array, local: Array, outwards: bool) -> None:
    """Gather points into lanes or, outwards, add the lanes to them."""
    for i in range(len(starts)):
        for lane in range(0, WIDTH, VECTOR):
            for column in range(0, points.shape[1], VECTOR):
                rows, lanes = _rows(starts, i, lane, column), spaced(i * local.shape[1] + column * WIDTH + lane, WIDTH)
                if outwards:
                    add_transposed(local, lanes, points, rows)
                else:
                    copy_transposed(points, rows, local, lanes)


@helper
def _isolate_padding(blocks: Array, triangle: Array, diagonal: float) -> None:
    size = blocks.shape[1]
    for lane in range(WIDTH):
        for i in range(size):
            if lane >= len(blocks) or blocks[lane, i] < 0:
                for j in range(size):
                    triangle[at(max(i, j), min(i, j)) + lane] = diagonal if i == j else 0.0


@compiled
def _visit(
    blocks: Array, num_targets: int, served: Array, points: Array, num_features: int, weights: Array, program: Program,
    out: _Results,
) -> None:  # fmt: skip
    size, stride, noise = blocks.shape[1], points.shape[1] * WIDTH, num_features * WIDTH
    local, for_local = scratch(size * stride), scratch(size * stride)
    factor, cotangent = scratch(at(size + SPARE_ROWS, 0)), scratch(at(size, 0))
    vectors = scratch((size + 3) * size * WIDTH).reshape(size + 3, size * WIDTH)
    group = Group(
        local.reshape(size, stride), for_local.reshape(size, stride), num_features + 1, factor, cotangent, vectors,
        scratch(size * SPARE_ROWS * WIDTH),
    )  # fmt: skip
    are_together = num_targets % SPARE_ROWS == 0 and len(out.values) < 2 * WIDTH * num_targets
    patch, work, starts = (stride, size, 1, 1), workspace(program, at(size, 0)), np.empty((size, WIDTH), np.int64)
    here, sums = address(local, 0), address(for_local, 0)
    for first in range(0, len(blocks), WIDTH):
        batch, least = blocks[first : first + WIDTH], 0
        for lane in range(WIDTH):
            for i in range(size):
                index = batch[lane, i] if lane < len(batch) else -1
                starts[i, lane], least = (index + 1) * points.shape[1], min(least, index)
        _move(starts, points, group.points, False)
        evaluate(program, patch, here, here, work, factor)
        for i in range(size):
            store(factor, at(i, i), load(factor, at(i, i)) + load(local, i * stride + noise))
        if least < 0:
            _isolate_padding(batch, factor, 1.0)
        factorize(size, factor)

        if len(out.rows) and not len(out.points):
            find_row(size, group, vectors[0])
            for lane in range(len(batch)):
                for i in range(size):
                    out.rows[first + lane, i] = vectors[0, i * WIDTH + lane]
            continue
        if len(out.points):
            clear(for_local)
        if len(out.rows):
            pull_back_rows(group, out.rows[first : first + WIDTH])
        elif len(served):
            add_with_gaps(group, served[first : first + WIDTH], weights, out.values)
        elif are_together:
            add_together(group, num_targets, weights, out.values)
        else:
            for end in range(size, size - num_targets, -1):
                add_complete(group, end, weights, out.values)
        if len(out.points):
            if least < 0:
                _isolate_padding(batch, cotangent, 0.0)
            for i in range(size):
                store(for_local, i * stride + noise, load(cotangent, at(i, i)))
            differentiate(program, patch, here, here, work, cotangent, sums, sums, out.parameters)
            _move(starts, out.points, group.for_points, True)
