"""BoTorch's draws that are functions. This is imported once BoTorch is, and a kernel is put into a model."""

from typing import Any

from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.features.maps import FeatureMap
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_train_inputs
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor, nn

from ..kernels.nonstationary import NonstationaryKernel
from ..kernels.random_features import RandomFeatures
from ..likelihoods.gaussian import AdaptiveLikelihood


@GenKernelFeatures.register(NonstationaryKernel)
class _FeatureMap(FeatureMap):
    def __init__(self, kernel: NonstationaryKernel, *, num_inputs: int, num_outputs: int) -> None:
        super().__init__()
        self.features, self.num_outputs = RandomFeatures(kernel, num_outputs), num_outputs
        self.batch_shape, self.input_transform, self.output_transform = kernel.batch_shape, None, nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x)


@GaussianUpdate.register(ExactGP, AdaptiveLikelihood)
def _update_with_noise_field(model: ExactGP, likelihood: AdaptiveLikelihood, **kwargs: Any) -> Any:
    """BoTorch's own would take the typical noise at all points."""
    if kwargs.get("noise_covariance") is None:
        points = get_train_inputs(model, transformed=True)[0] if kwargs.get("points") is None else kwargs["points"]
        kwargs["noise_covariance"] = likelihood.noise_at(model.covar_module(points))
    return GaussianUpdate.dispatch(ExactGP, GaussianLikelihood)(model, likelihood, **kwargs)
