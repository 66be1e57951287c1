"""Checks on input and resources, and the warnings that the package gives."""

import importlib
import numbers
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NanError
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from .choices import suggest

ArrayLike = Any


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


class DataWarning(UserWarning):
    """Some of the data were left out, or were read in a way that deserves a look."""


class SelfCheckWarning(UserWarning):
    """A fitted model failed one of its own checks."""


class SlowPathWarning(UserWarning):
    """The result is right, but takes many times longer than it would on the usual path."""


class DivergedError(NanError, FloatingPointError):
    """Parameters overflow. As a ``NanError``, it makes BoTorch's optimisers step back."""


class RankError(RuntimeError):
    """The ranks of ``torch.distributed`` disagree, or one of them is lost."""


def counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def warn_of_data(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def warn_left_out(count: Any, noun: str, reason: str) -> None:
    """One line with how many, and why. None if there are none."""
    if count:
        warnings.warn(f"Left out {counted(count, noun)} {reason}", DataWarning, stacklevel=3)


def holds_data(tensor: Tensor) -> bool:
    """False for tensors whose values cannot be read: meta, fake, or inside a ``torch.func`` transform."""
    return not (tensor.is_meta or is_fake(tensor) or torch._C._are_functorch_transforms_active())


def all_finite(tensor: Tensor) -> bool:
    if tensor.numel() == 0 or not holds_data(tensor):
        return True
    # A sum is finite only if its terms are, and is much quicker than testing each.
    tensor = tensor.detach()
    return bool(tensor.sum().isfinite()) or bool(tensor.isfinite().all())


def as_float64(values: ArrayLike, name: str, device: torch.device | None = None) -> Tensor:
    """Any array of numbers as a detached tensor. Masked entries become NaN."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{name} is complex: pass real numbers.")
        return values.detach().to(device=device, dtype=torch.float64)
    try:
        array: np.ndarray = np.ma.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it has dtype {array.dtype}")
        array = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}.") from None
    return torch.as_tensor(np.array(array, order="C"), device=device)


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


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def lexical_order(points: Tensor) -> Tensor:
    order = points[:, -1].argsort(stable=True)
    for column in reversed(range(points.shape[1] - 1)):
        order = order[points[order, column].argsort(stable=True)]
    return order


def distinct_rows(points: Tensor) -> Tensor:
    """In lexical order. On the CPU, ``Tensor.unique(dim=0)`` is far slower."""
    points = points[lexical_order(points)]
    return torch.cat([points[:1], points[1:][(points[1:] != points[:-1]).any(1)]])


def thinned(x: Tensor, most: int) -> Tensor:
    """At most ``most`` rows. A fixed stride could fall in step with the rows of a grid."""
    if len(x) <= most:
        return x
    return x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")[:most].to(x.device)]


def standardized(points: Tensor) -> Tensor:
    """Columns of mean 0 and standard deviation 1. A constant one becomes zero."""
    return (points - points.mean(0)) / points.std(0).nan_to_num(1.0).clamp(min=torch.finfo(points.dtype).tiny)


def check_varying(
    x: Tensor, columns: Iterable[int], remedy: str = "drop it, or leave it out of vary_along", name: str = "x"
) -> None:
    for column in columns:
        if x[:, column].min() == x[:, column].max():
            raise ValueError(f"Column {column} of {name} is constant: {remedy}.")


def check_choice(value: object, name: str, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{name}={value!r} is not known. {suggest(value, choices)}")


def check_count(value: object, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: float, name: str = "level") -> None:
    if not 0 < level < 1:
        raise ValueError(f"{name} must lie between 0 and 1, as in 0.95, not {level!r}.")


def as_device(name: torch.device | str) -> torch.device:
    """One that this machine has, and that a fitted model can live on."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:  # Each kind of device has its own.
        reason = "a fit needs float64, which MPS lacks" if str(name).startswith("mps") else str(error).splitlines()[0]
        raise ValueError(
            f"The device {str(name)!r} cannot be used: {reason.rstrip('.')}. Take 'cpu' instead."
        ) from None


def available_memory(device: torch.device) -> float:
    """Bytes that can still be allocated, or infinity where the system does not tell."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [float("inf")]
    if device.type == "cpu" and hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        if (meminfo := Path("/proc/meminfo")).exists():
            lines = meminfo.read_text().splitlines()
            limits += [1024 * int(line.split()[1]) for line in lines if line.startswith("MemAvailable")]
        limits += control_group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return min(limits)


def control_group_limits(membership: Path, root: Path) -> list[int]:
    """Those of the process's group and of all that contain it, as in a container or under SLURM, in either version."""
    files = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name, group = "memory.limit_in_bytes" if controllers else "memory.max", Path(path.lstrip("/"))
            files += [root / controllers / own / name for own in (group, *group.parents)]
    return [int(text) for file in files if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit()]


def require_memory(num_bytes: float, device: torch.device, task: str, remedy: str) -> None:
    if num_bytes > 2**27 and num_bytes > (available := available_memory(device)):
        raise MemoryError(
            f"{task} needs about {num_bytes / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB is free. {remedy}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.split(".")[0]}. Install it with: pip install "gpytorch-nsgp[{extra}]"'
        ) from error
