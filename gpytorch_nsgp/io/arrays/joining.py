"""The samples of several variables as the arguments of one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data.columns import COLUMNS, LIMITS
from .columns import Columns
from .samples import Sample


def joint_labels(samples: Sequence[Sample]) -> np.ndarray | None:
    """Of the realizations that any of them has."""
    if (first := samples[0].labels) is None or all(
        np.array_equal(np.asarray(sample.labels), first) for sample in samples
    ):
        return first
    return pd.factorize(np.concatenate([sample.labels for sample in samples]), sort=True)[1]


def joint_arguments(samples: Sequence[Sample], columns: Columns) -> dict[str, Any]:
    """With a row for each value, unless each variable's realizations share their points."""
    labels, is_long = joint_labels(samples), any(sample.groups is not None for sample in samples)
    parts = []
    for sample in samples:
        given, (members, rows) = columns.arguments(sample.table, sample.y), (~np.isnan(sample.y)).nonzero()
        arrays = {name: given[name] for name in COLUMNS} | {"y": sample.y}
        arrays |= {("covariate", name): sample.table[name] for name in columns.mean_covariates}  # type: ignore[misc]
        blank = {name: np.nan if array is None else array for name, array in arrays.items()}
        part = {name: np.broadcast_to(array, sample.y.shape) for name, array in blank.items()}
        x = sample.x
        if is_long:
            assert labels is not None
            owners = pd.Index(labels).get_indexer(sample.labels)[
                members if sample.groups is None else sample.groups[rows]
            ]
            x, part = x[rows], {name: array[None, members, rows] for name, array in part.items()} | {"groups": owners}
        parts.append(part | {"x": x.T, "variable": np.full(len(x), sample.value, object)})
    joined: dict[Any, Any] = {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
    absent = {
        name: None
        for name in COLUMNS
        if name not in columns.named and (name not in LIMITS or np.isnan(joined[name]).all())
    }
    covariates = {name: joined.pop(("covariate", name)) for name in columns.mean_covariates}
    y = joined["y"][0] if labels is None or is_long else joined["y"]
    return {"groups": None} | joined | absent | {"x": joined["x"].T, "y": y, "mean_covariates": covariates or None}
