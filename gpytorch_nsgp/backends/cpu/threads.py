"""Sharing the compiled loops among threads.

They run on Numba's pool, which is PyTorch's own OpenMP team where the two share a runtime. Other threads would
compete with that team, which spins for a while after each operation. Each thread calls back into Python to start its
share, since a parallel region that linked the loops in would take longer to compile than they do.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

from .jit import compiled
from .lanes import call

_Task = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_POOL_LOCK = threading.RLock()  # Numba's fallback pool aborts the process if two threads enter it at once.


def count_workers(most: int) -> int:
    """As many as PyTorch uses."""
    return max(1, min(torch.get_num_threads(), most, numba.config.NUMBA_NUM_THREADS))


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
            task(worker)
            errors[worker] = None
        except BaseException as error:
            errors[worker] = error

    callback, wanted = _Task(run), torch.get_num_threads()
    with _POOL_LOCK:
        previous = numba.get_num_threads()
        if torch.get_num_threads() != wanted:  # Starting Numba's pool resets a shared OpenMP runtime.
            torch.set_num_threads(wanted)
        numba.set_num_threads(count)
        try:
            # ``ctypes.cast`` would make a reference cycle, and so keep the task's arrays until the next collection.
            _launch(count, ctypes.c_void_p.from_address(ctypes.addressof(callback)).value)
        finally:
            numba.set_num_threads(previous)
    if error := next(filter(None, errors), None):
        raise error
