"""What makes Triton compile a kernel anew."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..composition import Composition
from ..splines import Direction


class Structure(NamedTuple):
    """All that the code for a composition depends on."""

    composition: Composition  # without its parameters
    sizes: tuple[int, ...]  # of those

    @classmethod
    def of(cls, composition: Composition) -> "Structure":
        return cls(composition.with_parameters(), tuple(parameter.numel() for parameter in composition.parameters))


def block_size(width: int) -> int:
    return max(16, 1 << (width - 1).bit_length())


def search_slots(count: int) -> int:
    """Room for so many neighbours."""
    return 1 if count == 1 else max(32, block_size(count))


def spline_reach(directions: Sequence[Direction]) -> int:
    """Room for the functions that are not zero at a point."""
    return 1 << (math.prod(direction.pieces.shape[1] for direction in directions) - 1).bit_length()
