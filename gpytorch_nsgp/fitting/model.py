"""The GPyTorch model behind a fit."""

import copy
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..fields.base import ConstantField, LinearField
from ..fields.gp import GPField
from ..fields.spline import SplineField
from ..inference.observations import Observations
from ..inference.process import GaussianProcess, StudentTProcess
from ..inference.solvers import Prior
from ..kernels.geometry import GEOMETRIES
from ..kernels.nonstationary import NonstationaryKernel
from .local_linear import LocalLinearMean
from .means import RegressionMean
from .options import Options

# The number of spline functions in each direction or, alone, of inducing points. None is a constant field.
BasisSize = list[int] | None

# The least noise variance, as a share of the variance of y about its mean. It keeps Ψ well conditioned.
NOISE_FLOOR = 1e-6


class Model(gpytorch.models.ExactGP):
    """An ``ExactGP`` in the user's units, which also knows whether its process is Gaussian or Student-t."""

    def __init__(
        self, mean: RegressionMean, kernel: NonstationaryKernel, noise_floor: float, process: GaussianProcess
    ) -> None:
        super().__init__(None, None, gaussian_likelihood(noise_floor))
        self.mean_module, self.covar_module, self.process = mean, kernel, process
        self.to(mean.center)

    def forward(self, x: Tensor) -> MultivariateNormal:
        if not self.training and self.train_targets is not None:
            # GPyTorch predicts realizations only as a batch of models. ``FittedGP.predict`` shares their work.
            x = x.expand(*torch.broadcast_shapes(x.shape[:-2], self.train_targets.shape[:-1]), -1, -1)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    @property
    def noise(self) -> Tensor:
        return self.likelihood.noise[0]

    @property
    def basis_size(self) -> BasisSize:
        field = self.covar_module.anisotropy
        if isinstance(field, SplineField):
            return [basis.num_basis for basis in field.bases]
        return None if isinstance(field, ConstantField) else [field.coefficients.shape[-1] - isinstance(field, GPField)]

    def prior_at(self, x: Tensor, mean: Tensor | None = None) -> Prior:
        features = self.covar_module.features(x)
        mean = self.mean_module(x) if mean is None else mean
        return Prior(features, self.covar_module.correlation.profile(features), self.noise, mean)

    def without_data(self) -> "Model":
        dropped = [self.train_inputs, self.train_targets, self.prediction_strategy]
        return copy.deepcopy(self, {id(part): None for part in dropped})

    def with_fields(self, anisotropy: LinearField, log_variance: LinearField) -> "Model":
        model = self.without_data()
        model.covar_module.anisotropy, model.covar_module.log_variance = anisotropy, log_variance
        return model

    def refined(self, x: Tensor, options: Options, size: BasisSize) -> "Model":
        """A copy with fields on another basis, as near as they can be to these."""
        sample = thinned(x, 20_000)
        with torch.no_grad():
            values = self.covar_module.field_values(sample)
        return self.with_fields(*regress_fields(make_fields(x, options, size), sample, values, options))


def thinned(x: Tensor, most: int) -> Tensor:
    """At most ``most`` rows. A fixed stride could fall in step with the rows of a grid."""
    if len(x) <= most:
        return x
    return x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")[:most].to(x.device)]


def gaussian_likelihood(noise_floor: float) -> Any:
    constraint = gpytorch.constraints.GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).double()
    constraint.lower_bound.fill_(noise_floor)
    return gpytorch.likelihoods.GaussianLikelihood(noise_constraint=constraint).double()


def make_fields(x: Tensor, options: Options, size: BasisSize) -> tuple[LinearField, LinearField]:
    """Zero anisotropy and log variance fields."""
    if options.geometry == "sphere":  # The knots are then the same in either convention of longitude.
        x = torch.cat([x[:, :1] % 360, x[:, 1:]], 1)

    def field(num_outputs: int, varies: bool) -> LinearField:
        if size is None or not varies:
            return ConstantField(num_outputs).to(x)
        if options.field == "spline":
            return SplineField.from_data(x, num_outputs, size, options.vary_along, options.periods)
        kernel = copy.deepcopy(options.field_kernel)
        gp = GPField.from_data(x, num_outputs, size[0], options.vary_along, options.periods, kernel)
        gp.kernel.requires_grad_(False)
        return gp

    return field(options.num_alphas, True), field(1, options.vary_variance)


def regress_fields(
    fields: tuple[LinearField, LinearField], x: Tensor, values: Tensor, options: Options, smoothing: float = 1e-4
) -> tuple[LinearField, LinearField]:
    inputs = GEOMETRIES[options.geometry].field_inputs(x)
    return fields[0].regress(inputs, values[:, :-1], smoothing), fields[1].regress(inputs, values[:, -1:], smoothing)


def blank_model(data: Observations, options: Options, mean: RegressionMean, noise_floor: float) -> Model:
    """A stationary model whose covariance parameters are yet to be set."""
    fields, correlation = make_fields(data.x, options, None), copy.deepcopy(options.correlation)
    kernel = NonstationaryKernel(options.num_dims, *fields, correlation, options.geometry)
    return Model(mean, kernel, noise_floor, StudentTProcess() if options.process == "student_t" else GaussianProcess())


def starting_mean(data: Observations, options: Options) -> RegressionMean:
    if options.mean == "local_linear":
        y = data.y if data.groups is None else data.y[0]
        return LocalLinearMean(data.x, y, data.groups, geometry=options.geometry)
    mean = RegressionMean(options.mean, data.x, options.num_dims, options.geometry)
    mean.regress(data.x, data.y)
    return mean
