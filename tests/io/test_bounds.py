"""Bounds, limits and exposures in tables, and through the command."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
QUICK = {"coords": ["x", "y"], "stationary": True, "num_scales": 1}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    own = pd.DataFrame(rng.random((150, 2)).round(4), columns=["x", "y"])
    signal = np.sin(6 * own.x) + np.cos(4 * own.y)
    own["lead"], own["hooks"] = (1.5 + signal + 0.2 * rng.standard_normal(150)).round(3), rng.integers(1, 9, 150)
    return own.assign(fish=rng.poisson(own.hooks * np.exp(signal)), seen=(signal + rng.standard_normal(150) > 0) * 1)


def as_reported(values, below="<0.5", above=">3"):
    return values.astype(object).mask(values <= 0.5, below).mask(values >= 3, above)


@pytest.fixture(scope="module")
def expected(table):
    return nsgp.fit(table, "lead", **QUICK, censored_below=0.5, censored_above=3).predict(table, noise=True)


@pytest.mark.parametrize(
    ("signs", "options"),
    [
        (("<0.5", ">3"), {}),
        (("< 0,5", "≥ 3,0"), {"sep": ";"}),
        (("<=.5", ">=3e0"), {"sep": "\t"}),
        (("<0.5", ">3"), None),
    ],
)
def test_bounds_are_read_as_limits(table, expected, signs, options, tmp_path):
    reported = table.assign(lead=as_reported(table.lead, *signs))
    if options is not None:
        text = reported.to_csv(index=False, **options)
        (tmp_path / "lead.csv").write_text(text.replace(".", ",") if "," in signs[0] else text, encoding="utf-8")
        reported = nsgp.read_data(tmp_path / "lead.csv")
    fitted = nsgp.fit(reported, "lead", **QUICK)
    assert f"{(table.lead <= 0.5).sum()} values below a limit, {(table.lead >= 3).sum()} above" in fitted.summary()
    found = fitted.predict(table, noise=True)
    close(found.mean.to_numpy(), expected.mean.to_numpy(), 1e-6)
    assert found.interval()[0].min() == 0.5


def test_bounds_that_differ_are_a_column_of_limits(table):
    limits = np.where(table.x < 0.5, 0.5, 1.0)
    is_low = table.lead <= limits
    reported = table.assign(lead=table.lead.astype(object).mask(is_low, pd.Series(limits).map("<{}".format)))
    named = table.assign(limit=np.where(is_low, limits, np.nan))
    fits = nsgp.fit(reported, "lead", **QUICK), nsgp.fit(named, "lead", **QUICK, censored_below="limit")
    close(*(own.predict(table).mean.to_numpy() for own in fits), 1e-6)


def test_a_bound_anywhere_else_is_a_mistake(table, tmp_path, capsys):
    reported = table.assign(lead=as_reported(table.lead))
    with pytest.raises(ValueError, match="'lead' has bounds such as"):
        nsgp.fit(reported, "fish", **QUICK, mean_covariates=["lead"])
    with pytest.raises(ValueError, match="needs likelihood='gaussian'"):
        nsgp.fit(reported, "lead", **QUICK, likelihood="student_t")
    for changed, words in (
        (reported.replace("<0.5", "<LOD"), "'<LOD'"),
        (table.replace(table.x[4], "<0.1"), "Line 6, column 'x'"),
    ):
        changed.to_csv(tmp_path / "lead.csv", index=False)
        assert main(["fit", str(tmp_path / "lead.csv"), "--value=lead", "--coords", "x", "y", f"--out={tmp_path}"]) == 2
        assert words in capsys.readouterr().err


def test_an_outlier_is_named_by_its_line(table, tmp_path):
    table.assign(lead=table.lead.mask(table.index == 40, 250.0)).to_csv(tmp_path / "lead.csv", index=False)
    fitted = nsgp.fit(nsgp.read_data(tmp_path / "lead.csv"), "lead", **QUICK)
    assert fitted.state.diagnostics.outliers.places == ["line 42 (250)"]


def test_a_grid_of_counts_with_an_exposure_and_realizations():
    rng, axes = np.random.default_rng(0), {"year": [1, 2], "y": np.arange(7.0), "x": np.arange(8.0)}
    area = xr.DataArray(rng.uniform(20, 90, (7, 8)), {"y": axes["y"], "x": axes["x"]})
    rate = np.exp(np.sin(area.x / 2) + np.cos(area.y / 2))
    cases = xr.DataArray(rng.poisson((area * rate).to_numpy(), (2, 7, 8)), axes)
    data = xr.Dataset({"cases": cases, "area": area})
    fitted = nsgp.fit(data, "cases", **QUICK, realization="year", likelihood="poisson", exposure="area")
    assert abs(fitted.predict(noise=True).mean / rate - 1).mean() < 0.1
    close(fitted.predict(data, noise=True).mean.to_numpy(), (fitted.predict(noise=True).mean * area).to_numpy())


@pytest.mark.parametrize(
    ("words", "phrases"),
    [
        (
            ["--value=fish", "--likelihood=poisson", "--exposure=hooks"],
            ["exposure of one", "overdispersion", "Each tenth"],
        ),
        (["--value=seen", "--likelihood=bernoulli"], ["Brier score", "Its probabilities", "like probabilities"]),
        (["--value=lead"], ["values below a limit", "Each tenth"]),
        (["--value=fish", "--likelihood=student_t"], ["degrees of freedom", "Each tenth"]),
    ],
)
def test_the_command_fits_reports_and_predicts(table, words, phrases, tmp_path):
    table.assign(lead=as_reported(table.lead)).to_csv(path := tmp_path / "survey.csv", index=False)
    assert not main(["fit", str(path), *words, "--coords", "x", "y", "--stationary", f"--out={tmp_path}", "--quiet"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(phrase in page for phrase in phrases) and "No model was compared" not in page

    def means(*more):
        assert not main(
            ["predict", str(tmp_path), str(path), "--noise", *more, f"--out={tmp_path}/new.csv", "--overwrite"]
        )
        return pd.read_csv(tmp_path / "new.csv").filter(like="_mean").iloc[:, 0].to_numpy()

    found = means("--quantiles", "0.1", "--samples", "2")
    assert found.min() >= (0.5 if words == ["--value=lead"] else 0) or "student_t" in words[-1]
    if "--exposure=hooks" in words:
        close(found, means("--exposure=2") * table.hooks.to_numpy() / 2, 1e-6)


def test_info_gives_the_range_of_a_column_with_bounds(tmp_path, capsys):
    (path := tmp_path / "lab.csv").write_text("x,y,lead\n0,0,<0.5\n1,0,2.5\n0,1,>100\n1,1,\n")
    assert not main(["info", str(path)])
    assert "0.5 to 100, with 2 bounds" in capsys.readouterr().out


def test_a_reading_that_equals_the_bound_is_not_censored_and_the_limit_still_holds(table):
    reported = table.assign(lead=as_reported(table.lead))
    reported.loc[(table.lead - 0.5).where(table.lead > 0.5).nsmallest(3).index, "lead"] = 0.5
    fitted = nsgp.fit(reported, "lead", **QUICK)
    assert f"{(table.lead <= 0.5).sum()} values below a limit" in fitted.summary()
    assert fitted.predict(table, noise=True).interval()[0].min() == 0.5


def test_a_word_among_the_values_of_a_frame_is_named(table):
    with pytest.raises(ValueError, match=r"such as 'n\.d\.'"):
        nsgp.fit(table.assign(lead=table.lead.astype(str).mask(table.index == 9, "n.d.")), "lead", **QUICK)


@pytest.mark.parametrize("words", [("FALSE", "TRUE"), ("False", "True"), ("no", "Yes"), ("absent", "present")])
def test_presence_may_be_written_in_words(table, words, tmp_path):
    gappy = table.assign(seen=table.seen.mask(table.index == 3))
    gappy.assign(seen=gappy.seen.map(dict(enumerate(words)))).to_csv(tmp_path / "seen.csv", index=False)
    fits = (
        nsgp.fit(own, "seen", **QUICK, likelihood="bernoulli") for own in (nsgp.read_data(tmp_path / "seen.csv"), gappy)
    )
    close(*(own.predict(table, noise=True).mean.to_numpy() for own in fits), 1e-9)
