"""What a file's variables are for, as far as their attributes and names tell."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from ..bounds import as_numbers
from ..conventions import role_of
from ..dates import calendar_of
from ..frames import as_array, column_attributes
from ..names import find, is_time_name, normalize, words_of

_REPLICATES = "realization", "realisation", "replicate", "member", "ensemble member", "ensemble", "run"
_SUBJECTS = {
    "id", "subject", "subj", "patient", "pid", "participant", "person", "individual", "child", "animal", "curve",
    "sample", "specimen", "unit", "realization", "realisation", "replicate",
}  # fmt: skip
_LABELS = {"id", "fid", "objectid", "code", "station", "index", "no", "fold", "realization", "flag"}
_NOT_VALUES = _LABELS | {"elev", "elevation", "altitude"}


def candidates(data: Any, is_open: bool = True) -> list[str]:
    """The variables or columns that could be modelled, the likeliest first. ``is_open``: no coordinates were named."""
    if isinstance(data, pd.DataFrame):
        taken = [*_column_roles(data), *times(data, None)]
        taken += (curves(data, None) or _unnamed_places(data)) if is_open else []
        columns = {name: as_numbers(data[name]) for name in data if name not in taken}
        numeric = [name for name, column in columns.items() if column.dtype.kind in "fiu" and column.nunique() > 1]
        return sorted(
            numeric,
            key=lambda name: (
                bool(_NOT_VALUES & {*words_of(name)}),
                normalize(name) != "value",
                not (columns[name].dropna() % 1).any(),
            ),
        )
    bounds = {
        variable.attrs.get(key, variable.encoding.get(key))
        for variable in data.variables.values()
        for key in ("bounds", "climatology")
    }
    names = [
        name
        for name in variables_of(data)
        if data[name].dtype.kind in "fiu" and data[name].size > 1 and name not in bounds
        and not {"bnds", "bounds"} & {*words_of(name)} and role_of(name, data[name].attrs) is None
    ]  # fmt: skip
    return sorted(names, key=lambda name: (-data[name].size, "flag_meanings" in data[name].attrs))


def variables_of(dataset: xr.Dataset) -> list[str]:
    """Without those that are only further names for others."""
    return [str(name) for name, array in dataset.data_vars.items() if array.encoding.get("path", name) == name]


def _beside(data: Any, value: str | None) -> dict[str, Any]:
    """The columns, or the variables that lie on the value's dimensions, its coordinates first."""
    if isinstance(data, pd.DataFrame):
        return {name: data[name] for name in data if name != value}
    if value is None:
        return {
            str(name): data[name] for name in [*data.coords, *getattr(data, "data_vars", [])] if data[name].size > 1
        }
    array = data[find(value, data.data_vars, "variable")]
    names = dict.fromkeys([*array.encoding.get("coordinates", "").split(), *array.coords, *data.variables])
    on_it = [
        name for name in names if name in data.variables and name != array.name and {*data[name].dims} <= {*array.dims}
    ]
    return {str(name): data[name] for name in on_it if data[name].size > 1}


def places(data: Any, value: str | None) -> list[str]:
    """Longitude and latitude or, failing those, x and y. Empty if neither pair is there."""
    if isinstance(data, pd.DataFrame) and (located := data.attrs.get("located")) and {*located} <= {*data}:
        return list(located)
    found: dict[str | None, list[str]] = {}
    for name, variable in _beside(data, value).items():
        attributes = variable.attrs if isinstance(variable, xr.DataArray) else column_attributes(data, name)
        if variable.dtype.kind in "fiu":
            found.setdefault(role_of(name, attributes), []).append(name)
    for pair in ("longitude", "latitude"), ("X", "Y"):
        # A table with two longitudes, as of a start and an end, does not say which is meant.
        if all(
            len(found.get(role, [])) == 1 or (role in found and not isinstance(data, pd.DataFrame)) for role in pair
        ):
            return [found[role][0] for role in pair]
    return []


def _column_roles(table: pd.DataFrame) -> dict[str, str]:
    """X and Y count only in pairs: beside x1 and x2, y is the value."""
    roles = {name: role for name in table if (role := role_of(name, column_attributes(table, name)))}
    are_paired = [*roles.values()].count("X") == [*roles.values()].count("Y")
    return {name: role for name, role in roles.items() if are_paired or role not in ("X", "Y")}


