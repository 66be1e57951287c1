"""The warnings and errors that the package gives."""

import warnings
from typing import Any

from linear_operator.utils.errors import NanError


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
