"""The sizes of cells, against integrals that are known."""

import math

import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.eigen.domains import cell_sizes, even_points
from tests.helpers import close, points


def test_a_grid_takes_the_trapezoidal_rule_and_copies_share_their_cell():
    u, v = torch.tensor([0.0, 0.1, 0.5, 2.0]).double(), torch.tensor([1.0, 2.0, 4.0]).double()
    x = nsgp.grid_points([u, v])
    x = torch.cat([x, x[:3]])
    close(cell_sizes(x) @ (x[:, 0] ** 2 * x[:, 1] ** 3), torch.trapezoid(u**2, u) * torch.trapezoid(v**3, v))


def test_a_crowd_counts_by_its_area():
    x = torch.cat([points(400), 0.2 * points(1600, 2, 1)])
    close(cell_sizes(x) @ x.square().sum(1), 2 / 3, 0.03)


def test_an_even_grid_leaves_out_a_wide_hole():
    x = 2 * points(3000) - 1
    grid = even_points(x[x.norm(dim=1) > 0.6])
    assert grid.norm(dim=1).min() > 0.45 and abs(len(grid) / 1600 - (1 - math.pi * 0.54**2 / 4)) < 0.05
