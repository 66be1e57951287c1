"""Finding cycles: the residuals propose their periods one at a time, and the evidence keeps them."""

import copy
import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..estimation.objective import Objective
from ..estimation.optimizer import Fit
from ..estimation.problem import LEAST_FOR_MODES
from ..estimation.selection import LEAST_GAIN, Candidate
from ..kernels.structure import CycleKernel
from ..model.model import Model
from ..model.parameters import Subspace
from ..model.term import Term
from ..operators import neighbors
from ..solvers.base import Solver
from ..support.tensors import equal_rows, thinned
from .cycle import Cycle
from .effect import Envelope, likeliest_variances
from .periodogram import LEAST_TURNS, NEARLY_ALL, Clock, Periodogram
from .stations import TimeEffect

CALENDAR, _CALENDAR_PRICE = (1.0, 7.0, 365.2422), 2.0  # in days, and in nats
_TURNS_OFF = 0.25  # over all the data, by a period that is one standard deviation off
# The starts. Length scales are in standard deviations of the coordinates: one nearly constant, and one not.
_HARMONICS, _REACHES, _DRIFTS = (1, 2, 4, 8, 16), (30.0, 2.0), (10.0, 1.0)
_KNOTS_PER_LENGTH, _LEAST_KNOTS = 3, 4
_RETREAT = 1.5  # a step in the log of a variance or a length scale


class _Period(NamedTuple):
    """Attributes:
    price: The nats that it must gain for having been one of many that were tried.
    """

    length: float
    is_exact: bool
    price: float
    is_required: bool = False


class Cycles(Term):
    title, is_asked_once = "cycles", True

    @classmethod
    @torch.no_grad()
    def propose(cls, fit: Fit) -> Candidate | None:
        problem, model, wanted = fit.problem, fit.model, fit.problem.options.cycles
        if wanted is None or model.time is None or (isinstance(wanted, str) and not problem.options.has_free_priors):
            return None
        clock, known = Clock.of(problem.data.x[:, model.time]), [cycle.period for cycle in model.of_kind(Cycle)]
        if isinstance(wanted, str):
            period = _likeliest_period(fit, clock, known)
        else:
            period = next((_Period(length, True, 0.0, True) for length in wanted if length not in known), None)
        if period is None:
            return None
        solver = problem.overview(model)
        start = _with_cycle(model, problem.data, solver, clock, period)
        candidate = Candidate.far_reaching(start, problem, solver, period.price)
        return candidate._replace(is_required=period.is_required)


class Drift(Term):
    """Once all cycles are found, they may drift as the data ask."""

    title = "cycles"

    @classmethod
    def propose(cls, fit: Fit) -> Candidate | None:
        if not any(cycle.is_new for cycle in fit.model.of_kind(Cycle)):
            return None
        model, problem = fit.model.without_data(), fit.problem
        for cycle in model.of_kind(Cycle):
            cycle.is_new = cycle.is_held = False
        return Candidate.far_reaching(model, problem, problem.overview(model), 0.0)._replace(is_required=True)


def _likeliest_period(fit: Fit, clock: Clock, known: list[float]) -> _Period | None:
    """Many realizations have modes for whatever they repeat, so among those only the calendar is tried."""
    data, is_dated = fit.problem.data, fit.problem.options.cycles == "calendar"
    is_searched = data.num_realizations < LEAST_FOR_MODES and clock.span > 4 * LEAST_TURNS * clock.step
    dated = [length for length in CALENDAR if is_dated and 2 * clock.step < length < clock.span]
    if not (is_searched or dated) or _room(fit.model, data) < 2:
        return None
    periodogram = Periodogram.of(fit.model, fit.problem.overview(fit.model), clock, known)
    periods = [_Period(length, True, _CALENDAR_PRICE * data.num_variables) for length in dated]
    if is_searched:
        peak = periodogram.peak()
        periods.append(_Period(1 / float(peak), False, data.num_variables * float(periodogram.prices(peak))))
    gains = periodogram.gains(1 / data.x.new_tensor([period.length for period in periods])).tolist()
    lead, best = max((gain - period.price, period) for gain, period in zip(gains, periods, strict=True))
    share = float(periodogram.shares_at(1 / data.x.new_tensor(best.length)))
    is_required = share > NEARLY_ALL and clock.span > LEAST_TURNS * best.length
    return best._replace(is_required=is_required) if lead > 0 else None


