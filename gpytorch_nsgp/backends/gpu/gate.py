"""Hands out Triton's kernels, each after it has agreed with the portable back end on the device at hand."""

import importlib
import threading
import warnings
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ...support.errors import SlowPathWarning
from .. import matern_table
from ..composition import Composition
from ..eligibility import can_run_triton, wants_triton
from ..splines import Direction
from .variants import Structure, search_slots, spline_reach

# Beyond these, a thread's share would be far more than its registers. Compiling also takes the cube of the features.
MOST_FEATURES, WIDEST_BLOCK, _WIDEST_REACH = 32, 128, 1024
TOLERANCES = {torch.float32: 2e-4, torch.float64: 1e-9}  # of a trial, as a share of the largest number in a result
_FEWEST_SEARCHED = 50_000  # points. For fewer, the CPU is done before a GPU has had its launches.
_MODULES = {"matrix": "dense", "product": "dense", "terms": "vecchia", "rows": "vecchia", "search": "kdtree"}

_lock = threading.RLock()
_verdicts: dict[Hashable, ModuleType | None] = {}
_warned: set[str] = set()


def for_pairs(task: str, features: Tensor, composition: Composition, *variant: int) -> ModuleType | None:
    """The kernels for the covariances of these features, if they apply. See :func:`checked`."""
    if not (wants_triton(features) and composition.is_built_in):
        return None
    if any(parameter.requires_grad and parameter.numel() == matern_table.SIZE for parameter in composition.parameters):
        return None  # That table was made for another back end, without its tangent.
    if features.shape[-1] > MOST_FEATURES:
        return _refuse(features, f"a point has {features.shape[-1]} features, and they take up to {MOST_FEATURES}")
    return checked(task, features, Structure.of(composition), *variant)


def for_spline(table: Tensor, directions: Sequence[Direction]) -> ModuleType | None:
    return checked("splines", table, reach) if (reach := spline_reach(directions)) <= _WIDEST_REACH else None


def for_search(points: Tensor, count: int) -> ModuleType | None:
    if not points.is_cuda or len(points) < _FEWEST_SEARCHED or count > WIDEST_BLOCK:
        return None
    return checked("search", points.new_empty(1, dtype=torch.float64), search_slots(count))


def checked(task: str, like: Tensor, *variant: Any) -> ModuleType | None:
    """The module with a task's kernels, or None if they are not wanted for this tensor or, with a warning, fail.

    Args:
        task: The name of its function in ``trials.py``.
        variant: What that takes, which is all that makes Triton compile the kernels anew.
    """
    if not wants_triton(like):
        return None
    if not can_run_triton(like):
        return _refuse(like, "they need CUDA, or TRITON_INTERPRET=1 for Triton's interpreter")
    if torch.are_deterministic_algorithms_enabled():
        return _refuse(like, "they sum in any order, and torch.use_deterministic_algorithms is on")
    with _lock:
        if (key := (task, like.device, like.dtype, variant)) not in _verdicts:
            _verdicts[key] = None
            if (failure := _failure(task, like, variant)) is not None:
                return _refuse(like, failure)
            _verdicts[key] = importlib.import_module(f".{_MODULES.get(task, task)}", __package__)
        return _verdicts[key]


def _failure(task: str, like: Tensor, variant: tuple[Any, ...]) -> str | None:
    try:
        import triton
    except ImportError as error:
        return f"Triton cannot be imported ({error}). It comes with PyTorch's CUDA builds for Linux"
    if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 3):  # Older ones have no tuples.
        return f"they need Triton 3.3, which comes with PyTorch 2.7, and this is {triton.__version__}"
    try:
        from . import trials

        difference = trials.difference(task, like.device, like.dtype, *variant)
    except torch.OutOfMemoryError:
        del _verdicts[task, like.device, like.dtype, variant]  # That says nothing about the kernels.
        raise
    except Exception as error:  # Triton, its compilers and the driver each have errors of their own.
        return f"those for the {task} failed to compile or to run ({describe(error)})"
    if not difference <= TOLERANCES[like.dtype]:
        return f"those for the {task} differ from the portable back end by {difference:.1e} in {like.dtype}"
    return None


def describe(error: BaseException) -> str:
    """Its first cause, in one line. Triton's own messages begin with a listing."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1][:300]}"


def _refuse(like: Tensor, reason: str) -> ModuleType | None:
    message = f"Triton's kernels are not used on {like.device.type}: {reason}."
    if message not in _warned:
        _warned.add(message)
        warnings.warn(f"{message} The result is the same without them.", SlowPathWarning, stacklevel=3)
    return None
