"""The pair formula and its gradient, for one pair in each lane.

A point is a tuple of lanes, one for each feature. Numba compiles one version for each length of
tuple, so the loops over coordinates below unroll.
"""

from typing import Any

from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import overload

from .correlations import Correlation, correlate
from .jit import Array, inlined
from .lanes import Lanes, add_points, if_less, load_like, rsqrt, scaled, splat, store, zeros

Point = tuple[Lanes, ...]
Layout = tuple[int, ...]  # Any tuple with one entry for each feature: its type carries Q.


@inlined
def load_point(array: Array, start: int, stride: int, layout: Layout) -> Point:
    point = zeros(layout)
    for f in range(len(layout)):
        point = tuple_setitem(point, f, load_like(array, start + f * stride, point[f]))
    return point


@inlined
def repeat_point(features: Array, column: int, layout: Layout) -> Point:
    point = zeros(layout)
    for f in range(len(layout)):
        point = tuple_setitem(point, f, splat(features[f, column]))
    return point


@inlined
def add_to_array(array: Array, start: int, stride: int, point: Point) -> None:
    for f in range(len(point)):
        store(array, start + f * stride, load_like(array, start + f * stride, point[f]) + point[f])


def _solve_1(a, b):  # type: ignore[no-untyped-def]
    return 0.5 * (a[1] + b[1]), (zeros(a)[0] + 1.0,), (a[0] - b[0],)


def _solve_2(a, b):  # type: ignore[no-untyped-def]
    x, y = a[0] - b[0], a[1] - b[1]
    xx, xy, yy = 0.5 * (a[2] + b[2]), 0.5 * (a[3] + b[3]), 0.5 * (a[4] + b[4])
    return xx * yy - xy * xy, (yy, 0.0 - xy, xx), (yy * x - xy * y, xx * y - xy * x)


def _solve_3(a, b):  # type: ignore[no-untyped-def]
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    xx, xy, xz = 0.5 * (a[3] + b[3]), 0.5 * (a[4] + b[4]), 0.5 * (a[5] + b[5])
    yy, yz, zz = 0.5 * (a[6] + b[6]), 0.5 * (a[7] + b[7]), 0.5 * (a[8] + b[8])
    c0, c1, c2 = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    c3, c4, c5 = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    product = (c0 * x + c1 * y + c2 * z, c1 * x + c3 * y + c4 * z, c2 * x + c4 * y + c5 * z)
    # Expanding along a row would square the condition number in the rounding error.
    return (c3 * c5 - c4 * c4) / xx, (c0, c1, c2, c3, c4, c5), product


def _solve(a: Point, b: Point) -> Any:
    """|M|, the upper triangle of adj M, and (adj M) h."""
    raise NotImplementedError("Only compiled code can call this.")


@overload(_solve, jit_options={"forceinline": True})
def _choose_solve(a, b):  # type: ignore[no-untyped-def]  # Numba compares these signatures.
    return {3: _solve_1, 6: _solve_2, 10: _solve_3}[len(a)]


def _outer(u: Point, v: Point) -> Any:
    """The upper triangle of uvᵀ."""
    raise NotImplementedError("Only compiled code can call this.")


@overload(_outer, jit_options={"forceinline": True})
def _choose_outer(u, v):  # type: ignore[no-untyped-def]
    return {
        1: lambda u, v: (u[0] * v[0],),
        2: lambda u, v: (u[0] * v[0], u[0] * v[1], u[1] * v[1]),
        3: lambda u, v: (u[0] * v[0], u[0] * v[1], u[0] * v[2], u[1] * v[1], u[1] * v[2], u[2] * v[2]),
    }[len(u)]


def _for_upper_triangle(m: Point) -> Any:
    """From −∂k/∂M to the gradient for Σ, which is half of M. An entry off the diagonal stands for two."""
    raise NotImplementedError("Only compiled code can call this.")


@overload(_for_upper_triangle, jit_options={"forceinline": True})
def _choose_triangle(m):  # type: ignore[no-untyped-def]
    return {
        1: lambda m: (-0.5 * m[0],),
        3: lambda m: (-0.5 * m[0], -1.0 * m[1], -0.5 * m[2]),
        6: lambda m: (-0.5 * m[0], -1.0 * m[1], -1.0 * m[2], -0.5 * m[3], -1.0 * m[4], -0.5 * m[5]),
    }[len(m)]


@inlined
def geometry(a: Point, b: Point) -> tuple[Lanes, Lanes]:
    """|M|^(−½) and s = hᵀM⁻¹h."""
    determinant, _, product = _solve(a, b)
    scale = rsqrt(determinant)
    s = product[0] * (a[0] - b[0])
    for q in range(1, len(product)):
        s += product[q] * (a[q] - b[q])
    return scale, if_less(s, 0.0, 0.0, s) * scale * scale


@inlined
def pair_covariance(a: Point, b: Point, correlation: Correlation) -> Lanes:
    scale, s = geometry(a, b)
    return a[-1] * b[-1] * scale * correlate(correlation, s)[0]


@inlined
def pair_gradient(a: Point, b: Point, scale: Lanes, g: Lanes, slope: Lanes, cotangent: Lanes) -> tuple[Point, Point]:
    """``cotangent · ∂k`` with respect to both points.

    With v = M⁻¹h and c = w w′|M|^(−½): ∂k/∂h = 2c g′v and ∂k/∂M = −c(g′vvᵀ + gM⁻¹/2).
    """
    _, adjugate, product = _solve(a, b)
    inverse_determinant = scale * scale
    c = cotangent * a[-1] * b[-1] * scale * inverse_determinant
    pull, unweighted = c * slope, cotangent * scale * g
    outer = _outer(scaled(pull * inverse_determinant, product), product)
    for_sigma = _for_upper_triangle(add_points(outer, scaled(0.5 * c * g, adjugate)))
    return (
        scaled(2.0 * pull, product) + for_sigma + (unweighted * b[-1],),
        scaled(-2.0 * pull, product) + for_sigma + (unweighted * a[-1],),
    )
