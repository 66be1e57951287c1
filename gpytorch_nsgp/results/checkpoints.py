"""Model files that are rewritten as a fit goes on, and that the same call resumes from."""

import os
import time
from pathlib import Path

from ..estimation.estimate import Estimate
from ..inference.observations import Observations
from ..model.options import Options
from .storage import Record, describe, tensors_of

SECONDS = 20.0  # The first checkpoint and the last are written at once, the others no more often than this.


class Checkpoint:
    """Without a path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, data: Observations, options: Options, method: str) -> None:
        self.path, self.data, self.options, self.method, self._due = path, data, options, method, 0.0

    def write_if_due(self, state: Estimate) -> None:
        if time.monotonic() >= self._due:
            self.write(state)

    def write(self, state: Estimate) -> None:
        if self.path is not None:
            Record.of(self.data, self.options, self.method, state).write(self.path)
            self._due = time.monotonic() + SECONDS

    def read(self) -> Estimate | None:
        if self.path is None or not Path(self.path).exists():
            return None
        record, data, options = Record.read(self.path), self.data, self.options
        stored, _, state = record.restore(data.x.device, options.correlation, options.field_kernel)
        # An older format lacks some options, and before format 3 the default correlation was another.
        free = ["max_evaluations", *(["vary_noise", "correlation"] if record.header["version"] < 3 else [])]
        ignored = dict.fromkeys(free + ["num_scales", "num_patterns"] * (record.header["version"] < 4))
        same = record.header["options"] | ignored == describe(options) | ignored and stored.labels == data.labels
        own, theirs = tensors_of(data), tensors_of(stored)
        same, pairs = same and own.keys() == theirs.keys(), zip(own.values(), theirs.values(), strict=False)
        if not same or not all(a.shape == b.shape and a.isclose(b, 0, 0, equal_nan=True).all() for a, b in pairs):
            raise ValueError(
                f"The checkpoint {self.path} is of a fit with other data or options: remove it, or name another."
            )
        return state
