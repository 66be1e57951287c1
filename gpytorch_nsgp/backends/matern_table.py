"""The Matérn correlation for any ν, as piecewise polynomials in r².

Each octave of r² is cut into equal pieces, so a value's piece follows from its floating-point
exponent, and the singularity at zero is resolved as well as the tail. The absolute error is
below 1e-11 for r ≥ 1e-15.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support import deferred
from ..support.errors import DivergedError
from ..support.tensors import holds_data
from . import functional
from .autograd import recompute_gradients
from .eligibility import is_asynchronous, is_traced
from .formula import horner

LOWEST_OCTAVE = -100
HIGHEST_OCTAVE = 32
PIECES = 8  # in each octave
TERMS = 8  # in each polynomial
SIZE = (HIGHEST_OCTAVE - LOWEST_OCTAVE) * PIECES * TERMS

# For a ν that is being learned, tables are interpolated in log ν, over these octaves and on so many spans of each.
_NU_OCTAVES, _NU_SPANS, _NU_NODES = range(-4, 6), 2, 12
_LARGEST_NU = 2.0**20  # The quadrature's grid grows with √ν.
_USUAL_OCTAVES = -4, 7  # One grid serves these while ν cannot be read.


def learned(nu: Tensor) -> Tensor:
    """:func:`build`, to rounding, in a fraction of its time. That would be a third of a small training step."""
    if nu.ndim:
        return torch.stack([learned(member) for member in nu.unbind()])
    if not holds_data(nu):
        return build(nu)
    if is_asynchronous(nu) and not is_traced():
        return _WithTangent.apply(nu)
    if nu.is_cpu and not (
        is_traced() or torch.is_inference_mode_enabled() or (nu.requires_grad and torch.is_grad_enabled())
    ):
        return _remembered(nu.item())
    return _interpolated(nu)


@functools.lru_cache(maxsize=8)
def _remembered(nu: float) -> Tensor:
    """The differences behind the Fisher information ask for the same few many times."""
    return _interpolated(torch.tensor(nu, dtype=torch.float64, device="cpu"))


def _interpolated(nu: Tensor) -> Tensor:
    span = math.floor(_NU_SPANS * _read_log2(nu))
    if span // _NU_SPANS not in _NU_OCTAVES:
        return build(nu)
    coefficients = _polynomial_in_nu(span, nu.device)
    if is_traced() or not nu.is_cpu:
        powers = torch.arange(_NU_NODES, device=nu.device)
        return ((2 * (_NU_SPANS * nu.double().log2() - span) - 1) ** powers @ coefficients).view(-1, TERMS)
    return _Interpolated.apply(nu, span, coefficients)


def _read_log2(nu: Tensor) -> float:
    if not 0 < (value := nu.item()) < _LARGEST_NU:
        raise DivergedError(f"ν has run to {value:g}. If training diverged, lower the learning rate.")
    return math.log2(value)


class _Interpolated(torch.autograd.Function):
    """One product gives the table and its derivative."""

    @staticmethod
    def forward(ctx: Any, nu: Tensor, span: int, coefficients: Tensor) -> Tensor:
        t, rate = 2 * (_NU_SPANS * math.log2(value := nu.item()) - span) - 1, 2 * _NU_SPANS / math.log(2) / value
        powers = [t**k for k in range(_NU_NODES)]
        slopes = [0.0, *(k * rate * power for k, power in enumerate(powers[:-1], 1))]
        table, ctx.tangent = coefficients.new_tensor([powers, slopes]) @ coefficients
        ctx.save_for_backward(nu)
        return table.view(-1, TERMS).detach()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (nu,) = ctx.saved_tensors
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(cotangent):
            return *recompute_gradients(build, [nu], [True], cotangent), None, None
        return (cotangent.flatten() @ ctx.tangent).to(nu.dtype), None, None


@functools.cache
@torch.inference_mode(False)
def _polynomial_in_nu(span: int, device: torch.device) -> Tensor:
    """The flattened table's coefficients for each power of the position in this span, from −1 to 1."""
    nodes = torch.cos(math.pi * (torch.arange(_NU_NODES, dtype=torch.float64, device="cpu") + 0.5) / _NU_NODES)
    tables = torch.stack([build(nu).flatten() for nu in 2 ** ((span + (nodes + 1) / 2) / _NU_SPANS)])
    return torch.linalg.solve(torch.linalg.vander(nodes), tables).contiguous().to(device)


