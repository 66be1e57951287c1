"""The sections on the covariance: its fields, its propagation, and its eigensurfaces."""

from typing import Any

import numpy as np

from ...analysis.anisotropy import propagation_velocity
from ...analysis.uncertainty import Interval
from ...eigen.eigensurfaces import eigensurfaces
from ...support.errors import counted
from ...support.tensors import count_distinct, thinned
from ..canvas import plain
from ..curves import plot_cfve, plot_interval
from ..maps import plot_ellipses, plot_field, plot_velocity
from . import markup
from .domain import Domain, View, panel
from .quantities import Quantity, quantities

_MOST_MODE_POINTS = 1024  # Beyond, the eigensurfaces come from a subset.
_WITHOUT_UNITS = {"nonseparability": "ρ (no units)", "overdispersion": "φ (no units)"}
_HOW_TO_READ = {
    "length_scales": "Where it is long, values stay alike over great distances, and one measurement says much about "
    "its surroundings. Where it is short, the field is patchy.",
    "nonseparability": "It says which way patches lean. Below zero they stretch along the diagonal on which both "
    "coordinates rise, above zero along the other, and at zero along the axes.",
    "variance": "It says how far values typically stray from their mean. Where a length scale is long too, a large "
    "one may only say that the field is very smooth.",
    "noise": "The standard deviation of what no neighbour can predict: errors of measurement, and the finest detail.",
    "overdispersion": "How much more counts scatter than chance alone makes them: φ in their variance μ + φμ².",
}


def fields(domain: Domain) -> str:
    model, along = domain.model, domain.model.options.vary_along
    is_mapped = {*domain.map_columns} <= {*along} or min(along) >= domain.num_dims
    view = domain.view(domain.map_columns if is_mapped else along[:2])
    found, parts = quantities(domain, view.points), []
    has_errors = model.method in ("exact", "vecchia") and not all(
        quantity.is_constant or quantity.source in ("noise", "overdispersion") for quantity in found
    )
    intervals = domain.uncertainty.fields(view.points) if has_errors else {}
    for shown in found:
        if shown.is_constant:
            level = markup.quantity(float(shown.values.median()), shown.units)
            verb = "constant within its error" if shown.is_flat else "constant"
            note = view.note * bool(model.num_basis and not shown.is_flat)
            parts.append(markup.paragraph(f"The {shown.title} is {verb}, at {level}.{note}"))
            continue
        interval = (
            Interval(*(array[shown.entry] for array in intervals[shown.source])) if shown.source in intervals else None
        )
        if interval is not None and shown.source == "variance":
            estimate, error, lower, upper = interval
            interval = Interval(estimate.sqrt(), error / (2 * estimate.sqrt()), lower.sqrt(), upper.sqrt())
        parts.append(_field(domain, view, shown, interval))
    leading = f"These describe scale {1 + model.scales.index(model.kernel)} of {model.num_scales}: the local detail."
    left = f" They are of what is left beside {counted(model.num_patterns, 'learned mode')} of variation."
    return markup.paragraph(leading * (model.num_scales > 1) + left * bool(model.num_patterns)) + "\n".join(parts)


def _field(domain: Domain, view: View, shown: Quantity, interval: Interval | None) -> str:
    columns, text = view.columns, _HOW_TO_READ[shown.source]
    name = domain.coordinates[shown.entry[1]].name if shown.source == "length_scales" else None
    label = _WITHOUT_UNITS.get(shown.source) or domain.label(shown.units, name)
    axes = domain.panels(1 + (interval is not None and len(columns) == 2), columns)
    if interval is not None and len(columns) == 1:
        plot_interval(view.shown, interval, axes[0]).set(
            ylabel=plain(label), yscale="linear" if shown.is_signed else "log"
        )
        text += " The band is a 95% interval at each point."
    else:
        plot_field(view.shown, shown.values, axes[0], shown.title, shown.is_signed, not shown.is_signed, units=label)
    if shown.is_signed and columns == [0, 1] == list(shown.entry[1:]):
        plot_ellipses(domain.model.kernel, view.points, axes[0])
        text += " Each ellipse joins places that are equally correlated with its centre, all drawn to one scale."
    if interval is not None and len(columns) == 2:
        errors = interval.standard_error * (1 if shown.is_signed else 100 / shown.values)
        units = label if shown.is_signed else "% of the estimate"
        plot_field(view.shown, errors, axes[1], "its standard error", units=units, cmap="Purples", vmin=0)
        text += " Trust only changes that exceed about twice the standard error."
    for ax in axes:
        domain.dress(ax, columns)
    return markup.figure(axes, shown.title[0].upper() + shown.title[1:], text + view.note)


