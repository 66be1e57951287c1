"""New points, in the coordinates of a fit: from other units, and from another coordinate system."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...support.errors import warn_of_data
from .. import systems
from ..conventions import degrees_in, metres_in
from ..names import UnknownName, normalize
from . import roles
from .axes import MOST_LONGITUDE, Axis
from .layouts import Layout

_FAR = 2.0  # from the data, in their own diameters


def names_in(source: Any, fitted: Layout) -> list[str]:
    """The fit's names, with the source's own for the place. Empty if it has none."""
    found_places = roles.places(source, None) if isinstance(source, pd.DataFrame | xr.Dataset | xr.DataArray) else []
    replaced = dict(zip(fitted.pair, found_places, strict=False))
    return [replaced.get(name, name) for name in fitted.names] if replaced else []


def layout_for(source: Any, fitted: Layout) -> Layout:
    """Of new points. They may name the place in another way, if both coordinate systems are known."""
    try:
        return Layout.of(source, fitted.names)
    except UnknownName as error:
        if not (names := names_in(source, fitted)) or names == fitted.names:
            raise
        layout = Layout.of(source, names)
        if fitted.crs is None or layout.crs is None:
            lacking = "the fitted data" if fitted.crs is None else "the new points"
            remedy = f"To convert {' and '.join(layout.pair)}, state the coordinate system of {lacking} (--crs)."
            raise UnknownName(f"{error} {remedy}") from None
        return layout


def needs_conversion(layout: Layout, fitted: Layout) -> bool:
    """Longitudes that state no datum are taken to be on that of the others."""
    if (theirs := layout.crs) is None or (ours := fitted.crs) is None:
        return False
    if systems.is_plain(theirs) and systems.is_plain(ours) and (theirs is systems.WGS84 or ours is systems.WGS84):
        return False
    return not systems.are_same(theirs, ours)


def points_for(layout: Layout, fitted: Layout, axes: Sequence[Axis]) -> np.ndarray:
    """``m × d``, as the fit's ``axes`` encode them."""
    converted = _converted(layout, fitted, axes) if needs_conversion(layout, fitted) else {}
    columns = []
    for name, axis in zip(layout.names, axes, strict=True):
        if axis.name not in converted:
            _check_units(layout.coordinates[name], axis)
        columns.append(converted[axis.name] if axis.name in converted else layout.column(axis.named(name)))
    return np.stack(columns, 1)


def _converted(layout: Layout, fitted: Layout, axes: Sequence[Axis]) -> dict[str, np.ndarray]:
    theirs, ours, own_axes = layout.crs, fitted.crs, {axis.name: axis for axis in layout.axes()}
    assert theirs is not None and ours is not None
    x, y = (
        layout.column(own_axes[name]) * systems.scale_into(theirs, own_axes[name].encoded_units) for name in layout.pair
    )
    places = dict(zip(fitted.pair, systems.transformed(x, y, theirs, ours), strict=True))
    return {
        axis.name: axis.encode(places[axis.name] / systems.scale_into(ours, axis.encoded_units), axis.encoded_units)
        for axis in axes
        if axis.name in places
    }


def _check_units(given: xr.DataArray, axis: Axis) -> None:
    theirs, ours = given.attrs.get("units"), axis.encoded_units
    if axis.kind == "longitude" and given.dtype.kind in "fiu":
        wild = (abs(given.values) > MOST_LONGITUDE) & np.isfinite(axis.encode(given.values, theirs))
        if wild.any():
            raise ValueError(
                f"{given.name!r} of the new points reaches {given.values[wild][0]:g}, which is no longitude."
            )
    if not theirs or not ours or axis.kind == "time" or normalize(theirs) == normalize(ours):
        return
    kinds = ["length" if metres_in(unit) else "angle" if degrees_in(unit) else None for unit in (theirs, ours)]
    message = f"{given.name!r} is in {theirs!r} in the new points, but was in {ours!r} in the fit"
    if None in kinds:
        warn_of_data(f"{message}, and was not converted.")
    elif kinds[0] != kinds[1]:
        raise ValueError(f"{message}: convert it, or state the coordinate systems of both (--crs).")


def check_nearness(points: np.ndarray, layout: Layout, fitted: Layout, known: np.ndarray) -> None:
    """Points that state neither units nor a system can still betray others, by where they all lie.

    Args:
        known: The fitted points.
    """
    columns = [fitted.names.index(name) for name in fitted.pair]
    if not columns or not len(points):
        return
    points, low, high = points[:, columns], known[:, columns].min(0), known[:, columns].max(0)

    def gap(points: np.ndarray) -> float:
        return float(np.linalg.norm(points - points.clip(low, high), axis=1).min() / np.linalg.norm(high - low))

    if systems.is_plain(fitted.crs) or gap(points) < _FAR:
        return
    place = f"The new points all lie far from the data, whose {fitted.pair[0]!r} is {low[0]:g} to {high[0]:g}"
    guesses = {
        "kilometres where the fit had metres": points * 1000,
        "metres where the fit had kilometres": points / 1000,
    }
    if fitted.crs is not None and (np.abs(points).max(0) <= [360, 90]).all():
        guesses["degrees"] = systems.transformed(points[:, 0], points[:, 1], systems.WGS84, fitted.crs).T
    for guess, guessed in guesses.items() if layout.crs is None else ():
        # A thousandth of any point is near the origin, so among data that surround it the spread has to fit too.
        is_telling = gap(np.zeros((1, 2))) > 0 or np.ptp(guessed, axis=0).max() > (high - low).max() / 10
        if gap(guessed) == 0 and is_telling:
            raise ValueError(f"{place}. They look like {guess}: convert them, or state their units or system.")
    warn_of_data(f"{place}. Check their units and coordinate system.")
