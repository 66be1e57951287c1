"""The examples, and the code in the manual."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.arguments import parse
from gpytorch_nsgp.cli.main import main
from tests.helpers import on_two_ranks

ROOT = Path(__file__).parents[1]
WIND = ROOT.parent / "shared/data/irish_wind.csv"


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))

    return run


def test_demo(run, capsys):
    run("demo", "--stride", 4)
    diagonal, full, default = map(float, re.findall(r"(?:stationary|default) +(-?[\d.]+)", capsys.readouterr().out))
    assert default > max(diagonal, full) + 0.1
    assert len(list(Path("output/demo").glob("*.png"))) == 2


def test_training_loop(run):
    result = run("training_loop")
    assert result["rmse"] < 0.08 and result["left"] > 2 * result["right"]


@pytest.mark.slow
def test_bayesian_optimization(run):
    result = run("bayesian_optimization", "--seeds", 3, "--budget", 11)
    assert result["evaluations"](result["log_peak"], 3, True, 20) <= 20  # One random point in 1,400 is close enough.


def test_nuts(run):
    result = run("nuts")
    assert result["left"] > 3 * result["right"]


def test_neural_field(run):
    assert run("neural_field")["error"] < 0.2


def test_variational_classifier(run):
    assert run("variational_classifier")["accuracy"] > 0.92


@pytest.mark.slow
def test_several_processes():
    summary = on_two_ranks(ROOT / "examples/several_processes.py")
    assert float(re.search(r"noise variance +(\S+)", summary)[1]) == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_global_fields(run):
    fits = run("global_fields", "--stride", 6, "--num-basis", 5, "--correlations", "exponential")["results"][
        "exponential"
    ]
    assert fits["sphere"][2] > max(fits["separable"][2], fits["stationary sphere"][2])


@pytest.mark.skipif(not WIND.exists(), reason="the Irish wind data are not distributed with the package")
@pytest.mark.slow
def test_irish_wind(run):
    assert run("irish_wind", WIND, WIND.with_name("irish_wind_stations.csv"))["lag"].lower.min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_manual(page, run):
    """Python and ``console`` blocks run in order. Commands in ``sh`` blocks take minutes, and are only parsed."""
    text, scope = page.read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("$ nsgp"):
                assert main(shlex.split(line)[2:]) == 0
            elif line.startswith("nsgp ") and language == "sh":
                assert parse(shlex.split(line, comments=True)[1:]).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in [*nsgp.__all__, *nsgp.plotting.__all__] if not re.search(rf"`{name}\b", text)] == []
