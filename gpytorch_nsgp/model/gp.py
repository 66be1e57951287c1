"""The GPyTorch model behind a fit."""

import copy
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..backends.composition import Composition
from ..backends.formula import Difference
from ..backends.profile import Family, Profile
from ..fields.base import ConstantField, LinearField
from ..fields.gp import GPField
from ..fields.spline import SplineField
from ..inference.observations import Observations
from ..inference.process import GaussianProcess, StudentTProcess
from ..inference.solvers import NoiseFloor, Prior
from ..kernels.geometry import GEOMETRIES
from ..kernels.nonstationary import NonstationaryKernel
from ..kernels.patterns import PatternKernel, Patterns
from ..kernels.scales import Scale, ScaleSum
from ..support.tensors import thinned
from .means import RegressionMean
from .noise import FieldNoise, gaussian_likelihood
from .options import Options

# The number of spline functions in each direction or, alone, of inducing points. None is a constant field.
BasisSize = list[int] | None

# A share of σ² is added to the noise, so that rounding cannot make the covariance of exact data singular. It limits
# how well such data are predicted, so it is less where there are few points to add to the rounding error.
NUGGET, _NUGGET_PER_POINT = 1e-11, 1e-14


class Fields(NamedTuple):
    anisotropy: LinearField
    log_variance: LinearField
    log_noise: LinearField | None = None  # about the typical noise variance


class Model(gpytorch.models.ExactGP):
    """An ``ExactGP`` in the user's units, which also knows whether its process is Gaussian or Student-t.

    ``covar_module`` is the leading kernel. Its ``covariance`` adds any further ``scales`` and ``patterns``.
    """

    def __init__(
        self, mean: RegressionMean, kernel: NonstationaryKernel, process: GaussianProcess, nugget: float = NUGGET
    ) -> None:
        super().__init__(None, None, gaussian_likelihood(kernel.geometry))
        self.mean_module, self.covar_module, self.process, self.nugget = mean, kernel, process, nugget
        self.scales: Any = torch.nn.ModuleList()
        self.patterns: Patterns | None = None
        self.to(mean.center)

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> MultivariateNormal:
        if not self.training and self.train_targets is not None:
            # GPyTorch predicts realizations only as a batch of models. ``FittedGP.predict`` shares their work.
            x = x.expand(*torch.broadcast_shapes(x.shape[:-2], self.train_targets.shape[:-1]), -1, -1)
        return MultivariateNormal(self.mean_module(x, covariates), self.covariance(x))

    @property
    def scale_sum(self) -> ScaleSum:
        return ScaleSum(self.covar_module, list(self.scales))

    @property
    def covariance(self) -> gpytorch.kernels.Kernel:
        parts = self.scale_sum.kernels()
        total = gpytorch.kernels.AdditiveKernel(*parts) if self.scales else parts[0]
        return total if self.patterns is None else total + PatternKernel(self.patterns, total)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """The data chose the number of scales and of patterns, so a whole state brings its own."""
        if f"{prefix}covar_module.anisotropy.coefficients" in state_dict:
            like, stored = self.noise, list[Tensor]()
            while (level := state_dict.get(f"{prefix}scales.{len(stored)}.level")) is not None:
                stored.append(level.to(like))
            del self.scales[len(stored) :]
            for level in stored[len(self.scales) :]:
                self.scales.append(Scale(level, copy.deepcopy(self.covar_module.correlation)))
            start = f"{prefix}patterns."
            parts = {
                name.removeprefix(start): own.to(like) for name, own in state_dict.items() if name.startswith(start)
            }
            self.patterns = Patterns(**parts) if parts else None
        super()._load_from_state_dict(state_dict, prefix, *args)

    @property
    def noise_model(self) -> FieldNoise:
        return self.likelihood.noise_covar

    @property
    def noise(self) -> Tensor:
        """The typical noise variance."""
        return self.likelihood.noise[0]

    def noise_floor(self, known_noise: Tensor | None = None) -> NoiseFloor:
        floor = self.noise_model.floor
        return NoiseFloor(floor if known_noise is None else floor + known_noise, self.nugget)

    @property
    def basis_size(self) -> BasisSize:
        field = self.noise_model.field or self.covar_module.anisotropy
        if isinstance(field, SplineField):
            return [basis.num_basis for basis in field.bases]
        return None if isinstance(field, ConstantField) else [field.coefficients.shape[-1] - isinstance(field, GPField)]

    def field_values(self, x: Tensor) -> Tensor:
        """α, log σ² and the log noise variance, side by side."""
        kernel, noise = self.covar_module, self.noise_model
        field = noise.field
        if isinstance(field, SplineField) and all(map(field.has_basis_of, [kernel.anisotropy, kernel.log_variance])):
            rows = (
                kernel.anisotropy.coefficients,
                kernel.log_variance.coefficients,
                field.coefficients + noise.raw_noise,
            )
            return kernel.space.read(lambda points: field.evaluate(points, torch.cat(rows)), x)
        return torch.cat([kernel.field_values(x), noise.log_excess(x)], -1)

    def prior_at(self, x: Tensor, mean: Tensor | None = None, known_noise: Tensor | None = None) -> Prior:
        scales, values = self.scale_sum, self.field_values(x[:1] if self.basis_size is None else x)
        features = scales.features(x, values[..., :-1])
        formula = scales.formula(features)
        if self.patterns is not None:
            centers = self.patterns.centers
            at_centers = scales.features(centers, self.covar_module.field_values(centers))
            own = self.patterns.features(features, at_centers, formula)
            term = Composition.single(Difference, own.shape[-1], Profile.of(Family.SQUARED_EXPONENTIAL))
            formula, features = Composition.of(formula, features).joined(term, False), torch.cat([features, own], -1)
        noise = self.noise_floor(known_noise).total(values).expand(len(x))
        return Prior(features, formula, noise, self.mean_module(x) if mean is None else mean)

    def prior_of(self, data: Observations, mean: Tensor | None = None) -> Prior:
        return self.prior_at(
            data.x, self.mean_module(data.x, data.covariates) if mean is None else mean, data.known_noise
        )

    def without_data(self) -> "Model":
        dropped = [self.train_inputs, self.train_targets, self.prediction_strategy, self.noise_model.known]
        return copy.deepcopy(self, {id(part): None for part in dropped})

    def with_fields(self, fields: Fields) -> "Model":
        model = self.without_data()
        model.covar_module.anisotropy, model.covar_module.log_variance, model.noise_model.field = fields
        return model

    def refined(self, x: Tensor, options: Options, size: BasisSize) -> "Model":
        """A copy with fields on another basis, as near as they can be to these."""
        sample = thinned(x, 20_000)
        with torch.no_grad():
            values = self.field_values(sample)
            values[:, -1] -= self.noise_model.raw_noise
        return self.with_fields(regress_fields(make_fields(x, options, size), sample, values, options))


