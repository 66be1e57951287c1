"""The package on the GPU or else the simulated device, beside the CPU. It needs a process of its own, or one a rank."""

import contextlib
import copy
import operator
import sys
import threading
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim.utils import sample_all_priors

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.operators import groups
from tests.helpers import (
    Model,
    adaptive_model,
    close,
    noisy_draws,
    points,
    random_kernel,
    rough_corner,
    stirred,
    trending_kernel,
    value_and_gradient,
)

if torch.cuda.is_available():
    DEVICE, Simulation, leave = torch.device("cuda", 0), contextlib.nullcontext, sys.exit
else:
    from tests.simulated_device import DEVICE, Simulation, leave


def two_ranks():
    """A Student-t process sums over the ranks in its backward pass, which runs on another thread."""
    torch.distributed.init_process_group("gloo")
    reduce, threads = torch.distributed.all_reduce, set()

    def staged(tensor):
        threads.add(threading.get_ident())
        reduce(own := tensor.cpu())
        tensor.copy_(own)

    torch.distributed.all_reduce = staged
    x, y = rough_corner(60, 0)
    y = torch.stack([y, 2 * y.roll(1), -y.roll(2)])
    options = {
        "method": "vecchia",
        "num_neighbors": 5,
        "stationary": True,
        "process": "student_t",
        "max_evaluations": 4,
    }
    expected = nsgp.fit(x, y, **options).state.log_likelihood
    with Simulation(), nsgp.settings.distributed():
        close(nsgp.fit(x, y, **options, device=DEVICE).state.log_likelihood, expected, 1e-6)
    assert len(threads) == 1 + (torch.distributed.get_rank() == 0)
    torch.distributed.destroy_process_group()


def fits():
    x, y = rough_corner(70, 0)
    for method in "exact", "vecchia":
        options = {"method": method, "num_basis": 3, "num_scales": 1, "num_neighbors": 8}
        expected = nsgp.fit(x, y, **options).predict(x[:9], average=False)
        with Simulation():
            found = nsgp.fit(x, y, **options, device=DEVICE).predict(x[:9], average=False)
        close(found.mean.cpu(), expected.mean, 1e-3)


def other_values():
    x, y = rough_corner(70, 0)
    for values, options in (
        (y.exp().round(), {"likelihood": "poisson"}),
        (y, {"likelihood": "student_t"}),
        (y, {"censored_below": 0}),
    ):
        expected = nsgp.fit(x, values, **options, stationary=True, num_scales=1).predict(x[:9], True, average=False)
        with Simulation():
            fitted = nsgp.fit(x, values, **options, stationary=True, num_scales=1, device=DEVICE)
            found = fitted.predict(x[:9], True, average=False)
            close(nsgp.score(found, values[:9]), nsgp.score(expected, values[:9]), 1e-3)
            assert fitted.sample(x[:9], 2, True).device == DEVICE


def sums_of_terms():
    """Stations with a cycle, then two variables, and their averages."""
    warnings.filterwarnings("ignore", ".*a point has .* features")  # The harmonics are too many for the kernels.
    sites, times = torch.cartesian_prod(torch.arange(4), torch.arange(16)).T
    generator = torch.Generator().manual_seed(0)
    places, levels = torch.rand(4, 2, generator=generator), torch.randn(4, generator=generator)
    x = torch.cat([places[sites], times[:, None]], 1).double()
    y = 2 * levels[sites] + 2 * (1.4 * times).sin() + 0.2 * torch.randn(len(x), generator=generator)

    def results(device):
        options = {"method": "vecchia", "num_neighbors": 6, "stationary": True, "device": device}
        fitted = nsgp.fit(x, y, **options, diagonal=True, max_evaluations=100)
        assert {"place", "cycle"} <= fitted.terms().keys()
        cycle = fitted.predict(x[:9], term="cycle").mean
        fitted = nsgp.fit(x[:32, 2], y[:32], variable=sites[:32], **options, num_scales=1, cycles=None)
        assert "Correlation" in fitted.summary()
        found = fitted.average(x[:16, 2] + 0.5, times[:16] % 2, variable=1)
        return torch.cat([cycle, found.mean, found.stddev, found.exceedance(0.0)]).cpu()

    expected = results("cpu")
    with Simulation():
        close(results(DEVICE), expected, 5e-2)


def faint_values():
    """They take inducing points, in ``fit`` and in a Laplace approximation of one's own."""
    x, y = rough_corner(1100, 0)
    counts = torch.poisson((y - 3).exp(), torch.Generator().manual_seed(0))
    options = {"likelihood": "poisson", "stationary": True, "num_scales": 1, "method": "vecchia", "num_neighbors": 10}

    def results(device):
        fitted, model = nsgp.fit(x, counts, **options, device=device), adaptive_model(x, counts).to(device)
        assert fitted.state.ep_sites.data.relative_information < 0.2
        mll = nsgp.LaplaceLogLikelihood(nsgp.PoissonLikelihood(), model, "vecchia", 10)
        value = mll(model(*model.train_inputs), model.train_targets)
        slopes = torch.autograd.grad(value, list(model.covar_module.parameters()))
        return torch.cat([own.flatten() for own in (fitted.predict(x[:9], average=False).mean, value, *slopes)]).cpu()

    expected = results("cpu")
    with Simulation():
        close(results(DEVICE), expected, 1e-2)


