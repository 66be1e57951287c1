"""Random features against the kernel that they stand for."""

import pytest
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import close, points, random_kernel, stirred

CORRELATIONS = [
    nsgp.Matern(0.5),
    nsgp.Matern(2.2, learnable=True),
    nsgp.SquaredExponential(),
    nsgp.RationalQuadratic(0.7),
    nsgp.PoweredExponential(0.8),
    nsgp.PoweredExponential(2.0),
]


@torch.no_grad()
def check(kernel, x, first=None):
    """The mean of sixty estimates, whose standard error is under 0.005."""
    total, expected = 0, kernel(x).to_dense()
    for _ in range(60):
        features = nsgp.RandomFeatures(kernel, 2048)
        features(x if first is None else first)
        total += (found := features(x)) @ found.mT / 60
    deviations = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    close(found.norm(dim=-1), deviations)
    assert ((total - expected) / deviations[..., None] / deviations[..., None, :]).abs().max() < 0.025
    assert (expected / deviations[..., None] / deviations[..., None, :]).triu(1).max() > 0.4


@pytest.mark.parametrize("correlation", CORRELATIONS, ids=repr)
def test_every_built_in_correlation(correlation):
    x = points(25) / 2
    check(random_kernel(x, 0.6, correlation=correlation), x)


@pytest.mark.parametrize(("num_dims", "batch_shape"), [(1, ()), (1, (2,)), (3, (2,)), (5, ())])
def test_adaptive_kernels(num_dims, batch_shape):
    x = points(100, num_dims)
    kernel = stirred(nsgp.AdaptiveKernel(x, batch_shape=torch.Size(batch_shape)), spread=0.8)
    kernel.lengthscale = 0.2 * num_dims
    check(kernel, x[:25])


def test_the_sphere():
    x = torch.tensor([360, 160]) * (points(40) - 0.5)
    check(stirred(nsgp.AdaptiveKernel(x, geometry="sphere")), x)


def test_points_that_the_first_call_did_not_see():
    x = points(40)
    check(random_kernel(x, 0.4), x, x[:1])


def test_gradients_by_the_points():
    features = nsgp.RandomFeatures(stirred(nsgp.AdaptiveKernel(points(50), correlation=nsgp.Matern(2.5))), 16)
    assert torch.autograd.gradcheck(features, points(3, seed=1).requires_grad_())


def test_bad_arguments():
    class Cauchy(nsgp.Correlation):
        def forward(self, r):
            return 1 / (1 + r**2)

    with pytest.raises(NotImplementedError, match="Cauchy needs a method draw_precisions"):
        nsgp.RandomFeatures(random_kernel(points(20), correlation=Cauchy()), 64)(points(3))
    with pytest.raises(ValueError, match="even"):
        nsgp.RandomFeatures(random_kernel(points(20)), 65)
