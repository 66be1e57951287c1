"""``fit``, ``load`` and ``read_data`` for arrays and labelled data alike. The extras are imported on demand."""

import os
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch

from .fitting.fit import fit as fit_arrays
from .fitting.fit import restore
from .fitting.storage import Record
from .kernels.correlations import Correlation


def fit(
    x: Any,
    y: Any = None,
    *args: Any,
    value: str | None = None,
    coords: Sequence[str] | None = None,
    realization: str | None = None,
    covariates: Sequence[str] = (),
    detrend: bool = False,
    standardize: bool = False,
    **options: Any,
) -> Any:
    """Fit arrays, giving a ``FittedGP``, or labelled data, giving a ``LabelledGP``.

    Labelled data are an xarray ``DataArray`` or ``Dataset`` or a pandas ``DataFrame``, passed as ``x``
    without ``y``. ``vary_along`` and ``periods`` may then use names.

    Args:
        value: The variable or column to model.
        coords: The names of the coordinates. For a grid, by default its other dimensions.
        realization: The dimension or column that tells independent realizations apart.
        covariates: Further names that the fields may depend on.
        detrend: Remove each cell's linear trend over the realizations.
        standardize: Remove each cell's mean and divide by its standard deviation.

    For arrays, and the options that both share:
    """
    is_labelled = any(kind.__module__.split(".")[0] in ("pandas", "xarray") for kind in type(x).__mro__)
    if is_labelled and (y is None or isinstance(y, str)):
        if args or "groups" in options or "num_dims" in options:
            raise TypeError(
                "With labelled data, give options by keyword, "
                "and use realization and covariates for groups and num_dims."
            )
        from .io.labelled import fit_labelled

        return fit_labelled(x, y or value, coords, realization, covariates, detrend, standardize, options)
    if y is None:
        raise TypeError("fit needs y with arrays. A file is first opened with read_data(path).")
    if value or coords or realization or covariates or detrend or standardize:
        raise TypeError(
            "value, coords, realization, covariates, detrend and standardize need a DataArray or DataFrame, without y."
        )
    return fit_arrays(x, y, *args, **options)


fit.__doc__ = f"{fit.__doc__}\n    {fit_arrays.__doc__}"


def load(
    path: str | os.PathLike[str],
    device: torch.device | str = "cpu",
    correlation: Correlation | None = None,
    field_kernel: gpytorch.kernels.Kernel | None = None,
) -> Any:
    """Read what ``save`` wrote. No code in the file is run.

    Args:
        correlation, field_kernel: If the fit had a class of your own, an instance for its parameters to go into.
    """
    record = Record.read(path)
    fitted = restore(record, device, correlation, field_kernel)
    if "labelled" not in record.header:
        return fitted
    from .io.labelled import LabelledGP

    return LabelledGP.restore(fitted, record)


def read_data(path: str | os.PathLike[str], columns: Sequence[str] | None = None, **table_options: Any) -> Any:
    """Open a NetCDF file as a ``Dataset``, or a delimited text file as a ``DataFrame``.

    For tables, ``columns`` are those to read. ``encoding``, ``delimiter``, ``decimal``, ``date_format`` and
    ``missing`` settle what the file leaves ambiguous.
    """
    from .io import files

    return files.read_data(path, columns, **table_options)
