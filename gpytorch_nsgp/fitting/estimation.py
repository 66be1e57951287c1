"""From starting values to a final model: stationary first, then ever finer bases while the evidence grows."""

import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from tqdm import tqdm

from ..inference import neighbors
from ..inference.observations import Observations
from ..inference.solvers import ExactSolver, PatchSolver, Solver, VecchiaSolver
from .bases import basis_sizes
from .model import BasisSize, Model, thinned
from .objective import Objective
from .options import Options
from .scoring import OutOfEvaluations, Scoring
from .smoothing import Smoothing
from .start import initial_model, search_scales
from .state import State

_WORTHWHILE_EVIDENCE = 2.0  # in nats, for one step to a finer basis
_FEW_POINTS = 300  # Up to this size every start is tried.
_COLD_START_POINTS = 1000  # Up to this size a cold start costs no more than a warm one.
_WILD = 0.5  # a standard deviation of α over the domain
_LIGHT_WEIGHT, _STIFF_WEIGHT = 0.03, 30.0  # Neighbouring coefficients may differ by a few units, or a tenth.
_RIGID_WEIGHT = 1e6
_TRIAL_EVALUATIONS = 80  # A start that needs more is judged as it stands.
_MANY_POINTS = 20_000  # Beyond this size there is no second start.
_PILOT_POINTS = 75_000  # Data of three times this size choose their basis on patches of this many points in all.
_EXACT_PILOT_POINTS = 2_500  # Larger exact fits choose theirs by the Vecchia likelihood.


class _Candidate(NamedTuple):
    evidence: float
    scoring: Scoring
    size: BasisSize


def make_solver(method: str, data: Observations, model: Model, options: Options) -> Solver:
    if method == "exact":
        return ExactSolver(data)
    with torch.no_grad():
        return VecchiaSolver(data, model.covar_module.features(data.x), options.num_neighbors)


