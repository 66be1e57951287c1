"""Coastlines. ``coastlines.npz`` holds the outlines of Natural Earth's 1:50m land, which is in the public domain."""

import functools
from importlib import resources

import numpy as np

from ..support.extras import import_extra
from .canvas import Axes, axis_or_new


@functools.cache
def _outlines() -> list[np.ndarray]:
    """The file has the steps from point to point in hundredths of a degree, and the length of each outline."""
    with resources.files(__package__).joinpath("coastlines.npz").open("rb") as file, np.load(file) as stored:
        return np.split(stored["steps"].cumsum(1).T / 100, stored["lengths"].cumsum()[:-1])


@functools.cache
def _bounds() -> np.ndarray:
    """The lowest corner of each outline, stacked on the highest."""
    return np.array([[line.min(0), line.max(0)] for line in _outlines()]).swapaxes(0, 1)


def plot_coastlines(ax: Axes | None = None, color: str = "0.15") -> Axes:
    """On a map of longitude and latitude in degrees, in any convention. Its limits stay as they are."""
    ax = axis_or_new(ax)
    if not ax.has_data():
        ax.set(xlim=(-180, 180), ylim=(-90, 90))
    low, high = np.sort([ax.get_xlim(), ax.get_ylim()]).T
    shifts = [(360 * turn, 0) for turn in range(int((low[0] + 180) // 360), int((high[0] + 180) // 360) + 1)]
    visible = []
    for shift in shifts:
        first, last = _bounds() + shift
        is_large = (last - first > (high - low) / 60).any(1)  # Specks would clutter the map.
        visible += [_outlines()[k] + shift for k in np.flatnonzero(is_large & ((last > low) & (first < high)).all(1))]
    collections = import_extra("matplotlib.collections", "plot")
    ax.add_collection(collections.LineCollection(visible, colors=color, linewidths=0.5), autolim=False)
    return ax
