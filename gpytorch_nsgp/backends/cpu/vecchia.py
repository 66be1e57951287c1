"""Vecchia blocks, one in each lane: covariance, Cholesky factor, value and gradient in one visit.

A block lists a target's neighbours and then the target. With Ψ = LLᵀ its covariance and
u = L⁻ᵀe_last, the target's conditional variance is 1/u_last² and its innovation is z = uᵀy.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from numba.cpython.unsafe.tuple import tuple_setitem
from torch import Tensor

from ..profile import Profile
from .correlations import Correlation, add_parameter_gradient, correlate, pack
from .jit import Array, as_array, compiled, inlined, reassociating, scratch, threaded, workers
from .lanes import NARROW, WIDTH, Lanes, add_points, load, load_like, narrow_zeros, rsqrt, splat, store, zeros
from .pairs import Layout, Point, add_to_array, geometry, load_point, pair_gradient

_ROWS = 4
_ROW_LAYOUT = (0,) * _ROWS
_GRADIENT_BYTES = 2**31  # The workers' private gradients together take no more than this.


class _Sums(NamedTuple):
    """What each worker adds up. An empty array is one that was not asked for."""

    values: Array  # Σ z² for each realization, then Σ log(conditional variance)
    points: Array
    residuals: Array
    parameter: Array


def log_density_terms(
    blocks: Tensor, features: Tensor, noise: Tensor, residuals: Tensor, profile: Profile,
    cotangent: Tensor | None, needed: tuple[bool, ...],
) -> list[Tensor]:  # fmt: skip
    """The r quadratic forms followed by the log determinant and, given their cotangent, gradients.

    The gradients are for features (n × F), noise (n), residuals (n × r) and the profile's tensors,
    as far as ``needed``; the others are empty.
    """
    points, data, correlation = _pack_points(features, noise), as_array(residuals), pack(profile)
    wanted = cotangent is not None
    with workers(min(len(blocks) // WIDTH, _GRADIENT_BYTES // (points.nbytes + data.nbytes))) as count:
        sums = _Sums(
            np.zeros((count, data.shape[1] + 1)),
            np.zeros((count, len(points) if wanted else 0, points.shape[1])),
            np.zeros((count, len(data) if wanted and needed[2] else 0, data.shape[1])),
            np.zeros((count, correlation[1].size if wanted and any(needed[3:]) else 0)),
        )
        weights = np.zeros(0) if cotangent is None else as_array(cotangent)
        layout, no_rows = (0,) * features.shape[-1], np.zeros((0, 0))
        _visit(blocks.numpy(), points, data, layout, *correlation, weights, *sums, no_rows)
    values, for_points, for_residuals, for_parameter = (_add_up(part).to(features.dtype) for part in sums)
    if not wanted:
        return [values]
    for_profile = [for_parameter.view_as(p) if len(for_parameter) else for_parameter for p in profile.parameters]
    return [values, for_points[:-1, :-1], for_points[:-1, -1], for_residuals, *for_profile]


def inverse_factor_rows(blocks: Tensor, features: Tensor, noise: Tensor, profile: Profile) -> Tensor:
    """u for each block."""
    points, rows = _pack_points(features, noise), np.empty(tuple(blocks.shape))
    with workers(len(blocks) // WIDTH) as count:
        unused = _Sums(np.zeros((count, 1)), np.zeros((count, 0, 0)), np.zeros((count, 0, 0)), np.zeros((count, 0)))
        layout, no_data = (0,) * features.shape[-1], np.zeros((len(features), 0))
        _visit(blocks.numpy(), points, no_data, layout, *pack(profile), np.zeros(0), *unused, rows)
    return torch.from_numpy(rows).to(features.dtype)


def _add_up(parts: Array) -> Tensor:
    first, *others = torch.from_numpy(parts)
    for other in others:
        first += other
    return first


def _pack_points(features: Tensor, noise: Tensor) -> Array:
    """Features and noise side by side. The index −1 of padding finds a last point of pure unit noise."""
    points = np.empty((len(features) + 1, features.shape[1] + 1))
    view = torch.from_numpy(points)
    view[:-1, :-1], view[:-1, -1] = features.detach(), noise.detach()
    points[-1, :-2], points[-1, -2:] = points[0, :-2], (0.0, 1.0)
    return points


@inlined
def _at(i: int, j: int) -> int:
    """Where entry (i, j) of a packed lower triangle of lanes starts."""
    return ((i * (i + 1) >> 1) + j) * WIDTH


@inlined
def _factorize(size: int, factor: Array) -> None:
    """Cholesky in place, leaving the reciprocals of the pivots on the diagonal.

    Four rows at a time share their loads of the rows above, so the array has up to three spare rows.
    """
    for top in range(0, size, _ROWS):
        for j in range(min(size, top + _ROWS)):
            sums = zeros(_ROW_LAYOUT)
            for k in range(j):
                shared = load(factor, _at(j, k))
                for i in range(_ROWS):
                    sums = tuple_setitem(sums, i, sums[i] + load(factor, _at(top + i, k)) * shared)
            for i in range(_ROWS):
                if top + i == j:
                    store(factor, _at(j, j), rsqrt(load(factor, _at(j, j)) - sums[i]))
                elif j < top + i < size:
                    at = _at(top + i, j)
                    store(factor, at, (load(factor, at) - sums[i]) * load(factor, _at(j, j)))


@inlined
def _solve_lower(size: int, factor: Array, vector: Array) -> None:
    for i in range(size):
        value = load(vector, i * WIDTH)
        for k in range(i):
            value -= load(factor, _at(i, k)) * load(vector, k * WIDTH)
        store(vector, i * WIDTH, value * load(factor, _at(i, i)))


@inlined
def _solve_upper(size: int, factor: Array, vector: Array) -> None:
    for i in range(size - 1, -1, -1):
        value = load(vector, i * WIDTH) * load(factor, _at(i, i))
        store(vector, i * WIDTH, value)
        for k in range(i):
            store(vector, k * WIDTH, load(vector, k * WIDTH) - load(factor, _at(i, k)) * value)


@inlined
def _fill(vector: Array, value: Lanes) -> None:
    for start in range(0, len(vector), WIDTH):
        store(vector, start, value)


@reassociating
def _innovate(
    block: Array, lane: int, u: Array, data: Array, weights: Array, z: Array, mixed: Array, values: Array,
    data_gradient: Array,
) -> float:  # fmt: skip
    """Add one block's z² to ``values``. For the gradient, set ȳ = Σ c z y and return Σ c z²."""
    num_realizations = data.shape[1]
    for k in range(num_realizations):
        z[k] = 0.0
    for i in range(len(block)):
        if block[i] >= 0:
            row, coefficient = np.uint64(block[i]), u[i * WIDTH + lane]
            for k in range(num_realizations):
                z[k] += coefficient * data[row, k]
    for k in range(num_realizations):
        values[k] += z[k] * z[k]
    if not len(weights):
        return 0.0
    energy = 0.0
    for k in range(num_realizations):
        energy += weights[k] * z[k] * z[k]
        z[k] *= weights[k]
    for i in range(len(block)):
        if block[i] >= 0:
            row, coefficient, product = np.uint64(block[i]), 2 * u[i * WIDTH + lane], 0.0
            for k in range(num_realizations):
                product += z[k] * data[row, k]
            mixed[i * WIDTH + lane] = product
            if len(data_gradient):
                for k in range(num_realizations):
                    data_gradient[row, k] += coefficient * z[k]
    return energy


