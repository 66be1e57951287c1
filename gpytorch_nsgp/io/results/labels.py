"""A fit of arrays, with the labels that its data had."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ...results.fitted import FittedGP
from ...results.storage import Record
from ..arrays.anomalies import Anomalies
from ..arrays.columns import Columns, Table, from_stored, to_stored
from ..arrays.joining import joint_labels
from ..arrays.preparation import JointLabelling, Labelling
from ..arrays.surfaces import Baselines, Surfaces, WeightedSurfaces
from ..coordinates.axes import Axis
from ..coordinates.layouts import Layout, Leading
from ..dates import from_plain, to_plain


@dataclass(repr=False)
class Labels:
    arrays: FittedGP
    value: str
    axes: list[Axis]
    layout: Layout
    realization: str | None
    labels: np.ndarray | None  # of the realizations
    anomalies: Anomalies | None
    columns: Columns = dataclasses.field(default_factory=Columns)
    own_covariates: Table = dataclasses.field(default_factory=dict)  # of the mean, at the points of the layout
    attributes: dict[str, str] = dataclasses.field(default_factory=dict)  # of the values, such as their units
    by_variable: dict[Any, dict[str, str]] = dataclasses.field(default_factory=dict)  # those of each of several
    origin: str | None = None  # a digest of the command that fitted it
    weighs_cells: bool = False  # by inverse distance, as before format 7
    stops_at_bounds: bool = False  # after a transform too, as before format 9

    @classmethod
    def of(cls, fitted: FittedGP, labelling: Labelling | JointLabelling) -> Self:
        if isinstance(labelling, JointLabelling):
            samples = [part.sample for part in labelling.parts]
            attributes = {sample.value: sample.attributes for sample in samples}
            first = cls.of(fitted, labelling.parts[0])
            return dataclasses.replace(
                first, value=", ".join(attributes), labels=joint_labels(samples), attributes={}, by_variable=attributes
            )
        sample, anomalies, _, columns, _ = labelling
        names = sample.value, sample.axes, sample.layout, sample.realization, sample.labels
        return cls(fitted, *names, anomalies, columns, sample.own_covariates(columns), sample.attributes)

    @classmethod
    def numbered(cls, fitted: FittedGP) -> Self:
        """A fit of arrays, with the names y, x0, x1, … and realization."""
        data = fitted.data
        names = [f"x{k}" for k in range(data.inputs.shape[1])]
        layout = Layout.of(pd.DataFrame(data.inputs.cpu().numpy(), columns=names), names)
        labels = None if data.is_vector else np.array(data.labels or range(len(data.y)))
        columns = Columns(
            () if data.encoding is None else data.encoding.names,
            None,
            None,
            *({} if data.variables else data.common_limits).values(),
        )
        realization, variables = (
            None if labels is None else "realization",
            {label: dict[str, str]() for label in fitted.variables},
        )
        return cls(fitted, "y", layout.axes(), layout, realization, labels, None, columns, by_variable=variables)

    @property
    def variables(self) -> list[Any]:
        """The names of several, or none."""
        return [*self.by_variable]

    def of_variable(self, name: Any) -> Self:
        """The same fit, which predicts this one of its variables from the values of all."""
        arrays = self.arrays.of_variable(name)
        value = name if isinstance(name, str) else f"y{name}"
        return dataclasses.replace(self, arrays=arrays, value=value, attributes=self.by_variable[name])

    def _chosen(self, name: Any) -> Self:
        return self if name is None and not self.arrays.data.variables else self.of_variable(name)

    def each_variable(self) -> list[Self]:
        """Or itself, if it has only one."""
        return [*map(self.of_variable, self.variables)] if self.arrays.data.variables else [self]

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def leading(self) -> Leading:
        return None if self.realization is None or self.labels is None else (self.realization, self.labels)

    @property
    def is_standardized(self) -> bool:
        return self.anomalies is not None and bool((self.anomalies.scale != 1).any())

    @property
    def text_columns(self) -> list[str]:
        """Those whose labels the fit took as text, though new ones may look like numbers."""
        encoding = self.arrays.data.encoding
        names = [] if encoding is None else [name for name, levels in zip(*encoding, strict=True) if levels]
        has_text = self.labels is not None and isinstance(self.labels[0], str)
        return [*names, *[str(self.realization)] * has_text]

    def has_bounds_alone(self, role: str) -> bool:
        """Whether this limit of transformed values is only that of cells such as ``<5``, which y itself passes."""
        is_limited = getattr(self.arrays.data, role) is not None and not self.stops_at_bounds
        return is_limited and getattr(self.columns, role) is None and self.arrays.state.transform is not None

    @functools.cached_property
    def _surfaces(self) -> Surfaces | None:
        kind = WeightedSurfaces if self.weighs_cells else Surfaces
        return self.anomalies and kind(self.anomalies, self.arrays.options, self.arrays.data.x.device)

    def baselines_at(self, points: np.ndarray) -> Baselines | None:
        return None if self._surfaces is None else Baselines(self._surfaces, points)

    def anomalies_at(self, points: np.ndarray) -> Anomalies:
        """Between the cells, the expected ones."""
        if (baselines := self.baselines_at(points)) is not None:
            return baselines.expected
        return Anomalies(points, np.zeros(len(points)), np.zeros(len(points)), np.ones(len(points)), np.zeros(()))

    def record(self) -> Record:
        """What a model file holds."""
        record = self.arrays.record()
        layout, arrays = self.layout.store()
        labels, calendar = (None, None) if self.labels is None else to_plain(self.labels)
        record.header["labelled"] = {
            "value": self.value, "axes": [dataclasses.asdict(axis) for axis in self.axes], "layout": layout,
            "realization": self.realization, "calendar": calendar, "columns": self.columns._asdict(),
            "attributes": self.attributes, "origin": self.origin, "weighs_cells": self.weighs_cells,
            "stops_at_bounds": self.stops_at_bounds, "variables": [*self.by_variable.items()],
        }  # fmt: skip
        record.add("layout", arrays)
        record.add("realizations", {} if labels is None else {"labels": labels})
        record.add("anomalies", {} if self.anomalies is None else self.anomalies._asdict())
        record.add("own_covariates", to_stored(self.own_covariates))
        return record

    @classmethod
    def restore(cls, fitted: FittedGP, record: Record) -> Self:
        header: dict[str, Any] = record.header["labelled"]
        labels, anomalies = record.section("realizations"), record.section("anomalies")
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
            dict(header["variables"]),
            header.get("origin"),
            header["weighs_cells"],
            header["stops_at_bounds"],
        )
