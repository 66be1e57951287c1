"""Starting values in the units of the data, for the parts of a user's model that GPyTorch starts at about one."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import StudentTLikelihood, _GaussianLikelihoodBase
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor, nn

from ..kernels.adaptive import AdaptiveKernel
from ..kernels.lazy import kernels_in
from ..kernels.nonstationary import NonstationaryKernel
from ..kernels.points import log_crowding
from ..likelihoods.gaussian import LEAST_NOISE, AdaptiveLikelihood
from ..support.tensors import thinned
from .loss import BREAKDOWNS, LogPosterior

_NOISE_SHARES = 0.1, 0.7
_LOG_STEP = 1.2  # between the length scales that are tried


class _Setting(NamedTuple):
    """A constrained parameter, and its value in the units of the data."""

    module: Any
    name: str
    value: Tensor | float
    log_range: Tensor | float = 0.0  # of a length: down to the spacing of the points

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, f"raw_{self.name}")

    def apply(self, depth: float, noise_share: float) -> None:
        """A value that its constraint forbids is left alone."""
        share = noise_share if self.name == "noise" else 1.0
        value = torch.as_tensor(share * self.value * torch.as_tensor(-depth * self.log_range).exp()).to(self.raw)
        if value.numel() > self.raw.shape[-1:].numel():  # One length serves all the columns.
            value = value.log().mean().exp()
        constraint = self.module.constraint_for_parameter_name(f"raw_{self.name}")
        raw = constraint.inverse_transform(value.expand_as(self.raw))
        self.raw.data.copy_(
            raw.where(raw.isfinite() & (value > constraint.lower_bound) & (value < constraint.upper_bound), self.raw)
        )


class _Lengths(NamedTuple):
    """Of an adaptive kernel whose points lie in clusters, from the size of the domain down to theirs."""

    kernel: AdaptiveKernel

    @property
    def raw(self) -> Tensor:
        return self.kernel.white.raw_levels

    @property
    def log_range(self) -> Tensor:
        return self.raw.new_tensor(self.kernel.prior.log_crowding)

    def apply(self, depth: float, noise_share: float) -> None:
        whitening = torch.linalg.pinv(self.kernel.white.level_root)[: self.kernel.num_dims]
        self.raw.data.copy_(depth * self.log_range @ whitening)


class Starts:
    """Tells the means and the adaptive kernels of y's level and size at once, and can search for the rest.

    Attributes:
        unit: The standard deviation of y, or one if the process is not in its units.
    """

    @torch.no_grad()
    def __init__(self, posterior: LogPosterior, adaptive: list[AdaptiveKernel], least_noise: float) -> None:
        self.posterior, self.unit, self._settings = posterior, 1.0, list[_Setting | _Lengths]()
        self._settings += [_Lengths(kernel) for kernel in adaptive if any(kernel.prior.log_crowding)]
        if isinstance(posterior.likelihood, _GaussianLikelihoodBase | StudentTLikelihood):
            self._take_units_of_y(adaptive, least_noise)
        prior = posterior.model.forward(*posterior.inputs) if posterior.is_variational else posterior.output()
        found = list(kernels_in(prior.lazy_covariance_matrix))
        if not found and posterior.inputs[0].ndim > 1:
            found = [(kernel, posterior.inputs[0]) for kernel in _kernels_under(posterior.model)]
        for kernel, x in found:
            self._settings += _settings_of(kernel, x.detach().reshape(-1, x.shape[-1]).double(), self.unit**2)
        self._settings = [setting for setting in self._settings if setting.raw.requires_grad]

    def _take_units_of_y(self, adaptive: list[AdaptiveKernel], least_noise: float) -> None:
        y, likelihood = self.posterior.targets, self.posterior.likelihood
        variance = float((y - y.nanmean(-1, keepdim=True)).square().nanmean()) or 1.0
        self.unit = math.sqrt(variance)
        for mean in self.posterior.mll.modules():
            if isinstance(mean, ConstantMean) and mean.raw_constant.requires_grad and not mean.constant.any():
                is_for_each = mean.constant.shape == y.shape[:-1]
                mean.constant = y.nanmean(-1) if is_for_each else y.nanmean().expand_as(mean.constant)
            elif isinstance(mean, LinearMean) and mean.weights.requires_grad:  # Its start is random, in no units.
                mean.weights.zero_()
                if mean.bias is not None and mean.bias.requires_grad:
                    mean.bias.fill_(y.nanmean())
        for kernel in adaptive:
            kernel.restart(variance)
        if isinstance(likelihood, AdaptiveLikelihood):
            if likelihood.kernel in adaptive and likelihood.raw_noise.requires_grad:
                likelihood.restart(variance, least_noise)
            return
        for module in likelihood.modules():
            if "raw_noise" in dict(module.named_parameters(recurse=False)):
                self._settings.append(_Setting(module, "noise", variance))
                bound = module.raw_noise_constraint
                is_default = type(bound) is GreaterThan and math.isclose(
                    bound.lower_bound.max(), LEAST_NOISE, rel_tol=1e-6
                )
                if is_default and bound.enforced and module.raw_noise.requires_grad and variance < 0.5:
                    bound.lower_bound.mul_(variance)  # It is meant for y of unit variance.

    @torch.no_grad()
    def search(self, only_unset: bool) -> bool:
        """Try lengths from the spread of the points to their spacing, with little noise and with much.

        The likelihood is flat far from the right ones, where no gradient would lead to them.

        Args:
            only_unset: Keep the parameters that no longer have GPyTorch's first values.

        Returns:
            Whether a start was better than the model was. Otherwise that stays.
        """
        settings = [setting for setting in self._settings if not (only_unset and setting.raw.any())]
        if not settings:
            return False
        first = best = self._value(), [setting.raw.clone() for setting in settings]
        deepest = max(float(torch.as_tensor(setting.log_range).max()) for setting in settings)
        depths = np.linspace(0, 1, 1 + math.ceil(deepest / _LOG_STEP)).tolist()
        try:
            for depth, noise_share in itertools.product(depths, _NOISE_SHARES):
                for setting in settings:
                    setting.apply(depth, noise_share)
                if (value := self._value()) > best[0]:
                    best = value, [setting.raw.clone() for setting in settings]
        finally:
            for setting, raw in zip(settings, best[1], strict=True):
                setting.raw.data.copy_(raw)
        return best is not first

    def _value(self) -> float:
        try:
            return float(self.posterior().nan_to_num(-math.inf))
        except BREAKDOWNS:
            return -math.inf


def _kernels_under(module: nn.Module) -> Iterator[kernels.Kernel]:
    """The outermost ones."""
    for child in module.children():
        yield from [child] if isinstance(child, kernels.Kernel) else _kernels_under(child)


def _settings_of(kernel: kernels.Kernel, x: Tensor, variance: float) -> Iterator[_Setting]:
    """For a kernel and its parts, whose inputs are ``x``. The outermost that has a variance takes this one."""
    if isinstance(kernel, NonstationaryKernel):
        return
    if isinstance(kernel, kernels.ScaleKernel):
        if not any(isinstance(child, AdaptiveKernel) for child in kernel.modules()):
            yield _Setting(kernel, "outputscale", variance)
        yield from _settings_of(kernel.base_kernel, x, 1.0)
        return
    if isinstance(kernel, kernels.LinearKernel):
        yield _Setting(kernel, "variance", variance / x.square().sum(1).mean())
    elif kernel.has_lengthscale and len(x) > 1:
        spreads = thinned(x, 20_000).std(0)
        log_range = log_crowding(x) + max(0.0, math.log(len(x)) / x.shape[1] - 1)
        name = "period_length" if isinstance(kernel, kernels.PeriodicKernel) else "lengthscale"
        yield _Setting(kernel, name, spreads.where(spreads > 0, 1.0) * math.sqrt(x.shape[1]), log_range)
    for inner in _kernels_under(kernel):
        is_chosen = inner.active_dims is not None and int(inner.active_dims.max()) < x.shape[1]
        yield from _settings_of(inner, x[:, inner.active_dims] if is_chosen else x, variance)
        variance = 1.0 if isinstance(kernel, kernels.ProductKernel) else variance
