"""What a user passes, as checked tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import all_finite

ArrayLike = Any


def as_float64(values: ArrayLike, name: str, device: torch.device | None = None) -> Tensor:
    """Any array of numbers as a detached tensor. Masked entries become NaN."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{name} is complex: pass real numbers.")
        # Autograd refuses tensors that were made in inference mode, but not their copies.
        return values.detach().to(device=device, dtype=torch.float64, copy=values.is_inference())
    try:
        array: np.ndarray = np.ma.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it has dtype {array.dtype}")
        array = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}.") from None
    return torch.as_tensor(np.array(array, order="C"), device=device)


def as_limit(limit: ArrayLike, like: Tensor) -> Tensor:
    """One for each of some predicted values."""
    limits = as_float64(limit, "limit", like.device).to(like)
    if limits.isnan().any():
        raise ValueError("limit is missing: give a number, or one for each point.")
    try:
        return limits.expand_as(like)
    except RuntimeError:
        shapes = f"limit has shape {tuple(limits.shape)}, and the prediction {tuple(like.shape)}"
        raise ValueError(f"{shapes}: give one number, or one for each point.") from None


def as_points(
    x: ArrayLike, name: str = "x", num_columns: int | None = None, device: torch.device | None = None
) -> Tensor:
    """Finite ``n × d`` points in float64. A vector is taken as one column."""
    points = as_float64(x, name, device)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] == 0:
        raise ValueError(f"{name} has shape {tuple(points.shape)}: pass n × d, with one row for each point.")
    if num_columns is not None and points.shape[1] != num_columns:
        raise ValueError(
            f"{name} has {points.shape[1]} columns but the model has {num_columns}: "
            f"pass an array of shape m × {num_columns}, with one row for each point."
        )
    if not all_finite(points):
        row = int((~points.isfinite()).any(1).nonzero()[0])
        raise ValueError(f"{name} contains NaN or infinity, first in row {row}: remove those rows.")
    return points


def as_kernel_inputs(kernel: Any, x: ArrayLike, name: str = "x", num_columns: int | None = None) -> Tensor:
    """Checked points for an unbatched kernel: on its device, in the wider of the two dtypes."""
    if kernel.batch_shape:
        raise ValueError(f"kernel has batch shape {tuple(kernel.batch_shape)}: pass one member, as in kernel[0].")
    parameter = next(kernel.parameters(), None)
    dtype = x.dtype if isinstance(x, Tensor) and x.is_floating_point() else torch.float64
    if parameter is None:
        return as_points(x, name, num_columns).to(dtype)
    return as_points(x, name, num_columns, parameter.device).to(torch.promote_types(dtype, parameter.dtype))


def as_device(name: torch.device | str) -> torch.device:
    """One that this machine has, and that a fitted model can live on."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:  # Each kind of device has its own.
        reason = "a fit needs float64, which MPS lacks" if str(name).startswith("mps") else str(error).splitlines()[0]
        raise ValueError(
            f"The device {str(name)!r} cannot be used: {reason.rstrip('.')}. Take 'cpu' instead."
        ) from None
