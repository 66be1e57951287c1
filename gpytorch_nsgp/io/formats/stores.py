"""Zarr stores, as folders or zipped."""

import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from ...support.errors import warn_of_data
from ...support.extras import import_extra
from ..names import normalize
from .decoding import as_numbers
from .reading import Reading


def root_in_archive(path: Path) -> str | None:
    """Where a zip file has a store, if it has one."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = map(PurePosixPath, archive.namelist())
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is not a readable workbook or zipped store: it may be truncated.") from None
    roots = [name.parent.parts for name in names if name.name in (".zgroup", "zarr.json")]
    return min(map("/".join, roots), key=len, default=None)


def open_zarr(path: Path, reading: Reading) -> dict[str, xr.Dataset]:
    zarr, root = import_extra("zarr", "zarr"), None if path.is_dir() else root_in_archive(path)
    store = path if root is None else zarr.storage.ZipStore(path, mode="r")
    plain: dict[str, Any] = dict.fromkeys(["mask_and_scale", "decode_times", "decode_timedelta", "consolidated"], False)
    try:
        opened = zarr.open_group(store, path=root, mode="r")
        groups = xr.open_groups(opened.store_path, engine="zarr", chunks=None, **plain)
        if opened.metadata.zarr_format == 2:
            _keep_zeros(groups, path, reading)
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        kind = "a folder" if root is None else "an archive"
        raise ValueError(
            f"{path} is {kind}, but no Zarr store with named dimensions that xarray can read ({error})."
        ) from None
    return groups


def _keep_zeros(groups: dict[str, xr.Dataset], path: Path, reading: Reading) -> None:
    """Zarr 2 gives every array a fill value, by default zero, and xarray takes that to mean missing."""
    wanted, doubted = {normalize(name).rpartition("/")[2] for name in reading.landmarks[:1]}, []
    for group in groups.values():
        for name, variable in group.variables.items():
            if variable.dtype.kind in "fiu" and variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]
                doubted += [name] * (name in group.data_vars and (not wanted or normalize(name) in wanted))
    if doubted and 0 not in as_numbers(reading.missing):
        warn_of_data(
            f"{doubted[0]!r} of {path} has Zarr's default fill_value, 0, and its zeros were kept as values. If they "
            "mean missing, say so (--missing 0)."
        )
