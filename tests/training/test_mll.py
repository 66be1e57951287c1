import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_nsgp as nsgp
from tests.helpers import Model, close, noisy_draws, points, random_kernel, value_and_gradient

pytestmark = pytest.mark.usefixtures("double")
K = gpytorch.kernels
KERNELS = {
    "bare": random_kernel,
    "prior and shape": lambda x: random_kernel(x, smoothing=0.5, correlation=nsgp.Matern(1.1, learnable=True)),
    "scaled": lambda x: K.ScaleKernel(random_kernel(x, active_dims=[1])),
    "sum": lambda x: random_kernel(x) + K.ScaleKernel(K.RBFKernel(active_dims=[0])),
    "product": lambda x: random_kernel(x) * K.RQKernel(),
    "stationary": lambda x: K.ScaleKernel(K.MaternKernel(2.5, ard_num_dims=2)),
    "batch": lambda x: random_kernel(x, batch_shape=torch.Size([3])),
    "batched sum": lambda x: random_kernel(x) + K.RBFKernel(batch_shape=torch.Size([3])),
}


def full_vecchia(likelihood, model, **options):
    return nsgp.VecchiaLogLikelihood(likelihood, model, 100, **options)


both = pytest.mark.parametrize("kind", [nsgp.ExactLogLikelihood, full_vecchia])


@both
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("weights", [1.0, torch.tensor([1.0, -2.0, 0.5])])
def test_equals_gpytorchs_cholesky(kind, name, weights, backend):
    x = torch.cat([points(38), points(2)])  # Two points are duplicates.
    model = Model(x, points(3, 40, 1), KERNELS[name](x))
    expected = value_and_gradient(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), weights)
    with nsgp.settings.tile_size(128):
        close(value_and_gradient(kind(model.likelihood, model), weights), expected, 1e-8)


def test_deterministic_above_gpytorchs_threshold():
    x = points(850)
    model = Model(x, points(1, 850)[0], random_kernel(x))
    first, second = (value_and_gradient(nsgp.ExactLogLikelihood(model.likelihood, model)) for _ in range(2))
    assert first.equal(second)
    with gpytorch.settings.max_cholesky_size(1000):
        close(first, value_and_gradient(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)))


@both
def test_fixed_noise(kind):
    x = points(30)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.1 + x[:, 0], learn_additional_noise=True)
    model = Model(x, x[:, 1], random_kernel(x), likelihood)
    close(
        value_and_gradient(kind(likelihood, model)),
        value_and_gradient(gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)),
    )


def test_multitask():
    class Multitask(Model):
        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(
                self.mean_module(x)[:, None].expand(-1, 2), self.covar_module(x)
            )

    x = points(12)
    model = Multitask(
        x, points(12, 2, 1), K.MultitaskKernel(random_kernel(x), 2), gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    )
    close(
        *(
            value_and_gradient(kind(model.likelihood, model))
            for kind in (nsgp.ExactLogLikelihood, gpytorch.mlls.ExactMarginalLogLikelihood)
        ),
        1e-7,
    )


@both
@pytest.mark.parametrize(("r", "share"), [(2, 0.1), (20, 0.1), (6, 0.8)])
def test_missing_values_in_any_pattern(kind, r, share):
    x, y = points(40), points(r, 40, 1).masked_fill(points(r, 40, 2) < share, torch.nan)
    y[1, : 40 * (share > 0.5)] = torch.nan
    model = Model(x, y, random_kernel(x))
    prior = model.likelihood(model(x))
    values = (
        torch.stack(
            [
                torch.distributions.MultivariateNormal(
                    prior.mean[seen], prior.covariance_matrix[seen][:, seen]
                ).log_prob(row[seen])
                if seen.any()
                else x.new_zeros(())
                for row, seen in zip(y, ~y.isnan(), strict=True)
            ]
        )
        / 40
    )
    expected = torch.cat([values, *(g.flatten() for g in torch.autograd.grad(values.sum(), list(model.parameters())))])
    close(value_and_gradient(kind(model.likelihood, model)), expected)


