"""Maps over two coordinates."""

from typing import Any

import numpy as np
import torch

from ..analysis.anisotropy import correlation_around, propagation_velocity
from ..analysis.baselines import empirical_correlation
from ..eigen.eigensurfaces import Eigensurfaces
from ..eigen.grids import as_grid, is_grid
from ..kernels.geometry import EARTH_RADIUS_KM
from ..kernels.nonstationary import NonstationaryKernel
from ..results.fitted import FittedGP
from ..support.extras import import_extra
from ..support.inputs import ArrayLike, as_points
from .canvas import Axes, axis_or_new, numbers, plain


def plot_field(
    x: ArrayLike,
    values: ArrayLike,
    ax: Axes | None = None,
    title: str = "",
    signed: bool = False,
    log: bool = False,
    *,
    units: str = "",
    **style: Any,
) -> Axes:
    """Values at points of one or two coordinates: a curve, an image of a grid, or coloured dots.

    Args:
        signed: Use a diverging colour map centred on zero.
        log: Use a logarithmic scale.
        units: The label of the colour bar, or of the curve's axis.
        style: Passed on to Matplotlib.
    """
    points, values = as_points(x).cpu(), numbers(values).ravel()
    if points.shape[1] > 2 or len(values) != len(points):
        raise ValueError(
            f"x has shape {tuple(points.shape)} and values {len(values)}: "
            "give one value at each point of a 1-D or 2-D slice."
        )
    ax = axis_or_new(ax)
    if np.nanmax(values) - np.nanmin(values) <= 1e-9 * np.nanmax(np.abs(values)):  # Rounding is no pattern.
        values = np.where(np.isnan(values), np.nan, level := np.nanmedian(values))
        title = f"{title}{': ' * bool(title)}constant, {level:.4g}"
    ax.set_title(plain(title), fontsize="medium")
    if points.shape[1] == 1:
        order = points[:, 0].argsort().numpy()
        ax.plot(points.numpy()[order, 0], values[order])
        ax.set(yscale="log" if log else "linear", ylabel=plain(units))
        return ax
    if signed:
        reach = np.nanmax(np.abs(values)) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | style
    elif log and np.nanmax(values) > 4 * np.nanmin(values):
        style = {"norm": "log"} | style
    if is_grid(points):
        axes, grid = as_grid(points, values)
        image = ax.pcolormesh(*map(numbers, axes), numbers(grid).T, shading="nearest", rasterized=True, **style)
    else:
        size = np.clip(400 * ax.bbox.width / ax.figure.dpi * ax.bbox.height / ax.figure.dpi / len(points), 1, 60)
        image = ax.scatter(*points.numpy().T, c=values, linewidths=0, rasterized=True, **{"s": size} | style)
    bar = ax.figure.colorbar(image, ax=ax, label=plain(units))
    if style.get("norm") == "log":
        ticker = import_extra("matplotlib.ticker", "plot")
        bar.set_ticks(ticker.LogLocator(subs=(1, 2, 5) if image.norm.vmax < 1000 * image.norm.vmin else (1,)))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.minorticks_off()
    return ax


def _scattered(x: ArrayLike, count: int) -> torch.Tensor:
    """Points of ``x`` on a lattice of about ``count`` over its first two columns."""
    points = as_points(x)
    low, high = points[:, :2].aminmax(dim=0)
    unit, side = (points[:, :2] - low) / (high - low).clamp(min=1e-300), round(count**0.5)
    steps = (torch.arange(side).to(unit) + 0.5) / side
    distances, nearest = torch.cdist(torch.cartesian_prod(steps, steps), unit).min(1)
    return points[nearest[distances < 0.75 / side].unique()]


