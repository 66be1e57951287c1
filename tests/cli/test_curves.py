"""A long table of curves, from nsgp info to the scores of new subjects."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from tests.helpers import close


def trial(count, seed=0):
    rng, ids = np.random.default_rng(seed), np.arange(count).repeat(5)
    age, arm = rng.uniform(1, 18, len(ids)).round(1), np.array(["control", "drug"])[ids % 2]
    height = 70 + 6 * age - 0.15 * age**2 + 5 * rng.normal(size=count)[ids] + 9 * (ids % 2) + rng.normal(size=len(ids))
    return pd.DataFrame({"child": [f"{seed}-{k:03}" for k in ids], "arm": arm, "age": age, "height": height})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curves")
    trial(40).to_csv(folder / "trial.csv", index=False)
    trial(3, 1).groupby("child").head(2).to_csv(folder / "new.csv", index=False)
    roles = "--value height --realization child --mean-covariates arm --quiet --out"
    assert main(["fit", str(folder / "trial.csv"), *roles.split(), str(folder)]) == 0
    return folder


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ({"child": "id"}, "--coords age --realization id"),
        ({"child": "Subject_ID", "age": "wavelength"}, "--coords wavelength --realization Subject_ID"),
        ({"child": "cow", "age": "week"}, "--coords week --realization cow"),
    ],
)
def test_info_takes_subjects_for_realizations(tmp_path, capsys, columns, roles):
    table = trial(8)
    table["child"] = table.child if "cow" in roles else pd.factorize(table.child)[0]
    table.rename(columns=columns).to_csv(tmp_path / "a.csv", index=False)
    assert main(["info", str(tmp_path / "a.csv")]) == 0
    assert f"--value height {roles} --out" in shlex.join(shlex.split(capsys.readouterr().out.splitlines()[-1]))


def test_the_report_shows_the_curves(folder):
    titles = re.findall("<figcaption><strong>(.*?)\\.<", (folder / "report.html").read_text())
    assert titles[:5] == ["The mean curve", "The leading modes", "Their running total", "The scores", "Four curves"]


@pytest.mark.parametrize("given", [None, "new.csv"])
def test_scores_are_written_as_python_gives_them(folder, tmp_path, given):
    more = ["--given", str(folder / given)] if given else []
    assert main(["scores", str(folder), "--num", "2", "--out", str(tmp_path / "scores.csv"), *more]) == 0
    fitted, table = nsgp.load(folder / "model.nsgp"), pd.read_csv(tmp_path / "scores.csv", index_col="child")
    found = (fitted.condition_on(pd.read_csv(folder / given)) if given else fitted).fpca(2)
    assert list(table) == ["score_1", "score_1_error", "score_2", "score_2_error"]
    assert list(table.index) == list(found.scores.index) and len(table) == (3 if given else 40)
    close(table.score_1.to_numpy(), found.scores[1].to_numpy())
    close(table.score_2_error.to_numpy(), found.score_errors[2].to_numpy())


def test_new_subjects_are_predicted_over_the_fitted_ages_in_their_own_arms(folder, tmp_path):
    more = ["--given", str(folder / "new.csv"), "--grid", "18", "--out", str(tmp_path / "curves.csv")]
    assert main(["predict", str(folder), *more]) == 0
    table, hidden = pd.read_csv(tmp_path / "curves.csv"), trial(3, 1).groupby("child").tail(3)
    assert len(table) == 54 and (table.age.min(), table.age.max()) == (trial(40).age.min(), trial(40).age.max())
    for child, rows in hidden.groupby("child"):
        curve = table[table.child == child]
        assert np.abs(np.interp(rows.age, curve.age, curve.height_mean) - rows.height).max() < 5


def test_a_subject_keeps_its_covariates_at_new_points(folder):
    fitted, rows = nsgp.load(folder / "model.nsgp"), trial(40).iloc[::7].assign(age=9.05)
    close(fitted.predict(rows.drop(columns="arm")).mean.to_numpy(), fitted.predict(rows).mean.to_numpy())
    assert abs(list(fitted.coefficients.values())[1].estimate - 9) < 4


def test_components_have_the_labels_of_a_grid_with_dates_and_uneven_visits():
    days = np.r_[np.arange(16), np.arange(30, 101, 10)]
    rng, covariance = np.random.default_rng(0), np.exp(-((np.arange(101)[:, None] - np.arange(101)) ** 2) / 1000)
    y = rng.multivariate_normal(np.zeros(101), covariance, 100)[:, days] + 0.1 * rng.normal(size=(100, 24))
    dates = np.datetime64("2020-01-01") + days.astype("m8[D]")
    fitted = nsgp.fit(xr.DataArray(y, {"id": np.arange(100) + 7, "date": dates}, name="y"), realization="id")
    found, values = fitted.fpca(2), np.linalg.eigvalsh(covariance)
    assert found.surfaces.dims == ("component", "date") and found.mean.date[-1] == dates[-1]
    assert found.scores.dims == ("id", "component") and found.scores.id[0] == 7
    assert abs(found.eigenvalues[0] / values[-1] - 1) < 0.3
    for share in found.cfve[0], fitted.eigensurfaces(2).cfve[0]:
        assert abs(share - values[-1] / values.sum()) < 0.08
    close(
        fitted.eigensurfaces(2, weights=np.ones(24)).cfve, nsgp.eigensurfaces(fitted.covariance, fitted.data.x, 2).cfve
    )
