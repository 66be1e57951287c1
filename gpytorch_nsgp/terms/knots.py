"""Points at which a function is held, and the correlations that carry it to others."""

from typing import Self

import torch
from torch import Tensor, nn

from ..backends import dispatch
from ..backends.composition import Composition
from ..backends.formula import Stationary
from ..kernels.correlations import Matern
from ..kernels.geometry import GEOMETRIES
from ..operators import neighbors
from ..support import linalg
from ..support.tensors import equal_rows

_JITTER = 1e-12


class Knots(nn.Module):
    """Args:
    x: ``c × d``, with the coordinates first.
    lengths: The unit of distance along each coordinate.
    """

    x: Tensor
    lengths: Tensor

    def __init__(self, geometry: str, x: Tensor, lengths: Tensor) -> None:
        super().__init__()
        self.geometry = geometry
        self.register_buffer("x", x.clone())
        self.register_buffer("lengths", lengths.clone())

    def __len__(self) -> int:
        return len(self.x)

    @classmethod
    def among(cls, x: Tensor, count: int, geometry: str, num_dims: int) -> Self:
        """At most so many of these points, spread evenly. Distances are in standard deviations of the coordinates."""
        lengths = GEOMETRIES[geometry].extents(x[:, :num_dims])
        knots = cls(geometry, x[:0], lengths.where(lengths > 0, 1.0))
        x = x[equal_rows(knots.positions(x))[0]]
        knots.x = x[neighbors.spread_points(knots.positions(x), count)]
        return knots

    @classmethod
    def blank(cls, geometry: str, state: dict[str, Tensor]) -> Self:
        """From the state of a term that has them as its ``knots``."""
        return cls(geometry, state["knots.x"], state["knots.lengths"])

    def positions(self, x: Tensor) -> Tensor:
        positions = GEOMETRIES[self.geometry].positions(x[..., : len(self.lengths)])
        further = positions.shape[-1] - len(self.lengths)  # The sphere has three for longitude and latitude.
        return positions / torch.cat([self.lengths[:further], self.lengths])

    def correlation(self, x: Tensor, nu: float, length: float = 1.0, others: Tensor | None = None) -> Tensor:
        """A Matérn's, between these points and the knots or some ``others``."""
        first, second = (
            nn.functional.pad(self.positions(points) / length, (0, 1), value=1.0)
            for points in (x, self.x if others is None else others)
        )
        return dispatch.covariance(
            first, second, Composition.single(Stationary, first.shape[-1], Matern(nu).profile(x))
        )

    def interpolating(self, values: Tensor, nu: float, length: float = 1.0) -> Tensor:
        """The weights of the knots' correlations that give each column of these values there."""
        return torch.cholesky_solve(values, linalg.cholesky(self.correlation(self.x, nu, length), _JITTER))
