"""The evaluations of the likelihood so far, so that a resumed fit can retrace its steps without repeating them."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor


class Journal:
    """An estimation is deterministic, and its optimiser's memory follows from these. So they are all it has to save.

    Attributes:
        entries: For each evaluation, the parameters, the gradient and then the value.
    """

    def __init__(self, entries: Iterable[Tensor] = ()) -> None:
        self.entries, self._next = list(entries), 0

    @property
    def is_retracing(self) -> bool:
        return self._next < len(self.entries)

    def evaluate(self, objective: Callable[[Tensor], tuple[float, Tensor]], vector: Tensor) -> tuple[float, Tensor]:
        if self.is_retracing and not self._expects(vector):  # On another machine, rounding can lead elsewhere.
            del self.entries[self._next :]
        if not self.is_retracing:
            value, gradient = objective(vector)
            self.entries.append(torch.cat([vector, gradient, vector.new_tensor([value])]))
        entry, self._next = self.entries[self._next], self._next + 1
        return float(entry[-1]), entry[len(vector) : -1].clone()

    def _expects(self, vector: Tensor) -> bool:
        entry = self.entries[self._next]
        return len(entry) == 2 * len(vector) + 1 and torch.allclose(entry[: len(vector)], vector, 1e-9, 1e-9)
