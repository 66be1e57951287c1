"""Objects that stay on the ranks that follow rank 0, which sends them only what to do with those."""

import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from torch import Tensor

from . import messages, ranks

T = TypeVar("T")
U = TypeVar("U")


class Kept(Generic[T]):
    """One on each rank, for as long as rank 0 has this. Each method calls ``function(object, *arguments)`` on all.

    Args:
        is_shared: Otherwise there is only this rank's.
    """

    def __init__(self, own: T, is_shared: bool = False, key: int | None = None) -> None:
        self._key, self._is_shared = key or uuid.uuid4().int, is_shared
        ranks.store[self._key] = own
        weakref.finalize(self, ranks.forget, self._key, is_shared)

    @classmethod
    def of_peers(cls, own: T) -> "Kept[T]":
        """All ranks make this call, before one leads."""
        return cls(own, True, messages.gather(uuid.uuid4().int)[0])

    @staticmethod
    def dealt(items: Sequence[U]) -> "Kept[U]":
        """One for each rank that this one leads, or a single one that stays here."""
        return Kept(items[0]) if len(items) == 1 else Kept(items, True).apply(messages.scatter)

    def apply(self, function: Callable[..., U], *arguments: Any) -> "Kept[U]":
        """Each rank keeps its result."""
        result: Kept[Any] = Kept(None, self._is_shared)
        self._call(_keep, False, result._key, function, *arguments)
        return result

    def collect(self, function: Callable[..., U], *arguments: Any) -> list[U]:
        return self._call(_wrap, False, function, *arguments)

    def total(self, function: Callable[..., Sequence[Tensor]], *arguments: Any) -> list[Tensor]:
        return self._call(_on_own, True, function, *arguments)

    def _call(self, task: Callable[..., Sequence[Any]], is_summed: bool, *arguments: Any) -> list[Any]:
        if self._is_shared:
            return ranks.ask(task, self._key, *arguments, is_summed=is_summed)
        return list(task(ranks.Share(), self._key, *arguments))


def _on_own(_: ranks.Share, key: int, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(ranks.store.get(key), *arguments)


def _wrap(*call: Any) -> list[Any]:
    return [_on_own(*call)]


def _keep(share: ranks.Share, key: int, new_key: int, *call: Any) -> list[Any]:
    ranks.store[new_key] = _on_own(share, key, *call)
    return []
