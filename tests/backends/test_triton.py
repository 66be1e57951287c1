"""Triton's kernels beside the CPU's loops: in the interpreter or, if there is one, on the GPU."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.backends import matern_table
from gpytorch_nsgp.backends.gpu import gate
from gpytorch_nsgp.kernels import catalogue
from gpytorch_nsgp.kernels.members import kernel_at
from gpytorch_nsgp.operators import neighbors
from gpytorch_nsgp.operators.groups import GROUP_SIZE, grouped_blocks
from gpytorch_nsgp.solvers.sparse import vecchia_terms
from tests.helpers import (
    Model,
    adaptive_model,
    close,
    count_inducing,
    points,
    random_kernel,
    stirred,
    value_and_gradient,
)

pytest.importorskip("triton", "3.3")
from triton.runtime import interpreter

from gpytorch_nsgp.backends.gpu import dense, kdtree, launch, tracing, trials
from tests.interpreter import watch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
pytestmark = pytest.mark.filterwarnings("error::gpytorch_nsgp.SlowPathWarning")
slow, interpreted = pytest.mark.slow, pytest.mark.skipif(DEVICE.type == "cuda", reason="needs the interpreter")
CORRELATIONS = [
    nsgp.Matern(0.5), nsgp.Matern(1.5), nsgp.Matern(2.5), nsgp.Matern(0.9), nsgp.Matern(0.3, learnable=True),
    nsgp.Matern(7.0, learnable=True), nsgp.PoweredExponential(0.7, learnable=True), nsgp.SquaredExponential(),
    nsgp.RationalQuadratic(1.4, learnable=True),
]  # fmt: skip


@pytest.fixture(autouse=True)
def launched(monkeypatch):
    """The kernels' names. The interpreter would not notice an address outside a kernel's arrays, as a GPU does."""
    names, arrays = [], []

    def recorded(name, arguments, run):
        names.append(name)
        tensors = [own for own in arguments if torch.is_tensor(own) and own.numel()]
        lengths = [1 + sum((n - 1) * step for n, step in zip(own.shape, own.stride(), strict=True)) for own in tensors]
        arrays[:] = [
            (own.data_ptr(), own.data_ptr() + n * own.itemsize) for own, n in zip(tensors, lengths, strict=True)
        ]
        run(*arguments)

    def guarded(name, pointer, mask):
        access = getattr(interpreter.InterpreterBuilder, name)

        def method(self, *arguments):
            used = arguments[pointer].data[np.broadcast_to(arguments[mask].data != 0, arguments[pointer].data.shape)]
            assert not used.size or any(start <= used.min() and used.max() < stop for start, stop in arrays), names[-1]
            return access(self, *arguments)

        monkeypatch.setattr(interpreter.InterpreterBuilder, name, method)

    watch(monkeypatch.setattr, recorded)
    guarded("create_masked_load", 0, 1), guarded("create_masked_store", 0, 2), guarded("create_atomic_rmw", 1, 3)
    return names


def moved(value):
    return copy.deepcopy(value).to(DEVICE) if isinstance(value, torch.nn.Module | torch.Tensor) else value


def both(function, *arguments):
    """What Triton gives, and what the CPU's loops do."""
    with nsgp.settings.triton_backend():
        found = function(*map(moved, arguments))
    return found, function(*arguments)


def agree(function, *arguments):
    for found, expected in zip(*both(function, *arguments), strict=True):
        scale = expected.detach().abs().max().clamp(min=1e-6)
        close(found.cpu() / scale, expected / scale)


def with_gradients(value, *inputs):
    leaves = [leaf for own in inputs for leaf in (own.parameters() if isinstance(own, torch.nn.Module) else [own])]
    weights = points(value.numel(), 1, 5).view(value.shape).to(value)
    return value, *torch.autograd.grad(value, [own for own in leaves if own.requires_grad], weights)


def matrices(kernel, x, other):
    return *with_gradients(kernel(x).to_dense(), kernel), *with_gradients(kernel(x, other).to_dense(), kernel)


def products(kernel, x, other):
    with nsgp.settings.max_dense_size(2):
        vectors = points(len(x), 19, 3).to(x)
        return *with_gradients(kernel(x) @ vectors, kernel), *with_gradients(kernel(other, x) @ vectors[:, :1], kernel)


def likelihood(model, num_neighbors=6):
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model, num_neighbors)
    mll(model(*model.train_inputs), model.train_targets)  # The step that is compared has its checks deferred.
    return with_gradients(mll(model(*model.train_inputs), model.train_targets), model)


