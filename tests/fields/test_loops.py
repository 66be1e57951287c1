"""The traced loops of splines and features, against the same maps on tensors."""

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.kernels.geometry import GEOMETRIES
from gpytorch_nsgp.support.tensors import count_distinct
from tests.helpers import close, points


def both_ways(function, *inputs):
    """The values and gradients of the loops, each beside the portable back end's."""
    results = []
    for is_portable in False, True:
        with nsgp.settings.portable_backend(is_portable):
            values = function()
            cotangent = torch.linspace(-1, 2, values.numel(), dtype=values.dtype).view_as(values).sin()
            results.append([values, *torch.autograd.grad(values, inputs, cotangent)])
    return zip(*results, strict=True)


@pytest.mark.parametrize("count", [1, 8, 13, 5003])
@pytest.mark.parametrize(
    ("num_dims", "degree", "num_outputs"), [(1, 3, 1), (2, 1, 8), (2, 2, 19), (3, 3, 7), (4, 3, 2)]
)
@pytest.mark.filterwarnings("ignore:Most points lie outside")
def test_splines_within_and_beyond_their_knots(num_dims, degree, num_outputs, count):
    periods = {0: 1.0} if num_dims > 1 else None
    field = nsgp.SplineField.from_data(points(90, num_dims), num_outputs, 6, periods=periods, degree=degree)
    field.coefficients.data.normal_()
    x = (3 * points(count, num_dims, 1) - 1).requires_grad_()
    for found, expected in both_ways(lambda: field(x), x, field.coefficients):
        close(found, expected, 1e-9)


@pytest.mark.parametrize("count", [1, 13, 5003])
@pytest.mark.parametrize(
    ("geometry", "num_dims"), [*(("euclidean", q) for q in (1, 2, 3, 5)), ("sphere", 2), ("sphere", 3)]
)
def test_features(geometry, num_dims, count):
    space = GEOMETRIES[geometry]
    x = (178 * points(count, num_dims) - 89).requires_grad_()
    values = (3 * points(count, space.num_alphas(num_dims) + 1, 1) - 1.5).requires_grad_()
    for found, expected in both_ways(lambda: space.features(x, values), x, values):
        close(found, expected, 1e-9)


def test_a_variance_that_overflows_is_not_finite():
    space = GEOMETRIES["euclidean"]
    assert not space.features(points(3, 1), torch.tensor([[0.0, 3000.0]]).double().expand(3, 2))[:, -1].isfinite().any()


def test_distinct_rows_are_counted_as_unique_counts_them():
    x = (9 * points(4000, 3) - 4).round()  # with zeros of both signs
    assert count_distinct(x) == len({tuple(row) for row in x.tolist()})
    assert count_distinct(x[:0]) == 0
