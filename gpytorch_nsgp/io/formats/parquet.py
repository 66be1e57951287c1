"""Parquet, and GeoParquet of points."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...support.extras import import_extra
from ..frames import with_index_columns
from ..names import normalize
from .geography import with_points
from .reading import Reading
from .tables import from_typed
from .vectors import places_of


def read_parquet(path: Path, reading: Reading) -> pd.DataFrame:
    parquet, arrow = import_extra("pyarrow.parquet", "parquet"), import_extra("pyarrow", "parquet")
    try:
        source = parquet.ParquetDataset(path)
        reading.check_rows(path, sum(fragment.count_rows() for fragment in source.fragments))
        stored = source.read()
        geometry = _geometry(stored, path)
        table = with_index_columns(_flat(stored, arrow, path, reading).to_pandas()).reset_index(drop=True)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}): it may be truncated.") from None
    table = table.rename(columns=str)
    return from_typed(path, table if geometry is None else with_points(table, *geometry, path), reading)


def _flat(table: Any, arrow: Any, path: Path, reading: Reading) -> Any:
    """With decimals as floats, and without the columns that have no single number, date or text in each row."""
    types, geometries = arrow.types, _description(table, path).get("columns", {})
    for field in table.schema:
        place, kind = table.schema.get_field_index(field.name), getattr(field.type, "storage_type", field.type)
        if types.is_decimal(kind):  # Through text, since that rounds correctly.
            table = table.set_column(place, field.name, table[place].cast(arrow.string()).cast(arrow.float64()))
        elif types.is_nested(kind) or _is_binary(kind, types) or field.name in geometries:
            if normalize(field.name) in map(normalize, reading.columns or []):
                raise ValueError(f"The column {field.name!r} of {path} holds {field.type}, not one value in each row.")
            table = table.remove_column(place)
    return table


def _is_binary(kind: Any, types: Any) -> bool:
    return "binary" in str(kind.value_type if types.is_dictionary(kind) else kind)


def _description(table: Any, path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((table.schema.metadata or {}).get(b"geo", "{}")))
    except (ValueError, TypeError):
        raise ValueError(f"{path} has a damaged description of its geometry.") from None


def _geometry(table: Any, path: Path) -> tuple[np.ndarray, Any] | None:
    """The places and their system, which GeoParquet takes as longitude and latitude unless it says otherwise."""
    description = _description(table, path)
    if (name := description.get("primary_column")) not in table.column_names:
        return None
    column, about = table[name].combine_chunks(), description.get("columns", {}).get(name, {})
    column, encoding = getattr(column, "storage", column), about.get("encoding", "WKB")
    if encoding == "WKB":
        places = places_of(column.to_numpy(zero_copy_only=False), path)
    elif encoding == "point":
        places = np.stack([child.to_numpy(zero_copy_only=False) for child in column.flatten()[:3]], 1)
    else:
        raise ValueError(f"{path} has geometries of the kind {encoding!r}, but only points can be fitted.")
    return places, about.get("crs", "EPSG:4326")
