import dataclasses
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.migrations import files
from gpytorch_nsgp.priors.levels import Anchor
from gpytorch_nsgp.results.storage import VERSION, Record
from tests.helpers import Model, close, example, points

VERSION_1 = Path(__file__).parents[1] / "data/version1"
NEW = points(9, 2, 5)


class Cauchy(nsgp.Correlation):
    def forward(self, r):
        return 1 / (1 + r**2)


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"stationary": True, "diagonal": True, "mean": "local_linear"},
        {
            "method": "vecchia",
            "process": "student_t",
            "periods": {0: 1.0},
            "correlation": nsgp.Matern(1.2, learnable=True),
        },
        {"field": "gp", "num_basis": 8, "periods": {1: 2.0}},
        {"method": "local", "join": "mixture"},
        {"method": "variational", "num_inducing": 10},
        {"geometry": "sphere", "mean": "linear"},
    ],
)
def test_round_trip(options, tmp_path):
    fitted = nsgp.fit(*example()[:2], **{"num_basis": 3, "max_evaluations": 45} | options)
    fitted.save(tmp_path / "model")
    loaded = nsgp.load(tmp_path / "model")
    assert loaded.predict(NEW).mean.equal(fitted.predict(NEW).mean)
    assert loaded.predict(NEW, noise=True).variance.equal(fitted.predict(NEW, noise=True).variance)
    assert str(loaded) == str(fitted)


def test_own_correlation_is_asked_for(tmp_path):
    fitted = nsgp.fit(*example()[:2], correlation=Cauchy(), stationary=True)
    fitted.save(tmp_path / "model")
    with pytest.raises(nsgp.ModelFileError, match="correlation=Cauchy"):
        nsgp.load(tmp_path / "model")
    assert nsgp.load(tmp_path / "model", correlation=Cauchy()).predict(NEW).mean.equal(fitted.predict(NEW).mean)


@pytest.mark.parametrize("name", ["exact", "vecchia", "variational", "local", "labelled"])
def test_version_1_files_load(name):
    expected = json.loads((VERSION_1 / "expected.json").read_text())
    prediction = nsgp.load(VERSION_1 / f"{name}.nsgp").predict(np.array(expected["x"]), noise=True)
    close(np.ravel(prediction.mean.tolist()), expected[name][0], 1e-7)
    close(np.ravel(prediction.variance.tolist()), expected[name][1], 1e-7)


def test_version_2_file_loads():
    folder = VERSION_1.with_name("version2")
    expected, fitted = json.loads((folder / "expected.json").read_text()), nsgp.load(folder / "shrinkage.nsgp")
    assert fitted.shrinkage == expected["shrinkage"] != {}
    close(fitted.predict(expected["x"]).mean, expected["mean"], 1e-7)
    close(nsgp.FieldUncertainty(fitted, 0).fields(expected["x"])["variance"].standard_error, expected["error"], 1e-5)
    assert nsgp.load(VERSION_1 / "exact.nsgp").shrinkage == {}


def test_version_3_file_loads():
    folder = VERSION_1.with_name("version3")
    expected, fitted = json.loads((folder / "expected.json").read_text()), nsgp.load(folder / "default.nsgp")
    prediction = fitted.predict(expected["x"], noise=True)
    close(prediction.mean, expected["mean"], 1e-7)
    close(prediction.variance, expected["variance"], 1e-7)
    close(fitted.noise_variance(expected["x"]), expected["noise"], 1e-7)
    assert [check.name for check in fitted.checks()] == ["coverage", "score", "variance", "fields"]


@pytest.mark.parametrize("name", ["arrays", "labelled"])
def test_version_4_files_load(name):
    folder = VERSION_1.with_name("version4")
    expected, fitted = json.loads((folder / "expected.json").read_text()), nsgp.load(folder / f"{name}.nsgp")
    prediction = fitted.predict(np.array(expected["x"]), noise=True, mean_covariates=expected["covariates"])
    close(np.ravel(prediction.mean.tolist()), expected[name][0], 1e-7)
    close(np.ravel(prediction.variance.tolist()), expected[name][1], 1e-7)


