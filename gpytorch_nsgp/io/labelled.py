"""A fitted model that takes labelled data, and labels its results the same way."""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from ..analysis.anisotropy import describe_fields, field_titles
from ..analysis.eigensurfaces import Eigensurfaces, eigensurfaces
from ..analysis.uncertainty import FieldUncertainty
from ..results.fitted import FittedGP
from ..results.storage import Record
from .anomalies import Anomalies
from .areas import area_weights
from .axes import Axis, from_plain, to_plain
from .columns import Columns, Table, from_stored, to_stored
from .layouts import Layout, Leading
from .places import Labelled, LabelledPrediction, combine, spread
from .queries import Query
from .samples import Sample, extract


class LabelledEigensurfaces(NamedTuple):
    """``arrays`` gives scores, reconstruction and the extension to new points."""

    eigenvalues: Tensor
    surfaces: Labelled
    cfve: Tensor
    arrays: Eigensurfaces


@dataclass(repr=False)
class LabelledGP:
    """A :class:`FittedGP` that takes and gives xarray or pandas objects.

    Other attributes, such as ``kernel``, ``noise`` and ``converged``, are those of ``arrays``. They describe
    the anomalies if the data were detrended or standardised, and dates are in days.

    Where a method takes ``new`` points, these are a DataFrame, a DataArray or Dataset, a mapping from
    each coordinate's name to an axis of a grid, or an array ``m × d``. By default they are the data's own,
    masked cells included. Covariates of the mean are taken from them by name, and so is any known noise of new
    observations.
    """

    arrays: FittedGP
    value: str
    axes: list[Axis]
    layout: Layout
    realization: str | None
    labels: np.ndarray | None
    anomalies: Anomalies | None
    columns: Columns = dataclasses.field(default_factory=Columns)
    own_covariates: Table = dataclasses.field(default_factory=dict)  # of the mean, at the points of the layout
    attributes: dict[str, str] = dataclasses.field(default_factory=dict)  # of the values, such as their units
    origin: str | None = None  # a digest of the command that fitted it

    @classmethod
    def numbered(cls, fitted: FittedGP) -> "LabelledGP":
        """A fit of arrays, with the names y, x0, x1, … and realization."""
        data = fitted.data
        names = [f"x{k}" for k in range(data.x.shape[1])]
        layout = Layout.of(pd.DataFrame(data.x.cpu().numpy(), columns=names), names)
        labels = None if data.is_vector else np.array(data.labels or range(len(data.y)))
        columns = Columns(() if data.encoding is None else data.encoding.names)
        return cls(fitted, "y", layout.axes(), layout, None if labels is None else "realization", labels, None, columns)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "arrays":
            raise AttributeError(name)
        return getattr(self.arrays, name)

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def leading(self) -> Leading:
        return None if self.realization is None or self.labels is None else (self.realization, self.labels)

    def anomalies_at(self, points: np.ndarray) -> Anomalies:
        if self.anomalies is None:
            return Anomalies(points, np.zeros(len(points)), np.zeros(len(points)), np.ones(len(points)), np.zeros(()))
        return self.anomalies.at(points, self.arrays.options.geometry, self.arrays.options.num_dims)

    def predict(
        self,
        new: Any = None,
        noise: bool = False,
        *,
        mean_covariates: Any = None,
        known_noise: Any = None,
        **options: Any,
    ) -> LabelledPrediction:
        """The posterior mean and variance for each realization, with trend and scale put back.

        A table that has the realization's column is predicted row by row. ``mean_covariates`` and ``known_noise``
        are values, or other names than the fit's.
        """
        query = Query(self, new).with_columns(mean_covariates, known_noise, noise)
        asked, places = query.as_predicted()
        return LabelledPrediction.of(self.arrays.predict(asked, noise, **options), places, self.value)

    def sample(
        self,
        new: Any = None,
        num_samples: int = 1,
        noise: bool = False,
        prior: bool = False,
        *,
        mean_covariates: Any = None,
        known_noise: Any = None,
        **options: Any,
    ) -> Labelled:
        """Joint draws, along a dimension ``sample``. Prior draws lie around the middle of any trend."""
        query = Query(self, new).with_columns(mean_covariates, known_noise, noise)
        asked, places = query.for_each(None if prior else self.leading)
        draws = self.arrays.sample(asked, num_samples, noise, prior=prior, **options)
        parts = [places.label(draw, self.value) for draw in draws]
        return (
            pd.concat(dict(enumerate(parts)), names=["sample"])
            if places.layout.is_table
            else xr.concat(parts, "sample")
        )

    def _other_data(self, data: Any) -> tuple[Sample, Anomalies | None]:
        needs_matrix = self.anomalies is not None
        sample = extract(data, self.value, self.names, self.realization, self.axes, self.columns, False, needs_matrix)
        if sample.groups is not None and self.anomalies is not None:
            raise ValueError("A detrended or standardised model needs new realizations that share their points.")
        return sample, None if self.anomalies is None else self.anomalies_at(sample.x)

    def log_likelihood(self, data: Any, **options: Any) -> Tensor:
        """The total log density of new realizations, labelled as the fitted ones were, in their own units."""
        sample, anomalies = self._other_data(data)
        density = self.arrays.log_likelihood(**sample.arguments(self.columns, anomalies), **options)
        if anomalies is None:
            return density
        return density - (~np.isnan(sample.y)).sum(0) @ np.log(np.where(anomalies.scale > 0, anomalies.scale, 1.0))

    def condition_on(self, x: Any, y: Any = None, groups: Any = None, **columns: Any) -> Any:
        """The same parameters with other labelled data, to predict those. Arrays give a ``FittedGP``."""
        if y is not None:
            return self.arrays.condition_on(x, y, groups, **columns)
        sample, anomalies = self._other_data(x)
        return dataclasses.replace(
            self,
            arrays=self.arrays.condition_on(**sample.arguments(self.columns, anomalies), **columns),
            layout=sample.layout,
            labels=sample.labels,
            own_covariates=sample.own_covariates(self.columns),
        )

    def fields(self, new: Any = None, level: float | None = None) -> xr.Dataset | pd.DataFrame:
        """Length scales, ρ and the variance. With a ``level``, also the ends of their intervals."""
        query = Query(self, new)
        fields = describe_fields(self.arrays.kernel, query.points)
        intervals = {} if level is None else FieldUncertainty(self.arrays).fields(query.points, level)
        parts = []
        for title, (quantity, index) in field_titles(self.names[: self.arrays.options.num_dims]).items():
            columns = {title: getattr(fields, quantity)}
            if intervals:
                columns |= {f"{title}_lower": intervals[quantity].lower, f"{title}_upper": intervals[quantity].upper}
            parts += [query.label(values[index].cpu().numpy(), name) for name, values in columns.items()]
        return combine(parts)

    def noise_variance(self, new: Any = None) -> Labelled:
        """In the units of the data, even if they were standardised."""
        query = Query(self, new)
        variance = self.arrays.noise_variance(query.points).cpu().numpy()
        return query.label(self.anomalies_at(query.points).scale ** 2 * variance, "noise_variance")

    def eigensurfaces(self, num: int, **options: Any) -> LabelledEigensurfaces:
        """On the observed cells, weighted by area if these are a longitude–latitude grid. Masked cells are NaN."""
        points = self.layout.points(self.axes)
        cells = pd.MultiIndex.from_arrays(self.arrays.data.x.cpu().numpy().T)
        observed = pd.MultiIndex.from_arrays(points.T).isin(cells)
        copies = pd.DataFrame(points[observed]).groupby(list(range(len(self.axes))))[0].transform("size")
        weights = area_weights(self.layout, self.axes)[observed] / copies.to_numpy()
        result = eigensurfaces(self.arrays.covariance, points[observed], num, weights / weights.sum(), **options)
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
        record = self.arrays.record()
        layout, arrays = self.layout.store()
        labels, calendar = (None, None) if self.labels is None else to_plain(self.labels)
        record.header["labelled"] = {
            "value": self.value, "axes": [dataclasses.asdict(axis) for axis in self.axes], "layout": layout,
            "realization": self.realization, "calendar": calendar, "columns": self.columns._asdict(),
            "attributes": self.attributes, "origin": self.origin,
        }  # fmt: skip
        record.add("layout", arrays)
        record.add("realizations", {} if labels is None else {"labels": labels})
        record.add("anomalies", {} if self.anomalies is None else self.anomalies._asdict())
        record.add("own_covariates", to_stored(self.own_covariates))
        record.write(path)

    @classmethod
    def restore(cls, fitted: FittedGP, record: Record) -> "LabelledGP":
        header, labels, anomalies = (
            record.header["labelled"],
            record.section("realizations"),
            record.section("anomalies"),
        )
        columns = Columns(**header.get("columns", {}))
        return cls(
            fitted,
            header["value"],
            [Axis(**axis) for axis in header["axes"]],
            Layout.restore(header["layout"], record.section("layout")),
            header["realization"],
            from_plain(labels["labels"], header["calendar"]) if labels else None,
            Anomalies(**anomalies) if anomalies else None,
            columns,
            from_stored(record.section("own_covariates"), columns.mean_covariates),
            header.get("attributes", {}),
            header.get("origin"),
        )
