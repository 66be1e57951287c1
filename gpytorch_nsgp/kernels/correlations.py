"""Isotropic correlation functions g(r)."""

import functools
import math
import numbers
from collections.abc import Iterable
from typing import ClassVar

import gpytorch
import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

from ..backends import matern_table
from ..backends.profile import Family, Profile, of_distance
from ..priors.base import Normal

LOG_NU = Normal(0.0, 0.7)
SHAPE_SPREAD = 3.0  # of any other correlation's raw parameters, about their starting values


class Correlation(gpytorch.Module):
    """Subclass this and write ``forward(r)`` with tensor operations. Parameters are learned as usual.

    g(0) must be 1, and g must be positive definite in every dimension, that is, a scale mixture of
    Gaussians. Otherwise the nonstationary kernel is not a covariance.
    """

    def forward(self, r: Tensor) -> Tensor:
        raise NotImplementedError

    def profile(self, like: Tensor) -> Profile:
        """This correlation in the form that the back ends take, for features such as ``like``."""
        named = dict(self.named_parameters())
        return Profile(functools.partial(_call_with, self, tuple(named)), tuple(named.values()))

    def shape_priors(self) -> dict[str, list[Normal]]:
        """For each entry of each parameter that is being learned, about its present value."""
        learned = {
            name: parameter.flatten().tolist() for name, parameter in self.named_parameters() if parameter.requires_grad
        }
        return {name: [Normal(value, SHAPE_SPREAD) for value in values] for name, values in learned.items()}

    def raw_shapes(self, names: Iterable[str], like: Tensor) -> Tensor:
        """These parameters as one vector."""
        return torch.cat([like.new_zeros(0), *(self.get_parameter(name).flatten() for name in names)])

    def initial_raw_shape(self) -> Tensor | None:
        """For a built-in correlation with a learnable shape, the raw parameter that the constructor's value has."""
        return None


def _call_with(module: Correlation, names: tuple[str, ...], squared: Tensor, *parameters: Tensor) -> Tensor:
    values = dict(zip(names, parameters, strict=True))
    return of_distance(lambda r: torch.func.functional_call(module, values, (r,)), squared)


class _BuiltIn(Correlation):
    @property
    def arguments(self) -> list[float | bool]:
        """What the constructor was given."""
        return []

    def _built_in_profile(self, like: Tensor) -> Profile:
        raise NotImplementedError

    def forward(self, r: Tensor) -> Tensor:
        function, parameters, _ = self._built_in_profile(r)
        return function(r * r, *parameters)

    def profile(self, like: Tensor) -> Profile:
        # The compiled loops would ignore a subclass's own formula.
        overridden = type(self).forward is not _BuiltIn.forward
        return super().profile(like) if overridden else self._built_in_profile(like)


class _Shaped(_BuiltIn):
    """A correlation with one shape parameter. A fixed one is a Python number, which no cast rounds."""

    shape_name: ClassVar[str]
    largest: ClassVar[float] = math.inf
    learnable: bool
    raw_shape: Tensor
    _initial: float

    def __init__(self, value: float, learnable: bool) -> None:
        super().__init__()
        name, largest = self.shape_name, self.largest
        if not isinstance(value, numbers.Real) or not (0 < value <= largest and math.isfinite(value)):
            allowed = "a positive, finite number" if math.isinf(largest) else f"in (0, {largest:g}]"
            raise ValueError(f"{name} must be {allowed}, not {value!r}.")
        if learnable and value == largest:
            raise ValueError(f"A learnable {name} must start below {largest:g}: try {0.95 * largest:g}.")
        self.learnable, self._initial = learnable, float(value)
        if learnable:
            if math.isinf(largest):
                constraint = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
            else:
                constraint = Interval(0.0, largest)
            self.raw_shape = nn.Parameter(constraint.inverse_transform(torch.tensor(float(value))))
            self.register_constraint("raw_shape", constraint)

    @property
    def shape(self) -> Tensor | float:
        return self.raw_shape_constraint.transform(self.raw_shape) if self.learnable else self._initial

    @property
    def arguments(self) -> list[float | bool]:
        return [self._initial, self.learnable]

    def initial_raw_shape(self) -> Tensor | None:
        if not self.learnable:
            return None
        return self.raw_shape_constraint.inverse_transform(self.raw_shape.new_tensor(self._initial))

    def _shape_tensor(self, like: Tensor) -> Tensor:
        return self.shape.to(like.dtype) if isinstance(self.shape, Tensor) else like.new_full((), self.shape)

    def __repr__(self) -> str:
        value = self.shape.item() if isinstance(self.shape, Tensor) else self.shape
        return f"{type(self).__name__}({self.shape_name}={value:.4g}{', learnable=True' * self.learnable})"


class Matern(_Shaped):
    """g(r) = 2^(1−ν)/Γ(ν) · z^ν K_ν(z) with z = √(2ν) r, for any ν > 0.

    Args:
        nu: ν. The process has ⌈ν⌉ − 1 derivatives; ½ is the exponential correlation.
        learnable: Estimate ν, starting from this value.
    """

    shape_name = "nu"
    nu = _Shaped.shape
    _CLOSED_FORMS: ClassVar = {0.5: Family.EXPONENTIAL, 1.5: Family.MATERN_32, 2.5: Family.MATERN_52}

    def __init__(self, nu: float = 1.5, learnable: bool = False) -> None:
        super().__init__(nu, learnable)

    def shape_priors(self) -> dict[str, list[Normal]]:
        return {name: [LOG_NU] if name == "raw_shape" else priors for name, priors in super().shape_priors().items()}

    def _built_in_profile(self, like: Tensor) -> Profile:
        nu = self.shape
        if isinstance(nu, Tensor):
            return Profile.of(Family.MATERN_TABLE, matern_table.learned(nu).to(like))
        if nu in self._CLOSED_FORMS:
            return Profile.of(self._CLOSED_FORMS[nu])
        return Profile.of(Family.MATERN_TABLE, matern_table.fixed(nu, like.device).to(like))


class PoweredExponential(_Shaped):
    """g(r) = exp(−r^γ), for 0 < γ ≤ 2. With ``learnable``, γ is estimated."""

    shape_name, largest = "gamma", 2.0
    gamma = _Shaped.shape

    def __init__(self, gamma: float = 1.0, learnable: bool = False) -> None:
        super().__init__(gamma, learnable)

    def _built_in_profile(self, like: Tensor) -> Profile:
        return Profile.of(Family.POWERED_EXPONENTIAL, self._shape_tensor(like))


class RationalQuadratic(_Shaped):
    """g(r) = (1 + r²/2α)^(−α), for α > 0. With ``learnable``, α is estimated."""

    shape_name = "alpha"
    alpha = _Shaped.shape

    def __init__(self, alpha: float = 1.0, learnable: bool = False) -> None:
        super().__init__(alpha, learnable)

    def _built_in_profile(self, like: Tensor) -> Profile:
        return Profile.of(Family.RATIONAL_QUADRATIC, self._shape_tensor(like))


class SquaredExponential(_BuiltIn):
    """g(r) = exp(−r²/2)."""

    def _built_in_profile(self, like: Tensor) -> Profile:
        return Profile.of(Family.SQUARED_EXPONENTIAL)
