"""Figures. Each function draws on an optional Matplotlib axis and returns it. They need the ``plot`` extra."""

from .coastlines import plot_coastlines
from .curves import plot_cfve, plot_interval, plot_nelson_aalen, plot_scores, plot_time_lag, plot_variogram
from .maps import (
    plot_correlation,
    plot_eigensurface,
    plot_ellipses,
    plot_field,
    plot_local_estimates,
    plot_velocity,
)

__all__ = [
    "plot_cfve",
    "plot_coastlines",
    "plot_correlation",
    "plot_eigensurface",
    "plot_ellipses",
    "plot_field",
    "plot_interval",
    "plot_local_estimates",
    "plot_nelson_aalen",
    "plot_scores",
    "plot_time_lag",
    "plot_variogram",
    "plot_velocity",
]
