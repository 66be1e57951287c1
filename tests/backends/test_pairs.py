import ctypes
import gc
import json
import os
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

import llvmlite.binding
import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.backends import dispatch
from gpytorch_nsgp.backends.composition import Composition
from gpytorch_nsgp.backends.cpu import dense, threads, tracing
from tests.helpers import Function, Model, close, constant_kernel, points, random_kernel, value_and_gradient

pytestmark = pytest.mark.usefixtures("double")
CASES = json.loads((Path(__file__).parents[1] / "data/covariance.json").read_text())
CORRELATIONS = [
    lambda: nsgp.Matern(0.5), lambda: nsgp.Matern(1.5), lambda: nsgp.Matern(2.5), lambda: nsgp.Matern(1.0),
    lambda: nsgp.Matern(0.8, learnable=True), nsgp.SquaredExponential,
    lambda: nsgp.PoweredExponential(1.3, learnable=True), lambda: nsgp.RationalQuadratic(0.7, learnable=True),
]  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_matches_the_authors_package(case, backend):
    x, alpha, log_variance = (torch.tensor(case[key]) for key in ("x", "alpha", "log_variance"))
    correlation = (nsgp.Matern if case["correlation"] == "matern" else nsgp.PoweredExponential)(case["shape"])
    kernel = nsgp.NonstationaryKernel(
        x.shape[1], Function(lambda _: alpha), Function(lambda _: log_variance[:, None]), correlation
    )
    close(kernel(x).to_dense(), case["covariance"], 1e-10)
    close(kernel.anisotropy_matrix(x), case["anisotropy_matrix"], 1e-10)


@pytest.mark.parametrize("nu", [0.05, 0.3, 1.0, 2.0, 3.7, 25.0])
def test_matern_equals_scipys_bessel_function(nu, backend):
    r = np.logspace(-9, 2.5, 2000)
    z = np.sqrt(2 * nu) * r
    values = constant_kernel([[1.0]], nsgp.Matern(nu))(torch.zeros(1, 1), torch.tensor(r)).to_dense()[0]
    close(values, 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z), 1e-11)


class Dense(torch.nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, a, b):
        return torch.cat([self.kernel(a).to_dense(), self.kernel(a, b).to_dense()], -1)


def as_function(num_dims, make):
    a, b = points(5, num_dims).requires_grad_(), points(3, num_dims, 1).requires_grad_()
    module = Dense(
        random_kernel(
            torch.tensor([[-0.1] * num_dims, [1.1] * num_dims]), num_basis=2, vary_along=[-1], correlation=make()
        )
    )
    names, values = zip(*module.named_parameters(), strict=True)
    return lambda a, b, *p: torch.func.functional_call(module, dict(zip(names, p, strict=True)), (a, b)), (
        a,
        b,
        *values,
    )


@pytest.mark.parametrize("num_dims", [1, 2, 3, 6])
@pytest.mark.parametrize("make", CORRELATIONS)
def test_gradcheck(make, num_dims, backend):
    assert torch.autograd.gradcheck(*as_function(num_dims, make), fast_mode=True)


@pytest.mark.parametrize("make", CORRELATIONS)
def test_second_derivatives(make):
    assert torch.autograd.gradgradcheck(*as_function(2, make), fast_mode=True)


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.2])
def test_curvature_at_distance_zero(nu):
    kernel, origin = constant_kernel([[1.0]], nsgp.Matern(nu)), torch.zeros(1, 1)
    close(
        torch.autograd.functional.hessian(lambda t: kernel(t, origin).to_dense().sum(), origin).squeeze(),
        -nu / (nu - 1),
        1e-7,
    )


@given(st.integers(1, 5), st.integers(2, 150), st.sampled_from(CORRELATIONS), st.integers(0, 1000))
def test_symmetric_positive_definite_and_alike_in_both_back_ends(num_dims, n, make, seed):
    x = points(n, num_dims, seed)
    kernel = random_kernel(x, 0.8, seed, correlation=make(), vary_along=range(min(num_dims, 3)))
    x = torch.cat([x, x[:2]]).requires_grad_()  # with duplicate points
    cotangent, results = points(n + 2, n + 2, seed), []
    for portable in False, True:
        with nsgp.settings.portable_backend(portable), nsgp.settings.tile_size(50):
            kernel_matrix = kernel.forward(x, x)
        results.append([kernel_matrix, *torch.autograd.grad(kernel_matrix, [x, *kernel.parameters()], cotangent)])
    for compiled, portable in zip(*results, strict=True):
        close(compiled, portable, 1e-8)
    assert results[0][0].equal(results[0][0].T)
    assert torch.linalg.eigvalsh(results[0][0])[0] > -1e-9