class Estimation:
    """Runs the stages. ``state`` is usable at every moment, so that an interruption loses little.

    Args:
        method: ``"exact"`` or ``"vecchia"``.
        on_progress: Called with the state after each round of steps.
    """

    def __init__(
        self,
        data: Observations,
        options: Options,
        method: str,
        state: State,
        progress: bool | None,
        on_progress: Callable[[State], None] = lambda state: None,
    ) -> None:
        self.data, self.options, self.method = data, options, method
        self.state, self.on_progress = state, on_progress
        self._limit = state.evaluations + options.max_evaluations
        self._stationary: Scoring | None = None
        self._bar = progress_bar(f"{method} fit", progress)

    def run(self) -> State:
        try:
            self._run()
        except OutOfEvaluations:
            self.state.problem = (
                f"it used all max_evaluations={self.options.max_evaluations}; raise that, or the smoothing"
            )
        except KeyboardInterrupt:
            self.state.problem = "it was interrupted, and holds the best parameters so far"
            self.state.interrupted = True
        finally:
            self._bar.close()
        return self.state

    def _run(self) -> None:
        state, options = self.state, self.options
        large = self.method == "exact" and max(self.data.exact_sizes) > _EXACT_PILOT_POINTS
        pilot = "vecchia" if large else self.method, self._pilot_data()
        scoring = None
        if state.stage == "done":
            state.stage = "final"
        if state.stage == "start":
            scoring = self._fit_stationary(*pilot)
            state.stage = "final" if options.stationary else "basis"
        if state.stage == "basis":
            scoring = self._choose_basis(
                scoring.objective.solver if scoring else make_solver(*pilot, state.model, options)
            )
            state.stage = "final"
        if scoring is None or large or pilot[1] is not self.data:
            scoring = self._scoring(
                make_solver(self.method, self.data, state.model, options), state.model, state.weights
            )
        converged = self._climb(scoring, 1.0)
        state.degrees_of_freedom = dict(zip(state.weights, scoring.degrees_of_freedom().tolist(), strict=True))
        state.stage = "done"
        state.problem = (
            None if converged else "no step raises the likelihood; try a rougher correlation, or more smoothing"
        )

    def _pilot_data(self) -> Observations:
        """Whole patches, since single points would lose the short distances that fix the length scales."""
        data = self.data
        if len(data.observed_rows) <= 3 * _PILOT_POINTS or self.method == "exact":
            return data
        with torch.no_grad():
            positions = neighbors.whitened_positions(self.state.model.covar_module.features(data.x[data.observed_rows]))
        patches = neighbors.partition(positions, 512)
        # One from each run of neighbouring patches, so that no region is left out.
        runs = torch.arange(len(patches)).tensor_split(len(patches) * _PILOT_POINTS // len(positions))
        draws = torch.rand(len(runs), generator=torch.Generator().manual_seed(self.options.seed)).tolist()
        chosen = [patches[run[int(draw * len(run))]] for run, draw in zip(runs, draws, strict=True)]
        return data.take(data.observed_rows[torch.cat(chosen)])

    def _fit_stationary(self, method: str, data: Observations) -> Scoring:
        model, options = self.state.model, self.options
        solver = make_solver(method, data, model, options)
        search_scales(model, solver, options)
        for attempt in range(5):  # Vecchia's neighbours follow the anisotropy, until it settles.
            solver = solver if method == "exact" else make_solver(method, data, model, options)
            before = model.covar_module.anisotropy_matrix(data.x[:1]).detach()[0]
            scoring = self._scoring(solver, model)
            self._climb(scoring, 30.0, 6 if method == "vecchia" and attempt < 4 else _TRIAL_EVALUATIONS)
            factor = torch.linalg.cholesky(before).inverse()
            change = torch.linalg.eigvalsh(
                factor @ model.covar_module.anisotropy_matrix(data.x[:1]).detach()[0] @ factor.T
            )
            if method == "exact" or change[-1] / change[0] < 1.5:
                break
        self._stationary = scoring
        return scoring

    def _choose_basis(self, solver: Solver) -> Scoring:
        state = self.state
        sizes = list(basis_sizes(self.data, self.options))
        sizes = sizes[sizes.index(state.size) :] if state.size in sizes else sizes
        best, misses = None, 0
        for size in sizes:
            if best is not None and size == self._skippable(best, sizes):
                continue
            found = max(self._candidates(solver, size, size == sizes[-1]), key=lambda candidate: candidate.evidence)
            if best is None or found.evidence > best.evidence + _WORTHWHILE_EVIDENCE:
                best, misses = found, 0
            # The coarsest bases may all be too coarse to see anything, so they get a second chance.
            elif (misses := misses + 1) == (2 if best.size == sizes[0] else 1):
                break
            self._record(found.scoring)
        assert best is not None
        flat = self._stationary
        if flat is not None and self.options.fixed_weights is None and best.evidence < flat.log_evidence():
            # The fields gained nothing. Left as they are, they may be an optimum that only mimics the mean.
            model = flat.objective.model.refined(self.data.x, self.options, sizes[0])
            return self._scoring(solver, model, dict.fromkeys(self.options.field_names, _RIGID_WEIGHT))
        self._record(best.scoring)
        return best.scoring

    def _skippable(self, best: _Candidate, sizes: list[list[int]]) -> list[int] | None:
        """On large data, a basis whose freedom is mostly used is followed by the next but one."""
        scoring, later = best.scoring, [size for size in sizes if size > (best.size or [])]
        if len(scoring.objective.data.observed_rows) <= _COLD_START_POINTS or len(later) < 2:
            return None
        return later[0] if scoring.degrees_of_freedom().max() > 0.8 * math.prod(best.size or []) else None

    def _candidates(self, solver: Solver, size: list[int], is_last: bool) -> Iterator[_Candidate]:
        """Fits on one basis. The likelihood has local optima, the more so the fewer the points.

        A warm start from the last fit is the safe one where fields are mild. Where they are wild, a basis
        that was too coarse leaves its mistakes behind, and a cold start does better.
        """
        last, n, x = self.state.model, len(solver.data.x), thinned(self.data.x, 2000)
        if size == self.state.size:  # from a checkpoint or an earlier fit
            yield self._candidate(self._scoring(solver, last, self.state.weights))
            return
        before = last.covar_module.field_values(x).detach()[:, :-1]
        if n <= _FEW_POINTS:
            yield self._cold_start(solver, size, patches=False, diagonal=True)
            yield self._cold_start(solver, size, patches=True, diagonal=True)
        elif n <= _COLD_START_POINTS and before.std(0).max() > _WILD:
            yield (cold := self._cold_start(solver, size))
            if self._stationary is None or cold.scoring.value > self._stationary.value:
                return
        yield self._candidate(self._scoring(solver, last.refined(self.data.x, self.options, size)))
        moved = (self.state.model.covar_module.field_values(x).detach()[:, :-1] - before).std(0).max()
        # After the coarsest basis, the next one's start will do.
        if _FEW_POINTS < n <= _MANY_POINTS and moved > _WILD and (is_last or last.basis_size is not None):
            yield self._cold_start(solver, size)

    def _cold_start(self, solver: Solver, size: list[int], patches: bool = True, diagonal: bool = False) -> _Candidate:
        """Start from constant fields under a light penalty, and approach the full problem through easier ones.

        Args:
            patches: First treat small patches as independent. Distant pairs cause most local optima.
            diagonal: First hold the angles at zero. With few points they can mimic varying length scales.
        """
        data, options = solver.data, self.options
        model = initial_model(data, options, self.state.model.mean_module)
        model = model.refined(self.data.x, options, size)
        first = dataclasses.replace(options, diagonal=options.diagonal or diagonal)
        weights = {name: _STIFF_WEIGHT if name.startswith("angle") else _LIGHT_WEIGHT for name in options.field_names}
        if patches:
            patch_solver = PatchSolver(data, model.covar_module.features(data.x), 4 * 2**options.num_dims)
            scoring = self._scoring(patch_solver, model, weights, first)
            scoring.smoothing.automatic = False
            self._climb(scoring, 1000.0, 40)
        if diagonal:
            self._climb(self._scoring(solver, model, weights, first), 1000.0, 40)
            weights |= self.state.weights
        return self._candidate(self._scoring(solver, model, weights))

    def _candidate(self, scoring: Scoring) -> _Candidate:
        self._climb(scoring, 30.0, _TRIAL_EVALUATIONS)
        return _Candidate(scoring.log_evidence(), scoring, self.state.size)

    def _scoring(
        self, solver: Solver, model: Model, weights: dict[str, float] | None = None, options: Options | None = None
    ) -> Scoring:
        objective = Objective(model, solver, options or self.options)
        fixed = self.options.fixed_weights
        if fixed is not None and len(fixed) > 1 and options is not None and options.diagonal != self.options.diagonal:
            fixed = [min(fixed)]  # This stage has fewer fields than the user gave weights for.
        smoothing = Smoothing(objective, fixed, automatic=fixed is None)
        if weights and smoothing.automatic:
            for k, term in enumerate(smoothing.terms):
                smoothing.weights[k] = weights.get(term.name, smoothing.weights[k])
        # The information costs n times the square of the block size.
        n = sum(solver.data.exact_sizes)
        block_size = 512 if n <= 5_000 else 128 if n <= 50_000 else 64
        block_size = solver.size if isinstance(solver, PatchSolver) else block_size
        scoring = Scoring(objective, smoothing, block_size if smoothing.terms else min(block_size, 128), self._count)
        self._record(scoring)
        return scoring

    def _climb(self, scoring: Scoring, looseness: float, budget: float = math.inf) -> bool:
        def after_round() -> None:
            self._record(scoring)
            self.on_progress(self.state)

        # A gain of ε nats is a move of √(2ε) standard errors, shared among all parameters.
        data = scoring.objective.data
        tolerance = looseness * max(5e-4, 1e-6 * int(data.observed.sum()))
        if scoring.smoothing.terms:  # Where a pass is costly it has to gain more: at a million points, 1e-4 for each.
            tolerance = max(tolerance, 1e-10 * len(data.x) ** 2)
        try:
            return scoring.run(tolerance, budget, after_round)
        finally:
            self._record(scoring)

    def _record(self, scoring: Scoring) -> None:
        state, smoothing = self.state, scoring.smoothing
        state.model = scoring.objective.model
        state.weights = dict(zip((term.name for term in smoothing.terms), smoothing.weights.tolist(), strict=True))
        solver = scoring.objective.solver
        whole = solver.data is self.data and not isinstance(solver, PatchSolver) and math.isfinite(scoring.value)
        state.log_likelihood = scoring.value + scoring.objective.wall(scoring.vector)[0] if whole else None

    def _count(self, value: float) -> None:
        if self.state.evaluations >= self._limit:
            raise OutOfEvaluations
        self.state.evaluations += 1
        basis = "constant fields" if self.state.size is None else "basis " + " × ".join(map(str, self.state.size))
        self._bar.set_postfix_str(
            f"{basis}, log likelihood {value:,.1f}" if math.isfinite(value) else basis, refresh=False
        )
        self._bar.update()


def progress_bar(description: str, progress: bool | None, total: int | None = None) -> tqdm:
    """A bar on standard error: always, never or, for ``None``, if that is a terminal."""
    disable = None if progress is None else not progress
    return tqdm(desc=description, total=total, unit=" passes", leave=False, file=sys.stderr, disable=disable)
