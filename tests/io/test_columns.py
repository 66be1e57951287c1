"""Covariates, known noise and transforms by name, against the same fits of arrays."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from tests.helpers import close, constant_kernel, noisy_draws

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")

X = nsgp.grid_points([np.linspace(0, 1, 8), np.linspace(0, 1, 7)])
NAMES = {"value": "rain", "coords": ["east", "north"], "realization": "year", "stationary": True}
COLUMNS = {"mean_covariates": ["height", "cover", "wind"], "known_noise": "error", "transform": "log"}


@functools.cache
def grid():
    rng, cells = np.random.default_rng(0), ("east", "north")
    height, wind, cover = rng.normal(size=(8, 7)), rng.normal(size=(4, 8, 7)), rng.choice(["wood", "field"], (8, 7))
    process = noisy_draws(constant_kernel([[9.0, 0], [0, 9.0]]), X, 4).numpy().reshape(4, 8, 7)
    rain = np.exp(0.3 * process + 0.5 * height + 0.2 * wind + (cover == "wood"))
    error = 0.01 * rng.random(rain.shape) * rain**2
    rain[rng.random(rain.shape) < 0.1] = np.nan
    variables = {name: (("year", *cells), own) for name, own in {"rain": rain, "wind": wind, "error": error}.items()}
    coords = {"year": [2001, 2002, 2003, 2004], "east": X[::7, 0].numpy(), "north": X[:7, 1].numpy()}
    return xr.Dataset(variables | {"height": (cells[::-1], height.T), "cover": (cells, cover)}, coords)


def table():
    return grid().to_dataframe(["year", "east", "north"]).reset_index()


@functools.cache
def arrays():
    flat = {name: table()[name].to_numpy().reshape(4, -1) for name in grid()}
    covariates = np.stack([flat["height"], flat["cover"] == "wood", flat["wind"]], -1)
    columns = {"mean_covariates": covariates, "known_noise": flat["error"]}
    fitted = nsgp.fit(X, flat["rain"], transform="log", stationary=True, **columns)
    return fitted, flat["rain"], columns


@pytest.mark.parametrize("kind", ["grid", "table"])
def test_names_give_the_fit_of_the_arrays(kind, tmp_path):
    data, (plain, y, columns) = grid() if kind == "grid" else table()[::-1], arrays()
    nsgp.fit(data, **NAMES, **COLUMNS).save(tmp_path / "model")
    fitted = nsgp.load(tmp_path / "model")
    assert list(fitted.coefficients) == ["constant", "height", "cover = wood", "wind"]

    def flat(result):
        return (result if isinstance(result, xr.DataArray) else result.sort_index()).to_numpy().reshape(4, -1)

    expected, noisy = plain.predict(X, mean_covariates=columns["mean_covariates"]), plain.predict(X, True, **columns)
    for prediction in fitted.predict(), fitted.predict(data), fitted.predict(table().sample(frac=1, random_state=0)):
        close(flat(prediction.mean), expected.mean, 1e-4)
        close(flat(prediction.interval(0.9)[1]), expected.quantile(0.95), 1e-4)
    close(flat(fitted.predict(data, noise=True).variance), noisy.variance, 1e-4)
    close(fitted.log_likelihood(data), plain.log_likelihood(X, y, **columns), 1e-4)
    close(flat(fitted.condition_on(data).predict().mean), expected.mean, 1e-4)
    close(fitted.sample(grid(), 500).mean("sample").to_numpy().reshape(4, -1) / expected.mean.numpy(), 1, 0.02)


def test_covariates_missing_at_new_points_are_named():
    fitted = nsgp.fit(grid(), **NAMES, mean_covariates="height")
    for new in table().drop(columns="height"), {"east": [0.5], "north": [0.5]}, X.numpy():
        with pytest.raises(ValueError, match="lack 'height'"):
            fitted.predict(new)
    with pytest.raises(ValueError, match="Row 3 of the new points lacks 'height'"):
        fitted.predict(table().assign(height=lambda own: own.height.mask(own.index == 3)))
    with pytest.warns(UserWarning, match="'height' is missing at 7 points"):
        masked = fitted.predict(grid().assign(height=grid().height.where(grid().east > 0))).mean
    assert masked[:, 0].isnull().all()
    close(masked[:, 1:], fitted.predict().mean[:, 1:])
    by_value = fitted.predict(X.numpy(), mean_covariates=grid().height.T.to_numpy().ravel())
    close(by_value.mean, fitted.predict().mean.to_numpy().ravel())


def test_standardize_scales_the_known_noise():
    data = grid().assign(rain=grid().rain.fillna(1.0))
    fitted = nsgp.fit(data, **NAMES, known_noise="error", standardize=True)
    close(fitted.data.known_noise, (data.error / data.rain.var("year", ddof=1)).to_numpy().ravel())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"height": np.nan}, {"mean_covariates": ["height"]}, "'height' is missing or infinite for"),
        ({"code": ["?", *map(str, range(223))]}, {"mean_covariates": ["code"]}, "numbers, but also '\\?'"),
        ({}, {"mean_covariates": ["rain"]}, "the value to model"),
        ({}, {"mean_covariates": np.ones(224)}, "are names"),
        ({}, {"known_noise": "cover"}, "must hold numbers"),
        ({}, {"known_noise": "wind"}, "negative"),
        ({}, {"transform": "log", "standardize": True}, "drop one"),
        ({}, {"mean": "field", "detrend": True}, "drop one"),
        (
            {"rain": lambda own: own.rain.mask(own.index == 7, -2)},
            {"transform": "log"},
            "-2 at east = 0.142857, north = 0",
        ),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ValueError, match=message):
        nsgp.fit(table().assign(**change), **NAMES, **options)


def test_the_command_and_its_config(tmp_path, capsys):
    table().to_csv(tmp_path / "rain.csv", index=False)
    keys = NAMES | COLUMNS | {"data": "rain.csv", "out": "out", "num_scales": 1, "num_patterns": 0}
    (tmp_path / "fit.toml").write_text("".join(f"{k} = {v!r}\n" for k, v in keys.items()).replace("True", "true"))
    assert main(["run", str(tmp_path / "fit.toml")]) == 0
    assert "cover = wood" in capsys.readouterr().out
    words = ["predict", tmp_path / "out", tmp_path / "rain.csv", "--noise", "--out", tmp_path / "new.csv"]
    assert main(list(map(str, words))) == 0
    plain, _, columns = arrays()
    close(pd.read_csv(tmp_path / "new.csv").rain_variance, plain.predict(X, True, **columns).variance.ravel(), 1e-4)
