"""Vecchia blocks whose targets share their neighbours, and samples of them."""

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.data.observations import Observations
from gpytorch_nsgp.operators import groups, neighbors
from gpytorch_nsgp.operators.blocks import BlockCovariance
from gpytorch_nsgp.operators.groups import GROUP_SIZE, grouped_blocks, single_blocks
from gpytorch_nsgp.solvers.base import Prior
from gpytorch_nsgp.solvers.sparse import vecchia_terms
from gpytorch_nsgp.solvers.vecchia import VecchiaSolver
from tests.helpers import close, constant_kernel, points, random_kernel


def conditionals(blocks):
    """Each target, with all that it is conditioned on."""
    for row in blocks.tolist():
        for end in range(len(row) - GROUP_SIZE, len(row)):
            if row[end] >= 0:
                yield row[end], [own for own in row[:end] if own >= 0]


def prior_of(kernel, x, noise=0.05):
    features = kernel.features(x, kernel.field_values(x))
    return Prior(
        features,
        BlockCovariance.of(kernel.formula(features)),
        torch.full((len(x),), noise).double(),
        x.new_zeros(len(x)),
    )


@pytest.mark.parametrize(("n", "d"), [(9, 1), (64, 2), (301, 2), (1000, 3)])
def test_every_point_is_a_target_once_and_follows_its_neighbours(n, d, monkeypatch):
    monkeypatch.setattr(groups, "_GROUPS_AT_ONCE", 7)
    x, earlier = points(n, d), []
    x[-3:] = x[0]
    for target, given in conditionals(grouped_blocks(x, 10)):
        assert target not in earlier and len(set(given)) == len(given) and set(given) <= set(earlier)
        if earlier:
            distances = (x - x[target]).norm(dim=1)
            assert distances[given].min() == distances[earlier].min()
        earlier.append(target)
    assert len(earlier) == n


def test_single_blocks_keep_the_nearest():
    x = points(203)
    blocks = grouped_blocks(x, 6)
    for single, (target, given) in zip(single_blocks(blocks, x, 5).tolist(), conditionals(blocks), strict=True):
        nearest = sorted(given, key=lambda own: -float((x[own] - x[target]).norm()))[-5:]
        assert single == [-1] * (5 - len(nearest)) + nearest + [target]


@pytest.mark.parametrize("fuse", [True, False])
@pytest.mark.parametrize("portable", [False, True])
def test_terms_and_gradients_equal_those_of_the_conditional_normals(portable, fuse):
    x, y = points(75), points(3, 75, 1).requires_grad_()
    kernel, noise = random_kernel(x, correlation=nsgp.Matern(1.3, learnable=True)), 0.1 + points(75, 1, 2)[:, 0]
    blocks, inputs = grouped_blocks(x, 7), [y, noise.requires_grad_(), *kernel.parameters()]
    weights = torch.ones(2, 3).double() if fuse else points(2, 3, 3)
    matrix, expected = kernel(x).to_dense() + noise.diag(), 0
    for target, given in conditionals(blocks):
        kriging = torch.linalg.solve(matrix[given][:, given], matrix[given, target])
        variance = matrix[target, target] - kriging @ matrix[given, target]
        expected += torch.stack([variance.log().expand(3), (y[:, target] - y[:, given] @ kriging) ** 2 / variance])
    with nsgp.settings.portable_backend(portable):
        features, covariance, *_ = prior_of(kernel, x)
        terms = vecchia_terms(blocks, covariance, features, noise, y, fuse, num_targets=GROUP_SIZE)
        found = torch.stack(terms[:2])
        gradients = torch.autograd.grad((weights * found).sum(), inputs)
    close(found, expected)
    close(terms.num_values, 75)
    for gradient, wanted in zip(gradients, torch.autograd.grad((weights * expected).sum(), inputs), strict=True):
        close(gradient, wanted, 1e-7)


@pytest.mark.parametrize("d", [2, 3])
@torch.no_grad()
def test_groups_are_about_as_near_the_exact_likelihood_as_single_blocks(d):
    x, kernel = points(1500, d), constant_kernel((40 * torch.eye(d)).tolist())
    features, covariance, noise, zero, _ = prior_of(kernel, x, 0.01)
    exact = (kernel(x).to_dense() + noise.diag()).logdet()

    def divergence(blocks, num_targets=1):
        return vecchia_terms(blocks, covariance, features, noise, zero[None], num_targets=num_targets)[0] - exact

    assert 0 < divergence(grouped_blocks(x, 30), GROUP_SIZE) < divergence(neighbors.vecchia_blocks(x, 24))


@pytest.mark.parametrize("layout", ["one", "gaps", "groups"])
@torch.no_grad()
def test_samples_and_parts_add_up_to_the_whole(layout, monkeypatch):
    monkeypatch.setattr("gpytorch_nsgp.solvers.vecchia._PART", 100)
    x, y = points(700), points(1 + 5 * (layout == "gaps"), 700, 1)
    if layout == "gaps":
        y[y < 0.03] = torch.nan
    labels = (points(700, 1, 2)[:, 0] ** 4 * 9).long() if layout == "groups" else None
    data, kernel = Observations.of(x, y if labels is None else y[0], labels), random_kernel(x)
    solver = VecchiaSolver(data, kernel, 10, grouped=True)

    def total(pieces):
        return sum(torch.stack(own.terms(prior_of(kernel, own.data.x))) for own in pieces)

    samples, parts = [solver.sample(k, 5, 3) for k in range(5)], solver.parts(2)
    assert len(parts) > 4 and all(0.1 < own.share < 0.3 for own in samples)
    assert sum(own.num_values for own in samples) == data.num_values
    for pieces in parts, samples, [own.compact() for own in samples]:
        close(total(pieces), total([solver]))
