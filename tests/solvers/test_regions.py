"""How points are cut into regions, and which lie in another's box. ``test_ranks.py`` has the ranks themselves."""

import itertools

import pytest
import torch

from gpytorch_nsgp.kernels.geometry import GEOMETRIES
from gpytorch_nsgp.solvers.regions import Box, cut
from tests.helpers import points


@pytest.mark.parametrize("count", [2, 3, 7])
def test_regions_are_equal_and_compact_in_any_units(count):
    x = points(2100) * torch.tensor([1e-3, 1e5])
    regions = cut(x, count)
    assert torch.cat(regions).sort().values.tolist() == list(range(len(x)))
    assert {len(rows) for rows in regions} == {len(x) // count}
    for rows in regions:
        sides = (x[rows].amax(0) - x[rows].amin(0)) / x.amax(0)
        assert sides.prod() < 1.2 / count and sides.max() < 3.5 * sides.min()


@pytest.mark.parametrize("geometry", ["euclidean", "sphere"])
def test_a_margin_has_the_nearest_points_of_other_regions_and_few_more(geometry):
    """On the sphere, some of them lie across longitude zero."""
    x = points(8000) * torch.tensor([360.0, 60.0])
    positions, regions = GEOMETRIES[geometry].positions(x), x[:, 0].argsort().chunk(8)
    boxes = [Box.around(x[rows], positions[rows], geometry == "sphere") for rows in regions]
    for box, own in zip(boxes, regions, strict=True):
        found = [rows[box.rows_within(x[rows], theirs)] for rows, theirs in zip(regions, boxes, strict=True)]
        nearest = torch.cdist(positions[own], positions).topk(30, largest=False).indices
        assert set(nearest.flatten().tolist()) <= set(itertools.chain(*(rows.tolist() for rows in found)))
        assert sum(len(rows) > 0 for rows in found) <= 3
