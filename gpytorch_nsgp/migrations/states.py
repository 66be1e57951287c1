"""Older ``state_dict``s in today's form. Each function changes the entries under a module's prefix, in place."""

import re
from typing import Any, NamedTuple

import torch
from torch import Tensor

State = dict[str, Tensor]


def add_margin(state: State, prefix: str) -> None:
    """Splines once stopped at their ends."""
    if f"{prefix}knots" in state:
        state.setdefault(f"{prefix}margin", torch.zeros(()))


def add_polar_cap(state: State, prefix: str) -> None:
    """The sphere once treated only the pole itself."""
    state.setdefault(f"{prefix}polar_cap", torch.tensor(0.0))


def update_adaptive_kernel(kernel: Any, state: State, prefix: str, level_step: float) -> None:
    """It once had longer steps in its levels and no broad scale, and did not store what it knew of its points."""
    white = f"{prefix}white."
    if f"{white}reaches" in state:
        state[f"{white}length_scales"] = state.pop(f"{white}reaches")
    if f"{white}level_root" not in state or f"{white}_extra_state" in state:
        return
    state[f"{white}level_root"] = state[f"{white}level_root"] * level_step
    state[f"{white}raw_levels"] = state[f"{white}raw_levels"] / level_step
    state[f"{white}_extra_state"] = torch.tensor([kernel.white.count, len(state[f"{white}constant"])])
    state[f"{prefix}_extra_state"] = kernel.get_extra_state()
    if kernel.broad is not None:
        state |= kernel.broad.state_dict(prefix=f"{prefix}broad.")
        center = state[f"{prefix}broad.center"] = kernel.broad.center.clone()
        center[..., 1], state[f"{prefix}broad.raw_moves"] = -60, torch.zeros_like(center)


def expand_shape(state: State, prefix: str, batch_shape: torch.Size) -> None:
    """The members of a batch once shared their correlation."""
    if (name := f"{prefix}raw_shape") in state and not state[name].ndim:
        state[name] = state[name].expand(batch_shape)


class NoiseInCosh(NamedTuple):
    """A hook for a BoTorch model. Its raw noise was once the log of its excess or, for several tasks, the variance."""

    parameter: str
    kind: str

    def __call__(self, state: State, prefix: str, *_: Any) -> None:
        name = f"{prefix}{self.parameter}"
        if name in state and f"{name}_constraint.is_cosh" not in state:
            floor = state[f"{name}_constraint.lower_bound"]
            variance = floor + state[name].exp() if self.kind == "HomoskedasticNoise" else state[name]
            state[name], state[f"{name}_constraint.is_cosh"] = (variance / floor).clamp(min=1).acosh(), torch.ones(())


def rename_terms(state: dict[str, Any], prefix: str) -> None:
    """Scales and patterns once had lists of their own."""
    for name in list(state):
        if found := re.fullmatch(rf"{re.escape(prefix)}(?:scales\.(\d+)|patterns)\.(.*)", name):
            key = "Patterns_0" if found[1] is None else f"Scale_{found[1]}"
            state[f"{prefix}terms.{key}.{found[2]}"] = state.pop(name)


def drop_derived_penalties(_: Any, state: dict[str, Any], prefix: str, *__: Any) -> None:
    """A fit's fields once had penalties that were derived from their prior, which is now registered itself."""
    for name in [name for name in state if name.startswith(prefix) and ".coefficients_prior." in name]:
        del state[name]


def add_noise_field(noise: Any, state: State, prefix: str) -> None:
    """The noise was once constant."""
    field = noise._modules.get("field")
    has_field = any(name.startswith(f"{prefix}field.") for name in state)
    if field is not None and field.state_dict() and f"{prefix}raw_noise" in state and not has_field:
        state |= field.state_dict(prefix=f"{prefix}field.")
        state[f"{prefix}field.coefficients"] = torch.zeros_like(field.coefficients)


def add_shape(kernel: Any, state: State, prefix: str) -> None:
    """The default correlation once had a fixed shape, so a state that lacks nothing else has the constructor's."""
    absent = {name for name in kernel.state_dict(prefix=prefix) if name not in state and not name.endswith(".margin")}
    absent -= kernel.space.state_dict(prefix=f"{prefix}space.").keys()
    shape = kernel.correlation.state_dict(prefix=f"{prefix}correlation.")
    if absent and absent == shape.keys() and (initial := kernel.correlation.initial_raw_shape()) is not None:
        state |= shape | {f"{prefix}correlation.raw_shape": initial}
