"""Adding a scale to a model, with the shapes of its fields held, and the evidence for it."""

import copy
import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..backends import dispatch
from ..inference.observations import Observations
from ..inference.solvers import Solver
from ..kernels.scales import Scale
from ..model.gp import Model
from ..model.parameters import Levels, learnable
from ..priors.factors import PriorFactor, held
from ..support import linalg
from ..support.tensors import distinct_rows, thinned
from .joint_prior import JointPrior
from .objective import ModelObjective
from .scoring import LEAST_GAIN_FACTOR, Evaluator, Scoring, negligible_gain
from .trend import Trend

_LEAST_EVIDENCE = 1.0  # nats. A long scale gains only one or two among few points, and much in their gaps.
_BROAD_EVIDENCE = 5.0  # nats. A broad scale makes predictions several times slower.
# The starts. One scale splits into one that is so many times shorter, and one that is so many times longer.
_SPLITS = (1.0, 8.0), (2.0, 3.0), (6.0, 1.5)
_BROAD_RATIOS = 4.0, 16.0


class Trial(NamedTuple):
    model: Model
    evidence: float
    scoring: Scoring


class _RestrictedObjective(ModelObjective):
    """With the trend integrated out. A fitted trend takes up much of a broad scale, which would then seem too weak."""

    def __init__(self, model: Model, solver: Solver, trend: Trend) -> None:
        super().__init__(model, solver, Levels)
        self._trend = trend

    def log_likelihood(self) -> Tensor:
        return super().log_likelihood() + self._trend.fit(self.model).covariance.logdet() / 2