@inlined
def _add_point_gradients(size: int, local: Array, saved: Array, u: Array, b: Array, like: Point, out: Array) -> None:
    """Carry ∂/∂Ψ = u bᵀ + b uᵀ to the features and the noise, from each pair's saved scale, g and slope."""
    stride, z = (len(like) + 1) * WIDTH, like[0]
    for i in range(size):
        for part in range(0, WIDTH, NARROW):
            first, row_sum = load_point(local, i * stride + part, WIDTH, like), zeros(like)
            u_i, b_i = load_like(u, i * WIDTH + part, z), load_like(b, i * WIDTH + part, z)
            store(out, (i + 1) * stride - WIDTH + part, 2.0 * u_i * b_i)
            for j in range(i + 1):
                second, at = load_point(local, j * stride + part, WIDTH, like), 3 * _at(i, j) + part
                scale, g, slope = (
                    load_like(saved, at, z),
                    load_like(saved, at + WIDTH, z),
                    load_like(saved, at + 2 * WIDTH, z),
                )
                cotangent = u_i * load_like(b, j * WIDTH + part, z) + b_i * load_like(u, j * WIDTH + part, z)
                for_first, for_second = pair_gradient(
                    first, second, scale, g, slope, cotangent * (1.0 if i == j else 2.0)
                )
                row_sum = add_points(row_sum, for_first)
                add_to_array(out, j * stride + part, WIDTH, for_second)
            add_to_array(out, i * stride + part, WIDTH, row_sum)


