"""Run by test_ranks.py, as each of two ranks. They have unequal threads, and rank 1 rounds its own way."""

import os
import signal
import sys
import warnings

import gpytorch
import pytest
import torch
import torch.distributed.nn  # If an optimizer imports it later, it holds the group, whose threads can abort the exit.

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.backends.cpu import vecchia
from gpytorch_nsgp.estimation import scoring
from gpytorch_nsgp.operators import groups
from gpytorch_nsgp.solvers import conditional, regional
from tests.helpers import Model, close, count_inducing, points, random_kernel, value_and_gradient

X = points(400)
Y = torch.sin(12 * X[:, 0] ** 2 + 3 * X[:, 1]) + 0.3 * points(400, 3)[:, 2]
OPTIONS = {"method": "vecchia", "num_basis": 4, "num_neighbors": 10}


def spy(module, name):
    """The first argument of each call from now on."""
    function, seen = getattr(module, name), []
    setattr(module, name, lambda *arguments: seen.append(arguments[0]) or function(*arguments))
    return seen


def both_ways(results, tolerance):
    alone = results()
    with nsgp.settings.distributed():
        for shared, expected in zip(results(), alone, strict=True):
            close(shared, expected, tolerance)


def passes_and_products():
    x, y = points(301), points(3, 301, 1)
    kernel = random_kernel(x, correlation=nsgp.PoweredExponential(1.2, learnable=True))
    models = Model(x, y, kernel), Model(x, y, kernel + gpytorch.kernels.RBFKernel())
    found = [value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model, 10)) for model in models]
    with nsgp.settings.max_dense_size(10), nsgp.settings.tile_size(64):
        product = kernel(x) @ y.T
        found += [product, *torch.autograd.grad(product.square().mean(), list(kernel.parameters()))]
        return [*found, nsgp.eigensurfaces(kernel, x, 2, method="lanczos").eigenvalues]


def with_inducing_points():
    x = points(1100).repeat(2, 1)[:1200]
    model = Model(x, points(1200, 1, 1)[:, 0], random_kernel(x, correlation=nsgp.Matern(2.5)), noise=1.0)
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model, 10)
    result = value_and_gradient(mll)
    assert count_inducing(mll)
    return [result]


def a_fit():
    if rank and nsgp.settings.distributed.on():
        scoring._STEPS_PER_ROUND = 2  # Whatever this rank decided would differ.
    fitted = nsgp.fit(X, Y * (1 + 1e-15 * rank), **OPTIONS)
    return fitted.predict(X[:9] + 0.01).mean, fitted.log_likelihood(X, Y)


def a_fit_on_patches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "SAMPLE_POINTS", 100)
        patch.setattr(planner, "_POINTS_PER_PARAMETER", 1)
        return [nsgp.fit(X, Y, num_scales=1, **OPTIONS).predict(X[:9] + 0.01).mean]


def many_predictions():
    """Each rank predicts half of the points, unless they were asked for different ones."""
    fitted, new = nsgp.fit(X, Y, stationary=True), points(4100, 2, 7)
    fitted.save(f"{store}.{rank}")
    torch.distributed.barrier()
    fitted, sizes = nsgp.load(f"{store}.0"), []
    predictive = fitted.posterior.predictive
    fitted.posterior.predictive = lambda task, *args: sizes.append(len(task.new.x)) or predictive(task, *args)
    both_ways(lambda: [fitted.predict(new).stddev, fitted.predict(new + rank).mean], 1e-8)
    assert sizes == [4100, 4100, 2050, 4100]


def by_regions():
    """Only rank 0 has the data, and the other is sent its region."""
    x = points(12_000)
    y = torch.sin(40 * x[:, 0] ** 2 + 30 * x[:, 1]) + 0.3 * points(12_000, 3)[:, 2]

    def fit():
        fitted = nsgp.fit(x, y, stationary=True, num_scales=1)
        return fitted.state.log_likelihood, fitted.predict(x[:9] + 0.001).mean

    likelihood, mean = fit()
    with pytest.MonkeyPatch.context() as patch, nsgp.settings.distributed():
        patch.setattr(planner, "LARGE_POINTS", 10_000)
        patch.setattr(regional, "Groups", type("Spied", (groups.Groups,), {}))  # So that the spy is taken off again.
        ordered = spy(regional.Groups, "of")
        found = nsgp.on_first_rank(None if rank else fit)
    assert {len(region) for region in ordered} == {6000}
    assert abs(found[0] - likelihood) < 0.005 * len(x)
    close(found[1], mean, 0.02)


def own_training():
    model = Model(X, Y, random_kernel(X))
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model, 10)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=4, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := -mll(model(X), Y)).backward()
        return loss

    model.load_state_dict(nsgp.on_first_rank(lambda: (optimizer.step(closure), model.state_dict())[1]))
    return list(model.parameters())


def agree():
    both_ways(passes_and_products, 1e-8)
    both_ways(with_inducing_points, 1e-6)
    both_ways(own_training, 1e-6)
    conditional._CHUNK = 100
    both_ways(a_fit_on_patches, 1e-4)
    many_predictions()
    by_regions()
    both_ways(a_fit, 1e-4)

    class Local(nsgp.Correlation):
        def forward(self, r):
            return 1 / (1 + r**2)

    with nsgp.settings.distributed():
        blocks, chunks = spy(vecchia, "log_density_terms"), spy(conditional, "_slopes")
        nsgp.fit(X, Y, stationary=True, **OPTIONS | {"num_basis": "auto"})
        assert chunks and max(map(len, blocks)) <= len(X) / 2
        assert {len(own) for own in blocks if own.shape[1] > 11} == {len(X) / 2 / groups.GROUP_SIZE}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert nsgp.fit(X[:60], Y[:60], correlation=Local(), stationary=True, method="vecchia").converged
        assert rank or any("works alone" in str(own.message) for own in caught)

        with pytest.raises(nsgp.RankError, match="Rank 1 differs from rank 0 in y, num_neighbors"):
            nsgp.fit(X, Y + rank * (X[:, 0] == X[0, 0]), num_neighbors=10 + rank)
        model = Model(X[rank:], Y[rank:], random_kernel(X))
        with pytest.raises(nsgp.RankError, match="in x, the residuals"):
            value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model))
        with pytest.raises(nsgp.RankError, match="different calls"), nsgp.settings.max_dense_size(10):
            random_kernel(X)(X[rank:]) @ X[rank:]
        with pytest.raises(ValueError, match="y is constant"):
            nsgp.fit(X, 0 * Y)
    print("agreed")


def die(victim):
    if rank == int(victim):
        vecchia.log_density_terms = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    with nsgp.settings.distributed():
        nsgp.fit(X, Y, **OPTIONS)


store, rank, scenario, *rest = sys.argv[1], int(sys.argv[2]), *sys.argv[3:]
torch.set_num_threads(1 + rank)
torch.distributed.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
globals()[scenario](*rest)
torch.distributed.destroy_process_group()
