"""One self-contained HTML page about a fit."""

import base64
import html
import io
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..analysis.anisotropy import describe_fields, field_titles, propagation_velocity
from ..analysis.comparison import Comparison, compare
from ..analysis.eigensurfaces import eigensurfaces
from ..analysis.grids import as_grid, is_grid
from ..analysis.nelson_aalen import expected_nelson_aalen, nelson_aalen
from ..analysis.uncertainty import FieldUncertainty, Interval
from ..checks import distinct_rows, import_extra, thinned
from ..results.fitted import FittedGP
from ..results.storage import replacing
from .canvas import Axes, panels, plain
from .curves import plot_cfve, plot_interval, plot_nelson_aalen
from .maps import plot_ellipses, plot_field, plot_velocity

_MOST_CELLS = 200_000  # in a map or a Nelson–Aalen curve
_TIME_NAMES = "t", "time", "second", "seconds", "hour", "hours", "day", "days", "month", "year"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { overflow-wrap: anywhere; } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; }
pre { background: #f4f6f8; padding: 1rem; overflow-x: auto; font-size: 0.85rem; } img { max-width: 100%; }
table { border-collapse: collapse; display: block; overflow-x: auto; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.8rem; text-align: right; border-bottom: 1px solid #d5dae1; }
th:first-child { text-align: left; }
"""


def write_report(fitted: Any, path: str | os.PathLike[str], progress: bool | None = None, c=None) -> None:
    """Write the report on what :func:`fit` or :func:`load` returned.

    It refits the model and two stationary baselines on part of the data, so it takes about as long as the fit.
    """
    import_extra("matplotlib", "plot")
    page = _Page(fitted)
    comparison = compare(page.model, progress) if page.model.options.likelihood == "gaussian" else None
    sections = {
        "The model": f"<pre>{html.escape(fitted.summary())}</pre>",
        "Held-out data": _held_out(comparison),
        "Fields": page.fields() + page.noise(),
        "Propagation": page.propagation(),
        "Eigensurfaces": page.eigensurfaces(),
        "Nelson–Aalen curves": page.nelson_aalen(comparison),
    }
    title = html.escape(f"Covariance of {page.value}")
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items() if content)
    with replacing(path) as partial:
        partial.write_text(
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}\n</body></html>\n",
            encoding="utf-8",
        )


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _image(figure: Any, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{encoded}">'


def _table(headings: list[str], rows: list[list[Any]]) -> str:
    """Each row is a title and then numbers."""
    lines = ["".join(f"<th>{heading}</th>" for heading in headings)]
    lines += [f"<th>{html.escape(title)}</th>" + "".join(f"<td>{v:.4g}</td>" for v in row) for title, *row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _held_out(comparison: Comparison | None) -> str:
    if comparison is None:
        return _paragraph("The comparison needs the Gaussian likelihood.")
    headings = ["model", "log likelihood per value", "RMSE", "CRPS", "log score", "interval score", "95% coverage"]
    rows = [
        [name + " (not converged)" * (not model.converged), log_likelihood, *scores]
        for name, (model, log_likelihood, scores) in comparison.entries.items()
    ]
    text = (
        f"Each model was fitted anew without {comparison.held_out}; the basis size and any anomalies are those of "
        "all the data. "
        "A higher log likelihood is better. The other scores are for predicting blocks of held-out values "
        "from the values around them, and lower is better."
    )
    return _paragraph(text) + _table(headings, rows)


class _Page:
    """The sections that show the model over its domain."""

    def __init__(self, fitted: Any) -> None:
        self.labelled = None if isinstance(fitted, FittedGP) else fitted
        self.model: FittedGP = fitted if self.labelled is None else fitted.arrays
        self.x = self.model.data.x[self.model.data.observed_rows]
        self.value = "y" if self.labelled is None else fitted.value
        self.names = [f"x{k}" for k in range(self.x.shape[1])] if self.labelled is None else fitted.names

    def _slice(self, columns: list[int]) -> tuple[Tensor, str]:
        """The data's points in some columns, with the others at their medians, and a sentence that says so."""
        shown = thinned(distinct_rows(self.x[:, columns]), _MOST_CELLS)
        points = self.x.median(0).values.repeat(len(shown), 1)
        points[:, columns] = shown
        others = [name for k, name in enumerate(self.names) if k not in columns]
        return points, f" They are shown at the median of {', '.join(others)}." if others else ""

    def _name_axes(self, ax: Axes, columns: list[int]) -> None:
        for column, axis in zip(columns, (ax.xaxis, ax.yaxis), strict=False):
            axis.set_label_text(plain(self.names[column]))
            if self.labelled is not None and self.labelled.axes[column].calendar in ("standard", "proleptic_gregorian"):
                dates = import_extra("matplotlib.dates", "plot")  # It counts days from 1970 too.
                axis.set_major_locator(locator := dates.AutoDateLocator())
                axis.set_major_formatter(dates.ConciseDateFormatter(locator))

    def fields(self) -> str:
        model, columns = self.model, self.model.options.vary_along[:2]
        if model.options.stationary or model.num_basis is None:
            return _paragraph("The model is stationary: its constant values are in the summary above.")
        points, note = self._slice(columns)
        fields, shown = describe_fields(model.kernel, points), points[:, columns]
        intervals = FieldUncertainty(model).fields(points) if model.method in ("exact", "vecchia") else {}
        titles = field_titles(self.names[: model.options.num_dims])
        titles = {
            title: place
            for title, place in titles.items()
            if not (model.options.diagonal and place[0] == "nonseparability")
        }
        paired = bool(intervals) and len(columns) == 2
        count = len(titles) * (1 + paired)
        figure, axes = panels(-(-count // 2), 2, 5, 3.2)
        for k, (title, (quantity, index)) in enumerate(titles.items()):
            ax, values, signed = (
                axes.flat[k * (1 + paired)],
                getattr(fields, quantity)[index],
                quantity == "nonseparability",
            )
            if intervals and not paired:
                plot_interval(shown, Interval(*(part[index] for part in intervals[quantity])), ax).set_title(
                    plain(title)
                )
                continue
            plot_field(shown, values, ax, title, signed=signed, log=not signed)
            if signed and columns == [0, 1] == list(index[1:]):
                plot_ellipses(model.kernel, points, ax)
            if paired:
                error = intervals[quantity].standard_error[index] / (1 if signed else values)
                plot_field(
                    shown,
                    error,
                    axes.flat[2 * k + 1],
                    "its standard error" if signed else "its relative standard error",
                    cmap="Purples",
                )
        for k, ax in enumerate(axes.flat):
            self._name_axes(ax, columns)
            ax.set_visible(k < count)
        units = (
            "kilometres" if model.options.geometry == "sphere" else "the units of each coordinate, or days for dates"
        )
        text = (
            f"Length scales are in {units}. Rho measures how two directions interact: "
            f"at zero, ellipses of equal correlation lie along the axes.{note}"
        )
        if not intervals:
            text += " Standard errors need the exact or the Vecchia method."
        elif not paired:
            text += " Bands are pointwise 95% intervals."
        return _paragraph(text) + _image(figure, "Length scales, interaction and variance")

    def noise(self) -> str:
        if self.model.state.model.noise_model.field is None:
            return ""
        columns = self.model.options.vary_along[:2]
        points, (figure, ((ax,),)) = self._slice(columns)[0], panels(1, 1, 5, 3.2)
        plot_field(points[:, columns], self.model.noise_variance(points), ax, "noise variance", log=True)
        self._name_axes(ax, columns)
        return _image(figure, "The noise variance")

    def propagation(self) -> str:
        """Where one of the coordinates is known to be time."""
        options, kinds = self.model.options, [axis.kind for axis in getattr(self.labelled, "axes", [])]
        is_dated = "time" in kinds[: options.num_dims]
        is_sphere = options.geometry == "sphere" and options.num_dims == 3
        named = [k for k, name in enumerate(self.names[: options.num_dims]) if name.casefold() in _TIME_NAMES]
        if options.num_dims < 2 or options.diagonal or not (is_dated or is_sphere or named):
            return ""
        time = 2 if is_sphere else kinds.index("time") if is_dated else named[0]
        space = [k for k in range(options.num_dims) if k != time]
        directions = ["east (km)", "north (km)"] if is_sphere else [self.names[k] for k in space]
        rows = []
        for number, kernel in enumerate(self.model.scales, 1):
            velocity = propagation_velocity(kernel, thinned(self.x, 20_000), time)
            quantiles = velocity.quantile(velocity.new_tensor([0.05, 0.5, 0.95]), 0).T.tolist()
            rows += [[f"scale {number}, {name}", *own] for name, own in zip(directions, quantiles, strict=True)]
        text = (
            f"The propagation velocity, for each {'day' if is_dated else 'unit of ' + self.names[time]}: how fast the "
            "place that is most correlated with a point moves away from it. The table gives its range over the data's "
            "points."
        )
        page = _paragraph(text) + _table(["velocity", "5% of points", "median", "95% of points"], rows)
        if space != [0, 1]:
            return page
        points, (figure, (axes,)) = self._slice(space)[0], panels(1, self.model.num_scales, 5, 3.2)
        for number, (ax, kernel) in enumerate(zip(axes, self.model.scales, strict=True), 1):
            plot_velocity(kernel, points, ax).set_title(f"scale {number}")
            self._name_axes(ax, space)
        return page + _image(figure, "The propagation velocity")

    def eigensurfaces(self) -> str:
        num, columns = min(16, len(distinct_rows(self.x))), list(range(min(2, self.model.options.num_dims)))
        options: dict[str, Any] = {"method": "auto" if len(self.x) <= 10_000 else "nystrom"}
        result = (
            eigensurfaces(self.model.covariance, self.x, num, **options)
            if self.labelled is None
            else self.labelled.eigensurfaces(num, **options).arrays
        )
        points, note = self._slice(columns)
        figure, axes = panels(2, 2, 5, 3.2)
        shares = np.diff(result.cfve.cpu().numpy(), prepend=0)
        for j, (ax, surface) in enumerate(zip(axes.flat, result(points), strict=False)):
            plot_field(points[:, columns], surface, ax, f"eigensurface {j + 1} ({shares[j]:.1%})", signed=True)
            self._name_axes(ax, columns)
        curve, ((ax,),) = panels(1, 1, 5, 3)
        plot_cfve(result.cfve, ax)
        text = (
            "The main modes of variation of the fitted covariance, "
            f"and the cumulative fraction of its variance that they explain.{note}"
        )
        if result.method == "nystrom":
            text += (
                f" They come from a subset of the points, with relative residuals up to {result.residuals.max():.1g}."
            )
        return _paragraph(text) + _image(figure, "The leading eigensurfaces") + _image(curve, "CFVE")

    @torch.no_grad()
    def nelson_aalen(self, comparison: Comparison | None) -> str:
        model, data = self.model, self.model.state.modelled(self.model.data)
        suitable = (
            comparison is not None
            and data.groups is None
            and model.df is None
            and self.x.shape[1] == model.options.num_dims
        )
        if not suitable or len(self.x) > _MOST_CELLS or not is_grid(self.x):
            return _paragraph(
                f"These curves need Gaussian data on a grid of up to {_MOST_CELLS:,} cells, without covariates."
            )
        assert comparison is not None
        residuals = data.y[:, data.observed_rows] - model.state.model.mean_module(
            *data.take(data.observed_rows).points[:2]
        )
        axes, grids = as_grid(self.x, residuals[data.observed.any(1)][:30])
        cyclic = (
            [0]
            if model.options.geometry == "sphere" and 360 - (axes[0][-1] - axes[0][0]) < 1.5 * axes[0].diff().median()
            else []
        )
        levels = residuals.square().nanmean().sqrt() * torch.linspace(-2.5, 1.5, 33).to(residuals)
        observed = torch.stack([nelson_aalen(grid, levels, cyclic) for grid in grids])
        models = {name: entry.fitted for name, entry in comparison.entries.items()}
        expected = {
            name: expected_nelson_aalen(
                own.covariance, axes, levels, noise=own.noise, mask=grids.isnan().all(0), cyclic=cyclic
            )
            for name, own in models.items()
        }
        figure, ((ax,),) = panels(1, 1, 6.5, 4)
        plot_nelson_aalen(levels, observed, expected, ax)
        text = (
            "The cumulative rate at which local minima appear as a level rises through the field. "
            "A good model's curve lies among the observed ones."
        )
        return _paragraph(text) + _image(figure, "Observed and expected Nelson–Aalen curves")
