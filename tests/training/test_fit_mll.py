import gpytorch
import pytest
import scipy.optimize
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels

import gpytorch_nsgp as nsgp
from tests.helpers import Model, Variational, adaptive_model, close, points, rough_corner

pytestmark = pytest.mark.filterwarnings("error::gpytorch_nsgp.ConvergenceWarning")
X, Y = rough_corner(150, 0)
NEW, TRUTH = rough_corner(300, 1)


def fitted(model, kind=gpytorch.ExactMarginalLogLikelihood, **options):
    nsgp.fit_mll(kind(model.likelihood, model), **options)
    return model


@torch.no_grad()
def scores(model, x=NEW, y=TRUTH):
    prediction = model.likelihood(model(x), x)
    return nsgp.score(nsgp.Prediction(prediction.mean, prediction.variance), y)


def stock():
    return kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2))


class Bumps(kernels.Kernel):
    """One that the package does not know."""

    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        return 0.01 / (1 + self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, diag, square_dist=True))


def test_a_stock_model_reaches_the_mode_that_scipy_finds():
    model, other = fitted(Model(X, Y, stock())), Model(X, Y, stock())

    def loss(model):
        return -len(X) * gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model.train()(X), Y).item()

    def at(vector):
        torch.nn.utils.vector_to_parameters(torch.tensor(vector), other.parameters())
        return loss(other)

    assert not model.training and not model.likelihood.training
    assert loss(model) == pytest.approx(scipy.optimize.minimize(at, [-3.0, 0, 0, -1, -1]).fun, abs=0.02)


@pytest.mark.parametrize(
    "kind", [gpytorch.ExactMarginalLogLikelihood, nsgp.ExactLogLikelihood, nsgp.VecchiaLogLikelihood]
)
def test_it_predicts_as_well_as_fit_and_better_than_the_stock_kernel(kind):
    found = scores(fitted(adaptive_model(X, Y), kind))
    assert found.crps < 1.05 * nsgp.score(nsgp.fit(X, Y).predict(NEW, True), TRUTH).crps
    assert found.crps < 0.9 * scores(fitted(Model(X, Y, stock()))).crps and found.coverage > 0.88


def test_the_units_of_x_and_y_do_not_matter():
    first, second = fitted(adaptive_model(X, Y)), fitted(adaptive_model(1e5 * X + 6e6, 1e3 * Y + 1e6))
    close((second(1e5 * NEW + 6e6).mean - 1e6) / 1e3, first(NEW).mean, 0.02)


@pytest.mark.parametrize("seed", [0, 3])
def test_rounding_does_not_decide_a_fit(seed):
    x, y = rough_corner(150, seed)
    first, second = (fitted(adaptive_model(x * factor, y)) for factor in (1, 1 + 1e-13))
    close(second(NEW).mean, first(NEW).mean, 1e-6)


def test_the_result_lives_in_the_white_parameters():
    model = adaptive_model(X, Y)
    before = dict(model.named_parameters())
    fields = model.covar_module.view(X, with_noise=True).fields
    for field in fields:
        field.coefficients.data += torch.randn_like(field.coefficients)
    expected = torch.cat([field(NEW) for field in fields], 1)
    level = model.covar_module.white.adopt(fields, model.covar_module.prior)
    close(model.covar_module.white(NEW, slice(None)) + torch.tensor([0, 0, 0, 0, level], dtype=X.dtype), expected, 1e-5)

    fitted(model)
    assert all(before[name] is parameter for name, parameter in model.named_parameters())
    fresh = adaptive_model(X, Y)
    fresh.load_state_dict(model.state_dict())
    close(torch.tensor(scores(fresh.eval())), torch.tensor(scores(model)), 1e-6)


@pytest.mark.parametrize("compose", [kernels.ScaleKernel, lambda k: k + kernels.LinearKernel(), lambda k: k + Bumps()])
@pytest.mark.parametrize("likelihood", ["adaptive", "gaussian", "fixed"])
@pytest.mark.slow
def test_compositions_means_and_likelihoods(compose, likelihood):
    def error(kernel):
        noise, slope = gpytorch.likelihoods.GaussianLikelihood(), torch.tensor([3.0, -5.0]).double()
        if likelihood == "fixed":
            noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(Y, 0.01))
        elif likelihood == "adaptive" and isinstance(kernel, nsgp.AdaptiveKernel):
            noise = nsgp.AdaptiveLikelihood(kernel)
        model = Model(X, Y + X @ slope, compose(kernel), noise)
        model.mean_module = gpytorch.means.LinearMean(2).double()
        return (fitted(model)(NEW).mean - TRUTH - NEW @ slope).square().mean().sqrt()

    assert error(nsgp.AdaptiveKernel(X)) < 1.15 * error(stock()) < 0.2  # The noise alone is 0.1, and y's spread 1.7.


