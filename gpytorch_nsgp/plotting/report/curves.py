"""The sections on a sample of curves: their mean, their modes of variation, and some of them."""

from typing import Any

import numpy as np

from ...eigen.fpca import PrincipalComponents
from ...support.tensors import thinned
from ..canvas import Axes, numbers, plain
from ..curves import plot_cfve
from . import markup
from .domain import Domain, panel
from .predictions import name_of, plot_trajectory

_MOST_CURVES, _MOST_SCORES = 200, 3000
_NUM_COMPONENTS, _MOST_MODES, _ENOUGH = 8, 4, 0.99  # Modes are drawn until they hold that share of the variance.


def sections(domain: Domain) -> dict[str, str]:
    found = domain.model.fpca(_NUM_COMPONENTS)
    return {
        "The curves and their mean": _sample(domain, found),
        "Modes of variation": _modes(domain, found) + _scores(found),
        "Some trajectories": _trajectories(domain, found),
    }


def _axes(domain: Domain, title: str = "") -> Axes:
    """For what the model describes, which may be a transform of the values or their anomalies."""
    (ax,), units = domain.panels(1, [0]), domain.modelled_units
    ax.set(title=title, ylabel=plain(f"{domain.value} ({units})" if units else domain.value))
    return ax


def _sample(domain: Domain, found: PrincipalComponents) -> str:
    model, ax, t, mean = domain.model, _axes(domain), numbers(found.points[:, 0]), numbers(found.mean)
    has_values = model.options.likelihood not in ("bernoulli", "poisson")
    data = model.data.some_realizations(_MOST_CURVES)
    data = data if model.state.transform is None else data.with_values(model.state.transform(data.y))
    for rows, _, values in data.panels if has_values else []:
        order = data.x[rows, 0].argsort()
        style: dict[str, Any] = {"color": "0.45", "alpha": 0.3, "linewidth": 0.6, "markersize": 1.5 * (len(rows) < 12)}
        ax.plot(numbers(data.x[rows[order], 0]), numbers(values[:, order]).T, ".-", **style)
    band = 1.96 * numbers(found.mean_errors)
    ax.fill_between(t, mean - band, mean + band, alpha=0.4, linewidth=0, zorder=3, label="its 95% interval")
    ax.plot(t, mean, zorder=4, label="mean")
    ax.legend(frameon=False)
    domain.dress(ax, [0])
    count = model.data.num_realizations
    text = "The band says where the population's mean may lie, and not where a curve does."
    shown = "each curve" if count <= _MOST_CURVES else f"{_MOST_CURVES} of the {count:,} curves"
    text += f" Grey lines join the values of {shown}." * has_values
    text += " The covariates are at their averages." * (model.data.covariates is not None)
    return markup.figure([ax], "The mean curve", text)


def _num_shown(found: PrincipalComponents) -> int:
    return min(max(2, 1 + int((found.cfve < _ENOUGH).sum())), _MOST_MODES)


def _modes(domain: Domain, found: PrincipalComponents) -> str:
    t, mean, shares, axes = (
        numbers(found.points[:, 0]),
        numbers(found.mean),
        np.diff(numbers(found.cfve), prepend=0),
        [],
    )
    for j, move in enumerate(numbers(2 * found.eigenvalues.sqrt()[:, None] * found.surfaces)[: _num_shown(found)]):
        axes.append(ax := _axes(domain, f"{j + 1}: {shares[j]:.1%} of the variance"))
        ax.plot(t, mean, color="0.3", linewidth=1, label="mean")
        ax.plot(t, mean + move, color="tab:red", label="high score")
        ax.plot(t, mean - move, "--", color="tab:blue", label="low score")
        domain.dress(ax, [0])
    axes[0].legend(frameon=False)
    total = plot_cfve(100 * found.cfve, panel(0.6))
    total.set(xlabel="number of components", ylabel="variance explained (%)")
    text = (
        "Each shows the mean, and a curve whose score on that principal component is two standard deviations above or "
        "below it. Where the two cross, the mode sets one part of a curve against another."
    )
    steepness = "The noise is left out. Where the line levels off, further components add little."
    return markup.figure(axes, "The leading modes", text) + markup.figure([total], "Their running total", steepness)


def _scores(found: PrincipalComponents) -> str:
    ax, scores = panel(0.7), numbers(thinned(found.scores, _MOST_SCORES))
    ax.plot(*scores[:, :2].T, ".", markersize=5 if len(scores) < 500 else 2, alpha=0.7)
    errors = numbers(found.score_errors[:, :2].median(0).values)
    ax.errorbar(0, 0, 1.96 * errors[1], 1.96 * errors[0], color="0.1", capsize=3, linewidth=1)
    ax.set(xlabel="score 1", ylabel="score 2")
    text = (
        "Each dot is a curve, and the cross is a typical 95% interval of one. A curve with few values is drawn towards "
        "the middle. The command nsgp scores writes them as a table."
    )
    return markup.figure([ax], "The scores", text)


def _trajectories(domain: Domain, found: PrincipalComponents) -> str:
    data, axes = domain.model.data, []
    seen = data.counts.nonzero()[:, 0]
    ranked = seen[found.scores[seen, 0].argsort()]
    for number in dict.fromkeys(
        ranked[[round(share * (len(ranked) - 1)) for share in (0.05, 0.35, 0.65, 0.95)]].tolist()
    ):
        axes.append(ax := domain.panels(1, [0])[0])
        plot_trajectory(domain, number, found.points, ax)
        ax.set_title(plain(name_of(domain, number).removeprefix(" at ").removeprefix(", ")))
    axes[0].legend(frameon=False)
    text = (
        "They run from a low first score to a high one. The line is the best estimate, and the band says where the "
        "true curve may lie. Noise scatters the dots."
    )
    return markup.figure(axes, "Four curves" if len(axes) == 4 else "Some curves", text)
