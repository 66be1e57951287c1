"""What passes between the ranks of ``torch.distributed``."""

import contextlib
import io
import itertools
import pickle
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.utils.weak import WeakTensorKeyDictionary

from ..support.errors import RankError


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
    """Carries objects from rank 0 to the others. Their tensors arrive detached, on the receiver's own device.

    Indices and masks never change, and are the bulk of a Vecchia pass. So each is sent once, and kept while it lives.
    """

    def __init__(self) -> None:
        self._sent, self._serials = WeakTensorKeyDictionary(), itertools.count()
        self._received: dict[int, Tensor] = {}

    def send(self, content: Any) -> None:
        message = self.pack(content)
        with _connected():
            distributed.broadcast_object_list([message])

    def receive(self) -> Any:
        box: list[Any] = [None]
        with _connected():
            distributed.broadcast_object_list(box)
        return self.unpack(*box.pop())

    def pack(self, content: Any) -> tuple[bytes, list[int]]:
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
            pickler(stream, pickle.HIGHEST_PROTOCOL).dump(content)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise UnsendableError(f"This cannot be sent to the other ranks: {error}.") from error
        self._sent.update(fresh)
        return stream.getvalue(), list(self._sent.values())

    def unpack(self, pickled: bytes, alive: list[int]) -> Any:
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
        return unpickler(io.BytesIO(pickled)).load()


def scatter(shares: list[Any] | None) -> Any:
    """Rank 0 has one for each rank, and each gets only its own."""
    box: list[Any] = [None]
    packed = None if shares is None else [None, *(Channel().pack(share) for share in shares[1:])]
    with _connected():
        distributed.scatter_object_list(box, packed)
    return Channel().unpack(*box[0]) if shares is None else shares[0]
