"""Sums of products of kernels, as the back ends see them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .formula import Form, Nonstationary, Number, add_up, multiply
from .profile import Family, Profile


class Factor(NamedTuple):
    """One kernel. Its features follow those of the factor before it, and so do its parameters."""

    form: type[Form]
    num_features: int
    profile: Profile  # without its parameters
    num_parameters: int


class Composition(NamedTuple):
    """The sum, over ``terms``, of the product of the factors that each lists."""

    factors: tuple[Factor, ...]
    terms: tuple[tuple[int, ...], ...]
    parameters: tuple[Tensor, ...]

    @classmethod
    def single(cls, form: type[Form], num_features: int, profile: Profile) -> "Composition":
        factor = Factor(form, num_features, profile.with_parameters(), len(profile.parameters))
        return cls((factor,), ((0,),), profile.parameters)

    @classmethod
    def of(cls, formula: "Formula", features: Tensor) -> "Composition":
        return formula if isinstance(formula, Composition) else cls.single(Nonstationary, features.shape[-1], formula)

    def with_parameters(self, *parameters: Tensor) -> "Composition":
        return Composition(self.factors, self.terms, parameters)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Of the built-in correlations' shapes. A back end takes those of one member at a time."""
        shapes = [shape for shape in self._batch_shapes() if shape]
        return np.broadcast_shapes(*shapes) if shapes else ()

    def _batch_shapes(self) -> Iterator[tuple[int, ...]]:
        families = (factor.profile.family for factor in self.factors for _ in range(factor.num_parameters))
        for family, parameter in zip(families, self.parameters, strict=True):
            yield () if family is None else parameter.shape[: -2 if family == Family.MATERN_TABLE else -1]

    def members(self, batch_shape: Sequence[int]) -> list["Composition"]:
        """One for each in a batch, flattened."""
        count = math.prod(batch_shape)
        columns = [
            parameter.expand(*batch_shape, *(each := parameter.shape[len(shape) :])).reshape(count, *each).unbind()
            if shape
            else [parameter] * count
            for parameter, shape in zip(self.parameters, self._batch_shapes(), strict=True)
        ]
        return [self.with_parameters(*(column[k] for column in columns)) for k in range(count)]

    def split(
        self, first: Tensor, second: Tensor
    ) -> tuple[tuple[int, ...], list[tuple[Tensor, Tensor, "Composition"]]]:
        """The last dimensions of the whole batch, in which the shapes differ, and the arguments for each member."""
        whole = np.broadcast_shapes(first.shape[:-2], second.shape[:-2], self.batch_shape)
        shape = whole[-len(self.batch_shape) :]

        def members(features: Tensor) -> tuple[Tensor, ...]:
            return features.expand(*whole, -1, -1).flatten(-2 - len(shape), -3).unbind(-3)

        rows = members(first)
        return shape, list(zip(rows, rows if first is second else members(second), self.members(shape), strict=True))

    def joined(self, other: "Composition", product: bool) -> "Composition":
        """The sum or the product, for features that stand side by side."""
        shifted = tuple(tuple(len(self.factors) + f for f in term) for term in other.terms)
        terms = tuple(mine + term for mine in self.terms for term in shifted) if product else self.terms + shifted
        return Composition(self.factors + other.factors, terms, self.parameters + other.parameters)

    def parts(self) -> Iterator[tuple[type[Form], slice, Profile]]:
        """Each factor's form, its columns of the features, and its profile with the parameters."""
        column = index = 0
        for form, num_features, profile, num_parameters in self.factors:
            of_factor = self.parameters[index : index + num_parameters]
            yield form, slice(column, column + num_features), Profile(profile.function, of_factor, profile.family)
            column, index = column + num_features, index + num_parameters

    @property
    def is_built_in(self) -> bool:
        """Whether every correlation has known derivatives."""
        return all(factor.profile.family is not None for factor in self.factors)

    def combine(self, values: Sequence[Number]) -> Number:
        return add_up([multiply([values[f] for f in term]) for term in self.terms])

    def share(self, cotangent: Number, values: Sequence[Number], factor: int) -> Number:
        """The cotangent of one factor's value."""
        terms = [term for term in self.terms if factor in term]
        return add_up([multiply([cotangent, *[values[f] for f in term if f != factor]]) for term in terms])


Formula = Profile | Composition  # A profile alone is that of one nonstationary kernel.
