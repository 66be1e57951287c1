"""What an adaptive kernel needs of a BoTorch model that it is put into."""

import gpytorch
import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor, nn

from .white import WhiteFields


class _LogExcess(gpytorch.constraints.GreaterThan):
    def inverse_transform(self, value: Tensor) -> Tensor:
        """GPyTorch's log-normal prior draws on the CPU, wherever its model has been moved."""
        return super().inverse_transform(value.to(self.lower_bound.device))


def _put_noise_on_log_scale(model: nn.Module, name: str, child: nn.Module | None) -> None:
    """The same noise variance, bound and prior, with the log of its excess as the raw parameter.

    BoTorch optimises the bare variance, whose curvature is up to 10⁸ times that of any other parameter. L-BFGS-B copes
    while it has about as many parameters as it remembers steps. Beside fields, it takes thousands of steps.
    """
    if name != "covar_module" or child is None or not isinstance(model, gpytorch.models.ExactGP):
        return
    is_botorch = any(kind.__module__.startswith("botorch.") for kind in type(model).__mro__)
    noise = getattr(model.likelihood, "noise_covar", None)
    if not (
        is_botorch
        and isinstance(noise, HomoskedasticNoise)
        and any(isinstance(module, WhiteFields) for module in child.modules())
    ):
        return
    bare, variance = noise.raw_noise_constraint, noise.noise.detach().clone()
    if not bare.enforced and bare.upper_bound.isinf().all() and (variance > bare.lower_bound).all():
        bound = _LogExcess(bare.lower_bound, transform=torch.exp, inv_transform=torch.log)
        noise.register_constraint("raw_noise", bound.to(bare.lower_bound))
        noise.noise = variance


nn.modules.module.register_module_module_registration_hook(_put_noise_on_log_scale)
