"""An ordinary ExactGP, beyond the size that GPyTorch factorises, against Cholesky."""

import contextlib
import copy
import io
import pickle
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels, settings

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.operators.matrix_free import MatrixFreeCovariance
from gpytorch_nsgp.operators.noisy import NoisyCovariance
from gpytorch_nsgp.operators.strategy import PreconditionedStrategy
from tests.helpers import Model, adaptive_model, close, noisy_draws, points, random_kernel, stirred, value_and_gradient

N = 900
KERNELS = {
    "alone": random_kernel,
    "rough": lambda x: random_kernel(x, correlation=nsgp.Matern(0.5)),
    "smooth": lambda x: random_kernel(x, correlation=nsgp.SquaredExponential()),
    "scaled": lambda x: kernels.ScaleKernel(random_kernel(x)),
    "sum": lambda x: kernels.ScaleKernel(kernels.RBFKernel()) + random_kernel(x),
    "product": lambda x: random_kernel(x, active_dims=[0]) * kernels.MaternKernel(1.5, active_dims=[1]),
    "not fused": lambda x: random_kernel(x) + kernels.PolynomialKernel(2),
}
pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")


def model_of(kind="alone", x=None, noise=0.01):
    x = points(N) if x is None else x
    kernel = KERNELS[kind](x).double()
    return Model(x, noisy_draws(kernel, x, 1, noise)[0], kernel, noise=noise)


def cholesky():
    return settings.fast_computations(False, False, False)


def likelihood(model):
    return value_and_gradient(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model.train()))


@torch.no_grad()
def moments(model, new):
    posterior = model.train().eval()(new)
    return posterior.mean, posterior.variance


def agree(model, new, context=None):
    with cholesky():
        expected, (mean, variance) = likelihood(model), moments(model, new)
    count = model.train_targets.shape[:-1].numel()
    with context or contextlib.nullcontext():
        found = likelihood(model)
        close(found[:count], expected[:count], 0.001)
        assert (found - expected)[count:].norm() < 0.1 * expected[count:].norm()
        for is_fast in True, False:
            with settings.fast_pred_var(is_fast):
                own = moments(model, new)
            close((own[0] - mean) / variance.sqrt(), 0.0, 0.02)
            close(own[1] / variance, 1.0, 0.01)


@pytest.fixture
def products(monkeypatch):
    """The widths of the products with the noisy matrix, from now on."""
    original, widths = NoisyCovariance._matmul, []
    monkeypatch.setattr(NoisyCovariance, "_matmul", lambda self, v: widths.append(v.shape[-1]) or original(self, v))
    return widths


@pytest.mark.parametrize("kind", KERNELS)
def test_formed(kind):
    agree(model_of(kind), points(30, 2, 1))


@pytest.mark.parametrize("kind", ["alone", "scaled", "sum", "product"])
def test_matrix_free(kind, monkeypatch):
    original = MatrixFreeCovariance.to_dense

    @contextlib.contextmanager
    def never_formed():
        monkeypatch.setattr(
            MatrixFreeCovariance, "to_dense", lambda own: original(own) if min(own.shape) < N else 1 / 0
        )
        with nsgp.settings.max_dense_size(100):
            yield

    agree(model_of(kind), points(30, 2, 1), never_formed())


@pytest.mark.parametrize("x", [points(N, 1), points(N, 3), points(300).repeat(3, 1)], ids=["1", "3", "repeats"])
def test_other_points(x):
    agree(model_of(x=x), points(30, x.shape[1], 1))


def test_float32_and_the_portable_back_end():
    agree(model_of().float(), points(30, 2, 1).float(), nsgp.settings.portable_backend())


def test_the_adaptive_likelihood_and_known_noise():
    x, y = model_of().train_inputs[0], model_of().train_targets
    agree(stirred(adaptive_model(x, y), spread=0.2), points(30, 2, 1))
    fixed = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.002 + 0.1 * x[:, 0], learn_additional_noise=True)
    fixed.second_noise = 0.001
    agree(Model(x, y, random_kernel(x), fixed), points(30, 2, 1))


@pytest.mark.parametrize("shared", [False, True])
def test_batches(shared):
    x = points(N)
    y, kernel = noisy_draws(random_kernel(x), x, 2), random_kernel(x, batch_shape=torch.Size([] if shared else [2]))
    agree(Model(x.expand(2, -1, -1), y, kernels.ScaleKernel(kernel), noise=0.01), points(10, 2, 1))


def test_realizations_of_one_model():
    model = model_of()
    model.train_targets = noisy_draws(model.covar_module, *model.train_inputs, 3)
    found = likelihood(model)
    with cholesky():
        close(found, likelihood(model), 0.003)


