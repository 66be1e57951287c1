"""Geometries turn coordinates and field values into the features that the back ends read."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..backends import dispatch
from ..backends.features import Columns, Features
from ..backends.formula import Diagonal, Form, Nonstationary, Number, Point
from ..backends.profile import num_coordinates
from ..fields.base import Geometric
from ..migrations import states
from ..support import deferred
from ..support.tensors import eye, holds_data
from .spherical import alpha_to_inverse, alpha_to_matrix, columns_of, log_planar_radius

EARTH_RADIUS_KM = 6371.0
POLAR_CAP_DEGREES = 5.0
_LEANING = 0.3  # of an axis on all the others together, under the prior


class Euclidean(nn.Module):
    """The coordinates as they are."""

    form: ClassVar[type[Form]] = Nonstationary  # what the back ends make of its features
    angle_spread = 1.0  # of the prior on an angle's α

    def num_alphas(self, num_dims: int) -> int:
        return math.comb(num_dims + 1, 2)

    def field_inputs(self, x: Tensor) -> Tensor:
        """Where a field's basis stands for the points."""
        return x

    def read(self, field: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A field's values at the points."""
        return field(x)

    def positions(self, coordinates: Tensor) -> Tensor:
        """Points in the Euclidean space where distances are taken."""
        return coordinates

    def extents(self, coordinates: Tensor) -> Tensor:
        """The spread of the points along each direction of A, in the units of its length scales."""
        return coordinates.std(0)

    def offsets(self, origins: Tensor, coordinates: Tensor) -> Tensor:
        """From each origin to its point, along the directions of A there and in the same units."""
        return coordinates - origins

    def matrix(self, alpha: Tensor) -> Tensor:
        """A."""
        return alpha_to_matrix(alpha)

    def features(self, coordinates: Tensor, values: Tensor) -> Tensor:
        """From the field values: α, and then log σ²."""
        return _features(euclidean_columns, coordinates, values)

    def ellipses(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The points in the space where distances are taken, and their Σ."""
        size = num_coordinates(features)
        rows, columns = torch.triu_indices(size, size, device=features.device)
        places = rows.new_empty(size, size)
        places[rows, columns] = places[columns, rows] = torch.arange(size, size + len(rows), device=rows.device)
        return features[..., :size], features[..., places]

    def whitened(self, features: Tensor, coordinates: Tensor | None = None) -> Tensor:
        """The points ``n × F`` in a metric where the kernel is isotropic on average, or others in that of these."""
        num_dims = num_coordinates(features)
        rows, columns = torch.triu_indices(num_dims, num_dims, device=features.device)
        upper = features[:, num_dims:-1]
        # Scaled to a common size first, so that a few very long length scales do not decide the shape.
        mean = (upper / (upper[:, rows == columns].log().mean(1, keepdim=True)).exp()).mean(0)
        sigma = mean.new_zeros(num_dims, num_dims)
        sigma[rows, columns] = sigma[columns, rows] = mean
        return _whitened(features[:, :num_dims] if coordinates is None else self.positions(coordinates), sigma)


def euclidean_columns(coordinates: Point, values: Point) -> list[Number]:
    upper, root = alpha_to_inverse(values[:-1])
    return [*coordinates, *upper, (values[-1] / 2).exp() * root]


def _features(function: Columns, coordinates: Tensor, values: Tensor) -> Tensor:
    """From a function of their columns, which a back end runs as one loop or kernel."""
    if backend := dispatch.for_features(function, coordinates, values):
        if coordinates.shape[:-1] != values.shape[:-1]:
            shape = np.broadcast_shapes(coordinates.shape[:-1], values.shape[:-1])
            coordinates, values = coordinates.expand(*shape, -1), values.expand(*shape, -1)
        return Features.apply(backend, function, coordinates, values)
    # Each feature stays contiguous in memory, which is how the portable back end reads them.
    return torch.stack(torch.broadcast_tensors(*function(coordinates.unbind(-1), columns_of(values))), -2).mT


class Rotated(Geometric, Euclidean):
    """For many coordinates: length scales that vary along axes that do not. A pair then costs O(Q), not O(Q³).

    With the standardised coordinates u = (t − centre)/extent, the axes are z = (I + S) u, where S is skew and holds
    the angles' α. That is a rotation to first order, it is never singular, and it favours no order of the columns.
    Along z_q the length scale is exp(−α_q)/extent_q. Without angles, this is the Euclidean kernel with a diagonal A.

    Args:
        coordinates: Points that give the centre and the extents.
        turns: Otherwise S is zero, and α has no angles.
    """

    form = Diagonal
    center: Tensor
    extent: Tensor

    def __init__(self, coordinates: Tensor, turns: bool) -> None:
        super().__init__()
        self.turns, self.angle_spread = turns, _LEANING / math.sqrt(coordinates.shape[1])
        self.register_buffer("center", coordinates.double().mean(0))
        self.register_buffer("extent", coordinates.double().std(0))

    def num_alphas(self, num_dims: int) -> int:
        return super().num_alphas(num_dims) if self.turns else num_dims

    def _axes(self, angles: Tensor) -> Tensor:
        """I + S."""
        size = len(self.extent)
        if not self.turns:
            return eye(size, angles)
        rows, columns = torch.tril_indices(size, size, -1, device=angles.device)
        lower = angles.new_zeros(*angles.shape[:-1], size**2).index_copy(-1, rows * size + columns, angles)
        lower = lower.unflatten(-1, (size, size))
        return eye(size, angles) + lower - lower.mT

    def matrix(self, alpha: Tensor) -> Tensor:
        extent, size = self.extent.to(alpha.dtype), len(self.extent)
        root = (alpha[..., :size].exp() * extent)[..., None] * self._axes(alpha[..., size:]) / extent
        return root.mT @ root

    def features(self, coordinates: Tensor, values: Tensor) -> Tensor:
        size, z = len(self.extent), ((coordinates - self.center) / self.extent).to(values.dtype)
        log_radii, angles, log_variance = values.split([size, values.shape[-1] - size - 1, 1], -1)
        if self.turns and values.shape[-2]:  # The first point's angles are those of all.
            z = z @ self._axes(angles[..., 0, :]).mT
        roots = (torch.cat([-self.extent.log().to(values.dtype) - log_radii, log_variance], -1) / 2).exp()
        shape = np.broadcast_shapes(z.shape[:-1], roots.shape[:-1])
        return torch.cat([z.expand(*shape, -1), roots.expand(*shape, -1)], -1)

    def ellipses(self, features: Tensor) -> tuple[Tensor, Tensor]:
        z, roots = features[..., :-1].chunk(2, -1)
        return z, torch.diag_embed(roots**4)

    def whitened(self, features: Tensor, coordinates: Tensor | None = None) -> Tensor:
        assert coordinates is None  # Their axes are in the features.
        z, roots = features[:, :-1].chunk(2, 1)
        return _whitened(z, (4 * roots.log().mean(0)).exp().diag())

    def in_metric(self, coordinates: Tensor, values: Tensor) -> Tensor:
        """The turn is rounded with the lengths. In the features, its last bits would settle the ties of a design."""
        size = len(self.extent)
        metric = self._axes(values[0, size:-1]).mT * (values[:, :size].mean(0).exp() * self.extent)
        return _rounded_map((coordinates - self.center) / self.extent, metric.double())


class Sphere(Euclidean):
    """Longitude and latitude in degrees, as points in three dimensions, in kilometres. Time may follow.

    A acts on east, north and time. Σ is completed in the vertical by the geometric mean of the squared spatial
    length scales, so the kernel is a Euclidean one: positive definite, and without a seam.

    At a pole, east has no meaning. So across a cap around it the fields fade to their values at longitude zero on
    the pole, and A to one that is isotropic and has no drift. The kernel is then continuous there.
    """

    polar_cap: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("polar_cap", torch.tensor(POLAR_CAP_DEGREES))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        states.add_polar_cap(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _fading(self, x: Tensor) -> Tensor | None:
        """``... × n × 1``: from zero at the edge of a cap to one at its pole. None if it finds no point in one."""
        depth = (1 - (90 - x[..., 1].abs()) / self.polar_cap.to(x).clamp(min=1e-9)).clamp(0, 1)
        fading = torch.where(at_pole(x), 1.0, depth**2 * (3 - 2 * depth))[..., None]
        return None if holds_data(fading) and not deferred.is_active() and not fading.any() else fading

    def field_inputs(self, x: Tensor) -> Tensor:
        longitude = torch.where(at_pole(x), 0.0, x[..., 0])
        return torch.cat([longitude[..., None], x[..., 1:]], -1)

    def read(self, field: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        values, fading = field(x), self._fading(x)
        if fading is None:
            return values
        pole = torch.cat([torch.zeros_like(x[..., :1]), 90 * x[..., 1:2].sign(), x[..., 2:]], -1)
        return (1 - fading) * values + fading * field(pole)

    def _in_radians(self, coordinates: Tensor) -> Tensor:
        """Longitude and latitude."""
        if holds_data(coordinates) and not deferred.holds(~(coordinates[..., 1].abs() > 90 + 1e-6).any()):
            raise ValueError("On the sphere x is longitude, then latitude from −90 to 90: swap its columns?")
        return self.field_inputs(coordinates[..., :2]).deg2rad()

    def _axes(self, coordinates: Tensor) -> list[Tensor]:
        return [torch.stack(axis, -1) for axis in _frame(*self._in_radians(coordinates).unbind(-1))]

    def positions(self, coordinates: Tensor) -> Tensor:
        return torch.cat([EARTH_RADIUS_KM * self._axes(coordinates)[2], coordinates[..., 2:]], -1)

    def extents(self, coordinates: Tensor) -> Tensor:
        variances = self.positions(coordinates).var(0)
        return torch.cat([(variances[:3].sum() / 2).expand(2), variances[3:]]).sqrt()

    def offsets(self, origins: Tensor, coordinates: Tensor) -> Tensor:
        chords = self.positions(coordinates) - self.positions(origins)
        planar = [(axis * chords[..., :3]).sum(-1, keepdim=True) for axis in self._axes(origins)[:2]]
        return torch.cat([*planar, chords[..., 3:]], -1)

    def features(self, coordinates: Tensor, values: Tensor) -> Tensor:
        place = [self._in_radians(coordinates), coordinates[..., 2:]]
        if (fading := self._fading(coordinates)) is None:
            return _features(spherical_columns, torch.cat(place, -1), values)
        return _features(polar_columns, torch.cat([*place, fading], -1), values)


def _frame(lon: Number, lat: Number) -> list[list[Number]]:
    """The unit vectors east, north and up."""
    return [
        [-lon.sin(), lon.cos(), 0.0 * lon],
        [-lat.sin() * lon.cos(), -lat.sin() * lon.sin(), lat.cos()],
        [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()],
    ]


def spherical_columns(place: Point, values: Point) -> list[Number]:
    """The place is longitude and latitude in radians, and any time."""
    num_dims, (entries, root), radius = len(place), alpha_to_inverse(values[:-1]), log_planar_radius(values[:-1])
    (ee, en, *et), (nn, *nt), tt = entries[:num_dims], entries[num_dims : 2 * num_dims - 1], entries[5:]
    (e, n, u), vertical, upper = _frame(*place[:2]), (-2 * radius).exp(), []
    for p in range(3):
        upper += [
            ee * e[p] * e[q] + en * (e[p] * n[q] + n[p] * e[q]) + nn * n[p] * n[q] + vertical * u[p] * u[q]
            for q in range(p, 3)
        ]
        upper += [east * e[p] + north * n[p] for east, north in zip(et, nt, strict=True)]
    weight = ((values[-1] - radius) / 2).exp() * root
    return [*(EARTH_RADIUS_KM * component for component in u), *place[2:], *upper, *tt, weight]


def polar_columns(place: Point, values: Point) -> list[Number]:
    """The same, with the fading after the place."""
    (*place, fading), (*alpha, log_variance) = place, values
    isotropic = [*[log_planar_radius(alpha)] * 2, *alpha[2 : len(place)], *[0.0] * (len(alpha) - len(place))]
    faded = [(1 - fading) * away + fading * at_pole for away, at_pole in zip(alpha, isotropic, strict=True)]
    return spherical_columns(place, [*faded, log_variance])


def at_pole(x: Tensor) -> Tensor:
    return x[..., 1].abs() >= 90 - 1e-9


def _whitened(coordinates: Tensor, sigma: Tensor) -> Tensor:
    positions = coordinates.detach() - coordinates.detach().mean(0)
    spread = (positions.T @ positions).diagonal().div(len(positions)).sqrt()
    spread = torch.where(
        spread > 1e-9 * sigma.diagonal().sqrt() * (spread / sigma.diagonal().sqrt()).max(), spread, 1.0
    )
    metric = torch.linalg.inv(torch.linalg.cholesky(sigma / spread / spread[:, None])).T
    return _rounded_map(positions.div_(spread.detach()), metric)


def _rounded_map(positions: Tensor, metric: Tensor) -> Tensor:
    """Grids are full of ties. Rounding settles them the same way in whatever units the points come."""
    return _rounded(positions, 26) @ _rounded(metric / metric.abs().max(), 7, relative=True)


def _rounded(values: Tensor, bits: int, relative: bool = False) -> Tensor:
    # CUDA's log2 is not exact at powers of two.
    unit = torch.exp2((values.abs().amax(1, keepdim=True).log2() - 1e-9).ceil() - bits) if relative else 2.0**-bits
    return (values.detach() / unit).round_().mul_(unit)


GEOMETRIES = {"euclidean": Euclidean(), "sphere": Sphere()}


def make_geometry(name: str) -> Euclidean:
    """One for a module to own, since loading a state may change it."""
    return type(GEOMETRIES[name])()
