"""Functional principal components with the labels of their data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from ...eigen.domains import even_points
from ...eigen.fpca import PrincipalComponents, principal_components
from ..coordinates.layouts import Layout
from .labels import Labels
from .lattices import as_given
from .places import spread
from .queries import Query


def labelled_components(model: Labels, num: int, new: Any) -> PrincipalComponents:
    """Functions are DataArrays. The scores of a table's realizations are tables, and those of a grid's DataArrays."""
    fitted, kinds = model.arrays, [axis.kind for axis in model.axes]
    if new is None and (model.layout.is_table or len(model.axes) == 1 or fitted.has_other_data):
        columns = zip(model.axes, even_points(fitted.domain).cpu().numpy().T, strict=True)
        new = pd.DataFrame({axis.name: as_given(axis, column) for axis, column in columns})
    query = Query(model, new.to_frame(model.names[0]) if isinstance(new, pd.Series) else new)
    if new is None:  # Masked cells are no part of the domain.
        query.keep(query.are_observed())
    is_flat = fitted.options.geometry != "sphere" and kinds[:2] != ["longitude", "latitude"]
    found = principal_components(fitted.posterior, num, fitted.data.x.new_tensor(query.points), is_flat)
    layout, components = query.layout, np.arange(1, num + 1)

    def function(values: Tensor, name: str) -> xr.DataArray:
        leading = ("component", components) if values.ndim > 1 else None
        return _on_points(layout.on_grid(spread(values.cpu().numpy(), query.valid), name, leading), layout)

    def by_realization(values: Tensor, name: str) -> Any:
        along, labels = model.leading or ("realization", np.zeros(1, int))
        array = xr.DataArray(values.cpu().numpy(), [(along, labels), ("component", components)], name=name)
        return array.to_pandas() if model.layout.is_table else array

    return found._replace(
        points=pd.DataFrame({axis.name: as_given(axis, query.points[:, k]) for k, axis in enumerate(model.axes)}),
        mean=function(found.mean, f"{model.value}_mean"),
        mean_errors=function(found.mean_errors, f"{model.value}_mean_error"),
        surfaces=function(found.surfaces, "eigensurface"),
        scores=by_realization(found.scores, "score"),
        score_errors=by_realization(found.score_errors, "score_error"),
    )


def score_table(model: Labels, num: int) -> pd.DataFrame:
    """A row for each realization, with its label, and each score beside its standard error."""
    found, (along, labels) = labelled_components(model, num, None), model.leading or ("realization", np.zeros(1, int))
    columns = {along: labels}
    for k, (scores, errors) in enumerate(
        zip(np.asarray(found.scores).T, np.asarray(found.score_errors).T, strict=True), 1
    ):
        columns |= {f"score_{k}": scores, f"score_{k}_error": errors}
    return pd.DataFrame(columns)


def _on_points(array: xr.DataArray, layout: Layout) -> xr.DataArray:
    """The rows of a table run along its one coordinate, or along ``point``."""
    if not layout.is_table:
        return array
    return array.swap_dims(row_=layout.names[0]) if len(layout.names) == 1 else array.rename(row_="point")
