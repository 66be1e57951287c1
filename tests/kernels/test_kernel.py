import copy
import pickle
import unittest

import gpytorch
import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_nsgp as nsgp
from tests.helpers import close, constant_kernel, points, random_kernel


class TestContract(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        fields = [nsgp.SplineField(k, [nsgp.BSplineBasis([-2, 0, 2]) for _ in range(2)]) for k in (3, 1)]
        kernel = nsgp.NonstationaryKernel(2, *fields, **kwargs)
        for parameter in kernel.parameters():  # Each member of a batch differs.
            parameter.data = 0.3 * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(0))
        return kernel

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(**kwargs)


@pytest.mark.parametrize(
    ("correlation", "peer"),
    [
        *((nsgp.Matern(nu), gpytorch.kernels.MaternKernel(nu, ard_num_dims=3)) for nu in (0.5, 1.5, 2.5)),
        (nsgp.SquaredExponential(), gpytorch.kernels.RBFKernel(ard_num_dims=3)),
        (nsgp.RationalQuadratic(0.6931471805599453), gpytorch.kernels.RQKernel(ard_num_dims=3)),
    ],
)
def test_constant_diagonal_equals_gpytorch(correlation, peer, backend, double):
    peer.double().lengthscale = torch.tensor([0.2, 0.5, 2.0])
    kernel, a, b = (constant_kernel([[25, 0, 0], [0, 4, 0], [0, 0, 0.25]], correlation), points(20, 3), points(9, 3, 1))
    close(kernel(a, b).to_dense(), peer(a, b).to_dense())
    close(kernel(a[:9], b, diag=True), peer(a[:9], b, diag=True))


@given(st.integers(1, 5), st.integers(0, 1000))
def test_spherical_parametrization_inverts(num_dims, seed):
    alpha = 4 * points(6, num_dims * (num_dims + 1) // 2, seed) - 2
    matrix = nsgp.alpha_to_matrix(alpha)
    close(matrix.diagonal(dim1=1, dim2=2), (2 * alpha[:, :num_dims]).exp())
    close(nsgp.matrix_to_alpha(matrix), alpha, 1e-8)


def test_composition(double):
    x = points(15)
    kernel, other = random_kernel(x), gpytorch.kernels.RBFKernel()
    a, b = kernel(x).to_dense(), other(x).to_dense()
    scaled, multitask = gpytorch.kernels.ScaleKernel(kernel), gpytorch.kernels.MultitaskKernel(kernel, 2)
    close((kernel + other)(x).to_dense(), a + b)
    close((kernel * other)(x).to_dense(), a * b)
    close(scaled(x).to_dense(), scaled.outputscale * a)
    close(multitask(x).to_dense(), torch.kron(a, multitask.task_covar_module.covar_matrix.to_dense()))
    close(kernel.variance(x), a.diagonal())


def test_copies_and_casts():
    x = points(15)
    kernel = random_kernel(x, smoothing=1.0, correlation=nsgp.Matern(1.2, learnable=True))
    loaded = random_kernel(3 * points(20), seed=5, smoothing=2.0, correlation=nsgp.Matern(2.0, learnable=True))
    loaded.load_state_dict(kernel.state_dict())
    for twin in loaded, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel)):
        close(twin(x).to_dense(), kernel(x).to_dense(), 0)
    single = copy.deepcopy(kernel).float()(x.float()).to_dense()
    assert single.dtype == torch.float32
    close(single, kernel(x).to_dense(), 1e-5)


def test_float32_with_large_offsets(backend):
    x = (torch.tensor([5e5, 6e6, 1.7e9]) + points(80, 3) * torch.tensor([1e3, 1e3, 1e5])).float()
    kernel = random_kernel(x)
    close(kernel(x).to_dense(), copy.deepcopy(kernel).double()(x.double()).to_dense(), 1e-5)