def own_models():
    x, y = rough_corner(70, 0)

    def results(model):
        nsgp.fit_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))
        (x,), y = model.train_inputs, model.train_targets
        factor = nsgp.vecchia_covariance(model.covar_module, x, 0.1, 8)
        with torch.no_grad(), gpytorch.settings.max_cholesky_size(10), nsgp.settings.max_dense_size(10):
            return torch.cat([model(x[:9] + 0.01).mean, factor.solve(y), factor @ y / 10]).cpu()

    model = adaptive_model(x, y)
    expected = results(copy.deepcopy(model))
    with Simulation():
        close(results(model.to(DEVICE)), expected, 1e-2)


def rules():
    """The simulation refuses what CUDA would."""
    torch.use_deterministic_algorithms(True)
    with Simulation():
        x = torch.ones(32_000, 1, 1).to(DEVICE)
        for refused in (
            lambda: torch.linalg.eigvalsh(x),
            lambda: x.median(0),
            lambda: x.cumsum(0),
            lambda: x.flatten().long().bincount(x.flatten()),
            lambda: x.normal_(generator=torch.Generator()),
            lambda: torch.ones(2)[x.long()],
        ):
            with pytest.raises(RuntimeError):
                refused()


def on_both(results, tolerance=1e-6):
    expected = results("cpu")
    with Simulation():
        found = [own.cpu() for own in results(DEVICE)]
    for pair in zip(found, expected, strict=True):
        close(*pair, tolerance)


def space_times_time():
    x, y = rough_corner(40, 0)

    def results(device):
        found = []
        for join in operator.add, operator.mul:
            kernel = nsgp.AdaptiveKernel(x, active_dims=[1])
            whole = join(gpytorch.kernels.ScaleKernel(kernel), gpytorch.kernels.RBFKernel(active_dims=[0]))
            model = Model(x, y, whole, nsgp.AdaptiveLikelihood(kernel)).to(device)
            found.append(value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model, 5)))
            nsgp.fit_mll(nsgp.ExactLogLikelihood(model.likelihood, model))
            with torch.no_grad(), gpytorch.settings.max_cholesky_size(10):
                found.append(model(x[:9].to(device) + 0.01).mean)
        return found

    on_both(results, 1e-3)


def batches_and_priors():
    x, y = rough_corner(30, 0)

    def results(device):
        found, members = [], torch.stack([x, 2 * x, x + 1]).to(device)
        for make in nsgp.AdaptiveKernel, nsgp.NonstationaryKernel.from_data:
            kernel = stirred(make(members.cpu(), batch_shape=torch.Size([3]))).to(device)
            for index in torch.tensor([2, 0]).to(device), torch.tensor([2, 0]):
                found += [kernel[index](members[index]).to_dense(), kernel(members)[index].to_dense()]
            model = SingleTaskGP(members[0], y[:, None].to(device), covar_module=make(members[0]))
            before = [own.clone() for own in (model.likelihood.noise, model.covar_module.field_values(members[0]))]
            sample_all_priors(model)
            after = model.likelihood.noise, model.covar_module.field_values(members[0])
            assert not any(map(torch.equal, before, after))
        return found

    on_both(results)


def deterministic_analyses():
    """A fit with an outlier and with patterns, and a map of more matrices than cuSOLVER takes."""
    torch.use_deterministic_algorithms(True)
    x, grid = points(60), nsgp.grid_points([torch.linspace(0, 1, 200).double()] * 2)
    y = noisy_draws(trending_kernel(), x, 20) + 2 * points(20, 1, 1).sub(0.5) * torch.sin(40 * x[:, 0])
    y[0, 3] += 60

    def results(device):
        fitted = nsgp.fit(x, y, stationary=True, num_scales=1, num_patterns=2, device=device)
        kernel = random_kernel(x).to(device)
        return [
            fitted.predict(x[:9], average=False).mean,
            torch.tensor([check.passed for check in fitted.checks()]).double(),
            nsgp.eigensurfaces(fitted.covariance, x, 3).cfve,
            nsgp.describe_fields(kernel, grid).principal_lengths,
        ]

    on_both(results, 1e-4)


def same_groups():
    """With several branches."""
    groups._BRANCH = 400
    on_both(lambda device: [groups.grouped_blocks(points(3000).to(device), 10).double()], 0)


def round_trips():
    """Predictions and draws wait for the host as often for many points as for few."""
    x, y = rough_corner(300, 0)
    fitted, waits = nsgp.fit(x, y, stationary=True, num_scales=1), []
    fitted.save(path := Path(sys.argv[2], "model"))
    for count in 300, 300, 3000:
        with Simulation() as simulation, nsgp.settings.max_inducing_points(0):
            moved, new = nsgp.load(path, DEVICE), rough_corner(count, 1)[0].to(DEVICE)
            simulation.waits.clear()
            moved.predict(new, method="vecchia", average=False), moved.sample(new, 3, method="vecchia", average=False)
            waits.append(simulation.waits.total())
    assert 0 < waits[2] == waits[1], waits


warnings.simplefilter("ignore")
if DEVICE.type == "cuda" and sys.argv[1] != "deterministic_analyses":
    warnings.simplefilter("error", nsgp.SlowPathWarning)
globals()[sys.argv[1]]()
print("done")
leave(0)
