"""Linear algebra on packed lower triangles and on vectors, with one matrix in each lane."""

from numba.cpython.unsafe.tuple import tuple_setitem

from .jit import Array, helper, inlined
from .lanes import WIDTH, Lanes, load, splat, sqrt, store

SPARE_ROWS = 4  # that a triangle needs beyond its own, since so many are factorised at a time


@inlined
def at(i: int, j: int) -> int:
    """Where entry (i, j) starts."""
    return ((i * (i + 1) >> 1) + j) * WIDTH


@helper
def factorize(size: int, factor: Array) -> None:
    """Cholesky in place, leaving the reciprocals of the pivots on the diagonal.

    Four rows at a time share their loads of the rows above.
    """
    zero = splat(0.0)
    for top in range(0, size, SPARE_ROWS):
        for j in range(min(size, top + SPARE_ROWS)):
            sums = zero, zero, zero, zero
            for k in range(j):
                shared = load(factor, at(j, k))
                for i in range(SPARE_ROWS):
                    sums = tuple_setitem(sums, i, sums[i] + load(factor, at(top + i, k)) * shared)
            for i in range(SPARE_ROWS):
                if top + i == j:
                    store(factor, at(j, j), 1.0 / sqrt(load(factor, at(j, j)) - sums[i]))
                elif j < top + i < size:
                    place = at(top + i, j)
                    store(factor, place, (load(factor, place) - sums[i]) * load(factor, at(j, j)))


@inlined
def dot(size: int, first: Array, start: int, second: Array) -> Lanes:
    """Of ``second`` with the entries of ``first`` from ``start`` on. Two sums halve the latency."""
    even, odd = splat(0.0), splat(0.0)
    for k in range(0, (size - 1) * WIDTH, 2 * WIDTH):
        even += load(first, start + k) * load(second, k)
        odd += load(first, start + k + WIDTH) * load(second, k + WIDTH)
    if size & 1:
        even += load(first, start + (size - 1) * WIDTH) * load(second, (size - 1) * WIDTH)
    return even + odd


@inlined
def subtract_multiple(size: int, factor: Lanes, source: Array, start: int, vector: Array) -> None:
    for k in range(0, size * WIDTH, WIDTH):
        store(vector, k, load(vector, k) - factor * load(source, start + k))


@inlined
def scale(size: int, factor: Lanes, vector: Array) -> None:
    for k in range(0, size * WIDTH, WIDTH):
        store(vector, k, factor * load(vector, k))


@inlined
def clear(vector: Array) -> None:
    for start in range(0, len(vector), WIDTH):
        store(vector, start, 0.0)


@helper
def solve_lower(size: int, factor: Array, vector: Array) -> None:
    for i in range(size):
        store(vector, i * WIDTH, (load(vector, i * WIDTH) - dot(i, factor, at(i, 0), vector)) * load(factor, at(i, i)))


@helper
def solve_upper(size: int, factor: Array, vector: Array) -> None:
    for i in range(size - 1, -1, -1):
        value = load(vector, i * WIDTH) * load(factor, at(i, i))
        store(vector, i * WIDTH, value)
        subtract_multiple(i, value, factor, at(i, 0), vector)


@helper
def inverse_rows(factor: Array, first: int, rows: Array) -> None:
    """``SPARE_ROWS`` rows of L⁻¹ from the ``first`` on, side by side. They share their loads of L."""
    zero, end = splat(0.0), first + SPARE_ROWS
    for j in range(end - 1, -1, -1):
        sums = zero, zero, zero, zero
        for i in range(j + 1, end):
            shared = load(factor, at(i, j))
            for k in range(SPARE_ROWS):
                sums = tuple_setitem(sums, k, sums[k] + load(rows, (i * SPARE_ROWS + k) * WIDTH) * shared)
        for k in range(SPARE_ROWS):
            unit = 1.0 if j == first + k else 0.0
            store(rows, (j * SPARE_ROWS + k) * WIDTH, (unit - sums[k]) * load(factor, at(j, j)))


@helper
def add_squares(size: int, weight: float, rows: Array, out: Array) -> None:
    """Add that multiple of uuᵀ for each of those rows, as the cotangent of a lower triangle."""
    for i in range(size):
        start = i * SPARE_ROWS * WIDTH
        own = (
            2 * weight * load(rows, start), 2 * weight * load(rows, start + WIDTH),
            2 * weight * load(rows, start + 2 * WIDTH), 2 * weight * load(rows, start + 3 * WIDTH),
        )  # fmt: skip
        for j in range(i + 1):
            product = own[0] * load(rows, j * SPARE_ROWS * WIDTH)
            for k in range(1, SPARE_ROWS):
                product += own[k] * load(rows, (j * SPARE_ROWS + k) * WIDTH)
            store(out, at(i, j), load(out, at(i, j)) + (0.5 if i == j else 1.0) * product)


@helper
def symmetric_product(size: int, u: Array, b: Array, out: Array, add: bool) -> None:
    """Write or add ubᵀ + buᵀ, as the cotangent of a lower triangle: an entry off the diagonal stands for two."""
    for i in range(size):
        u_i, b_i = 2.0 * load(u, i * WIDTH), 2.0 * load(b, i * WIDTH)
        for j in range(i):
            before = load(out, at(i, j)) if add else splat(0.0)
            store(out, at(i, j), before + u_i * load(b, j * WIDTH) + b_i * load(u, j * WIDTH))
        store(out, at(i, i), (load(out, at(i, i)) if add else splat(0.0)) + u_i * load(b, i * WIDTH))