@pytest.mark.parametrize(("name", "num_dims"), [("additive", 4), ("scales", 2)])
def test_version_5_files_load(name, num_dims):
    folder = VERSION_1.with_name("version5")
    expected, fitted = json.loads((folder / "expected.json").read_text()), nsgp.load(folder / f"{name}.nsgp")
    x = np.array(expected["x"])[:, :num_dims]
    prediction, errors = fitted.predict(x, noise=True), nsgp.FieldUncertainty(fitted, 0).fields(x)["variance"]
    close(torch.stack([prediction.mean, prediction.variance, errors.standard_error]), expected[name], 1e-6)


@pytest.mark.parametrize(("name", "num_dims"), [("spline", 2), ("rotated", 4)])
def test_version_5_adaptive_state_dicts_load(name, num_dims):
    folder, x = VERSION_1.with_name("version5"), points(100, num_dims, 3)
    expected, kernel = json.loads((folder / "expected.json").read_text()), nsgp.AdaptiveKernel(x, 2)
    model = Model(x, x[:, 0], kernel, nsgp.AdaptiveLikelihood(kernel))
    model.load_state_dict(torch.load(folder / f"{name}.pt"))
    new = x.new_tensor(expected["x"])[:, :num_dims]
    close(model.likelihood(model.forward(new), new).covariance_matrix, expected[name])


def test_version_6_file_loads():
    folder = VERSION_1.with_name("version6")
    fitted, expected = nsgp.load(folder / "default.nsgp"), json.loads((folder / "expected.json").read_text())
    prediction = fitted.predict(expected["x"], noise=True)
    close(torch.stack([prediction.mean, prediction.variance]), expected["moments"], 1e-6)
    close(fitted.state.diagnostics.region_squares, expected["region_squares"])


def test_version_7_file_loads():
    folder = VERSION_1.with_name("version7")
    fitted, expected = nsgp.load(folder / "labelled.nsgp"), json.loads((folder / "expected.json").read_text())
    mean, variance = fitted.predict(noise=True)
    close(np.stack([mean, variance]), expected["moments"], 1e-6)
    assert mean.dims == ("y", "x", "year") and fitted.layout.crs.to_epsg() == 32632
    close(fitted.state.diagnostics.region_excess, expected["region_excess"])


@pytest.mark.parametrize("version", [8, 9])
def test_files_of_values_that_are_not_gaussian_load(version):
    folder = VERSION_1.with_name(f"version{version}")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        fitted = nsgp.load(folder / f"{name}.nsgp")
        prediction = fitted.predict(np.array(expected["x"]), noise=True)
        close(
            np.stack([*map(np.asarray, (prediction.mean, prediction.variance, prediction.quantile(0.1)))]),
            expected["found"],
            1e-6,
        )
        assert expected["phrase"] in " ".join(fitted.summary().split())


@pytest.mark.parametrize(
    ("version", "name"), [(9, "field"), (9, "scales"), (9, "variational"), (10, "terms"), (11, "modes")]
)
def test_files_of_several_terms_load(version, name):
    folder = VERSION_1.with_name(f"version{version}")
    expected, fitted = json.loads((folder / f"{name}.json").read_text()), nsgp.load(folder / f"{name}.nsgp")
    prediction = fitted.predict(expected["x"], noise=True, mean_covariates=expected["covariates"])
    close(torch.stack([prediction.mean, prediction.variance]), expected["moments"], 1e-6)
    close(fitted.covariance(prediction.mean.new_tensor(expected["x"])).to_dense(), expected["covariance"], 1e-6)


