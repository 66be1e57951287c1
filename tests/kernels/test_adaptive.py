"""The adaptive kernel and likelihood in a user's own GPyTorch models."""

import copy
import io
import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import scipy.spatial
import scipy.stats
import torch
from gpytorch import kernels

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.priors.components import AMPLITUDE_MEANS, kind_of
from tests.helpers import Model, Variational, adaptive_model, close, points, rough_corner, stirred, train

X, Y = rough_corner(120, 0)
NEW, TRUTH = rough_corner(300, 1)


def loss(model, kind=gpytorch.ExactMarginalLogLikelihood, *inputs):
    return -kind(model.likelihood, model)(model(*model.train_inputs), model.train_targets, *inputs)


def gradient(model, *arguments):
    parts = torch.autograd.grad(loss(model, *arguments).sum(), list(model.parameters()))
    return torch.cat([part.flatten() for part in parts])


@torch.no_grad()
def predict(model, x):
    prediction = model.eval().likelihood(model(x), x)
    return nsgp.Prediction(prediction.mean, prediction.variance)


def test_an_ordinary_loop_beats_the_stock_kernel_where_the_function_and_the_noise_change():
    def noisy(x, y):
        return y + 0.6 * (x[:, 1] > 0.6) * torch.randn(len(x))

    y, truth = noisy(X, Y), noisy(NEW, TRUTH)
    stock = Model(X, y, kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2)))
    ours, theirs = (nsgp.score(predict(train(own), NEW), truth) for own in (adaptive_model(X, y), stock))
    assert ours.crps < 0.95 * theirs.crps and ours.coverage > 0.88


def test_stationary_data_keep_nearly_constant_fields():
    x = points(200)
    y = nsgp.sample_prior(kernels.MaternKernel(1.5).double().initialize(lengthscale=0.2), x, seed=0)[
        0
    ] + 0.2 * torch.randn(200)
    assert train(adaptive_model(x, y)).covar_module.field_values(x).std(0).max() < 0.2


@pytest.mark.parametrize("num_dims", [2, 5])
def test_the_units_and_origin_of_x_do_not_matter(num_dims):
    x, scale = points(120, num_dims), 10.0 ** torch.arange(4, 4 - 2 * num_dims, -2).double()
    first, second = (train(adaptive_model(own, Y), 10) for own in (x, (x + 30) * scale))
    close(predict(second, (x[:9] / 2 + 30) * scale).mean, predict(first, x[:9] / 2).mean, 1e-4)


def test_the_density_is_scipys():
    model = stirred(adaptive_model(X, Y))
    with torch.no_grad():
        covariance = model.covar_module(X).to_dense() + model.likelihood.noise_variance(X).diag()
        expected = scipy.stats.multivariate_normal(model.mean_module(X), covariance).logpdf(Y)
        close(model.likelihood(model(X), X).log_prob(Y), expected)
    assert model.likelihood.noise_variance(X).log().std() > 0.01


