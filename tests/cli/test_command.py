import html.parser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from gpytorch_nsgp.estimation.objective import Objective
from tests.helpers import close, noisy_draws, trending_kernel

CONFIGS = Path(__file__).parents[2] / "configs"
NAME = r"=<script>$\x$"
FIT = ["fit", "data.csv", "--value", NAME, "--coords", "a", "<b>", "--realization", "year", "--out", "out"]


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    axis = np.linspace(0, 1, 9)
    y = noisy_draws(trending_kernel(), nsgp.grid_points([axis, axis]), 8).view(8, 9, 9)
    xr.DataArray(y.numpy(), {"year": range(8), "a": axis, "<b>": axis}, name=NAME).to_dataframe().to_csv("data.csv")


class Tags(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]


def test_fit_predict_report(capsys):
    assert main([*FIT, "--num-basis", "3"]) == 0
    output = capsys.readouterr()
    assert "converged" in output.out and "Fitting" in output.err
    assert sorted(path.name for path in Path("out").iterdir()) == ["model.nsgp", "report.html"]
    page = Tags(Path("out/report.html").read_text())
    assert not {"script", "b"} & set(page.tags) and page.tags.count("tr") == 6
    assert len(page.sources) >= 5 and all(source.startswith("data:image/png") for source in page.sources)

    Path("new.csv").write_text("A;<b>\n0,5;0,25\n")
    assert (
        main(["predict", "out", "new.csv", "--out", "p.csv"])
        == main(["predict", "out", "--out", "p.nc", "--noise"])
        == 0
    )
    close(pd.read_csv("p.csv")[f"'{NAME}_mean"], nsgp.load("out/model.nsgp").arrays.predict([[0.5, 0.25]]).mean[:, 0])
    assert xr.open_dataset("p.nc").sizes["row"] == 8 * 81

    before = Path("out/model.nsgp").read_bytes()
    assert main(FIT) == main(["report", "out"]) == main(["predict", "out", "--out", "p.nc"]) == 2
    assert "--overwrite" in capsys.readouterr().err and Path("out/model.nsgp").read_bytes() == before


@pytest.mark.parametrize("options", [["--stationary"], ["--vary-along", "a", "--num-basis", "3"]])
def test_report_of_one_realization(options):
    assert (
        main([*FIT[:7], "--select", "year=3", "--out", "out", "--no-report", *options])
        == main(["report", "out/model.nsgp"])
        == 0
    )
    assert "spatial blocks" in Path("out/report.html").read_text()


def test_ctrl_c_then_the_same_command(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(Objective, "information", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert main([*FIT, "--stationary", "--no-report"]) == 130
    assert main([*FIT, "--stationary", "--no-report"]) == 0
    assert "Resuming" in capsys.readouterr().err


def test_config():
    Path("fit.toml").write_text(
        f"data = 'data.csv'\nvalue = '{NAME}'\ncoords = ['a', '<b>']\nrealization = 'year'\nout = 'out'\n"
        "correlation = 'matern:1'\nnum_basis = 3\nperiods = { a = 2.0 }\nno_report = true\ndiagonal = false\n"
        "vary_noise = false\n"
    )
    assert main(["run", "fit.toml"]) == 0
    options = nsgp.load("out/model.nsgp").options
    assert options.vary_noise is False
    assert (options.correlation.nu, options.periods, options.diagonal) == (1.0, {0: 2.0}, False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*FIT, "--realization", "yaer"], "Did you mean 'year'"),
        ([*FIT, "--stationery"], "Did you mean '--stationary'"),
        ([*FIT, "--correlation", "matern:-1"], "nu must be"),
        (["fit", "absent.csv", *FIT[2:]], "absent.csv"),
        (["fti"], "Did you mean 'fit'"),
        ([], "required"),
        (["predict", "data.csv", "--out", "p.csv"], "not a gpytorch-nsgp model"),
        (["predict", "out", "--out", "p.txt"], ".nc or .csv"),
        (["run", "bad.toml"], "Did you mean 'num_basis'"),
        (["run", "data.csv"], "not valid TOML"),
        (
            ["fit", "large.nc", "--value", "v", "--coords", "i", "j", "--method", "exact", "--out", "out"],
            "--method vecchia",
        ),
    ],
)
def test_a_mistake_is_one_line(words, message, capsys):
    Path("bad.toml").write_text("num_bases = 3")
    xr.DataArray(np.ones((200, 200)), dims=["i", "j"], name="v").to_netcdf("large.nc")
    assert main([*words, "--quiet"] if len(words) > 1 else words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("nsgp: error: ") and message in line


def quick(name):
    assert main(["run", str(CONFIGS / f"{name}.toml"), "--quick", "--out", "study"]) == 0
    assert Path("study/eigensurfaces.png").exists()
    return {path.stem: pd.read_csv(path) for path in Path("study").glob("*.csv")}


@pytest.mark.slow
def test_study_1():
    tables = quick("study1")
    explained = tables["cfve"].iloc[1:]
    assert (explained["Matérn 3/2"] > explained[["Product FPCA", "Marginal FPCA"]].max(axis=1)).all()
    separable, matern = tables["nelson_aalen"].iloc[:, 1]
    assert matern < separable


@pytest.mark.slow
def test_study_2():
    defaults, unpenalised = quick("study2")["ise"]["ISE log A11"]
    assert defaults < 1.5 and unpenalised > 0.68  # 6 × 6 splines can do no better.


@pytest.mark.slow
def test_study_3():
    assert quick("study3")["recovery"]["RMSE of rho23"][0] < 0.15
