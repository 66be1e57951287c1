"""Telling GPyTorch's settings that a user gave from those that were left alone."""

import collections
from typing import Any

from gpytorch import settings

_DEFAULTS = {
    settings.cg_tolerance: 1,
    settings.eval_cg_tolerance: 0.01,
    settings.max_cholesky_size: 800,
    settings.max_lanczos_quadrature_iterations: 20,
    settings.max_preconditioner_size: 15,
    settings.max_root_decomposition_size: 100,
    settings.num_trace_samples: 10,
    settings.min_preconditioning_size: 2000,
}
_depths = collections.Counter[Any]()  # of the ``with`` blocks of each


def given(setting: Any) -> Any:
    """Its value, or None if it was left alone."""
    if setting is settings.cg_tolerance and setting.value() is settings.eval_cg_tolerance.value():
        setting = settings.eval_cg_tolerance  # GPyTorch copies that while it predicts.
    return setting.value() if _depths[setting] or setting.value() != _DEFAULTS[setting] else None


def _count_blocks(setting: Any) -> None:
    """GPyTorch keeps no record of them, and a user may ask for the very value that is its default."""
    enter, leave = setting.__enter__, setting.__exit__

    def counted_enter(self: Any) -> Any:
        _depths[setting] += 1
        return enter(self)

    def counted_leave(self: Any, *error: Any) -> Any:
        _depths[setting] = max(0, _depths[setting] - 1)
        return leave(self, *error)

    setting.__enter__, setting.__exit__ = counted_enter, counted_leave


for _setting in _DEFAULTS:
    _count_blocks(_setting)
