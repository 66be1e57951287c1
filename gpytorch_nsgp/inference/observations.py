"""Realizations of a process, however they are laid out."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.inputs import ArrayLike, as_float64, as_points
from ..support.tensors import equal_rows
from .covariates import Encoding
from .exact import missing_patterns


class Panel(NamedTuple):
    """Realizations that are observed at the same points."""

    rows: Tensor  # of x
    members: Tensor  # the realizations' numbers
    values: Tensor  # members × rows


class Points(NamedTuple):
    """Where to predict."""

    x: Tensor
    covariates: Tensor | None = None  # of the mean
    owners: Tensor | None = None  # the realization of each; by default every point is predicted for all

    def take(self, rows: Tensor) -> "Points":
        return Points(self.x[rows], *(None if part is None else part[rows] for part in self[1:]))

    def distinct(self) -> tuple["Points", Tensor]:
        """The distinct ones, without owners, and the number among them of each."""
        table = self.x if self.covariates is None else torch.cat([self.x, self.covariates], 1)
        first, numbers = equal_rows(table)
        return self._replace(owners=None).take(first), numbers


@dataclass
class Observations:
    """``y`` is ``r × n`` with NaN where missing or, given a realization's number for each row, ``1 × n``."""

    x: Tensor
    y: Tensor
    groups: Tensor | None = None
    labels: list[Any] | None = None  # the user's name for each group
    is_vector: bool = False  # whether the user gave one realization, without its dimension
    covariates: Tensor | None = None  # of the mean, n × p
    encoding: Encoding | None = None  # of those
    known_noise: Tensor | None = None  # a variance for each row

    @classmethod
    def of(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike = None,
        num_columns: int | None = None,
        device: torch.device | None = None,
    ) -> "Observations":
        """Check and convert what a user passed."""
        points = as_points(x, "x", num_columns, device)
        values, n = as_float64(y, "y", points.device), len(points)
        if values.ndim not in (1, 2) or values.shape[-1] != n:
            hint = "transpose it" if values.ndim == 2 and len(values) == n else "give one value for each row of x"
            raise ValueError(f"y has shape {tuple(values.shape)}, but must be {n} or r × {n} to match x: {hint}.")
        if values.isinf().any():
            raise ValueError("y contains infinity: replace it, with NaN if the value is missing.")
        if values.isnan().all():
            raise ValueError("y has no observed value: it is empty or all NaN.")
        if groups is None:
            return cls(points, values.view(-1, n), is_vector=values.ndim == 1)
        if values.ndim != 1:
            raise ValueError("With groups, y must be a vector: one value for each row of x.")
        labels, codes = np.unique(as_labels(groups, n), return_inverse=True)
        return cls(points, values[None], torch.as_tensor(codes, device=points.device), labels.tolist())

    def with_columns(
        self, covariates: ArrayLike, known_noise: ArrayLike, encoding: Encoding | None = None
    ) -> "Observations":
        """With what a user passed as ``mean_covariates`` and ``known_noise``. A fit's ``encoding`` asks for the first.

        Realizations share a row only while they agree on both.
        """
        columns, needed = {}, self.observed
        if covariates is not None or encoding is not None:
            encoding = encoding or Encoding.of(covariates, needed.cpu().numpy())
            columns["covariates"] = self.x.new_tensor(encoding.encode(covariates, needed.cpu().numpy()))
        if known_noise is not None:
            columns["known_noise"] = as_variances(known_noise, needed)
        if not columns:
            return self
        columns = {name: own.expand(len(needed), *own.shape[1:]) for name, own in columns.items()}
        first, rows = needed.to(torch.int8).argmax(0), torch.arange(len(self.x), device=self.x.device)
        if all((own == own[first, rows])[needed].all() for own in columns.values()):
            data, kept = self, {name: own[first, rows].nan_to_num(0.0, 0.0, 0.0) for name, own in columns.items()}
        else:
            data, kept = self.as_rows(), {name: own[needed] for name, own in columns.items()}
        return dataclasses.replace(data, encoding=encoding, **kept)  # type: ignore[arg-type]

    def as_rows(self) -> "Observations":
        """With a row for each value."""
        if len(self.y) == 1:
            return self
        groups, rows = self.observed.nonzero().T
        columns = self.with_values(self.y[:1]).take(rows)
        return dataclasses.replace(columns, y=self.y[None, groups, rows], groups=groups, labels=[*range(len(self.y))])

    @property
    def points(self) -> Points:
        return Points(self.x, self.covariates)

    @functools.cached_property
    def counts(self) -> Tensor:
        """The number of values of each realization."""
        if self.groups is None:
            return self.observed.sum(1).to(self.x)
        return self.groups[self.observed_rows].bincount(minlength=self.num_realizations).to(self.x)

    @property
    def num_realizations(self) -> int:
        return len(self.y) if self.labels is None else len(self.labels)

    @functools.cached_property
    def observed(self) -> Tensor:
        return ~self.y.isnan()

    @functools.cached_property
    def num_values(self) -> int:
        return int(self.observed.sum())

    @functools.cached_property
    def observed_rows(self) -> Tensor:
        return self.observed.any(0).nonzero()[:, 0]

    @functools.cached_property
    def panels(self) -> list[Panel]:
        """Every realization is in one panel, which has no rows if nothing of it was observed."""
        if self.groups is None:
            return [Panel(rows, m, self.y[m[:, None], rows]) for rows, m in missing_patterns(self.observed)]
        codes = self.groups[self.observed_rows]
        sizes = codes.bincount(minlength=self.num_realizations).tolist()
        members = torch.arange(len(sizes), device=codes.device)[:, None]
        runs = self.observed_rows[codes.argsort(stable=True)].split(sizes)
        return [Panel(rows, member, self.y[:, rows]) for rows, member in zip(runs, members, strict=True)]

    def some_panels(self, most: int = 10_000) -> list[int]:
        """The numbers of evenly spread panels with about ``most`` rows in all, since each costs a factorisation."""
        numbers = [k for k, panel in enumerate(self.panels) if len(panel.rows)]
        return numbers[:: math.ceil(sum(len(panel.rows) for panel in self.panels) / most)]

    @property
    def exact_sizes(self) -> list[int]:
        """The sizes of the matrices that the exact likelihood factorises."""
        return [len(self.observed_rows)] if self.groups is None else [len(panel.rows) for panel in self.panels]

    def take(self, rows: Tensor) -> "Observations":
        columns = {name: getattr(self, name) for name in ("x", "groups", "covariates", "known_noise")}
        taken = {name: own[rows] for name, own in columns.items() if own is not None}
        return dataclasses.replace(self, y=self.y[:, rows], **taken)

    def with_values(self, y: Tensor) -> "Observations":
        return dataclasses.replace(self, y=y)

    def as_matrix(self, rows: Tensor, members: Tensor | None = None) -> Tensor:
        """``r × len(rows)``, or for some realizations only, with NaN where one is not observed."""
        members = torch.arange(self.num_realizations, device=rows.device) if members is None else members
        if self.groups is None:
            return self.y[members[:, None], rows]
        return self.y[:, rows].where(self.groups[rows] == members[:, None], torch.nan)


