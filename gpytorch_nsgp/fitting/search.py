"""Ever finer bases while the evidence grows, each from the starts that keep it out of local optima."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..inference.solvers import PatchSolver, Solver
from .bases import basis_sizes
from .climber import Climber
from .model import Model, thinned
from .scoring import Scoring
from .start import initial_model

_WORTHWHILE_EVIDENCE = 2.0  # in nats, for one step to a finer basis
_FEW_POINTS = 300  # Up to this size every start is tried.
_COLD_START_POINTS = 1000  # Up to this size a cold start costs no more than a warm one.
_MANY_POINTS = 20_000  # Beyond this size there is no second start.
_WILD = 0.5  # a standard deviation of α over the domain
_LIGHT_WEIGHT, _STIFF_WEIGHT = 0.03, 30.0  # Neighbouring coefficients may differ by a few units, or a tenth.
_RIGID_WEIGHT = 1e6


class _Candidate(NamedTuple):
    evidence: float
    scoring: Scoring

    @property
    def size(self) -> list[int]:
        return self.scoring.objective.model.basis_size or []


class BasisSearch:
    """Starts from the climber's current model.

    Args:
        stationary: The stationary fit by the same solver. A fit that resumes has none.
    """

    def __init__(self, climber: Climber, solver: Solver, stationary: Scoring | None) -> None:
        self.climber, self.solver, self.stationary = climber, solver, stationary
        self.data, self.options, self.state = climber.data, climber.options, climber.state
        self._sample = thinned(self.data.x, 2000)

    def run(self) -> Scoring:
        sizes = list(basis_sizes(self.data, self.options))
        sizes = sizes[sizes.index(self.state.size) :] if self.state.size in sizes else sizes
        best, misses = None, 0
        flat = -math.inf if self.stationary is None else self.stationary.log_evidence()
        for size in sizes:
            if best is not None and size == self._skippable(best, sizes):
                continue
            found = max(self._candidates(size, size == sizes[-1]), key=lambda candidate: candidate.evidence)
            if best is not None or size == sizes[-1]:
                found = self._regrown(found)
            if best is None or found.evidence > best.evidence + _WORTHWHILE_EVIDENCE:
                best, misses = found, 0
            # The coarsest bases may all be too coarse to see anything, and then get a second chance.
            elif (misses := misses + 1) >= (2 if best.evidence < flat + 5 * _WORTHWHILE_EVIDENCE else 1):
                break
            self.climber.record(found.scoring)
        assert best is not None
        if self.stationary is not None and self.options.fixed_weights is None and best.evidence < flat:
            # The fields gained nothing. Left as they are, they may be an optimum that only mimics the mean.
            model = self.stationary.objective.model.refined(self.data.x, self.options, sizes[0])
            return self.climber.scoring(self.solver, model, dict.fromkeys(self.options.field_names, _RIGID_WEIGHT))
        self.climber.record(best.scoring)
        return best.scoring

    def _skippable(self, best: _Candidate, sizes: list[list[int]]) -> list[int] | None:
        """On large data, a basis whose freedom is mostly used is followed by the next but one."""
        later = [size for size in sizes if size > best.size]
        if len(self.data.x) <= _COLD_START_POINTS or len(later) < 2:
            return None
        return later[0] if best.scoring.degrees_of_freedom().max() > 0.8 * math.prod(best.size) else None

    def _alpha(self, model: Model) -> Tensor:
        return model.covar_module.field_values(self._sample).detach()[:, :-1]

    def _candidate(self, scoring: Scoring) -> _Candidate:
        self.climber.climb(scoring)
        return _Candidate(scoring.log_evidence(), scoring)

    def _start(self, model: Model, weights: dict[str, float] | None = None) -> _Candidate:
        return self._candidate(self.climber.scoring(self.solver, model, weights))

    def _candidates(self, size: list[int], is_last: bool) -> Iterator[_Candidate]:
        """Fits on one basis. The likelihood has local optima, the more so the fewer the points.

        A warm start from the last fit is the safe one where fields are mild. Where they are wild, a basis
        that was too coarse leaves its mistakes behind, and a cold start does better.
        """
        last, n = self.state.model, len(self.data.x)
        if size == self.state.size:  # from a checkpoint or an earlier fit
            yield self._start(last, self.state.weights)
            return
        before = self._alpha(last)
        if n <= _FEW_POINTS:
            yield self._cold_start(size, patches=False, diagonal=True)
            yield self._cold_start(size, patches=True, diagonal=True)
        elif n <= _COLD_START_POINTS and before.std(0).max() > _WILD:
            yield (cold := self._cold_start(size))
            if self.stationary is None or cold.scoring.value > self.stationary.value:
                return
        yield self._start(last.refined(self.data.x, self.options, size))
        moved = (self._alpha(self.state.model) - before).std(0).max()
        # After the coarsest basis, the next one's start will do.
        if _FEW_POINTS < n <= _MANY_POINTS and moved > _WILD and (is_last or last.basis_size is not None):
            yield self._cold_start(size)

    def _cold_start(self, size: list[int], patches: bool = True, diagonal: bool = False) -> _Candidate:
        """Start from constant fields under a light penalty, and approach the full problem through easier ones.

        Args:
            patches: First treat small patches as independent. Distant pairs cause most local optima.
            diagonal: First hold the angles at zero. With few points they can mimic varying length scales.
        """
        climber, data, options = self.climber, self.data, self.options
        model = initial_model(data, options, self.state.model.mean_module).refined(data.x, options, size)
        first = dataclasses.replace(options, diagonal=options.diagonal or diagonal)
        weights = {name: _STIFF_WEIGHT if name.startswith("angle") else _LIGHT_WEIGHT for name in options.field_names}
        if patches:
            solver = PatchSolver(data, model.covar_module.features(data.x), 4 * 2**options.num_dims)
            climber.climb(climber.scoring(solver, model, weights, options=first), 1000.0, 40, keep_weights=True)
        if diagonal:
            climber.climb(climber.scoring(self.solver, model, weights, options=first), 1000.0, 40)
            weights |= self.state.weights
        return self._start(model, weights)

    def _regrown(self, candidate: _Candidate) -> _Candidate:
        """Beside a wild field, flatten each of the others in turn, let it grow back, and keep what is better.

        A slope in a field decorrelates the process whichever its sign, so a region can settle on the wrong one.
        """
        best = candidate.scoring
        spreads = self._alpha(best.objective.model).std(0)
        if len(self.data.x) > _COLD_START_POINTS or spreads.max() < _WILD:
            return candidate
        self.climber.record(best)
        weights = self.state.weights
        for output in spreads.argsort(descending=True)[1 : int((spreads >= _WILD / 4).sum())]:
            model = best.objective.model.without_data()
            field = model.covar_module.anisotropy
            level, coefficients = field.constant_coefficients(), field.coefficients.data
            coefficients[output] = level * (coefficients[output] @ level) / level.sum()
            trial = self.climber.scoring(self.solver, model, weights)
            self.climber.climb(trial, 100.0, 20, keep_weights=True)
            if trial.penalized_value() > best.penalized_value() + _WORTHWHILE_EVIDENCE:
                best = trial
        return candidate if best is candidate.scoring else self._candidate(best)
