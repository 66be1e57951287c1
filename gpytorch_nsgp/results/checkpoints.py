"""Model files that are rewritten as a fit goes on, and that the same call resumes from."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from ..data.observations import Observations
from ..model.options import Options
from ..posterior.estimate import Estimate
from .storage import Record, describe, tensors_of

SECONDS = 20.0  # The first checkpoint and the last are written at once, the others no more often than this.


class Checkpoint:
    """Without a path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, data: Observations, options: Options, method: str) -> None:
        self.path, self.data, self.options, self.method, self._due = path, data, options, method, 0.0

    def write_if_due(self, so_far: Callable[[], Estimate]) -> None:
        if self.path is not None and time.monotonic() >= self._due:
            self.write(so_far())

    def write(self, state: Estimate) -> None:
        if self.path is not None:
            Record.of(self.data, self.options, self.method, state).write(self.path)
            self._due = time.monotonic() + SECONDS

    def read(self) -> Estimate | None:
        if self.path is None or not Path(self.path).exists():
            return None
        record, data, options = Record.read(self.path), self.data, self.options
        stored, _, state = record.restore(data.x.device, options.correlation, options.field_kernel)
        ignored = dict.fromkeys(["max_evaluations", *record.header.get("unknown_options", [])])
        same = record.header["options"] | ignored == describe(options) | ignored and stored.labels == data.labels
        ours, theirs = tensors_of(data), tensors_of(stored)
        same, pairs = same and ours.keys() == theirs.keys(), zip(ours.values(), theirs.values(), strict=False)
        if not same or not all(a.shape == b.shape and a.isclose(b, 0, 0, equal_nan=True).all() for a, b in pairs):
            raise ValueError(
                f"The checkpoint {self.path} is of a fit with other data or options: remove it, or name another."
            )
        return state
