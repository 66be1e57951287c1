"""Formulas in plain Python, traced into Triton's language.

Running a formula on :class:`Expression` numbers gives a graph, with its loops over coordinates unrolled. That is
written out as a function which the kernels call. In float64 it holds no approximate instruction.
"""

import hashlib
import itertools
import linecache
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
import triton
import triton.language as tl

from ..formula import Number
from ..symbolic import Symbolic

# The words in a template that depend on the precision. In float64, ``tl.rsqrt`` gives only twenty bits.
_WORDS = {
    torch.float32: {"real": "tl.float32", "bits": "tl.int32", "mantissa": 23, "bias": 127, "rsqrt": "tl.rsqrt"},
    torch.float64: {"real": "tl.float64", "bits": "tl.int64", "mantissa": 52, "bias": 1023, "rsqrt": "1.0 / tl.sqrt"},
}
_SINE_SERIES, _COSINE_SERIES = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(12)] for odd in (1, 0))

Slopes = Callable[["Expression"], Sequence[Number]]  # from a result to its derivative by each operand, or None


class Expression(Symbolic):
    """One operation: a template of its source, with a place for each operand."""

    _counter = itertools.count()

    def __init__(self, template: str, *operands: Number, slopes: Slopes | None = None) -> None:
        self.template, self.operands, self.slopes, self.number = template, operands, slopes, next(self._counter)

    def __add__(self, other: Number) -> "Expression":
        return Expression("{0} + {1}", self, other, slopes=lambda _: (1, 1))

    def __sub__(self, other: Number) -> "Expression":
        return Expression("{0} - {1}", self, other, slopes=lambda _: (1, -1))

    def __rsub__(self, other: float) -> "Expression":
        return Expression("{1} - {0}", self, other, slopes=lambda _: (-1, None))

    def __mul__(self, other: Number) -> "Expression":
        return Expression("{0} * {1}", self, other, slopes=lambda _: (other, self))

    def __truediv__(self, other: Number) -> "Expression":
        if not isinstance(other, Expression):
            return self * (1 / other)
        return Expression("{0} / {1}", self, other, slopes=lambda ratio: (1 / other, -ratio / other))

    def __rtruediv__(self, other: float) -> "Expression":
        return Expression("{1} / {0}", self, other, slopes=lambda ratio: (-ratio / self, None))

    def __neg__(self) -> "Expression":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__

    def if_less(self, bound: float, then: Number, otherwise: Number) -> "Expression":
        # Outside arithmetic, Triton would round a literal to float32.
        typed = (
            operand if isinstance(operand, Expression) else _constant(operand) for operand in (bound, then, otherwise)
        )
        return Expression("tl.where({0} < {1}, {2}, {3})", self, *typed)

    def split(self) -> tuple["Expression", "Expression"]:
        biased = Expression("{0}.to({bits}, bitcast=True) >> {mantissa}", self)
        unit = Expression("((2 * {bias} - {0}) << {mantissa}).to({real}, bitcast=True)", biased)
        return Expression("({0}.to(tl.int32) - {bias}).to({real})", biased), unit

    def floor(self) -> "Expression":
        return Expression("tl.floor({0})", self)

    def reciprocal(self) -> "Expression":
        return 1.0 / self

    def sqrt(self) -> "Expression":
        return Expression("tl.sqrt({0})", self, slopes=lambda root: (0.5 / root,))

    def rsqrt(self) -> "Expression":
        return Expression("{rsqrt}({0})", self, slopes=lambda root: (-0.5 * root / self,))

    def exp(self) -> "Expression":
        return Expression("tl.exp({0})", self, slopes=lambda power: (power,))

    def log(self) -> "Expression":
        return self._function(super().log(), lambda _: 1 / self)

    def tanh(self) -> "Expression":
        return self._function(1.0 - 2.0 / ((2.0 * self).exp() + 1.0), lambda value: 1.0 - value * value)

    def sin(self) -> "Expression":
        sign, angle = self._within_quarter_turn()
        return self._function(sign * angle * (angle * angle).series(_SINE_SERIES), lambda _: self.cos())

    def cos(self) -> "Expression":
        sign, angle = self._within_quarter_turn()
        return self._function(sign * (angle * angle).series(_COSINE_SERIES), lambda _: -self.sin())

    def _within_quarter_turn(self) -> tuple["Expression", "Expression"]:
        """Enough for angles of a few turns. CUDA's own reduction serves any, and takes a stack for that."""
        half_turns = (self / math.pi + 0.5).floor()
        return 1.0 - 2.0 * half_turns + 4.0 * (half_turns / 2).floor(), self - math.pi * half_turns

    def _function(self, value: "Expression", slope: Callable[["Expression"], Number]) -> "Expression":
        """``value``, differentiated as a whole and not through its steps."""
        return Expression("{1}", self, value, slopes=lambda result: (slope(result), None))


def _constant(value: float) -> Expression:
    return Expression("tl.full((), {0}, {real})", value)


def entries(name: str, count: int) -> list[Expression]:
    """Of an argument that is a tuple."""
    return [Expression(f"{name}[{k}]") for k in range(count)]


def _in_order(results: Iterable[Expression]) -> list[Expression]:
    """All that they depend on, each after its operands."""
    found, pending = set(), list(results)
    while pending:
        if isinstance(node := pending.pop(), Expression) and node not in found:
            found.add(node)
            pending += node.operands
    return sorted(found, key=lambda expression: expression.number)


def gradients(cotangents: Sequence[tuple[Expression, Expression]], inputs: Sequence[Expression]) -> list[Expression]:
    """By reverse accumulation, from results that are paired with their cotangents."""
    sums: dict[Expression, Expression] = {}

    def add(operand: Expression, term: Expression) -> None:
        sums[operand] = sums[operand] + term if operand in sums else term

    for result, cotangent in cotangents:
        add(result, cotangent)
    for node in reversed(_in_order(sums)):
        if node in sums and node.slopes is not None:
            for operand, slope in zip(node.operands, node.slopes(node), strict=True):
                if isinstance(operand, Expression) and slope is not None:
                    add(operand, sums[node] if slope == 1 else sums[node] * slope)
    return [sums.get(tensor, 0.0 * tensor) for tensor in inputs]


def device_function(arguments: str, result: Expression | Sequence[Expression], dtype: torch.dtype) -> Any:
    """One that kernels can call, with these arguments. It returns a number or a tuple."""
    results = [result] if isinstance(result, Expression) else result
    names, lines = _write(results, _WORDS[dtype])
    returned = names[0] if isinstance(result, Expression) else f"({', '.join(names)},)"
    body = "".join(f"    {line}\n" for line in [*lines, f"return {returned}"])
    name = f"traced_{hashlib.sha256(body.encode()).hexdigest()[:16]}"
    source, filename = f"def {name}({arguments}):\n{body}", f"<{name}>"
    # Triton reads a function's source as a traceback would, so no file has to be written.
    linecache.cache[filename] = len(source), None, source.splitlines(keepends=True), filename
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, filename, "exec"), scope)
    return triton.jit(scope[name])


def _write(results: Sequence[Expression], words: Mapping[str, object]) -> tuple[list[str], list[str]]:
    """The names of the results, and the lines that compute them. Equal operations share a line."""
    names: dict[Expression, str] = {}
    by_source: dict[str, str] = {}
    for node in _in_order(results):
        operands = (names[each] if isinstance(each, Expression) else repr(float(each)) for each in node.operands)
        names[node] = by_source.setdefault(node.template.format(*operands, **words), f"v{len(by_source)}")
    return [names[result] for result in results], [f"{name} = {source}" for source, name in by_source.items()]
