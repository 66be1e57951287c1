"""The built-in correlations on lanes, as functions of s = r²."""

import math

import numpy as np

from ..matern_table import HIGHEST_OCTAVE, LOWEST_OCTAVE, PIECES, TERMS
from ..profile import Family, Profile
from .jit import Array, as_array, inlined
from .lanes import WIDTH, Lanes, binary_exponent, floor, gather, if_less, lane, power_of_two, rsqrt, splat, total

_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_TINY = 1e-200  # Smaller s counts as zero.
_TABLE_START, _TABLE_END = 2.0**LOWEST_OCTAVE, 2.0 ** (HIGHEST_OCTAVE - 1)

# The family's number, and its shape parameter or flattened table.
Correlation = tuple[int, Array]


def pack(profile: Profile) -> Correlation:
    assert profile.family is not None
    return int(profile.family), as_array(profile.parameters[0]).ravel() if profile.parameters else np.zeros(1)


@inlined
def _series(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """A polynomial of odd degree. Even and odd terms go side by side, which halves the latency."""
    square, even, odd = x * x, splat(coefficients[-2]), splat(coefficients[-1])
    for k in range(len(coefficients) - 4, -1, -2):
        even = even * square + coefficients[k]
        odd = odd * square + coefficients[k + 1]
    return even + odd * x


@inlined
def _decay(x: Lanes) -> Lanes:
    """exp(−x), flushed to zero long before the subnormal numbers that stall a Cholesky factorisation."""
    bounded = if_less(230.0, x, 230.0, x)
    exponent = floor(0.5 - bounded * (1 / _LOG_2))
    value = _series(_EXP_SERIES, exponent * -_LOG_2 - bounded) * power_of_two(exponent)
    return if_less(230.0, x, 0.0, value)


@inlined
def _log(x: Lanes) -> Lanes:
    exponent = binary_exponent(x * math.sqrt(2.0))
    mantissa = x * power_of_two(0.0 - exponent)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * _LOG_2 + z * _series(_ATANH_SERIES, z * z)


@inlined
def _log1p(x: Lanes) -> Lanes:
    rounded = 1.0 + x
    return _log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def _locate(s: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The start of the table row for s, the position t in its piece, and dt/ds."""
    s = if_less(_TABLE_START, s, if_less(s, _TABLE_END, s, _TABLE_END), _TABLE_START)
    octave = binary_exponent(s)
    rate = power_of_two(0.0 - octave) * float(PIECES)
    position = s * rate - float(PIECES)
    piece = floor(position)
    row = (octave - float(LOWEST_OCTAVE)) * float(PIECES) + piece
    return row * float(TERMS), 2.0 * (position - piece) - 1.0, 2.0 * rate


@inlined
def correlate(correlation: Correlation, s: Lanes) -> tuple[Lanes, Lanes]:
    """g and dg/ds. Where the slope is infinite, at s = 0, it only ever multiplies zero."""
    family, parameter = correlation
    if family == Family.EXPONENTIAL.value:
        reciprocal = rsqrt(s)
        g = _decay(s * reciprocal)
        return g, if_less(s, _TINY, 0.0, -0.5 * g * reciprocal)
    if family == Family.MATERN_32.value:
        z = math.sqrt(3.0) * s * rsqrt(s)
        decay = _decay(z)
        return (1.0 + z) * decay, -1.5 * decay
    if family == Family.MATERN_52.value:
        z = math.sqrt(5.0) * s * rsqrt(s)
        decay = _decay(z)
        return (1.0 + z + s * (5 / 3)) * decay, (-5 / 6) * (1.0 + z) * decay
    if family == Family.SQUARED_EXPONENTIAL.value:
        g = _decay(0.5 * s)
        return g, -0.5 * g
    if family == Family.POWERED_EXPONENTIAL.value:
        half = parameter[0] / 2
        power = if_less(s, _TINY, 0.0, _decay(-half * _log(s)))
        g = _decay(power)
        return g, if_less(s, _TINY, 0.0, -half * power * g / s)
    if family == Family.RATIONAL_QUADRATIC.value:
        ratio = s * (0.5 / parameter[0])
        g = _decay(parameter[0] * _log1p(ratio))
        return g, -0.5 * g / (1.0 + ratio)
    row, t, rate = _locate(s)
    g, slope = gather(parameter, row, TERMS - 1), splat(0.0)
    for k in range(TERMS - 2, -1, -1):
        slope = slope * t + g
        g = g * t + gather(parameter, row, k)
    return if_less(s, _TINY, 1.0, g), if_less(s, _TABLE_START, 0.0, slope * rate)


@inlined
def add_parameter_gradient(correlation: Correlation, s: Lanes, g: Lanes, cotangent: Lanes, out: Array) -> None:
    """Add ``cotangent · ∂g/∂parameter`` to ``out``."""
    family, parameter = correlation
    if family == Family.POWERED_EXPONENTIAL.value:
        log_r = 0.5 * _log(s)
        out[0] -= total(if_less(s, _TINY, 0.0, cotangent * g * log_r * _decay(-parameter[0] * log_r)))
    elif family == Family.RATIONAL_QUADRATIC.value:
        ratio = s * (0.5 / parameter[0])
        out[0] += total(cotangent * g * (ratio / (1.0 + ratio) - _log1p(ratio)))
    else:
        rows, positions, _ = _locate(s)
        cotangent = if_less(s, _TINY, 0.0, cotangent)
        for i in range(WIDTH):
            row, t, term = np.uint64(lane(rows, i)), lane(positions, i), lane(cotangent, i)
            for k in range(TERMS):
                out[row + np.uint64(k)] += term
                term *= t
