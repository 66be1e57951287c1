"""From a file to an answer: info, predictions, and a report that was cut off."""

import shlex
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from gpytorch_nsgp.estimation.objective import Objective
from tests.helpers import close
from tests.io.files import GRID, NAMES, PANEL

QUICK = "--stationary --correlation matern:1.5"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GRID.to_netcdf("grid.nc")
    names = "-" + PANEL.lon.astype(str) + "/" + PANEL.lat.astype(str)
    PANEL.assign(station="st" + names, code="007", height=-1.5).to_csv("panel.csv", index=False)


def run(command):
    assert main(shlex.split(command)) == 0


def test_help_and_version_do_not_import_torch():
    code = "import sys; sys.modules['torch'] = None; from gpytorch_nsgp.cli.main import main; main()"
    for words, expected in (["--version"], nsgp.__version__), (["fit", "--help"], "--coords"):
        assert expected in subprocess.check_output([sys.executable, "-c", code, *words], text=True)


@pytest.mark.parametrize("name", ["grid.nc", "panel.csv", "levels.nc", "bare.nc"])
def test_info_prints_a_command_that_works(name, capsys):
    GRID.expand_dims(level=[0.995, 0.5]).to_netcdf("levels.nc")
    GRID.drop_vars(GRID.coords).to_netcdf("bare.nc")
    run(f"info {name}")
    listing = capsys.readouterr().out
    assert all(word in listing for word in ("tas", "lon", "lat", "160" if name == "panel.csv" else "8"))
    run(f"{listing.splitlines()[-1].removeprefix('nsgp ')} --no-report {QUICK}")
    assert nsgp.load("result/model.nsgp").data.y.shape == (5, 32)


def test_a_grid_with_quantiles_and_samples_follows_cf():
    run(f"fit grid.nc {NAMES} {QUICK} --no-report --out out")
    run("predict out --grid 3 lon=10:30:5 --quantiles 0.05 --samples 400 --noise --out p.nc")
    with netCDF4.Dataset("p.nc") as file:
        assert file.Conventions.startswith("CF-") and "nsgp predict out" in file.history
        assert [file[name].units for name in ("tas_mean", "tas_variance", "lon")] == ["degC", "degC^2", "degrees_east"]
        assert all(own.long_name for own in file.variables.values()) and "_FillValue" not in file["lat"].ncattrs()
    result = xr.load_dataset("p.nc")
    assert (result.lon.values.tolist(), result.lat.values.tolist()) == ([10, 15, 20, 25, 30], [-30, 0, 30])
    close(result.tas_mean, nsgp.load("out/model.nsgp").predict(result).mean.transpose(*result.tas_mean.dims))
    close(result.tas_q5, scipy.stats.norm.ppf(0.05, result.tas_mean, result.tas_variance**0.5))
    close((result.tas_sample < result.tas_q5).mean(), 0.05, 0.01)


def test_a_grid_of_dates():
    GRID.assign_coords(time=pd.date_range("2019-03-01", periods=5)).to_netcdf("days.nc")
    run(f"fit days.nc {QUICK} --no-report --out out")
    run("predict out --grid 2 time=2019-03-02T06:00:2019-03-03:0.25 --out p.csv")
    assert (
        pd.to_datetime(pd.read_csv("p.csv").time).unique() == pd.date_range("2019-03-02 06:00", periods=4, freq="6h")
    ).all()


@pytest.mark.parametrize("points", ["", "panel.csv"])
def test_a_table_keeps_its_other_columns(points):
    run(f"fit panel.csv {NAMES} {QUICK} --no-report --out out" + " --keep station code height" * (not points))
    run(f"predict out {points} --samples 2 --out p.csv")
    result = pd.read_csv("p.csv", dtype={"code": str})
    assert len(result) == len(PANEL) and "tas_sample_2" in result
    assert (result.station == "st-" + result.lon.astype(str) + "/" + result.lat.astype(str)).all()
    assert (result.code == "007").all() and (result.height == -1.5).all()
    run(f"predict out {points} --out p.nc")
    assert xr.load_dataset("p.nc").station.values.tolist() == result.station.tolist()


def test_a_run_that_is_killed_in_the_report_resumes_there(monkeypatch, capsys):
    GRID.where(GRID.time < 2005).to_netcdf("unfilled.nc")
    command = f"fit unfilled.nc {NAMES} {QUICK} --out out"
    with monkeypatch.context() as patch:
        patch.setattr("gpytorch_nsgp.plotting.report.verdict", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert main(command.split()) == 130
    assert "Left out 32 values of 'tas', out of 160" in capsys.readouterr().err
    assert main([*command.split(), "--diagonal"]) == 2
    monkeypatch.delattr(Objective, "__call__")  # Neither the model nor its baselines are fitted again.
    run(command)
    assert sorted(path.name for path in Path("out").iterdir()) == ["model.nsgp", "report.html"]
    assert np.isfinite(nsgp.load("out/model.nsgp").predict().mean).all()