@pytest.mark.parametrize("limit", [100, 10_000])
@torch.no_grad()
def test_many_fast_variances_need_few_solves(limit, monkeypatch):
    model, new = model_of(), 1.2 * points(1200, 2, 1) - 0.1
    with cholesky():
        expected = model.eval()(new).covariance_matrix
    original, solved = PreconditionedStrategy._explained, []
    monkeypatch.setattr(PreconditionedStrategy, "_explained", lambda s, c: solved.append(len(c)) or original(s, c))
    with settings.fast_pred_var(), nsgp.settings.max_dense_size(limit):
        posterior = model.train().eval()(new)
        close(model.likelihood(posterior).variance / (expected.diagonal() + 0.01), 1.0, 0.03)
        close(model(new[:1100] + 0).variance / expected.diagonal()[:1100], 1.0, 0.03)
        assert sum(solved) <= 256
        close(posterior.covariance_matrix, expected, 1e-4)
        close(posterior[:5].covariance_matrix, expected[:5, :5], 1e-4)
        assert posterior.sample(torch.Size([2])).shape == (2, 1200)


def test_fast_variances_come_from_solves_where_neighbors_fail():
    x = points(N + 1000, 7)
    kernel = random_kernel(x, vary_along=[0], correlation=nsgp.SquaredExponential())
    kernel.anisotropy.coefficients.data[:7] -= 2
    model = Model(x[:N], noisy_draws(kernel, x[:N], 1)[0], kernel, noise=0.01)
    with settings.fast_pred_var():
        variance = moments(model, x[N:])[1]
    with cholesky():
        close(variance, moments(model, x[N:])[1])


@pytest.mark.parametrize("limit", [100, 10_000])
def test_gradients_of_fast_predictions(limit):
    model = model_of()

    def gradient():
        new = points(300, 2, 1).requires_grad_()
        posterior = model.train().eval()(new)
        return torch.autograd.grad((posterior.mean + posterior.stddev).sum(), new)[0]

    with settings.fast_pred_var(), nsgp.settings.max_dense_size(limit):
        found = gradient()
    with cholesky():
        close(found, gradient(), 0.01)


@torch.no_grad()
def test_fantasies():
    whole, new = model_of(x=points(N + 5)), points(30, 2, 1)
    (x,), y = whole.train_inputs, whole.train_targets
    model = Model(x[:N], y[:N], whole.covar_module, noise=0.01).eval()
    with settings.fast_pred_var():
        model(new)
        found = model.get_fantasy_model(x[N:], y[N:])(new)
    with cholesky():
        mean, variance = moments(whole, new)
    close(found.mean, mean, 1e-3)
    close(found.variance / variance, 1.0, 1e-3)


def test_copies_and_pickles_of_a_model_that_has_predicted():
    model, new, file = model_of("scaled"), points(5, 2, 1), io.BytesIO()
    mean = moments(model, new)[0]
    close(moments(copy.deepcopy(model), new)[0], mean)
    torch.save(model, file)
    file.seek(0)
    loaded = torch.load(file, weights_only=False)
    close(loaded(new).mean, mean)
    assert "ScaleKernel(" in repr(loaded)


def test_few_steps_suffice_and_a_given_tolerance_decides(products):
    model, counts = model_of(), []
    for tolerance in (
        settings.cg_tolerance(1),
        contextlib.nullcontext(),
        settings.cg_tolerance(1e-10),
    ):  # 1 is its default.
        with tolerance, settings.num_trace_samples(3):
            likelihood(model)
        assert set(products) == {4}
        counts.append(len(products))
        products.clear()
    assert counts[0] < counts[1] < counts[2] and counts[1] <= 6


@pytest.mark.parametrize("off", [settings.max_preconditioner_size(0), settings.min_preconditioning_size(N + 1)])
def test_the_preconditioner_can_be_turned_off(off, products):
    model, new = model_of(), points(5, 2, 1)
    with off, settings.skip_posterior_variances():
        mean = model.eval()(new).mean
    assert len(products) > 50
    close(mean, moments(model, new)[0], 1e-3)


def test_a_given_rank_of_love_is_used():
    model, new = model_of(), points(30, 2, 1)
    with settings.fast_pred_var():
        variance = moments(model, new)[1]
        with settings.max_root_decomposition_size(20):
            assert (moments(model, new)[1] > 3 * variance).all()


def test_a_solve_that_has_not_converged_warns():
    model = model_of()
    for run in lambda: likelihood(model), lambda: moments(model, points(5, 2, 1)):
        with settings.max_cg_iterations(1), pytest.warns(nsgp.ConvergenceWarning, match="Raise .*max_cg_iterations"):
            run()


