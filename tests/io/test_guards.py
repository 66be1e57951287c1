"""Limits, files that are not what they seem, and any bytes at all."""

import contextlib
import functools
import io
import json
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.cli.main import main
from tests.helpers import close
from tests.io.files import GRID, POINTS, UTM, taken, write_raster

many = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])

CAPPED = """
import resource, shlex, sys
import gpytorch_nsgp.cli.commands, gpytorch_nsgp.cli.maps, rasterio, rioxarray
from gpytorch_nsgp.cli.main import main
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600 * 2**20,) * 2)
for command in sys.argv[1:]:
    print(main(shlex.split(command) + ["--quiet"]), file=sys.stderr)
"""


def write_sparse(path, side, transform=UTM):
    layout = {"width": side, "height": side, "count": 1, "dtype": "float64", "nodata": -1, "transform": transform}
    with rasterio.open(path, "w", "GTiff", crs="EPSG:32632", tiled=True, sparse_ok=True, **layout) as file:
        file.write(np.arange(9.0).reshape(1, 3, 3), window=((0, 3), (0, 3)))


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_limits_come_before_the_work():
    write_sparse("huge.tif", 20_000), write_sparse("large.tif", 4_000)
    write_sparse("tilted.tif", 20_000, UTM * rasterio.Affine.rotation(10))
    write_raster("a.tif")
    assert main(["fit", "a.tif", "--stationary", "--no-report", "--out", "out"]) == 0
    expected = {
        "fit huge.tif --out other": "400,000,000 values, over the limit of 20,000,000",
        "fit tilted.tif --out other": "400,000,000 cells, over the limit of 20,000,000",
        "fit large.tif --out other": "GB is free",
        "predict out huge.tif --out p.nc": "over the limit of 200,000,000",
        "predict out --samples 100000000 --out p.nc": "over the limit of 100,000",
        "predict out --grid 100 --samples 50000 --out p.nc": "over the limit of 200,000,000",
        "predict out --grid 100 --samples 10000 --out p.nc": "GB is free",
        "fields out --grid 1000000 --out p.nc": "over 20,000,000 points",
    }
    lines = subprocess.run(
        [sys.executable, "-c", CAPPED, *expected], capture_output=True, text=True
    ).stderr.splitlines()
    assert lines[1::2] == ["2"] * len(expected), lines
    assert all(message in line for message, line in zip(expected.values(), lines[::2], strict=True)), lines


def test_a_part_of_a_huge_raster_is_read_alone():
    write_sparse("huge.tif", 100_000)
    close(taken("huge.tif --select x=500000:500300 y=5200200:5200500")[0].y.sum(), 36.0)