@compiled
def _visit_share(
    blocks: Array, points: Array, data: Array, layout: Layout, correlation: Correlation, weights: Array,
    values: Array, point_gradient: Array, data_gradient: Array, parameter_gradient: Array, rows: Array,
) -> None:  # fmt: skip
    size, num_columns = blocks.shape[1], len(layout) + 1
    stride, noise = num_columns * WIDTH, len(layout) * WIDTH
    local, local_gradient = scratch(size * stride), scratch(size * stride)
    factor, saved = scratch(_at(size + _ROWS, 0)), scratch(3 * _at(size, 0))
    u, b, energies, z = scratch(size * WIDTH), scratch(size * WIDTH), scratch(WIDTH), scratch(data.shape[1])
    for start in range(0, len(blocks), WIDTH):
        num_lanes = min(WIDTH, len(blocks) - start)
        for lane in range(WIDTH):
            for i in range(size):
                index = blocks[start + lane, i] if lane < num_lanes else -1
                for f in range(num_columns):
                    local[np.uint64(i * stride + f * WIDTH + lane)] = points[index, f]

        for i in range(size):
            first = load_point(local, i * stride, WIDTH, layout)
            for j in range(i + 1):
                second = load_point(local, j * stride, WIDTH, layout)
                scale, s = geometry(first, second)
                g, slope = correlate(correlation, s)
                store(factor, _at(i, j), first[-1] * second[-1] * scale * g)
                if len(weights):
                    store(saved, 3 * _at(i, j), scale)
                    store(saved, 3 * _at(i, j) + WIDTH, g)
                    store(saved, 3 * _at(i, j) + 2 * WIDTH, slope)
            store(factor, _at(i, i), load(factor, _at(i, i)) + load(local, i * stride + noise))
        _factorize(size, factor)
        _fill(u, splat(0.0))
        store(u, (size - 1) * WIDTH, 1.0)
        _solve_upper(size, factor, u)

        _fill(b, splat(0.0))
        for lane in range(num_lanes):
            values[-1] -= 2 * np.log(u[(size - 1) * WIDTH + lane])
            energies[lane] = _innovate(blocks[start + lane], lane, u, data, weights, z, b, values, data_gradient)
            if len(rows):
                for i in range(size):
                    rows[start + lane, i] = u[i * WIDTH + lane]
        if not len(weights):
            continue

        # ∂/∂Ψ = u bᵀ + b uᵀ with b = (c_logdet − Σ c z²) u/2 − Ψ_nn⁻¹ȳ, where n are the neighbours.
        _solve_lower(size - 1, factor, b)
        _solve_upper(size - 1, factor, b)
        store(b, (size - 1) * WIDTH, 0.0)
        for i in range(0, size * WIDTH, WIDTH):
            store(b, i, 0.5 * (weights[-1] - load(energies, 0)) * load(u, i) - load(b, i))
        _fill(local_gradient, splat(0.0))
        _add_point_gradients(size, local, saved, u, b, narrow_zeros(layout), local_gradient)
        for i in range(size if len(parameter_gradient) else 0):
            first = load_point(local, i * stride, WIDTH, layout)
            for j in range(i):
                second = load_point(local, j * stride, WIDTH, layout)
                scale, s = geometry(first, second)
                cotangent = 2.0 * (load(u, i * WIDTH) * load(b, j * WIDTH) + load(b, i * WIDTH) * load(u, j * WIDTH))
                g = load(saved, 3 * _at(i, j) + WIDTH)
                add_parameter_gradient(
                    correlation, s, g, cotangent * first[-1] * second[-1] * scale, parameter_gradient
                )
        for lane in range(num_lanes):
            for i in range(size):
                index = blocks[start + lane, i]
                for f in range(num_columns):
                    point_gradient[index, f] += local_gradient[np.uint64(i * stride + f * WIDTH + lane)]


@threaded
def _visit(
    blocks: Array, points: Array, data: Array, layout: Layout, family: int, parameter: Array, weights: Array,
    values: Array, point_gradient: Array, data_gradient: Array, parameter_gradient: Array, rows: Array,
) -> None:  # fmt: skip
    count = len(values)
    for worker in prange(count):
        start, stop = np.int64(worker) * len(blocks) // count, (np.int64(worker) + 1) * len(blocks) // count
        _visit_share(
            blocks[start:stop], points, data, layout, (family, parameter), weights, values[worker],
            point_gradient[worker], data_gradient[worker], parameter_gradient[worker], rows[start:stop],
        )  # fmt: skip
