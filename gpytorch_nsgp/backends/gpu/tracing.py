"""Formulas in plain Python, traced into Triton's language.

Running a formula on :class:`Expression` numbers gives a graph, with its loops over coordinates unrolled. That is
written out as a function which the kernels call. In float64 it holds no approximate instruction.
"""

import hashlib
import itertools
import linecache
from collections.abc import Iterable, Mapping, Sequence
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


class Expression(Symbolic):
    """One operation: a template of its source, with a place for each operand."""

    _counter = itertools.count()

    def __init__(self, template: str, *operands: Number) -> None:
        self.template, self.operands, self.number = template, operands, next(self._counter)

    def __add__(self, other: Number) -> "Expression":
        return Expression("{0} + {1}", self, other)

    def __sub__(self, other: Number) -> "Expression":
        return Expression("{0} - {1}", self, other)

    def __rsub__(self, other: float) -> "Expression":
        return Expression("{1} - {0}", self, other)

    def __mul__(self, other: Number) -> "Expression":
        return Expression("{0} * {1}", self, other)

    def __truediv__(self, other: Number) -> "Expression":
        if not isinstance(other, Expression):
            return self * (1 / other)
        return Expression("{0} / {1}", self, other)

    def __rtruediv__(self, other: float) -> "Expression":
        return Expression("{1} / {0}", self, other)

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

    def sqrt(self) -> "Expression":
        return Expression("tl.sqrt({0})", self)

    def rsqrt(self) -> "Expression":
        return Expression("{rsqrt}({0})", self)

    def exp(self) -> "Expression":
        return Expression("tl.exp({0})", self)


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
