"""Factor analysis beside a known covariance: yᵢ ~ N(0, Rᵢ + BᵢWWᵀBᵢᵀ), for a basis B in order of roughness.

The columns of W are independent N(0, P), so WWᵀ has a Wishart prior. P is the basis's spectrum, times a factor for each
octave of the functions' numbers. W is at its mode. The factors, and which columns stay, follow Laplace's evidence.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers.base import Whitened
from ..support import linalg
from ..support.tensors import thinned

_ROUNDING = 1e-10  # of a diagonal entry, beside which the one that is added to it can be lost
_MOST_ROUNDS, _STEPS_PER_ROUND = 30, 4


class Projection(NamedTuple):
    """All that the likelihood needs of r realizations in P panels, for m basis functions."""

    grams: Tensor  # BᵀR⁻¹B, P × m × m
    pulls: Tensor  # BᵀR⁻¹y, r × m
    panels: Tensor  # of each realization
    log_likelihood: float  # under R alone, but for a constant

    @classmethod
    def of(cls, batches: Iterable[Whitened]) -> "Projection":
        grams, pulls, sizes, deviance = [], [], [], 0.0
        for members, design, residuals, log_determinant in batches:
            grams.append(design.mT @ design)
            pulls.append((residuals @ design).flatten(0, 1))
            sizes.append(torch.full_like(members[:, 0], members.shape[1]))
            deviance += float(residuals.square().sum() + members.shape[1] * log_determinant.sum())
        return cls(torch.cat(grams), torch.cat(pulls), torch.repeat_interleave(torch.cat(sizes)), -deviance / 2)

    @property
    def counts(self) -> Tensor:
        """The realizations of each panel."""
        return self.panels.bincount().to(self.pulls)

    def excess(self) -> Tensor:
        """The mean of BᵀR⁻¹(yyᵀ − R)R⁻¹B, which is zero but for chance if R is all of the covariance."""
        return (self.pulls.T @ self.pulls - torch.tensordot(self.counts, self.grams, 1)) / len(self.pulls)


class Factors:
    """The likelihood at some loadings W, ``m × k``. Ψ is the whole covariance."""

    def __init__(self, data: Projection, loadings: Tensor) -> None:
        self.data, self.loadings, self._pulled = data, loadings, data.grams @ loadings
        gram = loadings.T @ self._pulled
        factor = linalg.cholesky(gram, 1 + _ROUNDING * gram.diagonal(dim1=1, dim2=2).abs())
        self._log_determinant = float(data.counts @ linalg.log_determinant(factor))
        self.score_covariances, pulls = torch.cholesky_inverse(factor), data.pulls @ loadings
        self.scores = (self.score_covariances[data.panels] * pulls[:, None]).sum(2)
        self.log_likelihood = data.log_likelihood + (float((self.scores * pulls).sum()) - self._log_determinant) / 2

    @cached_property
    def pulls(self) -> Tensor:
        """BᵀΨ⁻¹y."""
        return self.data.pulls - (self._pulled[self.data.panels] * self.scores[:, None]).sum(2)

    @cached_property
    def _along(self) -> Tensor:
        """BᵀΨ⁻¹BW."""
        return self._pulled @ self.score_covariances

    @cached_property
    def grams(self) -> Tensor:
        """BᵀΨ⁻¹B."""
        return torch.baddbmm(self.data.grams, self._along, self._pulled.mT, alpha=-1)

    def gradient(self) -> Tensor:
        return self.pulls.T @ self.scores - torch.tensordot(self.data.counts, self._along, 1)

    def information(self) -> Tensor:
        """Fisher's, of each column by itself."""
        counts, along = self.data.counts, self._along.permute(2, 1, 0)
        known = (1 - self.score_covariances.diagonal(dim1=1, dim2=2)).clamp(min=0)
        return torch.tensordot(known.T * counts, self.grams, 1) + along * counts @ along.mT

    def contributions(self) -> Tensor:
        """What the log likelihood would lose without each column."""
        left = self.score_covariances.diagonal(dim1=1, dim2=2)[self.data.panels]
        return (self.scores.square() / left + left.log()).sum(0) / 2


class Loadings(NamedTuple):
    """Their Laplace approximation, in which the columns are independent."""

    mode: Tensor  # m × k
    error: Tensor | None = None  # the sum of the columns' covariances
    prior: Tensor | None = None  # P's diagonal
    evidence: float = -math.inf


