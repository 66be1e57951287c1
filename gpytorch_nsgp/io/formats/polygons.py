"""Polygons with attributes: from a vector file or a GeoDataFrame, and back to a file."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from ...support.extras import import_extra
from ...support.files import replacing
from ..systems import as_crs
from .reading import Reading
from .vectors import read_layer, shapes_of, source_of

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}


class Polygons(NamedTuple):
    shapes: np.ndarray  # of Shapely
    table: pd.DataFrame
    crs: CRS | None
    source: str = ""  # for messages

    @classmethod
    def of(cls, areas: Any) -> "Polygons | None":
        """None if these are no areas, but points."""
        if isinstance(areas, Polygons):
            return areas
        if isinstance(areas, str | os.PathLike):
            return cls.read(Path(areas), Reading())
        geometry = getattr(areas, "geometry", None) if hasattr(areas, "crs") else None
        if geometry is None or (geometry.geom_type == "Point").all():
            return None
        table = (
            pd.DataFrame(areas).drop(columns=[geometry.name])
            if isinstance(areas, pd.DataFrame)
            else pd.DataFrame(index=areas.index)
        )
        return cls(np.asarray(geometry, object), table, areas.crs and as_crs(areas.crs)).checked()

    @classmethod
    def read(cls, path: Path, reading: Reading) -> "Polygons":
        table, geometries, crs = read_layer(path, *source_of(path), reading, "Polygon")
        if geometries is None:
            raise ValueError(f"{path} has no polygons: its layer is a plain table.")
        crs, rows = crs or reading.crs, table.reindex(range(len(geometries)))
        return cls(shapes_of(geometries, path), rows, as_crs(crs) if crs else None, f" of {path}").checked()

    def name(self, number: int) -> str:
        """By its place from one, and its first text."""
        texts = [entry for entry in [self.table.index[number], *self.table.iloc[number]] if isinstance(entry, str)]
        return f"Polygon {number + 1}{f' ({texts[0]!r})' if texts else ''}{self.source}"

    def checked(self) -> "Polygons":
        shapely = import_extra("shapely", "vector")
        if not len(self.shapes):
            raise ValueError(f"The areas{self.source} have no polygon.")
        is_usable = shapely.is_valid(self.shapes) & (shapely.area(self.shapes) > 0)
        for number in np.flatnonzero(~is_usable):
            shape, others = self.shapes[number], int((~is_usable).sum()) - 1
            if shape is None or shape.is_empty:
                problem = "is empty, or its coordinates are not numbers"
            elif shape.is_valid:
                problem = f"is a {shape.geom_type}, which has no area: leave it out"
            else:
                problem = f"is invalid ({shapely.is_valid_reason(shape)}): repair it, as with make_valid"
            raise ValueError(
                f"{self.name(int(number))} {problem}." + f" {others:,} more cannot be used." * bool(others)
            )
        return self

    def write(self, path: str | os.PathLike[str]) -> None:
        shapely, pyogrio = (import_extra(name, "vector") for name in ("shapely", "pyogrio"))
        kinds = {shape.geom_type for shape in self.shapes}
        kind = "Unknown" if kinds - {"Polygon", "MultiPolygon"} else min(kinds)
        columns = [self.table[name].to_numpy() for name in self.table]
        with replacing(path) as partial:
            pyogrio.raw.write(
                str(partial.absolute()),
                shapely.to_wkb(shapely.force_2d(self.shapes)),
                columns,
                [*map(str, self.table)],
                driver=DRIVERS[Path(path).suffix.lower()],
                geometry_type=kind,
                promote_to_multi=kind == "MultiPolygon",
                crs=self.crs and self.crs.to_wkt(),
            )
