"""One self-contained HTML page about a fit, for a scientist who has not read the paper."""

import os
import zipfile
from pathlib import Path
from typing import Any

from ...analysis.comparison import compare
from ...results.fitted import FittedGP
from ...support.extras import import_extra
from ...support.files import replacing
from . import covariance, curves, diagnostics, markup, predictions, terms
from .domain import Domain
from .verdict import verdict


def write_report(
    fitted: Any,
    path: str | os.PathLike[str],
    progress: bool | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    mask: bool | None = None,
) -> None:
    """Write the report on what :func:`fit` or :func:`load` returned.

    It estimates the fields again without some values, and scores the model and stationary kriging on those.

    Args:
        checkpoints: A folder in which any new fits keep their progress. The same call resumes from it.
        mask: Leave the map of the prediction blank in a grid's cells that have no value. By default it is, if there
            are several realizations.
    """
    import_extra("matplotlib", "plot")
    if zipfile.is_zipfile(path):
        raise ValueError(
            f"{path} is a model file or another archive, which a report does not replace: name an .html file."
        )
    model = fitted if isinstance(fitted, FittedGP) else fitted.arrays
    domains = [Domain(one, mask) for one in [*map(fitted.of_variable, fitted.variables)] or [fitted]]
    domain, comparison = domains[0], None
    if model.options.likelihood == "gaussian" or model.state.ep_sites is not None:
        try:
            comparison = compare(model, progress, None if checkpoints is None else Path(checkpoints))
        except ValueError as error:  # such as too few points, once some are held out
            domain.why_no_comparison = f"Without the held-out values, the models could not be fitted: {error}"
    title, description, sections = domain.title, domain.description, {"Verdict": verdict(domain, comparison)}
    if fitted.variables:
        title = ", ".join(each.title for each in domains)
        description = f"One Gaussian process for {title}, fitted to {model.posterior.data.num_values:,} values."
        sections["How the variables go together"] = terms.correlations(domain)
        sections |= {
            each.value + " " * (each.value in sections): predictions.maps(each) + terms.decomposition(each)
            for each in domains
        }
    else:
        sections |= (
            curves.sections(domain)
            if domain.has_curves
            else {"Data, prediction and uncertainty": predictions.maps(domain)}
        )
        sections["Terms: what the values are a sum of"] = terms.decomposition(domain)
    is_single = not fitted.variables
    sections |= {
        "Fields: how the covariance changes": covariance.fields(domain),
        "Propagation": covariance.propagation(domain),
        "Eigensurfaces: the main patterns of variation": covariance.modes(domain)
        if is_single and not domain.has_curves
        else "",
        "Held-out data": diagnostics.held_out(domain, comparison),
        "Calibration": diagnostics.calibration(comparison),
        "Variograms": diagnostics.variograms(domain) if is_single else "",
        "Roughness: Nelson–Aalen curves": diagnostics.roughness(domain, comparison) if is_single else "",
        "The model in figures": markup.preformatted(fitted.summary()),
    }
    with replacing(path) as partial:
        partial.write_text(markup.page(title, description, sections), encoding="utf-8")
