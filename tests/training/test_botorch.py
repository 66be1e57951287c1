"""BoTorch's models, fits and draws."""

import pickle
from pathlib import Path

import gpytorch
import pytest
import torch
from botorch.acquisition.utils import get_optimal_samples
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP, SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.optim.utils import sample_all_priors
from botorch.sampling.pathwise import draw_matheron_paths

import gpytorch_nsgp as nsgp
from tests.helpers import close, points, stirred

X, NEW = points(40), points(15, seed=1)
Y = (torch.sin(9 * X[:, 0] ** 2) + X[:, 1] + 0.05 * torch.sin(torch.arange(40) ** 2))[:, None]
BOTH, TASKS = torch.cat([Y, X[:, :1] - Y], 1), torch.cat([X, (torch.arange(40) % 2)[:, None]], 1)
MLL = gpytorch.ExactMarginalLogLikelihood


def fitted(model):
    return fit_gpytorch_mll(MLL(model.likelihood, model)).model


def test_two_outputs_are_fitted_as_each_would_be_alone():
    both = fitted(SingleTaskGP(X, BOTH, covar_module=nsgp.AdaptiveKernel(X, batch_shape=torch.Size([2]))))
    alone = fitted(SingleTaskGP(X, BOTH[:, 1:], covar_module=nsgp.AdaptiveKernel(X)))
    close(both.posterior(NEW).mean[:, 1:], alone.posterior(NEW).mean, 0.01)
    close(both.covar_module.correlation.nu[1], alone.covar_module.correlation.nu, 0.01)


def test_batched_cross_validation():
    x, y = X[:12], X[:12, :1] ** 2 - X[:12, 1:]
    folds = gen_loo_cv_folds(x, y)
    kernel = nsgp.AdaptiveKernel(folds.train_X, batch_shape=torch.Size([12]))
    results = batch_cross_validation(SingleTaskGP, MLL, folds, model_init_kwargs={"covar_module": kernel})
    assert (results.posterior.mean[:, 0] - y).abs().mean() < 0.3 * y.std()


@pytest.mark.parametrize(
    "make",
    [
        lambda kernel: MultiTaskGP(TASKS, Y, -1, covar_module=kernel),
        lambda kernel: KroneckerMultiTaskGP(X, BOTH, data_covar_module=kernel),
    ],
)
def test_several_tasks_take_few_steps(make):
    model = make(nsgp.AdaptiveKernel(X))
    assert fit_gpytorch_mll_scipy(MLL(model.likelihood, model), options={"maxiter": 400}).step < 400
    assert (model.posterior(X).mean[:, :1] - Y).abs().mean() < 0.1


def test_exact_values_take_the_noise_to_its_floor():
    model = fitted(SingleTaskGP(X, X[:, :1].sin(), covar_module=nsgp.AdaptiveKernel(X)))
    close(model.likelihood.noise * 1e4, 1.0, 1e-3)


@pytest.mark.parametrize("kind", ["plain", "scaled", "noise field", "batch", "series"])
def test_paths_have_the_posteriors_mean_and_covariance(kind):
    x, y = X[:, : 1 if kind == "series" else 2], BOTH if kind == "batch" else Y
    kernel = stirred(nsgp.AdaptiveKernel(x, batch_shape=torch.Size([2] * (kind == "batch"))), spread=0.7)
    likelihood = nsgp.AdaptiveLikelihood(kernel) if kind == "noise field" else None
    if likelihood is not None:
        kernel.white.raw_amplitudes.data[-2], likelihood.noise = 2.5, 0.3
    covariance = gpytorch.kernels.ScaleKernel(kernel) if kind == "scaled" else kernel
    model, new = SingleTaskGP(x, y, likelihood=likelihood, covar_module=covariance).eval(), NEW[:, : x.shape[1]]
    with torch.no_grad():
        draws = torch.cat([draw_matheron_paths(model, torch.Size([100]))(new) for _ in range(40)])
        draws, expected = draws[:, 0] if kind == "batch" else draws, model.posterior(new)
    deviations = expected.variance[:, 0].sqrt()
    assert ((draws.mean(0) - expected.mean[:, 0]) / deviations).abs().max() < 0.08
    assert (
        (draws.T.cov() - expected.distribution.covariance_matrix[:15, :15]) / deviations.outer(deviations)
    ).abs().max() < 0.13


def test_the_optima_of_paths_lie_at_the_peak():
    unit = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
    model = fitted(SingleTaskGP(X, -(X - 0.4).square().sum(1, True), covar_module=nsgp.AdaptiveKernel(bounds=unit)))
    places, _ = get_optimal_samples(pickle.loads(pickle.dumps(model)), unit, 4, raw_samples=32, num_restarts=2)
    assert (places - 0.4).abs().max() < 0.08


def test_restarts_draw_from_a_users_priors():
    kernel = nsgp.AdaptiveKernel(X[:, :1], lengthscale_prior=gpytorch.priors.LogNormalPrior(2.0, 0.01))
    likelihood = nsgp.AdaptiveLikelihood(kernel, noise_prior=gpytorch.priors.LogNormalPrior(-1.0, 0.01))
    sample_all_priors(SingleTaskGP(X[:, :1], Y, likelihood=likelihood, covar_module=kernel))
    close(torch.cat([kernel.lengthscale[0], likelihood.noise]).log(), [2, -1], 0.03)


def test_released_states_load():
    stored = torch.load(Path(__file__).parents[1] / "data/version8/parts.pt")
    x = stored["x"]
    for name, kernel in [
        ("series", nsgp.AdaptiveKernel(x[:, :1])),
        ("batch", nsgp.AdaptiveKernel(x, batch_shape=torch.Size([2]))),
    ]:
        kernel.load_state_dict(stored[name][0])
        close(kernel(x[:, : kernel.num_dims]).to_dense(), stored[name][1])
    y, tasks = x[:, :1].sin(), torch.cat([x, TASKS[:12, 2:]], 1)
    for name, model in [
        ("single", SingleTaskGP(x, y, covar_module=nsgp.AdaptiveKernel(x))),
        ("tasks", MultiTaskGP(tasks, y, -1, covar_module=nsgp.AdaptiveKernel(x))),
    ]:
        model.load_state_dict(stored[name][0])
        close(model.posterior(x / 2, observation_noise=True).variance, stored[name][1], 1e-8)
