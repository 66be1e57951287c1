"""Points that stand for polygons, each with the area of its part."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS
from scipy.spatial import KDTree

from ...support.errors import warn_of_data
from ...support.extras import import_extra
from .. import systems
from ..formats.polygons import Polygons
from .labels import Labels

_USUAL, _FEWEST, _MOST, _PER_SITE = 144, 16, 4096, 2  # points in a polygon
_ALL = 400_000  # points in all polygons, at all times
_MOST_CELLS = 64  # about a thin polygon, for each of its points
_FAR = 0.25  # outside the data, in their diameters


class Nodes(NamedTuple):
    places: np.ndarray  # m × 2, as the fit encodes its X and Y
    polygons: np.ndarray  # the number of each
    areas: np.ndarray  # true ones, up to a common factor


def nodes_in(polygons: Polygons, model: Labels, num_repeats: int) -> Nodes:
    """A polygon gets more where the data are dense enough to show detail in it.

    Args:
        num_repeats: Of each point, as at several times.
    """
    if not model.layout.pair:
        raise ValueError("Polygons need a fit with two coordinates of a map.")
    sites = model.arrays.domain[:, [model.names.index(name) for name in model.layout.pair]].cpu().numpy()
    tree = KDTree(np.unique(sites, axis=0) if num_repeats > 1 else sites, balanced_tree=False)
    shapely = import_extra("shapely", "vector")
    inner = shapely.get_coordinates(shapely.point_on_surface(polygons.shapes))
    centers, beside = (
        _as_fitted(inner + step, polygons, model)
        for step in (0, np.sqrt(shapely.area(polygons.shapes) / math.pi)[:, None] * [1, 0])
    )
    if (lost := ~np.isfinite(centers).all(1)).any():
        raise ValueError(
            f"{polygons.name(int(lost.argmax()))} has no place in the fit's coordinate system: check its own."
        )
    radii = np.nan_to_num(np.linalg.norm(beside - centers, axis=1))
    wanted = np.clip(_PER_SITE * tree.query_ball_point(centers, radii, return_length=True), _USUAL, _MOST)
    counts = np.maximum(_FEWEST, wanted * min(1, _ALL / num_repeats / wanted.sum()))
    parts = [_cells(shape, count) for shape, count in zip(polygons.shapes, counts, strict=True)]
    (*place, areas), numbers = np.concatenate(parts).T, np.arange(len(parts)).repeat([*map(len, parts)])
    points, crs = np.stack(place, 1), polygons.crs or model.layout.crs
    nodes = Nodes(_as_fitted(points, polygons, model), numbers, areas * _true_sizes(points, crs, polygons, model))
    if (lost := ~np.isfinite(nodes.places).all(1)).any():
        raise ValueError(f"{polygons.name(numbers[lost.argmax()])} reaches beyond the fit's coordinate system.")
    _check_nearness(nodes, tree.mins, tree.maxes, polygons)
    return nodes


def _cells(shape: Any, count: float) -> np.ndarray:
    """The centroid and the area of each piece that a square lattice cuts it into."""
    shapely, pieces = import_extra("shapely", "vector"), []
    for part in (part for part in shapely.get_parts(shape) if part.area > 0):
        low, high = np.reshape(part.bounds, (2, 2))
        side = math.sqrt(max(shape.area, np.prod(high - low) / _MOST_CELLS) / count)
        edges = [
            np.linspace(start, stop, 1 + max(1, round((stop - start) / side)))
            for start, stop in zip(low, high, strict=True)
        ]
        (left, bottom), (right, top) = (
            np.meshgrid(*(each[ends] for each in edges)) for ends in (slice(-1), slice(1, None))
        )
        boxes = shapely.box(left, bottom, right, top).ravel()
        shapely.prepare(part)
        boxes = boxes[shapely.intersects(part, boxes)]
        is_cut = ~shapely.contains(part, boxes)
        boxes[is_cut] = shapely.intersection(boxes[is_cut], part)
        pieces.append(boxes[shapely.area(boxes) > 0])
    cells = np.concatenate(pieces)
    return np.column_stack([shapely.get_coordinates(shapely.centroid(cells)), shapely.area(cells)])


def _as_fitted(points: np.ndarray, polygons: Polygons, model: Labels) -> np.ndarray:
    """Polygons that state no system, or whose fit states none, are taken to be in the fit's coordinates."""
    axes, ours = [model.axes[model.names.index(name)] for name in model.layout.pair], model.layout.crs
    columns = points.T
    if polygons.crs is not None and ours is not None:
        columns = systems.transformed(columns[0], columns[1], polygons.crs, ours)
        columns = columns / np.array([[systems.scale_into(ours, axis.encoded_units)] for axis in axes])
    return np.stack([axis.encode(column, axis.encoded_units) for axis, column in zip(axes, columns, strict=True)], 1)


def _true_sizes(points: np.ndarray, crs: CRS | None, polygons: Polygons, model: Labels) -> np.ndarray | float:
    """The area on the globe of a unit square at each point."""
    crs = systems.WGS84 if crs is None and model.arrays.options.geometry == "sphere" else crs
    if crs is None or crs.geodetic_crs is None:
        return 1.0
    if polygons.crs is None:
        points = points * [
            systems.scale_into(crs, model.axes[model.names.index(name)].encoded_units) for name in model.layout.pair
        ]
    step = 1e-5 if crs.is_geographic else 1.0
    shifted = ((points + move).T for move in ([0, 0], [step, 0], [0, step]))
    lon, lat = np.deg2rad(np.stack([systems.transformed(x, y, crs, systems.WGS84) for x, y in shifted], 1))
    here, *moved = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    sizes = np.linalg.norm(np.cross(*(each - here for each in moved)), axis=1)
    return sizes / sizes.mean() if (sizes > 0).all() else 1.0


def _check_nearness(nodes: Nodes, low: np.ndarray, high: np.ndarray, polygons: Polygons) -> None:
    gaps = np.full(len(polygons.shapes), np.inf)
    np.minimum.at(gaps, nodes.polygons, np.linalg.norm(nodes.places - nodes.places.clip(low, high), axis=1))
    if not len(far := np.flatnonzero(gaps > _FAR * np.linalg.norm(high - low))):
        return
    message = f"{polygons.name(far[0])} lies far outside the data" + f", like {len(far) - 1:,} more" * (len(far) > 1)
    if len(far) == len(gaps):
        raise ValueError(f"{message}: check the units and the coordinate systems of both (--crs).")
    warn_of_data(f"{message}. There the result is only the model's mean, with all its uncertainty.")
