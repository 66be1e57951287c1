"""The pair formula k = c · g(s) and its adjoint, for any number of coordinates.

A point is a list of features. These may be tensors or traced lanes: only arithmetic and ``rsqrt`` are used.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

Number = Any
Point = Sequence[Number]
Entries = dict[tuple[int, int], Number]


class Geometry(NamedTuple):
    c: Number
    s: Number
    pivots: list[Number]  # what is costly to find again for the adjoint


def add_up(terms: Iterable[Number]) -> Number:
    return functools.reduce(operator.add, terms)


def multiply(factors: Iterable[Number]) -> Number:
    return functools.reduce(operator.mul, factors)


def horner(coefficients: Sequence[Number], t: Number) -> tuple[Number, Number]:
    """A polynomial, with its constant first, and its derivative."""
    value, slope = coefficients[-1] * t + coefficients[-2], coefficients[-1]
    for coefficient in reversed(coefficients[:-2]):
        value, slope = value * t + coefficient, slope * t + value
    return value, slope


def count_coordinates(num_features: int) -> int:
    """Q, from the Q + Q(Q + 1)/2 + 1 features of a nonstationary point."""
    return (math.isqrt(8 * num_features + 1) - 3) // 2


class Form:
    """How two points' features give c and s."""

    @staticmethod
    def num_pivots(num_features: int) -> int:
        return 0

    @staticmethod
    def geometry(a: Point, b: Point) -> Geometry:
        raise NotImplementedError

    @staticmethod
    def pull_back(a: Point, b: Point, pivots: list[Number], for_c: Number, for_s: Number) -> tuple[Point, Point]:
        """The gradients for both points, from those for c and s."""
        raise NotImplementedError


class Nonstationary(Form):
    """A point is its Q coordinates t, the upper triangle of Σ = A⁻¹ row by row, and the weight w = σ|Σ|^¼.

    With M = (Σ + Σ′)/2 and h = t − t′: c = w w′|M|^(−½) and s = hᵀM⁻¹h.
    """

    @staticmethod
    def num_pivots(num_features: int) -> int:
        return count_coordinates(num_features)

    @staticmethod
    def geometry(a: Point, b: Point) -> Geometry:
        pivots, _, z = _eliminate(a, b)
        c = multiply([2 ** (len(z) / 2) * a[-1], b[-1], *pivots])
        return Geometry(c, 2.0 * add_up(entry * entry for entry in z), pivots)

    @staticmethod
    def pull_back(a: Point, b: Point, pivots: list[Number], for_c: Number, for_s: Number) -> tuple[Point, Point]:
        """With T = Σ + Σ′ and v = T⁻¹h: ∂s/∂h = 4v, ∂s/∂T = −2vvᵀ and ∂c/∂T = −cT⁻¹/2."""
        _, lower, z = _eliminate(a, b, pivots)
        dims, inverse = range(len(z)), _invert(pivots, lower)
        v = [add_up(inverse[k, p] * z[k] for k in dims[p:]) for p in dims]
        for_weights = multiply([2 ** (len(z) / 2) * for_c, *pivots])
        for_weight, pull = for_weights * b[-1], 4.0 * for_s
        for_h, by_volume, for_sigma = [pull * entry for entry in v], for_weight * a[-1], []
        for p, q in _upper_triangle(len(z)):
            entry = for_h[p] * v[q] + by_volume * add_up(inverse[k, p] * inverse[k, q] for k in dims[q:])
            for_sigma.append(-0.5 * entry if p == q else -entry)  # An entry off the diagonal stands for two.
        return [*for_h, *for_sigma, for_weight], [*(-entry for entry in for_h), *for_sigma, for_weights * a[-1]]


