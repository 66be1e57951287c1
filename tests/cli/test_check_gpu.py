import functools
import importlib.metadata
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli import gpu
from gpytorch_nsgp.cli.gpu import job
from gpytorch_nsgp.cli.gpu.worker import Check, Result, _attempt, run_checks
from gpytorch_nsgp.cli.main import main
from tests.backends.test_devices import simulated

SMALL = ["--cells", "100", "--points", "100", "--quick", "--minutes", "30"]
passing = functools.partial(Result.of, True, "fine")


def rows_of(table):
    return {cells[1].strip(): cells[2].strip() for cells in (line.split("|") for line in table.splitlines()[4:-2])}


@pytest.mark.slow
@simulated
def test_it_runs_to_its_end_on_the_simulated_device_in_the_interpreter():
    program = Path(__file__).parents[1] / "backends" / "check_gpu.py"
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    result = subprocess.run([sys.executable, program, *SMALL], capture_output=True, text=True, env=one_thread)
    assert result.returncode == 0, result.stdout + result.stderr[-3000:]
    rows = rows_of(result.stdout)
    assert set(rows.values()) == {"passed"} and "on the device" in result.stdout
    assert {"terrain on simulated:0: fit", "Vecchia step of 100 points, torch.float32"} <= rows.keys()


@pytest.mark.slow
def test_the_cpu_runs_the_main_job_alone_without_metadata(capsys, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.delattr(importlib.metadata, "version")
    assert main(["check-gpu", "--device", "cpu", "--cells", "3000"]) == 0
    assert list(rows_of(capsys.readouterr().out).values()) == ["passed"] * 4


@pytest.mark.slow
def test_it_goes_on_past_an_error_a_crash_and_a_hang_and_ends_in_time():
    hang, runs = functools.partial(time.sleep, 1000), [functools.partial(int, "x"), os.abort]
    checks = [Check("", run) for run in [*runs, hang, passing, hang, passing]]
    found = [result for _, result in run_checks(checks, 90)]
    assert [own.verdict for own in found] == ["FAILED"] * 3 + ["passed", "unfinished", "unfinished"]
    assert "ValueError" in found[0].text and "status -6" in found[1].text and found[5].text == "not started"


def test_a_fall_back_and_a_wrong_result_are_failures(tmp_path, capsys, monkeypatch):
    def slow_path():
        warnings.warn("No kernels.", nsgp.SlowPathWarning, stacklevel=1)
        return passing()

    assert _attempt(slow_path) == ("FAILED", "fine. No kernels.")
    on_cpu, *phases = (check.run for check in job.Job(torch.device("cpu"), False, 100, tmp_path).checks())
    assert on_cpu().verdict == "passed"
    torch.save({name: 1.05 * own for name, own in torch.load(tmp_path / "results").items()}, tmp_path / "results")
    assert [phase().verdict for phase in phases] == ["FAILED"] * 3

    monkeypatch.setattr(gpu, "run_checks", lambda *_: [("a", Result.of(False, "")), ("b", passing())])
    assert main(["check-gpu", "--device", "cpu"]) == 2 and "1 of the checks failed" in capsys.readouterr().err


def test_overlapping_kernels_count_once():
    assert job._covered([(5, 9), (1, 4), (2, 3), (8, 12)]) == 10
