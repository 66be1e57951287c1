"""The Matérn correlation for any ν, as piecewise polynomials in r².

Each octave of r² is cut into equal pieces, so a value's piece follows from its floating-point
exponent, and the singularity at zero is resolved as well as the tail. The absolute error is
below 1e-11 for r ≥ 1e-15.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..support.errors import DivergedError
from ..support.tensors import holds_data
from . import functional, small
from .formula import horner
from .small import Array

LOWEST_OCTAVE = -100
HIGHEST_OCTAVE = 32
PIECES = 8  # in each octave
TERMS = 8  # in each polynomial

# For a ν that is being learned, tables are interpolated in log ν, over these octaves and on so many spans of each.
_NU_OCTAVES, _NU_SPANS, _NU_NODES = range(-4, 6), 8, 12
_LARGEST_NU = 2.0**20  # The quadrature's grid grows with √ν.


def learned(nu: Tensor) -> Tensor:
    """:func:`build`, to rounding, in a fraction of its time. That would be a third of a small training step."""
    if not holds_data(nu):
        return build(nu)
    if not 0 < (value := nu.item()) < _LARGEST_NU:
        raise DivergedError(f"ν has run to {value:g}. If training diverged, lower the learning rate.")
    span = math.floor(_NU_SPANS * math.log2(value))
    if span // _NU_SPANS not in _NU_OCTAVES:
        return build(nu)
    return small.evaluate(functools.partial(_interpolate, span), [nu.double()], _polynomial_in_nu(span, nu.device))


def _interpolate(span: int, xp: Any, nu: Array, powers: Array, coefficients: Array) -> tuple[Array, small.PullBack]:
    t = 2 * (_NU_SPANS * xp.log2(nu) - span) - 1

    def pull_back(cotangent: Array) -> list[Array]:
        slopes = powers[1:] * t ** powers[:-1] * (2 * _NU_SPANS / math.log(2) / nu)
        return [(slopes * xp.einsum("krt,rt->k", coefficients[1:], cotangent)).sum()]

    return xp.einsum("k,krt->rt", t**powers, coefficients), pull_back  # A product would wake NumPy's own threads.


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def _polynomial_in_nu(span: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The powers of the position in this span, from −1 to 1, and the table's coefficients for each."""
    powers = torch.arange(_NU_NODES, dtype=torch.float64, device="cpu")
    nodes = torch.cos(math.pi * (powers + 0.5) / _NU_NODES)
    tables = torch.stack([build(nu).flatten() for nu in 2 ** ((span + (nodes + 1) / 2) / _NU_SPANS)])
    return powers.to(device), torch.linalg.solve(torch.linalg.vander(nodes), tables).contiguous().view(
        _NU_NODES, -1, TERMS
    ).to(device)


