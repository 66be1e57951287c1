"""Each target given its neighbours, once the blocks' covariances Ψ = LLᵀ are factorised.

With u = L⁻ᵀe_last, the target's conditional variance is 1/u_last² and its innovation is z = uᵀy. For cotangents c of
z² and d of the log variance, that of Ψ is ubᵀ + buᵀ, with b = (d + cz²)u/2 − czΨ⁻¹y.
"""

from typing import NamedTuple

import numpy as np

from .jit import Array, helper, inlined
from .lanes import WIDTH, Lanes, load, splat, sqrt, store
from .triangles import (
    SPARE_ROWS,
    add_squares,
    at,
    clear,
    dot,
    inverse_rows,
    scale,
    solve_lower,
    solve_upper,
    subtract_multiple,
    symmetric_product,
)


class Group(NamedTuple):
    """``WIDTH`` blocks, one in each lane."""

    points: Array  # size × columns of lanes
    for_points: Array
    first_residual: int  # its column
    factor: Array
    cotangent: Array  # of Ψ
    vectors: Array  # u, b and one more, and then one for each point
    rows: Array  # some of L⁻¹


@inlined
def find_row(size: int, group: Group, u: Array) -> None:
    """That of the target which ends the leading ``size`` points."""
    clear(u)
    store(u, (size - 1) * WIDTH, 1.0)
    solve_upper(size, group.factor, u)


@helper
def add_complete(group: Group, size: int, weights: Array, sums: Array) -> None:
    """For the target that ends the leading ``size`` points, and realizations without gaps, which share u.

    Args:
        size: The last target comes first: it writes the cotangent, and the others add to that.
        weights: c for each realization and then d, or empty for no gradient.
        sums: Lanes of z² for each realization, and then of the log variances. Only the first of those is written.
    """
    stride, count = group.points.shape[1], len(sums) // (2 * WIDTH)
    u, b = group.vectors[0], group.vectors[1]
    find_row(size, group, u)
    for lane in range(WIDTH):
        sums[count * WIDTH + lane] -= 2 * np.log(u[(size - 1) * WIDTH + lane])
    clear(b)
    level = splat(0.0)
    for k in range(count):
        column, z = (group.first_residual + k) * WIDTH, splat(0.0)
        for i in range(size):
            z += load(u, i * WIDTH) * load(group.points, i * stride + column)
        store(sums, k * WIDTH, load(sums, k * WIDTH) + z * z)
        if len(weights):
            pull = weights[k] * z
            level += weights[count + k] - pull * z
            for i in range(size):
                place = i * stride + column
                store(b, i * WIDTH, load(b, i * WIDTH) - pull * load(group.points, place))
                store(group.for_points, place, load(group.for_points, place) + 2.0 * pull * load(u, i * WIDTH))
    if len(weights):
        _add_cotangent(size, group, level)


@helper
def add_together(group: Group, num_targets: int, weights: Array, sums: Array) -> None:
    """The same for all the targets, which is quicker if they outnumber the realizations.

    Their innovations z end L⁻¹y. With g = L⁻ᵀz and h = Ψ⁻¹y for the neighbours alone, the cotangent of Ψ is
    dΣuuᵀ − c(ggᵀ + ghᵀ + hgᵀ).
    """
    (size, stride), count = group.points.shape, len(sums) // (2 * WIDTH)
    g, h, first, product = group.vectors[0], group.vectors[1], size - num_targets, group.vectors[2]
    for start in range(first, size, SPARE_ROWS):  # The product of more pivots could overflow.
        store(product, 0, 1.0)
        for i in range(start, start + SPARE_ROWS):
            scale(1, load(group.factor, at(i, i)), product)
        for lane in range(WIDTH):
            sums[count * WIDTH + lane] -= 2 * np.log(product[lane])
    for k in range(count):
        column = (group.first_residual + k) * WIDTH
        for i in range(size):
            store(h, i * WIDTH, load(group.points, i * stride + column))
        solve_lower(size, group.factor, h)
        clear(g)
        for i in range(first * WIDTH, size * WIDTH, WIDTH):
            store(g, i, load(h, i))
            store(h, i, 0.0)
        store(sums, k * WIDTH, load(sums, k * WIDTH) + dot(size, g, 0, g))
        if len(weights):
            solve_upper(size, group.factor, g)
            solve_upper(first, group.factor, h)
            for i in range(size):
                store(group.for_points, i * stride + column, 2.0 * weights[k] * load(g, i * WIDTH))
                store(h, i * WIDTH, -weights[k] * (load(h, i * WIDTH) + 0.5 * load(g, i * WIDTH)))
            symmetric_product(size, g, h, group.cotangent, k > 0)
    level = 0.0
    for weight in weights[count:]:
        level += weight
    for start in range(first, size if len(weights) else 0, SPARE_ROWS):
        inverse_rows(group.factor, start, group.rows)
        add_squares(start + SPARE_ROWS, level, group.rows, group.cotangent)


