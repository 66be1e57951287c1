"""What this package's kernels need of BoTorch, which it never imports first."""

import importlib
import sys
from typing import Any

import gpytorch
from torch import nn

from ..migrations import states
from ..support.constraints import CoshFloor
from .white import WhiteFields


def _offer_paths() -> None:
    if "botorch" in sys.modules:
        importlib.import_module("..training.paths", __package__)


def _rescale_noise(likelihood: Any) -> None:
    """The same noise variances, floor and prior, with raw parameters that are about their logs.

    BoTorch optimises the bare variance, whose curvature is up to 10⁸ times that of any other parameter. L-BFGS-B copes
    while it has about as many parameters as it remembers steps. Beside fields, it takes thousands of steps, and no
    scale of theirs could match a curvature that changes so much with the noise.
    """
    for module in list(likelihood.modules()):
        for name in {"raw_noise", "raw_task_noises"} & dict(module.named_parameters(recurse=False)).keys():
            bare, raw = module.constraint_for_parameter_name(name), getattr(module, name)
            if bare is None or bare.enforced or bare.upper_bound.isfinite().any():
                continue
            if ((bare.lower_bound > 0) & (raw > bare.lower_bound)).all():
                module.register_constraint(name, floor := CoshFloor(bare.lower_bound))
                raw.data.copy_(floor.inverse_transform(raw.data))
                module._register_load_state_dict_pre_hook(states.NoiseInCosh(name, type(module).__name__))


def _watch_models(model: nn.Module, name: str, child: nn.Module | None) -> None:
    if not isinstance(child, gpytorch.kernels.Kernel):
        return
    _offer_paths()
    if name != "covar_module" or not isinstance(model, gpytorch.models.ExactGP):
        return
    is_botorch = any(kind.__module__.startswith("botorch.") for kind in type(model).__mro__)
    if is_botorch and any(isinstance(module, WhiteFields) for module in child.modules()):
        _rescale_noise(model.likelihood)


nn.modules.module.register_module_module_registration_hook(_watch_models)
