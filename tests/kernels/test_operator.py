import unittest

import gpytorch
import pytest
import torch
from linear_operator.test import linear_operator_test_case as suites

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.backends import portable
from gpytorch_nsgp.operators.matrix_free import MatrixFreeCovariance
from tests.helpers import Model, close, noisy_draws, points, random_kernel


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


@pytest.mark.parametrize(
    "wrap", [lambda k: k, gpytorch.kernels.ScaleKernel, lambda k: k + gpytorch.kernels.LinearKernel()]
)
def test_cg_and_love_in_an_ordinary_model(wrap, monkeypatch, double):
    x, new = points(300), points(20, 2, 1)
    kernel = random_kernel(x)
    y = noisy_draws(kernel, x, 1, 0.1)[0]

    def run():
        model = Model(x, y, wrap(kernel))
        value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        gradient = torch.autograd.grad(value, kernel.anisotropy.coefficients)[0]
        with torch.no_grad():
            prediction = model.eval()(new)
            return value, gradient, prediction.mean, prediction.variance

    expected, original = run(), MatrixFreeCovariance.to_dense

    def small_only(operator):
        assert min(operator.shape) < 300
        return original(operator)

    monkeypatch.setattr(MatrixFreeCovariance, "to_dense", small_only)
    s = gpytorch.settings
    with (
        nsgp.settings.max_dense_size(50), s.max_cholesky_size(0), s.min_preconditioning_size(0), s.fast_pred_var(),
        s.max_preconditioner_size(60), s.num_trace_samples(100), s.cg_tolerance(1e-3), s.eval_cg_tolerance(1e-5),
        s.max_root_decomposition_size(300),
    ):  # fmt: skip
        found = run()
    for actual, wanted, tolerance in zip(found, expected, (0.01, 0.003, 1e-3, 1e-3), strict=True):
        close(actual, wanted, tolerance)