class ScaleSearch:
    """Fits the levels of the fields, and all other parameters, on one likelihood. Each result is a new model.

    Args:
        evaluate: As for :class:`Scoring`.
        trend: Is always held beside a broad scale, since a mean that strays would pass for one.
    """

    def __init__(self, solver: Solver, dispersion: float, evaluate: Evaluator, trend: Trend | None) -> None:
        self.solver, self.dispersion, self._evaluate, self._trend = solver, dispersion, evaluate, trend
        self._negligible = negligible_gain(solver.share * len(solver.data.x))  # Time goes with points, not values.
        self._margin = max(
            _LEAST_EVIDENCE, LEAST_GAIN_FACTOR * self._negligible / dispersion
        )  # that a second scale needs

    def with_further_scale(self, model: Model) -> Model:
        return self._with_leader(self._fit(self._best_start(model)).model)

    def with_evident_scale(self, model: Model) -> Model | None:
        """Likewise, or None unless the evidence asks for it."""
        plain = self._fit(model.without_data())
        needed = plain.evidence + self._margin
        trial = self._fit(self._best_start(plain.model), needed)
        return self._with_leader(trial.model) if trial.evidence > needed else None

    def without_idle_scale(self, model: Model, single: Model) -> Model | None:
        """With its fields alone, or None if the evidence still asks for its second scale.

        Args:
            single: A fit of one scale, whose levels to start from.
        """
        needed, plain = self._fit(model.without_data()).evidence - self._margin, model.without_data()
        del plain.scales[:]
        Levels.of(plain).set(Levels.of(single).get())
        if (trial := self._fit(plain, needed)).evidence < needed:
            return None
        trial.model.covar_module.prior.anchor = single.covar_module.prior.anchor
        return trial.model

    def with_broad_scale(self, model: Model) -> Model | None:
        """Likewise, for a stationary scale beyond the others, with those held. It is as smooth as the leading one."""
        plain = self._fit(model.without_data(), only=[], is_distant=True)
        start = self._likeliest([self._broadened(plain.model, ratio) for ratio in _BROAD_RATIOS])
        trial = self._fit(start, plain.evidence + _BROAD_EVIDENCE, [start.scales[-1].level], is_distant=True)
        return trial.model if trial.evidence > plain.evidence + _BROAD_EVIDENCE else None

    def with_new_mean(self, model: Model) -> Trial:
        model = model.without_data()
        if self._trend is not None:
            self._trend.follow(model)
        return self._fit(model, only=[])

    def with_new_loadings(self, model: Model) -> Model:
        model = self._fit(model.without_data()).model
        model.move_anchor()
        return model

    def _fit(
        self, model: Model, needed: float = -math.inf, only: list[Tensor] | None = None, is_distant: bool = False
    ) -> Trial:
        """In place, and free of the model's restraints. Gives up once the evidence that is ``needed`` is out of reach.

        Args:
            only: If given, the covariance is held but for these levels of its further scales.
            is_distant: Whether the few distant values are what matters, so that no nat is negligible.
        """

        def prior_factors() -> list[PriorFactor]:
            if only is None:
                return model.prior_factors()
            # What is held has no prior, which would count against a new scale for values that it did not choose.
            kernel, free = model.covar_module, [scale for scale in model.scales if any(scale.level is p for p in only)]
            others = [p for p in learnable(model.scales, model.process) if all(p is not own for own in only)]
            return [
                *(factor for scale in free for factor in scale.prior_factors(kernel.prior, only_level=True)),
                *model.mean_module.prior_factors(),
                *map(held, [kernel.levels(), kernel.raw_shapes(), model.noise_model.level(), *others]),
            ]

        objective = ModelObjective(model, self.solver, Levels)
        if is_distant and self._trend is not None:
            objective = _RestrictedObjective(model, self.solver, self._trend)
        trend = self._trend if self._trend and (self._trend.is_held or only is not None) else None
        priors = JointPrior(objective.parameters, lambda: prior_factors() + ([trend.holding(model)] if trend else []))
        scoring = Scoring(objective, priors, self._evaluate, self.dispersion)

        scoring.allowance = 0.0 if is_distant else self._negligible

        def evidence() -> float:
            prior = float(linalg.log_determinant(linalg.cholesky(scoring.curvature.prior, 0.0)))
            occam = (scoring.curvature.log_determinant() - prior) / 2
            return scoring.value / self.dispersion + priors(scoring.vector)[0] - occam

        try:
            scoring.run(lambda: evidence() + 2 * scoring.predicted_improvement() < needed)
        except FloatingPointError:  # Two smooth scales without noise can be singular from the start.
            if needed == -math.inf:
                raise
            return Trial(model, -math.inf, scoring)
        return Trial(model, evidence(), scoring)

    @torch.no_grad()
    def _with_leader(self, model: Model) -> Model:
        """Give the fields to the scale that varies most between neighbours, since the data say most about that one."""
        levels, variations = Levels.of(model), _variation_between_neighbors(model, self.solver.data)
        if (best := int(variations.argmax())) > 0:
            vector, scale, kernel = levels.get(), model.scales[best - 1], model.covar_module
            model.scales[best - 1] = Scale(vector[: len(scale.level)], kernel.correlation)
            vector[: len(scale.level)], kernel.correlation = scale.level, scale.correlation
            levels.set(vector)
        model.move_anchor()
        return model

    def _best_start(self, model: Model) -> Model:
        if model.scales:
            return self._broadened(model, _BROAD_RATIOS[0])
        return self._likeliest([self._split(model, *ratios) for ratios in _SPLITS])

    @torch.no_grad()
    def _likeliest(self, models: list[Model]) -> Model:
        solver = self.solver.compact()

        def deviance(model: Model) -> float:
            terms = solver.terms(model.prior_of(solver.data))
            return float(terms.log_determinant.sum() + terms.quadratic.sum())

        return min(models, key=deviance)

    @torch.no_grad()
    def _broadened(self, model: Model, ratio: float) -> Model:
        """With a scale that is so many times longer than the longest, and has a third of its variance."""
        model, num_dims = model.without_data(), model.covar_module.num_dims
        candidates = model.covar_module.levels(), *(scale.level for scale in model.scales)
        level = min(candidates, key=lambda own: float(own[:num_dims].sum())).clone()
        level[:num_dims] -= math.log(ratio)
        level[num_dims:-1], level[-1] = 0, level[-1] - math.log(3)
        model.scales.append(Scale(level, copy.deepcopy(model.covar_module.correlation)))
        model.scales[-1].loadings.zero_()
        return model

    @torch.no_grad()
    def _split(self, model: Model, shorter: float, longer: float) -> Model:
        """The shorter scale keeps most of the roughness, and the longer one takes the variance."""
        model, num_dims = model.without_data(), model.covar_module.num_dims
        levels = Levels.of(model)
        vector, count = levels.get(), len(levels.terms) - 1
        level = vector[:count].clone()
        vector[:num_dims] += math.log(shorter)
        vector[count - 1] -= 2 * math.log(shorter) + 1 / longer
        levels.set(vector)
        level[-1] -= math.log(longer) / 2
        level[:num_dims] -= math.log(longer)
        model.scales.append(Scale(level, copy.deepcopy(model.covar_module.correlation)))
        return model


def _variation_between_neighbors(model: Model, data: Observations) -> Tensor:
    """Each scale's mean variogram between a point and those around it, in the metric of the leading one."""
    x, scales = distinct_rows(data.x[max(data.panels, key=lambda panel: len(panel.rows)).rows]), model.scale_sum
    positions, rows = model.covar_module.positions(x).cpu(), thinned(torch.arange(len(x)), 1000)
    ranks = list(range(1, min(len(x), 2 * model.covar_module.num_dims + 1) + 1))
    stars = x[torch.as_tensor(KDTree(positions).query(positions[rows], ranks)[1])]
    variations = []
    for values, correlation in zip(scales.values(scales.leading.field_values(stars)), scales.correlations, strict=True):
        features = scales.leading.features(stars, values)
        matrices = dispatch.covariance(features, features, scales.leading.formula(features, correlation))
        variations.append(matrices.diagonal(dim1=1, dim2=2).mean() - matrices[:, 0].mean())
    return torch.stack(variations)
