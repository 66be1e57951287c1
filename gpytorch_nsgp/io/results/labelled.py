"""A fitted model that takes labelled data, and labels its results the same way."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from ...data.columns import COLUMNS
from ...eigen.eigensurfaces import Eigensurfaces, as_weights, eigensurfaces
from ...eigen.fpca import PrincipalComponents
from ...results.decomposition import Part
from ...results.self_checks import Check
from ...support.inputs import ArrayLike
from ...support.random import given_or_drawn
from ..arrays.anomalies import Anomalies
from ..arrays.joining import joint_arguments, joint_labels
from ..arrays.samples import Sample, extract
from ..coordinates.areas import area_weights
from ..coordinates.conversion import needs_conversion
from ..formats.polygons import Polygons
from ..frames import available
from ..names import find, normalize
from .averages import over_points, over_polygons
from .components import labelled_components
from .fields import kernel_fields, noise_variance
from .labels import Labels
from .places import Labelled, LabelledPrediction, combine, spread
from .queries import Query


def _of_arrays(name: str) -> Any:
    return property(lambda self: getattr(self.arrays, name), doc=f"``arrays.{name}``")


class LabelledEigensurfaces(NamedTuple):
    """``arrays`` gives scores, reconstruction and the extension to new points."""

    eigenvalues: Tensor
    surfaces: Labelled
    cfve: Tensor
    arrays: Eigensurfaces


class LabelledGP(Labels):
    """A :class:`FittedGP` that takes and gives xarray or pandas objects.

    Its properties are those of ``arrays``. They describe the anomalies if the data were detrended or standardised,
    and dates are in days.

    Where a method takes ``new`` points, these are a DataFrame, a DataArray or Dataset, a mapping from
    each coordinate's name to an axis of a grid, or an array ``m × d``. By default they are the data's own,
    masked cells included. Other units of length and other coordinate systems are converted. Covariates of the mean
    are taken from them by name, and so are any known noise, exposure and limits of new observations.
    """

    data = _of_arrays("data")
    options = _of_arrays("options")
    state = _of_arrays("state")
    posterior = _of_arrays("posterior")
    method = _of_arrays("method")
    converged = _of_arrays("converged")
    has_other_data = _of_arrays("has_other_data")
    column_names = _of_arrays("column_names")
    domain = _of_arrays("domain")
    model = _of_arrays("model")
    kernel = _of_arrays("kernel")
    scales = _of_arrays("scales")
    covariance = _of_arrays("covariance")
    num_scales = _of_arrays("num_scales")
    num_patterns = _of_arrays("num_patterns")
    num_basis = _of_arrays("num_basis")
    smoothing = _of_arrays("smoothing")
    shrinkage = _of_arrays("shrinkage")
    noise = _of_arrays("noise")
    df = _of_arrays("df")
    rate_ceiling = _of_arrays("rate_ceiling")
    power = _of_arrays("power")
    coefficients = _of_arrays("coefficients")

    def predict(
        self,
        new: Any = None,
        noise: bool = False,
        *,
        variable: Any = None,
        mean_covariates: Any = None,
        **options: Any,
    ) -> LabelledPrediction:
        """The posterior mean and variance for each realization, with trend and scale put back.

        A table that has the realization's column is predicted row by row. ``mean_covariates``, ``known_noise``,
        ``exposure`` and the limits are values, or other names than the fit's.
        """
        one, columns = self._chosen(variable), {role: options.pop(role, None) for role in COLUMNS}
        asked, places = Query(one, new).with_columns(noise, mean_covariates, **columns).as_predicted()
        if (term := options.get("term")) is not None and self.anomalies is not None:
            places = places._replace(baselines=None)  # The terms are those of the anomalies.
        name = one.value if term is None else f"{one.value}_{term.replace(' ', '_')}"
        return LabelledPrediction.of(one.arrays.predict(asked, noise, **options), places, name)

    def sample(
        self,
        new: Any = None,
        num_samples: int = 1,
        noise: bool = False,
        prior: bool = False,
        *,
        variable: Any = None,
        mean_covariates: Any = None,
        **options: Any,
    ) -> Labelled:
        """Joint draws, along a dimension ``sample``. Prior draws lie around the middle of any trend."""
        one, columns = self._chosen(variable), {role: options.pop(role, None) for role in COLUMNS}
        query = Query(one, new).with_columns(noise, mean_covariates, **columns)
        asked, places = query.for_each(None if prior else self.leading)
        seed = given_or_drawn(options.pop("seed", None))
        values = places.draws(one.arrays.sample(asked, num_samples, noise, prior=prior, seed=seed, **options), seed)
        if places.layout.is_table:
            return pd.concat({k: places.label(array, one.value) for k, array in enumerate(values)}, names=["sample"])
        return places.layout.on_grid(values if places.leading else values[:, 0], one.value, places.leading, ["sample"])

    def average(
        self,
        points: Any,
        groups: Any = None,
        weights: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        variable: Any = None,
        total: bool = False,
        noise: bool = False,
        **options: Any,
    ) -> LabelledPrediction:
        """As that of ``arrays``, for each realization, as Series.

        Args:
            points: As for :meth:`predict`, or polygons: a GeoDataFrame or the path of a vector file. Those are filled
                with points, weighted by area, and give any covariates as their attributes.
            groups, weights: Values or names. Polygons that have the same value of the attribute ``groups`` are joined.
            at: For polygons, values of time or of any other coordinate beside the map's. By default all the data's.
        """
        one, options = self._chosen(variable), options | {"total": total, "noise": noise}
        if (polygons := Polygons.of(points)) is None:
            if at is not None:
                raise ValueError("at is for polygons: points have all their coordinates.")
            return over_points(one, points, groups, weights, options)
        if weights is not None or total or not isinstance(groups, str | None):
            raise ValueError(
                "Polygons are weighted by area, and grouped by an attribute's name. For a total, multiply by the area."
            )
        return over_polygons(one, polygons, groups, at or {}, options)

    def _other_data(self, data: Any, value: str) -> tuple[Sample, Anomalies | None]:
        needs_matrix = self.anomalies is not None
        are_counts = self.options.likelihood in ("bernoulli", "poisson")
        sample = extract(data, value, self.names, self.realization, self.axes, self.columns, are_counts, needs_matrix)
        if needs_conversion(sample.layout, self.layout):
            raise ValueError("The new data are in another coordinate system than the fitted ones: convert them.")
        if sample.groups is not None and self.anomalies is not None:
            raise ValueError("A detrended or standardised model needs new realizations that share their points.")
        return sample, None if self.anomalies is None else self.anomalies_at(sample.x)

    def _other_variables(self, data: Any) -> list[Sample]:
        """Those that these data have any value of."""
        names = [name for name in self.variables if normalize(name) in map(normalize, available(data))]
        found = [
            self._other_data(data, name)[0]
            for name in names
            if data[find(name, available(data), "variable")].notnull().any()
        ]
        if not found:
            raise ValueError(f"The new data have no value of {' or '.join(map(repr, self.variables))}.")
        return found

    def log_likelihood(self, data: Any, **options: Any) -> Tensor:
        """The total log density of new realizations, labelled as the fitted ones were, in their own units."""
        if self.variables:
            return self.arrays.log_likelihood(**joint_arguments(self._other_variables(data), self.columns), **options)
        sample, anomalies = self._other_data(data, self.value)
        density = self.arrays.log_likelihood(**sample.arguments(self.columns, anomalies), **options)
        if anomalies is None:
            return density
        return density - (~np.isnan(sample.y)).sum(0) @ np.log(np.where(anomalies.scale > 0, anomalies.scale, 1.0))

    def condition_on(self, x: Any, y: Any = None, groups: Any = None, **columns: Any) -> Any:
        """The same parameters with other labelled data, to predict those. Arrays give a ``FittedGP``."""
        if y is not None:
            return self.arrays.condition_on(x, y, groups, **columns)
        if self.variables:
            sample, *_ = samples = self._other_variables(x)
            arguments, labels = joint_arguments(samples, self.columns), joint_labels(samples)
        else:
            sample, anomalies = self._other_data(x, self.value)
            arguments, labels = sample.arguments(self.columns, anomalies), sample.labels
        return dataclasses.replace(
            self,
            arrays=self.arrays.condition_on(**arguments | columns),
            layout=sample.layout,
            labels=labels,
            own_covariates=sample.own_covariates(self.columns),
        )

    def fields(self, new: Any = None, level: float | None = None) -> xr.Dataset | pd.DataFrame:
        """Length scales, ρ and the variance. With a ``level``, also the ends of their intervals."""
        query = Query(self, new)
        return combine([query.label(field.values, field.name) for field in kernel_fields(self, query.points, level)])

    def noise_variance(self, new: Any = None, variable: Any = None) -> Labelled:
        """In the units of the data, even if they were standardised."""
        query = Query(self, new)
        return query.label(noise_variance(self._chosen(variable), query.points), "noise_variance")

    def posterior_covariance(self, x_new: ArrayLike, noise: bool = False, variable: Any = None) -> Tensor:
        """That of ``arrays``, at an array of points."""
        return self.arrays.posterior_covariance(x_new, noise, variable=variable)

    def terms(self, variable: Any = None) -> dict[str, Part]:
        """As those of ``arrays``. Periods of dates are in days."""
        return self.arrays.terms(variable)

    def correlations(self) -> pd.DataFrame:
        matrix, labels, order = self.arrays.correlations().cpu().numpy(), self.arrays.variables, self.variables
        return pd.DataFrame(matrix, labels, labels).loc[order, order]

    def checks(self) -> list[Check]:
        return self.arrays.checks()

    def fpca(self, num: int, points: Any = None) -> PrincipalComponents:
        """As that of ``arrays``, with labels. The points are as for :meth:`predict`, but by default an even grid."""
        return labelled_components(self, num, points)

    def eigensurfaces(self, num: int, weights: ArrayLike = None, **options: Any) -> LabelledEigensurfaces:
        """On the observed points. Masked cells are NaN.

        Args:
            weights: One for each of the data's points, masked ones included. By default each counts by the length or
                the area that it stands for. They are scaled to a sum of one.
        """
        if self.variables:
            raise ValueError("eigensurfaces are those of a single variable: fit that one by itself.")
        query = Query(self, None)
        query.keep(query.are_observed())
        points, observed = query.points, query.valid
        if weights is None:
            weights = area_weights(self.layout, self.axes[: self.options.num_dims], observed)
        else:
            weights = (
                as_weights(np.nan_to_num(np.asarray(weights, float)), len(observed), self.data.x)
                .cpu()
                .numpy()[observed]
            )
        result = eigensurfaces(self.arrays.covariance, points, num, weights / (weights.sum() or 1.0), **options)
        components = "component", np.arange(1, num + 1)
        surfaces = self.layout.label(spread(result.surfaces.cpu().numpy(), observed), "eigensurface", components)
        return LabelledEigensurfaces(result.eigenvalues, surfaces, result.cfve, result)

    def summary(self) -> str:
        columns = ", ".join(
            f"{k} = {axis.name}" + " (days)" * (axis.kind == "time") for k, axis in enumerate(self.axes)
        )
        subject = self.value if self.anomalies is None else f"Anomalies of {self.value}"
        return f"{subject} over {columns}\n{self.arrays.summary()}"

    def __repr__(self) -> str:
        return self.summary()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its data and their labels to one file, which :func:`load` reads."""
        self.record().write(path)
