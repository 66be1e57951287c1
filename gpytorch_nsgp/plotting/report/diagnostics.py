"""The sections that test the model against data."""

import torch

from ...analysis.comparison import Comparison
from ...analysis.grids import as_grid, is_grid
from ...analysis.nelson_aalen import expected_nelson_aalen, nelson_aalen
from ..canvas import panels, plain
from ..curves import plot_nelson_aalen
from . import markup
from .domain import MOST_CELLS, Domain


def held_out(domain: Domain, comparison: Comparison | None) -> str:
    if comparison is None:
        return ""
    headings = ["model", "log likelihood per value", "RMSE", "CRPS", "log score", "interval score", "95% coverage"]
    rows = [
        [
            name + " (not converged)" * (not entry.fitted.converged),
            entry.log_likelihood,
            *entry.scores[:-1],
            f"{entry.scores.coverage:.1%}",
        ]
        for name, entry in comparison.entries.items()
    ]
    units = domain.label(domain.modelled_units if domain.is_standardized else domain.units)
    text = (
        f"Each model was fitted anew without {comparison.held_out}; the basis size and any anomalies are those of all "
        "the data. A stationary model has one covariance everywhere, and a diagonal one no tilt. A higher log "
        "likelihood is better. The other scores are for predicting blocks of held-out values from the values around "
        f"them: lower is better, and coverage should be near 95%. RMSE, CRPS and the interval score are in {units}."
    )
    return markup.paragraph(text) + markup.table(headings, rows)


@torch.no_grad()
def roughness(domain: Domain, comparison: Comparison | None) -> str:
    """For Gaussian data on a grid."""
    model, x = domain.model, domain.x
    is_plain = model.data.groups is None and model.df is None and x.shape[1] == domain.num_dims
    if comparison is None or not is_plain or len(x) > MOST_CELLS or not is_grid(x):
        return ""
    data = model.state.modelled(model.data).take(model.data.observed_rows)
    residuals = data.y - model.state.model.mean_module(data.x, data.covariates)
    axes, grids = as_grid(x, residuals[data.observed.any(1)][:30])
    cyclic = [0] if domain.is_sphere and 360 - (axes[0][-1] - axes[0][0]) < 1.5 * axes[0].diff().median() else []
    levels = residuals.square().nanmean().sqrt() * torch.linspace(-2.5, 1.5, 33).to(residuals)
    observed, mask = torch.stack([nelson_aalen(grid, levels, cyclic) for grid in grids]), grids.isnan().all(0)
    expected = {
        name: expected_nelson_aalen(own.covariance, axes, levels, noise=own.noise, mask=mask, cyclic=cyclic)
        for name, (own, *_) in comparison.entries.items()
    }
    figure, ((ax,),) = panels(1, 1, 6.5, 4)
    label = f"level, about the mean ({domain.label(domain.modelled_units)})"
    plot_nelson_aalen(levels, observed, expected, ax).set(xlabel=plain(label), ylabel="cumulative rate (no units)")
    text = (
        "Imagine water rising through the map: the curves count how often a new pool forms, so a rougher field has a "
        "higher curve. A good model's curve lies among the grey ones of the data."
    )
    return markup.figure(figure, "Observed and expected curves", text)