def test_two_threads_equal_one():
    x, before, results = points(5000), torch.get_num_threads(), []
    for count in 1, 2:
        torch.set_num_threads(count)
        model = Model(x, x[:, 0], kernel := random_kernel(x))
        vecchia = value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model))
        dense_gradient = torch.autograd.grad(kernel(x[:400]).to_dense().square().sum(), kernel.anisotropy.coefficients)
        results.append(torch.cat([vecchia, dense_gradient[0].flatten()]))
    torch.set_num_threads(before)
    close(*results)


def test_dispatch(monkeypatch):
    calls, original = [], dense.covariance
    monkeypatch.setattr(dense, "covariance", lambda *arguments: calls.append(arguments[-1]) or original(*arguments))
    x = points(9)
    random_kernel(x)(x).to_dense()
    with nsgp.settings.portable_backend():
        random_kernel(x)(x).to_dense()
    assert calls == [True]  # once, and with symmetry
    features = random_kernel(x).features(x)
    assert all(
        dispatch.for_blocks(features, Composition.of(make().profile(features), features), 9, 1) for make in CORRELATIONS
    )


def test_threads_follow_torch_and_pass_on_errors():
    before, seen = torch.get_num_threads(), []
    try:
        torch.set_num_threads(1)
        assert threads.count_workers(64) == 1
        threads.in_parallel(2, seen.append)
        assert sorted(seen) == [0, 1] and torch.get_num_threads() == 1
        with pytest.raises(ZeroDivisionError):
            threads.in_parallel(2, lambda worker: 1 / (1 - worker))
    finally:
        torch.set_num_threads(before)


def test_threads_let_go_of_their_task_at_once():
    threads.in_parallel(2, abs)  # Compiling makes cycles of its own.
    array = np.zeros(2)
    alive = weakref.ref(array)
    gc.disable()
    try:
        threads.in_parallel(2, array.fill)
        del array
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.slow
def test_code_is_cached_when_the_package_cannot_be_written_to(tmp_path):
    package = tmp_path / "gpytorch_nsgp"
    shutil.copytree(Path(nsgp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "backends/cpu/__pycache__").touch()  # Unlike permissions, a file in the way stops root too.
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "HOME": str(tmp_path),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    code = "from gpytorch_nsgp.backends.cpu.jit import scratch; scratch(3); print(len(scratch.stats.cache_hits))"
    runs = [
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment).split()[-1]
        for _ in range(2)
    ]
    assert runs == [b"0", b"1"]


@pytest.mark.parametrize("has_avx512", [True, False])
def test_traced_functions_equal_numpys(has_avx512, monkeypatch):
    if not has_avx512:
        features = llvmlite.binding.FeatureMap(tracing._host_features())
        features.update({name: False for name in features if name.startswith("avx512")})
        monkeypatch.setattr(tracing, "_host_features", lambda: features)
    cases = [
        ("rsqrt", lambda x: x**-0.5, np.logspace(-200, 200, 64)),
        ("exp", np.exp, np.linspace(-200, 200, 64)),
        ("log", np.log, np.logspace(-200, 200, 64)),
        ("log1p", np.log1p, np.logspace(-20, 20, 64)),
        ("tanh", np.tanh, np.r_[-1e4, np.linspace(-20, 20, 62), 1e4]),
        ("sin", np.sin, np.linspace(-7, 7, 64)),
        ("cos", np.cos, np.linspace(-7, 7, 64)),
    ]
    for name, reference, x in cases:
        address = tracing.machine_code(lambda code, at: code.store(at, getattr(code.load(at, 64), name)()))  # noqa: B023
        expected = reference(x)
        ctypes.CFUNCTYPE(None, ctypes.c_int64)(address)(x.ctypes.data)
        close(x / expected, 1.0, 1e-13)


@pytest.mark.parametrize("nu", [0.07, 0.5, 1.0, 1.37, 6.0, 100.0])
def test_a_learned_matern_and_its_slope_in_nu_equal_scipys(nu):
    def expected(nu):
        z = np.sqrt(2 * nu) * r
        return np.exp((1 - nu) * np.log(2) - scipy.special.gammaln(nu) + nu * np.log(z) - z) * scipy.special.kve(nu, z)

    r, correlation = np.logspace(-2 if nu > 10 else -8, 1, 500), nsgp.Matern(nu, learnable=True).double()
    values, nu = correlation(torch.tensor(r)), correlation.nu.item()
    close(values, expected(nu), 1e-10)
    slope = (expected(nu * (1 + 1e-4)) - expected(nu * (1 - 1e-4))).sum() / 2e-4
    close(torch.autograd.grad(values.sum(), correlation.raw_shape)[0], slope, 1e-5)
