import gpytorch
import numpy as np
import pytest
import scipy.linalg
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.eigen import eigenproblem, eigensurfaces
from gpytorch_nsgp.operators.matrix_free import MatrixFreeCovariance
from tests.helpers import close, constant_kernel, example, points, posterior, random_kernel


@pytest.mark.parametrize(("method", "limit"), [("dense", 10_000), ("lanczos", 10_000), ("lanczos", 50)])
@pytest.mark.parametrize("composed", [False, True])
def test_equals_scipy(method, limit, composed):
    x, weights = points(400), points(400, 1, 1)[:, 0]
    kernel = random_kernel(x) + gpytorch.kernels.RBFKernel().double() if composed else random_kernel(x)
    matrix = kernel(x).to_dense().detach()
    with nsgp.settings.max_dense_size(limit):
        result = nsgp.eigensurfaces(kernel, x, 8, weights, method=method)
        close(result(x), result.surfaces, 1e-6)
    values, vectors = scipy.linalg.eigh((weights[:, None] * matrix * weights).numpy(), np.diag(weights))
    close(result.eigenvalues, values[::-1][:8])
    close(result.surfaces.abs(), np.abs(vectors[:, ::-1][:, :8].T), 1e-5)
    close(result.cfve, values[::-1][:8].cumsum() / values.sum())
    close(nsgp.cfve(result.surfaces, matrix, weights), result.cfve)


def test_repeated_and_crowded_eigenvalues():
    x = nsgp.grid_points([torch.linspace(0, 1, 26, dtype=torch.float64)] * 2)
    kernel = constant_kernel([[2000, 0], [0, 2000]], nsgp.Matern(0.5))
    close(
        nsgp.eigensurfaces(kernel, x, 16).eigenvalues * len(x), torch.linalg.eigvalsh(kernel(x).to_dense()).flip(0)[:16]
    )
    with pytest.warns(nsgp.ConvergenceWarning, match="residual"):
        nsgp.eigensurfaces(kernel, x, 16, max_iterations=2)


def test_signs_are_stable_and_weightless_points_have_values():
    x = nsgp.grid_points([torch.linspace(0, 1, 15, dtype=torch.float64)] * 2)
    kernel, order, weights = constant_kernel([[9, 0], [0, 4]]), torch.randperm(225), (x[:, 0] > 0).double()
    first, second = (
        nsgp.eigensurfaces(kernel, x, 6, weights),
        nsgp.eigensurfaces(kernel, x[order], 6, weights[order], method="lanczos", seed=3),
    )
    close(second.surfaces, first.surfaces[:, order], 1e-6)
    assert (first.surfaces[0] > 0).all()


def test_nystrom_estimates_its_own_error():
    x = points(3000)
    kernel = random_kernel(x)
    result = nsgp.eigensurfaces(kernel, x, 6, method="nystrom", subset_size=512)
    close(result.eigenvalues / nsgp.eigensurfaces(kernel, x, 6).eigenvalues, 1.0, 0.01)
    errors = result.surfaces @ kernel(x).to_dense() / 3000 - result.eigenvalues[:, None] * result.surfaces
    close(result.residuals * result.eigenvalues / errors.square().mean(1).sqrt(), 1.0, 0.1)


def true_residuals(result):
    images = (result.surfaces * result.weights) @ result.kernel(result.x).to_dense().detach()
    return (
        (images - result.eigenvalues[:, None] * result.surfaces).square() @ result.weights
    ).sqrt() / result.eigenvalues


@pytest.mark.parametrize("correlation", [nsgp.Matern(0.5), nsgp.Matern(2.5), nsgp.SquaredExponential()], ids=repr)
@pytest.mark.parametrize("num_dims", [1, 2, 3])
def test_vecchia_from_a_coarse_start_reports_its_true_residuals(num_dims, correlation, monkeypatch):
    monkeypatch.setattr(eigenproblem, "_COLD_POINTS", 0)
    x, weights = points(1900, num_dims), 0.5 + points(1900, 1, 1)[:, 0]
    kernel = random_kernel(x, correlation=correlation)
    result = nsgp.eigensurfaces(kernel, x, 6, weights, method="vecchia")
    expected = torch.linalg.eigvalsh(weights.sqrt() * kernel(x).to_dense() * weights.sqrt()[:, None]).flip(0)[:6]
    close(result.eigenvalues / expected, 1.0, 0.01)
    close(result.surfaces * weights @ result.surfaces.T, torch.eye(6))
    assert result.method == "vecchia" and result.residuals.max() <= 0.01
    close(result.residuals.max() / true_residuals(result).max(), 1.0, 0.15)


@pytest.mark.parametrize(("num_dims", "length", "is_enough"), [(2, 0.3, True), (3, 0.7, True), (2, 0.012, False)])
def test_many_points_are_solved_through_fewer_unless_the_range_is_short(num_dims, length, is_enough, monkeypatch):
    original, sizes = eigenproblem.Eigenproblem._sparse_product, []
    monkeypatch.setattr(eigenproblem, "_LEAST_THINNED", 100)
    monkeypatch.setattr(
        eigenproblem.Eigenproblem,
        "_sparse_product",
        lambda own, *a, **k: sizes.append(len(own.x)) or original(own, *a, **k),
    )
    x, weights = points(4000, num_dims), points(4000, 1, 1)[:, 0].round()  # Half have no weight.
    kernel = gpytorch.kernels.MaternKernel(1.5).double().initialize(lengthscale=length)
    result = nsgp.eigensurfaces(kernel, x, 4, weights, method="vecchia")
    matrix = (weights * kernel(x).to_dense() * weights[:, None]).detach().numpy()
    close(
        result.eigenvalues / torch.tensor(scipy.linalg.eigh(matrix, subset_by_index=(3996, 3999))[0]).flip(0), 1, 0.01
    )
    close(result.surfaces * weights @ result.surfaces.T, torch.eye(4))
    assert sizes[0] == 500 and (max(sizes) == 500) == is_enough