def plot_ellipses(
    kernel: NonstationaryKernel,
    x: ArrayLike,
    ax: Axes | None = None,
    count: int = 64,
    scale: float | None = None,
    color: str = "black",
) -> Axes:
    """The ellipses hᵀAh = scale² in the first two coordinates, at about ``count`` of the points.

    By default the scale is such that they barely touch.
    """
    ax, centers = axis_or_new(ax), _scattered(x, count)
    if kernel.num_dims < 2:
        raise ValueError("Ellipses need a kernel with at least two coordinates.")
    with torch.no_grad():
        matrix = numbers(kernel.anisotropy_matrix(centers.to(kernel.device)))[:, :2, :2]
    places, angles = numbers(centers)[:, :2], np.linspace(0, 2 * np.pi, 60)
    outlines = np.linalg.solve(
        np.linalg.cholesky(matrix).swapaxes(1, 2), np.stack([np.cos(angles), np.sin(angles)])
    ).swapaxes(1, 2)
    if kernel.geometry == "sphere":
        outlines = np.rad2deg(outlines / EARTH_RADIUS_KM)
        outlines[..., 0] /= np.cos(np.deg2rad(places[:, 1:])).clip(min=0.05)
    if scale is None:
        spacing = np.ptp(numbers(as_points(x))[:, :2], axis=0) / count**0.5
        scale = 0.48 / np.quantile(np.abs(outlines / spacing).max((1, 2)), 0.9)
    collections = import_extra("matplotlib.collections", "plot")
    was_empty = not ax.has_data()
    ax.add_collection(
        collections.LineCollection(places[:, None] + scale * outlines, colors=color, linewidths=0.8), autolim=was_empty
    )
    if was_empty:
        ax.autoscale_view()
    return ax


def plot_eigensurface(eigensurfaces: Eigensurfaces, index: int = 0, ax: Axes | None = None) -> Axes:
    """One eigensurface, counted from zero, with its share of the variance."""
    share = np.diff(numbers(eigensurfaces.cfve), prepend=0)[index]
    return plot_field(
        eigensurfaces.x, eigensurfaces.surfaces[index], ax, f"eigensurface {index + 1} ({share:.1%})", signed=True
    )


def plot_correlation(
    kernel: Any, x: ArrayLike, reference: int, y: ArrayLike = None, ax: Axes | None = None, noise: float = 0.0
) -> Axes:
    """The model's correlation with point number ``reference``.

    Given realizations ``y``, their empirical correlation is in colour and the model's in contours over it.
    """
    points = as_points(x)
    model = correlation_around(kernel, points, points[reference], noise)
    shown = model if y is None else empirical_correlation(y, reference)
    ax = plot_field(
        points,
        shown,
        ax,
        "correlation" if y is None else "empirical correlation, and the model's",
        signed=True,
        vmin=-1,
        vmax=1,
    )
    places = numbers(points).T
    if y is not None and len(places) == 1:
        ax.plot(np.sort(places[0]), numbers(model)[places[0].argsort()], color="black")
    elif y is not None:
        ax.clabel(
            ax.tricontour(*places, numbers(model), [0.25, 0.5, 0.75], colors="black", linewidths=0.8),
            fontsize="x-small",
        )
    ax.plot(*[*places[:, reference], 1.0][:2], "k+")
    return ax


def plot_velocity(
    kernel: NonstationaryKernel, x: ArrayLike, ax: Axes | None = None, count: int = 144, units: str = ""
) -> Axes:
    """Arrows of :func:`propagation_velocity`, for two coordinates of space followed by time."""
    if kernel.num_dims != 3:
        raise ValueError("Arrows need two coordinates of space and then time. For one of space, use plot_field.")
    ax, centers = axis_or_new(ax), _scattered(x, count)
    arrows = numbers(propagation_velocity(kernel, centers))
    drawn = ax.quiver(*numbers(centers).T[:2], *arrows.T, angles="uv" if kernel.geometry == "sphere" else "xy")
    speed = float(f"{np.quantile(np.hypot(*arrows.T), 0.8):.1g}")
    ax.quiverkey(drawn, 0.97, 1.04, speed, plain(f"{speed:g} {units}"), labelpos="W", fontproperties={"size": "small"})
    return ax


def plot_local_estimates(fitted: FittedGP, output: int = 0, ax: Axes | None = None) -> Axes:
    """One field value of a local fit at its centres. Crosses mark neighbourhoods with too few points."""
    if (local := fitted.state.local) is None:
        raise ValueError('fitted has no local estimates: fit with method="local".')
    centers = local.centers[:, fitted.options.vary_along[:2]]
    ax = plot_field(centers[local.fitted], local.values[:, output], ax, fitted.options.layout.names[output])
    skipped = numbers(centers[~local.fitted]).T
    ax.plot(*[*skipped, np.zeros_like(skipped[0])][:2], "x", color="crimson")
    return ax