def make_fields(x: Tensor, options: Options, size: BasisSize) -> Fields:
    """Fields of zero."""
    if options.geometry == "sphere":  # The knots are then the same in either convention of longitude.
        x = torch.cat([x[:, :1] % 360, x[:, 1:]], 1)

    def field(num_outputs: int, varies: bool) -> LinearField:
        if size is None or not varies:
            return ConstantField(num_outputs).to(x)
        if options.field == "spline":
            return SplineField.from_data(
                _with_margin(x, options), num_outputs, size, options.vary_along, options.periods
            )
        kernel = copy.deepcopy(options.field_kernel)
        gp = GPField.from_data(x, num_outputs, size[0], options.vary_along, options.periods, kernel)
        gp.kernel.requires_grad_(False)
        return gp

    return Fields(
        field(options.num_alphas, not options.stationary),
        field(1, options.vary_variance and not options.stationary),
        field(1, True) if size is not None and options.noise_varies else None,
    )


def _with_margin(x: Tensor, options: Options) -> Tensor:
    """Two more points, beyond the others. A spline has a kink at its outer knots, which new points should not meet."""
    low, high = x.aminmax(dim=0)
    margin = min(0.1, 6 / len(x)) * (high - low)  # The gaps between n random values are an nth of their range.
    margin[list(options.periods)] = 0
    return torch.cat([x, torch.stack([low - margin, high + margin])])


def regress_fields(fields: Fields, x: Tensor, values: Tensor, options: Options, smoothing: float = 1e-4) -> Fields:
    """Fit the fields to the columns of ``values``, in their order."""
    inputs, count = GEOMETRIES[options.geometry].field_inputs(x), options.num_alphas
    for field, own in zip(fields, values.tensor_split([count, count + 1], dim=1), strict=True):
        if field is not None:
            field.regress(inputs, own, smoothing)
    return fields


def blank_model(data: Observations, options: Options, mean: RegressionMean) -> Model:
    """A stationary model whose covariance parameters are yet to be set."""
    anisotropy, log_variance, _ = make_fields(data.x, options, None)
    correlation = copy.deepcopy(options.correlation)
    kernel = NonstationaryKernel(options.num_dims, anisotropy, log_variance, correlation, options.geometry)
    process = StudentTProcess() if options.process == "student_t" else GaussianProcess()
    return Model(mean, kernel, process, min(NUGGET, _NUGGET_PER_POINT * len(data.x)))
