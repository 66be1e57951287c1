"""The large-scale patterns that model files before format 11 hold, in the place of :class:`Modes`."""

from typing import Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..backends import dispatch
from ..backends.composition import Formula
from ..backends.formula import Difference
from ..kernels.features import FeatureKernel
from ..kernels.fusion import fuse
from ..model.model import Model
from ..model.term import Term
from ..operators.matrix_free import MatrixFreeCovariance

_JITTER = 1e-8  # of the variance. A smooth kernel's matrix at the centres is singular without it.


class Patterns(Term):
    """The term p(x)·p(x′) − m(x)·m(x′), to be added to a kernel k.

    The patterns p are interpolated by k from their values at the centres Z. The modes m(x) = k(x, Z) A L⁻ᵀ R, with
    LLᵀ = Aᵀk(Z, Z)A, are what the weighted sums A of the process say about it. So with ‖R‖ ≤ 1 the whole stays
    positive definite whatever k's parameters become, and the patterns do not add to its variance what k has already.

    Args:
        centers: Z, ``c × d``.
        surfaces: p at the centres, ``c × num``.
        sums: A, ``c × num``.
        shares: R, ``num × num``.
    """

    name, comes_last = "modes", True
    centers: Tensor
    surfaces: Tensor
    sums: Tensor
    shares: Tensor

    def __init__(self, centers: Tensor, surfaces: Tensor, sums: Tensor, shares: Tensor) -> None:
        super().__init__()
        for name, tensor in {"centers": centers, "surfaces": surfaces, "sums": sums, "shares": shares}.items():
            self.register_buffer(name, tensor.clone())

    def __len__(self) -> int:
        return len(self.shares)

    @classmethod
    def blank(cls, model: Model, state: dict[str, Tensor]) -> Self:
        return cls(**state)

    def covariance(self, before: Kernel) -> Kernel:
        return PatternKernel(self, before)

    def facts(self) -> dict[str, str]:
        return {"patterns": str(len(self))}

    def features(self, at_points: Tensor, at_centers: Tensor, formula: Formula) -> Tensor:
        """p beside m, from the features and the formula of k."""
        matrix = dispatch.covariance(at_centers, at_centers, formula)
        matrix = matrix + (_JITTER * matrix.diagonal()).diag()
        for_patterns = torch.cholesky_solve(self.surfaces, torch.linalg.cholesky(matrix))
        factor = torch.linalg.cholesky(self.sums.T @ matrix @ self.sums)
        for_modes = self.sums @ torch.linalg.solve_triangular(factor.T, self.shares, upper=True)
        return MatrixFreeCovariance.of(at_points, at_centers, formula) @ torch.cat([for_patterns, for_modes], 1)


class PatternKernel(FeatureKernel):
    """The term of :class:`Patterns` for a fusable kernel. Only its sum with that kernel is a covariance."""

    form = Difference

    def __init__(self, patterns: Patterns, base: Kernel) -> None:
        super().__init__()
        self.patterns, self.base = patterns, base

    def features(self, x: Tensor) -> Tensor:
        at_centers, composition = fuse(self.base, self.patterns.centers)
        return self.patterns.features(fuse(self.base, x)[0], at_centers, composition)
