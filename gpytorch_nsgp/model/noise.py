"""Gaussian noise, whose variance may follow a field."""

from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..fields.base import LinearField
from ..kernels.geometry import make_geometry


class FieldNoise(HomoskedasticNoise):
    """The variance ``floor + exp(raw_noise + field(x))``. Called without x, it gives the typical variance ``noise``.

    Attributes:
        known: Training points and their known variances, which are added when it is called with those points.
    """

    def __init__(self, geometry: str) -> None:
        constraint = gpytorch.constraints.GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).double()
        super().__init__(noise_constraint=constraint)
        self.field: LinearField | None = None
        self.known: tuple[Tensor, Tensor] | None = None
        self.space = make_geometry(geometry)

    @property
    def floor(self) -> Tensor:
        return self.raw_noise_constraint.lower_bound

    def variance(self, x: Tensor) -> Tensor:
        return self.floor + self.log_excess(x)[..., 0].exp()

    def log_excess(self, x: Tensor) -> Tensor:
        """The log of the variance above the floor, ``... × n × 1``."""
        level = self.raw_noise.expand(*x.shape[:-1], 1)
        return level if self.field is None else level + self.space.read(self.field, x)

    def forward(self, *params: Any, shape: torch.Size | None = None, **kwargs: Any) -> DiagLinearOperator:
        if (self.field is None and self.known is None) or not params or "noise" in kwargs:
            return super().forward(*params, shape=shape, **kwargs)
        x = params[0] if isinstance(params[0], Tensor) else params[0][0]
        x = x if x.ndim > 1 else x[:, None]
        is_training = self.known is not None and x.shape[-2:] == self.known[0].shape and (x == self.known[0]).all()
        return DiagLinearOperator(self.variance(x) + (self.known[1] if self.known and is_training else 0))

    @torch.no_grad()
    def center(self, x: Tensor) -> None:
        """Make ``noise`` typical of ``x``, without changing the variance anywhere."""
        if self.field is not None:
            shift = self.log_excess(x).mean() - self.raw_noise
            self.raw_noise += shift
            self.field.coefficients.sub_(shift * self.field.constant_coefficients())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # A state without a field is one of constant noise.
        has_field = any(name.startswith(f"{prefix}field.") for name in state_dict)
        if self.field is not None and f"{prefix}raw_noise" in state_dict and not has_field:
            state_dict |= self.field.state_dict(prefix=f"{prefix}field.")
            state_dict[f"{prefix}field.coefficients"] = torch.zeros_like(self.field.coefficients)
        super()._load_from_state_dict(state_dict, prefix, *args)


def gaussian_likelihood(geometry: str) -> Any:
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise_covar = FieldNoise(geometry)
    return likelihood.double()
