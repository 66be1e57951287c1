"""A geometry's features of each point and their gradient, each traced into one loop or kernel.

On tensors the map takes some forty operations, whose overhead would be a third of a step on a hundred points.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .autograd import recompute_gradients
from .formula import Number, Point

Columns = Callable[[Point, Point], list[Number]]  # from a point's coordinates and field values to its features


class Features(torch.autograd.Function):
    """From coordinates and field values of one batch shape, by a back end's ``map_rows``."""

    @staticmethod
    def forward(ctx: Any, backend: Any, function: Columns, coordinates: Tensor, values: Tensor) -> Tensor:
        ctx.backend, ctx.function = backend, function
        ctx.save_for_backward(coordinates, values)
        return backend.map_rows(function, coordinates, values, None)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            function = functools.partial(on_tensors, ctx.function)
            return None, None, *recompute_gradients(function, inputs, needed, cotangent)
        gradients = ctx.backend.map_rows(ctx.function, *inputs, cotangent.resolve_neg())
        return None, None, *gradients.split([tensor.shape[-1] for tensor in inputs], -1)


def on_tensors(function: Columns, coordinates: Tensor, values: Tensor) -> Tensor:
    return torch.stack(function(coordinates.unbind(-1), values.unbind(-1)), -1)


def _value(number: Number) -> Number:
    return number.value if isinstance(number, _Taped) else number


class _Taped:
    """A traced number that remembers its operands, and how to carry a cotangent back to each."""

    _counter = itertools.count()

    def __init__(self, value: Number, *pulls: tuple[Number, Callable[[Number], Number]]) -> None:
        self.value, self.number = value, next(self._counter)
        self.pulls = [(operand, pull) for operand, pull in pulls if isinstance(operand, _Taped)]

    def __add__(self, other: Number) -> "_Taped":
        return _Taped(self.value + _value(other), (self, lambda g: g), (other, lambda g: g))

    def __sub__(self, other: Number) -> "_Taped":
        return _Taped(self.value - _value(other), (self, lambda g: g), (other, lambda g: -g))

    def __rsub__(self, other: float) -> "_Taped":
        return _Taped(other - self.value, (self, lambda g: -g))

    def __mul__(self, other: Number) -> "_Taped":
        return _Taped(
            self.value * _value(other), (self, lambda g: g * _value(other)), (other, lambda g: g * self.value)
        )

    def __truediv__(self, other: Number) -> "_Taped":
        return self * (other.reciprocal() if isinstance(other, _Taped) else 1 / other)

    def __neg__(self) -> "_Taped":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__

    def _function(self, value: Number, slope: Callable[[Number], Number]) -> "_Taped":
        """``slope`` is given the value."""
        return _Taped(value, (self, lambda g: g * slope(value)))

    def reciprocal(self) -> "_Taped":
        return self._function(1.0 / self.value, lambda inverse: -inverse * inverse)

    def sqrt(self) -> "_Taped":
        return self._function(self.value.sqrt(), lambda root: 0.5 / root)

    def rsqrt(self) -> "_Taped":
        return self._function(self.value.rsqrt(), lambda root: -0.5 * root / self.value)

    def exp(self) -> "_Taped":
        return self._function(self.value.exp(), lambda power: power)

    def log(self) -> "_Taped":
        return self._function(self.value.log(), lambda _: 1.0 / self.value)

    def tanh(self) -> "_Taped":
        return self._function(self.value.tanh(), lambda tanh: 1.0 - tanh * tanh)

    def sin(self) -> "_Taped":
        return self._function(self.value.sin(), lambda _: self.value.cos())

    def cos(self) -> "_Taped":
        return self._function(self.value.cos(), lambda _: -self.value.sin())


def pull_back(function: Columns, coordinates: Point, values: Point, cotangents: Sequence[Number]) -> list[Number]:
    """The gradients of the coordinates and then of the values, by reverse accumulation."""
    inputs = [_Taped(number) for number in (*coordinates, *values)]
    sums: dict[_Taped, Number] = {}

    def add(node: _Taped, term: Number) -> None:
        sums[node] = sums[node] + term if node in sums else term

    for feature, cotangent in zip(
        function(inputs[: len(coordinates)], inputs[len(coordinates) :]), cotangents, strict=True
    ):
        add(feature, cotangent)
    while (latest := max(sums, key=lambda node: node.number)).pulls:
        total = sums.pop(latest)
        for operand, pull in latest.pulls:
            add(operand, pull(total))
    return [sums[node] if node in sums else 0.0 * node.value for node in inputs]
