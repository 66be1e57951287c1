"""Nothing is leaked, lost or replaced by halves."""

import contextlib
import os
import shlex
import signal
import stat
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
RNG, QUICK = np.random.default_rng(0), "--stationary --no-report --quiet"
TABLE = pd.DataFrame(RNG.uniform(0, 10, (40, 2)).round(3), columns=["x", "y"])
TABLE["v"] = np.sin(TABLE.x / 2) + 0.1 * RNG.normal(size=40)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def status(command):
    return main(shlex.split(command))


def fit(table=TABLE, options=""):
    table.to_csv("a.csv", index=False)
    assert status(f"fit a.csv --value v --out r --overwrite {QUICK} {options}") == 0


def test_a_model_holds_only_the_columns_that_it_needs_or_is_asked_to_keep():
    table = TABLE.assign(email="someone@example.org", note=["é" * 100_000, *"n" * 39])
    fit(table, "--keep note")
    assert b"example.org" not in Path("r/model.nsgp").read_bytes() and os.path.getsize("r/model.nsgp") < 1e6
    assert status("predict r --out p.csv") == 0
    result = pd.read_csv("p.csv")
    assert "email" not in result and result.note.tolist() == table.note.tolist()
    nsgp.fit(nsgp.read_data("a.csv", ["v", "x", "y"], keep_others=True), "v", coords=["x", "y"], stationary=True).save(
        "m"
    )
    assert b"example.org" not in Path("m").read_bytes()


@contextlib.contextmanager
def full_disk(room):
    resource = pytest.importorskip("resource")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("name", ["map.tif", "map.nc", "map.csv"])
def test_a_full_disk_leaves_the_earlier_file_and_an_overwrite_its_mode(name, capsys):
    fit()
    command, path = f"predict r --grid 40 --out {name} --overwrite --quiet", Path(name)
    assert status(command) == 0
    path.chmod(0o600)
    good, listing = path.read_bytes(), sorted(os.listdir())
    for room in 4000, len(good) - 200:
        with full_disk(room):
            assert status(command) == 2
        assert path.read_bytes() == good and sorted(os.listdir()) == listing
    assert status(command) == 0 and stat.S_IMODE(path.stat().st_mode) == 0o600


def test_no_input_is_replaced(capsys):
    fit()
    model, table = Path("r/model.nsgp").read_bytes(), Path("a.csv").read_text()
    Path("other.nsgp").write_bytes(model)
    for command in "report r --out r/model.nsgp", "report r --out other.nsgp", "predict r a.csv --out a.csv":
        assert status(f"{command} --overwrite") == 2
    assert Path("r/model.nsgp").read_bytes() == Path("other.nsgp").read_bytes() == model
    assert Path("a.csv").read_text() == table


def test_two_fits_do_not_share_a_folder(capsys):
    fit()
    with filelock.FileLock("r/.model.nsgp.lock"):
        assert status(f"fit a.csv --out r --overwrite {QUICK}") == 2
    assert "Another command is writing" in capsys.readouterr().err


def test_a_sidecar_stays_unless_it_would_misplace_the_map():
    fit(options="--crs EPSG:32632")
    sidecar = Path("map.tif.aux.xml")
    for content in "<Metadata/>", "<SRS>EPSG:4326</SRS>":
        sidecar.write_text(text := f"<PAMDataset>{content}</PAMDataset>")
        assert status("predict r --grid 5 --out map.tif --overwrite") == 0
        assert Path(f"{sidecar}{'.1' * ('SRS' in content)}").read_text() == text
        with rasterio.open("map.tif") as file:
            assert file.crs.to_epsg() == 32632


def test_a_column_with_the_name_of_a_result_is_kept():
    fit(TABLE.assign(variance=np.arange(40)))
    assert status("fields r a.csv --out f.csv") == 0
    result = pd.read_csv("f.csv")
    assert result.variance_column.tolist() == list(range(40)) and result.variance.nunique() == 1


