"""A geometry's features or their gradient, with a point in each lane."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..features import Columns, pull_back
from .jit import as_array
from .threads import count_workers, in_parallel, share_of
from .tracing import Routine, caller

_POINTS_PER_WORKER = 2048


def map_rows(function: Columns, coordinates: Tensor, values: Tensor, cotangents: Tensor | None) -> Tensor:
    """The features or, given their cotangents, the gradients of the coordinates and of the values."""
    tensors = [coordinates, values] if cotangents is None else [coordinates, values, cotangents]
    arrays = [as_array(tensor).reshape(-1, tensor.shape[-1]) for tensor in tensors]
    routine, width = _routine(function, *(array.shape[1] for array in arrays))
    out, count = np.empty((len(arrays[0]), width)), count_workers(len(arrays[0]) // _POINTS_PER_WORKER)

    def task(worker: int) -> None:
        rows = share_of(worker, count, len(out))
        routine(rows.stop - rows.start, out[rows], arrays[0][rows], arrays[1][rows], arrays[-1][rows])

    in_parallel(count, task)
    return torch.from_numpy(out.reshape(*values.shape[:-1], width)).to(values.dtype)


@functools.cache
def _routine(function: Columns, *widths: int) -> tuple[Any, int]:
    """With the width of its results."""
    results: list[Any] = []

    def write(code: Routine, count: Any, out: Any, coordinates: Any, values: Any, cotangents: Any) -> None:
        def vector(number: Any) -> None:
            rows = code.rows(number, count)
            inputs = [
                code.gather(address, rows, width)
                for address, width in zip((coordinates, values, cotangents), widths, strict=False)
            ]
            results.extend(pull_back(function, *inputs) if len(inputs) > 2 else function(*inputs))
            code.scatter(out, rows, results)

        code.fold(code.count_vectors(count), vector)

    return caller(write), len(results)
