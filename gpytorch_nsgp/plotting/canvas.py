"""What all figures share."""

from typing import Any

import numpy as np

from ..support.extras import import_extra
from ..support.inputs import ArrayLike, as_float64

Axes = Any  # Matplotlib is imported only when a figure is drawn.


def axis_or_new(ax: Axes | None) -> Axes:
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def panels(num_rows: int, num_columns: int, width: float = 4.2, height: float = 3.2) -> tuple[Any, np.ndarray]:
    """A figure that needs no screen, and its axes as a 2-D array."""
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (width * num_columns, height * num_rows), layout="constrained"
    )
    return figure, figure.subplots(num_rows, num_columns, squeeze=False)


def plain(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def numbers(values: ArrayLike) -> np.ndarray:
    return as_float64(values, "values").cpu().numpy()
