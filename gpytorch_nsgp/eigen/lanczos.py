"""The leading eigenpairs of a symmetric operator, by restarted block Lanczos."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]  # with columns

# The basis restarts at the first number of blocks or, if it would have more entries than this, at down to the second.
_MOST_BLOCKS, _LEAST_BLOCKS, _BASIS_ENTRIES = 8, 4, 2**26
_GUIDED_GAIN, _GUIDED_ITERATIONS = 1e-5, 40  # A guide's own problem is solved until its residual has shrunk so far.


class Eigenpairs(NamedTuple):
    values: Tensor  # decreasing
    vectors: Tensor  # n × width: the wanted ones, and spare ones that are less accurate
    residuals: Tensor  # relative, of the wanted ones


def relative_residuals(norms: Tensor, eigenvalues: Tensor, tolerance: float) -> Tensor:
    """‖Kv − λv‖/λ. Where λ is so small that rounding error would decide this, that error is the measure."""
    floor = 100 * torch.finfo(norms.dtype).eps * eigenvalues[0] / tolerance
    return norms / eigenvalues.maximum(floor).clamp(min=torch.finfo(norms.dtype).tiny)


def leading_eigenpairs(
    multiply: Product, start: Tensor, num: int, tolerance: float, max_iterations: int, guide: Product | None = None
) -> Eigenpairs:
    """From a ``start`` wider than ``num``.

    The basis grows by the residuals of the leading Ritz vectors. These span the next Lanczos block, and
    need no special treatment after a restart. A block finds repeated eigenvalues, which one vector cannot.

    Args:
        guide: A cheap approximation of the product. The basis then grows by its eigenvectors, once it has been made
            exact on the basis so far. Each product then shrinks the residual by about the guide's own error.
    """
    n, width = start.shape
    num_blocks = min(_MOST_BLOCKS, max(_LEAST_BLOCKS, _BASIS_ENTRIES // start.numel()), n // width)
    basis = start.new_empty(num_blocks * width, n)
    images, size, block = torch.empty_like(basis), 0, start.T
    del start
    for _ in range(max_iterations):
        for _ in range(1 + (size > 0)):  # The second pass restores the orthogonality that cancellation costs the first.
            block = torch.linalg.qr(block.addmm(block @ basis[:size].T, basis[:size], alpha=-1).T).Q.T
        basis[size : size + width], images[size : size + width] = block, multiply(block.T).T
        size += width
        values, rotation = (array.flip(-1) for array in torch.linalg.eigh(basis[:size] @ images[:size].T))
        vectors = rotation[:, :width].T @ basis[:size]
        block = (rotation[:, :width].T @ images[:size]).addcmul_(values[:width, None], vectors, value=-1)
        residuals = relative_residuals(block[:num].norm(dim=1), values[:num], tolerance)
        if residuals.max() <= tolerance:
            break
        if size == len(basis):
            kept = rotation[:, : num_blocks // 2 * width].T
            size = len(kept)
            basis[:size] = kept @ basis
            images[:size] = kept @ images
        if guide is not None:
            corrected = _exact_on(guide, basis[:size].T, images[:size].T)
            inner = max(tolerance / 4, _GUIDED_GAIN * float(residuals.max()))
            block = leading_eigenpairs(corrected, vectors.T, num, inner, _GUIDED_ITERATIONS).vectors.T
    return Eigenpairs(values[:num], vectors.T, residuals)


def _exact_on(guide: Product, basis: Tensor, images: Tensor) -> Product:
    """The symmetric product that has these images of an orthonormal basis, and is the guide on all the rest."""
    errors = images - guide(basis)
    errors -= basis @ (basis.T @ errors) / 2
    return lambda vectors: guide(vectors) + errors @ (basis.T @ vectors) + basis @ (errors.T @ vectors)
