"""Nonparametric baselines from many realizations on one grid, and a common measure to compare them by.

Realizations are arrays ``r × n₁ × … × n_Q`` or, together with their points ``x``, ``r × n``. Results
are over the flattened grid, and surfaces are orthonormal under weights of 1/n.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..eigen.eigensurfaces import as_weights
from ..eigen.grids import as_grid
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_float64
from ..support.memory import require_memory
from ..support.tensors import all_finite, running_sum


class Components(NamedTuple):
    """Surfaces ``num × n``, in decreasing order of the variance of their scores."""

    eigenvalues: Tensor
    surfaces: Tensor


def _centered(y: ArrayLike, x: ArrayLike, least: int = 2, purpose: str = "a covariance") -> Tensor:
    values = as_float64(y, "y") if x is None else as_grid(x, y)[1]
    if values.ndim < 2 or len(values) < least:
        count = 1 if values.ndim < 2 else len(values)
        raise ValueError(
            f"y has too few realizations: {purpose} needs at least {least} along its first dimension, not {count}."
        )
    if not all_finite(values):
        raise ValueError(
            "y has missing values or empty cells: the baselines need complete realizations on a full grid."
        )
    return values - values.mean(0)


def _gram(rows: Tensor, divisor: float) -> Tensor:
    require_memory(
        8 * rows.shape[1] ** 2, rows.device, f"A covariance of {rows.shape[1]:,} points", "Use a coarser grid."
    )
    return rows.T @ rows / divisor


def empirical_covariance(y: ArrayLike) -> Tensor:
    """The sample covariance, ``n × n``. The points need not form a grid."""
    centered = _centered(y, None)
    return _gram(centered.flatten(1), len(centered) - 1)


def empirical_correlation(y: ArrayLike, reference: int) -> Tensor:
    """The sample correlation of each point of ``y`` (``r × n``) with point number ``reference``.

    Each pair uses the realizations that have both. With fewer than three of those, it is NaN.
    """
    values = as_float64(y, "y")
    if values.ndim != 2 or len(values) < 3:
        raise ValueError("y has too few realizations: a correlation needs r × n with r of at least 3.")
    both = ~(values.isnan() | values[:, [reference]].isnan())
    a, b = (v.where(both, torch.nan) - v.where(both, torch.nan).nanmean(0) for v in (values, values[:, [reference]]))
    correlation = (a * b).nansum(0) / (a.square().nansum(0) * b.square().nansum(0)).sqrt()
    return correlation.where(both.sum(0) >= 3, torch.nan)


def _marginals(centered: Tensor) -> list[Tensor]:
    """For each direction, the covariance along it, averaged over the others."""
    if centered.ndim < 3:
        raise ValueError("y must be r × n₁ × n₂ × …, shaped like a grid; or pass its points as x.")
    share = (len(centered) - 1) / len(centered)
    slices = [centered.movedim(d, -1).flatten(0, -2) for d in range(1, centered.ndim)]
    return [_gram(rows, share * len(rows)) for rows in slices]


def separable_covariance(y: ArrayLike, x: ArrayLike = None) -> Tensor:
    """The product of the marginal covariances, scaled to the data's total variance."""
    marginals = _marginals(_centered(y, x))
    n = math.prod(map(len, marginals))
    require_memory(16 * n * n, marginals[0].device, f"A covariance of {n:,} points", "Use a coarser grid.")
    return functools.reduce(torch.kron, marginals) / marginals[0].diagonal().mean() ** (len(marginals) - 1)


def _leading(matrix: Tensor, count: int | None) -> Tensor:
    if count is not None:
        check_count(count, "num_marginal")
    return torch.linalg.eigh(matrix).eigenvectors.flip(-1)[..., :count]


def _check_available(num: int, available: int) -> None:
    check_count(num, "num")
    if num > available:
        raise ValueError(f"num={num} is more eigensurfaces than the {available} that the points and num_marginal give.")


def empirical_fpca(y: ArrayLike, num: int) -> Components:
    """The eigensurfaces of the sample covariance."""
    centered = _centered(y, None, num + 1, f"num={num}").flatten(1)
    r, n = centered.shape
    _check_available(num, n)
    _, singular_values, vectors = torch.linalg.svd(centered, full_matrices=False)
    return Components(singular_values[:num] ** 2 / ((r - 1) * n), vectors[:num] * math.sqrt(n))


def product_fpca(y: ArrayLike, num: int, num_marginal: int | None = None, x: ArrayLike = None) -> Components:
    """Products of marginal eigenfunctions, of which ``num_marginal`` are kept in each direction (by default all)."""
    scores = _centered(y, x, 3, "Product FPCA")
    bases, n = [_leading(marginal, num_marginal) for marginal in _marginals(scores)], scores[0].numel()
    for basis in bases:  # Each step contracts the first grid direction and appends its scores.
        scores = scores.movedim(1, -1) @ basis
    _check_available(num, scores[0].numel())
    variances, best = scores.var(0).flatten().topk(num)
    factors = [basis.T[index] for basis, index in zip(bases, torch.unravel_index(best, scores.shape[1:]), strict=True)]
    surfaces = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), factors)
    return Components(variances / n, surfaces * math.sqrt(n))


def marginal_fpca(y: ArrayLike, num: int, num_marginal: int | None = None, x: ArrayLike = None) -> Components:
    """Marginal eigenfunctions of the second direction, each times the eigenfunctions of its own score process."""
    centered = _centered(y, x, 3, "Marginal FPCA")
    if centered.ndim != 3:
        raise ValueError(f"Marginal FPCA needs a grid of two directions, not {centered.ndim - 1}: use product_fpca.")
    outer, n = _leading(_marginals(centered)[1], num_marginal), centered[0].numel()
    processes = (centered @ outer).permute(2, 0, 1)
    inner = _leading(processes.mT @ processes, num_marginal)
    variances = (processes @ inner).var(1)
    _check_available(num, variances.numel())
    largest, best = variances.flatten().topk(num)
    j, k = torch.unravel_index(best, variances.shape)
    return Components(largest / n, (inner[j, :, k][:, :, None] * outer.T[j][:, None]).flatten(1) * math.sqrt(n))


def cfve(surfaces: ArrayLike, covariance: ArrayLike, weights: ArrayLike = None) -> Tensor:
    """The fraction of the variance of ``covariance`` in the span of the first 1, 2, … of ``surfaces``.

    A model's own eigenvalues do not compare across models. This does.
    """
    matrix = as_float64(covariance, "covariance")
    functions = as_float64(surfaces, "surfaces", matrix.device)
    if functions.ndim < 2 or matrix.shape != (functions[0].numel(),) * 2 or len(functions) > len(matrix):
        raise ValueError(
            f"surfaces has shape {tuple(functions.shape)} and covariance {tuple(matrix.shape)}: "
            "they must be num × n and n × n, with no more surfaces than points."
        )
    if not (all_finite(matrix) and all_finite(functions)):
        raise ValueError("surfaces or covariance contains NaN or infinity.")
    weights = as_weights(weights, len(matrix), matrix)
    root = weights.sqrt()[:, None]
    basis, triangle = torch.linalg.qr(root * functions.flatten(1).T)
    if (triangle.diagonal().abs() <= 1e-10 * triangle.norm(dim=0)).any():
        raise ValueError("surfaces are linearly dependent: pass fewer.")
    return running_sum((root * basis * (matrix @ (root * basis))).sum(0)) / (matrix.diagonal() @ weights)