def build(nu: Tensor) -> Tensor:
    """Coefficients, ``pieces × TERMS``, in powers of t ∈ [−1, 1]. Differentiable in ν.

    The Matérn is a mixture of Gaussians, g = E exp(−r²/2u) with u ~ Gamma(ν, rate ν), and the
    trapezoidal rule in log u converges geometrically.
    """
    nu = nu.double()
    with functional.suspended():  # Under vmap, one grid has to serve every member.
        least, most = (math.floor(math.log2(float(end))) for end in functional.members(nu).aminmax())
        step, shapes, gaussians, offsets = _quadrature(least, most, nu.device)
    weights = torch.exp((nu * shapes).clamp(min=-300))  # Subnormal numbers are slow.
    # Below the grid the weights are a geometric series, and exp(−r²/2u) is zero.
    below, near = weights[:, :1] / torch.expm1(nu * step), -LOWEST_OCTAVE
    sums = torch.cat([weights[:near] @ gaussians[0], weights[near:] @ gaussians[1]]) - below * offsets
    return (sums / (weights.sum(1, keepdim=True) + below) + offsets).view(-1, TERMS)


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _quadrature(level: int, last_level: int, device: torch.device) -> tuple[float, Tensor, Tensor, Tensor]:
    """For any ν in these octaves: the step in log u, the log weights over ν, and the Gaussians' polynomials.

    Near zero g − 1 is interpolated, since rounding g itself would ruin the slope. The offsets put the 1 back.
    """
    least, arange = 2.0**level, functools.partial(torch.arange, dtype=torch.float64, device=device)
    step = min(0.25, 0.5 / math.sqrt(2.0 ** (last_level + 1)))
    upper = math.log(1 + 50 / least + 10 / math.sqrt(least))
    lower = max(LOWEST_OCTAVE * math.log(2) - 6, -150 / least - 20 / math.sqrt(least))
    # Each octave has a grid of its own, scaled with r². Then the same Gaussians serve them all.
    grid = arange(lower - HIGHEST_OCTAVE * math.log(2), upper - LOWEST_OCTAVE * math.log(2), step)
    log_u = math.log(2) * arange(LOWEST_OCTAVE, HIGHEST_OCTAVE)[:, None] + grid
    nodes = torch.cos(math.pi * (arange(TERMS) + 0.5) / TERMS)
    mantissas = 1 + (arange(PIECES)[:, None] + (nodes + 1) / 2) / PIECES
    exponents = (-mantissas / 2 * torch.exp(-grid)[:, None, None]).clamp(min=-300)
    values = torch.stack([exponents.expm1(), exponents.exp()])
    gaussians = torch.linalg.solve(torch.linalg.vander(nodes), values.view(-1, TERMS).T).T.reshape(2, len(grid), -1)
    offsets = grid.new_zeros(len(log_u), PIECES * TERMS)
    offsets[:-LOWEST_OCTAVE, ::TERMS] = 1
    return step, log_u - torch.expm1(log_u), gaussians, offsets


@functools.lru_cache(maxsize=16)
def fixed(nu: float) -> Tensor:
    """The table for a ν that is not learned."""
    with torch.inference_mode(False):
        return build(torch.tensor(nu, dtype=torch.float64, device="cpu"))


def _locate(squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The row for each r², its position t in that piece, and dt/dr²."""
    inside = squared.clamp(2.0**LOWEST_OCTAVE, 2.0 ** (HIGHEST_OCTAVE - 1))
    octave = inside.detach().nan_to_num(1.0).log2().floor().clamp(min=LOWEST_OCTAVE)
    rate = torch.exp2(-octave) * PIECES
    position = inside * rate - PIECES
    piece = position.detach().nan_to_num(0.0).floor().clamp(0, PIECES - 1)
    return ((octave - LOWEST_OCTAVE) * PIECES + piece).long(), 2 * (position - piece) - 1, 2 * rate


def evaluate(squared: Tensor, table: Tensor) -> Tensor:
    row, t, _ = _locate(squared)
    *lower, value = table[row].unbind(-1)
    for coefficient in reversed(lower):
        value = value * t + coefficient
    # For ν > 1 the first piece has the slope at zero, which second derivatives need.
    slope = table[0, 1].detach() * (2 * PIECES * 2.0**-LOWEST_OCTAVE)
    return torch.where(squared > 0, value, 1 + torch.where(slope > -25, slope, 0.0) * squared)


def value_and_slope(squared: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    row, t, rate = _locate(squared)
    value, by_t = horner(table[row].unbind(-1), t)
    return value.where(squared > 0, 1.0), (by_t * rate).where(squared >= 2.0**LOWEST_OCTAVE, 0.0)


def gradient(squared: Tensor, table: Tensor, cotangent: Tensor) -> Tensor:
    """For the table, from that for the values."""
    row, t, _ = _locate(squared)
    term, columns = cotangent.where(squared > 0, 0.0).to(table.dtype), []
    for _ in range(TERMS):
        columns.append(table.new_zeros(len(table)).index_add(0, row.flatten(), term.flatten()))
        term = term * t
    return torch.stack(columns, 1)
