"""What a coordinate's name and attributes say about it: its kind, its direction and its units."""

import functools
import re
from typing import Any

import numpy as np
import pyproj

from .names import normalize, words_of

INDEX = {"units": "1", "long_name": "index"}  # the attributes of a dimension that has no coordinate

_NAMES = {
    "longitude": {
        "lon", "lons", "long", "lng", "longitude", "xlong", "xlon", "clon", "vlon", "tlon", "tlong", "geolon",
    },
    "latitude": {"lat", "lats", "latitude", "xlat", "clat", "vlat", "tlat", "geolat"},
}  # fmt: skip
_DEGREES = re.compile(r"(?:decimal|arc|angular)? ?(?:deg(?:rees?)?|°) ?(e(?:ast)?|w(?:est)?|n(?:orth)?|s(?:outh)?)?")
_STANDARD_DIRECTIONS = {
    "projection_x_coordinate": "X", "grid_longitude": "X", "projection_y_coordinate": "Y", "grid_latitude": "Y",
    "projection_x_angular_coordinate": "X", "projection_y_angular_coordinate": "Y",
}  # fmt: skip
# What stands beside the direction in names such as Xlocation, UTM_E, POINT_X or "Easting (m)".
_PLACE = "loc(?:ation)?|coord(?:inate)?s?|pos(?:ition)?|utm|point|pt|grid|proj|cent(?:er|re|roid)|mid|collar|gps"
_FILLER = f"(?:{_PLACE}|k?m|ft|met(?:er|re)s|rd|gk|bng|os|wgs|nad|etrs)"
_NAMED_DIRECTIONS = {
    "X": re.compile(f"{_FILLER}*(?:xc?|east(?:ings?)?|rechtswert|rlon){_FILLER}*|utme"),
    "Y": re.compile(f"{_FILLER}*(?:yc?|north(?:ings?)?|hochwert|rlat){_FILLER}*|utmn"),
    "Z": re.compile(f"(?:{_PLACE})z{_FILLER}*|z(?:{_PLACE}){_FILLER}*"),  # A bare z is as often the value.
}


def is_index(attributes: dict[Any, Any]) -> bool:
    return attributes.get("long_name") == INDEX["long_name"]


def degrees_in(units: object) -> float | None:
    """The degrees east or north in one of these units, if they are of an angle."""
    if normalize(units) in ("rad", "radian", "radians"):
        return 180 / np.pi
    match = _DEGREES.fullmatch(normalize(units))
    return match and (-1.0 if (match[1] or "e")[0] in "ws" else 1.0)


@functools.cache
def _lengths() -> dict[str, float]:
    units = pyproj.get_units_map(category="linear").values()
    known = {normalize(name): unit.conv_factor for unit in units for name in (unit.name, unit.proj_short_name) if name}
    return known | {"mile": known["mi"]}


def metres_in(units: object) -> float | None:
    """The metres in one of these units, if they are of a length."""
    name = normalize(units).replace("meter", "metre").replace("feet", "foot")
    return _lengths().get(name) or _lengths().get(name.removesuffix("s"))


def is_no_angle(units: object) -> bool:
    """Or none that could be taken for degrees."""
    return normalize(units) in ("1", "index", "grad", "grads", "gon") or metres_in(units) is not None


def kind_of(name: object, attributes: dict[Any, Any]) -> str:
    """Longitude, latitude or number: by the units, the standard name or, failing those, the name."""
    units, standard_name = attributes.get("units") or "degrees", attributes.get("standard_name", "")
    if standard_name.startswith(("grid_", "projection_")):
        return "number"
    if (match := _DEGREES.fullmatch(normalize(units))) and match[1]:
        return "longitude" if match[1][0] in "ew" else "latitude"
    if is_no_angle(units):
        return "number"
    return next((kind for kind, known in _NAMES.items() if known & {standard_name, *words_of(name)}), "number")


def role_of(name: object, attributes: dict[Any, Any]) -> str | None:
    """Longitude or latitude; X, Y or Z in other coordinates; or ``None`` for what is no coordinate of a place."""
    if (kind := kind_of(name, attributes)) != "number":
        is_declared = kind == kind_of("", attributes)
        is_both = all(known & {*words_of(name)} for known in _NAMES.values())  # as CF's mapping latitude_longitude
        return kind if is_declared or (len(words_of(name)) <= 3 and not is_both) else None
    if (axis := attributes.get("axis")) in ("X", "Y", "Z"):
        return axis
    letters = "".join(words_of(re.sub(r"[(\[].*[)\]]$", "", str(name))))
    named = (axis for axis, pattern in _NAMED_DIRECTIONS.items() if pattern.fullmatch(letters))
    return _STANDARD_DIRECTIONS.get(attributes.get("standard_name", "")) or next(named, None)


def direction_of(name: object, attributes: dict[Any, Any]) -> str | None:
    """X, Y or Z, in any kind of coordinates."""
    role = role_of(name, attributes)
    return role and {"longitude": "X", "latitude": "Y"}.get(role, role)


def descriptive(attributes: dict[Any, Any]) -> dict[str, str]:
    """Those that stay true of results."""
    keys = "units", "standard_name", "long_name", "calendar", "axis", "positive"
    return {key: str(attributes[key]) for key in keys if key in attributes}
