"""Large-scale patterns, from the realizations' own leading modes.

With Sⱼ the j-th mode of the sample covariance and Kⱼ that of the kernel's, from j = 0, the covariance is

    K + Σⱼ wⱼ Sⱼ + (1 − wⱼ) cⱼ Kⱼ − Kⱼ,   wⱼ = r/(r + 10 + j²).

Each mode is shrunk towards the kernel's as under an inverse Wishart prior, and the later, noisier ones more. A kernel
that is fitted to short ranges can put too much variance in its leading modes: cⱼ ≤ 1 cuts that to what the data show.
"""

import math
from typing import Any, NamedTuple, Self

import gpytorch
import scipy.linalg
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..backends import dispatch
from ..backends.composition import Formula
from ..backends.formula import Difference
from ..data.observations import Observations
from ..estimation.optimizer import Fit
from ..estimation.selection import Candidate
from ..kernels.fusion import declare_fusable, fuse
from ..model.model import Model
from ..model.options import Options
from ..model.term import Surface, Term
from ..operators import neighbors
from ..operators.matrix_free import MatrixFreeCovariance
from ..posterior.estimate import Estimate
from ..posterior.posterior import Posterior, Task
from ..support import linalg
from ..support.random import seeded, white_noise
from ..support.tensors import eye, running_sum, thinned

PRIOR_REALIZATIONS = 10  # The weights were set on Pacific, Atlantic, tropical, North American and global fields.
_LEAST_WEIGHT = 0.1
_MOST_CENTERS, _MOST_PANELS = 1024, 256
_SIZES = 1, 2, 3, 4, 6, 8, 12, 16, 24
_NUM_MODES = 40  # of the kernel, which the test and the choice of the size look at
_EVIDENCE = 3.0  # standard deviations of the test
_JITTER = 1e-8  # of the variance. A smooth kernel's matrix at the centres is singular without it.
_NUM_DRAWS = 256  # of what gaps and noise hide, over all realizations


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

    title, comes_last = "patterns", True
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

    @classmethod
    def propose(cls, fit: Fit) -> Candidate | None:
        """They are made of the data, which leaves them no evidence. A test and cross-validation take its place."""
        problem = fit.problem
        found = (
            None
            if fit.model.of_kind(Patterns)
            else find_patterns(problem.data, problem.options, problem.method, fit.model)
        )
        return found and Candidate(fit.model.with_term(lambda _: found), is_required=True)

    def covariance(self, before: Kernel) -> Kernel:
        return PatternKernel(self, before)

    def rescale(self, factor: float) -> None:
        self.surfaces *= factor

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


class PatternKernel(gpytorch.kernels.Kernel):
    """The term of :class:`Patterns` for a fusable kernel. Only its sum with that kernel is a covariance."""

    def __init__(self, patterns: Patterns, base: gpytorch.kernels.Kernel) -> None:
        super().__init__()
        self.patterns, self.base = patterns, base

    def features(self, x: Tensor) -> Tensor:
        at_centers, composition = fuse(self.base, self.patterns.centers)
        return self.patterns.features(fuse(self.base, x)[0], at_centers, composition)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first = self.features(x1)
        patterns, modes = (first if x1 is x2 else self.features(x2)).chunk(2, -1)
        second = torch.cat([patterns, -modes], -1)
        return (first * second).sum(-1) if diag else first @ second.mT


declare_fusable(PatternKernel, Difference)


class _Sample(NamedTuple):
    """The realizations at the centres, beside the kernel there."""

    values: Tensor  # r × c: their posterior means
    matrix: Tensor  # K
    variances: Tensor  # of its leading modes
    modes: Tensor  # c × modes, orthonormal
    errors: Tensor  # draws × r × modes: of the realizations' standardised scores on them

    def seen(self, size: int) -> Tensor:
        """The covariance that the kernel expects of the values' standardised scores: less than I, by their errors."""
        errors = self.errors[..., :size].flatten(0, 1)
        hidden, axes = torch.linalg.eigh(errors.T @ errors / len(errors))
        return axes * (1 - hidden).clamp(min=0) @ axes.T

    def weights(self, size: int) -> Tensor:
        count = len(self.values)
        return count / (count + PRIOR_REALIZATIONS + torch.arange(size).to(self.values) ** 2)

    def shares(self, size: int) -> Tensor:
        """R, where RRᵀ is what the patterns take from the covariance of the kernel's standardised scores."""
        seen = self.seen(size)
        observed, expected = (self.values @ self.modes[:, :size]).square().mean(0), self.variances[:size] * seen.diag()
        kept = (1 - self.weights(size)) * (running_sum(observed) / running_sum(expected)).nan_to_num(1.0).clamp(max=1)
        return (1 - kept).sqrt()[:, None] * linalg.root(seen)


@torch.no_grad()
def find_patterns(data: Observations, options: Options, method: str, model: Model) -> Patterns | None:
    wanted, count = options.num_patterns, int((data.counts > 0).sum())
    if wanted == 0 or (wanted == "auto" and not (options.has_free_priors and not options.stationary and count >= 4)):
        return None
    rows = _center_rows(data, model)
    sample = _krige(data, options, method, model, rows)
    size = wanted if isinstance(wanted, int) else _best_size(sample) if _kernel_misses_patterns(sample) else 0
    if not (size := min(size, len(sample.variances), len(sample.values))):
        return None
    surfaces = _leading_root(sample.values, size) * sample.weights(size).sqrt()
    return Patterns(data.x[rows], surfaces, sample.modes[:, :size], sample.shares(size))


