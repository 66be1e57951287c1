"""Which of a file's numbers are values, and what they stand for, by the CF conventions."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...support.errors import warn_left_out

# Numbers that files use for "missing" without declaring it. They count as such only far from all other values.
SENTINELS = np.array([
    -99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0,
    -32767.0, -32768.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, -2147483647.0, -2147483648.0,
])  # fmt: skip
RANGE_ATTRIBUTES = "valid_range", "valid_min", "valid_max"
# What NetCDF leaves in cells that were never written. Bytes have one too, but its guide says not to assume it.
_DEFAULT_FILLS = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
_FAR, _BEYOND_DOUBT = 2.0, 20.0  # ranges of the other values
_STALE_SHARE = 0.05  # of values outside a valid range, from which the warning doubts the range


def as_numbers(words: Iterable[Any]) -> np.ndarray:
    """Those that are numbers."""
    numbers = pd.to_numeric(pd.Series([str(word).replace(",", ".") for word in words], dtype=object), errors="coerce")
    return numbers.dropna().to_numpy(float)


def is_among(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """A fraction may have passed through single precision."""
    fractions = numbers[(numbers % 1 != 0) | (np.abs(numbers) > 2.0**53)]
    with np.errstate(over="ignore"):
        return np.isin(values, numbers) | np.isin(values.astype(np.float32), fractions.astype(np.float32))


def fill_values(values: np.ndarray, name: str, kept: Sequence[float], kind: str = "value") -> np.ndarray:
    """Where a usual fill value lies far from all the others. It raises if it might still be real.

    Args:
        kept: Numbers that the user has declared real.
        kind: ``"value"``, or that of a coordinate: ``"number"``, ``"longitude"`` or ``"latitude"``.
    """
    suspect = np.isin(values.round(2), SENTINELS) | (np.isfinite(values) & (np.abs(values) >= 0.999e20))
    suspect &= ~is_among(values, np.asarray(kept, float))
    if not suspect.any() or not len(others := values[~suspect & np.isfinite(values)]):
        return np.zeros_like(suspect)
    far = suspect & (_in_ranges(values, others) > _FAR)
    for number in np.unique(values[far]):
        if _might_be_real(number, others, kind):
            shown = f"{number:.10g}"
            raise ValueError(
                f"{name!r} has {shown}, which is far from its other numbers ({others.min():g} to {others.max():g}), "
                f"and may be real or stand for a gap. Say which: --not-missing {shown} or --missing {shown}. In "
                f'Python, pass one of those to read_data, or else set attrs["not_missing"] = [{shown}] or use NaN.'
            )
    return far


def _in_ranges(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far they lie beyond the others."""
    with np.errstate(all="ignore"):
        return np.maximum(others.min() - values, values - others.max()) / np.ptp(others)


def _might_be_real(number: np.ndarray, others: np.ndarray, kind: str) -> bool:
    if kind in ("longitude", "latitude"):
        return bool(abs(number) <= (360 if kind == "longitude" else 90))
    if kind == "value" and (np.sign(number) * others <= 0).all():
        return False  # Amounts do not change their sign.
    sizes = others[others != 0] / number
    is_in_a_long_tail = len(sizes) and (sizes > 0).all() and _in_ranges(np.zeros(()), np.log(sizes)) <= 1
    return bool(is_in_a_long_tail or _in_ranges(number, others) <= _BEYOND_DOUBT)


