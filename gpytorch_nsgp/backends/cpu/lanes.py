"""``Lanes``: a row of doubles that Numba treats as one number, for linear algebra on many small matrices at once."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR = 8  # doubles in the widest register, and in a cache line
WIDTH = 16  # pairs, blocks or queries that are worked on at once
RUN = 32  # pairs whose correlations are

Lanes = Any  # It exists in compiled code only.

INDEX = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _DOUBLES)


_LANES = _LanesType()
_OPERANDS = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]


def _repeated(builder: Any, number: Any) -> Any:
    single = builder.insert_element(ir.VectorType(number.type, WIDTH)(ir.Undefined), number, INDEX(0))
    return builder.shuffle_vector(single, single, ir.VectorType(INDEX, WIDTH)(None))


def _lower(result: Any, argument_types: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic whose ``emit(builder, *arguments)`` sees numbers as lanes, arrays as pointers, tuples as lists."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def convert(value: Any, kind: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Float):
                return _repeated(builder, value)
            return cgutils.unpack_tuple(builder, value) if isinstance(kind, types.BaseTuple) else value

        value = emit(builder, *map(convert, arguments, signature.args))
        return context.get_dummy_value() if result is types.void else value

    return result(*argument_types), generate


def _define_arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    def type_result(_: Any) -> Callable[..., Any]:
        return lambda a, b: _LANES if (a, b) in _OPERANDS else None

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for function in operators:
        type_callable(function)(type_result)
        for operands in _OPERANDS:
            lower_builtin(function, *operands)(_lower(_LANES, operands, emit)[1])


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)


def _pointer(builder: Any, data: Any, index: Any, width: int = WIDTH) -> Any:
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(ir.DoubleType(), width).as_pointer())


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _lower(_LANES, (types.float64,), lambda builder, x: x)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Consecutive entries of a contiguous float64 array, by flat index."""
    return _lower(_LANES, (array, types.intp), lambda builder, *at: builder.load(_pointer(builder, *at), align=8))


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(builder: Any, data: Any, index: Any, x: Any) -> None:
        builder.store(x, _pointer(builder, data, index), align=8)

    return _lower(types.void, (array, types.intp, value), emit)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(builder: Any, x: Any) -> Any:
        for level in reversed(range(WIDTH.bit_length() - 1)):
            partners = ir.VectorType(INDEX, WIDTH)([i ^ (1 << level) for i in range(WIDTH)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, INDEX(0))

    return _lower(types.float64, (value,), emit)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{WIDTH}f64"), [x])

    return _lower(_LANES, (value,), emit)


@intrinsic
def if_less(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane. Any of them may be one number for all."""

    def emit(builder: Any, a: Any, b: Any, *both: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), *both)

    return _lower(_LANES, (first, second, then, otherwise), emit)


@intrinsic
def count_less(_: Any, first: Any, second: Any) -> Any:
    """The number of lanes in which the first is."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return _lower(types.int64, (first, second), emit)


@intrinsic
def tagged(_: Any, value: Any, mask: Any, tag: Any) -> Any:
    """Positive numbers, rounded so that the low bits of the mask are free, and with the tag in those."""

    def emit(builder: Any, x: Any, *numbers: Any) -> Any:
        (low, tags), kind = (_repeated(builder, number) for number in numbers), ir.VectorType(ir.IntType(64), WIDTH)
        rounded = builder.add(builder.bitcast(x, kind), builder.lshr(low, kind([1] * WIDTH)))
        return builder.bitcast(builder.or_(builder.and_(rounded, builder.not_(low)), tags), _DOUBLES)

    return _lower(_LANES, (value, types.int64, types.int64), emit)


def transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """A square of vectors, by swapping blocks of size 1, 2 and 4 in registers."""
    rows = list(rows)
    for size in 1, 2, 4:
        low = ir.VectorType(INDEX, VECTOR)([VECTOR + k - size if k & size else k for k in range(VECTOR)])
        high = ir.VectorType(INDEX, VECTOR)([VECTOR + k if k & size else k + size for k in range(VECTOR)])
        for i in (i for i in range(VECTOR) if not i & size):
            rows[i], rows[i + size] = (builder.shuffle_vector(rows[i], rows[i + size], mask) for mask in (low, high))
    return rows


def _transposing(add: bool, *argument_types: Any) -> Any:
    def emit(builder: Any, source: Any, reads: list[Any], target: Any, writes: list[Any]) -> None:
        rows = [builder.load(_pointer(builder, source, start, VECTOR), align=8) for start in reads]
        for start, row in zip(writes, transposed(builder, rows), strict=True):
            place = _pointer(builder, target, start, VECTOR)
            builder.store(builder.fadd(builder.load(place, align=8), row) if add else row, place, align=8)

    return _lower(types.void, argument_types, emit)


@intrinsic
def copy_transposed(_: Any, source: Any, reads: Any, target: Any, writes: Any) -> Any:
    """Transpose a square of 8 × 8 between two arrays, given the tuples of its rows' starts in each."""
    return _transposing(False, source, reads, target, writes)


@intrinsic
def add_transposed(_: Any, source: Any, reads: Any, target: Any, writes: Any) -> Any:
    return _transposing(True, source, reads, target, writes)


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Run a traced routine on a tuple of integers."""

    def emit(builder: Any, start: Any, values: list[Any]) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(start, kind.as_pointer()), values)

    return _lower(types.void, (types.int64, arguments), emit)


@intrinsic
def address(_: Any, array: Any, start: Any) -> Any:
    """Of an entry of a contiguous array, by flat index."""

    def emit(builder: Any, data: Any, index: Any) -> Any:
        return builder.ptrtoint(builder.gep(data, [index]), ir.IntType(64))

    return _lower(types.int64, (array, types.intp), emit)
