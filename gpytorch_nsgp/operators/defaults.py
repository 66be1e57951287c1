"""Telling GPyTorch's settings that a user gave from those that were left alone."""

from typing import Any

from gpytorch import settings

# GPyTorch keeps no record of these. While it predicts, it copies eval_cg_tolerance into cg_tolerance.
_DEFAULTS = {
    settings.cg_tolerance: (1, 0.01),
    settings.max_cholesky_size: (800,),
    settings.max_lanczos_quadrature_iterations: (20,),
    settings.max_preconditioner_size: (15,),
    settings.max_root_decomposition_size: (100,),
    settings.num_trace_samples: (10,),
    settings.min_preconditioning_size: (2000,),
}


def given(setting: Any) -> Any:
    """Its value, or None if that is the default."""
    return None if setting.value() in _DEFAULTS[setting] else setting.value()