def everything(kernel, x):
    other = x[3:16] + 0.01
    agree(matrices, kernel, x, other)
    agree(products, kernel, x, other)
    agree(likelihood, Model(x, points(len(x), 1, 2)[:, 0], kernel))


@pytest.mark.parametrize("num_dims", [pytest.param(q, marks=[] if q == 2 else slow) for q in range(1, 7)])
def test_kernels_equal_the_loops(num_dims, launched):
    x = points(37, num_dims)
    everything(random_kernel(x, vary_along=range(min(num_dims, 3)), correlation=nsgp.Matern(1.2, learnable=True)), x)
    expected = {"_apply", "_map_rows", "_write_matrix", "_add_gradients", "_multiply", "_add_terms"}
    assert DEVICE.type == "cuda" or expected <= set(launched)


@slow
@pytest.mark.parametrize("correlation", CORRELATIONS, ids=repr)
def test_each_correlation_with_repeated_points(correlation):
    x = torch.cat([points(21), points(2)])
    everything(random_kernel(x, correlation=copy.deepcopy(correlation)), x)


@slow
@pytest.mark.parametrize("kind", ["composed", "sphere", "many inputs", "cyclic"])
def test_other_kernels(kind, double):
    x = points(41, {"many inputs": 8, "sphere": 3}.get(kind, 2))
    if kind == "composed":
        second = random_kernel(x, seed=1, correlation=nsgp.Matern(0.7, learnable=True))
        kernel = random_kernel(x) * kernels.RQKernel() + kernels.ScaleKernel(second) + kernels.LinearKernel()
    elif kind == "sphere":
        x = x * x.new_tensor([720, 180, 1]) - x.new_tensor([360, 90, 0])
        x[:2, 1] = x.new_tensor([90, -88])
        kernel = random_kernel(x, geometry="sphere", num_dims=3)
    elif kind == "cyclic":
        kernel = random_kernel(0.2 + 0.7 * x, periods={1: 0.4})
    else:
        kernel = stirred(nsgp.AdaptiveKernel(x), spread=0.2)
    everything(kernel, x)


@slow
def test_batches_moving_points_and_second_derivatives():
    x = points(23)
    kernel = random_kernel(x, batch_shape=torch.Size([2]), correlation=nsgp.Matern(1.3, learnable=True))
    everything(kernel, x)

    def by_points(kernel, x):
        (slopes,) = torch.autograd.grad(kernel(own := x.clone().requires_grad_()).to_dense().sum(), own)
        shape = kernel.correlation.raw_shape
        (first,) = torch.autograd.grad(kernel(x).to_dense().square().sum(), shape, create_graph=True)
        return slopes, *with_gradients(first, kernel)

    agree(by_points, random_kernel(0.1 + 0.8 * x, correlation=nsgp.Matern(1.3, learnable=True)), x)


@slow
@pytest.mark.parametrize(("num_neighbors", "missing"), [(30, 0.0), (30, 0.05), (70, 0.0)])
def test_realizations_with_and_without_gaps(num_neighbors, missing):
    x, y = points(75), points(4, 75, 1)
    model = Model(x, y.where(points(4, 75, 2) >= missing, torch.nan), random_kernel(x))
    agree(likelihood, model, num_neighbors)


@slow
def test_groups_of_targets():
    def terms(kernel, x, y):
        own = kernel_at(kernel, x)
        found = vecchia_terms(
            grouped_blocks(x, 30), own.covariance, own.points, 0.1 + x[:, 0], y, num_targets=GROUP_SIZE
        )
        return with_gradients(torch.stack(found[:2]), kernel, y)

    agree(terms, random_kernel(points(91)), points(91), points(3, 91, 1).requires_grad_())


@slow
def test_a_likelihood_with_inducing_points():
    def step(model):
        mll = nsgp.VecchiaLogLikelihood(model.likelihood, model, 14)
        results = [value_and_gradient(mll) for _ in range(2)]
        assert count_inducing(mll)
        return results

    model = stirred(adaptive_model(points(1100), points(1100, 1, 1)[:, 0]), spread=0.1)
    model.likelihood.noise = 1.0
    agree(step, model)


@slow
def test_the_sparse_factor_predicts_and_draws():
    def results(kernel, x, y):
        operator, model = nsgp.vecchia_covariance(kernel, x, 0.1, 5, 7), Model(x, y, kernel).to(x.device)
        prediction = nsgp.VecchiaLogLikelihood(model.likelihood, model, 5).predict(x[:9] + 0.02, 8)
        solved = operator.solve(y) + operator @ y
        return *with_gradients(solved, kernel), prediction.mean, prediction.variance

    agree(results, random_kernel(points(45)), points(45), points(45, 1, 1)[:, 0])