def _with_cycle(model: Model, data: Observations, solver: Solver, clock: Clock, period: _Period) -> Model:
    """The simplest of the starts that gain about the most while all else is held, with room for more harmonics."""
    room = _room(model, data)
    most = max(1, min(clock.harmonics_of(period.length), room // (2 * _LEAST_KNOTS), _HARMONICS[-1]))

    def made(model: Model, count: int, *lengths: float, variance: float = 1.0) -> Cycle:
        uncertainty = 0.0 if period.is_exact else _TURNS_OFF * period.length / clock.span
        middle = clock.start + clock.span / 2
        harmonics = CycleKernel(period.length, count, uncertainty=uncertainty, origin=middle, active_dims=[model.time])
        cycle = Cycle(model, data.x[:0], harmonics)
        cycle.is_new = True
        if model.among is not None:  # The variables start as they go together in what has imitated it.
            series = model.of_kind(TimeEffect)
            cycle.among = copy.deepcopy(series[-1].among if series else model.among)
        cycle.envelope.start_at(variance, *lengths)
        return cycle

    def basis(start: tuple[Any, ...]) -> Tensor:
        cycle = made(model, *start)
        cycle.knots = _knots(cycle.envelope, data, room // (2 * start[0]))
        return model.basis(cycle, solver.data.x).columns

    def chosen(copied: Model) -> Cycle:
        """Its knots also serve lengths that are a few times shorter."""
        count, *reach, drift = start
        cycle = made(copied, count := min(2 * count, most), *[_REACHES[-1]] * len(reach), drift / 3)
        cycle.knots = _knots(cycle.envelope, data, room // (2 * count))
        cycle.envelope.start_at(variance, *reach, drift)
        return cycle

    counts = sorted({min(count, most) for count in _HARMONICS})
    starts: list[tuple[Any, ...]] = list(itertools.product(counts, *[_REACHES] * bool(model.place), _DRIFTS))
    found = likeliest_variances(model, solver, [*map(basis, starts)])
    enough = max(gain for gain, _ in found) - LEAST_GAIN
    start, variance = next(
        (each, variance) for each, (gain, variance) in zip(starts, found, strict=True) if gain > enough
    )
    return _making_way(model.with_term(chosen), solver)


def _making_way(model: Model, solver: Solver) -> Model:
    """The process and any common series have imitated the new cycle. Each gives way while the likelihood gains."""
    levels = Subspace.of_levels(model.as_vector())
    with torch.enable_grad():
        logs = [model.covar_module.levels()[[model.time, -1]]]
        logs += [envelope.logs[:1] for series in model.of_kind(TimeEffect) for envelope in series.envelopes]
        moves = -_RETREAT * levels.jacobian(logs).sign()
    objective, vector = Objective(model, solver, levels), levels.get()
    best = objective.value(vector)
    for move in moves:
        while (value := objective.value(vector + move)) > best + LEAST_GAIN:
            best, vector = value, vector + move
    levels.set(vector)
    return model


def _room(model: Model, data: Observations) -> int:
    """The columns that one more may take, for each variable: half of those that are left."""
    return (planner.most_columns(data) - model.num_columns(data.x) // data.num_variables) // 2


def _knots(envelope: Envelope, data: Observations, most: int) -> Tensor:
    """Evenly spread, a few to a length scale."""
    x = thinned(data.x, planner.SAMPLE_POINTS)
    x = x[equal_rows(x[:, envelope.columns])[0]]
    positions = envelope.positions(x)
    count = (2 + _KNOTS_PER_LENGTH * (positions.amax(0) - positions.amin(0))).prod()
    return x[neighbors.spread_points(positions, max(1, min(most, math.ceil(count))))]
