"""y = trend + process + further terms + noise."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .. import planner
from ..backends.composition import Formula
from ..data.observations import Observations, Points
from ..fields.additive import AdditiveField
from ..fields.base import ConstantField
from ..fields.gp import GPField
from ..fields.spline import SplineField
from ..kernels.coefficients import CoefficientKernel
from ..kernels.correlations import Correlation
from ..kernels.fusion import fuse, joined, leaves
from ..kernels.layout import BasisSize, Fields
from ..kernels.nonstationary import NonstationaryKernel
from ..kernels.structure import VariableKernel
from ..likelihoods.gaussian import FieldLikelihood, FieldNoise
from ..likelihoods.process import GaussianProcess, StudentTProcess
from ..migrations import states
from ..operators.blocks import BlockCovariance
from ..priors.base import AnchorPrior, NormalPrior, SoftLimit
from ..priors.components import Component
from ..priors.levels import Anchor
from ..priors.noise import NOISE_DEVIATION, NoisePrior
from ..solvers.base import NoiseFloor, Prior, Solver
from ..solvers.fisher import Direction, Tangent
from ..support.priors import closures_of
from ..support.tensors import row_products, thinned
from .parameters import Parameters
from .term import Basis, Surface, Term, learnable

# A share of σ² is added to the noise, so that rounding cannot make the covariance of exact data singular. It limits
# how well such data are predicted, so it is less where there are few points to add to the rounding error.
NUGGET, _NUGGET_PER_POINT = 1e-11, 1e-14
_LOG_EXCESS_DF = math.log(6), 3.0  # the normal prior of log(df − 2)

PROCESS = "process"
_NOISE_OFFSET_SPREAD = 1.5  # of the log noise variances of standardised variables
_NEXT_TO_NONE = 1e-14  # of a term's variance. With none, the covariance of new points could be zero.

Kind = TypeVar("Kind", bound=Term)


class Model(gpytorch.models.ExactGP):
    """A sum of terms, in the user's units.

    Attributes:
        mean_module: The trend and the covariates.
        covar_module: The nonstationary process.
        terms: All further ones, in the order in which they were added.
        summands: The covariance of the process and of each term that has one, by the term's key.
        likelihood: The noise, which has a field too.
        process: Whether a realization is Gaussian or Student-t.
        among: With several variables, the factor that links them in the process.
        time: The coordinate that is time, if one is.
        learns_noise: Presence shows only the ratio of process and noise, so its noise ends as one, the probit's.
        freedom: The effective number of parameters of each field, by name, as its last optimisation found them.
    """

    terms: Any
    among: Any
    time: Any
    summands: dict[str, Kernel]

    def __init__(
        self, trend: Any, kernel: CoefficientKernel, process: GaussianProcess, x: Tensor, time: int | None = None
    ) -> None:
        super().__init__(None, None, FieldLikelihood(kernel.geometry, torch.Size(), NoisePrior(persistent=False)))
        self.mean_module, self.covar_module, self.process, self.terms = trend, kernel, process, nn.ModuleDict()
        self.nugget, self.learns_noise, self.time = min(NUGGET, _NUGGET_PER_POINT * len(x)), True, time
        self.among, self.freedom = None, dict[str, float]()
        self.set_terms([])
        self.register_prior("anchor_prior", AnchorPrior(), Model._from_anchor)
        self.register_prior("ceiling_prior", SoftLimit(), Model._above_ceiling)
        if isinstance(process, StudentTProcess):
            self.register_prior("df_prior", NormalPrior(*_LOG_EXCESS_DF), Model._raw_df)
        self.to(x)
        self.noise_model.field = kernel.fields.log_noise
        self.set_variance(kernel.prior.variance)

    def set_variables(self, count: int, column: int) -> None:
        """Before any term is added. From then on the covariance of each has a factor that links the variables."""
        self.among, self.covar_module.num_columns = VariableKernel(count, [column]).to(self.noise), None
        self.noise_model.offsets = nn.Parameter(self.noise.new_zeros(count))
        self.noise_model.register_prior(
            "offsets_prior", NormalPrior(0.0, _NOISE_OFFSET_SPREAD), *closures_of("offsets")
        )
        self.set_terms([])

    # The sum

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> MultivariateNormal:
        if not self.training and self.train_targets is not None:
            # GPyTorch predicts realizations only as a batch of models. A ``Posterior`` shares their work.
            x = x.expand(*torch.broadcast_shapes(x.shape[:-2], self.train_targets.shape[:-1]), -1, -1)
        mean = self.mean(x, covariates)
        if self.of_kind(Surface):
            given = None if covariates is None else covariates.expand(*x.shape[:-1], -1).flatten(0, -2)
            mean = mean + self.surface_at(Points(x.flatten(0, -2), given))[0].view(x.shape[:-1])
        return MultivariateNormal(mean, self.covariance(x))

    @property
    def covariance(self) -> Kernel:
        """Of the terms that each realization has for itself, without the noise."""
        return self._covariance[0]

    def mean(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        """The sum of the shared terms that have coefficients."""
        further = (term.design(x, covariates) @ term.coefficients for term in self._linear_terms()[1:])
        return sum(further, self.mean_module(x, covariates))

    def design(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        return torch.cat([term.design(x, covariates) for term in self._linear_terms()], -1)

    def mean_errors(self, points: Points, root: Tensor) -> Tensor:
        """The design of all the shared terms, times a root of the covariance of its coefficients."""
        terms = [*self._linear_terms(), *self.of_kind(Surface)]
        errors = root.new_empty(len(points.x), root.shape[1])
        for rows in torch.arange(len(errors), device=root.device).split(planner.CHUNK):
            designs = (term.design(*points.take(rows)[:2]) for term in terms)
            errors[rows] = torch.cat([design for design in designs if design is not None], -1) @ root
        return errors

    def _linear_terms(self) -> list[Any]:
        return [term for term in self.of_kind(Term) if hasattr(term, "coefficients")]

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in (self.mean_module, *self.terms.values()) if isinstance(term, kind)]

    def add(self, term: Term) -> None:
        number = sum(type(other) is type(term) for other in self.terms.values())
        self.terms[key := f"{type(term).__name__}_{number}"] = term.to(self.noise_model.raw_noise)
        if (kernel := term.covariance(self.covariance)) is not None:
            if self.among is not None:
                term.among = getattr(term, "among", None) or copy.deepcopy(self.among)
                kernel = kernel * term.among
            self.summands[key], self._covariance = kernel, (self.covariance + kernel,)

    def set_terms(self, terms: Iterable[Term]) -> None:
        process = self.covar_module if self.among is None else self.covar_module * self.among
        self.terms, self.summands, self._covariance, terms = (
            nn.ModuleDict(),
            {PROCESS: process},
            (process,),
            list(terms),
        )
        for term in terms:
            self.add(term)

    @property
    def scales(self) -> list[NonstationaryKernel]:
        """The nonstationary kernels of the sum, the process's first."""
        return [kernel for kernel in leaves(self.covariance) if isinstance(kernel, NonstationaryKernel)]

    # At some points

    def prior_at(
        self,
        x: Tensor,
        mean: Tensor | None = None,
        known_noise: Tensor | None = None,
        factors: Tensor | None = None,
        shares: Mapping[str, Tensor] | None = None,
    ) -> Prior:
        """``shares`` say how much of each summand's variance each point has. By default it has all."""
        values = self.field_values(x[:1] if self.basis_size is None else x)
        noise = self.noise_floor(known_noise).total(self._with_noise_factors(x, values, factors)).expand(len(x))
        values = values[..., :-1]
        features, formula = self.fused(x, values) if shares is None else self._fused_shares(x, values, shares)
        whole = Prior(features, BlockCovariance.of(formula), noise, self.mean(x) if mean is None else mean)
        split = functools.partial(self._split, x, values, whole, shares or {})
        return whole._replace(split=split) if self.low_rank_terms else whole

    def prior_of(self, data: Observations, mean: Tensor | None = None) -> Prior:
        mean = self.mean(data.x, data.covariates) if mean is None else mean
        return self.prior_at(data.x, mean, data.known_noise, data.noise_factors)

    def tangent(self, data: Observations, directions: list[Direction], mean: Tensor | None = None) -> Tangent:
        values = self._with_noise_factors(data.x, self.field_values(data.x), data.noise_factors)
        mean, design = (
            self.mean(data.x, data.covariates) if mean is None else mean,
            self.design(data.x, data.covariates),
        )
        return Tangent(self, data.x, values, self.noise_floor(data.known_noise), directions, mean, design)

    def log_likelihood(self, solver: Solver, mean: Tensor | None = None) -> Tensor:
        """Of each realization of its data."""
        return self.process(solver.terms(self.prior_of(solver.data, mean), fuse=self.is_gaussian))

    def _fused_shares(self, x: Tensor, values: Tensor, shares: Mapping[str, Tensor | None]) -> tuple[Tensor, Formula]:
        """Of these summands, each with all its variance or with a share of it at each point."""
        roots = {
            key: None if share is None else share.clamp(min=_NEXT_TO_NONE).sqrt()[:, None]
            for key, share in shares.items()
        }
        return joined([fuse(self.summands[key], x, {self.covar_module: values}, root) for key, root in roots.items()])

    def _split(self, x: Tensor, values: Tensor, whole: Prior, shares: Mapping[str, Tensor]) -> tuple[Prior, Tensor]:
        """A finished model can be asked far from its knots, so what the bases miss then stays with the other terms."""
        local, bases = {key: shares.get(key) for key in self.summands}, []
        for key, term in self.low_rank_terms.items():
            (columns, unexplained), share = self.basis(term, x), local.pop(key)
            bases.append(columns if share is None else columns * share.sqrt()[:, None])
            if not self.training:
                local[key] = unexplained if share is None else unexplained * share
        features, formula = self._fused_shares(x, values, local)
        return whole._replace(features=features, covariance=BlockCovariance.of(formula)), torch.cat(bases, 1)

    @property
    def names(self) -> dict[str, str]:
        """The key of each summand, by what users call it. Those of one name are numbered. The process is scale 1."""
        names = [PROCESS if key == PROCESS else self.terms[key].name for key in self.summands]
        numbers = [names[: k + 1].count(name) + (name == "scale") for k, name in enumerate(names)]
        return {
            name + f" {number}" * (number > 1): key
            for name, number, key in zip(names, numbers, self.summands, strict=True)
        }

    @property
    def low_rank_terms(self) -> dict[str, Term]:
        return {key: term for key, term in self.terms.items() if term.is_low_rank}

    def basis(self, term: Term, x: Tensor) -> Basis:
        """For all the variables."""
        columns, unexplained = term.basis(x)
        return Basis(
            columns if self.among is None else row_products(columns, term.among.features(x[:, -1:])), unexplained
        )

    def num_columns(self, x: Tensor) -> int:
        """In all the bases."""
        return sum(self.basis(term, x[:1]).columns.shape[1] for term in self.low_rank_terms.values())

    @contextlib.contextmanager
    def without_low_rank(self) -> Iterator[None]:
        """Meanwhile its covariance lacks those terms, while their parameters keep their places."""
        whole, (first, *others) = (
            self._covariance,
            (k for key, k in self.summands.items() if key not in self.low_rank_terms),
        )
        try:
            self._covariance = (sum(others, first),)
            yield
        finally:
            self._covariance = whole

    @property
    def place(self) -> list[int]:
        """The coordinates that are not time."""
        return [column for column in range(self.covar_module.num_dims) if column != self.time]

    def fused(self, x: Tensor, values: Tensor) -> tuple[Tensor, Formula]:
        return fuse(self.covariance, x, {self.covar_module: values})

    def field_inputs(self, x: Tensor) -> Tensor:
        return self.covar_module.space.field_inputs(x)

    def positions(self, x: Tensor) -> Tensor:
        """In the metric of the neighbours."""
        asked = (positions for term in self.terms.values() if (positions := term.positions(x)) is not None)
        return self.covar_module.positions(x) if (positions := next(asked, None)) is None else positions

    def site_positions(self, x: Tensor) -> Tensor | None:
        return next((found for term in self.terms.values() if (found := term.site_positions(x)) is not None), None)

    def follows_process(self, x: Tensor) -> bool:
        """Whether that metric is the process's."""
        return all(term.positions(x[:1]) is None for term in self.terms.values())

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

    def _with_noise_factors(self, x: Tensor, values: Tensor, factors: Tensor | None) -> Tensor:
        """Field values whose last, the log noise variance, has these factors in it, and that of each variable."""
        logs = self.noise_offset(x) + (0.0 if factors is None else factors.log())
        return (
            values + nn.functional.pad(logs[:, None], (values.shape[1] - 1, 0)) if isinstance(logs, Tensor) else values
        )

    def noise_offset(self, x: Tensor) -> Any:
        return self.noise_model.offset(x)

    def noise_floor(self, known_noise: Tensor | None = None) -> NoiseFloor:
        floor = self.noise_model.floor
        return NoiseFloor(floor if known_noise is None else floor + known_noise, self.nugget)

    def surface_at(self, points: Points) -> tuple[Any, Any]:
        """The mean and the variance of the sum of any surfaces."""
        moments = [surface.moments(points) for surface in self.of_kind(Surface)]
        return sum(mean for mean, _ in moments), sum(variance for _, variance in moments)

    @torch.no_grad()
    def residuals(self, data: Observations) -> Observations:
        """Less any surfaces, and with the variance about the mean that fitting those took from them."""
        if not (surfaces := self.of_kind(Surface)):
            return data
        mean, shrinkage = self.mean(data.x, data.covariates), math.prod(surface.shrinkage for surface in surfaces)
        return data.with_values(mean + (data.y - mean - self.surface_at(data.points)[0]) / shrinkage)

    # Its parameters

    def as_vector(self) -> Parameters:
        return Parameters(
            self.covar_module,
            self.noise_model,
            self.shapes(),
            self.numbers(),
            learnable(self.process),
            self.coefficients(),
        )

    def coefficients(self) -> list[Tensor]:
        return [term.coefficients for term in self._linear_terms()]

    def shapes(self) -> list[Tensor]:
        modules = self.covar_module.correlation, *self.terms.modules()
        return learnable(*(module for module in modules if isinstance(module, Correlation)))

    def numbers(self) -> list[Tensor]:
        return [*self._of_variables(), *(number for term in self.terms.values() for number in term.numbers())]

    def numbers_as_read(self) -> list[Tensor]:
        return [*self._of_variables(), *(number for term in self.terms.values() for number in term.numbers_as_read())]

    def _of_variables(self) -> list[Tensor]:
        return [] if self.among is None else [self.among.raw_loadings, self.noise_model.offsets]

    def held(self) -> list[Tensor]:
        """What an optimisation is to leave as it is."""
        of_terms = [statistic for term in self.of_kind(Term) for statistic in term.held()]
        return of_terms if self.learns_noise else [*of_terms, self.noise_model.level()]

    @property
    def is_single(self) -> bool:
        return self.covariance is self.covar_module

    @property
    def is_gaussian(self) -> bool:
        return not isinstance(self.process, StudentTProcess)

    @property
    def is_divisible(self) -> bool:
        """Whether parts of the data can be evaluated apart, and added up."""
        return self.is_gaussian

    @property
    def noise_model(self) -> FieldNoise:
        return self.likelihood.noise_covar

    @property
    def noise(self) -> Tensor:
        """The typical noise variance."""
        return self.likelihood.noise[0]

    @property
    def basis_size(self) -> BasisSize:
        field = self.noise_model.field or self.covar_module.anisotropy
        if isinstance(field, SplineField):
            return [basis.num_basis for basis in field.bases]
        if isinstance(field, AdditiveField):
            return [field.num_terms]
        return None if isinstance(field, ConstantField) else [field.coefficients.shape[-1] - isinstance(field, GPField)]

    @property
    def field_components(self) -> dict[str, Component]:
        """By name. There are none while the fields are constant."""
        return {} if self.basis_size is None else {each.name: each for each in self.covar_module.prior.components}

    # Its priors

    def set_variance(self, variance: float) -> None:
        """That of y about the mean, which the priors are stated relative to."""
        self.covar_module.prior.variance = variance
        self.noise_model.level_prior.deviation.fill_(NOISE_DEVIATION * math.sqrt(variance))

    @torch.no_grad()
    def set_anchor(self, num_realizations: float) -> None:
        """From now on, the levels are held near their present values."""
        kernel = self.covar_module
        *alphas, log_variance = kernel.levels().tolist()
        ratio = self.noise_model.level().item() - log_variance
        kernel.prior.anchor = Anchor(alphas, kernel.raw_shapes().tolist(), ratio, log_variance, num_realizations)

    def share_priors(self, share: float) -> None:
        """Count only so much of each in GPyTorch's likelihoods, which add them once for each realization."""
        for _, _, prior, _, _ in self.named_priors():
            prior.share = share

    def _from_anchor(self) -> Tensor:
        kernel, log_noise = self.covar_module, self.noise_model.level() if self.learns_noise else None
        return kernel.prior.from_anchor(kernel.levels(), kernel.raw_shapes(), log_noise)

    def _above_ceiling(self) -> Tensor:
        return self.covar_module.prior.above_ceiling(self.covar_module.levels())

    def _raw_df(self) -> Tensor:
        return self.process.raw_df

    # Other models like it

    def without_data(self) -> Self:
        dropped = [self.train_inputs, self.train_targets, self.prediction_strategy, self.noise_model.known]
        return copy.deepcopy(self, {id(attribute): None for attribute in dropped})

    def as_optimized(self) -> Self:
        """A copy without the terms that were made of the data after the optimisation, and so have no parameters."""
        return self.without_terms(lambda term: term.comes_last and not learnable(term))

    def without_terms(self, is_dropped: Callable[[Term], bool]) -> Self:
        model = self.without_data()
        model.set_terms([term for term in model.terms.values() if not is_dropped(term)])
        return model

    def with_term(self, make: Callable[[Self], Term]) -> Self:
        """A copy with one more, which is made for that copy."""
        model = self.without_data()
        model.add(make(model))
        return model

    def with_fields(self, fields: Fields) -> Self:
        model = self.without_data()
        model.covar_module.set_fields(fields)
        model.noise_model.field = fields.log_noise
        return model

    def refined(self, x: Tensor, size: BasisSize) -> Self:
        """A copy with fields on another basis, as near as they can be to these."""
        sample, layout = thinned(x, 20_000), self.covar_module.layout
        with torch.no_grad():
            values = self.field_values(sample)
            values[:, -1] -= self.noise_model.raw_noise
        return self.with_fields(layout.regress(layout.fields(x, size), sample, values))

    @torch.no_grad()
    def rescale(self, factor: float) -> None:
        """Become the model of y times this factor, with its priors."""
        variance = self.covar_module.log_variance
        variance.coefficients += 2 * math.log(factor) * variance.constant_coefficients()
        self.noise_model.raw_noise.add_(2 * math.log(factor))
        self.noise_model.floor.mul_(factor**2)
        self.set_variance(self.covar_module.prior.variance * factor**2)
        for term in self.of_kind(Term):
            term.rescale(factor)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """The data chose the terms, so a whole state brings its own. A surface without a state stays."""
        if f"{prefix}covar_module.anisotropy.coefficients" in state_dict:
            states.rename_terms(state_dict, prefix)
            states.drop_derived_penalties(self, state_dict, prefix)
            stored: dict[str, dict[str, Tensor]] = {}
            for name in (name for name in state_dict if name.startswith(f"{prefix}terms.")):
                key, entry = name.removeprefix(f"{prefix}terms.").split(".", 1)
                stored.setdefault(key, {})[entry] = state_dict[name]
            kept = dict(self.terms.items())  # An optimiser may refer to their parameters.
            self.set_terms(term for term in self.of_kind(Surface) if not term.state_dict())
            for key, state in stored.items():
                is_kept = key in kept and learnable(kept[key])
                self.add(kept[key] if is_kept else Term.kinds[key.rpartition("_")[0]].blank(self, state))
        super()._load_from_state_dict(state_dict, prefix, *args)
