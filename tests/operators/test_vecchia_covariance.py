import gpytorch
import pytest
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import close, constant_kernel, points, random_kernel

KERNELS = {
    "ours": random_kernel,
    "two scales": lambda x: random_kernel(x) + constant_kernel([[900, 0], [0, 900]]),
    "not fused": lambda x: random_kernel(x) + gpytorch.kernels.PolynomialKernel(2).double(),
}


def problem(repeats, kind="ours"):
    x = points(40)
    x = torch.cat([x, x[:10], x[:3]]) if repeats else x
    return KERNELS[kind](x), x, (0.05 + points(len(x), 1, 4)[:, 0]).requires_grad_()


def results(operator, vectors):
    root = operator.root_decomposition().root
    quadratic, log_determinant = operator.inv_quad_logdet(vectors, logdet=True, reduce_inv_quad=False)
    return operator @ vectors, operator.solve(vectors), quadratic, log_determinant, root @ (root.mT @ vectors)


def by_hand(matrix, vectors):
    solved = torch.linalg.solve(matrix, vectors)
    return matrix @ vectors, solved, (vectors * solved).sum(0), matrix.logdet(), matrix @ vectors


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize(("repeats", "num_inducing"), [(False, 0), (False, 8), (True, 0), (True, 8)])
def test_with_all_neighbors_it_is_exact_with_its_gradients(repeats, num_inducing, kind, backend):
    kernel, x, noise = problem(repeats, kind)
    vectors, inputs = points(len(x), 3, 5), [noise, *kernel.parameters()]
    expected = by_hand(kernel(x).to_dense() + noise.diag(), vectors)
    with gpytorch.settings.max_cholesky_size(0):
        found = results(nsgp.vecchia_covariance(kernel, x, noise, 40, num_inducing), vectors)
        for pair in zip(found, expected, strict=True):
            close(*pair, 1e-7)
            gradients = [torch.autograd.grad(own.sin().sum(), inputs, retain_graph=True) for own in pair]
            for own in zip(*gradients, strict=True):
                close(*own, 1e-5)


@pytest.mark.parametrize(("repeats", "num_inducing"), [(False, 0), (True, 12)])
@torch.no_grad()
def test_with_few_neighbors_all_its_methods_describe_one_matrix(repeats, num_inducing):
    kernel, x, noise = problem(repeats)
    operator, vectors = nsgp.vecchia_covariance(kernel, x, noise, 4, num_inducing), points(len(x), 3, 5)
    matrix = operator.to_dense()
    assert 1e-3 < (matrix - kernel(x).to_dense() - noise.diag()).abs().max() < 0.6
    close(operator.diagonal(), matrix.diagonal(), 1e-6)
    with gpytorch.settings.max_cholesky_size(0):
        for pair in zip(results(operator, vectors), by_hand(matrix, vectors), strict=True):
            close(*pair, 1e-7)
        batch = points(2 * len(x), 3, 6).view(2, -1, 3)
        close(operator.solve(batch), matrix.inverse() @ batch, 1e-7)
        close(operator.solve(vectors[:, 0]), matrix.inverse() @ vectors[:, 0], 1e-7)
    normal = gpytorch.distributions.MultivariateNormal(0 * noise, operator)
    close(
        normal.log_prob(vectors.T), torch.distributions.MultivariateNormal(0 * noise, matrix).log_prob(vectors.T), 1e-7
    )
    close(normal.sample(torch.Size([50_000])).T.cov(), matrix, 0.05)


def test_without_noise_it_is_the_process_itself():
    x = points(900).float()
    kernel = random_kernel(x)
    operator = nsgp.vecchia_covariance(kernel, x)
    assert operator.dtype == torch.float32
    close(operator @ torch.ones(900) / kernel(x).to_dense().sum(1), 1.0, 0.03)


@pytest.mark.parametrize("noise", [0.0, -1.0, float("nan"), torch.ones(3)])
def test_bad_noise(noise):
    with pytest.raises(ValueError, match="noise must be a positive variance"):
        nsgp.vecchia_covariance(*problem(False)[:2], noise)
