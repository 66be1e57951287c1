"""How the loops are compiled and cached."""

import hashlib
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from torch import Tensor

Array = np.ndarray

# Numba notices a change to a function's own file, but not to the files of those it inlines.
_SHARED = ["conditionals", "jit", "lanes", "patches", "triangles"]
_SOURCES = [Path(__file__).with_name(f"{name}.py") for name in _SHARED]
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


def inlined(function: Callable[..., Any]) -> Any:
    """For helpers of inner loops. They may not allocate, which frees them of reference counting."""
    return numba.njit(function, forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True)


def helper(function: Callable[..., Any]) -> Any:
    """The same for those with long loops of their own, which are compiled once."""
    return numba.njit(function, error_model="numpy", _nrt=False, no_cpython_wrapper=True)


def compiled(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile on first use and cache: beside the source, or else in the user's cache folder."""
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    options = {"error_model": "numpy", "nogil": True, "parallel": parallel}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        warnings.warn(
            "No folder is writable, so each process compiles gpytorch_nsgp's loops anew. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        return numba.njit(function, **options)


def as_array(tensor: Tensor) -> Array:
    return np.asarray(tensor.numpy(force=True), np.float64, order="C")


@compiled
def scratch(size: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + 8)
    start = (8 - np.int64(spare.ctypes.data) // 8 % 8) % 8
    return spare[start : start + size]


def aligned_zeros(*shape: int) -> Array:
    """Like :func:`scratch`, with NumPy's huge pages. They make first touching a large array several times quicker."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data // 8 % 8 :][:size].reshape(shape)


@inlined
def spaced(start: int, step: int) -> tuple[int, ...]:
    """The starts of eight rows."""
    return (
        start, start + step, start + 2 * step, start + 3 * step,
        start + 4 * step, start + 5 * step, start + 6 * step, start + 7 * step,
    )  # fmt: skip
