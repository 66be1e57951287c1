"""Cholesky factors, with any jitter reported."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from . import deferred
from .errors import DivergedError
from .tensors import all_finite, eye, holds_data

T = TypeVar("T")

_SMALL = 128  # Up to this size, the overhead of several operations outweighs their speed.
_FEW_LAUNCHES = 4096  # The same on a GPU, where ``cholesky_inverse`` would also wait for its error code.

_EIGH_BATCH = 2**14  # cuSOLVER is reported to fail beyond about 32,000 matrices.

_allows_jitter = ContextVar("allows_jitter", default=True)


@contextlib.contextmanager
def without_jitter() -> Iterator[None]:
    """In this thread, a singular matrix raises at once."""
    token = _allows_jitter.set(False)
    try:
        yield
    finally:
        _allows_jitter.reset(token)


def with_jitter(attempt: Callable[[float], T | None], dtype: torch.dtype) -> T:
    """Call ``attempt`` with growing jitter, relative to the variance, until it does not return ``None``."""
    smallest = 1e-10 if dtype == torch.float64 else 1e-6
    for jitter in [0.0, *(smallest * 10**k for k in range(4 * _allows_jitter.get()))]:
        if (result := attempt(jitter)) is not None:
            if jitter:
                message = f"The covariance is numerically singular: added jitter of {jitter:.0e} times its diagonal."
                warnings.warn(message, NumericalWarning, stacklevel=2)
            return result
    raise NotPSDError(
        f"The covariance is not positive definite, even with jitter of {jitter:.0e} times its diagonal. "
        "Raise the noise variance, use float64, or check the kernel."
    )


def cholesky(covariance: Tensor, noise: Tensor | float) -> Tensor:
    """The lower factor of ``covariance + diag(noise)``, in one new array. Not differentiable."""
    covariance = covariance.detach()
    if covariance.device.type == "cpu" and holds_data(covariance):
        # NumPy asks for huge pages, which makes first touching a large matrix several times quicker.
        buffer = torch.from_numpy(np.empty(covariance.numel() * covariance.element_size(), np.uint8))
        buffer = buffer.view(covariance.dtype).view(covariance.shape)
    else:
        buffer = covariance.new_empty(covariance.shape)
    info = torch.empty(covariance.shape[:-2], dtype=torch.int32, device=covariance.device)

    def attempt(jitter: float) -> Tensor | None:
        diagonal = buffer.copy_(covariance).diagonal(dim1=-2, dim2=-1).add_(noise)
        if jitter:
            diagonal.mul_(1 + jitter)
        # The transpose of a symmetric matrix is the same matrix in the layout that LAPACK factors in place.
        factor, _ = torch.linalg.cholesky_ex(buffer.mT, out=(buffer.mT, info))
        if not holds_data(info) or (deferred.holds(~info.any() if info.ndim else info == 0) and all_finite(diagonal)):
            return factor
        if not all_finite(covariance) or not all_finite(torch.as_tensor(noise)):
            raise DivergedError("The covariance contains NaN or infinity: check x and the kernel's parameters.")
        return None

    with torch.no_grad():
        return with_jitter(attempt, covariance.dtype)


def invert_in_place(factor: Tensor) -> Tensor:
    """Overwrite a lower Cholesky factor with the whole inverse of its matrix.

    Block by block from the last, P₂₁ = −P₂₂W and P₁₁ = (L₁₁L₁₁ᵀ)⁻¹ − WᵀP₂₁, with W = L₂₁L₁₁⁻¹. That
    takes the operations of LAPACK's ``potri``, but nearly all in large products, which run much faster.
    """
    if not factor.is_cpu and factor.shape[-1] <= _FEW_LAUNCHES:
        inverse = solve_lower(factor, eye(factor.shape[-1], factor))
        return torch.matmul(inverse.mT, inverse, out=factor.mT).mT
    if factor.shape[-1] <= _SMALL:
        return factor.copy_(torch.cholesky_inverse(factor))
    block = 16 * min(max(3, factor.shape[-1] // 160), 16)
    for start in reversed(range(0, factor.shape[-1], block)):
        here, below = slice(start, start + block), slice(start + block, None)
        pivot = factor[..., here, here]
        inverse = solve_lower(pivot, eye(pivot.shape[-1], pivot))
        multipliers = factor[..., below, here] @ inverse
        column = (factor[..., below, below] @ multipliers).neg_()
        factor[..., here, here] = inverse.mT @ inverse - multipliers.mT @ column
        factor[..., below, here], factor[..., here, below] = column, column.mT
    return factor


def invert_lower(factor: Tensor, width: int = 256) -> Tensor:
    """In place, by strips of columns, each of which skips the zeros above it."""
    size = factor.shape[-1]
    for start in range(0, size, width):
        below = factor[..., start:, start:]
        unit = torch.eye(size - start, min(width, size - start), dtype=factor.dtype, device=factor.device)
        below[..., :width] = solve_lower(below, unit)
    return factor


def gram(matrix: Tensor, width: int = 192) -> Tensor:
    """``matrix.T @ matrix`` for about half the work, since PyTorch has no symmetric product."""
    product = matrix.new_empty(matrix.shape[1], matrix.shape[1])
    for start in range(0, len(product), width):
        strip = matrix[:, start : start + width].T @ matrix[:, start:]
        product[start : start + width, start:], product[start:, start : start + width] = strip, strip.T
    return product


def log_determinant(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def solve_lower(factor: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, rhs, upper=False)


def solve_upper(factor: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, rhs, upper=True)


def eigh_each(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` for a batch of any size, such as a matrix for each point."""
    runs = matrices.reshape(-1, *matrices.shape[-2:]).split(_EIGH_BATCH)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, runs), strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)


def root(covariance: Tensor) -> Tensor:
    """R with RRᵀ = ``covariance``, which may be singular, as that of a smooth process usually is."""
    factor, info = torch.linalg.cholesky_ex(covariance)
    if not info.any():
        return factor
    eigenvalues, eigenvectors = torch.linalg.eigh(covariance)
    return eigenvectors * eigenvalues.clamp(min=0).sqrt()
