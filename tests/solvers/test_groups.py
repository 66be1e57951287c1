"""Vecchia blocks whose targets share their neighbours, and samples of them."""

import graphlib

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
    monkeypatch.setattr(groups, "_LEAST_RUN", 7)
    x, earlier = points(n, d), []
    x[-3:] = x[0]
    for target, given in conditionals(grouped_blocks(x, 10)):
        assert target not in earlier and len(set(given)) == len(given) and set(given) <= set(earlier)
        if earlier:
            distances = (x - x[target]).norm(dim=1)
            assert distances[given].min() == distances[earlier].min()
        earlier.append(target)
    assert len(earlier) == n


LAYOUTS = {
    "plane": lambda: points(3000),
    "solid": lambda: points(3000, 3),
    "grid": lambda: torch.cartesian_prod(*[torch.arange(55).double() / 55] * 2)[:3000],
    "clusters": lambda: points(30).repeat(100, 1) + 0.05 * points(3000, 2, 1),
}


def require_one_order(blocks, n):
    given = list(conditionals(blocks))
    assert sorted(target for target, _ in given) == list(range(n))
    assert len(list(graphlib.TopologicalSorter(dict(given)).static_order())) == n  # It raises at a cycle.


@torch.no_grad()
def divergence(x, blocks, num_targets=GROUP_SIZE):
    """Twice Kullback and Leibler's, from the exact distribution."""
    kernel = constant_kernel((40 * torch.eye(x.shape[1])).tolist())
    features, covariance, noise, zero, _ = prior_of(kernel, x, 0.01)
    exact = (kernel(x).to_dense() + noise.diag()).logdet()
    return vecchia_terms(blocks, covariance, features, noise, zero[None], num_targets=num_targets)[0] - exact


@pytest.mark.parametrize("layout", LAYOUTS)
def test_branches_take_turns_in_one_order_that_is_about_as_near_the_exact_likelihood(layout, monkeypatch):
    alone = grouped_blocks(x := LAYOUTS[layout](), 30)
    monkeypatch.setattr(groups, "_BRANCH", 400)
    blocks = grouped_blocks(x, 30)
    require_one_order(blocks, len(x))
    assert not blocks.equal(alone) and 0 < divergence(x, blocks) < 1.5 * divergence(x, alone)


def test_points_are_renumbered_as_they_are_first_used():
    blocks = (points(700, 9) ** 3 * 10**7).int().where(points(700, 9, 1) > 0.1, -1)
    used, places = groups.in_order_of_use(blocks)
    assert used.tolist() == list(dict.fromkeys(blocks[blocks >= 0].tolist()))
    assert used[places].where(places >= 0, -1).equal(blocks.long())


def test_single_blocks_keep_the_nearest():
    x = points(203)
    blocks = grouped_blocks(x, 6)
    for single, (target, given) in zip(single_blocks(blocks, x, 5).tolist(), conditionals(blocks), strict=True):
        nearest = sorted(given, key=lambda own: -float((x[own] - x[target]).norm()))[-5:]
        assert single == [-1] * (5 - len(nearest)) + nearest + [target]


@pytest.mark.parametrize("r", [1, 3, 9])  # With fewer than the targets of a group, those are taken together.
@pytest.mark.parametrize("fuse", [True, False])
@pytest.mark.parametrize("portable", [False, True])
def test_terms_and_gradients_equal_those_of_the_conditional_normals(portable, fuse, r):
    x, y = points(75), points(r, 75, 1).requires_grad_()
    kernel, noise = random_kernel(x, correlation=nsgp.Matern(1.3, learnable=True)), 0.1 + points(75, 1, 2)[:, 0]
    blocks, inputs = grouped_blocks(x, 7), [y, noise.requires_grad_(), *kernel.parameters()]
    weights = torch.ones(2, r).double() if fuse else points(2, r, 3)
    matrix, expected = kernel(x).to_dense() + noise.diag(), 0
    for target, given in conditionals(blocks):
        kriging = torch.linalg.solve(matrix[given][:, given], matrix[given, target])
        variance = matrix[target, target] - kriging @ matrix[given, target]
        expected += torch.stack([variance.log().expand(r), (y[:, target] - y[:, given] @ kriging) ** 2 / variance])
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
def test_groups_are_about_as_near_the_exact_likelihood_as_single_blocks(d):
    x = points(1500, d)
    assert 0 < divergence(x, grouped_blocks(x, 30)) < divergence(x, neighbors.vecchia_blocks(x, 24), 1)


@pytest.mark.parametrize("layout", ["one", "gaps", "groups"])
@torch.no_grad()
def test_samples_and_parts_add_up_to_the_whole(layout, monkeypatch):
    monkeypatch.setattr("gpytorch_nsgp.solvers.base._PART", 100)
    x, y = points(700), points(1 + 5 * (layout == "gaps"), 700, 1)
    if layout == "gaps":
        y[y < 0.03] = torch.nan
    labels = (points(700, 1, 2)[:, 0] ** 4 * 9).long() if layout == "groups" else None
    data, kernel = Observations.of(x, y if labels is None else y[0], labels), random_kernel(x)
    solver = VecchiaSolver(data, kernel, 10, grouped=True)

    def total(pieces):
        return sum(torch.stack(own.terms(prior_of(kernel, own.data.x))) for own in pieces)

    samples, parts = [solver.sample(k, 5, 3) for k in range(5)], solver.runs(2)
    assert len(parts) > 4 and all(0.1 < own.share < 0.3 for own in samples)
    assert sum(own.num_values for own in samples) == data.num_values
    for pieces in parts, samples, [own.compact() for own in samples]:
        close(total(pieces), total([solver]))
