"""The data of one realization, beside its prediction and the uncertainty of that."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.observations import Observations
from ...likelihoods.ceilings import lowering
from ...likelihoods.laws import Clipped, Probability
from ...likelihoods.prediction import Prediction
from ...likelihoods.transforms import BoxCox
from ...support.tensors import thinned
from ..canvas import Axes, numbers, plain
from ..maps import plot_field
from . import markup
from .domain import MOST_CELLS, Domain

_MOST_EXACT_POINTS = 1000  # Beyond this, a map is not worth the exact method's time.
_MOST_AVERAGED = 500  # new points. Each draw of the parameters costs a prediction.

_SUBJECTS = {"bernoulli": "probability", "poisson": "rate"}


def maps(domain: Domain) -> str:
    data, columns = domain.model.data, domain.map_columns
    number = len(data.counts) - 1 - int(data.counts.flip(0).argmax())
    (rows, y), subject = _values_of(data, number), _SUBJECTS.get(domain.model.options.likelihood)
    view, others = (
        domain.view(columns, with_gaps=not domain.keeps_mask),
        [k for k in range(domain.num_dims) if k not in columns],
    )
    in_slice = rows[(data.x[rows][:, others] == view.points[0, others]).all(1)]
    is_sliced = len(in_slice) >= min(len(rows), len(domain.first_rows(columns))) / 4
    rows, points, covariates = thinned(in_slice if is_sliced else rows, MOST_CELLS), view.points, None
    note = (
        view.note if is_sliced else f"{view.note.replace('It shows', 'The prediction is for')} The data are all shown."
    )
    if data.covariates is not None:
        points, covariates = data.x[rows], data.covariates[rows]
        note = f"{view.note * is_sliced} The mean needs covariates, so it is predicted at the data's own points."
    note = " Counts are shown for an exposure of one." * (data.exposure is not None) + note
    title = f"{domain.value}{name_of(domain, number)}"
    if len(columns) == 1:
        (ax,) = domain.panels(1, columns, is_large=True)
        plot_trajectory(domain, number, view.points, ax)
        ax.legend(frameon=False)
        text = "The line is the best estimate, and the band says where the true curve may lie. Noise scatters the dots."
        return markup.figure([ax], title, text + note, is_large=True)

    values = numbers(_restored(domain, data.x[rows], Prediction(y[rows], 0 * y[rows]), number).mean)
    prediction = _restored(domain, points, _predict(domain, points, covariates, number), number)
    mean, spread = numbers(prediction.mean), numbers(prediction.stddev)
    label, axes = (
        subject if subject == "probability" else domain.label(domain.units),
        domain.panels(3, columns, is_large=True),
    )
    limits: dict[str, Any] = dict(
        zip(("vmin", "vmax"), (0, 1) if subject == "probability" else np.quantile(values, [0.005, 0.995]), strict=True)
    )
    plot_field(data.x[rows][:, columns], values, axes[0], "data", units=label, **limits)
    plot_field(points[:, columns], mean, axes[1], subject or "prediction", units=label, **limits)
    plot_field(
        points[:, columns],
        spread,
        axes[2],
        "uncertainty",
        units=label,
        cmap="Purples",
        vmin=0,
        vmax=np.quantile(spread, 0.98),
    )
    axes[0].set(xlim=axes[1].get_xlim(), ylim=axes[1].get_ylim())
    for ax in axes:
        domain.dress(ax, columns)
    text = (
        "The prediction fills the gaps and removes the noise, on the same colours as the data. The uncertainty is its "
        "standard deviation: the true value should lie within twice that, and it is least where the map is pale."
        + " It takes the fitted parameters as known."
        * (len(points) > _MOST_AVERAGED)
    )
    return markup.figure(axes, title, text + note, is_large=True)


def plot_trajectory(domain: Domain, number: int, points: Tensor, ax: Axes) -> None:
    """One realization along one coordinate. Covariates that change along it are known only at its own points."""
    data, covariates = domain.model.data, None
    rows, y = _values_of(data, number)
    rows = thinned(rows, MOST_CELLS)
    if data.covariates is not None:
        is_steady = bool((data.covariates[rows] == data.covariates[rows[0]]).all())
        points = points if is_steady else data.x[rows]
        covariates = data.covariates[rows[:1]].expand(len(points), -1) if is_steady else data.covariates[rows]
    values = _restored(domain, data.x[rows], Prediction(y[rows], 0 * y[rows]), number).mean
    prediction, order = (
        _restored(domain, points, _predict(domain, points, covariates, number), number),
        points[:, 0].argsort(),
    )
    t, mean, *ends = (numbers(each[order]) for each in (points[:, 0], prediction.mean, *prediction.interval(0.95)))
    ax.fill_between(t, *ends, alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(t, mean, label=_SUBJECTS.get(domain.model.options.likelihood, "prediction"))
    ax.plot(numbers(data.x[rows, 0]), numbers(values), ".", color="0.2", markersize=4, label="data")
    ax.set_ylabel(plain(f"{domain.value} ({domain.units})" if domain.units else domain.value))
    domain.dress(ax, [0])


def _values_of(data: Observations, number: int) -> tuple[Tensor, Tensor]:
    """The rows of one realization, and the values of all rows for an exposure of one."""
    owned = data.observed[number] if data.groups is None else data.observed[0] & (data.groups == number)
    y = data.y[number if data.groups is None else 0]
    return owned.nonzero()[:, 0], y if data.exposure is None else y / data.exposure


def _predict(domain: Domain, points: Tensor, covariates: Tensor | None, number: int) -> Prediction:
    model, blank = domain.model, torch.zeros_like(points[None, :, 0])
    owners = None if model.data.is_vector else torch.full_like(blank[0], number, dtype=torch.long)
    is_large = model.method == "exact" and model.data.counts[number] > _MOST_EXACT_POINTS
    asked = Observations(points, blank, owners, covariates=covariates)
    method = "vecchia" if is_large else None
    options: dict[str, Any] = {"method": method, "num_neighbors": model.options.num_neighbors}
    process = model.predict(asked, **options, average=len(points) <= _MOST_AVERAGED)
    if model.options.likelihood == "bernoulli":
        noise = model.posterior.noise_variance(points).detach()
        return Probability(process.mean / noise.sqrt(), process.variance / noise).prediction()
    if model.options.likelihood == "poisson":
        noise = model.posterior.noise_variance(points).detach()
        log_rate = process.mean + lowering(process.mean, process.variance + noise, model.rate_ceiling)
        return BoxCox().restore(Prediction(log_rate, process.variance), noise)
    if model.power is not None or not model.data.has_limits:
        return process
    pairs = zip((-math.inf, math.inf), model.data.common_limits.values(), strict=True)
    lower, upper = points.new_tensor([far if limit is None else limit for far, limit in pairs])
    return Clipped(process.mean, process.variance, lower, upper).prediction()


def _restored(domain: Domain, points: Tensor, prediction: Prediction, number: int) -> Prediction:
    """With any trend and scale put back, and with their errors between the cells."""
    if domain.labelled is None or (baselines := domain.labelled.baselines_at(numbers(points))) is None:
        return prediction
    offset = domain.labelled.anomalies.offsets(domain.labelled.labels[[number]])
    mean, variance = baselines.moments(numbers(prediction.mean), numbers(prediction.variance), slice(None), offset)
    return Prediction(points.new_tensor(mean), points.new_tensor(variance), prediction.df)


def name_of(domain: Domain, number: int) -> str:
    if domain.model.data.is_vector:
        return ""
    if domain.labelled is None:
        return f", realization {(domain.model.data.labels or range(number + 1))[number]}"
    label = domain.labelled.labels[number]
    text = np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else str(label)
    return f" at {domain.labelled.realization} {text.removesuffix(' 00:00:00').removesuffix('.0')}"