def test_two_adaptive_kernels_and_a_frozen_period():
    x = points(200)
    y = torch.sin(14 * x[:, 0] ** 3) + x[:, 1] ** 2 + 0.5 * torch.sin(20 * torch.pi * x[:, 1]) + 0.05 * torch.randn(200)
    cycle = kernels.PeriodicKernel(active_dims=[1]).double().initialize(period_length=0.1)
    cycle.raw_period_length.requires_grad_(False)
    first, second = (nsgp.AdaptiveKernel(x[:150], active_dims=[k]) for k in range(2))
    model = fitted(Model(x[:150], y[:150], first + second + kernels.ScaleKernel(cycle), nsgp.AdaptiveLikelihood(first)))
    assert scores(model, x[150:], y[150:]).rmse < 0.08 and cycle.period_length.item() == pytest.approx(0.1)


@pytest.mark.parametrize("name", ["covar_module.correlation.raw_shape", "likelihood.noise_covar.raw_noise"])
def test_a_frozen_parameter_stays(name):
    model = adaptive_model(X, Y)
    before = model.get_parameter(name).requires_grad_(False).clone()
    assert fitted(model).get_parameter(name).equal(before) and scores(model).rmse < 0.3


def test_several_tasks():
    model = Model(
        X[:60],
        torch.stack([Y, 1 - 2 * Y], 1)[:60],
        kernels.MultitaskKernel(nsgp.AdaptiveKernel(X[:60]), 2),
        gpytorch.likelihoods.MultitaskGaussianLikelihood(2),
    )
    model.mean_module = gpytorch.means.MultitaskMean(model.mean_module, 2)
    model.forward = lambda x: gpytorch.distributions.MultitaskMultivariateNormal(
        model.mean_module(x), model.covar_module(x)
    )
    first, second = fitted(model)(NEW).mean.T
    close(second, 1 - 2 * first, 0.05)
    assert (first - TRUTH).abs().mean() < 0.25


def test_realizations_with_gaps():
    y = (Y + 0.1 * torch.randn(3, 150)).masked_fill(points(3, 150) < 0.1, torch.nan)
    kernel = fitted(adaptive_model(X, y), nsgp.ExactLogLikelihood).covar_module
    left, right = nsgp.describe_fields(kernel, [[0.1, 0.5], [0.9, 0.5]]).length_scales[:, 0]
    assert left > 2 * right


def test_a_batch():
    x, shape = torch.stack([X, 30 + X]), torch.Size([2])
    kernel = nsgp.AdaptiveKernel(x, batch_shape=shape)
    model = fitted(Model(x, torch.stack([Y, -Y]), kernel, nsgp.AdaptiveLikelihood(kernel)))
    assert (model(torch.stack([NEW, 30 + NEW])).mean - torch.stack([TRUTH, -TRUTH])).square().mean(1).max() < 0.19**2


@pytest.mark.parametrize("has_loose_tensor", [False, True])
def test_float32_stays_float32(has_loose_tensor):
    model = adaptive_model(X.float(), Y.float())
    if has_loose_tensor:  # No cast reaches it.
        model.mean_module = gpytorch.means.ZeroMean()
        model.mean_module.forward = lambda x: x @ torch.zeros(2)
    assert {own.dtype for own in [*fitted(model).parameters(), *model.train_inputs]} == {torch.float32}
    assert scores(model, NEW.float()).rmse < 0.19


def test_a_variational_classifier():
    x = points(300)
    model = Variational(x[:20], nsgp.AdaptiveKernel(x))
    elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.BernoulliLikelihood().double(), model, len(x))
    with pytest.raises(ValueError, match=r"fit_mll\(mll, x, y\)"):
        nsgp.fit_mll(elbo)
    nsgp.fit_mll(elbo, x, (x[:, 1] + 0.1 * torch.randn(300) > x[:, 0] ** 2).double())
    assert ((model(NEW).mean > 0) == (NEW[:, 1] > NEW[:, 0] ** 2)).double().mean() > 0.95


