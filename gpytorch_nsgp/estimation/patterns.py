"""Large-scale patterns, from the realizations' own leading modes.

With Sⱼ the j-th mode of the sample covariance and Kⱼ that of the kernel's, from j = 0, the covariance is

    K + Σⱼ wⱼ Sⱼ + (1 − wⱼ) cⱼ Kⱼ − Kⱼ,   wⱼ = r/(r + 10 + j²).

Each mode is shrunk towards the kernel's as under an inverse Wishart prior, and the later, noisier ones more. A kernel
that is fitted to short ranges can put too much variance in its leading modes: cⱼ ≤ 1 cuts that to what the data show.
"""

import math
from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor

from ..backends import dispatch
from ..inference.observations import Observations
from ..inference.prediction import seeded, white_noise
from ..kernels.patterns import Patterns
from ..model.gp import Model
from ..model.options import Options
from ..operators import neighbors
from ..support import linalg
from ..support.tensors import eye, running_sum, thinned
from .predictive import Ensemble, Kriging

PRIOR_REALIZATIONS = 10  # The weights were set on Pacific, Atlantic, tropical, North American and global fields.
_LEAST_WEIGHT = 0.1
_MOST_CENTERS, _MOST_PANELS = 1024, 256
_SIZES = 1, 2, 3, 4, 6, 8, 12, 16, 24
_NUM_MODES = 40  # of the kernel, which the test and the choice of the size look at
_EVIDENCE = 3.0  # standard deviations of the test
_NUM_DRAWS = 256  # of what gaps and noise hide, over all realizations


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
    prior = model.prior_at(centers.x, model.mean_module(centers.x, centers.covariates))
    matrix, count = dispatch.covariance(prior.features, prior.features, prior.profile), len(rows)
    size = min(count, max(_NUM_MODES, 0 if isinstance(options.num_patterns, str) else options.num_patterns))
    pairs = scipy.linalg.eigh(matrix.cpu().numpy(), subset_by_index=(count - size, count - 1))
    variances, modes = (matrix.new_tensor(part).flip(-1) for part in pairs)
    resolved = variances > 1e-10 * variances[0]
    variances, modes = variances[resolved], modes[:, resolved]

    panels = [panel for panel in data.panels if len(panel.rows)]
    panels = panels[:: math.ceil(len(panels) / _MOST_PANELS)]
    num_draws, values, errors = math.ceil(_NUM_DRAWS / sum(len(panel.members) for panel in panels)), [], []
    ensemble, own_method = Ensemble(model, options, None), method if len(panels) == 1 else "vecchia"
    kriging = Kriging(ensemble, data, centers, own_method, 2 * options.num_neighbors, joint=True, panels=panels)
    for piece in kriging.pieces(model):
        values.append(piece.process.mean - prior.mean)
        shape = num_draws * len(piece.members), piece.process.num_innovations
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
    removed = torch.stack([(own := modes[:, :size] @ sample.shares(size)) @ own.T for size in sizes])
    captured = values.new_zeros(len(sizes), len(values))
    for held in (folds == fold for fold in folds.unique()):
        root = _leading_root(values[~held], sizes[-1]) * weights[: sizes[-1]].sqrt()
        added = torch.stack([root[:, :size] @ root[:, :size].T for size in sizes])
        surfaces = torch.linalg.eigh(matrix + added - removed).eigenvectors.flip(-1)
        captured[:, held] = running_sum((values[held] @ surfaces[..., : _SIZES[-1]]).square(), 2).sum(2)
    losses = captured[captured.sum(1).argmax()] - captured
    is_close = losses.mean(1) <= 2 * losses.std(1) / math.sqrt(len(values))
    return sizes[int(is_close.nonzero().max())]
