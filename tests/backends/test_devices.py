import copy
import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from gpytorch_nsgp.io.arrays.anomalies import Anomalies
from gpytorch_nsgp.io.arrays.surfaces import Surfaces
from gpytorch_nsgp.io.coordinates.areas import area_weights
from gpytorch_nsgp.io.coordinates.layouts import Layout
from gpytorch_nsgp.operators.blocks import BlockCovariance, inverse_factor_rows
from gpytorch_nsgp.solvers.dense import exact_terms
from gpytorch_nsgp.solvers.sparse import vecchia_terms
from tests.helpers import Model, close, example, on_two_ranks, points, random_kernel, value_and_gradient

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.mark.parametrize("correlation", [nsgp.Matern(1.0), nsgp.PoweredExponential(1.2, learnable=True)])
def test_tile_loops_stay_on_the_device(correlation):
    """A meta tensor has no values, so any synchronisation or any stray CPU tensor is an error."""
    x = points(60)
    kernel, blocks = (random_kernel(x, correlation=correlation).to("meta"), nsgp.vecchia_blocks(x, 5).to("meta"))
    x, y, noise = x.to("meta"), points(3, 60).to("meta"), points(60, 1)[:, 0].to("meta")
    with nsgp.settings.tile_size(16):
        features = kernel.features(x)
        covariance = BlockCovariance.of(kernel.correlation.profile(features))
        results = [
            *exact_terms(kernel(x).to_dense(), noise, y)[:2],
            *vecchia_terms(blocks, covariance, features, noise, y)[:2],
        ]
        results.append(inverse_factor_rows(blocks, covariance, features, noise))
        with nsgp.settings.max_dense_size(10):
            results.append(kernel(x) @ y.T)
        sum(result.sum() for result in results).backward()
    assert all(tensor.is_meta for tensor in [*results, *(p.grad for p in kernel.parameters())])


@pytest.mark.parametrize("method", ["exact", "vecchia"])
@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.ConvergenceWarning")
def test_prediction_makes_no_tensor_on_the_default_device(method):
    """With the default device set elsewhere, a tensor that ignores the device of the inputs is an error."""
    x, y, _ = example()
    with nsgp.settings.portable_backend():
        fitted = nsgp.fit(x, y, method=method, num_basis=3, max_evaluations=3, num_inducing=8)
    with torch.device("meta"), nsgp.settings.portable_backend():
        assert fitted.predict(x[:5]).mean.isfinite().all()
        assert nsgp.eigensurfaces(fitted.kernel, x, 3, method="lanczos").cfve.isfinite().all()


PROGRAM = str(Path(__file__).with_name("on_a_device.py"))
can_simulate = hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")
simulated = pytest.mark.skipif(not can_simulate or torch.cuda.is_available(), reason="PyTorch cannot add a device here")


@pytest.mark.skipif(not (can_simulate or torch.cuda.is_available()), reason="no device")
@pytest.mark.slow
@pytest.mark.parametrize("task", [
    "fits", "other_values", "faint_values", "own_models", "space_times_time", "batches_and_priors",
    "deterministic_analyses", "sums_of_terms", "same_groups",
    *(pytest.param(t, marks=simulated) for t in ("rules", "round_trips")),
])  # fmt: skip
def test_on_a_device(task, tmp_path):
    result = subprocess.run([sys.executable, PROGRAM, task, tmp_path], capture_output=True, text=True)
    assert result.stdout == "done\n", result.stderr[-3000:]


@simulated
@pytest.mark.slow
def test_a_backward_pass_on_a_devices_own_thread_reaches_the_other_rank():
    assert on_two_ranks(PROGRAM, "two_ranks").count("done") == 2


@cuda
@pytest.mark.parametrize("kind", [nsgp.ExactLogLikelihood, nsgp.VecchiaLogLikelihood])
def test_likelihoods_on_cuda(kind):
    x = points(300)
    model = Model(x, points(2, 300), random_kernel(x))
    moved = copy.deepcopy(model).cuda()
    close(value_and_gradient(kind(moved.likelihood, moved)), value_and_gradient(kind(model.likelihood, model)), 1e-8)


@cuda
@pytest.mark.parametrize("method", ["exact", "vecchia", "variational", "local"])
def test_fit_on_cuda(method):
    x, y, _ = example()
    fitted = nsgp.fit(x.cuda(), y.cuda(), method=method, num_basis=4)
    assert (fitted.predict(x).mean - y.cuda()).square().mean() < 0.1
    with nsgp.settings.max_dense_size(50):
        lazy = nsgp.eigensurfaces(fitted.kernel, x, 3, method="lanczos")
    assert lazy.surfaces.is_cuda
    close(lazy.eigenvalues, nsgp.eigensurfaces(fitted.kernel, x, 3).eigenvalues)


def test_labelled_results_do_not_follow_the_default_device():
    """Their NumPy side must stay on the CPU where a program has made the GPU its default."""
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0))
    coords = {"lon": (("j", "i"), lon + lat / 3), "lat": (("j", "i"), lat)}
    layout = Layout.of(xr.DataArray(lon, coords, ("j", "i")), ["lon", "lat"])
    cells = layout.points(layout.axes())
    anomalies = Anomalies.estimate(cells, points(5, 12).numpy(), np.arange(5), True, True)
    options = dataclasses.replace(example()[2].options, geometry="sphere")

    def results():
        return area_weights(layout, layout.axes(), np.ones(12, bool)), Surfaces(anomalies, options, "cpu").cells_of(
            cells[::-1].copy()
        )

    expected = results()
    with torch.device("meta"):
        found = results()
    assert np.array_equal(found, expected) and np.ptp(expected[0]) > 0


@pytest.mark.parametrize(("device", "reason"), [("mps", "float64"), ("cuda:99", "cannot be used"), ("gpu", "one of")])
def test_a_device_that_cannot_serve_is_named(device, reason, tmp_path, capsys):
    x, y, _ = example()
    nsgp.fit(x, y, stationary=True, device="cpu").save(tmp_path / "model")
    for call in lambda: nsgp.load(tmp_path / "model", device), lambda: nsgp.fit(x, y, device=device):
        with pytest.raises(ValueError, match=reason):
            call()
    assert main(["predict", str(tmp_path / "model"), "--out", str(tmp_path / "new.csv"), "--device", device])
    assert reason in capsys.readouterr().err


@cuda
def test_a_fit_starts_from_one_on_another_device():
    x, y, earlier = example()
    later = nsgp.fit(x, y, num_basis=4, start=earlier, device="cuda")
    close(later.noise.cpu(), earlier.noise, 0.05)


def test_a_nan_distance_gives_nan_in_the_matern_table():
    values = nsgp.Matern(1.2)(torch.tensor([0.0, torch.nan, 1.0], dtype=torch.float64))
    assert values.isnan().tolist() == [False, True, False]
