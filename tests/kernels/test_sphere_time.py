"""Longitude, latitude and time."""

import math

import pytest
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import close, noisy_draws, points, random_kernel

KM_PER_DEGREE = 6371 * math.pi / 180


def drifting(length, velocity, life):
    """A pattern of this size that moves with this velocity, in km east and north, and decays."""
    shear = torch.tensor([[1, 0, -velocity[0]], [0, 1, -velocity[1]], [0, 0, length / life]], dtype=torch.float64)
    matrix = shear.T @ shear / length**2
    return nsgp.NonstationaryKernel(3, nsgp.ConstantField(6, nsgp.matrix_to_alpha(matrix)), geometry="sphere"), matrix


def globe(n, seed=0):
    u = points(n, 3, seed)
    return torch.stack([360 * u[:, 0], (2 * u[:, 1] - 1).asin().rad2deg(), 10 * u[:, 2]], 1)


@torch.no_grad()
def test_nearby_it_is_the_kernel_of_the_tangent_plane():
    kernel, matrix = drifting(20.0, (30.0, -10.0), 2.0)
    offsets = (points(30, 3) - 0.5) * torch.tensor([40.0, 40.0, 1.0])
    x = offsets / torch.tensor([KM_PER_DEGREE / 2, KM_PER_DEGREE, 1]) + torch.tensor([0.0, 60.0, 0.0])
    plane = nsgp.NonstationaryKernel(3, nsgp.ConstantField(6, nsgp.matrix_to_alpha(matrix)))
    close(kernel(x).to_dense(), plane(offsets).to_dense(), 5e-3)
    close(nsgp.propagation_velocity(kernel, x[:1]), [[30.0, -10.0]])
    origin, place = [[359.95, 60.0, 0.0]], [[0.15, 60.0]]
    expected = nsgp.time_lag(plane, [[0.0, 0.0, 0.0]], [[0.1 * KM_PER_DEGREE, 0.0]])
    for method in "closed_form", "numerical":
        close(nsgp.time_lag(kernel, origin, place, method=method), expected, 5e-3)


@pytest.mark.parametrize("num_dims", [2, 3])
@torch.no_grad()
@pytest.mark.filterwarnings("error:Most points lie outside")
def test_it_is_a_continuous_covariance_across_the_seam_and_the_poles(num_dims, backend):
    x = globe(150)[:, :num_dims]
    kernel = random_kernel(x, geometry="sphere", num_dims=num_dims)
    assert torch.linalg.eigvalsh(kernel(x).to_dense()).min() > 0
    ring = torch.tensor([[lon, 90 - 1e-5, 3] for lon in (0, 70, 200, 300)] + [[33, 90, 3]], dtype=torch.float64)
    seam = torch.tensor([[1e-6, 20, 3], [360 - 1e-6, 20, 3], [-1e-6, 20, 3]], dtype=torch.float64)
    for near in ring, ring * torch.tensor([1, -1, 1]), seam:
        rows = kernel(near[:, :num_dims], x).to_dense()
        close(rows - rows[0], 0, 1e-5)


def test_a_fit_recovers_the_velocity():
    x = globe(500) * torch.tensor([1, 0.6, 0.4])
    y = noisy_draws(drifting(3000.0, (1500.0, 0.0), 3.0)[0], x, 6)
    fitted = nsgp.fit(x, y, geometry="sphere", num_dims=3, stationary=True)
    close(nsgp.propagation_velocity(fitted.kernel, x[:1]) / 1500, [[1.0, 0.0]], 0.1)
