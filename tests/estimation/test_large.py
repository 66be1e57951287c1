"""Optimisation on patches, the rule for stopping, and progress. The sizes at which data count as large are lowered."""

import re

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.estimation import scoring
from gpytorch_nsgp.estimation.averaging import AveragedScoring
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.model import choice
from gpytorch_nsgp.solvers import vecchia
from tests.helpers import Function, close, constant_kernel, points


def simulated(n, seed=0):
    """The length scale along x₁ changes sevenfold."""
    alpha = Function(lambda x: torch.stack([2.5 + 2 * x[..., 0], 3.5 + 0 * x[..., 0], 0 * x[..., 0]], -1))
    x, kernel = points(n, seed=seed), nsgp.NonstationaryKernel(2, alpha, correlation=nsgp.Matern(1.5))
    return x, nsgp.sample_prior(kernel, x, seed=seed)[0] + 0.1 * torch.randn(n)


@pytest.fixture
def small_patches(monkeypatch):
    monkeypatch.setattr(planner, "SAMPLE_POINTS", 1500)
    monkeypatch.setattr(planner, "_POINTS_PER_PARAMETER", 10)
    monkeypatch.setattr(planner, "LARGE_POINTS", 8000)
    monkeypatch.setattr("gpytorch_nsgp.solvers.regions._NUM_WINDOWS", 4)
    monkeypatch.setattr("gpytorch_nsgp.solvers.base._PART", 5000)


def test_patches_leave_a_negligible_gain_after_few_whole_passes(small_patches, monkeypatch):
    (x, y), shares, evaluate = simulated(18_000), [], Objective.__call__

    def counting(objective, vector):
        shares.append(objective.solver.num_values / len(x))
        return evaluate(objective, vector)

    monkeypatch.setattr(Objective, "__call__", counting)
    fitted = nsgp.fit(x, y, num_basis=4, num_scales=1)
    assert fitted.converged and shares.count(1) <= 5 and all(check.passed for check in fitted.checks())
    lengths = nsgp.describe_fields(fitted.kernel, x[:500]).length_scales[:, 0]
    assert (lengths.log() + 2.5 + 2 * x[:500, 0]).square().mean().sqrt() < 0.2

    monkeypatch.setattr(planner, "_LEAST_SAMPLES", 1000)
    monkeypatch.setattr(scoring.Scoring, "tolerance", 0.0)
    thorough = nsgp.fit(x, y, num_basis=4, num_scales=1)
    assert abs(thorough.state.log_likelihood - fitted.state.log_likelihood) < 1e-3 * len(x)


def test_the_average_over_all_samples_has_the_gradient_of_all_the_data(small_patches, monkeypatch):
    """While the parameters stand still, the remembered gradients are exact."""
    runs, run = [], AveragedScoring.run
    monkeypatch.setattr(AveragedScoring, "run", lambda own, *rest: runs.append(own) or run(own, *rest))
    nsgp.fit(*simulated(6000), stationary=True, num_scales=1)
    average = runs[-1]
    average.parameters.set(average.vector)
    for _ in range(10):
        average._prepare_next_round(0 * average.vector, 1.0)
    whole = sum(average._objective_of(k)(average.vector)[1] for k in range(4))
    assert average.coverage == 1
    close(average.gradient, whole, 1e-7)


@pytest.mark.slow
def test_a_fit_on_patches_resumes_where_an_unbroken_one_ends(small_patches, tmp_path):
    (x, y), options = simulated(9000), {"num_basis": 3, "num_scales": 1}
    whole = nsgp.fit(x, y, **options)
    with pytest.warns(nsgp.ConvergenceWarning, match="max_evaluations"):
        broken = nsgp.fit(x, y, max_evaluations=whole.state.evaluations - 5, **options)
    assert not broken.converged
    broken.save(tmp_path / "checkpoint")
    resumed = nsgp.fit(x, y, checkpoint=tmp_path / "checkpoint", **options)
    close(resumed.state.log_likelihood, whole.state.log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"process": "student_t"}, {"mean": "local_linear"}, {"mean": "field"}, {"transform": "log"}], ids=str
)
def test_every_kind_of_fit_takes_patches_and_windows(small_patches, options):
    x = points(8200)
    latent = nsgp.sample_prior(constant_kernel([[900.0, 0], [0, 900.0]]), x, 3, seed=0)
    y = 20 + latent + 0.1 * torch.randn(3, len(x))
    fitted = nsgp.fit(x[100:], y[:, 100:], stationary=True, num_scales=1, num_neighbors=12, **options)
    assert fitted.converged and nsgp.score(fitted.predict(x[:100], noise=True), y[:, :100]).rmse < 0.3


@pytest.mark.slow
def test_a_finer_basis_that_gains_nothing_is_dropped(monkeypatch):
    monkeypatch.setattr("gpytorch_nsgp.terms.process._MOST_FREEDOM", 0.0)  # Every basis then seems too coarse.
    monkeypatch.setattr(scoring.Scoring, "run", ignoring_abandonment(scoring.Scoring.run))
    assert nsgp.fit(*simulated(4000), num_scales=1).num_basis == [9, 9]


@pytest.mark.slow
def test_neighbours_follow_both_scales_where_that_gains(small_patches, monkeypatch):
    x, smooth = points(8200), nsgp.Matern(2.5)
    across, along = (constant_kernel([[a, 0], [0, b]], smooth) for a, b in [(3600.0, 36), (36.0, 3600)])
    y = nsgp.sample_prior(across, x, seed=0)[0] + nsgp.sample_prior(along, x, seed=1)[0] + 0.01 * torch.randn(len(x))
    fitted = nsgp.fit(x, y, stationary=True, num_scales=2, num_neighbors=10)
    model, data = fitted.model, fitted.data
    with torch.no_grad():
        by_leader, by_all = (
            model.process(vecchia.VecchiaSolver(data, metric, 10, grouped=True).terms(model.prior_of(data))).item()
            for metric in (model.covar_module, choice._AllScales(model))
        )
    assert by_all > by_leader and abs(fitted.state.log_likelihood - by_all) < abs(
        fitted.state.log_likelihood - by_leader
    )


def ignoring_abandonment(run):
    return lambda own, after_round=bool, slack=1.0: run(own, lambda: after_round() and False, slack)


def test_progress_shows_the_stage_the_gain_and_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("gpytorch_nsgp.estimation.progress._REFRESH_SECONDS", 0.0)
    x, y = simulated(700)
    fitted = nsgp.fit(x, y, progress=True)
    shown = capsys.readouterr().err
    assert re.search(r"about \d\d:\d\d left, fields on 81 basis functions", shown) and "all the data" in shown
    percentages = [int(own) for own in re.findall(r"(\d+)%", shown)]
    assert percentages == sorted(percentages) and percentages[-1] >= 80
    gain = (fitted.state.log_likelihood - nsgp.fit(x, y, stationary=True, num_scales=1).state.log_likelihood) / len(x)
    assert float(re.findall(r"([-+][\d.]+) nats a value", shown)[-1]) == pytest.approx(gain, abs=0.015)