def test_own_correlation_even_as_a_subclass_of_a_built_in(double):
    class Cauchy(nsgp.Matern):
        def __init__(self):
            super().__init__()
            self.power = torch.nn.Parameter(torch.tensor(2.0))

        def forward(self, r):
            return (1 + r**2 / 4) ** -self.power

    x = points(10)
    kernel = random_kernel(x, correlation=Cauchy())
    matrix = kernel(x).to_dense()
    close(matrix, random_kernel(x, correlation=nsgp.RationalQuadratic(2.0))(x).to_dense())
    assert torch.autograd.grad(matrix.sum(), kernel.correlation.power)[0] < 0


def test_torch_func_transforms(double):
    x = points(4)
    kernel = random_kernel(points(30))

    def row(t):
        return kernel(t, x).to_dense()

    close(torch.func.jacrev(row)(x[:1] + 0.1), torch.autograd.functional.jacobian(row, x[:1] + 0.1))


def test_sphere_is_chordal_seamless_and_positive_definite(backend):
    x = nsgp.grid_points([torch.arange(0, 360, 30), torch.linspace(-90, 90, 7)])
    isotropic = nsgp.NonstationaryKernel(
        2, nsgp.ConstantField(3, torch.tensor([-8.0, -8, 0]).double()), None, nsgp.Matern(0.5), "sphere"
    )
    lon, lat = x.deg2rad().T
    haversine = ((lat - lat[:, None]) / 2).sin() ** 2 + lat.cos() * lat.cos()[:, None] * (
        (lon - lon[:, None]) / 2
    ).sin() ** 2
    close(isotropic(x).to_dense(), torch.exp(-2 * 6371 * haversine.sqrt() * torch.tensor(-8.0).double().exp()))
    kernel = random_kernel(x, 0.7, geometry="sphere")
    matrix = kernel(x).to_dense()
    close(kernel(x - torch.tensor([360, 0]), x).to_dense(), matrix)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-10
    pole = matrix[x[:, 1] == 90]
    close(pole, pole[:1].expand_as(pole))


def test_anisotropy_on_the_sphere_is_in_the_local_plane():
    matrix = [[4e-2, 1e-2], [1e-2, 1e-2]]
    plane = constant_kernel(matrix)
    sphere = nsgp.NonstationaryKernel(2, plane.anisotropy, geometry="sphere")
    kilometres = 20 * points(10) - 10
    x = torch.tensor([140.0, 60.0]) + (kilometres / 6371 * torch.tensor([2, 1])).rad2deg()
    close(sphere(x).to_dense(), plane(kilometres).to_dense(), 3e-3)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda k: nsgp.Matern(0), "nu"),
        (lambda k: nsgp.Matern(float("inf")), "nu"),
        (lambda k: nsgp.PoweredExponential(2.1), "gamma"),
        (lambda k: nsgp.RationalQuadratic(-1), "alpha"),
        (lambda k: k(points(3, 1)).to_dense(), "columns"),
        (lambda k: k(torch.full((3, 2), torch.nan)).to_dense(), "NaN"),
        (lambda k: nsgp.NonstationaryKernel(2, nsgp.ConstantField(2))(points(3)).to_dense(), "anisotropy must map"),
        (lambda k: nsgp.NonstationaryKernel.from_data(torch.ones(5, 2)), "constant"),
        (lambda k: nsgp.NonstationaryKernel(1, nsgp.ConstantField(1, 1e4))(points(3, 1)).to_dense(), "overflows"),
    ],
)
def test_bad_input(mistake, message):
    with pytest.raises((ValueError, FloatingPointError), match=message):
        mistake(random_kernel(points(9)))


def test_features_made_in_runs_are_the_same(monkeypatch):
    x = points(50)
    kernel = random_kernel(x, batch_shape=torch.Size([2]))
    expected = kernel.features(x)
    monkeypatch.setattr("gpytorch_nsgp.kernels.nonstationary._RUN", 16)
    close(kernel.features(x), expected)
