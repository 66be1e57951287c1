"""Older ``state_dict``s in today's form. Each function changes the entries under a module's prefix, in place."""

import re
from typing import Any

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


def rename_reaches(state: State, prefix: str) -> None:
    if f"{prefix}reaches" in state:
        state[f"{prefix}length_scales"] = state.pop(f"{prefix}reaches")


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