def propagation(domain: Domain) -> str:
    """Where one of the coordinates is known to be time."""
    model, time = domain.model, domain.time
    if time is None or domain.num_dims < 2 or model.options.diagonal:
        return ""
    space, clock = [k for k in range(domain.num_dims) if k != time], domain.coordinates[time]
    per = "a day" if clock.kind == "time" else f"for each unit of {clock.name}"
    names = ["east", "north"] if domain.is_sphere else [domain.coordinates[k].name for k in space]
    units, rows = [f"{domain.label(domain.length_units(k), domain.coordinates[k].name)} {per}" for k in space], []
    titles = [f"scale {number}, " * (model.num_scales > 1) for number in range(1, model.num_scales + 1)]
    for title, kernel in zip(titles, model.scales, strict=True):
        velocity = propagation_velocity(kernel, thinned(domain.x, 20_000), time)
        quantiles = velocity.quantile(velocity.new_tensor([0.05, 0.5, 0.95]), 0).T.tolist()
        rows += [
            [f"{title}{name} ({unit})", *numbers] for name, unit, numbers in zip(names, units, quantiles, strict=True)
        ]
    text = (
        "The propagation velocity is how fast features travel: the speed at which the place that is most correlated "
        "with a point moves away from it. The table gives its range over the data's points."
    )
    section = markup.paragraph(text) + markup.table(["velocity", "5% of points", "median", "95% of points"], rows)
    if space != [0, 1] or domain.map_columns != space:
        return section
    view, axes = domain.view(space), domain.panels(model.num_scales, space)
    for ax, title, kernel in zip(axes, titles, model.scales, strict=True):
        plot_velocity(kernel, view.points, ax, units=units[0]).set_title(title.rstrip(", "), loc="left")
        domain.dress(ax, space)
    text = "Arrows point the way that features travel, and the one above the map gives their scale."
    return section + markup.figure(axes, "Propagation velocity", text + view.note)


def modes(domain: Domain) -> str:
    num, view = min(16, count_distinct(domain.x)), domain.view(domain.map_columns)
    options: dict[str, Any] = {"tolerance": 1e-3}
    if len(domain.x) > _MOST_MODE_POINTS:
        options |= {
            "method": "nystrom",
            "subset_size": min(8 * _MOST_MODE_POINTS, max(_MOST_MODE_POINTS, len(domain.x) // 32)),
        }
    if domain.labelled is None:
        result = eigensurfaces(domain.model.covariance, domain.x, num, **options)
    else:
        result = domain.labelled.eigensurfaces(num, **options).arrays
    axes = domain.panels(min(4, num), view.columns)
    shares = np.diff(result.cfve.cpu().numpy(), prepend=0)
    for j, (ax, surface) in enumerate(zip(axes, result(view.points), strict=False)):
        title, label = f"{j + 1}: {shares[j]:.1%} of the variance", domain.label(domain.modelled_units)
        plot_field(view.shown, surface * result.eigenvalues[j].sqrt(), ax, title, signed=True, units=label)
        domain.dress(ax, view.columns)
    text = (
        "These are the model's counterparts of EOFs, each drawn at its typical size. Places of the same sign tend to "
        f"rise and fall together, and those of opposite sign against each other.{view.note}"
    )
    if result.method == "nystrom":
        text += f" They come from a subset of the points, with relative residuals up to {result.residuals.max():.1g}."
    curve = plot_cfve(100 * result.cfve, panel(0.6))
    curve.set_ylabel("variance explained (%)")
    steepness = (
        "A curve that rises steeply means that a few patterns sum up the data; a flat one, that detail dominates."
    )
    return markup.figure(axes, "The leading eigensurfaces", text) + markup.figure(
        [curve], "Their running total", steepness
    )
