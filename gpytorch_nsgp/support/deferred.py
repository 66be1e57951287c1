"""Checks that wait until the end of a step.

Reading a number from a GPU waits for all the work before it, and leaves the GPU idle until more is sent. So a step
first runs as if every check held, and they are all read together. If one fails, the step runs again, with each check
in its place, where it raises its own error or takes its own remedy.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

# Only a forward pass defers its checks, so autograd's threads are right to see the default.
_pending: ContextVar[list[Tensor] | None] = ContextVar("pending", default=None)


class _CannotDeferError(Exception):
    pass


def run(step: Callable[[], T]) -> T:
    """Call ``step``, which must leave nothing behind while its checks are deferred."""
    pending: list[Tensor] = []
    with _collecting(pending), contextlib.suppress(_CannotDeferError):
        result = step()
        if not pending or _all_hold(pending):
            return result
        del result
    return step()


def _all_hold(pending: list[Tensor]) -> bool:
    """Conditions are booleans, and the others are numbers that must be finite."""
    conditions, numbers = ([flag for flag in pending if flag.is_floating_point() == kind] for kind in (False, True))
    if numbers:
        conditions.append(torch.linalg.vector_norm(torch.stack(numbers), math.inf) < math.inf)
    return bool(torch.stack(conditions).all())


def is_active() -> bool:
    """Whether a short cut that depends on values should be left aside."""
    return not torch.compiler.is_compiling() and _pending.get() is not None


def holds(condition: Tensor) -> bool:
    """Whether this one boolean is true. While checks are deferred, it is taken to be."""
    if not is_active() or (pending := _pending.get()) is None:
        return bool(condition)
    pending.append(condition)
    return True


def is_finite(number: Tensor) -> bool:
    """Likewise. The numbers of a step are tested together."""
    return holds(number if is_active() else number.isfinite())


def give_up() -> None:
    """For work that needs its checks at once. If they are being deferred, the step starts again."""
    if is_active():
        raise _CannotDeferError


def at_once() -> contextlib.AbstractContextManager[None]:
    """For work that is no part of the step."""
    return _collecting(None)


@contextlib.contextmanager
def _collecting(pending: list[Tensor] | None) -> Iterator[None]:
    token = _pending.set(pending)
    try:
        yield
    finally:
        _pending.reset(token)
