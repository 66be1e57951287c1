"""Realizations of a process, however they are laid out."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends.kept import Kept
from ..support.inputs import ArrayLike, as_float64, as_points
from ..support.tensors import equal_rows, row_products, thinned
from .columns import BLANKS, COLUMNS, LIMITS, checked_columns
from .covariates import Encoding

BY_ROW = "x", "groups", "covariates", "noise_factors", *COLUMNS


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
        return Points(self.x[rows], *(None if column is None else column[rows] for column in self[1:]))

    def distinct(self) -> tuple["Points", Tensor]:
        """The distinct ones, without owners, and the number among them of each."""
        table = self.x if self.covariates is None else torch.cat([self.x, self.covariates], 1)
        first, numbers = equal_rows(table)
        return self._replace(owners=None).take(first), numbers


class Variable(NamedTuple):
    """One of several. The model sees its values after any Box–Cox transform, less ``center`` and over ``spread``."""

    label: Any
    center: float = 0.0
    spread: float = 1.0
    power: float | None = None
    unit: float = 1.0


class Regions(NamedTuple):
    """Of data that the ranks hold between them."""

    kept: "Kept[Observations]"
    windows: Tensor  # rows of the observations that have this
    num_values: int
    num_dims: int
    on_sphere: bool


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
    exposure: Tensor | None = None  # of each row's counts
    censored_below: Tensor | None = None  # A value at or beyond its row's limit is known only to lie there.
    censored_above: Tensor | None = None
    variables: tuple[Variable, ...] = ()  # If there are several, the last column of x is the number of each row's.
    noise_factors: Tensor | None = None  # multiply the estimated noise of EP sites
    kurtosis: float | None = None  # of the errors of the values that EP sites are for
    relative_information: float = (
        1.0  # of an EP site, as a share of a clear value's. Allowances for each value shrink with it.
    )
    regions: Regions | None = None  # During a fit: where the ranks hold these data, or those that they are a sketch of.
    is_region: bool = False  # After it: whether they are all that one rank has, and so serve it alone.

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
        self, mean_covariates: ArrayLike = None, encoding: Encoding | None = None, **given: ArrayLike
    ) -> "Observations":
        """With what a user passed under the names of ``COLUMNS``. A fit's ``encoding`` asks for covariates.

        Realizations share a row only while they agree on all.
        """
        columns, needed, covariates = checked_columns(given, self.observed), self.observed, mean_covariates
        if covariates is not None or encoding is not None:
            encoding = encoding or Encoding.of(covariates, needed.cpu().numpy())
            columns["covariates"] = self.x.new_tensor(encoding.encode(covariates, needed.cpu().numpy()))
        if not columns:
            return self
        columns = {name: column.expand(len(needed), *column.shape[1:]) for name, column in columns.items()}
        first, rows = needed.to(torch.int8).argmax(0), torch.arange(len(self.x), device=self.x.device)
        if all((column == column[first, rows])[needed].all() for column in columns.values()):
            data, kept = self, {name: column[first, rows] for name, column in columns.items()}
            for name, entries in kept.items():  # Rows without a value may hold anything.
                kept[name] = entries.index_fill(0, (~needed.any(0)).nonzero()[:, 0], BLANKS.get(name, 0.0))
        else:
            data, kept = self.as_rows(), {name: column[needed] for name, column in columns.items()}
        return dataclasses.replace(data, encoding=encoding, **kept)  # type: ignore[arg-type]

    def as_rows(self) -> "Observations":
        """With a row for each value."""
        if len(self.y) == 1:
            return self
        groups, rows = self.observed.nonzero().T
        columns = self.with_values(self.y[:1]).take(rows)
        return dataclasses.replace(columns, y=self.y[None, groups, rows], groups=groups, labels=[*range(len(self.y))])

    def by_value(self) -> "Observations":
        """With a row for each value, and no other."""
        return self.as_rows().without_blank_rows()

    def without_blank_rows(self) -> "Observations":
        return self if len(self.observed_rows) == len(self.x) else self.take(self.observed_rows)

    def name_of(self, point: Tensor, value: float) -> str:
        """Of the first such value at this point."""
        realization, row = ((self.y == value) & (self.x == point).all(1)).nonzero()[0].tolist()
        return f"row {row}" + f" of realization {realization}" * (len(self.y) > 1)

    def equals(self, other: "Observations") -> bool:
        """In all their arrays, which have no NaN."""
        pairs = ((getattr(self, name), getattr(other, name)) for name in ("x", "y", "groups", "covariates", *COLUMNS))
        return all(a is b or (a is not None and b is not None and a.equal(b)) for a, b in pairs)

    @property
    def has_limits(self) -> bool:
        return self.censored_below is not None or self.censored_above is not None

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper, which are infinite where there is none."""
        lower, upper = (getattr(self, name) for name in LIMITS)
        far = self.y.new_tensor(math.inf)
        return -far if lower is None else lower, far if upper is None else upper

    @property
    def common_limits(self) -> dict[str, float | None]:
        """Those that all values have, and so new observations too."""
        found = {name: getattr(self, name) for name in LIMITS}
        ends = {name: limits[self.observed_rows].aminmax() for name, limits in found.items() if limits is not None}
        return dict.fromkeys(LIMITS) | {name: float(low) for name, (low, high) in ends.items() if low == high}

    @property
    def num_variables(self) -> int:
        return len(self.variables) or 1

    def by_variable(self, columns: Tensor) -> Tensor:
        return by_variable(self.x, columns, self.num_variables)

    @property
    def inputs(self) -> Tensor:
        """x without the numbers of any variables."""
        return self.x[:, :-1] if self.variables else self.x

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
        members = torch.arange(self.num_realizations, device=self.x.device)[:, None]
        runs = self._by_group[0].split(self.panel_sizes)
        return [Panel(rows, member, self.y[:, rows]) for rows, member in zip(runs, members, strict=True)]

    @functools.cached_property
    def panel_sizes(self) -> list[int]:
        """Their numbers of rows."""
        return [len(panel.rows) for panel in self.panels] if self.groups is None else self.counts.long().tolist()

    def panel(self, number: int) -> Panel:
        """Without making all the others."""
        if self.groups is None:
            return self.panels[number]
        rows, starts = self._by_group
        rows = rows[starts[number] : starts[number + 1]]
        return Panel(rows, rows.new_tensor([number]), self.y[:, rows])

    @property
    def largest_panel(self) -> Panel:
        return self.panel(self.panel_sizes.index(max(self.panel_sizes)))

    def rows_of(self, groups: Tensor) -> Tensor:
        """Of each of some groups, padded with −1."""
        rows, starts = self._by_group
        places = starts[groups, None] + torch.arange(int(self.counts[groups].max()), device=rows.device)
        return rows[places.clamp(max=len(rows) - 1)].where(places < starts[groups + 1, None], -1)

    @functools.cached_property
    def _by_group(self) -> tuple[Tensor, Tensor]:
        """The observed rows in the order of their groups, and where each group starts."""
        assert self.groups is not None
        order = self.groups[self.observed_rows].argsort(stable=True)
        return self.observed_rows[order], torch.nn.functional.pad(self.counts.long().cumsum(0), (1, 0))

    def some_panels(self, most: int = 10_000) -> list[int]:
        """The numbers of evenly spread panels with about ``most`` rows in all, since each costs a factorisation."""
        return [k for k, size in enumerate(self.panel_sizes) if size][:: math.ceil(sum(self.panel_sizes) / most)]

    def some_realizations(self, most: int) -> "Observations":
        """A random sample of those that have values, numbered anew."""
        if self.num_realizations <= most:
            return self
        return self.of_realizations(thinned(self.counts.nonzero()[:, 0], most).sort().values)

    def of_realizations(self, numbers: Tensor) -> "Observations":
        """These, in ascending order, numbered anew."""
        if self.groups is None:
            return self.with_values(self.y[numbers]).without_blank_rows()
        assert self.labels is not None
        data = self.take(rows := torch.isin(self.groups, numbers).nonzero()[:, 0])
        groups, labels = torch.searchsorted(numbers, self.groups[rows]), [self.labels[k] for k in numbers.tolist()]
        return dataclasses.replace(data, groups=groups, labels=labels)

    @property
    def exact_sizes(self) -> list[int]:
        """The sizes of the matrices that the exact likelihood factorises."""
        return [len(self.observed_rows)] if self.groups is None else self.panel_sizes

    def take(self, rows: Tensor) -> "Observations":
        columns = {name: getattr(self, name) for name in BY_ROW}
        taken = {name: column[rows] for name, column in columns.items() if column is not None}
        return dataclasses.replace(self, y=self.y[:, rows], regions=None, **taken)

    def with_values(self, y: Tensor) -> "Observations":
        return dataclasses.replace(self, y=y, regions=None)

    def as_matrix(self, rows: Tensor, members: Tensor | None = None) -> Tensor:
        """``r × len(rows)``, or for some realizations only, with NaN where one is not observed."""
        members = torch.arange(self.num_realizations, device=rows.device) if members is None else members
        if self.groups is None:
            return self.y[members[:, None], rows]
        return self.y[:, rows].where(self.groups[rows] == members[:, None], torch.nan)


def by_variable(x: Tensor, columns: Tensor, count: int) -> Tensor:
    """A design in which each of so many variables, if there are several, has weights of its own."""
    return row_products(columns, torch.nn.functional.one_hot(x[..., -1].long(), count)) if count > 1 else columns


def missing_patterns(observed: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For a mask ``r × n``: each distinct pattern's observed points, and the realizations that have it."""
    members: dict[bytes, list[int]] = {}
    for realization, row in enumerate(observed.cpu().numpy()):
        members.setdefault(row.tobytes(), []).append(realization)
    return [(observed[m[0]].nonzero()[:, 0], torch.tensor(m, device=observed.device)) for m in members.values()]


def as_labels(groups: ArrayLike, n: int, kind: str = "realization") -> np.ndarray:
    labels = groups.cpu().numpy() if isinstance(groups, Tensor) else np.asarray(groups)
    if labels.shape != (n,):
        raise ValueError(f"groups has shape {labels.shape}: give one label for each of the {n} points.")
    if (labels != labels).any() or (labels.dtype == object and any(label is None for label in labels)):
        raise ValueError(f"groups has a missing label: give every row the {kind} it belongs to.")
    return labels.astype(str) if labels.dtype.kind in "OM" else labels