@both
def test_second_derivatives_and_a_second_backward_pass(kind):
    x = points(20)
    model = Model(x, points(2, 20), random_kernel(x))
    parameter, products = model.covar_module.anisotropy.coefficients, []
    for mll in (kind(model.likelihood, model), gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)):
        value = mll(model(x), model.train_targets).sum()
        close(*(torch.autograd.grad(value, parameter, retain_graph=True)[0] for _ in range(2)))
        (gradient,) = torch.autograd.grad(value, parameter, create_graph=True)
        products.append(torch.autograd.grad(gradient.square().sum(), parameter)[0])
    close(*products)


@both
def test_student_t_equals_scipy(kind):
    x, y = points(25), points(3, 25, 1)
    model = Model(x, y, random_kernel(x))
    scale = model.likelihood(model(x)).covariance_matrix.detach().numpy() * 3 / 5
    found = value_and_gradient(kind(model.likelihood, model, process=nsgp.StudentTProcess(5.0)))
    close(found[:3] * 25, scipy.stats.multivariate_t(np.zeros(25), scale, df=5).logpdf(y))
    close(found, value_and_gradient(nsgp.ExactLogLikelihood(model.likelihood, model, nsgp.StudentTProcess(5.0))))


@both
def test_jitter_is_reported(kind):
    x = points(20).repeat(2, 1)
    model = Model(
        x,
        x[:, 0],
        random_kernel(x),
        gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()),
    )
    model.likelihood.noise = 1e-30
    with pytest.warns(NumericalWarning, match="jitter"):
        assert value_and_gradient(kind(model.likelihood, model)).isfinite().all()


def test_too_large_for_memory_is_refused():
    x = points(1_000_000)
    model = Model(x, x[:, 0], random_kernel(x[:50]))
    with pytest.raises(MemoryError, match="Vecchia"):
        nsgp.ExactLogLikelihood(model.likelihood, model)(model(x), x[:, 0])


@pytest.mark.parametrize("x", [points(400, 3), nsgp.grid_points([range(20), range(15)]), points(60).repeat(3, 1)])
def test_ordering_and_neighbors_equal_brute_force(x):
    order = nsgp.max_min_order(x)
    assert sorted(order.tolist()) == list(range(len(x)))
    distances, ranks = (x[order, None] - x[order]).norm(dim=-1), order.argsort()
    for i in range(1, len(x)):
        close(distances[i, :i].min(), distances[i:, :i].amin(1).max())
    for *others, target in nsgp.vecchia_blocks(x, 7).tolist():
        found, rank = ranks[[k for k in others if k >= 0]], ranks[target]
        assert (found < rank).all()
        close(distances[rank, found].flip(0), distances[rank, :rank].sort().values[:7])


def test_neighbors_follow_the_anisotropy():
    x = points(600)
    y, results = noisy_draws(random_kernel(x), x, 1)[0], []
    for scaled in x, x * torch.tensor([1e5, 1e-2]):
        model = Model(scaled, y, random_kernel(scaled), noise=0.01)
        results.append(value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model))[0])
    close(*results)
    close(results[1], value_and_gradient(nsgp.ExactLogLikelihood(model.likelihood, model))[0], 0.005)


def test_minibatches_average_to_the_whole():
    x, y = points(120), points(2, 120)
    y[0, :30] = torch.nan
    model = Model(x, y, random_kernel(x))
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model, 8)
    close(
        sum(value_and_gradient(mll, batch=batch) for batch in torch.randperm(120).split(30)) / 4,
        value_and_gradient(mll),
    )


@pytest.mark.parametrize("name", ["bare", "sum"])
def test_vecchia_prediction_with_all_neighbors_equals_gpytorch(name):
    x, new = points(40), points(25, 2, 1)
    model = Model(x, x[:, 0], KERNELS[name](x))
    prediction, expected = (nsgp.VecchiaLogLikelihood(model.likelihood, model).predict(new, 100), model.eval()(new))
    close(prediction.mean, expected.mean, 1e-7)
    close(prediction.variance, expected.variance, 1e-5)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_prior_samples_have_the_kernels_covariance(method):
    x = points(80)
    kernel = random_kernel(x)
    close(nsgp.sample_prior(kernel, x, 20_000, method, seed=0).T.cov(), kernel(x).to_dense(), 0.05)
