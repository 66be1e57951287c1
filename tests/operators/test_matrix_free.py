import unittest

import pytest
import torch
from linear_operator.test import linear_operator_test_case as suites

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.backends import portable
from gpytorch_nsgp.operators.matrix_free import MatrixFreeCovariance
from tests.helpers import close, points, random_kernel


class Case:
    seed, batch_shape, columns = 0, (), None

    def features(self, n, seed):
        x = points(n * torch.Size(self.batch_shape).numel(), 2, seed).float()
        features = random_kernel(x, correlation=nsgp.Matern(0.5)).features(x).detach()
        features[:, -1] *= 3  # The suites' relative tolerances need a log determinant far from zero.
        return features.reshape(*self.batch_shape, n, -1).contiguous().requires_grad_()

    def create_linear_op(self):
        first = self.features(5, 0)
        return MatrixFreeCovariance.of(
            first, self.features(self.columns, 1) if self.columns else first, nsgp.Matern(0.5).profile(first)
        )

    def evaluate_linear_op(self, operator):
        return portable.differentiable_covariance(operator.first, operator.second, operator.profile)


class TestSquare(Case, suites.LinearOperatorTestCase, unittest.TestCase):
    pass


class TestSquareBatch(Case, suites.LinearOperatorTestCase, unittest.TestCase):
    batch_shape = (3,)


class TestRectangular(Case, suites.RectangularLinearOperatorTestCase, unittest.TestCase):
    columns = 7


class TestRectangularBatch(Case, suites.RectangularLinearOperatorTestCase, unittest.TestCase):
    columns, batch_shape = 7, (2, 3)


@pytest.mark.parametrize("symmetric", [True, False])
def test_tiled_products_and_gradients(symmetric, backend):
    x, vectors = points(70), points(70, 3, 1)
    kernel, rows = (
        random_kernel(x, correlation=nsgp.Matern(1.2, learnable=True)),
        x if symmetric else points(45, 2, 2),
    )
    results = []
    for limit in 10, 1000:
        with nsgp.settings.max_dense_size(limit), nsgp.settings.tile_size(32):
            operator = kernel(rows, x).evaluate_kernel()
            assert isinstance(operator, MatrixFreeCovariance) == (limit == 10)
            product = operator @ vectors
            results.append([product, *torch.autograd.grad(product.square().sum(), list(kernel.parameters()))])
    for lazy, dense in zip(*results, strict=True):
        close(lazy, dense)
