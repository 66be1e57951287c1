"""Fused sums, products and scalings, against GPyTorch's own dense matrices."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.kernels.fusion import is_fusable
from gpytorch_nsgp.operators.matrix_free import MatrixFreeCovariance
from tests.helpers import Model, close, points, random_kernel, value_and_gradient

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.filterwarnings("error::gpytorch_nsgp.SlowPathWarning")]
K = gpytorch.kernels
OTHERS = {
    "ours": lambda x: random_kernel(x, seed=1, correlation=nsgp.Matern(0.8, learnable=True), active_dims=[2, 0]),
    "Matérn 1/2": lambda x: K.MaternKernel(0.5, ard_num_dims=3),
    "Matérn 3/2": lambda x: K.MaternKernel(1.5, active_dims=[1]),
    "Matérn 5/2": lambda x: K.ScaleKernel(K.MaternKernel(2.5, ard_num_dims=2, active_dims=[2, 1])),
    "RBF": lambda x: K.RBFKernel(ard_num_dims=3),
    "RQ": lambda x: K.RQKernel(),
    "periodic": lambda x: K.PeriodicKernel(ard_num_dims=2, active_dims=[0, 2]),
    "constant": lambda x: K.ConstantKernel(),
    "linear": lambda x: K.ScaleKernel(K.LinearKernel(active_dims=[1, 2])),
    "nested": lambda x: K.ScaleKernel(K.RQKernel() * (K.PeriodicKernel(active_dims=[0]) + K.LinearKernel())),
}
JOINS = {"sum": lambda a, b: a + b, "scaled product": lambda a, b: K.ScaleKernel(b * a)}


@pytest.fixture(params=[(other, join) for other in OTHERS for join in JOINS], ids=", ".join)
def kernel(request):
    x, (other, join) = points(30, 3), request.param
    composed = JOINS[join](random_kernel(x, active_dims=[0, 1]), OTHERS[other](x))
    for parameter in composed.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return composed


def test_vecchia_with_all_neighbors(kernel, backend):
    model = Model(points(30, 3), points(2, 30, 1), kernel)
    expected = value_and_gradient(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    close(value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model)), expected, 1e-6)


@pytest.mark.parametrize("symmetric", [True, False])
def test_matrix_free_products(kernel, symmetric, backend):
    x, vectors, results = points(30, 3), points(30, 2, 1), []
    rows = x if symmetric else points(21, 3, 2)
    for limit in 10, 1000:
        with nsgp.settings.max_dense_size(limit), nsgp.settings.tile_size(16):
            operator = kernel(rows, x).evaluate_kernel()
            leaves = [operator, getattr(operator, "base_linear_op", None)]
            assert any(isinstance(own, MatrixFreeCovariance) for own in leaves) == (limit == 10)
            product = operator @ vectors
            results.append([product, *torch.autograd.grad(product.square().sum(), list(kernel.parameters()))])
    for lazy, dense in zip(*results, strict=True):
        close(lazy, dense, 1e-6)


def test_an_index_kernel_is_fused():
    x = torch.cat([points(30), torch.arange(30)[:, None] % 3], 1)
    model = Model(x, points(2, 30, 1), random_kernel(x, active_dims=[0, 1]) * K.IndexKernel(3, 2, active_dims=[2]))
    expected = value_and_gradient(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    close(value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model)), expected, 1e-6)


def test_any_other_kernel_works_and_warns_once():
    x = points(30)
    model = Model(x, x[:, 0], random_kernel(x) + K.PolynomialKernel(2))
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model)
    with pytest.warns(nsgp.SlowPathWarning, match="PolynomialKernel takes the slow path"):
        found = value_and_gradient(mll)
    close(found, value_and_gradient(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)))
    close(value_and_gradient(mll), found)  # A second warning would be an error.


def test_a_subclass_with_its_own_formula_is_not_taken_for_its_parent():
    class Doubled(K.RBFKernel):
        def forward(self, x1, x2, **options):
            return 2 * super().forward(x1, x2, **options)

    x = points(20)
    kernel = random_kernel(x) * Doubled()
    expected = kernel(x).to_dense()
    with nsgp.settings.max_dense_size(10), pytest.warns(nsgp.SlowPathWarning, match="Doubled"):
        close(kernel(x).to_dense(), expected)


def test_compositions_without_our_kernel_are_left_to_gpytorch():
    with nsgp.settings.max_dense_size(5), warnings.catch_warnings(action="error"):
        operator = (K.RBFKernel() + K.CosineKernel())(points(20)).evaluate_kernel()
    assert not isinstance(operator, MatrixFreeCovariance)


class Squared(kernels.IndexKernel):
    def _eval_covar_matrix(self):
        return super()._eval_covar_matrix().square()


class Smooth(kernels.MaternKernel):
    def __init__(self):
        super().__init__(2.5)


def test_a_subclass_is_fused_only_if_it_overrides_nothing():
    x = torch.cat([points(30), torch.arange(30)[:, None] % 3], 1)
    kernel = random_kernel(x, active_dims=[0, 1]) * Squared(3, active_dims=[2])
    model = Model(x, x[:, 0], kernel)
    exact = nsgp.ExactLogLikelihood(model.likelihood, model)(model(x), x[:, 0])
    with pytest.warns(nsgp.SlowPathWarning, match="Squared"):
        vecchia = nsgp.VecchiaLogLikelihood(model.likelihood, model, 29)(model(x), x[:, 0])
    close(vecchia, exact)
    assert not is_fusable(kernel) and is_fusable(random_kernel(x) * Smooth())


@pytest.mark.parametrize("index", [slice(2, 3), slice(None, None, 2), (slice(1, 3), slice(4), slice(4))])
def test_a_slice_of_a_lazy_batch_holds_its_members(index):
    x = points(28).view(4, 7, 2)
    kernel = random_kernel(x.flatten(0, 1))
    close(kernel(x)[index].to_dense(), kernel(x).to_dense()[index])


@pytest.mark.parametrize("make", [nsgp.AdaptiveKernel, nsgp.NonstationaryKernel.from_data])
def test_columns_that_a_kernel_was_not_made_for_are_refused(make):
    with pytest.raises(ValueError, match="5 columns, but the kernel was made for 2"):
        make(points(20))(points(4, 5)).to_dense()
    assert make(points(20, 5), active_dims=[1, 3])(points(4, 5)).to_dense().shape == (4, 4)
