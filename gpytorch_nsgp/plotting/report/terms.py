"""The terms of a sum, each drawn alone, and how several variables go together."""

import torch
from torch import Tensor

from ...data.observations import Observations
from ...results.decomposition import NOISE
from ...support.tensors import medians, thinned
from ..canvas import Axes, numbers, plain
from ..maps import plot_field
from . import markup
from .domain import Domain

_MOST_TIMES, _MOST_PANELS, _TURNS = 1500, 8, 12
_MEANINGS = {
    "process": "what the fields describe",
    "cycle": "repeats with its period, and may drift",
    "slope": "a trend that carries on into forecasts",
    "place": "the same at all times",
    "time": "the same at all places",
    "site series": "each site's own course",
    "nugget": "shared by the variables at one point only",
    "scale": "like the process, at another length",
    "modes": "large patterns that the realizations show",
    "mean": "the trend and any covariates",
    NOISE: "what nothing predicts",
}


def decomposition(domain: Domain) -> str:
    model = domain.model
    parts = {name: part for name, part in model.terms().items() if name != "mean" or part.share > 0.0005}
    if len(model.state.model.summands) == 1 or domain.has_curves:
        return ""
    unit = "" if domain.time is None else domain.length_units(domain.time)
    rows = [
        [
            name,
            f"{share:.1%}",
            "" if period is None else f"{markup.number(period, 5)} {unit}",
            _MEANINGS.get(name.rstrip(" 0123456789"), ""),
        ]
        for name, (share, period) in parts.items()
    ]
    table = markup.table(["term", "share of the variance", "period", "what it is"], rows)
    if model.data.covariates is not None or domain.x.shape[1] > domain.num_dims:
        return table  # Other points than the data's lack the covariates.
    names = sorted(parts.keys() - {NOISE, "mean", "nugget"}, key=lambda name: (-parts[name].share, name))[:_MOST_PANELS]
    axes = [_panel(domain, name, parts[name].period) for name in names]
    text = (
        "Each panel is the best estimate of one term, and with the mean they add up to the prediction. A band is a 95% "
        "interval. It can be wide where the sum is well known, since terms can stand in for each other."
    )
    if domain.time is not None and domain.num_dims > 1:
        space = [k for k in range(domain.num_dims) if k != domain.time]
        text += f" Series are at {domain.place(_central_site(domain), space)}."
    return table + markup.figure(axes, f"The terms of {domain.value}", text)


def _central_site(domain: Domain) -> Tensor:
    x = thinned(domain.x, 20_000)
    return x[((x - medians(x, 0)) / x.std(0)).nan_to_num(0.0).norm(dim=1).argmin()]


def _panel(domain: Domain, name: str, period: float | None) -> Axes:
    """A series, if it changes in time, and otherwise a map. Of a short cycle it shows the last turns."""
    model, time, label = domain.model, domain.time, domain.label(domain.modelled_units)
    columns = domain.map_columns if time is None or name == "place" else [time]
    columns = [k for k in columns if k != time] if name == "place" else columns
    if columns == [time] and time is not None:
        times = domain.x[:, time].unique()
        start = times[0] if period is None else max(times[0], times[-1] - _TURNS * period)
        times = (
            times[:: -(-len(times) // _MOST_TIMES)]
            if period is None
            else torch.linspace(start, times[-1], _MOST_TIMES).to(times)
        )
        points = _central_site(domain).repeat(len(times), 1)
        points[:, time] = times
    else:
        points = domain.x[domain.first_rows(columns)] if name == "place" else domain.view(columns).points
        points = thinned(points, 20_000)
    number = int(model.data.counts.argmax())
    owners = None if model.data.is_vector else torch.full_like(points[:, 0], number, dtype=torch.long)
    found = model.predict(Observations(points, 0 * points[None, :, 0], owners), term=name, average=False)
    (ax,) = domain.panels(1, columns)
    plot_field(points[:, columns], found.mean, ax, name, signed=True, units=label)
    if len(columns) == 1:
        order = points[:, columns[0]].argsort()
        ax.fill_between(
            *(numbers(each[order]) for each in (points[:, columns[0]], *found.interval())), alpha=0.25, linewidth=0
        )
        ax.set_ylabel(plain(label))
    domain.dress(ax, columns)
    return ax


def correlations(domain: Domain) -> str:
    labels, matrix = [*map(str, domain.model.variables)], domain.model.correlations().tolist()
    text = (
        "The correlation between two variables at one point, as the model expects it. The nearer it is to 1 or −1, the "
        "more one says about the other where that was not measured."
    )
    rows = [[label, *map("{:.2f}".format, row)] for label, row in zip(labels, matrix, strict=True)]
    return markup.paragraph(text) + markup.table(["", *labels], rows)