def lattice(*sides):
    return nsgp.grid_points([torch.arange(side).double() for side in sides])


def searches(x):
    new, sparse = x[::3] + 0.5, x[:: 1 + len(x) // 50]
    return [
        *neighbors.tree_of(x), nsgp.vecchia_blocks(x, 48), grouped_blocks(x, 6), neighbors.max_min_order(new, given=x),
        neighbors.spread_points(x, 9), neighbors.nearest(x, sparse, 3), neighbors.sequential_blocks(x, 7, 5),
    ]  # fmt: skip


@slow
@pytest.mark.parametrize("kind", ["scattered", "lattice", "line", "repeats"])
def test_searches_equal_the_cpus_to_the_last_tie(kind, monkeypatch):
    side = 410 if DEVICE.type == "cuda" else 6
    x = {
        "scattered": lambda: points(side**2, 3) ** 3,
        "lattice": lambda: lattice(side + 1, side) / 7,
        "line": lambda: lattice(side**2),
        "repeats": lambda: (side / 2 * points(side**2)).round(),
    }[kind]()
    expected = searches(x)
    monkeypatch.setattr(gate, "for_search", lambda *_: kdtree)
    for found, other in zip(searches(x.to(DEVICE)), expected, strict=True):
        assert torch.equal(found.cpu(), other)


@slow
@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_float32_is_as_accurate_as_the_portable_back_end(offset):
    x = (10 * points(301) + offset).float()
    kernel = random_kernel(x, correlation=nsgp.Matern(1.2, learnable=True))

    def results(kernel, x):
        model = Model(x, points(len(x), 1, 2)[:, 0].float().to(x), kernel).to(x.device)
        return *matrices(kernel, x, x[::3]), *products(kernel, x, x[::3]), *likelihood(model, 15)

    truth = results(copy.deepcopy(kernel).double(), x.double())

    def errors():
        found = results(moved(kernel), moved(x))
        return torch.tensor([(a.cpu() - b).norm().item() / b.norm().item() for a, b in zip(found, truth, strict=True)])

    with nsgp.settings.triton_backend():
        ours = errors()
    with nsgp.settings.portable_backend():
        theirs = errors()
    # One error of a single number is luck, so each may be some roundings worse, but not their geometric mean.
    assert (ours < 2 * theirs + 1e-5).all() and (ours / theirs).log().mean().exp() < 1.2


@slow
@interpreted
@pytest.mark.parametrize(
    "variant", [own for own in catalogue.usual(1) if "predict" not in own.label], ids=lambda own: own.label
)
def test_the_tiles_of_a_gpu(variant, monkeypatch):
    """The interpreter's own are so large that one program does all."""
    monkeypatch.setattr(launch, "has_large_tiles", False)
    assert trials.difference(variant.task, DEVICE, torch.float64, *variant.arguments) < 1e-12


@interpreted
def test_traced_functions_and_their_slopes_equal_pytorchs():
    def function(angles, positive):
        (a,), (b,) = angles, positive
        return [a.sin(), a.cos(), a.tanh(), b.log(), b.sqrt(), b.rsqrt(), b.reciprocal(), (a / b).exp(), 2 - a]

    inputs = (40 * points(500, 1) - 20).requires_grad_(), (10 * points(500, 1, 1)).exp().requires_grad_()
    found, expected = trials.Features.apply(trials.of_points, function, *inputs), trials.on_tensors(function, *inputs)
    for a, b in zip(with_gradients(found, *inputs), with_gradients(expected, *inputs), strict=True):
        close(a, b, 1e-13)


@pytest.mark.parametrize("nu", [0.07, 0.5, 1.0, 3.3, 200.0])
def test_the_tables_tangent_is_its_derivative(nu):
    nu = torch.tensor(nu, dtype=torch.float64)
    table, tangent = matern_table.with_tangent(nu).chunk(2)
    close(table, matern_table.build(nu), 1e-14)
    close(nu * tangent, (matern_table.build(nu * 1.00001) - matern_table.build(nu * 0.99999)) / 2e-5, 1e-8)


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(gate, "_verdicts", {})
    monkeypatch.setattr(gate, "_warned", set())


def falls_back(reason):
    x = points(9)
    with pytest.warns(nsgp.SlowPathWarning, match=reason) as caught:
        agree(matrices, kernels.ScaleKernel(nsgp.NonstationaryKernel(2, nsgp.ConstantField(3).double())).double(), x, x)
    return len(caught)


@pytest.mark.parametrize("factor", [1 + 1e-6, torch.nan])
def test_a_wrong_kernel_is_caught_at_its_first_use(factor, untried, monkeypatch):
    gradient = dense.gradient
    monkeypatch.setattr(dense, "gradient", lambda *own: [g if g is None else g * factor for g in gradient(*own)])
    assert falls_back("matrix differ from the portable back end") == 1


def test_a_failure_to_compile_is_named(untried, monkeypatch):
    broken = tracing.device_function("a, b, shapes", tracing.Expression("tl.no_compiler(a[0])"), torch.float64)
    monkeypatch.setattr(dense.Pairs, "for_values", {"PAIR": broken, "FEATURES": 6})
    assert falls_back("matrix failed to compile or to run .*no_compiler") == 1


def test_without_triton_or_in_a_fixed_order_the_result_is_the_same(untried, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
        assert falls_back("use_deterministic_algorithms") == 1
    monkeypatch.setitem(sys.modules, "triton", None)
    assert falls_back("Triton cannot be imported") == 1


@interpreted
def test_cpu_tensors_need_the_interpreter_and_the_setting(untried, monkeypatch, launched):
    random_kernel(points(9))(points(9)).to_dense()
    monkeypatch.delenv("TRITON_INTERPRET")
    assert falls_back("they need CUDA") == 1 and not launched


def test_the_cpu_imports_no_triton():
    code = "import sys, torch, gpytorch_nsgp as n; x = torch.rand(9, 2); n.AdaptiveKernel(x)(x).to_dense()"
    subprocess.run([sys.executable, "-c", f"import sys; sys.modules['triton'] = None; {code}"], check=True)


@slow
def test_a_step_with_deferred_checks_still_notices_everything():
    x, y = moved(points(40)), moved(points(40, 1, 1)[:, 0])
    model = Model(x, y, random_kernel(x.cpu(), correlation=nsgp.Matern(1.2, learnable=True))).to(DEVICE)
    mll = nsgp.VecchiaLogLikelihood(model.likelihood, model, 5)

    def value(x, y):
        with gpytorch.settings.debug(False), nsgp.settings.triton_backend():
            return mll(model(x), y)

    def afresh(x, y):
        own = copy.deepcopy(model).cpu()
        return nsgp.VecchiaLogLikelihood(own.likelihood, own, 5)(own.forward(x.cpu()), y.cpu())

    gaps = y.where(y > 0.2, torch.nan)
    for data in (x, y), (x.flip(0), y), (x, gaps), (x, gaps), (x, gaps.roll(1)), (x, y), (x[:30], y[:30]), (x, y):
        close(value(*data), afresh(*data))
    for data, message in (
        ((x, y / 0), "target or the model's mean"),
        ((x.where(x > 0.1, torch.nan), y), "x contains NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            value(*data)
    model.covar_module.correlation.raw_shape.data.fill_(7.0)  # beyond the grid that a deferred step takes
    with nsgp.settings.triton_backend(False):
        expected = mll(model(x), y)
    close(value(x, y), expected)
    model.covar_module.anisotropy.coefficients.data.fill_(1e4)
    with pytest.raises(FloatingPointError, match="overflows"):
        value(x, y)


def test_an_old_triton_and_wide_points_take_tensor_operations(untried, monkeypatch, launched):
    x = points(9, 20)
    with pytest.warns(nsgp.SlowPathWarning, match="a point has 41 features"):
        agree(matrices, stirred(nsgp.AdaptiveKernel(x), spread=0.1), x, x[:4])
    assert "_write_matrix" not in launched
    monkeypatch.setattr("triton.__version__", "3.2.0")
    assert falls_back("need Triton 3.3") == 1


def benchmark(name, *arguments):
    script = Path(__file__).parents[2] / "benchmarks" / name
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}  # The other tests fill the cores.
    result = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True, env=one_thread)
    assert result.returncode == 0, result.stdout + result.stderr[-3000:]
    return result.stdout


@slow
def test_every_kernel_compiles_for_real_gpus_without_spills_or_approximations():
    assert "rows of 128" in benchmark("registers.py")


@slow
@interpreted
def test_a_step_is_lean():
    assert "adaptive, noisy, with inducing points" in benchmark("launches.py", "--points=1500", "--dtype=float32")
