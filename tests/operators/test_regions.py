"""Blocks that ranks find by regions. Here one process takes each region in turn; ``test_ranks.py`` has two."""

import graphlib

import pytest
import torch

from gpytorch_nsgp.backends import ranks
from gpytorch_nsgp.operators import regions
from gpytorch_nsgp.operators.groups import GROUP_SIZE, grouped_blocks
from gpytorch_nsgp.solvers.sparse import vecchia_terms
from tests.helpers import constant_kernel, points
from tests.solvers.test_groups import conditionals, prior_of

LAYOUTS = {
    "plane": lambda: points(3000),
    "solid": lambda: points(3000, 3),
    "grid": lambda: torch.cartesian_prod(*[torch.arange(55).double() / 55] * 2),
    "clusters": lambda: points(30).repeat(100, 1) + 0.05 * points(3000, 2, 1),
}


@pytest.fixture
def blocks_on(monkeypatch):
    def find(x, count):
        sizes = []

        def map_over(function, items):
            sizes.extend(len(getattr(item, "points", item)) for item in items)
            return [function(item) for item in items]

        monkeypatch.setattr(regions, "_LEAST_POINTS", 200)
        monkeypatch.setattr(ranks, "num_led", lambda: count)
        monkeypatch.setattr(ranks, "map_over", map_over)
        return regions.shared_blocks(x, 30), sizes

    return find


@pytest.mark.parametrize("count", [2, 3, 8])
@pytest.mark.parametrize("layout", LAYOUTS)
@torch.no_grad()
def test_regions_give_one_order_that_is_about_as_near_the_exact_likelihood(layout, count, blocks_on):
    x = LAYOUTS[layout]()[: 750 * min(count, 4)]  # The levels then have the same shares in a region as in the whole.
    blocks = blocks_on(x, count)[0]
    given = list(conditionals(blocks))
    assert sorted(target for target, _ in given) == list(range(len(x)))
    assert len(list(graphlib.TopologicalSorter(dict(given)).static_order())) == len(x)  # It raises at a cycle.
    kernel = constant_kernel((40 * torch.eye(x.shape[1])).tolist())
    features, covariance, noise, zero, _ = prior_of(kernel, x, 0.01)
    exact = (kernel(x).to_dense() + noise.diag()).logdet()
    shared, alone = (
        vecchia_terms(each, covariance, features, noise, zero[None], num_targets=GROUP_SIZE)[0] - exact
        for each in (blocks, grouped_blocks(x, 30))
    )
    assert 0 < shared < 1.5 * alone


def test_a_rank_sees_only_its_region_and_a_margin(blocks_on):
    sizes = blocks_on(points(40_000), 4)[1]
    assert sizes[:4] == [10_000] * 4 and all(10_000 < size < 13_000 for size in sizes[4:8])
    assert max(sizes[8:]) < 1250  # The coarse levels are shared in turn.
