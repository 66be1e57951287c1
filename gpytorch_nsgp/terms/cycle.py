"""A cycle: the harmonics of a period, whose weights drift in time and differ by place."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..backends.formula import Linear
from ..kernels.features import FeatureKernel
from ..kernels.structure import CycleKernel
from ..model.model import Model
from ..model.term import Basis
from ..priors.base import Normal, NormalPrior
from ..support.priors import closures_of
from ..support.tensors import row_products
from .effect import Effect, Envelope

_LOG_REACH, _LOG_DRIFT = Normal(1.5, 1.5), Normal(1.5, 1.5)  # of the length scales in space and in time
_POWER_SPREAD = 0.5


class _Amplitude(FeatureKernel):
    """The process's σ over its typical one, to some power. At one a cycle is multiplicative, and at zero additive."""

    form = Linear

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._process, self.power = (model.covar_module,), nn.Parameter(torch.zeros(1))
        self.register_prior("power_prior", NormalPrior(0.0, _POWER_SPREAD), *closures_of("power"))

    def features(self, x: Tensor) -> Tensor:
        return self.features_given(x, {})

    def features_given(self, x: Tensor, given: Mapping[Any, Tensor]) -> Tensor:
        (process,) = self._process
        values = given[process] if process in given else process.field_values(x)
        return (self.power * (values[..., -1:] - process.log_variance.levels()) / 2).exp()


class Cycle(Effect):
    """It ``is_new`` while more are sought. Its drift is then held, or it would take in the periods near its own."""

    name, is_new = "cycle", False
    num_harmonics: Tensor

    def __init__(self, model: Model, knots: Tensor, harmonics: CycleKernel) -> None:
        super().__init__(knots, Envelope(model, _LOG_REACH if model.place else None, _LOG_DRIFT, is_smooth=True))
        self.harmonics, self.amplitude = harmonics.to(knots), _Amplitude(model).to(knots)
        self.register_buffer("num_harmonics", torch.tensor(harmonics.num_harmonics, device=knots.device))

    @property
    def period(self) -> float:
        return float(self.harmonics.period)

    @classmethod
    def blank(cls, model: Model, state: dict[str, Tensor]) -> Self:
        period, uncertainty, _ = state["harmonics.constants"].tolist()
        harmonics = CycleKernel(period, int(state["num_harmonics"]), uncertainty=uncertainty, active_dims=[model.time])
        return cls(model, state["knots"], harmonics)

    def covariance(self, before: Kernel) -> Kernel:
        return self.envelope * self.harmonics * self.amplitude

    def basis(self, x: Tensor) -> Basis:
        columns, unexplained = super().basis(x)
        waves = self.harmonics.features(x[:, self.harmonics.active_dims]) * self.amplitude.features(x)
        return Basis(row_products(columns, waves), unexplained)

    def held(self) -> list[Tensor]:
        held = [number for number in super().held() if number is not self.amplitude.power]
        return [*held, *[self.envelope.logs[-1:]] * self.is_new]
