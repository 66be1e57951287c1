"""Declaring and launching kernels, and the steps that several of them take."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from ..eligibility import is_interpreted

WARP = 32
_REGISTERS = 255  # all that a thread can have. Left to itself, the assembler would spill a few to fit more threads.
# The interpreter takes as long for each operation on a small tile as on a large one, so its tiles are far larger.
has_large_tiles = is_interpreted()


def _mend_interpreter() -> None:
    """Up to Triton 3.6, it takes a loop's bound as ``int`` of an array of one number, which NumPy 2.4 refuses."""
    from triton.runtime import interpreter

    set_up = interpreter._patch_lang_tensor

    def set_up_with_bounds(tensor: Any, *scope: Any) -> None:
        set_up(tensor, *scope)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    interpreter._patch_lang_tensor = set_up_with_bounds


if is_interpreted():
    _mend_interpreter()


def kernel(function: Callable[..., None]) -> Any:
    """Triton would compile it anew for sizes of one and for multiples of sixteen.

    Without that, the code that passes its trial on a small tile is the very code that runs on any other.
    """
    names = [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.annotation is not tl.constexpr
    ]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


def tile(on_gpu: int, count: int, most: int) -> int:
    """How many of ``count`` items one program takes at a time. In the interpreter, it is up to ``most``."""
    return min(triton.next_power_of_2(count), most) if has_large_tiles else on_gpu


def launch(function: Any, num_programs: int, *arguments: Any, num_warps: int = 4, **constants: Any) -> None:
    """The first argument is a tensor. In the interpreter, as on a GPU, an overflow only shows in the result."""
    with torch.cuda.device_of(arguments[0]), np.errstate(all="ignore"):
        function[(num_programs,)](*arguments, num_warps=num_warps, maxnreg=_REGISTERS, **constants)


@triton.jit
def items(COUNT: tl.constexpr) -> tl.tensor:
    """The numbers of this program's."""
    return tl.program_id(0).to(tl.int64) * COUNT + tl.arange(0, COUNT)


@triton.jit
def load_row(table: tl.tensor, row: tl.tensor, WIDTH: tl.constexpr) -> tuple[tl.tensor, ...]:
    """As a tuple, so that each column has registers of its own."""
    start = table + row.to(tl.int64) * WIDTH
    columns = (tl.load(start),)
    for k in tl.static_range(1, WIDTH):
        columns = columns + (tl.load(start + k),)  # type: ignore[assignment]  # noqa: RUF005
    return columns


@triton.jit
def repeated(value: tl.tensor, COUNT: tl.constexpr) -> tuple[tl.tensor, ...]:
    copies = (value,)
    for _ in tl.static_range(1, COUNT):
        copies = copies + (value,)  # type: ignore[assignment]  # noqa: RUF005
    return copies


@triton.jit
def add_to(address: tl.tensor, value: tl.tensor, mask: tl.tensor) -> None:
    """Sums over programs are kept in float64, so their order hardly shows."""
    tl.atomic_add(address, value.to(tl.float64), mask, sem="relaxed")
