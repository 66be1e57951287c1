"""Sharing work among the processes of ``torch.distributed``.

Ranks round differently if their threads or processors differ. Were each to run an algorithm that branches, they
would sooner or later ask for different sums, and hang. So rank 0 runs it alone, and the others do as it says.
"""

import contextlib
import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import settings
from ..support.errors import RankError, SlowPathWarning
from . import messages

T = TypeVar("T")

_ROUNDING = 1e-5  # of a column's standard deviation. Data may have been computed on each rank, and in float32.
# It belongs to the process, as the ranks do: on a device, a backward pass runs on a thread of autograd's own.
_followers: messages.Channel | None = None
store: dict[int, Any] = {}  # what this rank keeps between tasks
_forgotten: list[int] = []


class Share(NamedTuple):
    """One rank's part of some work."""

    rank: int = 0
    size: int = 1

    @classmethod
    def of_this_rank(cls) -> "Share":
        if settings.distributed.off():
            return cls()
        if not torch.distributed.is_initialized():
            raise RuntimeError("settings.distributed is on: call torch.distributed.init_process_group first.")
        return cls(torch.distributed.get_rank(), torch.distributed.get_world_size())

    def tasks(self, tasks: Sequence[T]) -> Sequence[T]:
        """Every so-many-th task, which balances tasks whose cost changes steadily."""
        return tasks[self.rank :: self.size]

    def rows(self, rows: Tensor, dim: int = 0) -> Tensor:
        """A run of consecutive rows, which keeps neighbours together."""
        return rows.tensor_split(self.size, dim)[self.rank]


class _Task(NamedTuple):
    function: Callable[..., Sequence[Any]]
    arguments: tuple[Any, ...]
    has_grad: bool
    is_summed: bool = True  # Otherwise rank 0 gets the results of all, one after the other.
    forgotten: tuple[int, ...] = ()  # keys of the store

    def total(self) -> list[Any]:
        """A failure on one rank is raised on all, so that none is left waiting."""
        share, parts, outcome = Share.of_this_rank(), [], None
        try:
            with settings.distributed(False), torch.set_grad_enabled(self.has_grad):
                parts = list(self.function(share, *self.arguments))
            if self.is_summed and any(tensor.requires_grad for tensor in parts):
                raise RuntimeError("Second derivatives are not available while settings.distributed is on.")
        except Exception as error:
            outcome = error
        shapes = self.is_summed and [tensor.shape for tensor in parts]
        outcomes = messages.gather(outcome or (self.function.__name__, shapes))
        for reported in outcome, *outcomes:
            if isinstance(reported, Exception):
                raise reported
        if any(outcome != outcomes[0] for outcome in outcomes):
            raise RankError("The ranks made different calls. Give them the same data, and see on_first_rank.")
        return messages.add_up(parts) if self.is_summed else messages.collect(parts)


def total(function: Callable[..., Sequence[Tensor]], *arguments: Any) -> list[Tensor]:
    """The tensors of ``function(share, *arguments)``, each summed over the ranks."""
    if Share.of_this_rank().size == 1:
        return list(function(Share(), *arguments))
    if _followers is None:
        return _Task(function, arguments, torch.is_grad_enabled()).total()
    try:
        return ask(function, *arguments, is_summed=True)
    except messages.UnsendableError as error:
        message = f"{error} Rank 0 works alone: define your own classes at the top of a module."
        warnings.warn(message, SlowPathWarning, stacklevel=1)
        with settings.distributed(False):
            return total(function, *arguments)


def ask(function: Callable[..., Sequence[Any]], *arguments: Any, is_summed: bool) -> list[Any]:
    """For the rank that leads: the results of ``function(share, *arguments)``, summed or one after the other."""
    assert _followers is not None
    task = _Task(function, arguments, torch.is_grad_enabled(), is_summed, tuple(_forgotten))
    _followers.send(task)
    del _forgotten[: len(task.forgotten)]
    return task.total()


def forget(key: int, is_shared: bool) -> None:
    """Drop an entry of the ``store``. The others hear of it with their next task."""
    store.pop(key, None)
    if is_shared and _followers is not None:
        _forgotten.append(key)


def num_led() -> int:
    """The number of ranks that take their work from this one, itself included."""
    return 1 if _followers is None else Share.of_this_rank().size


def are_peers() -> bool:
    """Whether other ranks are running this very code."""
    return Share.of_this_rank().size > 1 and _followers is None


def on_first_rank(function: Callable[[], T]) -> T:
    """Call ``function`` on rank 0 alone, while the others share its Vecchia passes and matrix-free products.

    Every rank gets its result, or its exception. Outside ``settings.distributed`` it is a plain call.
    """
    global _followers
    if not are_peers():
        return function()
    channel = messages.Channel()
    if Share.of_this_rank().rank:
        return _follow(channel)
    _followers = channel
    try:
        result = function()
        channel.send((result, None))
        return result
    except RankError:
        raise
    except Exception as error:
        channel.send((None, error))
        raise
    finally:
        _followers = None


def _follow(channel: messages.Channel) -> Any:
    own = set(store)
    while isinstance(order := channel.receive(), _Task):
        for key in order.forgotten:
            store.pop(key, None)
        try:
            order.total()
        except RankError:
            raise
        except Exception:  # Rank 0 has it too, and decides what follows.
            continue
    for key in set(store) - own:
        del store[key]
    result, error = order
    if error is not None:
        raise error
    return result


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """For what peers do apart. A failure on one is raised on all, so that none is left waiting."""
    try:
        yield
    except Exception as error:
        messages.gather(error)
        raise
    for rank, failure in enumerate(messages.gather(None)):
        if failure is not None:
            raise RankError(f"On rank {rank}: {failure}") from failure


def differences(values: Mapping[str, Any]) -> list[list[str]]:
    """For each rank, the names of the values that are not rank 0's, up to rounding."""
    if not are_peers():
        return []
    digests = messages.gather({name: _digest(value) for name, value in values.items() if isinstance(value, Tensor)})
    equal = {name for name, digest in digests[0].items() if all(other.get(name) == digest for other in digests)}
    values = {name: value for name, value in values.items() if name not in equal}  # Those need not be sent.
    first = on_first_rank(lambda: dict(values))
    return messages.gather([name for name in {**first, **values} if not _are_alike(first.get(name), values.get(name))])


def _digest(tensor: Tensor) -> tuple[Any, ...]:
    array = tensor.contiguous().numpy(force=True)
    return array.shape, array.dtype.str, hashlib.sha256(array.data).digest()


def require_same(values: Mapping[str, Any]) -> None:
    """Raise on every rank unless all have these named values, up to rounding."""
    for rank, names in enumerate(differences(values)):
        if names:
            raise RankError(
                f"Rank {rank} differs from rank 0 in {', '.join(names)}. Inside settings.distributed, every rank "
                "needs the same options and, without by_region, all the data. Turn it off to give each work of its own."
            )


def _are_alike(a: Any, b: Any) -> bool:
    if not isinstance(a, Tensor) or not isinstance(b, Tensor):
        return isinstance(a, Tensor) == isinstance(b, Tensor) and a == b
    if a.shape != b.shape:
        return False
    a, b = a.detach().to(b.device, torch.float64), b.detach().double()
    spread = (a - a.nanmean(0)).square().nanmean(0).sqrt()
    return bool((a.isclose(b, 1e-12, 0, equal_nan=True) | ((a - b).abs() <= _ROUNDING * spread)).all())
