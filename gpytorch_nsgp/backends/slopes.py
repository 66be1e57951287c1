"""The closed-form correlations with their first derivatives, as functions of s = r², on tensors or traced lanes.

s must be positive. Where a slope grows without bound towards s = 0, it only ever multiplies h = 0.
"""

import math

from .formula import Number
from .profile import Family


def value_and_slope(family: Family, s: Number, shape: Number) -> tuple[Number, Number]:
    """g and dg/ds."""
    if family == Family.EXPONENTIAL:
        reciprocal = s.rsqrt()
        g = (-s * reciprocal).exp()
        return g, -0.5 * g * reciprocal
    if family == Family.MATERN_32:
        z = math.sqrt(3) * s * s.rsqrt()
        decay = (-z).exp()
        return decay + z * decay, -1.5 * decay
    if family == Family.MATERN_52:
        z = math.sqrt(5) * s * s.rsqrt()
        decay = (-z).exp()
        return (1.0 + z + 5 / 3 * s) * decay, -5 / 6 * (1.0 + z) * decay
    if family == Family.SQUARED_EXPONENTIAL:
        g = (-0.5 * s).exp()
        return g, -0.5 * g
    if family == Family.POWERED_EXPONENTIAL:
        power = (0.5 * shape * s.log()).exp()
        g = (-power).exp()
        return g, -0.5 * shape * power * g / s
    assert family == Family.RATIONAL_QUADRATIC
    ratio = 0.5 / shape * s
    g = (-shape * ratio.log1p()).exp()
    return g, -0.5 * g / (1.0 + ratio)


def by_shape(family: Family, s: Number, shape: Number, g: Number) -> Number:
    """∂g/∂shape."""
    if family == Family.POWERED_EXPONENTIAL:
        log_r = 0.5 * s.log()
        return -g * log_r * (shape * log_r).exp()
    assert family == Family.RATIONAL_QUADRATIC
    ratio = 0.5 / shape * s
    return g * (ratio / (1.0 + ratio) - ratio.log1p())