class Diagonal(Form):
    """:class:`Nonstationary` for a diagonal Σ, in O(Q).

    A point is its Q coordinates, the root r of each length scale, and σ. Each direction then has a factor of its own
    in c, which is at most one, so that many directions cannot overflow.
    """

    @staticmethod
    def geometry(a: Point, b: Point) -> Geometry:
        size = len(a) // 2
        pivots = [(_fourth_power(a[q]) + _fourth_power(b[q])).rsqrt() for q in range(size, 2 * size)]
        factors = [math.sqrt(2) * a[q] * b[q] * pivot for q, pivot in enumerate(pivots, size)]
        scaled = [h * pivot for h, pivot in zip(_differences(a, b, size), pivots, strict=True)]
        return Geometry(multiply([a[-1], b[-1], *factors]), 2.0 * add_up(entry * entry for entry in scaled), pivots)

    @staticmethod
    def num_pivots(num_features: int) -> int:
        return num_features // 2

    @staticmethod
    def pull_back(a: Point, b: Point, pivots: list[Number], for_c: Number, for_s: Number) -> tuple[Point, Point]:
        """With T = r⁴ + r′⁴: ∂s/∂h = 4h/T, r ∂s/∂r = −8h²r⁴/T² and r ∂c/∂r = c (r′⁴ − r⁴)/T."""
        size = len(pivots)
        for_weights = multiply([for_c, *(math.sqrt(2) * a[q] * b[q] * pivot for q, pivot in enumerate(pivots, size))])
        by_volume, for_h, for_a, for_b = for_weights * a[-1] * b[-1], [], [], []
        for q, (h, pivot) in enumerate(zip(_differences(a, b, size), pivots, strict=True), size):
            share_a, share_b = (_fourth_power(point[q]) * pivot * pivot for point in (a, b))
            for_h.append(4.0 * for_s * h * pivot * pivot)
            imbalance, stretch = by_volume * (share_b - share_a), 2.0 * for_h[-1] * h
            for_a.append((imbalance - stretch * share_a) / a[q])
            for_b.append((-imbalance - stretch * share_b) / b[q])
        return [*for_h, *for_a, for_weights * b[-1]], [*(-entry for entry in for_h), *for_b, for_weights * a[-1]]


class Stationary(Form):
    """A point is its coordinates t in length scales, and a weight: c = w w′ and s = |t − t′|²."""

    @staticmethod
    def geometry(a: Point, b: Point) -> Geometry:
        return Geometry(a[-1] * b[-1], add_up(entry * entry for entry in _differences(a, b, len(a) - 1)), [])

    @staticmethod
    def pull_back(a: Point, b: Point, pivots: list[Number], for_c: Number, for_s: Number) -> tuple[Point, Point]:
        pull = 2.0 * for_s
        for_h = [pull * entry for entry in _differences(a, b, len(a) - 1)]
        return [*for_h, for_c * b[-1]], [*(-entry for entry in for_h), for_c * a[-1]]


class Linear(Form):
    """c is the dot product of the features, and s is zero."""

    @staticmethod
    def geometry(a: Point, b: Point) -> Geometry:
        c = add_up(entry * other for entry, other in zip(a, b, strict=True))
        return Geometry(c, 0.0 * c, [])

    @staticmethod
    def pull_back(a: Point, b: Point, pivots: list[Number], for_c: Number, for_s: Number) -> tuple[Point, Point]:
        return [for_c * entry for entry in b], [for_c * entry for entry in a]


class Difference(Linear):
    """As :class:`Linear`, with the second half of the products subtracted."""

    @staticmethod
    def geometry(a: Point, b: Point) -> Geometry:
        return Linear.geometry(a, _with_signs(b))

    @staticmethod
    def pull_back(a: Point, b: Point, pivots: list[Number], for_c: Number, for_s: Number) -> tuple[Point, Point]:
        return Linear.pull_back(_with_signs(a), _with_signs(b), pivots, for_c, for_s)


def _fourth_power(number: Number) -> Number:
    square = number * number
    return square * square


def _with_signs(point: Point) -> Point:
    return [*point[: len(point) // 2], *(-entry for entry in point[len(point) // 2 :])]


def _differences(a: Point, b: Point, count: int) -> list[Number]:
    return [a[q] - b[q] for q in range(count)]


def _upper_triangle(size: int) -> list[tuple[int, int]]:
    return [(p, q) for p in range(size) for q in range(p, size)]


def _eliminate(a: Point, b: Point, known: Sequence[Number] = ()) -> tuple[list[Number], Entries, list[Number]]:
    """For Σ + Σ′ = LLᵀ: the reciprocals of L's diagonal, unless they are known, the rest of L, and L⁻¹h.

    Entry by entry, this is many times faster than a batch of tiny Cholesky calls.
    """
    size = count_coordinates(len(a))
    z, pivots = _differences(a, b, size), list(known)
    lower: Entries = {}
    for index, (p, q) in enumerate(_upper_triangle(size), size):
        if p == q and known:
            continue
        entry = a[index] + b[index]
        for k in range(p):
            entry = entry - lower[p, k] * lower[q, k]
        if p == q:
            pivots.append(entry.rsqrt())
        else:
            lower[q, p] = entry * pivots[p]
    for p in range(size):
        for k in range(p):
            z[p] = z[p] - lower[p, k] * z[k]
        z[p] = z[p] * pivots[p]
    return pivots, lower, z


def _invert(pivots: list[Number], lower: Entries) -> Entries:
    inverse: Entries = {}
    for p, pivot in enumerate(pivots):
        inverse[p, p] = pivot
        for q in range(p):
            inverse[p, q] = -pivot * add_up(lower[p, k] * inverse[k, q] for k in range(q, p))
    return inverse
