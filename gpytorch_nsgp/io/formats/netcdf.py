"""NetCDF files, and the check that they are whole."""

import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from ...support.extras import import_extra
from .reading import Reading, require_length

_TYPE_SIZES = 0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8  # by the format's number for each type


def open_netcdf(path: Path, reading: Reading) -> dict[str, xr.Dataset]:
    """Each group by its path, not yet decoded."""
    netcdf = import_extra("netCDF4", "io")
    with path.open("rb") as file:
        if (start := file.read(4)) in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            _check_length(path, file, start[3])
    try:
        groups = xr.open_groups(
            path, engine="netcdf4", mask_and_scale=False, decode_times=False, decode_timedelta=False
        )
        with netcdf.Dataset(path) as root:
            return {
                name: group.drop_vars(_ragged(root if name == "/" else root[name])) for name, group in groups.items()
            }
    except OSError as error:
        raise ValueError(
            f"{path} is not a readable NetCDF file ({error.strerror or error}): it may be truncated."
        ) from None


def _ragged(group: Any) -> list[str]:
    """The variables that have a list in each cell. xarray would take them for numbers."""
    variables = group.variables.items()
    return [
        name
        for name, variable in variables
        if type(variable.datatype).__name__ == "VLType" and variable.dtype is not str
    ]


def _check_length(path: Path, file: BinaryIO, version: int) -> None:
    """The netCDF library reads the missing end of a classic file as zeros, and SciPy's reader lacks CDF-5."""
    try:
        needed = _Header(file, version).end_of_data()
    except EOFError:
        needed = math.inf
    except IndexError:
        raise ValueError(f"{path} is not a readable NetCDF file: its header is damaged.") from None
    require_length(path, needed)


class _Header:
    """Reads that of a classic file, from just after its signature."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file, self._count_size, self._offset_size = file, 8 if version == 5 else 4, 4 if version == 1 else 8

    def _number(self, size: int | None = None) -> int:
        size = size or self._count_size
        if len(raw := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(raw, "big", signed=size == self._count_size)

    def _skip(self, item_size: int = 1) -> None:
        """A count, and that many items, padded to four bytes."""
        if not 0 <= (length := self._number() * item_size) < 2**40:
            raise IndexError
        self._file.seek(length + -length % 4, os.SEEK_CUR)

    def _list(self) -> range:
        self._number(4)  # its tag
        return range(self._number())

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip()
            self._skip(_TYPE_SIZES[self._number(4)])

    def end_of_data(self) -> float:
        num_records, lengths = self._number(), []
        for _ in self._list():
            self._skip()
            lengths.append(self._number())
        self._skip_attributes()
        ends, records = [0], []
        for _ in self._list():
            self._skip()
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _TYPE_SIZES[self._number(4)] * math.prod(filter(None, shape))  # The record dimension has length 0.
            self._number()
            end = self._number(self._offset_size) + size
            if shape and not shape[0]:
                records.append((end, size))
            else:
                ends.append(end)
        step = sum(size + -size % 4 * (len(records) > 1) for _, size in records)
        return max(ends + [end + (num_records - 1) * step for end, _ in records if num_records > 0])