def strays(coordinates: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Where a coordinate has a number that means missing. Among the others, such as −8 in a grid, it is a place."""
    named = is_among(coordinates, missing)
    if not named.any() or len(others := np.unique(coordinates[~named & np.isfinite(coordinates)])) < 2:
        return np.zeros_like(named)
    margin = 1.5 * np.diff(others).max()
    return named & ((coordinates < others[0] - margin) | (coordinates > others[-1] + margin))


def without_sentinels(y: np.ndarray, name: str, kept: Sequence[float]) -> np.ndarray:
    if not (far := fill_values(y, name, kept)).any():
        return y
    warn_left_out(far.sum(), "value", f"of {name!r}: {y[far][0]:g} is far from all others, and was taken as missing.")
    return np.where(far, np.nan, y)


class Packing:
    """How a variable's values are stored: value = scale · stored + offset."""

    def __init__(self, variable: xr.DataArray | xr.Variable) -> None:
        self.attributes = attributes = variable.attrs | variable.encoding
        self.scale, self.offset = (
            float(np.ravel(attributes.get(*pair))[0]) for pair in (("scale_factor", 1), ("add_offset", 0))
        )
        self.dtype = np.dtype(attributes.get("dtype", variable.dtype))
        self.is_integer = self.dtype.kind in "iu"
        self.is_unsigned = self.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"

    def stored(self, values: np.ndarray) -> np.ndarray:
        stored = (values.astype(float) - self.offset) / self.scale
        return stored.round() if self.is_integer else stored

    def as_stored(self, attribute: Any) -> np.ndarray:
        """An attribute's numbers, with those of a signed type read as unsigned if the variable is."""
        numbers = np.ravel(attribute)
        if numbers.dtype.kind not in "fiu":
            return as_numbers(" ".join(numbers.astype(str)).replace(",", " ").split())
        wraps = self.is_unsigned and numbers.dtype.kind == "i"
        return numbers.astype(float) + wraps * (numbers < 0) * 2.0 ** (8 * self.dtype.itemsize)

    def markers(self, numbers: np.ndarray) -> np.ndarray:
        """What is stored for these numbers: each is a value if it can be stored as one, and otherwise as stored."""
        stored = self.stored(numbers)
        if not self.is_integer:
            with np.errstate(over="ignore"):
                return np.union1d(stored, numbers[np.abs(numbers) >= 99]).astype(self.dtype)
        limits = np.iinfo(f"u{self.dtype.itemsize}" if self.is_unsigned else self.dtype)
        is_exact = np.isclose(stored * self.scale + self.offset, numbers, 1e-6, abs(self.scale) / 100)
        stored = np.where(is_exact & (limits.min <= stored) & (stored <= limits.max), stored, numbers)
        fits = (min(limits.min, np.iinfo(self.dtype).min) <= stored) & (stored <= limits.max) & (stored % 1 == 0)
        return stored[fits].astype(np.int64).astype(self.dtype)

    def unwritten(self, values: np.ndarray) -> np.ndarray:
        fill = _DEFAULT_FILLS.get(self.dtype.str[1:])
        if fill is None or "_FillValue" in self.attributes:
            return np.zeros(values.shape, bool)
        stored = self.stored(values)
        found = np.isclose(stored, self.as_stored(fill)[0], 0 if self.is_integer else 1e-6, 0)
        if self.is_unsigned and found.any():  # It is then in the middle of the range, where it could be a value.
            return strays(stored, self.as_stored(fill))
        return found

    def invalid(self, values: np.ndarray) -> np.ndarray:
        attributes, outside = self.attributes, np.zeros(values.shape, bool)
        limits = [(attributes.get("valid_min"), 0, 1), (attributes.get("valid_max"), 0, -1)]
        if "valid_range" in attributes and len(self.as_stored(attributes["valid_range"])) == 2:
            limits = [(attributes["valid_range"], 0, 1), (attributes["valid_range"], 1, -1)]
        for attribute, k, sign in limits:
            if attribute is None or len(bounds := self.as_stored(attribute)) <= k:
                continue
            # By CF a limit is of the stored type. Older files give fractions for packed integers, in the values' units.
            is_unpacked = self.is_integer and np.ravel(attribute).dtype.kind == "f"
            slack = abs(self.scale) / 2 if is_unpacked and self.scale != 1 else 0.0
            slack += 2e-7 * abs(bounds[k]) * (not self.is_integer)
            outside |= sign * ((values if is_unpacked else self.stored(values)) - bounds[k]) < -slack
        return outside


def decoded(array: xr.DataArray, is_coordinate: bool = False) -> xr.DataArray:
    """With packing and fill values applied, if the file was opened without that, and NaN for what is no value.

    A coordinate's valid range is ignored: it is often stale after a change of the longitudes' convention.
    """
    name, plain = str(array.name), xr.Dataset({"value_": array.variable.to_base_variable()})
    variable = xr.decode_cf(plain, decode_times=False, decode_timedelta=False, decode_coords=False)["value_"].variable
    packing, values = Packing(array), variable.to_numpy()
    if values.dtype.kind not in "fiu":
        return array
    lost = packing.unwritten(values)
    if not is_coordinate:
        warn_left_out(lost.sum(), "value", f"of {name!r} that were never written: they hold NetCDF's default fill.")
        invalid = packing.invalid(values) & ~lost
        _account_for(values, invalid, lost, name, packing)
        lost |= invalid
    result = array.copy(deep=False, data=np.where(lost, np.nan, values) if lost.any() else values)
    result.attrs = {key: attr for key, attr in variable.attrs.items() if key not in RANGE_ATTRIBUTES}
    result.encoding = {"_FillValue": np.nan} if result.dtype.kind == "f" else {}
    return result


def _account_for(values: np.ndarray, invalid: np.ndarray, lost: np.ndarray, name: str, packing: Packing) -> None:
    if not invalid.any():
        return
    given = [
        f"{key} {np.array(packing.attributes[key]).tolist()}" for key in RANGE_ATTRIBUTES if key in packing.attributes
    ]
    remedy = "If that is left over from other units, delete the attribute (--ignore-valid-range)."
    share = invalid.sum() / (~np.isnan(values) & ~lost).sum()
    if share == 1:
        raise ValueError(f"All values of {name!r} lie outside its {' and '.join(given)}. {remedy}")
    is_stale = share > _STALE_SHARE and len(np.unique(values[invalid])) > 3  # Flags would take few values.
    doubt = f" They look like real values. {remedy}" if is_stale else ""
    warn_left_out(invalid.sum(), "value", f"of {name!r} ({share:.1%}) outside its {' and '.join(given)}.{doubt}")


def decoded_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """Loaded, and free of attributes that joining or masking would leave stale."""
    return dataset.assign({name: decoded(array) for name, array in dataset.data_vars.items()})