def as_variances(known_noise: ArrayLike, needed: Tensor) -> Tensor:
    """Checked variances, shaped like the mask ``r × n`` of the values that need one."""
    variances = as_float64(known_noise, "known_noise", needed.device)
    if variances.shape not in ((), needed.shape[1:], (1, needed.shape[1]), needed.shape):
        raise ValueError(
            f"known_noise has shape {tuple(variances.shape)}: give one variance for each of the {needed.shape[1]} "
            "points, or for each value."
        )
    variances = variances.expand(needed.shape)
    for bad, problem in (variances < 0, "negative"), (~variances.isfinite(), "missing or infinite"):
        if (bad := bad & needed).any():
            raise ValueError(
                f"known_noise is {problem} for {int(bad.sum()):,} values, first in row {int(bad.any(0).nonzero()[0])}: "
                "give variances, with zero for a value that has no known error."
            )
    return variances


def as_labels(groups: ArrayLike, n: int) -> np.ndarray:
    labels = groups.cpu().numpy() if isinstance(groups, Tensor) else np.asarray(groups)
    if labels.shape != (n,):
        raise ValueError(f"groups has shape {labels.shape}: give one label for each of the {n} points.")
    if (labels != labels).any() or (labels.dtype == object and any(label is None for label in labels)):
        raise ValueError("groups has a missing label: give every row the realization it belongs to.")
    return labels.astype(str) if labels.dtype.kind in "OM" else labels
