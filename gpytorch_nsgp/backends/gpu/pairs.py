"""A composition's covariance of two points and its gradient, as functions for the kernels to call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import matern_table, slopes, symbolic
from ..composition import Composition
from ..formula import Number, horner
from ..profile import Family
from .tracing import Expression, device_function, entries
from .variants import Structure


class Pairs(NamedTuple):
    """What a kernel needs of a composition.

    ``value(a, b, shapes)`` takes two tuples of features, and the address of the parameters. ``pull_back(a, b, shapes,
    weight, sums)`` adds to a tuple of sums: the gradient for a, and then half of that for each shape that can
    move, since both points of a pair add it. As
    k(a, b) = k(b, a), that for b is the same call with the points exchanged.
    """

    composition: Composition
    shapes: Tensor
    value: Any
    pull_back: Any
    num_features: int
    num_sums: int

    @classmethod
    def of(cls, composition: Composition, features: Tensor) -> "Pairs":
        parts = [parameter.detach().flatten() for parameter in composition.parameters]
        structure: Any = Structure.of(composition)  # Mypy does not see that it is hashable.
        shapes = torch.cat(parts) if len(parts) > 1 else parts[0] if parts else features.new_empty(1)
        return cls(composition, shapes.to(features.dtype).contiguous(), *_trace(structure, features.dtype))

    @property
    def for_values(self) -> dict[str, Any]:
        return {"PAIR": self.value, "FEATURES": self.num_features}

    @property
    def for_gradients(self) -> dict[str, Any]:
        return {"PULL_BACK": self.pull_back, "FEATURES": self.num_features, "SUMS": self.num_sums}

    def shape_gradients(self, *sums: Tensor) -> list[Tensor]:
        """For the parameters, from the sums of all points."""
        gradients, column = [], self.num_features
        for parameter in self.composition.parameters:
            if parameter.numel() == matern_table.SIZE:
                gradients.append(torch.zeros_like(parameter))
                continue
            slope, column = functools.reduce(torch.add, (summed[..., column].sum() for summed in sums)), column + 1
            gradient = slope if parameter.numel() == 1 else matern_table.along_tangent(parameter, slope)
            gradients.append(gradient.view_as(parameter).to(parameter.dtype))
        return gradients


@functools.cache
def _trace(structure: Structure, dtype: torch.dtype) -> tuple[Any, Any, int, int]:
    composition, sizes, start = structure.composition, iter(structure.sizes), 0
    num_features, tiny = sum(factor.num_features for factor in composition.factors), torch.finfo(dtype).tiny ** 0.65
    a, b, factors = entries("a", num_features), entries("b", num_features), []
    for factor, (form, of_factor, profile) in zip(composition.factors, composition.parts(), strict=True):
        geometry, size = form.geometry(a[of_factor], b[of_factor]), next(sizes) if factor.num_parameters else 0
        factors.append((form, of_factor, geometry, *_correlate(profile.family, geometry.s, start, size, tiny)))
        start += size
    values, for_a, for_shapes = [geometry.c * g for _, _, geometry, g, *_ in factors], list[Number](), list[Number]()
    for number, (form, of_factor, (c, s, pivots), g, by_s, by_shape) in enumerate(factors):
        weight = composition.share(Expression("weight"), values, number)
        for_a += form.pull_back(a[of_factor], b[of_factor], pivots, weight * g, weight * c * by_s)[0]
        for_shapes += [] if by_shape is None else [s.if_less(tiny, 0.0, 0.5 * weight * c * by_shape)]
    terms = for_a + for_shapes
    sums = [before + term for before, term in zip(entries("sums", len(terms)), terms, strict=True)]
    value = device_function("a, b, shapes", composition.combine(values), dtype)
    return value, device_function("a, b, shapes, weight, sums", sums, dtype), num_features, len(sums)


def _correlate(family: Any, s: Number, start: int, size: int, tiny: float) -> tuple[Number, Number, Number]:
    """g, and its derivatives by s and by any shape, for a parameter that has ``size`` numbers from ``start`` on."""
    if family != Family.MATERN_TABLE:
        shape = Expression(f"tl.load(shapes + {start})")
        g, by_s = symbolic.in_closed_form(family, s, shape, tiny)
        return g, by_s, slopes.by_shape(family, s + tiny, shape, g) if size else None
    g, by_s = symbolic.from_table(s, _table_at(start), tiny)
    if size == matern_table.SIZE:
        return g, by_s, None
    row, t, _ = symbolic.locate(s)
    return g, by_s, horner(_table_at(start + matern_table.SIZE)(row), t)[0]


def _table_at(start: int) -> Callable[[Number], list[Expression]]:
    def look_up(row: Number) -> list[Expression]:
        address = Expression(f"shapes + {{0}}.to(tl.int32) * {matern_table.TERMS}", row)
        return [Expression(f"tl.load({{0}} + {start + k})", address) for k in range(matern_table.TERMS)]

    return look_up