@inlined
def _add_cotangent(size: int, group: Group, level: Lanes) -> None:
    """Given u, and −czy in the place of b. Ψ⁻¹y is uz plus the solution for the neighbours alone."""
    u, b = group.vectors[0], group.vectors[1]
    solve_lower(size - 1, group.factor, b)
    solve_upper(size - 1, group.factor, b)
    store(b, (size - 1) * WIDTH, 0.0)
    subtract_multiple(size, -0.5 * level, u, 0, b)
    symmetric_product(size, u, b, group.cotangent, size < len(group.points))


@helper
def pull_back_rows(group: Group, cotangents: Array) -> None:
    """The cotangent of Ψ from those of u, one for each lane. They take the place of 2czy."""
    size, u, b = len(group.points), group.vectors[0], group.vectors[1]
    find_row(size, group, u)
    clear(b)
    for lane in range(len(cotangents)):
        for i in range(size):
            b[i * WIDTH + lane] = -0.5 * cotangents[lane, i]
    _add_cotangent(size, group, dot(size, u, 0, b))


@inlined
def _project(size: int, directions: Array, count: int, vector: Array) -> None:
    for k in range(count):
        subtract_multiple(size, dot(size, directions[k], 0, vector), directions[k], 0, vector)


@inlined
def _normalize(size: int, vector: Array) -> None:
    scale(size, 1.0 / sqrt(dot(size, vector, 0, vector) + 1e-300), vector)  # An unused lane stays zero.


@inlined
def _mark_gaps(group: Group, realization: int, served: Array, y: Array, directions: Array) -> int:
    """Copy the residuals, with zeros in the gaps. Direction k becomes the unit vector of each lane's k-th gap."""
    column, most = (group.first_residual + realization) * WIDTH, 0
    clear(y)
    for lane in range(len(served)):
        count = 0
        for i in range(len(group.points) if served[lane, realization] else 0):
            value = group.points[i, np.uint64(column + lane)]
            if np.isnan(value):
                if count == most:
                    clear(directions[most])
                    most += 1
                directions[count, i * WIDTH + lane], count = 1.0, count + 1
            else:
                y[np.uint64(i * WIDTH + lane)] = value
    return most


@helper
def add_with_gaps(group: Group, served: Array, weights: Array, sums: Array) -> None:
    """The same for realizations with NaN, in the lanes that serve them.

    After whitening by L⁻¹, leaving out point j is projecting out L⁻¹e_j. So all realizations share one factor.
    """
    (size, stride), count = group.points.shape, served.shape[1]
    u, b, mask, directions = group.vectors[0], group.vectors[1], group.vectors[2], group.vectors[3:]
    last = (size - 1) * WIDTH
    clear(group.cotangent)
    for k in range(count):
        num_gaps = _mark_gaps(group, k, served, b, directions)
        for gap in range(num_gaps):
            solve_lower(size, group.factor, directions[gap])
            _project(size, directions, gap, directions[gap])
            _normalize(size, directions[gap])
        solve_lower(size, group.factor, b)
        _project(size, directions, num_gaps, b)
        clear(u)
        store(u, last, 1.0)
        _project(size, directions, num_gaps, u)
        _normalize(size, u)
        z = dot(size, u, 0, b)
        store(sums, k * WIDTH, load(sums, k * WIDTH) + z * z)
        for lane in range(WIDTH):
            mask[lane] = lane < len(served) and served[lane, k]
            if mask[lane]:
                sums[(count + k) * WIDTH + lane] -= 2 * np.log(
                    u[last + lane] * group.factor[at(size - 1, size - 1) + lane]
                )
        if len(weights):
            pull = weights[k] * z
            scale(size, 0.0 - pull, b)
            subtract_multiple(size, -0.5 * (weights[count + k] * load(mask, 0) + pull * z), u, 0, b)
            solve_upper(size, group.factor, u)
            solve_upper(size, group.factor, b)
            symmetric_product(size, u, b, group.cotangent, True)
            for i in range(size):
                store(
                    group.for_points, i * stride + (group.first_residual + k) * WIDTH, 2.0 * pull * load(u, i * WIDTH)
                )
