"""The posterior's precision, and what follows from it. Each costs the cube of the number of parameters."""

import functools

import torch
from torch import Tensor

from ..support import linalg


class Curvature:
    """The Fisher information plus the prior's precision."""

    def __init__(self, information: Tensor, prior: Tensor) -> None:
        self.information, self.prior = information, prior

    def set_prior(self, prior: Tensor) -> None:
        if not prior.equal(self.prior):
            self.prior = prior
            for name in "factor", "covariance":
                vars(self).pop(name, None)

    @functools.cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor, with room for the rounding errors of the information."""
        total = self.information + self.prior
        total.diagonal().add_(self.information.diagonal(), alpha=1e-10)
        factor, failed = torch.linalg.cholesky_ex(total.T, out=(total.T, total.new_empty((), dtype=torch.int32)))
        if not failed:
            return factor
        # Where the data's covariance is nearly singular, those errors are large, and leave negative eigenvalues.
        scale = (self.information.diagonal().abs() + self.prior.diagonal()).sqrt()
        values, vectors = torch.linalg.eigh(self.information / scale / scale[:, None])
        root = scale[:, None] * vectors * values.abs().sqrt()
        self.information = root @ root.T
        return linalg.cholesky(self.information + self.prior, 1e-10 * self.information.diagonal())

    @functools.cached_property
    def covariance(self) -> Tensor:
        return linalg.invert_in_place(self.factor.clone())

    def log_determinant(self) -> float:
        return float(linalg.log_determinant(self.factor))

    def freedom(self) -> Tensor:
        """Each parameter's share of the effective number: how far the data, not the prior, decide it."""
        return (self.covariance.T * self.information).sum(1)
