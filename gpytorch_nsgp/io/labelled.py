"""A fitted model that takes labelled data, and labels its results the same way."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from ..analysis.anisotropy import describe_fields, field_titles
from ..analysis.eigensurfaces import Eigensurfaces, eigensurfaces
from ..analysis.uncertainty import FieldUncertainty
from ..checks import as_points
from ..results.fitted import FittedGP
from ..results.storage import Record
from .anomalies import Anomalies
from .areas import area_weights
from .axes import Axis, as_array, calendar_of, from_plain, to_plain
from .layouts import Layout, Leading, name_of_row, with_index_columns
from .names import find, normalize
from .samples import extract

Labelled: TypeAlias = xr.DataArray | pd.Series


def combine(parts: Sequence[Labelled]) -> xr.Dataset | pd.DataFrame:
    if isinstance(parts[0], xr.DataArray):
        return xr.Dataset({part.name: part for part in parts})
    return pd.DataFrame({part.name: part.to_numpy() for part in parts}, parts[0].index).reset_index()


class LabelledPrediction(NamedTuple):
    mean: Labelled
    variance: Labelled

    def combined(self) -> xr.Dataset | pd.DataFrame:
        """Both in one dataset or table, ready to write."""
        return combine(self)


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
    masked cells included.
    """

    arrays: FittedGP
    value: str
    axes: list[Axis]
    layout: Layout
    realization: str | None
    labels: np.ndarray | None
    anomalies: Anomalies | None

    @classmethod
    def numbered(cls, fitted: FittedGP) -> "LabelledGP":
        """A fit of arrays, with the names y, x0, x1, … and realization."""
        data = fitted.data
        names = [f"x{k}" for k in range(data.x.shape[1])]
        layout = Layout.of(pd.DataFrame(data.x.cpu().numpy(), columns=names), names)
        labels = None if data.is_vector else np.array(data.labels or range(len(data.y)))
        return cls(fitted, "y", layout.axes(), layout, None if labels is None else "realization", labels, None)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "arrays":
            raise AttributeError(name)
        return getattr(self.arrays, name)

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def _leading(self) -> Leading:
        return None if self.realization is None or self.labels is None else (self.realization, self.labels)

    def _locate(self, new: Any) -> tuple[Layout, np.ndarray, np.ndarray]:
        """The layout of new points, the points that have all their coordinates, and which those are."""
        if isinstance(new, np.ndarray | Tensor | list):
            points = as_points(new, "new", len(self.axes)).cpu().numpy()
            return (Layout.of(pd.DataFrame(points, columns=self.names), self.names), points, np.ones(len(points), bool))
        layout = self.layout if new is None else Layout.of(new, self.names)
        points = layout.points(self.axes)
        valid = np.isfinite(points).all(1)
        if layout.is_table and not valid.all():
            raise ValueError(f"{name_of_row(new, valid.argmin())} of the new points lacks a coordinate.")
        return layout, points[valid], valid

    def _anomalies_at(self, points: np.ndarray) -> Anomalies:
        if self.anomalies is None:
            return Anomalies(points, np.zeros(len(points)), np.zeros(len(points)), np.ones(len(points)), np.zeros(()))
        return self.anomalies.at(points, self.arrays.options.geometry)

    def _own_realizations(self, new: Any) -> np.ndarray | None:
        """For a table with the realization's column, the number of each row's realization."""
        if not isinstance(new, pd.DataFrame) or self.realization is None or self.labels is None:
            return None
        frame = with_index_columns(new)
        if normalize(self.realization) not in map(normalize, frame.columns):
            return None
        wanted = as_array(frame[find(self.realization, frame.columns, "column")])
        labels = self.labels
        if calendar_of(labels) != calendar_of(wanted):  # A table cannot say which calendar its dates are in.
            labels, wanted = (pd.Index(dates).astype(object).map(str).to_numpy() for dates in (labels, wanted))
        owners = pd.Index(labels).get_indexer(wanted)
        if (owners < 0).any():
            raise ValueError(
                f"{self.realization!r} is {wanted[owners.argmin()]} in a new row, "
                "which is not a realization of the data."
            )
        return owners

    def predict(self, new: Any = None, noise: bool = False, **options: Any) -> LabelledPrediction:
        """The posterior mean and variance for each realization, with trend and scale put back.

        A table that has the realization's column is predicted row by row.
        """
        layout, points, valid = self._locate(new)
        owners, cells = self._own_realizations(new), slice(None)
        if owners is not None:
            points, cells = np.unique(points, axis=0, return_inverse=True)  # type: ignore[assignment]
        prediction, anomalies = self.arrays.predict(points, noise, **options), self._anomalies_at(points)
        mean = anomalies.baseline(self.labels) + anomalies.scale * np.atleast_2d(prediction.mean.cpu().numpy())
        variance = anomalies.scale**2 * np.atleast_2d(prediction.variance.cpu().numpy())
        leading = self._leading
        if owners is not None:
            layout, leading = Layout.of(new, [str(self.realization), *self.names]), None
            mean, variance = mean[owners, cells], variance[owners, cells]
        parts = {f"{self.value}_mean": mean, f"{self.value}_variance": variance}
        return LabelledPrediction(*(_label(layout, valid, values, name, leading) for name, values in parts.items()))

    def sample(
        self, new: Any = None, num_samples: int = 1, noise: bool = False, prior: bool = False, **options: Any
    ) -> Labelled:
        """Joint draws, along a dimension ``sample``. Prior draws lie around the middle of any trend."""
        layout, points, valid = self._locate(new)
        draws, anomalies = (
            self.arrays.sample(points, num_samples, noise, prior=prior, **options).cpu().numpy(),
            self._anomalies_at(points),
        )
        leading = None if prior else self._leading
        baseline = anomalies.baseline(None if prior else self.labels)
        parts = [_label(layout, valid, baseline + anomalies.scale * draw, self.value, leading) for draw in draws]
        return pd.concat(dict(enumerate(parts)), names=["sample"]) if layout.is_table else xr.concat(parts, "sample")

    def log_likelihood(self, data: Any, **options: Any) -> Tensor:
        """The total log density of new realizations, labelled as the fitted ones were, in their own units."""
        sample = extract(data, self.value, self.names, self.realization, self.axes)
        if sample.groups is not None and self.anomalies is not None:
            raise ValueError("A detrended or standardised model needs new realizations that share their points.")
        anomalies = self._anomalies_at(sample.x)
        y = anomalies.remove(sample.y, sample.labels)
        jacobian = (~np.isnan(y)).sum(0) @ np.log(np.where(anomalies.scale > 0, anomalies.scale, 1.0))
        return (
            self.arrays.log_likelihood(sample.x, y if sample.groups is None else y[0], sample.groups, **options)
            - jacobian
        )

    def fields(self, new: Any = None, level: float | None = None) -> xr.Dataset | pd.DataFrame:
        """Length scales, ρ and the variance. With a ``level``, also the ends of their intervals."""
        layout, points, valid = self._locate(new)
        fields = describe_fields(self.arrays.kernel, points)
        intervals = {} if level is None else FieldUncertainty(self.arrays).fields(points, level)
        parts = []
        for title, (quantity, index) in field_titles(self.names[: self.arrays.options.num_dims]).items():
            columns = {title: getattr(fields, quantity)}
            if intervals:
                columns |= {f"{title}_lower": intervals[quantity].lower, f"{title}_upper": intervals[quantity].upper}
            parts += [_label(layout, valid, values[index].cpu().numpy(), name) for name, values in columns.items()]
        return combine(parts)

    def noise_variance(self, new: Any = None) -> Labelled:
        """In the units of the data, even if they were standardised."""
        layout, points, valid = self._locate(new)
        variance = self._anomalies_at(points).scale ** 2 * self.arrays.noise_variance(points).cpu().numpy()
        return _label(layout, valid, variance, "noise_variance")

    def eigensurfaces(self, num: int, **options: Any) -> LabelledEigensurfaces:
        """On the observed cells, weighted by area if these are a longitude–latitude grid. Masked cells are NaN."""
        points = self.layout.points(self.axes)
        cells = pd.MultiIndex.from_arrays(self.arrays.data.x.cpu().numpy().T)
        observed = pd.MultiIndex.from_arrays(points.T).isin(cells)
        weights = area_weights(self.layout, self.axes)[observed]
        result = eigensurfaces(self.arrays.kernel, points[observed], num, weights / weights.sum(), **options)
        surfaces = _label(
            self.layout, observed, result.surfaces.cpu().numpy(), "eigensurface", ("component", np.arange(1, num + 1))
        )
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
            "realization": self.realization, "calendar": calendar,
        }  # fmt: skip
        record.add("layout", arrays)
        record.add("realizations", {} if labels is None else {"labels": labels})
        record.add("anomalies", {} if self.anomalies is None else self.anomalies._asdict())
        record.write(path)

    @classmethod
    def restore(cls, fitted: FittedGP, record: Record) -> "LabelledGP":
        header, labels, anomalies = (
            record.header["labelled"],
            record.section("realizations"),
            record.section("anomalies"),
        )
        return cls(
            fitted,
            header["value"],
            [Axis(**axis) for axis in header["axes"]],
            Layout.restore(header["layout"], record.section("layout")),
            header["realization"],
            from_plain(labels["labels"], header["calendar"]) if labels else None,
            Anomalies(**anomalies) if anomalies else None,
        )


def _label(layout: Layout, valid: np.ndarray, values: np.ndarray, name: str, leading: Leading = None) -> Labelled:
    values = values.reshape(-1) if leading is None else values
    full = np.full((*values.shape[:-1], len(valid)), np.nan)
    full[..., valid] = values
    return layout.label(full, name, leading)
