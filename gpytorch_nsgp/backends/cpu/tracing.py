"""Formulas in plain Python, traced into vector instructions.

Running a formula on :class:`Traced` numbers writes it out in LLVM's language, with its loops over coordinates
unrolled. That compiles in hundredths of a second, for the processor at hand. Nothing is left to the auto-vectoriser,
and nothing needs ``fastmath``, so NaN propagates.
"""

import ctypes
import functools
import inspect
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from ..symbolic import Symbolic
from .lanes import INDEX, VECTOR, transposed

_INTEGER = ir.IntType(64)
_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), VECTOR), ir.VectorType(_INTEGER, VECTOR)
_SINGLES = ir.VectorType(ir.FloatType(), VECTOR)

_LOG_2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding this leaves a whole number, with the exponent's bias, in the low bits.
_EXP_SERIES = [1 / math.factorial(k) for k in range(14)]

_LOCK = threading.Lock()
_engines: list[Any] = []  # They own the machine code.


@functools.cache
def _host_features() -> Any:
    try:
        return llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every system.
        return llvm.FeatureMap()


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)


def _arithmetic(instruction: str, reflected: bool = False) -> Callable[["Traced", "Traced | float"], "Traced"]:
    def method(self: "Traced", other: "Traced | float") -> "Traced":
        emit = functools.partial(getattr(self.builder, instruction), flags=["contract"])
        return self.map(lambda a, b: emit(b, a) if reflected else emit(a, b), other)

    return method


class Traced(Symbolic):
    """Some vectors of doubles as one number, with the methods of a tensor that the formulas need.

    The formulas are long chains of dependent steps. Several vectors give the processor others to overlap with.
    """

    def __init__(self, builder: Any, vectors: Sequence[Any]) -> None:
        self.builder, self.vectors = builder, list(vectors)

    def map(self, emit: Callable[..., Any], *others: "Traced | float") -> "Traced":
        operands = [
            operand.vectors
            if isinstance(operand, Traced)
            else [_DOUBLES([float(operand)] * VECTOR)] * len(self.vectors)
            for operand in others
        ]
        return Traced(self.builder, list(map(emit, self.vectors, *operands)))

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)

    def __neg__(self) -> "Traced":
        return self.map(lambda x: self.builder.fneg(x, flags=["contract"]))

    def if_less(self, bound: float, then: "Traced | float", otherwise: "Traced | float") -> "Traced":
        builder = self.builder
        return self.map(
            lambda x, y, *both: builder.select(builder.fcmp_ordered("<", x, y), *both), bound, then, otherwise
        )

    def _intrinsic(self, name: str, *constants: Any) -> "Traced":
        return self.map(lambda x: _call(self.builder, name, _DOUBLES, x, *constants))

    def _on_bits(self, instruction: str, operand: int, reflected: bool = False) -> "Traced":
        builder, emit, constant = self.builder, getattr(self.builder, instruction), _INTEGERS([operand] * VECTOR)
        bits = self.map(lambda x: builder.bitcast(x, _INTEGERS))
        return bits.map(lambda x: builder.bitcast(emit(constant, x) if reflected else emit(x, constant), _DOUBLES))

    def floor(self) -> "Traced":
        return self._intrinsic(f"llvm.floor.v{VECTOR}f64")

    def sqrt(self) -> "Traced":
        return self._intrinsic(f"llvm.sqrt.v{VECTOR}f64")

    def as_integers(self) -> "Traced":
        """Whole numbers that are not negative, with the bits of integers."""
        return (self + 2.0**52)._on_bits("and_", 2**52 - 1)

    def split(self) -> tuple["Traced", "Traced"]:
        biased = self._on_bits("lshr", 52)._on_bits("or_", 0x4330000000000000)  # the bits of 2⁵²
        return biased - (2.0**52 + 1023), self._on_bits("and_", 0x7FF << 52)._on_bits("sub", 0x7FE << 52, True)

    def rsqrt(self) -> "Traced":
        """Steps of fourth order run on the multipliers, and take a fraction of the time of the divider."""
        if _host_features().get("avx512f"):
            y, steps = self._intrinsic("llvm.x86.avx512.rsqrt14.pd.512", _DOUBLES(None), ir.IntType(8)(-1)), 1
        else:  # Halving the bits halves the exponent, which gives a first guess within 4%.
            guess = self._on_bits("lshr", 1)._on_bits("sub", 0x5FE6EB50C7B537A9, reflected=True)
            y, steps = self.if_less(1e-300, math.nan, guess), 2
        for _ in range(steps):
            error = 1.0 - self * y * y
            y = y + y * error * error.series([1 / 2, 3 / 8, 5 / 16])
        return y

    def exp(self) -> "Traced":
        """It is zero long before the subnormal numbers that stall a Cholesky factorisation."""
        x = self.if_less(-230.0, -230.0, self)
        rounded = x * (1 / _LOG_2) + _ROUNDER
        value = (x - (rounded - _ROUNDER) * _LOG_2).series(_EXP_SERIES) * rounded._on_bits("shl", 52)
        return self.if_less(-230.0, 0.0, self.if_less(709.0, value, self * math.inf))


