"""Curves and bars."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..analysis.scores import Scores
from ..analysis.uncertainty import Interval
from ..analysis.variograms import Variogram
from ..support.arguments import check_choice
from ..support.inputs import ArrayLike
from .canvas import Axes, axis_or_new, numbers, plain


def plot_cfve(curves: ArrayLike | Mapping[str, ArrayLike], ax: Axes | None = None) -> Axes:
    """One curve of the cumulative fraction of variance explained, or several by name."""
    ax = axis_or_new(ax)
    for name, curve in curves.items() if isinstance(curves, Mapping) else [("", curves)]:
        ax.plot(np.arange(1, len(curve) + 1), numbers(curve), marker="o", markersize=3, label=plain(name))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="number of eigensurfaces", ylabel="CFVE")
    if isinstance(curves, Mapping):
        ax.legend(frameon=False, fontsize="small")
    return ax


def plot_nelson_aalen(
    levels: ArrayLike,
    observed: ArrayLike = None,
    expected: Mapping[str, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed curves (``r × levels``) in grey, and expected ones by name."""
    ax = axis_or_new(ax)
    if observed is not None:
        ax.plot(numbers(levels), np.atleast_2d(numbers(observed)).T, color="0.8", linewidth=0.7)[0].set_label(
            "observed"
        )
    for name, curve in (expected or {}).items():
        ax.plot(numbers(levels), numbers(curve), label=plain(name))
    ax.set(xlabel="level", ylabel="cumulative hazard")
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_variogram(variogram: Variogram, ax: Axes | None = None, regions: Sequence[str] | None = None) -> Axes:
    """Dots for the data and any model's line, in a colour for each region and direction. ``regions`` are their names.

    A dot's area follows its number of pairs.
    """
    ax, (num_regions, num_directions, _) = axis_or_new(ax), variogram.counts.shape
    regions = regions or [
        f"near {', '.join(f'{coordinate:.4g}' for coordinate in center)}" for center in variogram.centers.tolist()
    ]
    sizes = 4 + 36 * variogram.counts.cpu().numpy() / max(1, int(variogram.counts.max()))
    for k, (region, direction) in enumerate(np.ndindex(num_regions, num_directions)):
        titles = [regions[region]] * (num_regions > 1) + [f"{variogram.directions[direction]:g}°"] * (
            num_directions > 1
        )
        seen = variogram.counts[region, direction] > 0
        distances, empirical = (numbers(array[region, direction][seen]) for array in variogram[:2])
        areas, label = sizes[region, direction][seen.cpu().numpy()], plain(", ".join(titles) or "data")
        ax.scatter(distances, empirical, areas, f"C{k}", linewidths=0, label=label)
        if variogram.model is not None:
            ax.plot(distances, numbers(variogram.model[region, direction][seen]), color=f"C{k}", linewidth=1.2)
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_interval(position: ArrayLike, interval: Interval, ax: Axes | None = None, label: str | None = None) -> Axes:
    """An estimate along one direction, in its band."""
    ax, position = axis_or_new(ax), numbers(position).ravel()
    order = position.argsort()
    estimate, _, lower, upper = (numbers(array).ravel()[order] for array in interval)
    (line,) = ax.plot(position[order], estimate, label=label and plain(label))
    ax.fill_between(position[order], lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    return ax


def plot_time_lag(
    times: ArrayLike, lag: Interval | ArrayLike, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The lag of largest correlation through time, with its band if it has one."""
    ax = plot_interval(times, lag if isinstance(lag, Interval) else Interval(lag, lag, lag, lag), ax, label)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="time", ylabel="lag of largest correlation")
    return ax


def plot_scores(scores: Mapping[str, Scores], which: str = "crps", ax: Axes | None = None) -> Axes:
    """One score for each candidate of :func:`cross_validate`."""
    check_choice(which, "which", Scores._fields)
    ax = axis_or_new(ax)
    ax.plot([getattr(found, which) for found in scores.values()], [plain(name) for name in scores], "o")
    ax.grid(axis="y", color="0.9")
    ax.set_xlabel(which.replace("_", " "))
    return ax
