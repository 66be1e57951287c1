"""Sharing work among the processes of ``torch.distributed``."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .. import settings

T = TypeVar("T")


def _rank_and_size() -> tuple[int, int]:
    if settings.distributed.off():
        return 0, 1
    if not torch.distributed.is_initialized():
        raise RuntimeError("settings.distributed is on: call torch.distributed.init_process_group first.")
    return torch.distributed.get_rank(), torch.distributed.get_world_size()


def is_shared() -> bool:
    return _rank_and_size()[1] > 1


def own_share(tasks: Sequence[T]) -> Sequence[T]:
    """Every so-many-th task, which balances tasks whose cost changes steadily."""
    rank, size = _rank_and_size()
    return tasks[rank::size]


def own_rows(rows: Tensor) -> Tensor:
    """A run of consecutive rows, which keeps neighbours together."""
    rank, size = _rank_and_size()
    return rows.tensor_split(size)[rank]


def sum_over_ranks(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Each tensor summed over the ranks, in one message."""
    if not is_shared():
        return list(tensors)
    if any(tensor.requires_grad for tensor in tensors):
        raise RuntimeError("Second derivatives are not available while settings.distributed is on.")
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
    torch.distributed.all_reduce(flat)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]
