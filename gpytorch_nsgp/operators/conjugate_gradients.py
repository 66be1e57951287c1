"""Preconditioned conjugate gradients, with a stopping rule that does not depend on the noise.

GPyTorch's stop on the norm of the residual, which says little about the error where the noise is small, and never
before ten or twenty steps, which a good preconditioner does not need.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..support.errors import ConvergenceWarning
from ..support.tensors import all_finite


class SolveWarning(ConvergenceWarning, NumericalWarning):
    """A solve has not converged. It is also the kind of warning that GPyTorch gives for that."""


class Solution(NamedTuple):
    vectors: Tensor  # like the right-hand sides, ... × n × c
    lengths: Tensor  # of the steps, ... × c × steps
    ratios: Tensor  # of each direction in the next, likewise

    def tridiagonals(self, count: int, most: int) -> Tensor:
        """Lanczos's matrices of the preconditioned operator, ``count × ... × k × k``, for the first columns."""
        lengths, ratios = (history[..., :count, :most].movedim(-2, 0) for history in (self.lengths, self.ratios))
        inverses = 1 / lengths.where(lengths > 0, 1.0)
        carried = torch.nn.functional.pad((ratios * inverses)[..., :-1], (1, 0))
        beside = torch.diag_embed((ratios.sqrt() * inverses)[..., :-1], 1)
        return torch.diag_embed(inverses + carried) + beside + beside.mT


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    rhs: Tensor,
    tolerance: float,
    is_on_residuals: bool,
    max_iterations: int,
) -> Solution:
    """Until the error of every column, in the norm of the matrix, is that share of the solution's.

    Args:
        is_on_residuals: Apply the tolerance to the mean relative residual instead, as GPyTorch does.
    """
    norms = rhs.norm(dim=-2, keepdim=True).clamp(min=torch.finfo(rhs.dtype).tiny)
    residuals = rhs / norms
    direction = precondition(residuals)
    solution, lengths, ratios = torch.zeros_like(direction), [], []
    energy = first = (residuals * direction).sum(-2, keepdim=True)
    for _ in range(max(1, max_iterations)):
        image = multiply(direction)
        curvature = (direction * image).sum(-2, keepdim=True)
        if not all_finite(curvature):
            raise NanError("Conjugate gradients met NaN or infinity: check y, the noise and the kernel's parameters.")
        lengths.append((energy / curvature).where(curvature > 0, 0.0))
        solution, residuals = solution + lengths[-1] * direction, residuals - lengths[-1] * image
        preconditioned, before = precondition(residuals), energy
        energy = (residuals * preconditioned).sum(-2, keepdim=True).clamp(min=0)
        ratios.append((energy / before).where(curvature > 0, 0.0))
        direction = preconditioned + ratios[-1] * direction
        error = residuals.norm(dim=-2).mean() if is_on_residuals else (energy / first).nan_to_num().max().sqrt()
        if error <= tolerance:
            break
    else:
        warnings.warn(
            f"Conjugate gradients have an error of {error:.1e} after {len(lengths)} steps, above the tolerance of "
            f"{tolerance:.1e}. Raise gpytorch.settings.max_cg_iterations, leave max_preconditioner_size and "
            "min_preconditioning_size at their defaults, raise the noise, or use float64.",
            SolveWarning,
            stacklevel=2,
        )
    return Solution(solution * norms, *(torch.cat(history, -2).mT for history in (lengths, ratios)))
