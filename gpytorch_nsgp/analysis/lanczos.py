"""The leading eigenpairs of a symmetric operator, by restarted block Lanczos."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..support.errors import ConvergenceWarning

_MOST_BLOCKS = 8  # The basis restarts at this size, which bounds the memory.


def relative_residuals(norms: Tensor, eigenvalues: Tensor, tolerance: float) -> Tensor:
    """‖Kv − λv‖/λ. Where λ is so small that rounding error would decide this, that error is the measure."""
    floor = 100 * torch.finfo(norms.dtype).eps * eigenvalues[0] / tolerance
    return norms / eigenvalues.maximum(floor).clamp(min=torch.finfo(norms.dtype).tiny)


def leading_eigenpairs(
    multiply: Callable[[Tensor], Tensor], start: Tensor, num: int, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues, eigenvectors ``n × num`` and relative residuals, from a ``start`` wider than ``num``.

    The basis grows by the residuals of the leading Ritz vectors. These span the next Lanczos block, and
    need no special treatment after a restart. A block finds repeated eigenvalues, which one vector cannot.
    """
    n, width = start.shape
    basis = start.new_empty(min(_MOST_BLOCKS, n // width) * width, n)
    images, size, block = torch.empty_like(basis), 0, start.T
    for _ in range(max_iterations):
        for _ in range(2):  # The second pass restores the orthogonality that cancellation costs the first.
            block = torch.linalg.qr((block - block @ basis[:size].T @ basis[:size]).T).Q.T
        basis[size : size + width], images[size : size + width] = block, multiply(block.T).T
        size += width
        values, rotation = (part.flip(-1) for part in torch.linalg.eigh(basis[:size] @ images[:size].T))
        vectors = rotation[:, :width].T @ basis[:size]
        block = rotation[:, :width].T @ images[:size] - values[:width, None] * vectors
        residuals = relative_residuals(block[:num].norm(dim=1), values[:num], tolerance)
        if residuals.max() <= tolerance:
            break
        if size == len(basis):
            kept = rotation[:, : len(basis) // width // 2 * width].T
            size = len(kept)
            basis[:size], images[:size] = kept @ basis, kept @ images
    else:
        warnings.warn(
            f"The eigensurfaces' residual is {residuals.max():.1e} after {max_iterations} iterations, above the "
            f"tolerance of {tolerance:.1e}: raise max_iterations or tolerance.",
            ConvergenceWarning,
            stacklevel=6,
        )
    return values[:num], vectors[:num].T, residuals