@pytest.mark.parametrize("method", ["auto", "vecchia"])
def test_the_factor_guides_exact_products(method, monkeypatch):
    x, original, whole = points(1500), MatrixFreeCovariance._matmul, []
    monkeypatch.setattr(MatrixFreeCovariance, "_matmul", lambda own, v: whole.append(own.is_square) or original(own, v))
    with nsgp.settings.max_dense_size(100):
        result = nsgp.eigensurfaces(random_kernel(x), x, 8, method=method, tolerance=1e-7)
    assert sum(whole) <= 3 and true_residuals(result).max() <= 1e-7


def test_the_default_for_many_points_follows_the_range(monkeypatch):
    monkeypatch.setattr(eigensurfaces, "_LANCZOS_POINTS", 2000)
    x, new = nsgp.grid_points([torch.linspace(0, 1, 64).double()] * 2), points(50, 2, 1)
    weights = (x[:, 0] > 0).double()
    long, short = (
        nsgp.eigensurfaces(constant_kernel([[rate, 0], [0, 2 * rate]]), x, 4, weights, subset_size=1024)
        for rate in (1, 400)
    )
    assert (long.method, short.method) == ("nystrom", "vecchia")
    assert max(true_residuals(long).max(), true_residuals(short).max()) < 0.01
    both = torch.cat([new, x[:64]])  # The second have no weight.
    extension = short.surfaces * weights @ short.kernel(x, both).to_dense() / short.eigenvalues[:, None]
    close(short(both) / short.surfaces.max(), extension / short.surfaces.max(), 0.03)
    with pytest.warns(nsgp.ConvergenceWarning, match='residual .* try method="lanczos"'):
        nsgp.eigensurfaces(short.kernel, x, 4, method="vecchia", tolerance=1e-9)


def test_prediction_reaches_the_posterior_mean():
    x, y, fitted = example()
    centered, new = (y - fitted.model.mean_module(x)).detach(), points(20, 2, 9)
    centered[0, ::3] = torch.nan
    expected = posterior(fitted, x, y[0].where(~centered[0].isnan(), torch.nan), new)[0] - fitted.model.mean_module(new)
    results = [nsgp.eigensurfaces(fitted.kernel, x, num) for num in (5, 40, 160)]
    errors = [(result.predict(centered, fitted.noise_variance(x), new)[0] - expected).abs().max() for result in results]
    assert errors[0] > errors[1] > 1e-8 > errors[2]
    close(results[2].reconstruct(results[2].scores(centered[1:])), centered[1:])
    close(
        results[1].scores(centered[1, :50], 0.1, x[:50], [0] * 50)[0],
        results[1].scores(centered[1].where(torch.arange(160) < 50, torch.nan), 0.1),
    )


def separable_sample(*sizes):
    """Realizations whose sample covariance is exactly a Kronecker product."""
    covariance = torch.ones(1, 1).double()
    for k, size in enumerate(sizes):
        covariance = torch.kron(
            covariance, random_kernel(points(size, 1, k), seed=k)(points(size, 1, k)).to_dense().detach()
        )
    white = torch.randn(200, len(covariance)).double()
    white = torch.linalg.qr(white - white.mean(0)).Q * 199**0.5
    return (white @ torch.linalg.cholesky(covariance).T).view(200, *sizes), covariance


@pytest.mark.parametrize(
    ("method", "sizes"),
    [
        (nsgp.product_fpca, (5, 6)),
        (nsgp.product_fpca, (3, 4, 5)),
        (nsgp.marginal_fpca, (5, 6)),
        (nsgp.empirical_fpca, (5, 6)),
    ],
)
def test_baselines_recover_a_separable_process(method, sizes):
    y, covariance = separable_sample(*sizes)
    values, vectors = (part.flip(-1)[..., :7] for part in torch.linalg.eigh(covariance))
    result = method(y, 7)
    close(result.eigenvalues, values / len(covariance))
    close(result.surfaces.abs(), vectors.T.abs() * len(covariance) ** 0.5, 1e-7)
    close(nsgp.separable_covariance(y), covariance)
    close(nsgp.empirical_covariance(y), np.cov(y.flatten(1).T))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: nsgp.eigensurfaces(random_kernel(points(9)), points(9), 10), "more eigensurfaces"),
        (lambda: nsgp.eigensurfaces(random_kernel(points(9)), points(9), 2, -torch.ones(9)), "weights"),
        (lambda: nsgp.product_fpca(points(9, 40), 2, x=points(40)), "scattered"),
        (lambda: nsgp.product_fpca(torch.ones(1, 4, 4), 2), "too few realizations"),
        (lambda: nsgp.empirical_fpca(points(3, 9), 3), "too few realizations"),
        (lambda: nsgp.marginal_fpca(torch.randn(9, 2, 2), 5), "more eigensurfaces"),
        (lambda: nsgp.expected_nelson_aalen(random_kernel(points(9)), list(points(9).T), [0]), "Scattered"),
    ],
)
def test_bad_input(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