def test_botorch_models_with_transforms_and_in_lists():
    normalize, x = Normalize(2, bounds=torch.tensor([[100.0] * 2, [150.0] * 2]).double()), 100 + 50 * X
    ours = SingleTaskGP(x, 10 + Y[:, None], covar_module=nsgp.AdaptiveKernel(normalize(x)), input_transform=normalize)
    models = ModelListGP(ours, SingleTaskGP(x, -Y[:, None], input_transform=Normalize(2)))
    nsgp.fit_mll(gpytorch.mlls.SumMarginalLogLikelihood(models.likelihood, models))
    errors = (models.posterior(100 + 50 * NEW).mean - torch.stack([10 + TRUTH, -TRUTH], 1)).square().mean(0).sqrt()
    assert errors[0] < errors[1] < 0.3 and models.models[1].likelihood.noise >= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_without_gradients_and_with_the_random_state_left_alone(context):
    model, expected, state = adaptive_model(X, Y), fitted(adaptive_model(X, Y))(NEW).mean, torch.get_rng_state()
    with context():
        fitted(model)
    assert torch.get_rng_state().equal(state)
    close(model(NEW).mean, expected)


def test_a_fit_that_is_cut_short_warns_and_keeps_its_best():
    def error(most):
        with pytest.warns(nsgp.ConvergenceWarning, match=f"max_evaluations={most}"):
            return scores(fitted(adaptive_model(X, Y), max_evaluations=most)).crps

    assert error(25) < 0.8 * error(1)


def test_bad_arguments():
    model = adaptive_model(X, Y)
    with pytest.raises(TypeError, match="marginal log likelihood"):
        nsgp.fit_mll(model)
    with pytest.raises(ValueError, match="both x and y"):
        fitted(model, x=X)
    with pytest.raises(ValueError, match=r"NaN.*ExactLogLikelihood"):
        fitted(adaptive_model(X, Y.index_fill(0, torch.tensor(3), torch.nan)))
    with torch.inference_mode(), pytest.raises(ValueError, match="inference_mode"):
        fitted(adaptive_model(X, Y))


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e3, 1), (1e-4, 1), (1, 1e3), (1e5, 1e-4)])
@pytest.mark.parametrize("is_set", [False, True])
def test_a_stock_model_is_fitted_in_any_units(x_unit, y_unit, is_set):
    model = Model(x_unit * X, y_unit * Y, stock(), gpytorch.likelihoods.GaussianLikelihood())
    if is_set:
        model.covar_module.base_kernel.lengthscale = 1e-4 * x_unit  # on the plateau of white noise
    close(fitted(model)(x_unit * NEW).mean / y_unit, fitted(Model(X, Y, stock()))(NEW).mean, 0.01)


def test_a_linear_mean_is_fitted_in_any_units():
    def slopes(unit):
        model = Model(unit * X, Y + 20 * X[:, 1], stock())
        model.mean_module = gpytorch.means.LinearMean(2).double()
        return fitted(model).mean_module.weights * unit

    close(slopes(1e5), slopes(1.0), 0.02)


def test_a_stall_is_reported():
    class Misleading(gpytorch.means.ConstantMean):
        def forward(self, x):
            return 2 * super().forward(x).detach() - super().forward(x) + 30 * x[:, 0]  # Its gradient is reversed.

    model = Model(X, Y, stock().requires_grad_(False))
    model.mean_module, model.likelihood = Misleading().double(), model.likelihood.requires_grad_(False)
    with pytest.warns(nsgp.ConvergenceWarning, match="no step"):
        fitted(model)


@pytest.mark.parametrize("kind", [gpytorch.ExactMarginalLogLikelihood, nsgp.ExactLogLikelihood])
def test_the_noise_is_read_at_the_features_that_the_kernel_sees(kind):
    class Scaling(Model):
        def forward(self, x):
            return super().forward(x / 100 - 5)

    y, kernel = Y + 0.8 * X[:, 1] ** 2 * torch.randn(len(X)), nsgp.AdaptiveKernel(X)
    model = fitted(Scaling(100 * X + 500, y, kernel, nsgp.AdaptiveLikelihood(kernel)), kind)
    plain, raw = fitted(adaptive_model(X, y), kind), 100 * NEW + 500
    expected = plain(NEW).variance + plain.likelihood.noise_variance(NEW)
    assert expected.max() > 3 * expected.min()
    for given in (raw,), ():
        close(model.likelihood(model(raw), *given).variance, expected, 1e-4)
