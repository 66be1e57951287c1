"""Which of a file's numbers are values, and what they stand for."""

import warnings

import numpy as np
import xarray as xr

# Numbers that files use for "missing" without declaring it. They count as such only far from all other values.
_SENTINELS = np.array(
    [
        -99.0,
        -99.9,
        -99.99,
        -999.0,
        -999.9,
        -999.99,
        -9999.0,
        -9999.9,
        -99999.0,
        -32767.0,
        -32768.0,
        999.9,
        9999.0,
        99999.0,
    ]
)


def without_sentinels(y: np.ndarray, name: str) -> np.ndarray:
    suspect = np.isin(y.round(2), _SENTINELS) | (np.isfinite(y) & (np.abs(y) >= 0.999e20))
    rest = y[~suspect & np.isfinite(y)]
    if not suspect.any() or not len(rest):
        return y
    far = suspect & ((y < rest.min() - 2 * np.ptp(rest)) | (y > rest.max() + 2 * np.ptp(rest)))
    if far.any():
        warnings.warn(
            f"{far.sum()} values of {name!r} are {y[far][0]:g}, far from all others, and were taken as missing.",
            stacklevel=2,
        )
    return np.where(far, np.nan, y)


def decoded(array: xr.DataArray) -> xr.DataArray:
    """Apply packing and fill values, if the file was opened without doing so, and the valid range."""
    values = xr.decode_cf(
        array.to_dataset(name="value_"), decode_times=False, decode_timedelta=False, decode_coords=False
    )["value_"]
    packing = array.encoding | array.attrs
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    low, high = packing.get("valid_range", (packing.get("valid_min"), packing.get("valid_max")))
    for bound, sign in (low, 1), (high, -1):
        if bound is not None and np.asarray(bound).dtype.kind in "fiu":
            packed = np.asarray(bound).dtype.kind != "f"  # Then the bound is in packed units, and rounding needs slack.
            limit, sign = ((bound - sign / 2) * scale + offset, sign * np.sign(scale)) if packed else (bound, sign)
            values = values.where(sign * (values - limit) >= 0)
    return values
