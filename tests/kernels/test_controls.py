"""The adaptive kernel without data, its usual names, its batches and its states."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch
from gpytorch import kernels
from gpytorch.constraints import GreaterThan, Interval

import gpytorch_nsgp as nsgp
from tests.helpers import Model, adaptive_model, close, points, rough_corner, stirred, train, value_and_gradient

X, Y = rough_corner(120, 0)
NEW, TRUTH = rough_corner(300, 1)
UNIT = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
MLL = gpytorch.ExactMarginalLogLikelihood


def error(model):
    return (model.eval()(NEW).mean - TRUTH).square().mean().sqrt()


def log_prior(module):
    return sum(prior.log_prob(value(owner)).sum() for _, owner, prior, value, _ in module.named_priors())


@pytest.mark.parametrize("fit", [train, lambda model: nsgp.fit_mll(MLL(model.likelihood, model)).model])
def test_a_kernel_from_bounds_is_as_good_as_one_from_the_data(fit):
    kernel = nsgp.AdaptiveKernel(bounds=UNIT)
    ours, stock = Model(X, Y, kernel, nsgp.AdaptiveLikelihood(kernel)), kernels.MaternKernel(1.5, ard_num_dims=2)
    assert error(fit(ours)) < 1.05 * error(fit(adaptive_model(X, Y)))
    assert error(ours) < 0.9 * error(train(Model(X, Y, kernels.ScaleKernel(stock))))
    assert kernel.white.count == len(X)


def test_looking_at_a_kernel_from_bounds_does_not_change_its_prior():
    kernel = stirred(nsgp.AdaptiveKernel(bounds=UNIT.tolist()).double())
    kernel.variance(NEW), kernel(NEW).to_dense()
    train(Model(X, Y, kernel), 1).eval()(NEW)
    log_prior(kernel)
    assert kernel.white.count == len(X)


@pytest.mark.parametrize("x", [X[:1], X[:6] * torch.tensor([1, 0]), torch.zeros(3, 5).double(), X[:1, :1]])
def test_one_point_or_a_constant_column(x):
    model = train(adaptive_model(x, Y[: len(x)]), 20).eval()
    near, far = model(torch.stack([x[0], x[0] + 0.9])).variance
    assert 0 < near < far < 10


@pytest.mark.parametrize("num_dims", [1, 2, 3, 5])
@pytest.mark.parametrize(("saved", "built"), [(8, 9), (15, 200), (200, 2), (40, None), (None, 100), (1, 90)])
def test_a_state_loads_into_any_kernel_of_the_same_dimension(num_dims, saved, built):
    x = points(200, num_dims)

    def make(n, factor):
        box = torch.tensor([[0.0], [factor]]).double().expand(2, num_dims)
        kernel = nsgp.AdaptiveKernel(bounds=box) if n is None else nsgp.AdaptiveKernel(factor * x[:n])
        return Model(x[:30], Y[:30], kernel, nsgp.AdaptiveLikelihood(kernel))

    old, new = stirred(train(make(saved, 1.0), 1)), make(built, 7.0)
    before = list(new.parameters())
    new.load_state_dict(old.state_dict())
    close(*(model.likelihood(model.forward(x), x).covariance_matrix for model in (new.eval(), old.eval())))
    assert all(a is b for a, b in zip(before, new.parameters(), strict=True))
    assert new.covar_module.prior.spreads == old.covar_module.prior.spreads
    assert all(parameter.isfinite().all() for parameter in train(new.train(), 2).parameters())


def test_a_warm_start_takes_more_modes_as_the_points_grow():
    kernel = nsgp.AdaptiveKernel(X)
    kernel.load_state_dict(nsgp.AdaptiveKernel(X[:36]).state_dict())
    assert error(train(Model(X, Y, kernel, nsgp.AdaptiveLikelihood(kernel)))) < 1.1 * error(train(adaptive_model(X, Y)))


def test_a_state_of_another_dimension_is_refused():
    with pytest.raises(RuntimeError, match="size mismatch"):
        nsgp.AdaptiveKernel(X).load_state_dict(nsgp.AdaptiveKernel(points(50, 3)).state_dict())


@pytest.mark.parametrize("num_dims", [2, 5])
@pytest.mark.parametrize("batch_shape", [(), (2,)])
def test_lengthscale_and_outputscale_mean_what_they_do_in_gpytorch(num_dims, batch_shape):
    x, shape = points(100, num_dims), torch.Size(batch_shape)
    base = kernels.MaternKernel(1.5, ard_num_dims=num_dims, batch_shape=shape)
    ours, stock = nsgp.AdaptiveKernel(x, batch_shape=shape), kernels.ScaleKernel(base, batch_shape=shape).double()
    ours.lengthscale = base.lengthscale = 0.2 + torch.rand(*shape, 1, num_dims).double()
    ours.outputscale = stock.outputscale = 2 + torch.rand(shape).double()
    close(ours(x).to_dense(), stock(x).to_dense(), 1e-6)
    close(ours.lengthscale, base.lengthscale)
    close(stirred(ours).outputscale.log(), ours.variance(x).log().mean(-1))
    with pytest.raises(ValueError, match="positive"):
        ours.lengthscale = 0.0


def test_a_series_has_a_broad_scale_beside_its_fields():
    x = points(50, 1)
    kernel = stirred(nsgp.AdaptiveKernel(x))
    local, broad = copy.deepcopy(kernel), kernels.ScaleKernel(kernels.MaternKernel(2.5)).double()
    local.broad = None
    broad.base_kernel.lengthscale, broad.outputscale = (kernel.broad.center + kernel.broad.raw_moves).exp().detach()
    expected = local(x).to_dense() + broad(x).to_dense()
    close(kernel(x).to_dense(), expected, 1e-6)
    close(kernel(x)[:9, :9].diagonal(), expected.diagonal()[:9], 1e-6)
    scaled = Model(x[:25], Y[:25], kernels.ScaleKernel(kernel))
    close(*(value_and_gradient(kind(scaled.likelihood, scaled)) for kind in (MLL, nsgp.VecchiaLogLikelihood)), 1e-6)
    kernel = nsgp.AdaptiveKernel(x).initialize(outputscale=3.0)
    close(kernel(x, diag=True), 3.0)


@pytest.mark.parametrize("fit", [train, lambda model: nsgp.fit_mll(MLL(model.likelihood, model)).model])
def test_a_forecast_keeps_the_level_of_a_series_that_changes_quickly(fit):
    x = torch.linspace(0, 1, 220).double()[:, None]
    level = 1.5 * torch.tanh(6 * x[:, 0] - 3)
    y = level + nsgp.sample_prior(kernels.MaternKernel(2.5).double().initialize(lengthscale=0.012), x, seed=0)[0] / 3
    assert (fit(adaptive_model(x[:200], y[:200])).eval()(x[210:]).mean - level[210:]).abs().max() < 0.5


def test_a_users_priors_take_the_place_of_the_default_ones():
    def with_priors(lengthscale, noise):
        kernel = nsgp.AdaptiveKernel(X, lengthscale_prior=gpytorch.priors.GammaPrior(3.0, 6.0))
        likelihood = nsgp.AdaptiveLikelihood(kernel, noise_prior=gpytorch.priors.GammaPrior(3.0, 6.0))
        kernel.lengthscale, likelihood.noise = lengthscale, noise
        return log_prior(kernel) + log_prior(likelihood)

    density = scipy.stats.gamma(3, scale=1 / 6).logpdf
    close(
        with_priors(2.0, 0.5) - with_priors(0.1, 0.25),
        density([2, 2, 0.5]).sum() - density([0.1, 0.1, 0.25]).sum(),
        1e-6,
    )


@pytest.mark.parametrize("fit", [train, lambda model: nsgp.fit_mll(MLL(model.likelihood, model)).model])
def test_constraints_hold_against_the_data(fit):
    kernel = nsgp.AdaptiveKernel(X, lengthscale_constraint=Interval(0.02, 0.1, initial_value=0.05))
    likelihood = nsgp.AdaptiveLikelihood(kernel, noise_constraint=Interval(0.2, 0.3))
    close(kernel.lengthscale, 0.05, 1e-6)
    fit(Model(X, Y, kernel, likelihood))
    noise = likelihood.noise_variance(NEW)
    assert (
        0.07 < kernel.lengthscale.min() <= kernel.lengthscale.max() <= 0.1 and 0.2 <= noise.min() <= noise.max() < 0.23
    )
    with pytest.raises(RuntimeError, match="out of bounds"):
        kernel.lengthscale = 0.5
    assert nsgp.AdaptiveLikelihood(kernel, noise_constraint=GreaterThan(1e-9)).initialize(noise=1e-8).noise < 2e-8


@pytest.mark.parametrize("make", [nsgp.AdaptiveKernel, nsgp.NonstationaryKernel.from_data])
@pytest.mark.parametrize("kind", [nsgp.Matern, nsgp.RationalQuadratic, nsgp.PoweredExponential])
@pytest.mark.parametrize("num_dims", [1, 2])
def test_every_parameter_has_the_batch_shape(make, kind, num_dims):
    x, shape = X[:25, :num_dims], torch.Size([2, 3])
    kernel = stirred(make(x, correlation=kind(1.2, learnable=True), batch_shape=shape), spread=0.2)
    assert all(parameter.shape[:2] == shape for parameter in kernel.parameters())
    alone = torch.stack([kernel[k](x).to_dense() for k in np.ndindex(*shape)]).unflatten(0, shape)
    close(kernel(x).to_dense(), alone)
    close(kernel(x.expand(4, 1, 1, -1, -1), x[:5]).to_dense()[3], alone[..., :5])
    close(kernel(x, x.flip(0), diag=True), alone.flip(-1).diagonal(dim1=-2, dim2=-1))
    model = Model(x, Y[:25].expand(*shape, -1), kernel)
    close(*(value_and_gradient(each(model.likelihood, model)) for each in (MLL, nsgp.VecchiaLogLikelihood)), 1e-6)
    member, vector = kernel[1, 2], Y[:25, None]
    (expected,) = torch.autograd.grad((member(x) @ vector).sum(), member.correlation.raw_shape)
    with nsgp.settings.max_dense_size(10):
        close(product := kernel(x) @ vector, alone @ vector)
        close(torch.autograd.grad(product.sum(), kernel.correlation.raw_shape)[0][1, 2], expected)


def test_a_large_batch_with_its_own_shapes_is_solved_without_its_matrices():
    kernel = stirred(nsgp.AdaptiveKernel(X, batch_shape=torch.Size([2])))
    model = Model(X, torch.stack([Y, -Y]), kernel)
    expected, mean = value_and_gradient(MLL(model.likelihood, model)), copy.deepcopy(model).eval()(NEW[:5]).mean
    with nsgp.settings.max_dense_size(50), gpytorch.settings.max_cholesky_size(50):
        close(value_and_gradient(MLL(model.likelihood, model)), expected, 0.02)
        close(model.eval()(NEW[:5]).mean, mean, 1e-3)


def test_a_prediction_of_many_variances_can_be_pickled():
    x = points(1200)
    model = stirred(adaptive_model(x[:900], x[:900, 0].sin())).eval()
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        prediction = model(x[900:])
        copied = pickle.loads(pickle.dumps(prediction))
        assert copied.variance.equal(prediction.variance)
        close(copied.covariance_matrix, prediction.covariance_matrix)


@pytest.mark.parametrize("arguments", [{}, {"train_x": X, "bounds": UNIT}, {"bounds": UNIT.flip(0)}, {"bounds": X}])
def test_bad_bounds(arguments):
    with pytest.raises((TypeError, ValueError), match="bounds"):
        nsgp.AdaptiveKernel(**arguments)
