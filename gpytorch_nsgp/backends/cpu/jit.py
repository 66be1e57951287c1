"""How the loops are compiled, cached and threaded."""

import contextlib
import hashlib
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

Array = np.ndarray

# Numba notices a change to a function's own file, but not to the files of those it inlines.
_FOLDER = Path(__file__).parent
_SOURCES = [*sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "matern_table.py", _FOLDER.parent / "profile.py"]
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]

# Numba's fallback thread pool aborts the process if two threads enter it at once.
_POOL_LOCK = threading.RLock()


def inlined(function: Callable[..., Any]) -> Any:
    """For helpers of inner loops. They may not allocate, which frees them of reference counting."""
    return numba.njit(function, forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True)


def reassociating(function: Callable[..., Any]) -> Any:
    """For helpers whose sums may be taken in any order, which lets plain loops vectorise."""
    return numba.njit(function, fastmath={"reassoc", "contract"}, error_model="numpy", _nrt=False)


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


def threaded(function: Callable[..., Any]) -> Any:
    """For a function whose body is one ``prange`` over workers."""
    return compiled(function, parallel=True)


@contextlib.contextmanager
def workers(most: int) -> Iterator[int]:
    """Run threaded loops on as many threads as PyTorch uses, and yield that number."""
    wanted = torch.get_num_threads()
    with _POOL_LOCK:
        previous = numba.get_num_threads()
        if torch.get_num_threads() != wanted:  # Starting Numba's pool resets a shared OpenMP runtime.
            torch.set_num_threads(wanted)
        count = max(1, min(wanted, most, numba.config.NUMBA_NUM_THREADS))
        numba.set_num_threads(count)
        try:
            yield count
        finally:
            numba.set_num_threads(previous)


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64).contiguous().numpy()


@compiled
def scratch(size: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + 8)
    start = (8 - np.int64(spare.ctypes.data) // 8 % 8) % 8
    return spare[start : start + size]
