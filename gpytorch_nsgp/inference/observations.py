"""Realizations of a process, however they are laid out."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import ArrayLike, as_float64, as_points
from .exact import missing_patterns


class Panel(NamedTuple):
    """Realizations that are observed at the same points."""

    rows: Tensor  # of x
    members: Tensor  # the realizations' numbers
    values: Tensor  # members × rows


@dataclass
class Observations:
    """``y`` is ``r × n`` with NaN where missing or, given a realization's number for each row, ``1 × n``."""

    x: Tensor
    y: Tensor
    groups: Tensor | None = None
    labels: list[Any] | None = None  # the user's name for each group
    is_vector: bool = False  # whether the user gave one realization, without its dimension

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

    @property
    def num_realizations(self) -> int:
        return len(self.y) if self.labels is None else len(self.labels)

    @functools.cached_property
    def observed(self) -> Tensor:
        return ~self.y.isnan()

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
        groups = None if self.groups is None else self.groups[rows]
        return Observations(self.x[rows], self.y[:, rows], groups, self.labels, self.is_vector)

    def with_values(self, y: Tensor) -> "Observations":
        return Observations(self.x, y, self.groups, self.labels, self.is_vector)

    def as_matrix(self, rows: Tensor) -> Tensor:
        """``r × len(rows)``, with NaN where a realization is not observed."""
        if self.groups is None:
            return self.y[:, rows]
        realizations = torch.arange(self.num_realizations, device=rows.device)
        return self.y[:, rows].where(self.groups[rows] == realizations[:, None], torch.nan)


def as_labels(groups: ArrayLike, n: int) -> np.ndarray:
    labels = groups.cpu().numpy() if isinstance(groups, Tensor) else np.asarray(groups)
    if labels.shape != (n,):
        raise ValueError(f"groups has shape {labels.shape}: give one label for each of the {n} points.")
    if (labels != labels).any() or (labels.dtype == object and any(label is None for label in labels)):
        raise ValueError("groups has a missing label: give every row the realization it belongs to.")
    return labels.astype(str) if labels.dtype.kind in "OM" else labels
