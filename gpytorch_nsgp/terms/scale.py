"""A further scale: one more nonstationary kernel, which follows the fields of the leading one."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .. import planner
from ..backends import dispatch
from ..data.observations import Observations
from ..estimation.optimizer import Fit
from ..estimation.problem import Problem
from ..estimation.selection import Candidate
from ..kernels.coefficients import CoefficientKernel
from ..kernels.nonstationary import NonstationaryKernel
from ..model.model import Model
from ..model.parameters import Subspace
from ..model.term import Term
from ..operators import neighbors
from ..priors.base import NormalPrior, SoftLimit
from ..solvers.base import Solver
from ..solvers.vecchia import VecchiaSolver
from ..support.tensors import distinct_rows, thinned

LOADING = 0.5, 0.5  # its normal prior
# The starts. One scale splits into one that is so many times shorter, and one that is so many times longer.
_SPLITS = (1.0, 8.0), (2.0, 3.0), (6.0, 1.5)
# Further ones have so many times the length and the variance of the longest. With less of either, a broad one can be
# drawn to middle ranges.
_FURTHER, _BROAD = (4.0, 1 / 3), (16.0, 1.0)


class Scale(Term):
    """Its field values are ``level + loading · (the leading kernel's − their level)``.

    The α's have one loading and log σ² another. With both at zero the scale is stationary, and with both at one it
    is deformed as the leading kernel is. The data say too little about it for fields of its own.

    Args:
        level: The α's that are free, and then log σ². The other α's are zero.
    """

    name, title, first_loading = "scale", "second scale", LOADING[0]

    def __init__(self, model: Model, level: Tensor) -> None:
        super().__init__()
        self._leading, self.correlation = (model.covar_module,), copy.deepcopy(model.covar_module.correlation)
        self.level, self.loadings = (
            nn.Parameter(level.detach().clone()),
            nn.Parameter(level.new_full((2,), self.first_loading)),
        )
        self.register_prior("levels_prior", NormalPrior(), Scale._standardized)
        self.register_prior("loadings_prior", NormalPrior(*LOADING), type(self)._loadings)
        self.register_prior("angles_prior", SoftLimit(), Scale._beyond_widest)

    @property
    def leading(self) -> CoefficientKernel:
        return self._leading[0]

    @classmethod
    def blank(cls, model: Model, state: dict[str, Tensor]) -> Self:
        return cls(model, state["level"])

    @classmethod
    def propose(cls, fit: Fit) -> Candidate | None:
        """After the fields, since a changing range looks like two scales to a stationary model.

        Several variables need no evidence for a second. With one, they would correlate alike at every distance.
        """
        options, count = fit.problem.options, len(fit.model.scales)
        if isinstance(options.num_scales, int) and count < options.num_scales:
            return cls.candidate(fit, is_required=True)
        # With constant axes it would have dozens of levels, and the fit would take many times as long.
        is_tried = options.chooses_scales and not (options.layout.is_rotated or _leaves_gaps(fit.problem))
        return cls.candidate(fit, bool(fit.problem.data.variables)) if is_tried and count == 1 else None

    @classmethod
    def candidate(cls, fit: Fit, is_required: bool = False) -> Candidate:
        model, is_second = fit.model, len(fit.model.scales) == 1
        starts = [cls.split(model, *ratios) for ratios in _SPLITS] if is_second else [cls.beyond(model, *_FURTHER)]
        start, data = _likeliest(starts, fit.problem.sample), fit.problem.compact_data
        return Candidate(start, is_required, adopt=lambda kept: _lead_by(kept, cls.leader(kept, data)))

    @classmethod
    @torch.no_grad()
    def split(cls, model: Model, shorter: float, longer: float) -> Model:
        """The shorter scale keeps most of the roughness, and the longer one takes the variance."""
        level, num_dims = model.covar_module.levels(), model.covar_module.num_dims
        level[-1] -= math.log(longer) / 2
        level[:num_dims] -= math.log(longer)
        model = model.with_term(lambda copied: cls(copied, level))
        vector = (levels := Subspace.of_levels(model.as_vector())).get()
        vector[:num_dims] += math.log(shorter)
        vector[len(level) - 1] -= 2 * math.log(shorter) + 1 / longer
        levels.set(vector)
        return model

    @classmethod
    def beyond(cls, model: Model, ratio: float, share: float) -> Model:
        """With a scale that is so many times longer than the longest, and has this share of its variance."""
        num_dims, levels = model.covar_module.num_dims, [scale.level for scale in model.of_kind(Scale)]
        level = (
            min([model.covar_module.levels(), *levels], key=lambda level: level[:num_dims].sum().item())
            .detach()
            .clone()
        )
        level[:num_dims] -= math.log(ratio)
        level[num_dims:-1], level[-1] = 0, level[-1] + math.log(share)
        return model.with_term(lambda copied: cls(copied, level))

    @classmethod
    def leader(cls, model: Model, data: Observations) -> int:
        """The scale that varies most between neighbours, since the data say most about its fields."""
        return int(_variation_between_neighbors(model, data).argmax())

    def covariance(self, before: Kernel) -> Kernel:
        return _FollowingKernel(self)

    def follow(self, values: Tensor) -> Tensor:
        """Its field values, from the leading kernel's."""
        deviations, free = values - self.leading.all_levels(), len(self.level) - 1
        alpha = self.level[:free] + self.loadings[0] * deviations[..., :free]
        fixed = alpha.new_zeros(*alpha.shape[:-1], deviations.shape[-1] - 1 - free)
        return torch.cat([alpha, fixed, self.level[-1] + self.loadings[1] * deviations[..., -1:]], -1)

    def numbers_as_read(self) -> list[Tensor]:
        loadings = self.loadings.detach()[[0] * (len(self.level) - 1) + [1]]
        return [self.level - loadings * self.leading.levels(), *self.numbers()[1:]]

    def held(self) -> list[Tensor]:
        """A loading and the size of the fields trade off along a ridge, so it stays once the levels are anchored."""
        return [] if self.leading.prior.anchor is None else [self.loadings]

    def rescale(self, factor: float) -> None:
        self.level.data[-1] += 2 * math.log(factor)

    def _standardized(self) -> Tensor:
        prior = self.leading.prior
        return prior.standardized(self.level, self.correlation.raw_shapes(prior.shapes, self.level))

    def _loadings(self) -> Tensor:
        return self.loadings

    def _beyond_widest(self) -> Tensor:
        return self.leading.prior.beyond_widest(self.level)


class StationaryScale(Scale):
    """Few points leave gaps, where fields that imitate a long scale are guessed wrongly.

    So there a second scale comes before the fields, does not follow them, and is dropped if they leave it idle.
    """

    first_loading = 0.0

    @classmethod
    def propose(cls, fit: Fit) -> Candidate | None:
        model, present = fit.model, fit.model.of_kind(cls)
        if not (fit.problem.options.chooses_scales and _leaves_gaps(fit.problem)):
            return None
        if model.basis_size is None:
            return None if present else cls.candidate(fit)
        if not present:
            return None
        starts = [model.without_data() for _ in model.scales]
        for number, single in enumerate(starts):
            _lead_by(single, number)
            single.set_terms([term for term in single.terms.values() if not isinstance(term, cls)])
        return Candidate(_likeliest(starts, fit.problem.sample))

    @classmethod
    def leader(cls, model: Model, data: Observations) -> int:
        """The shorter, since it is the long one that must not be guessed."""
        return model.scales.index(by_length(model)[0])

    def held(self) -> list[Tensor]:
        return [self.loadings]

    def _loadings(self) -> Tensor:
        """They are held at zero, which is not to count against it."""
        return self.loadings[:0]


class BroadScale(StationaryScale):
    """A stationary scale beyond the others, for large gaps. It is as smooth as the leading one.

    Only the few conditionals that reach far can show it, so it is fitted to sparse points. Among all the conditionals,
    it would be drawn to whatever the other scales miss at short range.
    """

    title, comes_last = "broad scale", True

    @classmethod
    def propose(cls, fit: Fit) -> Candidate | None:
        model, data, options = fit.model, fit.problem.data, fit.problem.options
        if not options.chooses_scales or max(data.exact_sizes) <= planner.SPARSE_POINTS or model.of_kind(BroadScale):
            return None
        few = data.take(thinned(data.observed_rows, min(planner.SPARSE_POINTS, len(data.x) // 4)))
        sparse = VecchiaSolver(few, by_length(model)[-1], options.num_neighbors, grouped=True)

        def adopt(broadened: Model) -> None:
            """The sparse points have moved the mean. What a broad scale leaves of it is for the cells to say."""
            trend = broadened.mean_module
            trend.coefficients.data, trend.is_free = model.mean_module.coefficients.detach().clone(), False
            trend.update(broadened, fit.problem)

        return Candidate(cls.beyond(model, *_BROAD), solver=sparse, adopt=adopt)


class _FollowingField(nn.Module):
    def __init__(self, scale: Scale, outputs: slice) -> None:
        super().__init__()
        self.leading, self.scale, self.outputs = scale.leading, scale, outputs

    def forward(self, x: Tensor) -> Tensor:
        return self.scale.follow(self.leading.evaluate_fields(x))[..., self.outputs]


class _FollowingKernel(NonstationaryKernel):
    def __init__(self, scale: Scale) -> None:
        leading, fields = scale.leading, (_FollowingField(scale, outputs) for outputs in (slice(-1), slice(-1, None)))
        super().__init__(leading.num_dims, next(fields), next(fields), scale.correlation, leading.geometry)
        self.space = leading.space

    def values_given(self, given: Mapping[Any, Tensor]) -> Tensor | None:
        scale = self.anisotropy.scale
        return scale.follow(given[scale.leading]) if scale.leading in given else super().values_given(given)


def _leaves_gaps(problem: Problem) -> bool:
    options = problem.options
    return (
        problem.method == "exact"
        and options.field != "additive"
        and bool(options.layout.varying)
        and not problem.data.variables
    )


def by_length(model: Model) -> list[NonstationaryKernel]:
    """The kernel of each scale, from the shortest to the longest."""
    kernel = model.covar_module
    radii = [
        level[: kernel.num_dims].mean().item()
        for level in (kernel.levels(), *(scale.level for scale in model.of_kind(Scale)))
    ]
    return [scale for _, scale in sorted(zip(radii, model.scales, strict=False), key=lambda pair: -pair[0])]


@torch.no_grad()
def _likeliest(models: list[Model], solver: Solver) -> Model:
    solver = solver.compact()
    return max(models, key=lambda model: float(model.log_likelihood(solver).sum()))


@torch.no_grad()
def _lead_by(model: Model, best: int) -> None:
    """Give the fields to this one of its scales."""
    if best:
        scale, levels = model.of_kind(Scale)[best - 1], Subspace.of_levels(model.as_vector())
        leading, vector = scale.leading, levels.get()
        scale.level.data, vector[: len(scale.level)] = leading.levels(), scale.level.data
        vector[levels.numbers] = levels.get()[levels.numbers]
        levels.set(vector)
        shapes = copy.deepcopy(leading.correlation.state_dict())
        leading.correlation.load_state_dict(scale.correlation.state_dict())
        scale.correlation.load_state_dict(shapes)
        scale.loadings.fill_(scale.first_loading)
        if model.among is not None:
            ours, theirs = model.among.raw_loadings, scale.among.raw_loadings
            ours.data, theirs.data = theirs.data, ours.data


@torch.no_grad()
def _variation_between_neighbors(model: Model, data: Observations) -> Tensor:
    """Each scale's mean variogram between a point and those around it, in the metric of the leading one."""
    x = distinct_rows(data.x[data.largest_panel.rows])
    positions, rows = model.positions(x), thinned(torch.arange(len(x), device=x.device), 1000)
    around = neighbors.nearest(positions[rows], positions, min(len(x), 2 * model.covar_module.num_dims + 1))
    stars = x[torch.cat([rows[:, None], around], 1)]
    variations = []
    for kernel in model.scales:
        features = kernel.features(stars)
        matrices = dispatch.covariance(features, features, kernel.formula(features))
        variations.append(matrices.diagonal(dim1=1, dim2=2)[:, 1:].mean() - matrices[:, 0, 1:].mean())
    return torch.stack(variations)