RASTER_VRT = """<VRTDataset rasterXSize="7" rasterYSize="5"><VRTRasterBand dataType="Float32" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">private.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""
VECTOR_VRT = """<OGRVRTDataSource><OGRVRTLayer name="private">
<SrcDataSource relativeToVRT="1">private.csv</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"""


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *((name, RASTER_VRT) for name in ("a.tif", "a.bil", "a.nc", "a.asc")),
        ("a.asc", "ncols 7\nnrows 5\n" + RASTER_VRT),
        ("a.grd", "DSAA\n" + RASTER_VRT),
        *((name, VECTOR_VRT) for name in ("a.gpkg", "a.shp", "a.geojson")),
        ("a.json", '{"type": "FeatureCollection"}' + VECTOR_VRT),
    ],
)
def test_a_file_is_opened_only_by_the_driver_of_its_format(name, content):
    write_raster("private.tif"), POINTS.to_csv("private.csv")
    Path(name).write_text(content)
    with pytest.raises(ValueError):
        taken(name)


def test_neither_a_mask_nor_a_link_leads_to_another_file():
    write_raster("a.tif"), Path("a.tif.msk").write_text(RASTER_VRT)
    with pytest.raises(ValueError, match="is not a TIFF"):
        nsgp.read_data("a.tif")
    for link in {"type": "link", "properties": {"href": "private.prj"}}, {"properties": {"url": "p"}, "type": "URL"}:
        Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "crs": link, "features": []}))
        with pytest.raises(ValueError, match="links are not followed"):
            nsgp.read_data("a.geojson")


def read_text(content, **options):
    """The table, or ``None`` after one clear error."""
    Path("a.txt").write_bytes(content)
    with warnings.catch_warnings(action="ignore", category=nsgp.DataWarning):
        try:
            return nsgp.read_data("a.txt", **options)
        except ValueError as error:
            assert type(error).__module__ in ("builtins", "gpytorch_nsgp.io.names") and len(str(error)) < 1000
            assert any(word in str(error) for word in ("a.txt", "Line", "line", "column", "header"))


numbers = st.floats(allow_nan=False, allow_infinity=False, width=64) | st.integers(-(10**6), 10**6).map(float)


@many
@given(
    st.lists(st.tuples(numbers, numbers, numbers), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", "."), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Survey\n", "# a note\n\n"]),
)
def test_any_table_is_read_exactly_or_refused(rows, marks, end, encoding, title):
    lines = [
        marks[0].join(["x", "y", "é"]),
        *(marks[0].join(repr(v).replace(".", marks[1]) for v in row) for row in rows),
    ]
    table = read_text((title.replace("\n", end) + end.join(lines) + end).encode(encoding), columns=["x", "y", "é"])
    if table is None:  # Only a number such as 1,234 is ambiguous.
        assert any(len(repr(value).partition(".")[2]) == 3 for row in rows for value in row)
    else:
        assert table[["x", "y", "é"]].to_numpy().tolist() == [list(row) for row in rows]


CLEAN = POINTS.to_csv(index=False).encode()


@many
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 12),
    st.binary(max_size=6) | st.sampled_from([b'"', b",", b"\n", b"#", b"\0"]),
)
def test_damage_to_a_table_changes_no_row_that_it_does_not_touch(start, length, insert):
    table = read_text(CLEAN[:start] + insert + CLEAN[start + length :], columns=["lon", "lat", "tas"])
    touched = range(CLEAN[:start].count(b"\n") - 1, CLEAN[: start + length].count(b"\n") + 1)
    intact = {tuple(row) for k, row in enumerate(POINTS.to_numpy().tolist()) if k not in touched}
    assert table is None or intact <= set(map(tuple, table[["lon", "lat", "tas"]].to_numpy().tolist()))


@many
@given(st.integers(0, len(CLEAN)))
def test_a_table_that_is_cut_short_gives_its_whole_rows(length):
    table, count = read_text(CLEAN[:length], columns=["lon", "lat", "tas"]), max(0, CLEAN[:length].count(b"\n") - 1)
    assert table is None or table.to_numpy()[:count].tolist() == POINTS.to_numpy()[:count].tolist()
    assert table is not None or count == 0 or not CLEAN[:length].endswith(b"\n")


@many
@given(
    st.binary(max_size=200) | st.text('01.,;-e"\n\r\t #x/:', max_size=60).map(str.encode),
    st.sampled_from([b"", b"x,y\n", b"\x1f\x8b", b"BZh9", b"T\n1 2 2 1\nv\n"]),
)
def test_any_bytes_give_a_table_or_one_clear_error(content, start):
    table = read_text(start + content)
    assert table is None or len(table)


@functools.cache
def saved():
    fitted = nsgp.fit(GRID.tas, coords=["lon", "lat"], realization="time", standardize=True, stationary=True)
    fitted.save("whole")
    return Path("whole").read_bytes(), fitted.predict().mean


def assert_whole_or_refused(content):
    Path("model").write_bytes(content)
    with contextlib.suppress(nsgp.ModelFileError):
        xr.testing.assert_identical(nsgp.load("model").predict().mean, saved()[1])


@many
@given(st.floats(0, 1), st.binary(min_size=1, max_size=4), st.sampled_from(["change", "cut", "insert", "directory"]))
def test_a_damaged_model_file_is_whole_or_refused(share, insert, kind):
    whole = saved()[0]
    first = whole.index(b"PK\x01\x02") if kind == "directory" else 0
    place = first + int(share * (len(whole) - first))
    rest = {"cut": b"", "insert": insert + whole[place:]}.get(kind, insert + whole[place + len(insert) :])
    assert_whole_or_refused(whole[:place] + rest)


@many
@given(st.data())
def test_a_model_file_with_any_part_missing_or_changed_is_whole_or_refused(data):
    with zipfile.ZipFile(io.BytesIO(saved()[0])) as archive:
        arrays = {name[:-4]: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()}
    part = header = json.loads(arrays.pop("header").tobytes())
    if data.draw(st.integers(0, 3)) == 0:
        name = data.draw(st.sampled_from(sorted(arrays)))
        arrays[name] = np.atleast_1d(arrays[name])[:-1]
        arrays = {key: own for key, own in arrays.items() if key != name or data.draw(st.booleans())}
    else:
        key = data.draw(st.sampled_from(sorted(part)))
        while isinstance(part[key], dict) and part[key] and data.draw(st.booleans()):
            part, key = part[key], data.draw(st.sampled_from(sorted(part[key])))
        part[key] = data.draw(st.sampled_from([None, -1, "x", [], {}, [1, 2], 1e300]))
    np.savez(file := io.BytesIO(), header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    assert_whole_or_refused(file.getvalue())