def test_a_file_of_variables_at_stations_loads():
    folder = VERSION_1.with_name("version12")
    expected, fitted = json.loads((folder / "stations.json").read_text()), nsgp.load(folder / "stations.nsgp")
    assert [*fitted.terms("a")] == expected["terms"]
    for variable, moments in expected["moments"].items():
        close(np.stack(fitted.predict(expected["x"], noise=True, variable=variable)), moments, 1e-6)


def test_the_state_dict_of_a_version_9_fit_brings_its_scales_and_patterns():
    folder = VERSION_1.with_name("version9")
    expected, data = json.loads((folder / "scales.json").read_text()), nsgp.load(folder / "scales.nsgp").data
    fitted = nsgp.fit(data.x, data.y, num_basis=3, num_scales=1, num_patterns=0)
    fitted.model.load_state_dict(torch.load(folder / "scales.pt"))
    close(fitted.covariance(data.x.new_tensor(expected["x"])).to_dense(), expected["covariance"], 1e-6)


def test_an_older_file_says_that_it_is_overconfident_between_its_cells_and_stays_so(tmp_path):
    nsgp.load(VERSION_1 / "labelled.nsgp").save(tmp_path / "model")
    expected = json.loads((VERSION_1 / "expected.json").read_text())
    with pytest.warns(nsgp.DataWarning, match="fit it again"):
        prediction = nsgp.load(tmp_path / "model").predict(np.array(expected["x"]))
    close(prediction.mean, expected["labelled"][0], 1e-7)


def test_an_older_file_keeps_its_ceiling():
    prior = {"variance": 2.0, "anchor": [[0.0], [], -1.0, [1.5], 12]}
    files._keep_ceiling(prior)
    files._keep_leading_ceiling(prior)
    loaded = dataclasses.replace(example()[2].kernel.prior, variance=2.0, anchor=Anchor(*prior["anchor"]))
    close(loaded.above_ceiling(torch.tensor([0.0, 1.5]).double()), 0.0)


def test_the_state_dict_of_a_version_2_fit_loads_into_a_default_fit():
    folder, fitted = VERSION_1.with_name("version2"), example()[2].condition_on(*example()[:2])
    expected = json.loads((folder / "fit_state.json").read_text())
    fitted.model.load_state_dict(torch.load(folder / "fit_state.pt"))
    close(fitted.kernel(torch.tensor(expected["x"], dtype=torch.float64)).to_dense(), expected["kernel"])
    close(fitted.noise_variance(expected["x"]), expected["noise"])


def test_a_checkpoint_of_version_1_is_resumed(tmp_path):
    earlier = nsgp.load(VERSION_1 / "exact.nsgp")
    (tmp_path / "checkpoint").write_bytes((VERSION_1 / "exact.nsgp").read_bytes())
    options = vars(earlier.options) | {"vary_noise": "auto"}
    resumed = nsgp.fit(earlier.data.x, earlier.data.y, **options, checkpoint=tmp_path / "checkpoint")
    assert resumed.converged and resumed.state.log_likelihood > earlier.state.log_likelihood - 20


def test_version_1_state_dict_loads():
    expected = json.loads((VERSION_1 / "expected.json").read_text())
    kernel = nsgp.NonstationaryKernel.from_data(points(9), 4, correlation=nsgp.Matern(learnable=True), smoothing=1.0)
    kernel.load_state_dict(torch.load(VERSION_1 / "kernel.pt"))
    close(kernel(torch.tensor(expected["x"], dtype=torch.float64)).to_dense(), expected["kernel"])


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_files(tmp_path):
    path = tmp_path / "model"
    example()[2].save(path)
    whole, record = path.read_bytes(), Record.read(path)
    middle = len(whole) // 3
    for content, message in [
        (whole[:middle], "truncated"),
        (b"", "truncated"),
        (whole[:middle] + bytes(50) + whole[middle + 50 :], "damaged"),
        (b"x,y\n1,2\n", "not a gpytorch-nsgp"),
    ]:
        path.write_bytes(content)
        with pytest.raises(nsgp.ModelFileError, match=message):
            nsgp.load(path)
    for change, message in ({"version": VERSION + 1}, "upgrade"), ({"size": [9, 9]}, "damaged"):
        Record(record.header | change, record.arrays).write(path)
        with pytest.raises(nsgp.ModelFileError, match=message):
            nsgp.load(path)
    with path.open("wb") as file:
        np.savez(file, header=np.array(Payload(tmp_path / "ran")))
    with pytest.raises(nsgp.ModelFileError):
        nsgp.load(path)
    assert not (tmp_path / "ran").exists()