def build(nu: Tensor) -> Tensor:
    """Coefficients, ``pieces × TERMS``, in powers of t ∈ [−1, 1]. Differentiable in ν.

    The Matérn is a mixture of Gaussians, g = E exp(−r²/2u) with u ~ Gamma(ν, rate ν), and the
    trapezoidal rule in log u converges geometrically.
    """
    nu = nu.double()
    with functional.suspended():  # Under vmap, one grid has to serve every member.
        least, most = (math.floor(math.log2(float(end))) for end in functional.members(nu).aminmax())
        rule = _quadrature(least, most, nu.device)
    sums = _integrate(rule, _weights(rule, nu)[0])
    return (sums[:, :-1] / sums[:, -1:] + rule.offsets).view(-1, TERMS)


def with_tangent(nu: Tensor) -> Tensor:
    """The table, and below it its derivative by ν, with which a GPU sums one number and not a table's gradient."""
    if deferred.is_active():
        least, most = _USUAL_OCTAVES
        deferred.holds(nu.clamp(2.0**least, 2.0 ** (most + 1)) == nu)
    else:
        least = most = math.floor(_read_log2(nu))
    rule, nu = _quadrature(least, most, nu.device), nu.double()
    weights, shortfall = _weights(rule, nu)
    both = weights * rule.factors
    both[1, :, 0].addcdiv_(weights[:, 0] * (1 + shortfall), shortfall, value=rule.step)
    sums = _integrate(rule, both)
    ratios = sums / sums[0, :, -1:]
    stacked = ratios[..., :-1].contiguous()
    stacked[1].addcmul_(stacked[0], ratios[1, :, -1:], value=-1)
    stacked[0].add_(rule.offsets)
    return stacked.view(-1, TERMS)


def by_nu(table: Tensor, cotangent: Tensor) -> Tensor:
    """The gradient for ν from that for a table with its tangent."""
    return cotangent.flatten()[:SIZE] @ table.flatten()[SIZE:].to(cotangent.dtype)


def along_tangent(table: Tensor, slope: Tensor) -> Tensor:
    """The reverse: the part of the table's gradient in the one direction in which it can move."""
    tangent = table.detach().flatten()[SIZE:]
    return torch.nn.functional.pad(tangent * (slope / (tangent @ tangent)), (0, SIZE))


class _WithTangent(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, nu: Tensor) -> Tensor:
        ctx.save_for_backward(nu, table := with_tangent(nu))
        return table

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor | None:
        nu, table = ctx.saved_tensors
        if torch.is_grad_enabled():
            return recompute_gradients(build, [nu], [True], cotangent[: len(table) // 2])[0]
        return by_nu(table, cotangent).to(nu.dtype)


class _Rule(NamedTuple):
    step: float  # in log u
    factors: Tensor  # ones, and the log weights over ν, for each octave and each point of the grid
    gaussians: Tensor  # their polynomials, and a one: of g − 1 near zero, where rounding would ruin the slope, and of g
    offsets: Tensor  # put the 1 back


def _weights(rule: _Rule, nu: Tensor) -> tuple[Tensor, Tensor]:
    """Below the grid exp(−r²/2u) is zero, so the first weight takes those there, as the sum of a geometric series."""
    weights = torch.exp((nu * rule.factors[1]).clamp(min=-300))  # Subnormal numbers are slow.
    shortfall = torch.expm1(nu * -rule.step)  # of its ratio from one
    return torch.cat([weights[:, :1] / -shortfall, weights[:, 1:]], 1), shortfall


def _integrate(rule: _Rule, weights: Tensor) -> Tensor:
    """The weighted sums of the polynomials, and last the sum of the weights."""
    near, far = weights.tensor_split([-LOWEST_OCTAVE], -2)
    return torch.cat([near @ rule.gaussians[0], far @ rule.gaussians[1]], -2)


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _quadrature(level: int, last_level: int, device: torch.device) -> _Rule:
    """For any ν in these octaves."""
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
    factors = torch.stack([torch.ones_like(log_u), log_u - torch.expm1(log_u)])
    return _Rule(step, factors, torch.nn.functional.pad(gaussians, (0, 1), value=1.0), offsets)


@functools.lru_cache(maxsize=16)
def fixed(nu: float, device: torch.device) -> Tensor:
    """The table for a ν that is not learned."""
    with torch.inference_mode(False):
        return build(torch.tensor(nu, dtype=torch.float64, device="cpu")).to(device)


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
