"""Isotropic correlation functions g(r)."""

import copy
import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import gpytorch
import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

from ..backends import matern_table
from ..backends.profile import Family, Profile, of_distance
from ..migrations import states
from ..priors.base import Normal
from ..support.tensors import take_members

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

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def map_batch(self, batch_shape: torch.Size, index: Any = ...) -> Self:
        """With a learned shape for each member, if it is built in. The members of a batch share any other."""
        return self

    def draw_precisions(self, like: Tensor) -> Tensor:
        """τ such that g(r) = E exp(−τr²/2), in the form of ``like``, whose last dimension follows any batch."""
        raise NotImplementedError(f"For random features, {type(self).__name__} needs a method draw_precisions.")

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

    @property
    def batch_shape(self) -> torch.Size:
        return self.raw_shape.shape if self.learnable else torch.Size()

    def map_batch(self, batch_shape: torch.Size, index: Any = ...) -> Self:
        if not self.learnable or type(self).forward is not _BuiltIn.forward:
            return self
        correlation = copy.deepcopy(self)
        correlation.raw_shape.data = take_members(self.raw_shape, 0, batch_shape, index)
        return correlation

    def _shape_tensor(self, like: Tensor) -> Tensor:
        """A batch is followed by a dimension of one, as in GPyTorch's ``RQKernel``."""
        shape = self.shape.to(like.dtype) if isinstance(self.shape, Tensor) else like.new_full((), self.shape)
        return shape[..., None] if shape.ndim else shape

    def _draw_gamma(self, like: Tensor) -> Tensor:
        """With this shape, and a mean of one."""
        shape = self._shape_tensor(like).expand_as(like)
        return torch.distributions.Gamma(shape, shape).sample()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        states.expand_shape(state_dict, prefix, self.batch_shape)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.4g}" for value in torch.as_tensor(self.shape).flatten().tolist())
        shown = f"[{values}]" if self.batch_shape else values
        return f"{type(self).__name__}({self.shape_name}={shown}{', learnable=True' * self.learnable})"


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

    def draw_precisions(self, like: Tensor) -> Tensor:
        return 1 / self._draw_gamma(like)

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

    def draw_precisions(self, like: Tensor) -> Tensor:
        """Twice a positive stable variable of index γ/2, by Kanter's representation."""
        index, angle = self._shape_tensor(like) / 2, math.pi * (1 - torch.rand_like(like))
        ratio = ((1 - index) * angle).sin() / torch.empty_like(like).exponential_()
        return 2 * (index * angle).sin().abs() / angle.sin().abs() ** (1 / index) * ratio ** (1 / index - 1)

    def _built_in_profile(self, like: Tensor) -> Profile:
        return Profile.of(Family.POWERED_EXPONENTIAL, self._shape_tensor(like))


class RationalQuadratic(_Shaped):
    """g(r) = (1 + r²/2α)^(−α), for α > 0. With ``learnable``, α is estimated."""

    shape_name = "alpha"
    alpha = _Shaped.shape

    def __init__(self, alpha: float = 1.0, learnable: bool = False) -> None:
        super().__init__(alpha, learnable)

    def draw_precisions(self, like: Tensor) -> Tensor:
        return self._draw_gamma(like)

    def _built_in_profile(self, like: Tensor) -> Profile:
        return Profile.of(Family.RATIONAL_QUADRATIC, self._shape_tensor(like))


class SquaredExponential(_BuiltIn):
    """g(r) = exp(−r²/2)."""

    def draw_precisions(self, like: Tensor) -> Tensor:
        return torch.ones_like(like)

    def _built_in_profile(self, like: Tensor) -> Profile:
        return Profile.of(Family.SQUARED_EXPONENTIAL)