def killed(code, folder):
    preamble = f"""
import os, signal, torch, numpy as np, gpytorch_nsgp as nsgp
torch.set_num_threads({torch.get_num_threads()})  # The order of sums depends on it.
os.chdir({str(folder)!r})
die = lambda: os.kill(os.getpid(), signal.SIGKILL)
"""
    assert subprocess.run([sys.executable, "-c", preamble + code]).returncode == -signal.SIGKILL


@pytest.mark.slow
def test_a_new_process_predicts_the_same_and_a_kill_while_saving_loses_nothing(tmp_path):
    x, _, fitted = example()
    fitted.save(tmp_path / "model")
    before = (tmp_path / "model").read_bytes()
    code = """
model = nsgp.load("model")
np.save("mean", model.predict(model.data.x / 2).mean.numpy())
np.savez = lambda file, **arrays: (file.write(b"PK"), file.flush(), die())
model.save("model")
"""
    killed(code, tmp_path)
    assert (tmp_path / "model").read_bytes() == before
    close(np.load(tmp_path / "mean.npy"), fitted.predict(x / 2).mean, 0)


@pytest.mark.slow
def test_a_killed_fit_resumes(tmp_path, monkeypatch):
    x, y, whole = example()
    np.savez(tmp_path / "data", x=x.numpy(), y=y.numpy())
    code = """
from gpytorch_nsgp.results import checkpoints, storage
checkpoints.SECONDS, write = 0, storage.Record.write
storage.Record.write = lambda record, path: (write(record, path), record.header["size"] is not None and die())
nsgp.fit(*np.load("data.npz").values(), num_basis=4, checkpoint="checkpoint")
"""
    killed(code, tmp_path)
    partial = nsgp.load(tmp_path / "checkpoint")
    assert not partial.converged and partial.num_basis == [4, 4]
    with pytest.raises(ValueError, match="other data or options"):
        nsgp.fit(x, 2 * y, num_basis=4, checkpoint=tmp_path / "checkpoint")
    calls, evaluate = [], Objective.__call__
    monkeypatch.setattr(Objective, "__call__", lambda *arguments: calls.append(1) or evaluate(*arguments))
    resumed = nsgp.fit(x, y, num_basis=4, checkpoint=tmp_path / "checkpoint")
    assert resumed.converged and len(calls) <= whole.state.evaluations - partial.state.evaluations + 1
    close(resumed.predict(NEW).mean, whole.predict(NEW).mean, 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"method": "vecchia", "num_scales": 2}, {"mean": "field"}])
def test_a_fit_that_is_broken_twice_ends_where_an_unbroken_one_does(options, tmp_path):
    x, y = example()[0][:70], example()[1][:, :70] + example()[0][:70, 0]
    whole = nsgp.fit(x, y, num_basis=3, **options)
    for most in [whole.state.evaluations // 3] * 2 + [2000]:
        resumed = nsgp.fit(x, y, num_basis=3, **options, max_evaluations=most, checkpoint=tmp_path / "checkpoint")
        assert resumed.converged == (most == 2000)
        resumed.save(tmp_path / "checkpoint")
    close(resumed.predict(NEW).mean, whole.predict(NEW).mean, 1e-5)  # The limit also cuts the shared mean's fit short.
