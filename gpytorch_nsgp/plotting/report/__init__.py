"""One self-contained HTML page about a fit, for a scientist who has not read the paper."""

import os
import zipfile
from pathlib import Path
from typing import Any

from ...analysis.comparison import compare
from ...support.extras import import_extra
from ...support.files import replacing
from . import covariance, curves, diagnostics, markup, predictions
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
    domain, comparison = Domain(fitted, mask), None
    if domain.model.options.likelihood == "gaussian" or domain.model.state.ep_sites is not None:
        try:
            comparison = compare(domain.model, progress, None if checkpoints is None else Path(checkpoints))
        except ValueError as error:  # such as too few points, once some are held out
            domain.why_no_comparison = f"Without the held-out values, the models could not be fitted: {error}"
    sections = {
        "Verdict": verdict(domain, comparison),
        **(
            curves.sections(domain)
            if domain.has_curves
            else {"Data, prediction and uncertainty": predictions.maps(domain)}
        ),
        "Fields: how the covariance changes": covariance.fields(domain),
        "Propagation": covariance.propagation(domain),
        "Eigensurfaces: the main patterns of variation": "" if domain.has_curves else covariance.modes(domain),
        "Held-out data": diagnostics.held_out(domain, comparison),
        "Calibration": diagnostics.calibration(comparison),
        "Variograms": diagnostics.variograms(domain),
        "Roughness: Nelson–Aalen curves": diagnostics.roughness(domain, comparison),
        "The model in figures": markup.preformatted(fitted.summary()),
    }
    with replacing(path) as partial:
        partial.write_text(markup.page(domain.title, domain.description, sections), encoding="utf-8")
