"""The kinds of model in GPyTorch's tutorials, in miniature, with the adaptive kernel."""

import io
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

import gpytorch_nsgp as nsgp
from tests.helpers import Model, Variational, adaptive_model, close, points, rough_corner, stirred, train

X, NEW = points(60), points(100, seed=1)


@pytest.fixture(autouse=True)
def _double(double):
    pass


def signal(x):
    return torch.sin(5 * x[..., 0] ** 2) + x[..., 1]


def noisy(values):
    return values + 0.05 * torch.randn_like(values)


def error(prediction, truth):
    return (prediction.mean - truth).square().mean().sqrt()


def train_bound(model, likelihood, x, y, steps):
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(x))
    adam = torch.optim.Adam(elbo.parameters(), 0.05)
    for _ in range(steps):
        rows = torch.randperm(len(x))[:100]
        adam.zero_grad()
        (-elbo(model(x[rows]), y[rows])).backward()
        adam.step()
    return model.eval()


def test_multitask():
    class Multitask(gpytorch.models.ExactGP):
        def __init__(self, y):
            super().__init__(X, y, likelihoods.MultitaskGaussianLikelihood(2))
            self.mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
            self.kernel = kernels.MultitaskKernel(nsgp.AdaptiveKernel(X), 2)

        def forward(self, x):
            return MultitaskMultivariateNormal(self.mean(x), self.kernel(x))

    def both(x):
        return torch.stack([signal(x), x[:, 0] - signal(x)], 1)

    assert error(train(Multitask(noisy(both(X))), 50).eval()(NEW), both(NEW)) < 0.1


def test_hadamard():
    class Hadamard(gpytorch.models.ExactGP):
        def __init__(self, tasks, y):
            super().__init__((X, tasks), y, likelihoods.GaussianLikelihood())
            self.kernel, self.tasks = nsgp.AdaptiveKernel(X), kernels.IndexKernel(2)

        def forward(self, x, tasks):
            return MultivariateNormal(x.new_zeros(len(x)), self.kernel(x).mul(self.tasks(tasks)))

    tasks = torch.arange(60)[:, None] % 2
    model = train(Hadamard(tasks, noisy((1 - 2 * tasks[:, 0]) * signal(X))), 60).eval()
    assert error(model(NEW, torch.ones(100, 1, dtype=torch.long)), -signal(NEW)) < 0.15


def test_batch():
    kernel = nsgp.AdaptiveKernel(X, batch_shape=torch.Size([2]))
    rough = nsgp.sample_prior(kernels.MaternKernel(0.5), X, seed=0)[0]
    model = train(Model(X, torch.stack([noisy(signal(X)), rough]), kernel, nsgp.AdaptiveLikelihood(kernel)), 60)
    assert error(model.eval()(NEW)[0], signal(NEW)) < 0.1 and kernel.correlation.nu[0] > 1.5 * kernel.correlation.nu[1]


def test_variational():
    x = points(400)
    model = Variational(x[:24], nsgp.AdaptiveKernel(bounds=[[0, 0], [1, 1]]))
    assert (
        error(train_bound(model, likelihoods.GaussianLikelihood(), x, noisy(signal(x)), 150)(NEW), signal(NEW)) < 0.12
    )


def test_classification():
    x = points(300)
    model = Variational(x[:24], nsgp.AdaptiveKernel(x))
    train_bound(model, likelihoods.BernoulliLikelihood(), x, (signal(x) > 0.7).double(), 120)
    assert ((model(NEW).mean > 0) == (signal(NEW) > 0.7)).double().mean() > 0.9


def test_deep_kernel():
    class Deep(Model):
        def forward(self, x):
            return super().forward(self.network(x))

    kernel, mixing = nsgp.AdaptiveKernel(bounds=[[-1, -1], [1, 1]]), torch.randn(2, 8)
    model = Deep(X @ mixing, noisy(signal(X)), kernel, nsgp.AdaptiveLikelihood(kernel))
    model.network = torch.nn.Sequential(torch.nn.Linear(8, 2), torch.nn.Tanh())
    before = model.network[0].weight.clone()
    assert error(train(model, 80).eval()(NEW @ mixing), signal(NEW)) < 0.2
    assert (model.network[0].weight != before).all()


def test_a_fantasy_predicts_as_a_model_of_all_the_data_and_trains_its_own_noise_field():
    x, y = rough_corner(60, 0)
    model = stirred(adaptive_model(x[:50], y[:50])).eval()
    whole, noise = adaptive_model(x[:50], y[:50]), model.likelihood.noise_variance(NEW)
    whole.load_state_dict(model.state_dict())
    whole.set_train_data(x, y, strict=False)
    with torch.no_grad():
        model(NEW)
        fantasy = model.get_fantasy_model(x[50:], y[50:])
    close(fantasy(NEW).mean, whole.eval()(NEW).mean, 1e-6)
    close(*(train(own.train(), 10).likelihood.noise_variance(NEW) for own in (fantasy, whole)), 1e-6)
    close(model.likelihood.noise_variance(NEW), noise)


@pytest.mark.parametrize("num_dims", [1, 2, 5])
def test_export(num_dims):
    class Exported(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = stirred(adaptive_model(x, signal(X))).eval()

        def forward(self, new):
            prediction = self.model.likelihood(self.model(new), new)
            return prediction.mean, prediction.variance

    x, file = points(60, num_dims), io.BytesIO()
    exported, example, new = Exported(), x.clone(), 1.2 * points(60, num_dims, 1) - 0.1
    with torch.no_grad(), gpytorch.settings.fast_pred_var(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tracer reports each check of a shape.
        expected = exported(new)
        with gpytorch.settings.trace_mode():
            torch.jit.save(torch.jit.trace(exported, example / 2), file)
        close(torch.stack(torch.jit.load(io.BytesIO(file.getvalue()))(new)), torch.stack(expected), 1e-6)