def test_a_checkpoint_is_no_result(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    TABLE.to_csv("a.csv", index=False)
    monkeypatch.setattr("gpytorch_nsgp.estimation.optimizer.Optimizer.find_mode", interrupt)
    assert status(f"fit a.csv --out r {QUICK}") == 130
    Path("copy").write_bytes(Path("r/checkpoint.nsgp").read_bytes())
    for model in "r", "r/checkpoint.nsgp", "copy":
        assert status(f"predict {model} --out p.csv") == 2 and "has not finished" in capsys.readouterr().err


def test_info_prints_no_escape_codes_and_a_command_that_runs(capsys):
    TABLE.rename(columns={"v": "-log\x1b[31mp"}).to_csv("a.csv", index=False)
    assert status("info a.csv") == 0
    assert "\x1b" not in (text := capsys.readouterr().out)
    assert status(f"{text.splitlines()[-1].removeprefix('nsgp')} {QUICK}") == 0
    assert "\x1b" not in capsys.readouterr().out


@pytest.mark.parametrize(("name", "number"), [("v", 9999), ("lon", -99)])
def test_a_fill_value_that_may_be_real_is_settled_by_the_user(name, number, capsys):
    table = TABLE.assign(v=np.exp(5 + 2 * TABLE.v)).rename(columns={"x": "lon", "y": "lat"})
    table.loc[3, name] = number
    table.to_csv("a.csv", index=False)
    assert status(f"fit a.csv --out r {QUICK}") == 2
    assert f"--not-missing {number} or --missing {number}" in capsys.readouterr().err
    for flag, count in ("not-missing", 40), ("missing", 39):
        fit(table, f"--{flag} {number}")
        assert nsgp.load("r/model.nsgp").data.num_values == count
    data = nsgp.read_data("a.csv", not_missing=number)
    assert nsgp.fit(data, "v", coords=["lon", "lat"], stationary=True).data.num_values == 40


def test_labels_stay_labels():
    plots, doses = ["1.1", "1.10"] * 20, ["None", "None", "Marsh 12", "May 13", "1-2"] * 8
    fit(TABLE.assign(plot=plots, dose=doses), "--realization plot --mean-covariates dose")
    fitted = nsgp.load("r/model.nsgp")
    assert fitted.labels.tolist() == plots[:2] and fitted.data.encoding.levels == [sorted(set(doses))]
    TABLE[:3].assign(plot="1.10", dose="None").to_csv("b.csv", index=False)
    assert status("predict r b.csv --out p.csv") == 0 and set(pd.read_csv("p.csv", dtype=str)["plot"]) == {"1.10"}
    with pytest.raises(ValueError, match=r"1\.1 and 1\.10 .* labels="):
        nsgp.fit(nsgp.read_data("a.csv"), "v", coords=["x", "y"], realization="plot")
    assert nsgp.read_data("a.csv", labels=["plot"])["plot"].tolist() == plots


def test_an_empty_category_is_named(capsys):
    TABLE.assign(dose=["", *["low", "high", "none"] * 13]).to_csv("a.csv", index=False)
    assert status(f"fit a.csv --value v --mean-covariates dose --out r {QUICK}") == 2
    assert "'dose' is missing or infinite for 1 values" in capsys.readouterr().err


def test_the_mean_of_a_table_with_bounds_is_that_of_the_values():
    table = pd.DataFrame(RNG.uniform(0, 10, (300, 2)), columns=["x", "y"])
    values = np.exp(2 + np.sin(table.x) / 2 + 0.8 * RNG.normal(size=300))
    fitted = nsgp.fit(
        table.assign(v=values.astype(object).mask(values < 5, "<5")),
        "v",
        coords=["x", "y"],
        transform="log",
        stationary=True,
    )
    process, observed = (fitted.predict(table, noise).mean for noise in (False, True))
    np.testing.assert_allclose(process, observed, 1e-6)
    assert abs(process.mean() / values.mean() - 1) < 0.08
    assert abs(fitted.sample(table, 50, True).mean() / process.mean() - 1) < 0.05
    assert fitted.predict(table, True, censored_below=5).quantile(0.01).min() == 5


GEOSTATIONARY = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}
GEOSTATIONARY |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}
UTM = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 9.0}
UTM |= {"scale_factor_at_central_meridian": 0.9996, "latitude_of_projection_origin": 0.0}


@pytest.mark.parametrize(
    ("mapping", "units", "middle", "step", "metres", "system"),
    [
        (GEOSTATIONARY, "rad", (-0.03, 0.09), 1e-3, 35786023.0, "+proj=geos +h=35786023 +lon_0=-75 +sweep=x"),
        (UTM | {"false_easting": 500.0}, "km", (450.0, 5300.0), 1.0, 1e3, "EPSG:32632"),
        (UTM | {"false_easting": 500e3}, "km", (450.0, 5300.0), 1.0, 1e3, "EPSG:32632"),
    ],
)
def test_a_map_lies_where_the_units_of_its_grid_mapping_say(mapping, units, middle, step, metres, system):
    coords = {
        name: (
            name,
            center + step * np.arange(-3, 4),
            {"units": units, "standard_name": f"projection_{name}_coordinate"},
        )
        for name, center in zip("xy", middle, strict=True)
    }
    values = np.sin(np.arange(7) / 2) + np.cos(np.arange(7))[:, None] + 0.05 * RNG.normal(size=(7, 7))
    xr.Dataset({"t": (("y", "x"), values, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, coords).to_netcdf("a.nc")
    assert status(f"fit a.nc --out r {QUICK}") == status("predict r --out map.tif") == 0
    expected = pyproj.Transformer.from_crs(system, 4326, always_xy=True).transform(*np.multiply(middle, metres))
    with rasterio.open("map.tif") as file:
        found = pyproj.Transformer.from_crs(file.crs.to_wkt(), 4326, always_xy=True).transform(*file.xy(3, 3))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    place = pd.DataFrame([expected], columns=["lon", "lat"])
    assert abs(nsgp.load("r/model.nsgp").predict(place).mean.item() - values[3, 3]) < 0.2
