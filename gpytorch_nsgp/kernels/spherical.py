"""The spherical parametrization of a positive definite matrix A by unconstrained values α.

A = BᵀB with B upper triangular. Column q of B has radius exp(α_q) and q − 1 angles π·sigmoid(α).
α lists the Q log radii, then the angles column by column. So α = 0 is the identity.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.formula import Entries, Number, Point, add_up
from ..support.tensors import running_sum

_MOST_UNROLLED = 4  # Entry by entry takes about Q³ operations, which beyond this costs more than batched algebra.


def _tilt(alpha: Number) -> Number:
    """An angle, measured from the right angle so that α = 0 gives no interaction exactly."""
    return math.pi / 2 * (alpha / 2).tanh()


def columns_of(tensor: Tensor) -> Sequence[Tensor]:
    """Each is contiguous. They are kept apart because Q is tiny and the points are many."""
    return tensor.movedim(-1, 0).contiguous().unbind(0)


def log_planar_radius(alpha: Point) -> Number:
    """The log radius of the isotropic matrix with the determinant of A's first two rows and columns."""
    return (alpha[0] + alpha[1] + _tilt(alpha[_count_dims(len(alpha))]).cos().log()) / 2


def _count_dims(num_alphas: int) -> int:
    num_dims = (math.isqrt(8 * num_alphas + 1) - 1) // 2
    if num_dims * (num_dims + 1) // 2 != num_alphas:
        raise ValueError(f"alpha has {num_alphas} values per point: it needs Q(Q + 1)/2, so 1, 3, 6, …")
    return num_dims


def _factor_matrix(alpha: Tensor, num_dims: int) -> Tensor:
    """B, ``... × Q × Q``."""
    columns, rows = torch.tril_indices(num_dims, num_dims, -1, device=alpha.device)
    tilts = alpha.new_zeros(*alpha.shape[:-1], num_dims**2).index_copy(
        -1, rows * num_dims + columns, _tilt(alpha[..., num_dims:])
    )
    tilts = tilts.unflatten(-1, (num_dims, num_dims))
    log_cosines = tilts.cos().log()
    # What each angle is left with.
    radii = (alpha[..., None, :num_dims] + running_sum(log_cosines, -2) - log_cosines).exp()
    return radii * (torch.eye(num_dims, dtype=alpha.dtype, device=alpha.device) - tilts.sin())


def _factor(values: Point) -> tuple[int, Entries]:
    """Q and the entries of B, from the columns of α."""
    num_dims = _count_dims(len(values))
    angles, factor = iter(values[num_dims:]), {}
    for q in range(num_dims):
        radius = values[q].exp()
        for p in range(q):
            tilt = _tilt(next(angles))
            factor[p, q] = -radius * tilt.sin()
            radius = radius * tilt.cos()
        factor[q, q] = radius
    return num_dims, factor


def alpha_to_matrix(alpha: Tensor) -> Tensor:
    """A, ``... × Q × Q``, from α, ``... × Q(Q + 1)/2``."""
    if (num_dims := _count_dims(alpha.shape[-1])) > _MOST_UNROLLED:
        return (factor := _factor_matrix(alpha, num_dims)).mT @ factor
    num_dims, b = _factor(columns_of(alpha))
    dims = range(num_dims)
    entries = [add_up([b[k, p] * b[k, q] for k in range(min(p, q) + 1)]) for p in dims for q in dims]
    return torch.stack(entries, -1).unflatten(-1, (num_dims, num_dims))


def matrix_to_alpha(matrix: Tensor) -> Tensor:
    """α from a symmetric positive definite A: the inverse of :func:`alpha_to_matrix`."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"matrix has shape {tuple(matrix.shape)}: pass ... × Q × Q.")
    radii = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
    unit = matrix / radii[..., None] / radii[..., None, :]
    b, failed = torch.linalg.cholesky_ex(unit, upper=True)
    if failed.any() or not torch.allclose(unit, unit.mT, atol=1e-6):
        raise ValueError("matrix must be symmetric and positive definite.")
    values = list(radii.log().unbind(-1))
    for q in range(matrix.shape[-1]):
        for p in range(q):
            angle = torch.atan2(b[..., p + 1 : q + 1, q].norm(dim=-1), b[..., p, q])
            values.append(torch.logit(angle / math.pi))
    return torch.stack(values, -1)


def alpha_to_inverse(values: Point) -> tuple[list[Number], Number]:
    """The upper triangle of Σ = A⁻¹, row by row, and |Σ|^¼, from the columns of α: tensors, or traced numbers."""
    if (num_dims := _count_dims(len(values))) > _MOST_UNROLLED and isinstance(values[0], Tensor):
        alpha = torch.stack(list(values), -1)
        identity = torch.eye(num_dims, dtype=alpha.dtype, device=alpha.device)
        inverse = torch.linalg.solve_triangular(_factor_matrix(alpha, num_dims), identity, upper=True)
        rows, columns = torch.triu_indices(num_dims, num_dims, device=alpha.device)
        entries = (inverse @ inverse.mT)[..., rows, columns].movedim(-1, 0).contiguous()
        return list(entries.unbind(0)), (inverse.diagonal(dim1=-2, dim2=-1).log().sum(-1) / 2).exp()
    num_dims, b = _factor(values)
    c: Entries = {}  # B⁻¹, by back substitution
    for q in range(num_dims):
        c[q, q] = b[q, q].reciprocal()
        for p in reversed(range(q)):
            c[p, q] = -c[p, p] * add_up([b[p, k] * c[k, q] for k in range(p + 1, q + 1)])
    upper = [
        add_up([c[p, k] * c[q, k] for k in range(q, num_dims)]) for p in range(num_dims) for q in range(p, num_dims)
    ]
    return upper, math.prod((c[q, q] for q in range(1, num_dims)), start=c[0, 0]).sqrt()
