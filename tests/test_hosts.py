"""Inside other people's programs: their processes, threads, transforms and samplers."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.optim.utils import sample_all_priors

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.support.memory import control_group_limits
from tests.helpers import Model, close, example, points, random_kernel, rough_corner, stirred

X = points(40)
Y = torch.sin(6 * X).T


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks, and reads GNU OpenMP's settings")
def test_openmp_is_left_alone_and_forked_workers_work():
    code = """
import ctypes, multiprocessing, torch, gpytorch_nsgp as nsgp
torch.set_num_threads(2)
openmp, x = ctypes.CDLL("libgomp.so.1"), torch.rand(600, 2).double()
settings = lambda: (openmp.omp_get_max_active_levels(), openmp.omp_get_max_threads(), torch.get_num_threads())
before, kernel = settings(), nsgp.NonstationaryKernel.from_data(x)
def total(_):
    return round(kernel(x).to_dense().sum().item(), 5)
expected = total(0)
assert settings() == before
with multiprocessing.get_context("fork").Pool(2, torch.set_num_threads, (1,)) as pool:
    assert pool.map_async(total, range(2)).get(60) == [expected] * 2
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_without_numbas_compiler():
    code = """
import torch, gpytorch_nsgp as nsgp
x = torch.linspace(0, 1, 60)
y = torch.sin(9 * x) + 0.1 * torch.cos(300 * x)
fitted = nsgp.fit(x, y, num_basis=2, num_scales=1, method="vecchia", num_neighbors=8)
print(fitted.predict([0.5]).mean.item())
"""
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert float(output) == pytest.approx(-0.98, abs=0.1)


def test_fits_in_several_threads_agree_and_leave_the_warning_filters_alone():
    def mean(_):
        return nsgp.fit(X, example()[1][:, :40], stationary=True).predict(X).mean

    expected, filters = mean(0), list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        for own in pool.map(mean, range(3)):
            close(own, expected, 1e-6)
    assert warnings.filters == filters


class Loss(torch.nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.model = Model(X, Y[0], random_kernel(X, correlation=nsgp.Matern(1.2, learnable=True), smoothing=1.0))
        self.mll = [kind(self.model.likelihood, self.model)]

    def forward(self, y):
        return self.mll[0](self.model(X), y)


@pytest.mark.parametrize("kind", [nsgp.ExactLogLikelihood, nsgp.VecchiaLogLikelihood])
@pytest.mark.parametrize("y", [Y, Y.where(X.T > 0.1, torch.nan)], ids=["complete", "gaps"])
def test_the_transforms_of_torch_func_equal_autograd(kind, y):
    loss = Loss(kind)
    parameters = dict(loss.named_parameters())

    def call(values, y=y):
        return torch.func.functional_call(loss, values, (y,))

    gradient, jacobian = torch.func.grad(lambda own: call(own).sum())(parameters), torch.func.jacrev(call)(parameters)
    rows = [torch.autograd.grad(own, list(parameters.values()), retain_graph=True) for own in loss(y)]
    for name, *expected in zip(parameters, *rows, strict=True):
        close(gradient[name], sum(expected), 1e-7)
        close(jacobian[name], torch.stack(expected), 1e-7)
    moved = {name: own.detach() + 0.1 for name, own in parameters.items()}
    both = {name: torch.stack([own.detach(), moved[name]]) for name, own in parameters.items()}
    close(torch.func.vmap(call)(both), torch.stack([loss(y), call(moved)]), 1e-7)
    close(torch.func.vmap(call, (None, 0))(parameters, torch.stack([y, 2 * y]))[1], loss(2 * y), 1e-7)


def test_draws_from_a_penalty_have_its_covariance_and_keep_the_level():
    field = nsgp.NonstationaryKernel.from_data(X, 3, smoothing=2.0).anisotropy
    draws = field.coefficients_prior.sample((20_000,))
    close(draws[0].mean(-1), field.coefficients.mean(-1))
    close(draws[:, 1].T.cov(), torch.linalg.pinv(2 * field.roughness_matrix(), rtol=1e-9), 3e-3)


def test_botorch_restarts_from_the_priors():
    kernel = nsgp.NonstationaryKernel.from_data(X, smoothing=1.0, batch_shape=(2,))
    sample_all_priors(SingleTaskGP(X, Y.T, covar_module=kernel))
    assert kernel.anisotropy.coefficients.diff(dim=0).all()


def test_the_default_kernel_does_not_interpolate_a_few_points_with_its_fields():
    def error(kernel):
        model = SingleTaskGP(x, torch.sin(4 * x).sum(1, keepdim=True), covar_module=kernel)
        mll = nsgp.ExactLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 150}})
        return (model.posterior(new).mean[:, 0] - torch.sin(4 * new).sum(1)).square().mean()

    x, new = X[:20], points(200, seed=1)
    default, free = (nsgp.NonstationaryKernel.from_data(x, **options) for options in ({}, {"smoothing": None}))
    default.load_state_dict(free.state_dict())
    assert error(default) < error(free) / 2


