"""``from_data`` once made splines over any number of directions, where it now makes GP fields."""

from typing import Any

from torch import Tensor

from ..fields.basis import BSplineBasis
from ..fields.gp import GPField
from ..fields.penalty import QuadraticPenalty
from ..fields.spline import SplineField


def restore_splines(kernel: Any, state: dict[str, Tensor], prefix: str) -> None:
    """Give the kernel the kind of fields that the state has."""
    for name in "anisotropy", "log_variance":
        field, start = getattr(kernel, name), f"{prefix}{name}."
        if isinstance(field, GPField) and f"{start}bases.0.knots" in state:
            stored = {key.removeprefix(start): tensor for key, tensor in state.items() if key.startswith(start)}
            setattr(kernel, name, _spline_for(stored, field))


def _spline_for(state: dict[str, Tensor], like: GPField) -> SplineField:
    """One with the shapes of this state, and five functions in each direction."""
    pairs = [(state[f"bases.{k}.knots"], state[f"bases.{k}.pieces"].shape[-1] - 1) for k in range(len(like.columns))]
    bases = [BSplineBasis(knots, degree, cyclic=len(knots) - 1 + degree > 5) for knots, degree in pairs]
    spline = SplineField(like.coefficients.shape[-2], bases, like.columns, like.batch_shape).to(like.coefficients)
    if "coefficients_prior.matrix" in state:
        spline.set_prior(QuadraticPenalty(state["coefficients_prior.matrix"], state["coefficients_prior.weight"]))
    return spline
