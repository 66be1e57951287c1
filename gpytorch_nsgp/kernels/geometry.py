"""Geometries turn coordinates and field values into the features that the back ends read."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..support.tensors import holds_data
from .spherical import alpha_to_inverse, log_planar_radius

EARTH_RADIUS_KM = 6371.0
POLAR_CAP_DEGREES = 5.0


class Euclidean(nn.Module):
    """The coordinates as they are."""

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

    def features(self, coordinates: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
        upper, root = alpha_to_inverse(alpha)
        return _pack([*coordinates.unbind(-1), *upper, sigma * root])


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
        state_dict.setdefault(f"{prefix}polar_cap", torch.tensor(0.0))  # Such a state treats only the pole itself.
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _fading(self, x: Tensor) -> Tensor | None:
        """``... × n × 1``: from zero at the edge of a cap to one at its pole. None if no point is in one."""
        depth = (1 - (90 - x[..., 1].abs()) / self.polar_cap.to(x).clamp(min=1e-9)).clamp(0, 1)
        fading = torch.where(at_pole(x), 1.0, depth**2 * (3 - 2 * depth))[..., None]
        return None if holds_data(fading) and not fading.any() else fading

    def field_inputs(self, x: Tensor) -> Tensor:
        longitude = torch.where(at_pole(x), 0.0, x[..., 0])
        return torch.cat([longitude[..., None], x[..., 1:]], -1)

    def read(self, field: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        values, fading = field(x), self._fading(x)
        if fading is None:
            return values
        pole = torch.cat([torch.zeros_like(x[..., :1]), 90 * x[..., 1:2].sign(), x[..., 2:]], -1)
        return (1 - fading) * values + fading * field(pole)

    def _frame(self, coordinates: Tensor) -> list[list[Tensor]]:
        """The unit vectors east, north and up."""
        if holds_data(coordinates) and (coordinates[..., 1].abs() > 90 + 1e-6).any():
            raise ValueError("On the sphere x is longitude, then latitude from −90 to 90: swap its columns?")
        lon, lat = self.field_inputs(coordinates[..., :2]).deg2rad().unbind(-1)
        return [
            [-lon.sin(), lon.cos(), torch.zeros_like(lon)],
            [-lat.sin() * lon.cos(), -lat.sin() * lon.sin(), lat.cos()],
            [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()],
        ]

    def positions(self, coordinates: Tensor) -> Tensor:
        return torch.cat([EARTH_RADIUS_KM * torch.stack(self._frame(coordinates)[2], -1), coordinates[..., 2:]], -1)

    def extents(self, coordinates: Tensor) -> Tensor:
        variances = self.positions(coordinates).var(0)
        return torch.cat([(variances[:3].sum() / 2).expand(2), variances[3:]]).sqrt()

    def offsets(self, origins: Tensor, coordinates: Tensor) -> Tensor:
        chords = self.positions(coordinates) - self.positions(origins)
        planar = [(torch.stack(axis, -1) * chords[..., :3]).sum(-1, keepdim=True) for axis in self._frame(origins)[:2]]
        return torch.cat([*planar, chords[..., 3:]], -1)

    def features(self, coordinates: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
        num_dims = coordinates.shape[-1]
        if (fading := self._fading(coordinates)) is not None:
            radius = log_planar_radius(alpha, num_dims)[..., None]
            isotropic = torch.cat([radius, radius, alpha[..., 2:num_dims], 0 * alpha[..., num_dims:]], -1)
            alpha = (1 - fading) * alpha + fading * isotropic
        (entries, root), vertical = alpha_to_inverse(alpha), (-2 * log_planar_radius(alpha, num_dims)).exp()
        (ee, en, *et), (nn, *nt), tt = entries[:num_dims], entries[num_dims : 2 * num_dims - 1], entries[5:]
        e, n, u = self._frame(coordinates)
        upper = []
        for p in range(3):
            upper += [
                ee * e[p] * e[q] + en * (e[p] * n[q] + n[p] * e[q]) + nn * n[p] * n[q] + vertical * u[p] * u[q]
                for q in range(p, 3)
            ]
            upper += [east * e[p] + north * n[p] for east, north in zip(et, nt, strict=True)]
        positions = [*(EARTH_RADIUS_KM * component for component in u), *coordinates[..., 2:].unbind(-1)]
        return _pack([*positions, *upper, *tt, sigma * root * vertical**0.25])


def at_pole(x: Tensor) -> Tensor:
    return x[..., 1].abs() >= 90 - 1e-9


def _pack(columns: list[Tensor]) -> Tensor:
    # Each feature stays contiguous in memory, which is how both back ends read them.
    return torch.stack(torch.broadcast_tensors(*columns), -2).mT


GEOMETRIES = {"euclidean": Euclidean(), "sphere": Sphere()}


def make_geometry(name: str) -> Euclidean:
    """One for a module to own, since loading a state may change it."""
    return type(GEOMETRIES[name])()