def test_the_prior_is_white_with_an_occam_term_on_the_amplitudes():
    def expected(kernel):
        white, amplitudes = kernel.white, kernel.white.amplitudes.numpy()
        total = scipy.stats.norm.logpdf(torch.cat([0.3 * white.raw_levels, white.weights.flatten()])).sum()
        total += scipy.stats.norm(0, 0.7).logpdf(kernel.correlation.nu.log())
        total -= ((kernel.correlation.nu.log() - 1).clamp(min=0) / 0.15) ** 2 / 2
        means = [AMPLITUDE_MEANS[kind_of(pattern.name)] for pattern in kernel.prior.components]
        total += (
            scipy.stats.expon(scale=means).logpdf(amplitudes) + np.log(amplitudes) - (amplitudes / 1.5) ** 8
        ).sum()
        return total - np.log1p(amplitudes[:, None] ** 2 * white.information[:, -120 // 8 :].numpy()).sum() / 2

    def found(kernel):
        ((_, module, prior, value, _),) = kernel.named_priors()
        return prior.log_prob(value(module))

    with torch.no_grad():
        first, second = (stirred(nsgp.AdaptiveKernel(X), seed) for seed in (0, 1))
        first.correlation.raw_shape.fill_(1.3)
        close(found(first) - found(second), expected(first) - expected(second))


def test_white_weights_give_the_fields_the_prior_that_fit_uses():
    x = points(2000)
    kernel = nsgp.AdaptiveKernel(x, num_basis=5)
    white = kernel.white
    (group,) = kernel.prior.groups({"log variance": kernel.view(x, with_noise=False).log_variance})
    design = white.basis.design(x[:50]) - white.basis.design(x).mean(0)
    weights = white.amplitudes.detach() ** 2 * white.loadings[-2]
    found = torch.einsum("p,pja,pjb->ab", weights, white.modes, white.modes)
    close(
        white.basis.design(x[:50]) @ found @ white.basis.design(x[:50]).T,
        design @ torch.linalg.pinv(group.precision, rtol=1e-12, hermitian=True) @ design.T,
    )


@pytest.mark.parametrize("num_dims", [1, 2, 3, 4, 6])
def test_the_short_ways_have_autograds_gradient(num_dims):
    model = stirred(adaptive_model(points(60, num_dims), Y[:60]))
    with nsgp.settings.portable_backend():
        expected = gradient(model, nsgp.ExactLogLikelihood)
    close(gradient(model), expected, 1e-7)


def test_second_derivatives_of_the_loss():
    model = stirred(adaptive_model(X[:30], Y[:30]))
    levels, direction = model.covar_module.white.raw_levels, points(5, 1)[:, 0]
    (slope,) = torch.autograd.grad(loss(model), levels, create_graph=True)
    (found,) = torch.autograd.grad(slope @ direction, levels)
    levels.data += 1e-6 * direction
    close(found, (torch.autograd.grad(loss(model), levels)[0] - slope) / 1e-6, 1e-4)


def test_every_marginal_log_likelihood_finds_the_noise_field_with_or_without_the_points():
    model = stirred(adaptive_model(X[:25], Y[:25]))
    expected = loss(model, gpytorch.ExactMarginalLogLikelihood, X[:25])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for kind in gpytorch.ExactMarginalLogLikelihood, nsgp.ExactLogLikelihood, nsgp.VecchiaLogLikelihood:
            close(loss(model, kind), expected, 1e-7)
            close(loss(model, kind, X[:25]), expected, 1e-7)
        process = model.eval()(NEW[:5])
        close(model.likelihood(process).variance, process.variance + model.likelihood.noise_variance(NEW[:5]))
    with pytest.warns(UserWarning, match=r"likelihood\(model\(x\), x\)"):
        model.likelihood(gpytorch.distributions.MultivariateNormal(process.mean, process.covariance_matrix))


def test_in_sums_and_products_with_active_dims():
    x = torch.cat([points(120, 1, 5), X], 1)
    alone, part = stirred(nsgp.AdaptiveKernel(X)), stirred(nsgp.AdaptiveKernel(x, active_dims=[1, 2]))
    periodic, rbf = kernels.PeriodicKernel(active_dims=[0]).double(), kernels.RBFKernel().double()
    model = Model(x, Y, rbf + kernels.ScaleKernel(part) * periodic, nsgp.AdaptiveLikelihood(part))
    noise = nsgp.AdaptiveLikelihood(alone).noise_variance(X).diag()
    expected = rbf(x).to_dense() + np.log(2) * alone(X).to_dense() * periodic(x).to_dense() + noise
    for inputs in (), (x,):
        close(model.likelihood(model(x), *inputs).covariance_matrix, expected)


@pytest.mark.parametrize("likelihood", ["adaptive", "gaussian"])
def test_variational_training(likelihood):
    x, y = rough_corner(400, 2)
    kernel = nsgp.AdaptiveKernel(x)
    noise = nsgp.AdaptiveLikelihood(kernel) if likelihood == "adaptive" else gpytorch.likelihoods.GaussianLikelihood()
    model = Variational(x[nsgp.max_min_order(x)[:48]], kernel)
    elbo = gpytorch.mlls.VariationalELBO(noise.double(), model, len(x))
    optimizer = torch.optim.Adam([{"params": model.parameters()}, {"params": noise.parameters()}], lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        optimizer.zero_grad()
        (-elbo(model(x), y)).backward()
        optimizer.step()
        schedule.step()
    close(elbo(model(x), y), elbo(model(x), y, **{"x": x} if likelihood == "adaptive" else {}))
    assert (model.eval()(NEW).mean - TRUTH).square().mean().sqrt() < 0.25


def test_blocks_of_a_lazy_matrix_equal_those_of_the_whole_with_their_gradients():
    kernel, x = stirred(nsgp.AdaptiveKernel(X)), (1.1 * NEW[:40] - 0.05).requires_grad_()

    def summary(matrix):
        parts = matrix[..., :9, :9].to_dense(), matrix[..., :9, 9:].to_dense(), matrix[..., 9:, 9:].diagonal()
        value = sum(part.cos().sum() for part in parts)
        return torch.cat([own.flatten() for own in (value, *torch.autograd.grad(value, [x, *kernel.parameters()]))])

    with nsgp.settings.portable_backend():
        expected = summary(kernel.forward(x, x))
    close(summary(kernel(x)), expected, 1e-7)


@pytest.mark.parametrize("make", [nsgp.AdaptiveKernel, nsgp.NonstationaryKernel.from_data])
@pytest.mark.parametrize("num_dims", [2, 5])
def test_members_of_a_batch_are_as_they_would_be_alone_wherever_they_lie(make, num_dims):
    base = points(120, num_dims)
    x, correlation = torch.stack([base, 50 + 20 * base, base / 100 - 3]), nsgp.Matern(1.5)

    def trained(x, y):
        kernel = make(x, correlation=correlation, batch_shape=x.shape[:-2])
        model = Model(x, y, kernel, gpytorch.likelihoods.GaussianLikelihood(batch_shape=x.shape[:-2]))
        model.mean_module = gpytorch.means.ZeroMean()
        return train(model, 15).covar_module

    batch = trained(x, Y.expand(3, -1))
    expected = batch[0](base).to_dense()
    assert batch[0].field_values(base)[:, 0].std() > 1e-3
    for k in 1, 2:
        close(batch(x).to_dense()[k], expected, 1e-3)  # Adam magnifies rounding.
        close(batch[k](x[k]).to_dense(), expected, 1e-3)
    close(trained(base, Y)(base).to_dense(), expected, 0.05)
    other = make(base.expand(3, -1, -1), correlation=correlation, batch_shape=torch.Size([3]))
    other.load_state_dict(batch.state_dict())
    close(other(x).to_dense(), batch(x).to_dense())


def test_a_batch_has_a_noise_field_for_each_member():
    x = torch.stack([X, X + 9])
    kernel = stirred(nsgp.AdaptiveKernel(x, batch_shape=torch.Size([2])))
    likelihood = nsgp.AdaptiveLikelihood(kernel)
    model = Model(x, torch.stack([Y, -Y]), kernel, likelihood)
    close(loss(model), loss(model, nsgp.ExactLogLikelihood))
    close(likelihood.noise_variance(x)[1], nsgp.AdaptiveLikelihood(kernel[1]).noise_variance(x[1]))


@pytest.mark.parametrize("num_dims", [2, 30])
def test_float32(num_dims):
    x = 1e4 * points(120, num_dims)
    narrow, wide = (train(adaptive_model(x.to(dtype), Y.to(dtype)), 10) for dtype in (torch.float32, torch.float64))
    found = predict(narrow, x[:9].float() / 2)
    assert found.mean.dtype == torch.float32
    close(found.variance, predict(wide, x[:9] / 2).variance, 0.02)


@pytest.mark.parametrize("num_dims", [2, 5])
def test_copies_keep_the_likelihood_tied_to_their_own_kernel(num_dims):
    x = points(120, num_dims)
    model, file = stirred(adaptive_model(x, Y)), io.BytesIO()
    torch.save(model.state_dict(), file)
    loaded = adaptive_model(3 * points(120, num_dims, 1), Y)
    loaded.set_train_data(x)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    copies, expected = [copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded], gradient(model)
    stirred(model, 1)
    for own in copies:
        assert own.likelihood.kernel is own.covar_module
        close(gradient(own), expected)


def test_the_sphere_and_periods():
    x = torch.stack([360 * X[:, 0], 160 * X[:, 1] - 80], 1)
    kernel = stirred(nsgp.AdaptiveKernel(x, geometry="sphere"))
    noise, turned = nsgp.AdaptiveLikelihood(kernel).noise_variance, x - torch.tensor([360, 0])
    close(kernel(turned).to_dense(), kernel(x).to_dense(), 1e-7)
    close(noise(turned), noise(x))
    wide = points(80, 5)
    kernel = stirred(nsgp.AdaptiveKernel(wide, periods={4: 0.5}))
    close(kernel.field_values(wide + torch.tensor([0, 0, 0, 0, 1.5])), kernel.field_values(wide))


def test_many_inputs_follow_the_papers_formula_with_their_own_matrices(backend):
    x = points(90, 5) * torch.arange(1, 6)
    kernel = stirred(nsgp.AdaptiveKernel(x, correlation=nsgp.Matern(0.5)), spread=1.0)
    with torch.no_grad():
        sigma, deviation = kernel.anisotropy_matrix(x).inverse().numpy(), kernel.variance(x).sqrt().numpy()
    middle, h, weight = (sigma[:, None] + sigma) / 2, (x[:, None] - x).numpy(), deviation * np.linalg.det(sigma) ** 0.25
    distance = np.sqrt(np.einsum("ijp,ijpq,ijq->ij", h, np.linalg.inv(middle), h))
    close(kernel(x).to_dense(), np.outer(weight, weight) / np.sqrt(np.linalg.det(middle)) * np.exp(-distance))
    assert abs(sigma[:, 0, 1:]).max() > 1e-3 and sigma[:, 0, 0].std() > 1e-3 and kernel.features(x).shape == (90, 11)


def test_pyro_draws_the_kernel_and_refuses_the_likelihood():
    kernel = nsgp.AdaptiveKernel(X)
    assert (
        kernel.pyro_sample_from_prior().field_values(X).std(0).min()
        > 0
        == kernel.field_values(X).std(0).max().round(decimals=9)
    )
    with pytest.raises(TypeError, match="GaussianLikelihood"):
        adaptive_model(X, Y).pyro_sample_from_prior()


def test_bad_arguments():
    with pytest.raises(TypeError, match="AdaptiveKernel, not a ScaleKernel"):
        nsgp.AdaptiveLikelihood(kernels.ScaleKernel(nsgp.AdaptiveKernel(X)))
    with pytest.raises(ValueError, match="Column 1 of train_x is constant"):
        nsgp.NonstationaryKernel.from_data(X * torch.tensor([1, 0]))
    with pytest.raises(ValueError, match="member 1 of train_x"):
        nsgp.NonstationaryKernel.from_data(torch.stack([X, 0 * X]), batch_shape=torch.Size([2]))
    with pytest.raises(ValueError, match="Did you mean 'active_dims'"):
        nsgp.AdaptiveKernel(X, activedims=[0])
    with pytest.raises(TypeError, match="Correlation"):
        nsgp.AdaptiveKernel(X, correlation=1.5)
