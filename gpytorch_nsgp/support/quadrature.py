"""Means of functions of a standard normal."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


@functools.cache
def _hermite(count: int) -> np.ndarray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.stack([nodes, weights / weights.sum()])


def hermite_rule(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes and the weights."""
    nodes, weights = like.new_tensor(_hermite(count))
    return nodes, weights


def covariance_of_functions(correlation: Tensor, function: Callable[[Tensor], Tensor], count: int = 48) -> Tensor:
    """Of a function of each of some standard normals, by Mehler's expansion in Hermite polynomials.

    Args:
        correlation: ``... × m × m``.
        function: From one value of the normals to the m results, ``... × m``.
    """
    nodes, weights = hermite_rule(count, correlation)
    values, total = torch.stack([function(node) for node in nodes], -1), torch.zeros_like(correlation)
    before, polynomial = torch.zeros_like(nodes), torch.ones_like(nodes)  # They are orthonormal.
    for order in range(1, count):
        before, polynomial = polynomial, (nodes * polynomial - math.sqrt(order - 1) * before) / math.sqrt(order)
        coefficients = values @ (weights * polynomial)
        total += coefficients[..., None] * coefficients[..., None, :] * correlation**order
    return total
