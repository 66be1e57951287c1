"""Features with attributes: GeoPackage, GeoJSON and shapefiles."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import warn_of_data
from ...support.extras import import_extra
from ..names import find, normalize
from .geography import with_points
from .reading import Reading, require_length
from .tables import from_typed

GEOPACKAGE, SHAPEFILE = b"SQLite format 3\x00", b"\x00\x00\x27\x0a"  # how they begin


def read_geopackage(path: Path, reading: Reading) -> pd.DataFrame:
    return _read(path, *_geopackage(path), reading)


def read_shapefile(path: Path, reading: Reading) -> pd.DataFrame:
    return _read(path, *_shapefile(path), reading)


def read_geojson(path: Path, reading: Reading) -> pd.DataFrame:
    return _read(path, *_geojson(path), reading)


def source_of(path: Path) -> tuple[str, str]:
    """GDAL's name for a vector file of any of the three kinds, and that kind."""
    with path.open("rb") as file:
        start = file.read(len(GEOPACKAGE))
    return (_geopackage if start == GEOPACKAGE else _shapefile if start.startswith(SHAPEFILE) else _geojson)(path)


def _geopackage(path: Path) -> tuple[str, str]:
    return _source(path), "GeoPackage"


def _shapefile(path: Path) -> tuple[str, str]:
    for ending in ".shx", ".dbf":
        if not any(path.with_suffix(suffix).exists() for suffix in (ending, ending.upper())):
            raise ValueError(f"{path} needs {path.with_suffix(ending).name} beside it: a shapefile is several files.")
    with path.open("rb") as file:  # GDAL would give the missing points no geometry, and go on.
        require_length(path, 2 * int.from_bytes(file.read(28)[24:], "big"))
    return _source(path), "shapefile"


def _geojson(path: Path) -> tuple[str, str]:
    """The prefix keeps other drivers from it. The binary formats need none, since their signatures were checked."""

    def checked(members: list[tuple[str, Any]]) -> Any:
        """An object stands for its type alone, so that the features are not kept."""
        by_name = {key.lower(): value for key, value in members}
        if str(by_name.get("crs")).lower().startswith(("link", "url")):  # GDAL would fetch it.
            raise ValueError(f"{path} links to its coordinate system, and links are not followed: name it in the file.")
        for number, kind in enumerate(by_name["features"] if isinstance(by_name.get("features"), list) else [], 1):
            if kind != "Feature":  # GDAL would skip it.
                raise ValueError(f"Feature {number} of {path} has the type {kind!r}: it must be 'Feature'.")
        return by_name.get("type")

    try:
        json.loads(path.read_bytes(), object_pairs_hook=checked, strict=False)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a readable GeoJSON file ({error}): it may be truncated.") from None
    return f"GeoJSON:{_source(path)}", "GeoJSON file"


def _source(path: Path) -> str:
    """pyogrio takes a path for a URL, and cuts it at ! or #. It passes on GDAL's name for the whole of a file."""
    name = str(path.absolute())
    return name if import_extra("pyogrio.util", "vector").vsi_path(name) == name else f"/vsisubfile/0,{name}"


def _read(path: Path, source: str, kind: str, reading: Reading) -> pd.DataFrame:
    table, geometries, crs = read_layer(path, source, kind, reading, "Point")
    if geometries is not None:
        table = with_points(table.reindex(range(len(geometries))), places_of(geometries, path), crs, path)
    return from_typed(path, table, reading)


def read_layer(
    path: Path, source: str, kind: str, reading: Reading, shape: str
) -> tuple[pd.DataFrame, Any, str | None]:
    """The attributes, any geometries as well-known binary, and any coordinate system."""
    pyogrio = import_extra("pyogrio", "vector")
    try:
        layer = _choose_layer(path, source, reading, shape)
        reading.check_rows(path, pyogrio.read_info(source, layer=layer)["features"])
        meta, _, geometries, fields = pyogrio.raw.read(
            source, layer=layer, encoding=reading.encoding, datetime_as_string=True
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not a readable {kind} ({error}): it may be truncated.") from None
    table = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)))
    return table[[name for name in table if pd.api.types.infer_dtype(table[name]) != "bytes"]], geometries, meta["crs"]


def _choose_layer(path: Path, source: str, reading: Reading, shape: str) -> str:
    """Without a ``sheet``, the first of those that have the most of the wanted names, and this shape if any has."""
    pyogrio = import_extra("pyogrio", "vector")
    kinds = dict(pyogrio.list_layers(source))
    if not kinds:
        raise ValueError(f"{path} has no layer of features.")
    if reading.sheet is not None or len(kinds) == 1:
        return str(find(reading.sheet or next(iter(kinds)), kinds, "layer"))

    def merit(name: str) -> tuple[int, bool]:
        fields = map(normalize, pyogrio.read_info(source, layer=name)["fields"])
        return len({*fields} & {*map(normalize, reading.landmarks)}), shape in str(kinds[name])

    merits = {name: merit(name) for name in kinds}
    best, *others = (name for name in kinds if merits[name] == max(merits.values()))
    if others:
        warn_of_data(f"Read the layer {best!r} of {path}, and left out {', '.join(map(repr, others))}: see --layer.")
    return best


def shapes_of(geometries: Any, path: Path) -> np.ndarray:
    shapely = import_extra("shapely", "vector")
    try:
        return shapely.from_wkb(geometries)
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise ValueError(f"{path} has a geometry that cannot be read ({error}).") from None


def places_of(geometries: Any, path: Path) -> np.ndarray:
    """``n × 3``, from well-known binary."""
    shapely, shapes = import_extra("shapely", "vector"), shapes_of(geometries, path)
    if (others := shapely.get_num_coordinates(shapes) > 1).any():
        raise ValueError(
            f"Feature {others.argmax() + 1} of {path} is a {shapes[others.argmax()].geom_type}, but only points can "
            "be fitted: take the centroids first."
        )
    coordinates, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    places = np.full((len(shapes), 3), np.nan)
    places[rows] = coordinates
    return places
