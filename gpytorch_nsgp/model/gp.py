"""The GPyTorch model behind a fit."""

import copy
import math
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..backends.composition import Composition
from ..backends.formula import Difference
from ..backends.profile import Family, Profile
from ..fields.additive import AdditiveField
from ..fields.base import ConstantField
from ..fields.gp import GPField
from ..fields.spline import SplineField
from ..inference.observations import Observations
from ..inference.process import GaussianProcess, StudentTProcess
from ..inference.solvers import NoiseFloor, Prior
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.layout import BasisSize, Fields
from ..kernels.patterns import PatternKernel, Patterns
from ..kernels.scales import Scale, ScaleSum
from ..priors.components import Component, components_for
from ..priors.factors import Normal, PriorFactor, held
from ..priors.levels import Anchor, Penalty
from ..support.tensors import thinned
from .likelihood import AdaptiveLikelihood, FieldNoise
from .means import RegressionMean
from .options import Options

# A share of σ² is added to the noise, so that rounding cannot make the covariance of exact data singular. It limits
# how well such data are predicted, so it is less where there are few points to add to the rounding error.
NUGGET, _NUGGET_PER_POINT = 1e-11, 1e-14


class Model(gpytorch.models.ExactGP):
    """y = mean + process + noise, in the user's units.

    The process is Gaussian or Student-t. Its ``covariance`` is the adaptive kernel ``covar_module``, plus any further
    ``scales`` that follow its fields and any large-scale ``patterns``. The noise has a field too. A new model is
    stationary, and its covariance parameters are yet to be set.

    Args:
        variance: Of y about the mean, which the priors are stated relative to.

    Attributes:
        learns_noise: Presence shows only the ratio of process and noise, so its noise ends as one, the probit's.
    """

    def __init__(self, data: Observations, options: Options, mean: RegressionMean, variance: float) -> None:
        kernel = AdaptiveKernel(data.x, correlation=copy.deepcopy(options.correlation), layout=options.layout)
        kernel.to(data.x).prior.variance = variance
        if weights := options.weights_by_field():  # A fixed smoothing takes the place of the kernel's components.
            kernel.prior.penalties = {name: Penalty(weight) for name, weight in weights.items()}
            kernel.prior.components = components_for(["log noise"] * options.layout.vary_noise)
        super().__init__(None, None, AdaptiveLikelihood(kernel))
        mean.set_prior_from(data.y)
        self.mean_module, self.covar_module = mean, kernel
        self.process = StudentTProcess() if options.process == "student_t" else GaussianProcess()
        self.scales: Any = torch.nn.ModuleList()
        self.patterns: Patterns | None = None
        self.learns_noise = options.likelihood != "bernoulli" or not options.has_full_likelihood
        self.nugget = min(NUGGET, _NUGGET_PER_POINT * len(data.x))
        self.to(data.x)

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

    def prior_factors(self) -> list[PriorFactor]:
        """The priors of all but the fields' components, as each part states them."""
        of_scales = [factor for scale in self.scales for factor in scale.prior_factors(self.covar_module.prior)]
        of_noise = self.likelihood.prior_factors() if self.learns_noise else [held(self.noise_model.level())]
        return [
            *of_scales,
            *self.covar_module.prior_factors(),
            *of_noise,
            *self.process.prior_factors(),
            *self.mean_module.prior_factors(),
        ]

    def restraints(self) -> list[PriorFactor]:
        """What keeps free fields and further scales from imitating the data, or each other."""
        kernel = self.covar_module
        levels = [kernel.levels(), *(scale.level for scale in self.scales)]
        log_noise = self.noise_model.level() if self.learns_noise else None
        return kernel.prior.anchoring(levels, kernel.raw_shapes(), log_noise) + self.scale_sum.separation()

    def set_anchor(self, num_realizations: int) -> None:
        """From now on, the levels are held near their present values."""
        kernel = self.covar_module
        levels = [kernel.levels(), *(scale.level for scale in self.scales)]
        kernel.prior.anchor = Anchor.at(levels, kernel.raw_shapes(), self.noise_model.level(), num_realizations)

    @torch.no_grad()
    def rescale(self, factor: float) -> None:
        """Make a stationary model of one scale that of y times this factor, with its priors."""
        kernel, mean = self.covar_module, self.mean_module
        kernel.log_variance.coefficients += 2 * math.log(factor)
        self.likelihood.raw_noise.add_(2 * math.log(factor))
        mean.coefficients.mul_(factor)
        kernel.prior.variance *= factor**2
        mean.prior = Normal(mean.prior.mean * factor, mean.prior.spread * factor)

    def move_anchor(self) -> None:
        """To the present values, if there is one. A change of the scales calls for it."""
        if (anchor := self.covar_module.prior.anchor) is not None:
            self.set_anchor(anchor.num_realizations)

    @property
    def field_components(self) -> dict[str, Component]:
        """Those of the fields, by name. There are none while the fields are constant."""
        return (
            {}
            if self.basis_size is None
            else {component.name: component for component in self.covar_module.prior.components}
        )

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
        if isinstance(field, AdditiveField):
            return [field.num_terms]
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
        return torch.cat([kernel.field_values(x), noise.log_excess(x)[..., None]], -1)

    def prior_at(
        self, x: Tensor, mean: Tensor | None = None, known_noise: Tensor | None = None, factors: Tensor | None = None
    ) -> Prior:
        scales, values = self.scale_sum, self.field_values(x[:1] if self.basis_size is None else x)
        features = scales.features(x, values[..., :-1])
        formula = scales.formula(features)
        if self.patterns is not None:
            centers = self.patterns.centers
            at_centers = scales.features(centers, self.covar_module.field_values(centers))
            own = self.patterns.features(features, at_centers, formula)
            term = Composition.single(Difference, own.shape[-1], Profile.of(Family.SQUARED_EXPONENTIAL))
            formula, features = Composition.of(formula, features).joined(term, False), torch.cat([features, own], -1)
        noise = self.noise_floor(known_noise).total(with_noise_factors(values, factors)).expand(len(x))
        return Prior(features, formula, noise, self.mean_module(x) if mean is None else mean)

    def prior_of(self, data: Observations, mean: Tensor | None = None) -> Prior:
        mean = self.mean_module(data.x, data.covariates) if mean is None else mean
        return self.prior_at(data.x, mean, data.known_noise, data.noise_factors)

    def without_data(self) -> "Model":
        dropped = [self.train_inputs, self.train_targets, self.prediction_strategy, self.noise_model.known]
        return copy.deepcopy(self, {id(part): None for part in dropped})

    def with_fields(self, fields: Fields) -> "Model":
        model = self.without_data()
        model.covar_module.anisotropy, model.covar_module.log_variance, model.noise_model.field = fields
        return model

    def refined(self, x: Tensor, size: BasisSize) -> "Model":
        """A copy with fields on another basis, as near as they can be to these."""
        sample, layout = thinned(x, 20_000), self.covar_module.layout
        with torch.no_grad():
            values = self.field_values(sample)
            values[:, -1] -= self.noise_model.raw_noise
        return self.with_fields(layout.regress(layout.fields(x, size), sample, values))


def with_noise_factors(values: Tensor, factors: Tensor | None) -> Tensor:
    """Field values whose last, the log noise variance, has these factors in it."""
    return (
        values
        if factors is None
        else values + torch.nn.functional.pad(factors.log()[:, None], (values.shape[1] - 1, 0))
    )