class Routine:
    """A function that is being written. Its arguments are integers, of which some are addresses of doubles."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def offset(self, address: Any, index: Any, stride: Any = 1) -> Any:
        """The address ``index × stride`` doubles further on."""
        index, stride = (_INTEGER(operand) if isinstance(operand, int) else operand for operand in (index, stride))
        return self.builder.add(address, self.builder.mul(self.builder.mul(index, stride), _INTEGER(8)))

    def _vector_at(self, address: Any, index: int = 0) -> Any:
        return self.builder.inttoptr(self.offset(address, index, VECTOR), _DOUBLES.as_pointer())

    def load(self, address: Any, width: int) -> Traced:
        vectors = [self.builder.load(self._vector_at(address, k), align=8) for k in range(width // VECTOR)]
        return Traced(self.builder, vectors)

    def store(self, address: Any, value: Traced) -> None:
        for k, vector in enumerate(value.vectors):
            self.builder.store(vector, self._vector_at(address, k), align=8)

    def add_to(self, address: Any, value: Traced) -> None:
        self.store(address, self.load(address, len(value.vectors) * VECTOR) + value)

    def broadcast(self, address: Any, width: int) -> Traced:
        builder = self.builder
        value = builder.load(builder.inttoptr(address, ir.DoubleType().as_pointer()))
        single = builder.insert_element(_DOUBLES(ir.Undefined), value, INDEX(0))
        vector = builder.shuffle_vector(single, single, ir.VectorType(INDEX, VECTOR)(None))
        return Traced(builder, [vector] * (width // VECTOR))

    def constant(self, value: float) -> Traced:
        return Traced(self.builder, [_DOUBLES([value] * VECTOR)])

    def scratch(self, size: int) -> Any:
        """The address of so many doubles on the stack. Ask for it before any loop."""
        return self.builder.ptrtoint(self.builder.alloca(_DOUBLES, math.ceil(size / VECTOR)), _INTEGER)

    def integer_at(self, address: Any) -> Any:
        return self.builder.load(self.builder.inttoptr(address, _INTEGER.as_pointer()))

    def lane(self, whole: Traced, number: int) -> Any:
        """As an integer."""
        return self.builder.fptosi(self.builder.extract_element(whole.vectors[0], INDEX(number)), _INTEGER)

    def count_vectors(self, count: Any) -> Any:
        """That so many numbers fill."""
        return self.builder.udiv(self.builder.add(count, _INTEGER(VECTOR - 1)), _INTEGER(VECTOR))

    def least(self, first: Any, second: Any) -> Any:
        return _call(self.builder, "llvm.smin.i64", _INTEGER, first, second)

    def left_over(self, number: Any, count: Any) -> Any:
        """How many of so many numbers are in that vector."""
        return self.least(self.builder.sub(count, self.builder.mul(number, _INTEGER(VECTOR))), _INTEGER(VECTOR))

    def rows(self, number: Any, count: Any) -> list[Any]:
        """Those in that vector, of so many. The last stands for any beyond it."""
        first, last = self.builder.mul(number, _INTEGER(VECTOR)), self.builder.sub(count, _INTEGER(1))
        return [self.least(self.builder.add(first, _INTEGER(k)), last) for k in range(VECTOR)]

    def _masked(self, address: Any, count: Any, kind: Any) -> tuple[Any, Any, Any]:
        """The pointer, the alignment and the mask for the first so many lanes."""
        builder, one = self.builder, _INTEGER(1)
        bits = builder.sub(builder.shl(one, _INTEGER(count) if isinstance(count, int) else count), one)
        mask = builder.bitcast(builder.trunc(bits, ir.IntType(VECTOR)), ir.VectorType(ir.IntType(1), VECTOR))
        return builder.inttoptr(address, kind.as_pointer()), INDEX(4), mask

    def load_first(self, address: Any, count: Any, is_single: bool = False) -> Traced:
        """Only so many lanes are read, and the others are zero."""
        kind, name = (_SINGLES, "f32") if is_single else (_DOUBLES, "f64")
        arguments = *self._masked(address, count, kind), kind(None)
        value = _call(self.builder, f"llvm.masked.load.v{VECTOR}{name}.p0", kind, *arguments)
        return Traced(self.builder, [self.builder.fpext(value, _DOUBLES)])

    def store_first(self, address: Any, count: Any, value: Traced, is_single: bool = False) -> None:
        kind, name = (_SINGLES, "f32") if is_single else (_DOUBLES, "f64")
        arguments = self.builder.fptrunc(value.vectors[0], kind), *self._masked(address, count, kind)
        _call(self.builder, f"llvm.masked.store.v{VECTOR}{name}.p0", ir.VoidType(), *arguments)

    def transposed(self, square: Sequence[Traced]) -> list[Traced]:
        return [Traced(self.builder, [row]) for row in transposed(self.builder, [row.vectors[0] for row in square])]

    def gather(self, table: Any, rows: list[Any], width: int) -> list[Traced]:
        """The columns of a row for each lane."""
        columns = []
        for start in range(0, width, VECTOR):
            places = (self.offset(self.offset(table, row, width), start) for row in rows)
            columns += self.transposed([self.load_first(place, min(VECTOR, width - start)) for place in places])
        return columns[:width]

    def scatter(self, table: Any, rows: list[Any], columns: list[Traced]) -> None:
        """Write them as :meth:`gather` reads them."""
        for start in range(0, len(columns), VECTOR):
            some = columns[start : start + VECTOR]
            for row, part in zip(rows, self.transposed(some + some[:1] * (VECTOR - len(some))), strict=True):
                self.store_first(self.offset(self.offset(table, row, len(columns)), start), len(some), part)

    def _row_addresses(self, table: Any, rows: Any) -> list[Any]:
        builder = self.builder
        numbers = builder.fptosi(rows, ir.VectorType(INDEX, VECTOR))
        lanes = [builder.zext(builder.extract_element(numbers, INDEX(k)), _INTEGER) for k in range(VECTOR)]
        return [self.offset(table, lane, VECTOR) for lane in lanes]

    def look_up(self, table: Any, rows: Traced) -> list[Traced]:
        """The columns of each lane's row, in a table that is one vector wide. Transposing beats gathering."""
        squares = [[self.load(row, VECTOR) for row in self._row_addresses(table, vector)] for vector in rows.vectors]
        columns = zip(*map(self.transposed, squares), strict=True)
        return [Traced(self.builder, [part.vectors[0] for part in column]) for column in columns]

    def add_to_rows(self, table: Any, rows: Traced, columns: list[Traced]) -> None:
        """The adjoint of :meth:`look_up`."""
        for k, vector in enumerate(rows.vectors):
            values = transposed(self.builder, [column.vectors[k] for column in columns])
            for address, value in zip(self._row_addresses(table, vector), values, strict=True):
                self.add_to(address, Traced(self.builder, [value]))

    def fold(self, count: Any, body: Callable[..., Sequence[Any] | None], state: Sequence[Any] = ()) -> list[Any]:
        """``state = body(i, *state)`` for i below ``count``, which is at least 1. The state is addresses or numbers."""
        builder, before = self.builder, self.builder.block
        loop, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)

        def flatten(values: Sequence[Any]) -> list[Any]:
            return [vector for value in values for vector in (value.vectors if isinstance(value, Traced) else [value])]

        initial = [_INTEGER(0), *flatten(state)]
        index, *phis = nodes = [builder.phi(value.type) for value in initial]
        parts = iter(phis)
        current = [
            operand.map(lambda _: next(parts)) if isinstance(operand, Traced) else next(parts) for operand in state
        ]
        result = list(body(index, *current) or [])
        following = builder.add(index, _INTEGER(1))
        for node, first, later in zip(nodes, initial, [following, *flatten(result)], strict=True):
            node.add_incoming(first, before)
            node.add_incoming(later, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, count), loop, after)
        builder.position_at_end(after)
        return result


def machine_code(write: Callable[..., None]) -> int:
    """The address of the function that ``write(routine, *arguments)`` describes."""
    module = ir.Module()
    kind = ir.FunctionType(ir.VoidType(), [_INTEGER] * (len(inspect.signature(write).parameters) - 1))
    function = ir.Function(module, kind, "routine")
    builder = ir.IRBuilder(function.append_basic_block())
    write(Routine(builder), *function.args)
    builder.ret_void()
    with _LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(llvm.get_host_cpu_name(), _host_features().flatten(), opt=3, jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
        engine.finalize_object()
        _engines.append(engine)
        return engine.get_function_address("routine")


def caller(write: Callable[..., None]) -> Callable[..., None]:
    """That function, for Python to call without the GIL. A contiguous array stands for its address."""
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (len(inspect.signature(write).parameters) - 1))
    function = kind(machine_code(write))
    return lambda *arguments: function(
        *(each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments)
    )