def fit_loadings(data: Projection, start: Loadings, spectrum: Tensor, tolerance: float, least_rank: int) -> Loadings:
    """Each round refits the prior, takes some steps of Fisher scoring, and drops the columns that do not pay.

    Args:
        tolerance: In nats.
    """
    (loadings, _, prior, _), last, total = start, -math.inf, torch.tensordot(data.counts, data.grams, 1)
    octaves = spectrum.new_tensor([max(0, (k + 1).bit_length() - 2) for k in range(len(spectrum))])
    together = (octaves[:, None] == octaves).to(spectrum)
    for _ in range(_MOST_ROUNDS):
        # A rotation changes neither the likelihood nor the prior. This one makes the scores about independent.
        loadings = loadings @ torch.linalg.eigh(loadings.T @ total @ loadings).eigenvectors.flip(1)
        factors, squares = Factors(data, loadings), spectrum * (together @ (loadings.square().sum(1) / spectrum))
        information = factors.information()
        if prior is None:
            prior = squares / together.sum(1) / loadings.shape[1]
        else:  # MacKay's fixed point
            informed = (1 - _posterior(information, prior)[0].diagonal(dim1=1, dim2=2) / prior).sum(0)
            prior = (squares / (together @ informed).clamp(min=1e-9)).clamp(prior / 10, prior * 10)
        covariances, occam = _posterior(information, prior := prior.maximum(1e-8 * spectrum))
        factors = _scoring(factors, covariances, prior, tolerance)
        loadings, costs = factors.loadings, occam + (factors.loadings.T.square() / prior).sum(1) / 2
        of_all, of_each = _rotations(loadings, information + (1 / prior).diag())
        result = Loadings(loadings, covariances.sum(0), prior, factors.log_likelihood - float(costs.sum()) + of_all)
        gains = factors.contributions() - costs + of_each
        if (rank := max(least_rank, int((gains > 0).sum()))) < len(gains):
            loadings, last = loadings[:, gains.topk(rank).indices], -math.inf
        elif result.evidence < last + tolerance:
            break
        else:
            last = result.evidence
    return result


def _posterior(information: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's covariance, and the nats that its Occam factor takes."""
    scales = prior.sqrt()[:, None] * prior.sqrt()
    scaled = information * scales
    factor = linalg.cholesky(scaled, 1 + _ROUNDING * scaled.diagonal(dim1=1, dim2=2).abs())
    occam = linalg.log_determinant(factor) / 2
    return linalg.invert_in_place(factor) * scales, occam


def _rotations(loadings: Tensor, precisions: Tensor) -> tuple[float, Tensor]:
    """The nats that the evidence gains since every rotation of a mode is a mode too: in all, and by each column.

    That is the volume of the orthogonal group, over that of the narrow peak which independent columns have on it.
    """
    halves = torch.arange(1, loadings.shape[1] + 1).to(loadings) / 2
    spheres = math.log(2) + halves * math.log(math.pi) - halves.lgamma()
    along = (precisions @ loadings * loadings).sum(1)
    pairs = ((along + along.T) / (4 * math.pi)).log().fill_diagonal_(0) / 2
    return max(0.0, float(spheres.sum() + pairs.sum() / 2)), (spheres[-1] + pairs.sum(1)).clamp(min=0)


def _scoring(factors: Factors, covariances: Tensor, prior: Tensor, tolerance: float) -> Factors:
    def log_posterior(trial: Factors) -> float:
        return trial.log_likelihood - float((trial.loadings.T.square() / prior).sum()) / 2

    for _ in range(_STEPS_PER_ROUND):
        slope = factors.gradient().T - factors.loadings.T / prior
        step = (covariances @ slope[..., None])[..., 0]
        predicted = float((slope * step).sum())
        for length in (2.0**-k for k in range(12) if predicted > tolerance / 4):
            trial = Factors(factors.data, factors.loadings + length * step.T)
            if log_posterior(trial) > log_posterior(factors) + length * predicted / 4:
                factors = trial
                break
        else:
            break
    return factors


def misfit(data: Projection, spectrum: Tensor) -> float:
    """How far the realizations agree on what R lacks among the leading few, or some dozens, of the basis functions.

    It is the sum over pairs of the products of their scores, in standard deviations that come from those products too.
    So it holds for values with heavy tails. A factor of R, which a kernel could mend by itself, does not count.
    """
    chosen, found = thinned(torch.arange(len(data.pulls)).to(data.panels), 1000), []
    for size in 4, 32:
        scales = spectrum[:size].sqrt()
        pulls, grams = data.pulls[chosen, :size] * scales, data.grams[data.panels[chosen], :size, :size]
        outer, expected = (pulls[..., None] * pulls[:, None]).flatten(1), (grams * scales * scales[:, None]).flatten(1)
        along = torch.nn.functional.normalize(expected, dim=1, eps=1e-300)
        scores = outer - along * (outer * along).sum(1, keepdim=True)
        products = (scores @ scores.T).triu(1)
        found.append(float(products.sum() / products.norm()))
    return max(found)
