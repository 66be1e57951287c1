"""A composition's value and gradient on a patch of pairs, which is a dense tile or a set of Vecchia blocks.

The traced routines are handed in as addresses, so Numba compiles these loops once for all kernels.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..composition import Composition
from . import routines
from .jit import Array, aligned_zeros, as_array, compiled, helper, inlined, scratch
from .lanes import RUN, VECTOR, WIDTH, address, call, load, splat, store

# The columns of ``Program.factors``: four routines, and where the factor's features, parameter and workspace start.
_GEOMETRY, _CORRELATE, _PULL_BACK, _DIFFERENTIATE_SHAPE, _COLUMN, _PARAMETER, _SLOT = range(7)
# A factor's arrays in the workspace. The pivots take as many as they need. Before all comes a factor's cotangent.
_C, _S, _K, _G, _SLOPE, _PIVOTS = range(6)

Patch = tuple[int, int, int, int]  # stride, rows, columns and growth, as ``routines`` describes them


class Program(NamedTuple):
    factors: Array  # with a last row for where the parameters and the workspace end
    terms: Array  # terms × factors, true where one has the other
    parameters: Array

    @classmethod
    def of(cls, composition: Composition, gradient: bool = False, learn_shape: bool = False) -> "Program":
        rows, values, start, slot = [], [], 0, 1
        form: Any  # Mypy does not see that a class is hashable.
        for form, columns, (_, parameters, family) in composition.parts():
            assert family is not None
            size = columns.stop - columns.start
            backward = routines.pull_back(form, size) if gradient else 0
            by_shape = routines.differentiate_shape(family) if learn_shape and parameters else 0
            rows.append(
                [
                    routines.geometry(form, size),
                    routines.correlate(family),
                    backward,
                    by_shape,
                    columns.start,
                    start,
                    slot,
                ]
            )
            shape = as_array(parameters[0]).ravel() if parameters else np.zeros(1)
            values.append(
                shape if len(shape) > 1 else shape.repeat(VECTOR)
            )  # A shape's gradient is summed lane by lane.
            start, slot = start + len(values[-1]), slot + _PIVOTS + form.num_pivots(size)
        terms = np.array([[f in term for f in range(len(rows))] for term in composition.terms])
        factors = np.array([*rows, [0] * _PARAMETER + [start, slot]], np.int64)
        return cls(factors, terms, np.concatenate(values, out=aligned_zeros(start)))

    def blank_gradients(self, count: int, learn_shape: bool) -> Array:
        """For the parameters, one row for each worker."""
        return aligned_zeros(count, len(self.parameters) * learn_shape)

    def gradients(self, composition: Composition, sums: Array) -> list[Tensor]:
        """For each of the composition's parameters, from the workers' rows."""
        if not sums.size:
            return [torch.zeros_like(parameter) for parameter in composition.parameters]
        total, starts = sums.sum(0), self.factors[:, _PARAMETER]
        pieces = [total[start:stop] for start, stop in itertools.pairwise(starts)]
        return [
            torch.from_numpy(piece.reshape(-1, parameter.numel()).sum(0).reshape(parameter.shape)).to(parameter.dtype)
            for piece, (_, _, profile) in zip(pieces, composition.parts(), strict=True)
            for parameter in profile.parameters
        ]


@inlined
def padded_length(num_doubles: int) -> int:
    """Of an array for a patch's pairs: whole runs, and not a multiple of the cache's period."""
    return ((num_doubles + RUN - 1) // RUN | 1) * RUN


@compiled
def workspace(program: Program, num_doubles: int) -> Array:
    count, length = program.factors[-1, _SLOT], padded_length(num_doubles)
    return scratch(count * length).reshape(count, length)


@inlined
def _count_doubles(patch: Patch) -> int:
    _, rows, columns, growth = patch
    return (rows * columns + growth * (rows * (rows - 1) >> 1)) * WIDTH


@inlined
def _array(work: Array, slot: int) -> int:
    return address(work, slot * work.shape[1])


@inlined
def _is_multiplied(program: Program, factor: int) -> bool:
    for term in range(len(program.terms)):
        for other in range(program.terms.shape[1]):
            if program.terms[term, factor] and program.terms[term, other] and other != factor:
                return True
    return False


@helper
def _combine(program: Program, length: int, work: Array, without: int, weights: Array, out: Array) -> None:
    """The sum of the terms or, for a factor to go ``without``, the derivative by its value times ``weights``."""
    for start in range(0, length, WIDTH):
        total = splat(0.0)
        for term in range(len(program.terms)):
            if without < 0 or program.terms[term, without]:
                product = splat(1.0) if without < 0 else load(weights, start)
                for f in range(program.terms.shape[1]):
                    if program.terms[term, f] and f != without:
                        product *= load(work, (program.factors[f, _SLOT] + _K) * work.shape[1] + start)
                total += product
        store(out, start, total)


@helper
def evaluate(program: Program, patch: Patch, first: int, second: int, work: Array, out: Array) -> None:
    """Write the covariances of the points at two addresses, and keep in ``work`` what their gradient needs."""
    length, num_factors = _count_doubles(patch), program.terms.shape[1]
    for f in range(num_factors):
        shift, slot = 8 * WIDTH * program.factors[f, _COLUMN], program.factors[f, _SLOT]
        c, s, g, slope = (
            _array(work, slot + _C),
            _array(work, slot + _S),
            _array(work, slot + _G),
            _array(work, slot + _SLOPE),
        )
        k = _array(work, slot + _K) if num_factors > 1 else address(out, 0)
        parameter = address(program.parameters, program.factors[f, _PARAMETER])
        call(program.factors[f, _GEOMETRY], (first + shift, second + shift, *patch, c, s, _array(work, slot + _PIVOTS)))
        call(program.factors[f, _CORRELATE], ((length + RUN - 1) // RUN, parameter, c, s, k, g, slope))
    if num_factors > 1:
        _combine(program, length, work, -1, out, out)


@helper
def differentiate(
    program: Program, patch: Patch, first: int, second: int, work: Array, cotangent: Array, for_first: int,
    for_second: int, for_parameters: Array,
) -> None:  # fmt: skip
    """After :func:`evaluate`, add to the gradients of the points and of the parameters, if the program has those."""
    length, num_factors = _count_doubles(patch), program.terms.shape[1]
    for f in range(num_factors if program.factors[0, _PULL_BACK] else 0):
        shift, slot, weights = 8 * WIDTH * program.factors[f, _COLUMN], program.factors[f, _SLOT], address(cotangent, 0)
        if _is_multiplied(program, f):
            _combine(program, length, work, f, cotangent, work[0])
            weights = address(work, 0)
        c, s, g = _array(work, slot + _C), _array(work, slot + _S), _array(work, slot + _G)
        saved = g, _array(work, slot + _SLOPE), _array(work, slot + _PIVOTS)
        points, sums = (first + shift, second + shift), (for_first + shift, for_second + shift)
        call(program.factors[f, _PULL_BACK], (*points, *patch, weights, *saved, *sums))
        if program.factors[f, _DIFFERENTIATE_SHAPE]:
            start = program.factors[f, _PARAMETER]
            parameter, out = address(program.parameters, start), address(for_parameters, start)
            call(program.factors[f, _DIFFERENTIATE_SHAPE], (length // VECTOR, parameter, c, s, g, weights, out))
