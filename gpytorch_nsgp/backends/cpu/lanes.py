"""``Lanes``: a row of doubles that Numba treats as one number.

Formulas written on lanes become vector instructions on any processor. Nothing is left to the
auto-vectoriser, which gives up on table look-ups and on stores that might alias, and nothing
needs ``fastmath``, so NaN propagates.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Several registers wide: the formulas are long chains of dependent steps, and need others to overlap with.
WIDTH = 32
# One register wide, for formulas that have many independent steps and many live values.
NARROW = 8

Lanes = Any  # It exists in compiled code only.

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"Lanes{width}")
        self.vector = ir.VectorType(ir.DoubleType(), width)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, lanes_type.vector)


_LANES, _NARROW_LANES = _LanesType(WIDTH), _LanesType(NARROW)
_RESULTS = {
    operands: kind
    for kind in (_LANES, _NARROW_LANES)
    for operands in [(kind, kind), (kind, types.float64), (types.float64, kind)]
}


def _lower(result: Any, argument_types: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic whose ``emit(builder, *arguments)`` sees numbers as lanes and arrays as pointers."""
    vector = next((t for t in (result, *argument_types) if isinstance(t, _LanesType)), _LANES).vector

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def convert(value: Any, kind: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Float):
                single = builder.insert_element(vector(ir.Undefined), value, _INDEX(0))
                return builder.shuffle_vector(single, single, ir.VectorType(_INDEX, vector.count)(None))
            return value

        value = emit(builder, *map(convert, arguments, signature.args))
        return context.get_dummy_value() if result is types.void else value

    return result(*argument_types), generate


def _constant(value: float) -> Any:
    return _DOUBLES([value] * WIDTH)


def _define_arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    def type_result(_: Any) -> Callable[..., Any]:
        return lambda a, b: _RESULTS.get((a, b))

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for function in operators:
        type_callable(function)(type_result)
        for operands, result in _RESULTS.items():
            lower_builtin(function, *operands)(_lower(result, operands, emit)[1])


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _lower(_LANES, (types.float64,), lambda builder, x: x)


def _zeros(kind: _LanesType, like: Any) -> Any:
    value = ir.ArrayType(kind.vector, len(like))(None)
    return _lower(types.UniTuple(kind, len(like)), (like,), lambda builder, _: value)


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    """A tuple of zero lanes, as long as the tuple ``like`` and, if that holds lanes, as wide."""
    return _zeros(like.dtype if isinstance(like.dtype, _LanesType) else _LANES, like)


@intrinsic
def narrow_zeros(_: Any, like: Any) -> Any:
    return _zeros(_NARROW_LANES, like)


def _entrywise(result: Any, argument_types: tuple[Any, ...], instruction: str) -> Any:
    """Arithmetic on tuples of lanes, written out. LLVM leaves a loop over ten wide entries rolled, in memory."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        out = b
        for i in range(len(result)):
            left = builder.extract_value(a, i) if isinstance(a.type, ir.ArrayType) else a
            entry = getattr(builder, instruction)(left, builder.extract_value(b, i), flags=["contract"])
            out = builder.insert_value(out, entry, i)
        return out

    return _lower(result, argument_types, emit)


@intrinsic
def add_points(_: Any, a: Any, b: Any) -> Any:
    return _entrywise(b, (a, b), "fadd")


@intrinsic
def scaled(_: Any, factor: Any, point: Any) -> Any:
    return _entrywise(point, (factor, point), "fmul")


def _load(kind: _LanesType, *argument_types: Any) -> Any:
    def emit(builder: Any, data: Any, index: Any, *_: Any) -> Any:
        return builder.load(builder.bitcast(builder.gep(data, [index]), kind.vector.as_pointer()), align=8)

    return _lower(kind, argument_types, emit)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Consecutive entries of a contiguous float64 array, by flat index."""
    return _load(_LANES, array, types.intp)


@intrinsic
def load_like(_: Any, array: Any, start: Any, like: Any) -> Any:
    return _load(like, array, types.intp, like)


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(builder: Any, data: Any, index: Any, x: Any) -> None:
        builder.store(x, builder.bitcast(builder.gep(data, [index]), x.type.as_pointer()), align=8)

    return _lower(types.void, (array, types.intp, value), emit)


