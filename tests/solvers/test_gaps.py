"""Work that patterns of missing values share, against each realization on its own."""

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.solvers import conditioning
from tests.helpers import Model, close, example, noisy_draws, points, posterior, random_kernel, value_and_gradient

pytestmark = pytest.mark.usefixtures("double")


def gappy_model(n=90, r=12):
    x, y = points(n), points(r, n, 1).masked_fill(points(r, n, 2) < 0.05, torch.nan)
    y[0, x[:, 0] < 0.3] = torch.nan  # Along this edge, shared blocks hold too few of its values.
    y[1] = y[2] + 1
    return Model(x, y, random_kernel(x))


def test_shared_vecchia_blocks_equal_brute_force(backend):
    model = gappy_model()
    (x,), y, mll = model.train_inputs, model.train_targets, nsgp.VecchiaLogLikelihood(model.likelihood, model, 8)
    weights = torch.linspace(-1, 2, len(y))
    found, (shared,) = value_and_gradient(mll, weights), mll._conditionings
    assert shared.batches[0].served is not None and len(shared.batches) > 1

    prior, values = model.likelihood(model(x)), [0.0] * len(y)
    for k, (rows, members) in enumerate(shared.patterns):
        blocks = shared.blocks_of(k)
        assert sorted(blocks[:, -1].tolist()) == list(range(len(rows)))
        counts = (blocks[:, :-1] >= 0).sum(1).sort().values
        assert (counts >= torch.arange(len(rows)).clamp(max=8) * conditioning.LEAST_NEIGHBORS - 1e-9).all()
        for block in blocks:
            own = rows[block[block >= 0]]
            factor = torch.linalg.cholesky(prior.covariance_matrix[own][:, own])
            for member in members:
                z = torch.linalg.solve(factor, y[member, own] - prior.mean[own])[-1]
                values[member] += (torch.distributions.Normal(0, 1).log_prob(z) - factor[-1, -1].log()) / len(x)
    values = torch.stack(values)
    gradients = torch.autograd.grad(weights @ values, list(model.parameters()))
    close(found, torch.cat([values, *(own.flatten() for own in gradients)]))


def test_shared_blocks_are_as_near_the_exact_likelihood_as_separate_ones(monkeypatch):
    x = points(500)
    kernel = random_kernel(x)
    model = Model(x, noisy_draws(kernel, x, 20).masked_fill(points(20, 500, 1) < 0.05, torch.nan), kernel, noise=0.01)
    exact = value_and_gradient(nsgp.ExactLogLikelihood(model.likelihood, model))[:20]

    def error():
        return (value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model, 10))[:20] - exact).abs().mean()

    together = error()
    monkeypatch.setattr(conditioning, "_shared_width", lambda *_: None)
    assert together != error() and together < 1.5 * error()


def test_minibatches_of_shared_blocks_average_to_the_whole():
    model = gappy_model()
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model, 8)
    parts = [value_and_gradient(mll, batch=batch) for batch in torch.randperm(90).split(30)]
    close(sum(parts) / 3, value_and_gradient(mll))


@pytest.fixture
def only_shared(monkeypatch):
    example()
    monkeypatch.delattr("gpytorch_nsgp.solvers.plans._OneAtATime")


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_predictions_and_draws_for_many_patterns(method, only_shared):
    (x, y, fitted), new = example(), points(15, 2, 7)
    x, y = x[:50], y[:, :50].masked_fill(points(12, 50) < 0.08, torch.nan)
    given, options = fitted.condition_on(x, y), {"method": method, "num_neighbors": 70, "average": False}
    prediction, draws = given.predict(new, **options), given.sample(new, 20_000, **options)
    for k, values in enumerate(y):
        mean, covariance = posterior(fitted, x, values, new)
        close(prediction.mean[k], mean, 1e-6)
        close(prediction.variance[k], covariance.diagonal(), 1e-5)
        close(draws[:, k].mean(0), mean, 0.02)
        close(draws[:, k].T.cov(), covariance, 0.02)


def test_shared_vecchia_predictions_from_few_neighbors(only_shared, backend):
    x, fitted = points(500), example()[2]
    y = noisy_draws(fitted.kernel, x, 6, 0.05).masked_fill(points(6, 500) < 0.03, torch.nan)
    y[0], y[1, x[:, 0] < 0.3], y[-1] = y[0].nan_to_num(), torch.nan, torch.nan
    y[:, :20] = torch.nan  # Nothing is known here, and the first realization has no other gap.
    prediction = fitted.condition_on(x, y).predict(x, method="vecchia", average=False)
    for k, values in enumerate(y[:-1]):
        mean, covariance = posterior(fitted, x, values, x)
        assert ((prediction.mean[k] - mean).square() / covariance.diagonal()).mean().sqrt() < 0.1
        close(prediction.variance[k] / covariance.diagonal(), 1.0, 0.05)
    close(prediction.variance[-1] / fitted.covariance(x, diag=True), 1.0, 0.05)
