"""What passes between the ranks of ``torch.distributed``."""

import contextlib
import io
import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.utils.weak import WeakTensorKeyDictionary

from ..support.errors import RankError

_LARGE = 2**16  # bytes


class UnsendableError(TypeError):
    """An object cannot be pickled. Nothing was sent."""


@contextlib.contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankError(
            f"Rank {distributed.get_rank()} lost contact with another rank, which has ended or no longer answers. "
            "See that rank's output for the cause. With a checkpoint, the same call resumes a fit."
        ) from error


def _carrier() -> str:
    """The device whose tensors the process group sends. NCCL takes none of the CPU's."""
    return "cpu" if "cpu:" in distributed.get_backend_config() else "cuda"


def gather(contribution: Any) -> list[Any]:
    """Each rank's small object, on all of them."""
    found: list[Any] = [None] * distributed.get_world_size()
    with _connected():
        distributed.all_gather_object(found, contribution)
    return found


def add_up(tensors: list[Tensor]) -> list[Tensor]:
    """Each tensor summed over the ranks, in one message."""
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
    with _connected():
        distributed.all_reduce(flat)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape).to(tensor.dtype) for piece, tensor in zip(parts, tensors, strict=True)]


class Channel:
    """Carries objects between ranks. Their tensors arrive detached, on the receiver's own device.

    Indices and masks never change, and are the bulk of a Vecchia pass. So each is sent once, and kept while it lives.
    Large arrays travel beside the pickle, which would copy them several times.
    """

    def __init__(self) -> None:
        self._sent, self._serials = WeakTensorKeyDictionary(), itertools.count()
        self._received: dict[int, Tensor] = {}

    def send(self, content: Any, receiver: int | None = None) -> None:
        """By default from rank 0 to all the others."""
        buffers: list[pickle.PickleBuffer] = []
        message = *self._pack(content, buffers), [buffer.raw().nbytes for buffer in buffers]
        with _connected():
            if receiver is None:
                distributed.broadcast_object_list([message])
            else:
                distributed.send_object_list([message], receiver)
            for buffer in buffers:
                tensor = torch.frombuffer(buffer.raw(), dtype=torch.uint8).to(_carrier())
                distributed.broadcast(tensor, 0) if receiver is None else distributed.send(tensor, receiver)

    def receive(self, sender: int | None = None) -> Any:
        box: list[Any] = [None]
        with _connected():
            distributed.broadcast_object_list(box) if sender is None else distributed.recv_object_list(box, sender)
            pickled, alive, sizes = box.pop()
            tensors = [torch.empty(size, dtype=torch.uint8, device=_carrier()) for size in sizes]
            for tensor in tensors:
                distributed.broadcast(tensor, 0) if sender is None else distributed.recv(tensor, sender)
        return self._unpack(pickled, alive, [tensor.cpu().numpy() for tensor in tensors])

    def _pack(self, content: Any, buffers: list[pickle.PickleBuffer]) -> tuple[bytes, list[int]]:
        def stays(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes > _LARGE and not buffer.raw().readonly:
                buffers.append(buffer)
            return not buffers or buffers[-1] is not buffer

        fresh, stream = WeakTensorKeyDictionary(), io.BytesIO()

        def describe(thing: Any) -> tuple[Any, ...] | None:
            if not isinstance(thing, Tensor):
                return None
            if thing in self._sent:
                return self._sent[thing], None
            serial = None if thing.is_floating_point() else fresh.setdefault(thing, next(self._serials))
            return serial, (
                thing.numpy(force=True),
                thing.device.type,
                isinstance(thing, nn.Parameter),
                thing.requires_grad,
            )

        pickler = type("Pickler", (pickle.Pickler,), {"persistent_id": staticmethod(describe)})
        try:
            pickler(stream, pickle.HIGHEST_PROTOCOL, buffer_callback=stays).dump(content)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise UnsendableError(f"This cannot be sent to the other ranks: {error}.") from error
        self._sent.update(fresh)
        return stream.getvalue(), list(self._sent.values())

    def _unpack(self, pickled: bytes, alive: list[int], buffers: list[Any]) -> Any:
        def rebuild(description: tuple[Any, ...]) -> Tensor:
            serial, contents = description
            if contents is None:
                return self._received[serial]
            array, device, is_parameter, requires_grad = contents
            tensor = torch.as_tensor(array, device=device)
            if serial is not None:
                self._received[serial] = tensor
            return nn.Parameter(tensor, requires_grad) if is_parameter else tensor.requires_grad_(requires_grad)

        self._received = {serial: self._received[serial] for serial in alive if serial in self._received}
        unpickler = type("Unpickler", (pickle.Unpickler,), {"persistent_load": staticmethod(rebuild)})
        return unpickler(io.BytesIO(pickled), buffers=buffers).load()


def can_send(content: Any) -> bool:
    try:
        Channel()._pack(content, [])
    except UnsendableError:
        return False
    return True


def scatter(items: Sequence[Any] | None) -> Any:
    """Rank 0 has one for each rank."""
    if items is None:
        return Channel().receive(0)
    for rank, item in enumerate(items[1:], 1):
        Channel().send(item, rank)
    return items[0]


def exchange(answer: Callable[[Any], Any], questions: Sequence[Any]) -> list[Any]:
    """Each rank answers the questions of all the others, and gets theirs to its own."""
    own, received = distributed.get_rank(), []
    answers = {rank: answer(question) for rank, question in enumerate(questions) if rank != own}
    for sender in range(len(questions)):
        if sender != own:
            received.append(Channel().receive(sender))
        for receiver in [*answers] if sender == own else []:
            Channel().send(answers.pop(receiver), receiver)
    return received


def collect(results: list[Any]) -> list[Any]:
    """Those of all ranks, one after the other, on rank 0. The others get none."""
    if distributed.get_rank():
        Channel().send(results, 0)
        return []
    return results + [result for rank in range(1, distributed.get_world_size()) for result in Channel().receive(rank)]
