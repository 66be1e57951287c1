import copy

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.inference.exact import exact_terms
from gpytorch_nsgp.inference.vecchia import BlockCovariance, inverse_factor_rows, vecchia_terms
from tests.helpers import Model, close, example, on_two_ranks, points, random_kernel, value_and_gradient

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.mark.parametrize("correlation", [nsgp.Matern(1.0), nsgp.PoweredExponential(1.2, learnable=True)])
def test_tile_loops_stay_on_the_device(correlation):
    """A meta tensor has no values, so any synchronisation or any stray CPU tensor is an error."""
    x = points(60)
    kernel, blocks = (random_kernel(x, correlation=correlation).to("meta"), nsgp.vecchia_blocks(x, 5).to("meta"))
    x, y, noise = x.to("meta"), points(3, 60).to("meta"), points(60, 1)[:, 0].to("meta")
    with nsgp.settings.tile_size(16):
        features = kernel.features(x)
        covariance = BlockCovariance.of(kernel.correlation.profile(features))
        results = [
            *exact_terms(kernel(x).to_dense(), noise, y)[:2],
            *vecchia_terms(blocks, covariance, features, noise, y)[:2],
        ]
        results.append(inverse_factor_rows(blocks, covariance, features, noise))
        with nsgp.settings.max_dense_size(10):
            results.append(kernel(x) @ y.T)
        sum(result.sum() for result in results).backward()
    assert all(tensor.is_meta for tensor in [*results, *(p.grad for p in kernel.parameters())])


@pytest.mark.parametrize("method", ["exact", "vecchia"])
@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.ConvergenceWarning")
def test_prediction_makes_no_tensor_on_the_default_device(method):
    """With the default device set elsewhere, a tensor that ignores the device of the inputs is an error."""
    x, y, _ = example()
    with nsgp.settings.portable_backend():
        fitted = nsgp.fit(x, y, method=method, num_basis=3, max_evaluations=3, num_inducing=8)
    with torch.device("meta"), nsgp.settings.portable_backend():
        assert fitted.predict(x[:5]).mean.isfinite().all()
        assert nsgp.eigensurfaces(fitted.kernel, x, 3, method="lanczos").cfve.isfinite().all()


@cuda
@pytest.mark.parametrize("kind", [nsgp.ExactLogLikelihood, nsgp.VecchiaLogLikelihood])
def test_likelihoods_on_cuda(kind):
    x = points(300)
    model = Model(x, points(2, 300), random_kernel(x))
    moved = copy.deepcopy(model).cuda()
    close(value_and_gradient(kind(moved.likelihood, moved)), value_and_gradient(kind(model.likelihood, model)), 1e-8)


@cuda
@pytest.mark.parametrize("method", ["exact", "vecchia", "variational", "local"])
def test_fit_on_cuda(method):
    x, y, _ = example()
    fitted = nsgp.fit(x.cuda(), y.cuda(), method=method, num_basis=4)
    assert (fitted.predict(x).mean - y.cuda()).square().mean() < 0.1
    with nsgp.settings.max_dense_size(50):
        lazy = nsgp.eigensurfaces(fitted.kernel, x, 3, method="lanczos")
    assert lazy.surfaces.is_cuda
    close(lazy.eigenvalues, nsgp.eigensurfaces(fitted.kernel, x, 3).eigenvalues)


def test_two_ranks_equal_one():
    assert on_two_ranks("-m", "tests.backends.two_ranks").count("agreed") == 2
