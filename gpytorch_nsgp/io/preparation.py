"""Labelled data as the arrays that a fit takes, with what it needs to label the results."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..results.fitted import FittedGP
from .anomalies import Anomalies
from .labelled import LabelledGP
from .names import find
from .samples import Sample, extract


class Labelling(NamedTuple):
    sample: Sample
    anomalies: Anomalies | None
    num_dims: int

    @classmethod
    def of(
        cls,
        data: Any,
        value: str | None,
        coords: Sequence[str] | str | None,
        realization: str | None,
        covariates: Sequence[str],
        detrend: bool,
        standardize: bool,
    ) -> "Labelling":
        coords = [coords] if isinstance(coords, str) else coords
        if covariates and coords is None:
            raise ValueError("With covariates, name the coords too.")
        sample, anomalies = extract(data, value, None if coords is None else [*coords, *covariates], realization), None
        for axis, column in zip(sample.axes, sample.x.T, strict=True):
            if len(column) > 1 and column.min() == column.max():
                raise ValueError(
                    f"{axis.name!r} has a single value, so it has no length scale: leave it out of coords."
                )
        if detrend or standardize:
            if sample.labels is None or sample.groups is not None:
                raise ValueError(
                    "detrend and standardize need realizations that share their points: name the realization."
                )
            anomalies = Anomalies.estimate(sample.x, sample.y, sample.labels, detrend, standardize)
        return cls(sample, anomalies, len(sample.axes) - len(covariates))

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """``x``, ``y`` and ``groups``."""
        sample = self.sample
        y = sample.y if self.anomalies is None else self.anomalies.remove(sample.y, sample.labels)
        return sample.x, y[0] if sample.labels is None or sample.groups is not None else y, sample.groups

    def by_position(self, choices: dict[str, Any]) -> dict[str, Any]:
        """The options for those arrays. ``vary_along`` and ``periods`` may name their columns."""
        names = [axis.name for axis in self.sample.axes]
        if choices["geometry"] == "sphere" and (self.num_dims != 2 or self.sample.axes[0].kind == "latitude"):
            raise ValueError(f"On the sphere coords are longitude and then latitude, not {names[: self.num_dims]}.")

        def position(column: Any) -> Any:
            return names.index(str(find(column, names, "coordinate"))) if isinstance(column, str) else column

        choices = choices | {"num_dims": self.num_dims}
        if (columns := choices["vary_along"]) is not None:
            choices["vary_along"] = list(map(position, [columns] if isinstance(columns, str | int) else columns))
        if isinstance(choices["periods"], Mapping):
            choices["periods"] = {position(column): period for column, period in choices["periods"].items()}
        return choices

    def label(self, fitted: FittedGP) -> LabelledGP:
        sample = self.sample
        return LabelledGP(
            fitted, sample.value, sample.axes, sample.layout, sample.realization, sample.labels, self.anomalies
        )