def _leading_root(values: Tensor, size: int) -> Tensor:
    """R with RRᵀ = S_k."""
    _, spreads, axes = torch.linalg.svd(values / math.sqrt(len(values)), full_matrices=False)
    return axes[:size].T * spreads[:size]


def _center_rows(data: Observations, model: Model) -> Tensor:
    """Spread evenly over the points, and not many more than a realization has."""
    rows = thinned(data.observed_rows, 20 * _MOST_CENTERS)
    order = neighbors.max_min_order(model.covar_module.positions(data.x[rows]))
    distinct = len(data.points.take(rows)._replace(covariates=None).distinct()[0].x)
    return rows[order[: min(_MOST_CENTERS, distinct, max(4 * _NUM_MODES, 4 * int(data.counts.max())))]]


def _krige(data: Observations, options: Options, method: str, model: Model, rows: Tensor) -> _Sample:
    centers, generator = data.points.take(rows), seeded(options.seed, rows.device)
    prior = model.prior_at(centers.x, model.mean(centers.x, centers.covariates))
    matrix, count = prior.matrix(), len(rows)
    size = min(count, max(_NUM_MODES, 0 if isinstance(options.num_patterns, str) else options.num_patterns))
    pairs = scipy.linalg.eigh(matrix.cpu().numpy(), subset_by_index=(count - size, count - 1))
    variances, modes = (matrix.new_tensor(array).flip(-1) for array in pairs)
    resolved = variances > 1e-10 * variances[0]
    variances, modes = variances[resolved], modes[:, resolved]

    panels = [panel for panel in data.panels if len(panel.rows)]
    panels = panels[:: math.ceil(len(panels) / _MOST_PANELS)]
    num_draws, values, errors = math.ceil(_NUM_DRAWS / sum(len(panel.members) for panel in panels)), [], []
    model = model.without_terms(lambda term: isinstance(term, Surface))  # The data are residuals already.
    task = Task(centers, (), method=method if len(panels) == 1 else "vecchia")
    predictive = Posterior(Estimate(model), data, options).predictive(task, num_draws, panels)
    for piece in predictive.pieces(predictive.member(0)):
        values.append(piece.process.mean - prior.mean)
        shape = num_draws * len(piece.realizations), piece.process.num_innovations
        draws = piece.process.color(white_noise(matrix, shape, generator))
        errors.append((draws @ modes * variances.rsqrt()).unflatten(0, (num_draws, -1)))
    return _Sample(torch.cat(values), matrix, variances, modes, torch.cat(errors, 1))


def _kernel_misses_patterns(sample: _Sample) -> bool:
    """Under the kernel, the realizations' standardised scores point in independent, uniform directions.

    Their squared cosines then have a beta distribution, whatever the scale of each realization.
    """
    scores = sample.values @ sample.modes * sample.variances.rsqrt() + sample.errors[0]
    (count, size), ones = scores.shape, torch.ones_like(scores[:, :1])
    if size < 2:
        return False
    # This reflection gathers the average in one row, so that anomalies about it are independent too.
    normal = ones / math.sqrt(count) - eye(count, scores)[:, :1]
    scores = scores - normal @ (normal.T @ scores) * (2 / normal.square().sum())
    directions, pairs = torch.nn.functional.normalize(scores, dim=1, eps=1e-300), count * (count - 1) / 2
    total = float((directions.T @ directions).square().sum() - directions.square().sum()) / 2
    return total - pairs / size > _EVIDENCE * math.sqrt(pairs * 2 * (size - 1) / (size**2 * (size + 2)))


def _best_size(sample: _Sample) -> int:
    """By what the 1, 2, … leading eigensurfaces capture of held-out realizations.

    That is noisy, and too few patterns cost more than too many. So it is the largest within two errors of the best.
    """
    spanned = torch.cat([sample.modes, _leading_root(sample.values, 2 * _SIZES[-1])], 1)
    basis = torch.linalg.qr(spanned).Q
    values, matrix = sample.values @ basis, basis.T @ sample.matrix @ basis
    modes, folds = basis.T @ sample.modes * sample.variances.sqrt(), torch.arange(len(values)) % 15
    weights = sample.weights(min(int((folds > 0).sum()), modes.shape[1]))
    sizes = [size for size in _SIZES if size <= max(1, int((weights >= _LEAST_WEIGHT).sum()))]
    removed = torch.stack([(root := modes[:, :size] @ sample.shares(size)) @ root.T for size in sizes])
    captured = values.new_zeros(len(sizes), len(values))
    for held in (folds == fold for fold in folds.unique()):
        root = _leading_root(values[~held], sizes[-1]) * weights[: sizes[-1]].sqrt()
        added = torch.stack([root[:, :size] @ root[:, :size].T for size in sizes])
        surfaces = torch.linalg.eigh(matrix + added - removed).eigenvectors.flip(-1)
        captured[:, held] = running_sum((values[held] @ surfaces[..., : _SIZES[-1]]).square(), 2).sum(2)
    losses = captured[captured.sum(1).argmax()] - captured
    is_close = losses.mean(1) <= 2 * losses.std(1) / math.sqrt(len(values))
    return sizes[int(is_close.nonzero().max())]
