"""The variants of Triton's kernels that this package's models use, for checking or compiling them all."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..backends import matern_table
from ..backends.composition import Composition, Factor
from ..backends.formula import Diagonal, Form, Linear, Nonstationary, Stationary
from ..backends.gpu.gate import MOST_FEATURES
from ..backends.gpu.variants import Structure, block_size, search_slots
from ..backends.profile import Family, Profile
from ..operators.groups import GROUP_SIZE, group_width
from . import geometry

_NEIGHBORS = 30
# The numbers in a correlation's parameter. A learned table comes with its tangent.
_SIZES = {Family.MATERN_TABLE: 2 * matern_table.SIZE, Family.POWERED_EXPONENTIAL: 1, Family.RATIONAL_QUADRATIC: 1}


class Variant(NamedTuple):
    label: str
    task: str  # with the arguments, as ``gate.checked`` takes them
    arguments: tuple[Any, ...]


def _single(form: type[Form], num_features: int, family: Family = Family.MATERN_TABLE) -> Structure:
    sizes = (_SIZES[family],) if family in _SIZES else ()
    factor = Factor(form, num_features, Profile.of(family), len(sizes))
    return Structure(Composition((factor,), ((0,),), ()), sizes)


def _joined(left: Structure, right: Structure, product: bool = False) -> Structure:
    return Structure(left.composition.joined(right.composition, product), left.sizes + right.sizes)


def _nonstationary(num_dims: int, family: Family = Family.MATERN_TABLE) -> Structure:
    return _single(Nonstationary, (num_dims + 1) * (num_dims + 2) // 2, family)


def _of_pairs(label: str, structure: Structure) -> Iterator[Variant]:
    single, group = block_size(_NEIGHBORS + 1), block_size(group_width(_NEIGHBORS) + GROUP_SIZE)
    yield Variant(f"matrix, {label}", "matrix", (structure,))
    yield Variant(f"product, {label}", "product", (structure,))
    yield Variant(f"Vecchia terms, {label}", "terms", (structure, single, 1))
    yield Variant(f"Vecchia terms in groups, {label}", "terms", (structure, group, GROUP_SIZE))
    yield Variant(f"factor's rows, {label}", "rows", (structure, single))


def usual(num_dims: int) -> Iterator[Variant]:
    """Those of an adaptive kernel over up to three coordinates, with 30 neighbours, and 60 to predict."""
    label, num_values = f"Q = {num_dims}", num_dims * (num_dims + 1) // 2 + 1
    yield from _of_pairs(label, _nonstationary(num_dims))
    yield Variant(f"rows to predict, {label}", "rows", (_nonstationary(num_dims), block_size(2 * _NEIGHBORS + 1)))
    yield Variant(f"features, {label}", "features", (geometry.euclidean_columns, num_dims, num_values))
    if num_dims > 1:
        yield Variant(
            f"features on the sphere, {label}", "features", (geometry.polar_columns, num_dims + 1, num_values)
        )
    yield Variant(f"splines, {label}", "splines", (4**num_dims,))
    yield Variant("sparse products and solves", "sparse", ())
    for count in 1, _NEIGHBORS, 2 * _NEIGHBORS:
        yield Variant(f"search for the nearest {count}", "search", (search_slots(count),))


def others() -> Iterator[Variant]:
    """Each other correlation and form, a composition, the narrowest and the widest blocks, and the widest points."""
    for family in sorted(set(Family) - {Family.MATERN_TABLE}):
        label = family.name.lower().replace("_", " ")
        yield Variant(f"Vecchia terms, {label}", "terms", (_nonstationary(2, family), block_size(_NEIGHBORS + 1), 1))
    smooth, linear = _single(Stationary, 3, Family.SQUARED_EXPONENTIAL), _single(Linear, 2, Family.SQUARED_EXPONENTIAL)
    yield from _of_pairs("two scales", _joined(_nonstationary(2), _nonstationary(2)))
    composed = functools.reduce(_joined, [_joined(_nonstationary(2), smooth, product=True), linear])
    yield Variant("product, times RBF plus linear", "product", (composed,))
    yield Variant("matrix, 8 inputs", "matrix", (_single(Diagonal, 17),))
    yield from (Variant(f"rows of {size}", "rows", (_nonstationary(2), size)) for size in (16, 128))
    num_inputs = (MOST_FEATURES - 1) // 2
    yield from _of_pairs(f"{num_inputs} inputs", _single(Diagonal, 2 * num_inputs + 1))


def everything() -> list[Variant]:
    return list(dict.fromkeys([*usual(1), *usual(2), *usual(3), *others()]))