def test_a_kernel_with_a_structure_keeps_it():
    model = model_of()
    sparse = kernels.InducingPointKernel(model.covar_module, points(20, 2, 1), model.likelihood)
    model.covar_module = kernels.ScaleKernel(sparse).double()
    prior = model(*model.train_inputs)
    strategy = model.covar_module.prediction_strategy(model.train_inputs, prior, model.train_targets, model.likelihood)
    assert type(strategy).__name__ == "SGPRPredictionStrategy"
    assert not isinstance(model.likelihood(prior).lazy_covariance_matrix, NoisyCovariance)


def test_a_kernel_that_takes_no_batch_is_factorized():
    class Unbatched(kernels.Kernel):
        def forward(self, x1, x2, **_):
            return torch.mm(x1, x2.t())

    model = model_of(noise=0.5)
    model.covar_module = model.covar_module + Unbatched()
    found = likelihood(model)[0]
    with cholesky():
        close(found, likelihood(model)[0], 1e-9)


class Wrapper(kernels.Kernel):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, a, b, **options):
        return self.inner.forward(a, b, **options)


class Doubled(nsgp.NonstationaryKernel):
    def forward(self, *arguments, **options):
        return super().forward(*arguments, **options) * 2


class Matrices(Model):
    def forward(self, x):
        first, second = self.covar_module.kernels
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), first(x) + second(x) * 2)


def appended(x, y):
    model = Model(x, y, kernels.ScaleKernel(kernels.RBFKernel() + kernels.LinearKernel()), noise=1e-3)
    model.covar_module.base_kernel.kernels.append(random_kernel(x))
    return model


HOSTS = {
    "wrapper": lambda x, y: Model(x, y, kernels.ScaleKernel(Wrapper(random_kernel(x))), noise=1e-3),
    "pickled wrapper": lambda x, y: copy.deepcopy(pickle.loads(pickle.dumps(HOSTS["wrapper"](x, y)))),
    "subclass": lambda x, y: Model(x, y, Doubled.from_data(x), noise=1e-3),
    "appended": appended,
    "matrices": lambda x, y: Matrices(x, y, kernels.RBFKernel() + random_kernel(x), noise=1e-3),
    "eager": lambda x, y: Model(x, y, random_kernel(x), noise=1e-3),
}


def exact_results(model, x, y, new):
    """The likelihood, the means and the variances by the textbook, at a mean of zero."""
    matrix = model.forward(torch.cat([x, new])).covariance_matrix
    known, cross = matrix[: len(x), : len(x)] + model.likelihood.noise * torch.eye(len(x)), matrix[: len(x), len(x) :]
    weights = torch.linalg.solve(known, cross)
    density = torch.distributions.MultivariateNormal(torch.zeros_like(y), known).log_prob(y)
    return density, y @ weights, matrix.diagonal()[len(x) :] - (cross * weights).sum(0)


def assert_accurate(model, new, expected):
    (x,), (density, mean, variance) = model.train_inputs, expected
    mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    close(mll(model(x), model.train_targets), density / len(x), 0.005)
    for is_fast in True, False:
        with settings.fast_pred_var(is_fast):
            found = model.train().eval()(new)
        assert ((found.mean - mean).abs() < 0.01 * variance.sqrt()).all()
        close(found.variance / variance, 1.0, 0.01)


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SlowPathWarning")
@torch.no_grad()
def test_any_way_around_the_kernel_is_as_accurate(host):
    x, new = points(900), points(20, 2, 1)
    y = torch.sin(9 * x[:, 0]) + 0.03 * torch.randn(900)
    model = HOSTS[host](x, y)
    expected = exact_results(model, x, y, new)
    with settings.lazily_evaluate_kernels(host != "eager"):
        assert_accurate(model, new, expected)


@pytest.mark.parametrize("count", [60, 1000])
@torch.no_grad()
def test_a_policy_for_nan_leaves_the_gaps_out(count):
    x, new, is_known = points(count), points(20, 2, 1), torch.arange(count) % 7 > 0
    y = torch.sin(9 * x[:, 0]) + 0.03 * torch.randn(count)
    model = Model(x, y.where(is_known, torch.nan), random_kernel(x), noise=1e-3)
    expected = exact_results(model, x[is_known], y[is_known], new)
    with settings.observation_nan_policy("mask"):
        assert_accurate(model, new, expected)
    with settings.observation_nan_policy("fill"):
        close(model.train().eval()(new).mean, expected[1], 1e-3)


def test_other_kernels_are_left_alone():
    with warnings.catch_warnings(action="error"):
        kernel = kernels.ScaleKernel(kernels.RBFKernel())
        assert type(kernel) is kernels.ScaleKernel
        assert not isinstance(kernel(points(N)).add_jitter(), NoisyCovariance)
