"""Sharing the compiled loops among threads.

They run on Numba's pool, which is PyTorch's own OpenMP team where the two share a runtime. Other threads would
compete with that team, which spins for a while after each operation. Each thread calls back into Python to start its
share, since a parallel region that linked the loops in would take longer to compile than they do.
"""

import ctypes
import functools
import importlib
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import torch

from .jit import compiled
from .lanes import call

T = TypeVar("T")

_Task = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_POOL_LOCK = threading.RLock()  # Numba's fallback pool aborts the process if two threads enter it at once.
_has_pool = _inherits_pool = False
_this_thread = threading.local()


def _after_fork() -> None:
    """A pool's threads do not survive a fork, and Numba ends a child that calls on them."""
    global _POOL_LOCK, _inherits_pool
    _POOL_LOCK, _inherits_pool = threading.RLock(), _has_pool


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def count_workers(most: int) -> int:
    """As many as PyTorch uses. A worker has no others under it."""
    if _inherits_pool or getattr(_this_thread, "is_worker", False):
        return 1
    return max(1, min(torch.get_num_threads(), most, numba.config.NUMBA_NUM_THREADS))


def start_pool() -> None:
    """Numba turns nested OpenMP on as it starts, and resets the number of threads. Other libraries share both."""
    global _has_pool
    with _POOL_LOCK:
        if _has_pool:
            return
        wanted, settings = torch.get_num_threads(), _openmp_settings()
        numba.get_num_threads()
        if torch.get_num_threads() != wanted:
            torch.set_num_threads(wanted)
        for setter, value in settings:
            setter(value)
        _has_pool = True


def _openmp_settings() -> list[tuple[Callable[[int], Any], int]]:
    """Each with its setter, in the runtime that Numba links to and in the process's first, which may be another."""
    try:
        omppool = importlib.import_module("numba.np.ufunc.omppool")
    except ImportError:
        return []
    names = {"max_active_levels": "max_active_levels", "max_threads": "num_threads"}
    return [
        (getattr(runtime, f"omp_set_{setter}"), getattr(runtime, f"omp_get_{getter}")())
        for runtime in map(ctypes.CDLL, [omppool.__file__, None] if os.name == "posix" else [])
        if hasattr(runtime, "omp_set_max_active_levels")
        # Older GNU runtimes have a switch beside the levels. LLVM's would print that it is deprecated.
        for getter, setter in (({} if hasattr(runtime, "kmp_set_defaults") else {"nested": "nested"}) | names).items()
    ]


def share_of(worker: int, count: int, size: int) -> slice:
    return slice(worker * size // count, (worker + 1) * size // count)


@functools.partial(compiled, parallel=True)
def _launch(count: int, task: int) -> None:
    for worker in numba.prange(count):
        call(task, (numba.int64(worker),))


def in_parallel(count: int, task: Callable[[int], Any]) -> None:
    """``task(worker)`` for each worker. It should spend its time in a compiled loop, which releases the GIL."""
    if count == 1:
        task(0)
        return
    # An exception cannot cross the callback. Only Ctrl-C can arrive outside its ``try``.
    errors: list[BaseException | None] = [KeyboardInterrupt()] * count

    def run(worker: int) -> None:
        try:
            _this_thread.is_worker = True
            task(worker)
            errors[worker] = None
        except BaseException as error:
            errors[worker] = error

    callback = _Task(run)
    with _POOL_LOCK:
        start_pool()
        previous = numba.get_num_threads()
        numba.set_num_threads(count)
        try:
            # ``ctypes.cast`` would make a reference cycle, and so keep the task's arrays until the next collection.
            _launch(count, ctypes.c_void_p.from_address(ctypes.addressof(callback)).value)
        finally:
            _this_thread.is_worker = False
            numba.set_num_threads(previous)
    if error := next(filter(None, errors), None):
        raise error


def in_runs(size: int, least: int, task: Callable[[slice], Any]) -> None:
    """Share out so many rows, in runs of at ``least`` so many."""
    count = count_workers(size // least)
    in_parallel(count, lambda worker: task(share_of(worker, count, size)))


def map_in_parallel(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    results: list[Any] = [*items]

    def task(run: slice) -> None:
        results[run] = [function(item) for item in items[run]]

    in_runs(len(items), 1, task)
    return results