@pytest.mark.parametrize("dims", [2, 6])
def test_the_default_prior_holds_back_long_length_scales_alone(dims):
    x = points(30, dims)
    field = nsgp.NonstationaryKernel.from_data(x).anisotropy
    ((*_, prior, _, _),) = field.named_priors()

    def log_prior(length):
        field.set_constant(torch.nn.functional.pad(-(length * x.std(0)).log(), (0, dims * (dims - 1) // 2)))
        return prior.log_prob(field.coefficients)

    close(log_prior(0.01), log_prior(1.0), 1e-6)
    half_normal = torch.distributions.HalfNormal(0.5).log_prob(torch.tensor([0.0, 2.0]))
    close(log_prior(7.389 * dims**0.5) - log_prior(1.0), dims * half_normal.diff()[0], 0.05)


def test_an_input_transform():
    raw = 100 + 50 * X

    def model(inputs):
        kernel = random_kernel(inputs)
        return SingleTaskGP(raw, Y[:1].T, covar_module=kernel, input_transform=Normalize(2), outcome_transform=None)

    with pytest.warns(UserWarning, match="outside the knots"):
        model(raw)(raw).covariance_matrix  # noqa: B018
    own = model(X)
    predicted = nsgp.VecchiaLogLikelihood(own.likelihood, own).predict(raw[:5] + 1).mean
    assert own.training and own.train_inputs[0].equal(raw)
    close(predicted, own.posterior(raw[:5] + 1).mean[:, 0], 1e-5)


def test_vecchia_prediction_leaves_a_network_alone():
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Linear(2, 3)).double()
    model = Model(X, Y[0], nsgp.NonstationaryKernel(2, network))
    nsgp.VecchiaLogLikelihood(model.likelihood, model).predict(X[:5] + 0.01)
    assert network.training and not network[0].running_mean.any()


@pytest.mark.parametrize("options", [{}, {"periods": {1: 2.0}}])
def test_many_inputs_get_fields_that_scale_and_still_load_splines(options):
    x = points(30, 5)
    kernel, splines = nsgp.NonstationaryKernel.from_data(x, **options), random_kernel(x, num_basis=5, **options)
    assert sum(own.numel() for own in kernel.parameters()) < 300
    kernel.load_state_dict(splines.state_dict())
    close(kernel(x).to_dense(), splines(x).to_dense())
    with pytest.raises(MemoryError, match="num_basis"):
        nsgp.NonstationaryKernel.from_data(points(30, 12), 9)


def test_columns_of_a_table_are_matched_by_name(tmp_path):
    frame = pd.DataFrame(X.numpy(), columns=["east", "north"])
    nsgp.fit(frame, pd.Series(example()[1][0, :40].numpy()), stationary=True).save(tmp_path / "model")
    fitted = nsgp.load(tmp_path / "model")
    close(fitted.predict(frame[["north", "east"]]).mean, fitted.predict(X).mean)
    with pytest.raises(ValueError, match="needs 'north'"):
        fitted.predict(frame.rename(columns={"north": "up"}))


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/a/b", "memory/a/memory.limit_in_bytes")],
)
def test_the_limit_of_an_enclosing_control_group(line, file, tmp_path):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert control_group_limits(tmp_path / "cgroup", tmp_path) == [1000]


def test_botorch_fits_the_adaptive_kernel_in_few_steps_with_its_noise_unchanged():
    x, y = rough_corner(60, 0)
    kernels = nsgp.AdaptiveKernel(x), gpytorch.kernels.ScaleKernel(nsgp.AdaptiveKernel(x)), None
    ours, scaled, theirs = (SingleTaskGP(x, y[:, None], covar_module=own) for own in kernels)
    assert scaled.likelihood.noise_covar.raw_noise_constraint.enforced
    assert not theirs.likelihood.noise_covar.raw_noise_constraint.enforced
    close(ours.likelihood.noise, theirs.likelihood.noise)
    steps, (new, truth) = [], rough_corner(300, 1)
    ours.mean_module.raw_constant.register_hook(steps.append)
    for model in ours, theirs:
        fit_gpytorch_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))
    errors = [(model.posterior(new).mean[:, 0] - truth).norm() for model in (ours, theirs)]
    assert len(steps) < 300 and errors[0] < errors[1]
    before = ours.covar_module.field_values(x)
    sample_all_priors(ours)
    assert (ours.covar_module.field_values(x) != before).all() and ours.likelihood.noise > 1e-4


