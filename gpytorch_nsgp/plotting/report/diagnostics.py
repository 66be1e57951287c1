"""The sections that test the model against data."""

from typing import Any

import torch

from ...analysis.comparison import Comparison
from ...analysis.nelson_aalen import expected_nelson_aalen, nelson_aalen
from ...analysis.variograms import variogram
from ...eigen.grids import as_grid, is_grid
from ..canvas import plain
from ..curves import plot_nelson_aalen, plot_variogram
from . import markup
from .domain import MOST_CELLS, Domain, panel

_VALUES_PER_CURVE = 50


def held_out(domain: Domain, comparison: Comparison | None) -> str:
    if comparison is None:
        return ""
    entries = comparison.entries
    headings = ["", *(name + " (not converged)" * (not entry.fitted.converged) for name, entry in entries.items())]
    is_presence = domain.model.options.likelihood == "bernoulli"
    titles = ["RMSE", "Brier score", "log score"] if is_presence else ["RMSE", "CRPS", "log score", "interval score"]
    rows: list[list[Any]] = [
        [title, *(entry.scores[k] for entry in entries.values()), "–" if k else comparison.simple_rmse]
        for k, title in enumerate(titles)
    ]
    if not is_presence:
        rows.append(["95% coverage", *(f"{entry.scores.coverage:.1%}" for entry in entries.values()), "–"])
    units = domain.label(domain.modelled_units if domain.is_standardized else domain.units)
    text = (
        f"Held out are {comparison.held_out}. The fields were estimated again without them, while the basis, the "
        "mean and any anomalies are those of all the data. Stationary kriging has one covariance "
        "everywhere, and inverse distance is a weighted average of the nearest values. The scores are for predicting "
        "blocks of held-out values from the values around them: lower is better"
    )
    text += (
        ". The Brier score is the mean squared error of the probabilities."
        if is_presence
        else f", and coverage should be near 95%. RMSE, CRPS and the interval score are in {units}."
    )
    return markup.paragraph(text) + markup.table([*headings, "inverse distance"], rows)


def calibration(comparison: Comparison | None) -> str:
    """For values that are not Gaussian."""
    if comparison is None or (found := comparison.entries[comparison.ours].calibration) is None:
        return ""
    ax, band = panel(0.8), {"color": "0.88", "linewidth": 0, "label": "chance"}
    if found.is_presence:
        ax.fill_between(found.expected, *((found.expected + z * found.errors).clip(0, 1) for z in (-2, 2)), **band)
        ax.plot([0, 1], [0, 1], color="0.3", linewidth=1, label="a right model")
        ax.plot(found.expected, found.found, "o", label="held-out values", clip_on=False)
        ax.set(xlabel="predicted probability", ylabel="share present", xlim=(0, 1), ylim=(0, 1))
        text = "Each dot is a group of held-out places with like probabilities. It should lie near the line."
    else:
        width = found.expected[0]
        ax.axhspan(max(0, width - 2 * found.errors[0]), width + 2 * found.errors[0], **band)
        ax.bar(found.expected.cumsum() - width / 2, found.found, 0.85 * width, label="held-out values", zorder=2)
        ax.axhline(width, color="0.3", linewidth=1, label="a right model", zorder=3)
        ax.set(xlabel="place in the predicted distribution", ylabel="share of the values", xlim=(0, 1))
        ax.set_ylim(0, 1.45 * max(found.found.max(), width + 2 * found.errors[0]))
        text = (
            "Each tenth of the predicted distributions should hold a tenth of the held-out values. High ends mean "
            "that they are too narrow, a hump that they are too wide, and a slope that they are off to one side. A "
            "count or a censored value is shared among the tenths that it spans."
        )
    ax.legend(frameon=False, loc="upper left", fontsize="small")
    text += " The band is what chance allows independent values. Those in one block are alike, and stray further."
    return markup.figure([ax], "Predicted and found", text)


def variograms(domain: Domain) -> str:
    if domain.model.options.likelihood not in ("gaussian", "student_t") or domain.model.data.has_limits:
        return ""
    columns = [k for k in domain.map_columns if k != domain.time] or domain.map_columns
    names = [domain.coordinates[k].name for k in columns]
    count = min(4, domain.model.data.num_values // _VALUES_PER_CURVE, len(domain.x) // 8)
    kinds = {"by direction": (4, 1)} if len(columns) == 2 and count > 1 else {"all pairs": (1, 1)}
    axes, units = [], domain.modelled_units
    for title, (directions, regions) in (kinds | ({"by region": (1, count)} if count > 1 else {})).items():
        found = variogram(domain.model, along=columns, num_lags=10, num_directions=directions, num_regions=regions)
        places = [", ".join(map(domain.value_at, columns, center)) for center in found.centers.tolist()]
        axes.append(plot_variogram(found, panel(0.8), places))
        axes[-1].set_title(title, fontsize="medium")
        axes[-1].set_xlabel(plain(f"distance ({domain.label(domain.length_units(columns[0]), names[0])})"))
        axes[-1].set_ylabel(plain("semivariance" + f" (({units})²)" * (bool(units) and not domain.is_standardized)))
    text = (
        "Dots are half the mean squared difference between values, by the distance between them. Lines are what the "
        "model expects for the same pairs, with its noise. They should agree at short distances, which decide the "
        "predictions; at long ones, the dots of a single realization stray far by chance."
    )
    if "by direction" in kinds:
        first, second = ("east", "north") if domain.is_sphere else names
        text += f" Directions run from {first} (0°) to {second} (90°)."
    return markup.figure(axes, "Empirical and modelled", text + " Regions are named by their centres." * (count > 1))


@torch.no_grad()
def roughness(domain: Domain, comparison: Comparison | None) -> str:
    """For Gaussian data on a grid."""
    model, x = domain.model, domain.x
    is_plain = model.data.groups is None and model.df is None and x.shape[1] == domain.num_dims
    is_plain = is_plain and model.state.ep_sites is None
    if comparison is None or not is_plain or len(x) > MOST_CELLS or not is_grid(x):
        return ""
    data = model.state.modelled(model.data).take(model.data.observed_rows)
    residuals = data.y - model.state.model.mean(data.x, data.covariates)
    axes, grids = as_grid(x, residuals[data.observed.any(1)][:30])
    cyclic = [0] if domain.is_sphere and 360 - (axes[0][-1] - axes[0][0]) < 1.5 * axes[0].diff().median() else []
    levels = residuals.square().nanmean().sqrt() * torch.linspace(-2.5, 1.5, 33).to(residuals)
    observed, mask = torch.stack([nelson_aalen(grid, levels, cyclic) for grid in grids]), grids.isnan().all(0)
    expected = {
        name: expected_nelson_aalen(
            fit.covariance, axes, levels, noise=fit.noise, mask=mask, cyclic=cyclic, num_points=2**12
        )
        for name, (fit, *_) in comparison.entries.items()
    }
    ax = panel()
    label = f"level, about the mean ({domain.label(domain.modelled_units)})"
    plot_nelson_aalen(levels, observed, expected, ax).set(xlabel=plain(label), ylabel="cumulative rate (no units)")
    text = (
        "Imagine water rising through the map: the curves count how often a new pool forms, so a rougher field has a "
        "higher curve. A good model's curve lies among the grey ones of the data."
    )
    return markup.figure([ax], "Observed and expected curves", text)
