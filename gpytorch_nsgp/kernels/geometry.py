"""Geometries turn coordinates and field values into the features that the back ends read."""

import torch
from torch import Tensor

from ..checks import holds_data
from .spherical import alpha_to_inverse

EARTH_RADIUS_KM = 6371.0


class Euclidean:
    """The coordinates as they are."""

    def field_inputs(self, x: Tensor) -> Tensor:
        return x

    def positions(self, coordinates: Tensor) -> Tensor:
        """Points in the Euclidean space where distances are taken."""
        return coordinates

    def extents(self, coordinates: Tensor) -> Tensor:
        """The spread of the points along each direction of A, in the units of its length scales."""
        return coordinates.std(0)

    def features(self, coordinates: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
        upper, root = alpha_to_inverse(alpha)
        return _pack([*coordinates.unbind(-1), *upper, sigma * root])


class Sphere(Euclidean):
    """Longitude and latitude in degrees, as points in three dimensions, in kilometres.

    A acts in the local east–north plane. Σ is completed in the vertical by the geometric mean of its
    two eigenvalues, so the kernel is the Euclidean one of R³: positive definite, and without a seam.
    At a pole, east has no meaning. There Σ is made isotropic and the fields are read at longitude
    zero, so that a row of grid points at the pole is one point.
    """

    def field_inputs(self, x: Tensor) -> Tensor:
        longitude = torch.where(at_pole(x), 0.0, x[..., 0])
        return torch.cat([longitude[..., None], x[..., 1:]], -1)

    def _frame(self, coordinates: Tensor) -> list[list[Tensor]]:
        """The unit vectors east, north and up."""
        if holds_data(coordinates) and (coordinates[..., 1].abs() > 90 + 1e-6).any():
            raise ValueError("On the sphere x is longitude, then latitude from −90 to 90: swap its columns?")
        lon, lat = self.field_inputs(coordinates).deg2rad().unbind(-1)
        return [
            [-lon.sin(), lon.cos(), torch.zeros_like(lon)],
            [-lat.sin() * lon.cos(), -lat.sin() * lon.sin(), lat.cos()],
            [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()],
        ]

    def positions(self, coordinates: Tensor) -> Tensor:
        return EARTH_RADIUS_KM * torch.stack(self._frame(coordinates)[2], -1)

    def extents(self, coordinates: Tensor) -> Tensor:
        return (self.positions(coordinates).var(0).sum() / 2).sqrt().expand(2)

    def features(self, coordinates: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
        (ee, en, nn), root = alpha_to_inverse(alpha)
        vertical, pole = root * root, at_pole(coordinates)
        ee, en, nn = (torch.where(pole, vertical, ee), torch.where(pole, 0.0, en), torch.where(pole, vertical, nn))
        e, n, u = self._frame(coordinates)
        upper = [
            ee * e[p] * e[q] + en * (e[p] * n[q] + n[p] * e[q]) + nn * n[p] * n[q] + vertical * u[p] * u[q]
            for p in range(3)
            for q in range(p, 3)
        ]
        return _pack([*(EARTH_RADIUS_KM * component for component in u), *upper, sigma * root**1.5])


def at_pole(x: Tensor) -> Tensor:
    return x[..., 1].abs() >= 90 - 1e-9


def _pack(columns: list[Tensor]) -> Tensor:
    # Each feature stays contiguous in memory, which is how both back ends read them.
    return torch.stack(torch.broadcast_tensors(*columns), -2).mT


GEOMETRIES = {"euclidean": Euclidean(), "sphere": Sphere()}