@pytest.mark.parametrize("transform", [Standardize(1), ChainedOutcomeTransform(log=Log(), rest=Standardize(1))])
def test_vecchia_predicts_in_the_units_of_a_botorch_models_outcome(transform):
    model = SingleTaskGP(X, 100 + 10 * Y[:1].T, covar_module=random_kernel(X), outcome_transform=transform)
    new = points(4, 2, 1)
    found, draws = (
        nsgp.VecchiaLogLikelihood(model.likelihood, model).predict(new),
        model.posterior(new).rsample(torch.Size([100_000])),
    )
    close((found.mean - draws.mean(0)[:, 0]) / found.stddev, 0.0, 0.02)
    close(found.variance / draws.var(0)[:, 0], 1.0, 0.03)


@pytest.mark.parametrize("batch_shape", [(), (3,)])
@pytest.mark.parametrize("count", [3, 4])
def test_elementwise_priors_count_once_for_each_realization(batch_shape, count):
    normal, shape = gpytorch.priors.NormalPrior(0.0, 1.0), torch.Size(batch_shape)
    kernel = stirred(nsgp.NonstationaryKernel.from_data(X, 4, batch_shape=shape))
    kernel.anisotropy.set_prior(normal)
    stock = stirred(gpytorch.kernels.RBFKernel(ard_num_dims=2, lengthscale_prior=normal, batch_shape=shape))
    noise = stirred(gpytorch.likelihoods.GaussianLikelihood(normal, batch_shape=shape))
    model, y = Model(X, Y[0], kernel + stock, noise), torch.randn(count, *shape, len(X)).double()
    alone = [gpytorch.ExactMarginalLogLikelihood(noise, model)(model(X), own) for own in y]
    close(nsgp.ExactLogLikelihood(noise, model)(model(X), y), torch.stack(alone))


@pytest.mark.slow
def test_a_sum_that_is_loaded_in_a_new_process_stays_matrix_free_and_gpytorch_is_not_patched(tmp_path):
    torch.save(gpytorch.kernels.RBFKernel() + gpytorch.kernels.ScaleKernel(random_kernel(X)), tmp_path / "kernel")
    code = """
import sys, torch, gpytorch
before = gpytorch.kernels.AdditiveKernel.forward, gpytorch.kernels.ProductKernel.forward
kernel, stock = torch.load(sys.argv[1], weights_only=False).double(), gpytorch.kernels.RBFKernel()
assert before == (gpytorch.kernels.AdditiveKernel.forward, gpytorch.kernels.ProductKernel.forward)
assert type(stock + stock) is gpytorch.kernels.AdditiveKernel
with sys.modules["gpytorch_nsgp.settings"].max_dense_size(10):
    for own in kernel, stock.double() * kernel:
        assert max(part.numel() for part in own(torch.rand(200, 2).double()).representation()) < 200**2
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "kernel"], check=True)


def test_fits_and_their_analyses_under_inference_mode(tmp_path):
    def results():
        x, y = X.clone(), example()[1][:, :40].clone()
        nsgp.fit(x, y, correlation=nsgp.Matern(learnable=True), num_basis=2).save(tmp_path / "model")
        fitted = nsgp.load(tmp_path / "model")
        errors = nsgp.FieldUncertainty(fitted, 1).fields(x)["variance"].standard_error
        lag = nsgp.time_lag(fitted.kernel, x[:2], [[0.5]], method="numerical")
        statistic = x.new_tensor([nsgp.stationarity_test(x, y).statistic])
        return torch.cat([fitted.predict(x).mean[0], errors, lag, statistic])

    with torch.inference_mode():
        found = results()
    close(found, results())