def _unnamed_places(table: pd.DataFrame) -> list[str]:
    """Where nothing is named like a place, tables mostly begin with it. Some column is left for the value."""
    if places(table, None):
        return []
    taken, roles = times(table, None), _column_roles(table)
    numeric = [name for name in table if table[name].dtype.kind in "fiu" and table[name].nunique() > 1]
    numeric = [name for name in numeric if name not in taken and not _LABELS & {*words_of(name)}]
    if named := [name for name in numeric if name in roles]:  # The first of each, as of a start and an end.
        return list({roles[name]: name for name in reversed(named)}.values())[::-1][:2]
    return numeric[: min(2, len(numeric) - 1)]


def likely_places(table: pd.DataFrame, value: str) -> list[str]:
    """For a proposal, which unlike a default may guess."""
    return places(table, value) or _unnamed_places(table.drop(columns=value).assign(**{value: table[value]}))


def heights(data: Any, value: str) -> list[str]:
    """A third coordinate of the place, if exactly one is named like that. Levels of a grid are selected instead."""
    if not isinstance(data, pd.DataFrame):
        return []
    found = [name for name in data if name != value and role_of(name, {}) == "Z" and data[name].nunique() > 1]
    return found * (len(found) == 1)


def times(data: Any, value: str | None) -> list[str]:
    """Dates first, and then whatever is named like a time."""
    beside = {
        name: variable
        for name, variable in _beside(data, value).items()
        if variable.ndim == 1 and len(pd.unique(as_array(variable))) > 1
    }
    dims = [] if isinstance(data, pd.DataFrame) else data[find(value, data.data_vars, "variable")].sizes.items()
    dated = [name for name, variable in beside.items() if calendar_of(as_array(variable[~pd.isna(as_array(variable))]))]
    named = [name for name in [*beside, *(str(dim) for dim, size in dims if size > 1)] if is_time_name(name)]
    return list(dict.fromkeys([*dated, *named]))


def replicates(data: Any, value: str) -> list[str]:
    """What is named like a label of realizations."""
    names = [
        name
        for name, variable in _beside(data, value).items()
        if variable.ndim == 1 and len(pd.unique(as_array(variable))) > 1
    ]
    return [name for name in names if normalize(name) in _REPLICATES]


def curves(table: pd.DataFrame, value: str | None) -> tuple[str, str] | None:
    """The column of subjects and the coordinate of a long table of curves, if it is one.

    Subjects repeat, and the coordinate tells the rows of each apart. They are named like subjects or, beside a time,
    may be any text.
    """
    if places(table, value):
        return None
    others, dated = [name for name in table if name != value], times(table, value)
    named = [name for name in others if _SUBJECTS.intersection(words_of(name)) and name not in dated]
    texts = [name for name in others if as_numbers(table[name]).dtype.kind not in "fiubM" and name not in dated]
    numeric = [name for name in others if table[name].dtype.kind in "fiu" and name not in named]
    numeric = [name for name in numeric if not _LABELS.intersection(words_of(name))]
    for subject in sorted(named, key=lambda name: -table[name].nunique()) + texts * bool(dated):
        rows = table.groupby(subject, observed=True)
        if not 3 <= rows.ngroups <= len(table) / 1.5:
            continue
        varying = [
            name
            for name in dict.fromkeys(dated + numeric)
            if rows[name].nunique().sum() > 0.9 * rows[name].count().sum()
        ]
        if varying:
            return subject, varying[0]
    return None


def other_dimensions(data: Any, value: str, names: Sequence[str]) -> list[str]:
    """Those of the value along which none of the ``names`` changes."""
    if isinstance(data, pd.DataFrame):
        return []
    known = dict.fromkeys([*data.variables, *data.dims])
    variables = [data[find(name, known, "coordinate")].variable for name in names]
    used = {dim for v in variables for dim in v.dims if v.ndim == 1 or not v.broadcast_equals(v.isel({dim: 0}))}
    return [
        str(dim)
        for dim, size in data[find(value, data.data_vars, "variable")].sizes.items()
        if size > 1 and dim not in used
    ]


def settled_coords(data: Any, value: str, realization: str | None) -> list[str]:
    """The place, and then any time that is not the realization."""
    found = places(data, value)
    if not found and isinstance(data, pd.DataFrame) and (named := curves(data, value)) and named[0] == realization:
        return [named[1]]
    if not found:
        raise ValueError(
            f"Nothing says which are the coordinates of {value!r}: name them with --coords. See nsgp info."
        )
    if isinstance(data, pd.DataFrame):
        return found + heights(data, value) + (times(data, value)[:1] if realization is None else [])
    left = other_dimensions(data, value, [*found, *filter(None, [realization])])
    dated = [name for name in times(data, value) if data[name].dims[0] in left]
    return found + sorted(dated, key=lambda name: name not in data.dims)[:1]
