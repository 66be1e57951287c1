"""What the numbers of both tracers share, and the steps from s to a correlation that need more than arithmetic."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

from . import slopes
from .formula import Number, horner
from .matern_table import HIGHEST_OCTAVE, LOWEST_OCTAVE, PIECES
from .profile import Family

_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_SINE_SERIES, _COSINE_SERIES = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(12)] for odd in (1, 0))


class Symbolic:
    """A number that writes out the operations on it. A subclass adds arithmetic, ``floor``, ``rsqrt`` and ``exp``."""

    def if_less(self, bound: float, then: "Self | float", otherwise: "Self | float") -> Self:
        """NaN is not less."""
        raise NotImplementedError

    def split(self) -> tuple[Self, Self]:
        """e = ⌊log₂ x⌋ and 2⁻ᵉ, for positive normal numbers."""
        raise NotImplementedError

    def reciprocal(self: Any) -> Number:
        return 1.0 / self

    def series(self: Any, coefficients: Sequence[float]) -> Number:
        value = self * coefficients[-1] + coefficients[-2]
        for coefficient in reversed(coefficients[:-2]):
            value = value * self + coefficient
        return value

    def log(self: Any) -> Number:
        exponent, unit = (self * math.sqrt(2)).split()
        z = (self * unit - 1.0) / (self * unit + 1.0)
        return exponent * math.log(2) + z * (z * z).series(_ATANH_SERIES)

    def log1p(self: Any) -> Number:
        rounded = 1.0 + self
        return rounded.log() + (self - (rounded - 1.0)) / rounded

    def tanh(self: Any) -> Number:
        return 1.0 - 2.0 / ((2.0 * self).exp() + 1.0)

    def sin(self) -> Number:
        sign, angle = self._within_quarter_turn()
        return sign * angle * (angle * angle).series(_SINE_SERIES)

    def cos(self) -> Number:
        sign, angle = self._within_quarter_turn()
        return sign * (angle * angle).series(_COSINE_SERIES)

    def _within_quarter_turn(self: Any) -> tuple[Number, Number]:
        """Enough for angles of a few turns. CUDA's own reduction serves any, and takes a stack for that."""
        half_turns = (self * (1 / math.pi) + 0.5).floor()
        return 1.0 - 2.0 * half_turns + 4.0 * (half_turns * 0.5).floor(), self - math.pi * half_turns


def locate(s: Number) -> tuple[Number, Number, Number]:
    """The Matérn table's row for s, the position t in its piece, and dt/ds. NaN finds the last row."""
    start, end = 2.0**LOWEST_OCTAVE, 2.0 ** (HIGHEST_OCTAVE - 1)
    inside = s.if_less(start, start, s.if_less(end, s, end))
    octave, unit = inside.split()
    position = inside * unit * PIECES
    piece = position.floor()
    return octave * PIECES + piece - (LOWEST_OCTAVE + 1) * PIECES, 2.0 * (position - piece) - 1.0, 2.0 * PIECES * unit


def from_table(s: Number, look_up: Callable[[Number], Sequence[Number]], tiny: float) -> tuple[Number, Number]:
    """The Matérn's g and dg/ds, given the coefficients in a row of its table. An s below ``tiny`` counts as zero."""
    row, t, rate = locate(s)
    value, by_t = horner(look_up(row), t)
    return s.if_less(tiny, 1.0, value), s.if_less(2.0**LOWEST_OCTAVE, 0.0, by_t * rate)


def in_closed_form(family: Family, s: Number, shape: Number, tiny: float) -> tuple[Number, Number]:
    """The same for the other correlations."""
    value, by_s = slopes.value_and_slope(family, s + tiny, shape)
    return s.if_less(tiny, 1.0, value) if family == Family.POWERED_EXPONENTIAL else value, by_s