@intrinsic
def gather(_: Any, array: Any, indices: Any, offset: Any) -> Any:
    """``array[indices + offset]``, for lanes that hold whole numbers."""

    def emit(builder: Any, data: Any, positions: Any, shift: Any) -> Any:
        positions = builder.fptosi(positions, ir.VectorType(_INDEX, WIDTH))
        result = _DOUBLES(ir.Undefined)
        for i in map(_INDEX, range(WIDTH)):
            address = builder.gep(builder.gep(data, [builder.extract_element(positions, i)]), [shift])
            result = builder.insert_element(result, builder.load(address), i)
        return result

    return _lower(_LANES, (array, indices, types.intp), emit)


@intrinsic
def transpose_8x8(_: Any, source: Any, start: Any, target: Any, target_start: Any, stride: Any) -> Any:
    """Copy a block between two arrays whose rows are ``stride`` apart, transposing it in registers."""

    def emit(builder: Any, data: Any, index: Any, out: Any, out_index: Any, step: Any) -> None:
        def row(base: Any, first: Any, i: int) -> Any:
            address = builder.gep(base, [builder.add(first, builder.mul(step, step.type(i)))])
            return builder.bitcast(address, ir.VectorType(ir.DoubleType(), 8).as_pointer())

        rows = [builder.load(row(data, index, i), align=8) for i in range(8)]
        halves = [ir.VectorType(_INDEX, 8)([h + i // 2 + 8 * (i % 2) for i in range(8)]) for h in (0, 4)]
        for _ in range(3):
            rows = [builder.shuffle_vector(rows[i], rows[i + 4], half) for i in range(4) for half in halves]
        for i in range(8):
            builder.store(rows[i], row(out, out_index, i), align=8)

    return _lower(types.void, (source, types.intp, target, types.intp, types.intp), emit)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return _lower(types.float64, (value, types.intp), lambda builder, x, i: builder.extract_element(x, i))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(builder: Any, x: Any) -> Any:
        for level in reversed(range(WIDTH.bit_length() - 1)):
            partners = ir.VectorType(_INDEX, WIDTH)([i ^ (1 << level) for i in range(WIDTH)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, _INDEX(0))

    return _lower(types.float64, (value,), emit)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise``, lane by lane."""

    def emit(builder: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), yes, no)

    return _lower(_LANES, (a, b, then, otherwise), emit)


@intrinsic
def rsqrt(_: Any, value: Any) -> Any:
    """x^(−½) for x > 0, large but finite at zero, and NaN below it.

    Newton's iteration runs on the multipliers, and takes a fraction of the time of the divider.
    """

    def emit(builder: Any, x: Any) -> Any:
        def multiply(a: Any, b: Any) -> Any:
            return builder.fmul(a, b, flags=["contract"])

        # Halving the bits halves the exponent, which gives a first guess within 4%.
        halved = builder.lshr(builder.bitcast(builder.fadd(x, _constant(0.0)), _INTEGERS), _INTEGERS([1] * WIDTH))
        y = builder.bitcast(builder.sub(_INTEGERS([0x5FE6EB50C7B537A9] * WIDTH), halved), _DOUBLES)
        half = multiply(x, _constant(0.5))
        for _ in range(4):
            y = multiply(y, builder.fsub(_constant(1.5), multiply(multiply(half, y), y), flags=["contract"]))
        return builder.select(builder.fcmp_ordered("<", x, _constant(0.0)), _constant(float("nan")), y)

    return _lower(_LANES, (value,), emit)


@intrinsic
def floor(_: Any, value: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.floor.v{WIDTH}f64"), [x])

    return _lower(_LANES, (value,), emit)


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """2ⁿ for whole numbers n from −1022 to 1023."""

    def emit(builder: Any, n: Any) -> Any:
        # Adding 2⁵² leaves a whole number in the low bits of the mantissa.
        bits = builder.bitcast(builder.fadd(n, _constant(2.0**52 + 1023)), _INTEGERS)
        return builder.bitcast(builder.shl(bits, _INTEGERS([52] * WIDTH)), _DOUBLES)

    return _lower(_LANES, (exponent,), emit)


@intrinsic
def binary_exponent(_: Any, value: Any) -> Any:
    """⌊log₂ x⌋ for positive normal numbers."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH))
        biased = builder.sitofp(builder.trunc(biased, ir.VectorType(_INDEX, WIDTH)), _DOUBLES)
        return builder.fsub(biased, _constant(1023.0))

    return _lower(_LANES, (value,), emit)
